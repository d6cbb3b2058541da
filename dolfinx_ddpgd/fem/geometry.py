"""The shape of a mesh as a function of the parameters.

Parameters change a shape in two ways. A callable moves the points of the mesh itself. Or the
forms are pulled back to a reference mesh, and the user's ``geometry`` maps that to the body.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import real_array
from ..base.arrays import Array
from ..base.errors import call_user
from ..space.grid import Grid
from .quantities import Quantity
from .separation import Separator
from .targets import MeshKey

GEOMETRY = "the geometry"  # the shape's name in messages


class SeparatedShape(NamedTuple):
    """A mesh whose shape may depend on the parameters.

    Attributes:
        grid: The mesh. It has a ``motion`` if its vertices ever leave their place.
        vertices: The flattened vertices, if they had to be sampled.
    """

    grid: Grid
    vertices: Quantity | None


def mesh_shape(separator: Separator) -> SeparatedShape:
    """The shape of the forms' own mesh, which callables may move. Collective."""
    numbering = separator.numbering
    if not separator.targets.callables:
        return SeparatedShape(numbering.grid, None)

    def read(_: Array) -> Array:
        return numbering.vertices().ravel()

    suspects = separator.parameters_changing([MeshKey()])
    return _shape_of(separator.vector(read, suspects, GEOMETRY), separator)


def mapped_shape(geometry: Callable[..., Any], separator: Separator) -> SeparatedShape:
    """The shape to which the user's ``geometry(x, values)`` maps the mesh. Collective."""
    names = separator.targets.box.names

    def read(point: Array) -> Array:
        vertices = separator.numbering.vertices()
        values = dict(zip(names, point.tolist(), strict=True))
        return _mapped(geometry, vertices, values, separator.who).ravel()

    suspects = list(range(separator.arity))
    return _shape_of(separator.vector(read, suspects, GEOMETRY), separator)


def _mapped(
    geometry: Callable[..., Any],
    vertices: Array,
    values: dict[str, float],
    who: str,
) -> Array:
    """The user's images of ``(n, gdim)`` vertices, in that shape."""
    count, dim = vertices.shape
    x = np.pad(vertices.T, ((0, 3 - dim), (0, 0)))  # (3, n), as DOLFINx passes points
    images = real_array(call_user(geometry, x, values), f"{who}: geometry's result")
    if images.shape not in ((3, count), (dim, count)):
        raise ValueError(f"{who}: geometry must return shape {x.shape}, not {images.shape}")
    return images[:dim].T


def _shape_of(vertices: Quantity, separator: Separator) -> SeparatedShape:
    """Give the grid these separated vertices as its motion, unless they are its own throughout."""
    grid = separator.numbering.grid
    motion = vertices.separated
    (at_centre,) = motion(separator.targets.box.centre)
    is_displaced = not np.array_equal(at_centre, grid.vertices.ravel())
    if is_displaced or len(motion.coefficients.used):
        grid = replace(grid, motion=motion)
    return SeparatedShape(grid, vertices)
