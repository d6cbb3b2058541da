"""The regions of one mesh, each of which gets a reduced basis of its own."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Sparse, equal_supports, selection
from ..space.grid import Grid
from .equations import Equations

# From so many parameters that each act in one place, regions give the smaller and faster model.
_MANY_MATERIALS = 5
# With more regions for each material, the parameters' places overlap at random.
_MOST_REGIONS_PER_MATERIAL = 3


@dataclass(frozen=True, eq=False)
class Regions:
    """Pieces of one mesh that do not overlap. They meet at ports.

    Attributes:
        labels: The region of each cell.
        demanded: Whether the user asked for regions, with ``overlap=0``.
    """

    labels: Array
    demanded: bool

    @property
    def count(self) -> int:
        """The number of regions."""
        return len(np.unique(self.labels))

    def touching(self, grid: Grid, dofs: Array) -> Sparse:
        """A row for each of these dofs, with an entry for each region that the dof lies in."""
        labels, region_of_cell = np.unique(self.labels, return_inverse=True)
        regions_of_nodes = Sparse(_nodes_of_cells(grid).T @ selection(region_of_cell, len(labels)))
        return regions_of_nodes[grid.dof_layout.node_of(dofs)]


def material_regions(equations: Equations, grid: Grid) -> Array:
    """A label for each cell: one for all, or with many materials one for each of those."""
    one_region = np.zeros(len(grid.cell_nodes), np.int64)
    if len(equations.operator.coefficients.used) < _MANY_MATERIALS:
        return one_region

    acts_in_cell = _parameters_of_cells(equations, grid)
    cells_reached = np.bincount(acts_in_cell.indices, minlength=acts_in_cell.shape[1])
    materials = np.flatnonzero((cells_reached > 0) & (cells_reached < len(grid.cell_nodes)))
    if len(materials) < _MANY_MATERIALS:
        return one_region

    labels = equal_supports(acts_in_cell[:, materials])
    if labels.max() > _MOST_REGIONS_PER_MATERIAL * len(materials):
        return one_region
    return labels


def _parameters_of_cells(equations: Equations, grid: Grid) -> Sparse:
    """Whether each parameter changes the operator in each cell, shape ``(cells, parameters)``."""
    dofs = np.arange(equations.pattern.shape[0])
    nodes_of_dofs = selection(grid.dof_layout.node_of(dofs), len(grid.nodes))
    terms_of_parameters = Sparse(equations.operator.coefficients.dependence.T, dtype=float)
    acts_at_node = (terms_of_parameters @ abs(equations.matrix.diagonals) @ nodes_of_dofs).sign()
    # A parameter acts in a cell if it acts at all its nodes, so that of a boundary acts in none.
    nodes_in_a_cell = grid.cell_nodes.shape[1]
    return Sparse(_nodes_of_cells(grid) @ acts_at_node.T == nodes_in_a_cell)


def _nodes_of_cells(grid: Grid) -> Sparse:
    """The ``(cells, nodes)`` matrix with a 1 for each node of each cell."""
    cells, nodes_in_a_cell = grid.cell_nodes.shape
    row_starts = nodes_in_a_cell * np.arange(cells + 1)
    ones = np.ones(cells * nodes_in_a_cell)
    return Sparse((ones, grid.cell_nodes.ravel(), row_starts), shape=(cells, len(grid.nodes)))
