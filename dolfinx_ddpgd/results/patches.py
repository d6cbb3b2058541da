"""The whole solution on linear cells, for files and plots."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..problem.outputs import UNKNOWN
from .domain import Domain
from .meshes import PlacedMesh
from .solutions import NodalSolution


class Patch(NamedTuple):
    """Linear cells with fields at their points.

    Attributes:
        points: The physical places of the points.
        cells: The points of each cell.
        simplex: Whether the cells are simplices.
        fields: The unknown and others, flattened, a row for each point. NaN where undefined.
        spots: A label for each point. Points of neighbouring cells on one spot share it.
    """

    points: Array
    cells: Array
    simplex: bool
    fields: dict[str, Array]
    spots: Array


def patches(domain: Domain, solution: NodalSolution, names: Sequence[str] = ()) -> list[Patch]:
    """The unknown and these derived fields on the physical shape: a patch for each mesh.

    A cell in an overlap is there once. With derived fields each cell has points of its own, so
    that jumps stay jumps.
    """
    return [_patch(domain, mesh, solution, names) for mesh in domain.meshes]


def node_positions(domain: Domain, values: Array) -> Array:
    """Where the nodes of all placements lie at these parameter values."""
    positions = []
    for mesh in domain.meshes:
        grid = mesh.grid
        if grid.motion is None:
            nodes = [grid.nodes]
        else:
            nodes = [grid.to_nodes @ vertices for vertices in mesh.vertices(values, mesh.copies)]
        positions.append(mesh.placed(mesh.copies, np.array(nodes)).reshape(-1, grid.dim))
    return np.vstack(positions)


def _patch(
    domain: Domain, mesh: PlacedMesh, solution: NodalSolution, names: Sequence[str]
) -> Patch:
    grid = mesh.grid
    tiling = grid.tiling
    copies = mesh.copies

    # The points of one copy, each as the tiling's point on whose spot it lies; and their cells.
    if names and len(tiling.cells):
        spots = tiling.cell_points.ravel()
        points_of_cells = np.arange(len(spots)).reshape(tiling.cell_points.shape)
        pieces_of_cells = points_of_cells[:, grid.element.pieces]
    else:
        spots = np.arange(len(tiling.nodes))
        pieces_of_cells = tiling.cells

    shapes = mesh.vertices(solution.values, copies)
    own_points = np.array([(tiling.to_points @ vertices)[spots] for vertices in shapes])

    fields = {UNKNOWN: _everywhere(mesh, UNKNOWN, solution)[:, tiling.nodes[spots]]}
    for name in names:
        if mesh.has(name):
            fields[name] = _everywhere(mesh, name, solution)
        else:
            size = math.prod(domain.shapes[name])
            fields[name] = np.full((len(copies), len(spots), size), np.nan)

    is_shown = np.ones((len(copies), len(pieces_of_cells)), bool)
    for copy, placement in enumerate(mesh.placements.tolist()):
        is_shown[copy, domain.hidden_cells.get(placement, [])] = False
    copy_of_cell, cell = np.nonzero(is_shown)
    pieces = pieces_of_cells[cell] + len(spots) * copy_of_cell[:, None, None]

    return Patch(
        points=mesh.placed(copies, own_points).reshape(-1, grid.dim),
        cells=pieces.reshape(-1, pieces.shape[2]),
        simplex=grid.element.simplex,
        fields={name: values.reshape(-1, values.shape[-1]) for name, values in fields.items()},
        spots=(spots + len(tiling.nodes) * copies[:, None]).ravel(),
    )


def _everywhere(mesh: PlacedMesh, name: str, solution: NodalSolution) -> Array:
    """A field at all sites of all copies, shape ``(copies, cells, points, size)``."""
    by_reading = []
    for reading in mesh.everywhere(name):
        by_batch = [reading(solution, copies) for copies in reading.batches()]
        by_reading.append(np.concatenate(by_batch))
    return np.concatenate(by_reading, axis=1)
