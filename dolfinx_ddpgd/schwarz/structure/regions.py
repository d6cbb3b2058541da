"""A problem that is kept in one piece, to be trained with regions that meet at ports."""

from dataclasses import replace

import numpy as np

from ...base.arrays import Array, Sparse, equal_supports, selection
from ...pgd.full_order import FullOrder
from ...problem.checks import check_diagonal
from ...problem.equations import Equations
from ...problem.outputs import Outputs
from ...space.grid import Grid
from .part import Body, Part
from .structure import Layout, Links, Regions, Structure, WholeMesh

# From so many parameters that each act in one place, regions give the smaller and faster model.
_MANY_MATERIALS = 5


def in_one_piece(equations: Equations, grid: Grid, outputs: Outputs, regions: Regions) -> Structure:
    """The untrained structure: one part, without interfaces."""
    dofs, every = np.arange(len(equations.constrained)), np.arange(len(equations.parameters))
    system = equations.whole()
    check_diagonal(system)
    part = Part(Body.of("whole", system, grid, {}, outputs.linear()), FullOrder(system))
    none = np.zeros(0, np.int64)
    whole = WholeMesh(grid, outputs, np.zeros(len(dofs), np.int64), dofs, regions)
    layout = Layout.in_place(("whole",), grid.dim, every[None])
    return Structure(equations.parameters, (part,), layout, Links(none, none, none, ()), whole, 0.0)


def is_spread(structure: Structure) -> bool:
    """Whether each rank has only its own rows of the problem."""
    solver = structure.parts[0].solver
    return isinstance(solver, FullOrder) and solver.system.distribution is not None


def gathered(structure: Structure) -> Structure:
    """Such a structure with all rows on every rank. Collective."""
    (part,), whole = structure.parts, structure.whole
    assert isinstance(part.solver, FullOrder) and whole is not None
    part = replace(part, solver=FullOrder(part.solver.system.gathered()))
    equations = whole.equations and whole.equations.gathered()
    return replace(structure, parts=(part,), whole=replace(whole, equations=equations))


def material_regions(equations: Equations, grid: Grid) -> Array:
    """A label for each cell: one for all, or with many materials one for each of those."""
    pattern, operator = equations.pattern, equations.operator
    cells, corners = grid.cell_nodes.shape
    if len(operator.coefficients.used) < _MANY_MATERIALS:
        return np.zeros(cells, np.int64)
    node_of_dof = selection(np.arange(pattern.shape[0]) // grid.components, len(grid.nodes))
    reads = Sparse(operator.coefficients.dependence.T, dtype=float)
    at_nodes = (reads @ abs(equations.matrix.diagonals) @ node_of_dof).sign()
    # A parameter acts in a cell if it acts at all its nodes. A boundary's acts in none.
    acting = Sparse(nodes_of_cells(grid) @ at_nodes.T == corners)
    reach = np.bincount(acting.indices, minlength=acting.shape[1])
    materials = np.flatnonzero((reach > 0) & (reach < cells))
    labels = equal_supports(acting[:, materials])
    # Parameters whose places overlap at random would cut the mesh into crumbs.
    if len(materials) < _MANY_MATERIALS or labels.max() > 3 * len(materials):
        return np.zeros(cells, np.int64)
    return labels


def nodes_of_cells(grid: Grid) -> Sparse:
    """The ``(cells, nodes)`` matrix of ones."""
    cells, corners = grid.cell_nodes.shape
    arrays = np.ones(cells * corners), grid.cell_nodes.ravel(), corners * np.arange(cells + 1)
    return Sparse(arrays, shape=(cells, len(grid.nodes)))


def regions_of_dofs(grid: Grid, regions: Regions, dofs: Array) -> Sparse:
    """For each of these dofs, the regions that it lies in."""
    labels, region = np.unique(regions.labels, return_inverse=True)
    of_nodes = Sparse(nodes_of_cells(grid).T @ selection(region, len(labels)))
    return of_nodes[dofs // grid.components]
