"""The checks of meshes, and of the outputs and fields on them."""

import math

import numpy as np

from ...problem.outputs import Extreme, Field, Outputs, measure, shape_of
from ...space.derivatives import derivative_count
from ...space.element import Element
from ...space.grid import Grid
from .requirements import require, require_indices, require_shape, require_terms

# No element has a higher degree, and the cost of its basis grows steeply.
_MOST_DEGREE = 20
# No field has an axis this long.
_ABSURD_LENGTH = 1000


def check_element(element: Element) -> None:
    """An element has as many distinct points in its cell as its degree asks for."""
    points = element.points
    require_shape(points, "points", (None, None))
    require(1 <= element.dim <= 3, "degree")
    require(1 <= element.degree <= _MOST_DEGREE, "degree")
    if element.simplex:
        point_count = math.comb(element.degree + element.dim, element.dim)
    else:
        point_count = (element.degree + 1) ** element.dim
    require(len(points) == point_count, "points")
    require((element.outside(points) < 1e-9).all(), "points")
    require(len(np.unique(points, axis=0)) == point_count, "points")


def check_grid(grid: Grid) -> None:
    """A grid's cells fit its elements, and its nodes are numbered without gaps."""
    require_shape(grid.vertices, "vertices", (None, None))
    vertex_count = len(grid.vertices)
    require(vertex_count, "vertices")
    require(grid.element.dim == grid.shape_element.dim <= grid.dim <= 3, "vertices")
    vertices_of_cell = len(grid.shape_element.points)
    require_indices(grid.cell_vertices, "cell_vertices", vertex_count, (None, vertices_of_cell))

    cell_count = len(grid.cell_vertices)
    nodes_of_cell = len(grid.element.points)
    most_nodes = cell_count * nodes_of_cell
    require_indices(grid.cell_nodes, "cell_nodes", most_nodes, (cell_count, nodes_of_cell))
    require(np.bincount(grid.cell_nodes.ravel()).all(), "cell_nodes")
    require(grid.components >= 1, "components")
    if grid.motion is not None:
        require(grid.motion.vectors.shape[1] == grid.vertices.size, "motion")


def check_outputs(outputs: Outputs) -> None:
    """The arrays of outputs have an entry for each output, or for each term."""
    count = len(outputs.names)
    term_count = len(outputs.terms)
    require_indices(outputs.owner, "owner", count, (term_count,))
    require_indices(outputs.components, "components", count, (count,), least=-1)
    require_shape(outputs.points, "points", (count, None))
    require_shape(outputs.moving, "moving", (count,), kind="b")
    if outputs.constants is not None:
        require_shape(outputs.constants, "constants", (term_count,))


def check_grid_with_outputs(grid: Grid, outputs: Outputs, arity: int, size: int) -> None:
    """A grid and its outputs fit a problem of ``arity`` parameters and ``size`` dofs."""
    dof_layout = grid.dof_layout
    cell_count = len(grid.cell_nodes)
    node_count = grid.cell_nodes.max() + 1 if cell_count else len(grid.vertices)
    require(dof_layout.dof_count(node_count) == size, "grid")
    if grid.motion is not None:
        require(grid.motion.coefficients.arity == arity, "grid")

    require_terms(outputs.terms, "outputs", arity, size)
    require(outputs.points.shape[1] == grid.dim, "outputs")
    require((outputs.components < dof_layout.components).all(), "outputs")
    if outputs.rates is not None:
        require(np.array_equal(outputs.rates.components, outputs.components), "rates")
        require_terms(outputs.rates.terms, "rates", arity, size)
    for field in outputs.fields:
        _check_field(field, grid, arity)
    for extreme in outputs.extremes:
        require(extreme.name in outputs.names, "extremes")
        check_extreme(extreme, outputs.shapes(dof_layout), cell_count)
    _check_vector_outputs(outputs, dof_layout.components)


def _check_vector_outputs(outputs: Outputs, components: int) -> None:
    """The components of each vector follow each other, all of them and in order."""
    for output in np.flatnonzero(outputs.components >= 0):
        first = output - outputs.components[output]
        of_vector = outputs.components[max(first, 0) : first + components]
        require(np.array_equal(of_vector, np.arange(components)), "outputs")


def _check_field(field: Field, grid: Grid, arity: int) -> None:
    """A derived field lies on the grid's cells, and its table has a matrix for each kind."""
    require(0 <= field.order <= 2, "fields")
    require(all(0 < length < _ABSURD_LENGTH for length in field.shape), "fields")
    require(field.element.dim == grid.element.dim, "fields")
    require(field.element.simplex == grid.element.simplex, "fields")
    sites = (len(grid.cell_nodes), len(field.element.points))
    require_indices(field.kinds, "kinds", field.kinds.size, sites)

    kind_count = field.kinds.max() + 1
    column_count = 1 + grid.components * derivative_count(grid.dim, field.order)
    require_terms(field.table, "table", arity, kind_count * field.size * column_count)
    if field.motion is not None:
        require_terms(field.motion, "motion", arity, grid.vertices.size)


def check_extreme(extreme: Extreme, shapes: dict[str, tuple[int, ...]], cell_count: int) -> None:
    """An extreme names a field among ``shapes``, a component of it, and cells that exist."""
    shape = shape_of(extreme.field, shapes)
    measure(extreme.field, shape, extreme.component)  # which refuses a wrong component
    require(extreme.sign in (-1, 1), "sign")
    if extreme.cells is not None:
        require_indices(extreme.cells, "cells", cell_count)
        require(len(extreme.cells), "cells")
