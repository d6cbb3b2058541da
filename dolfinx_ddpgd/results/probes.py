"""The unknown, or a derived field, at fixed points, for solution after solution."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, grouped
from ..space.grid import format_point
from .domain import Domain
from .locating import CellPoints, functionals_at_points
from .meshes import PlacedMesh
from .sites import CELLS, Interpolation, Sites
from .solutions import DofSelection, Functionals, NodalSolution


class _DofBlock(NamedTuple):
    """The dofs that a probe reads from some copies of one mesh, and their place among all."""

    mesh: PlacedMesh
    copies: Array
    selection: DofSelection
    columns: slice


class Probe:
    """Evaluates ``count`` fixed functionals. It reads only the placements and dofs that they do."""

    def __init__(self, domain: Domain, functionals: Functionals, count: int) -> None:
        self._blocks: list[_DofBlock] = []
        columns = np.empty(len(functionals.row), np.int64)
        width = 0
        for number, entries in grouped(domain.frames.part[functionals.placement]):
            mesh = domain.meshes[number]
            placements, row_in_block = np.unique(
                functionals.placement[entries], return_inverse=True
            )
            selection = _selection_of(mesh, functionals.dof[entries], len(placements))
            column_in_block = selection.dofs.searchsorted(functionals.dof[entries])
            columns[entries] = width + row_in_block * len(selection.dofs) + column_in_block

            block_columns = slice(width, width + len(placements) * len(selection.dofs))
            copies = mesh.placements.searchsorted(placements)
            self._blocks.append(_DofBlock(mesh, copies, selection, block_columns))
            width = block_columns.stop
        self._width = width

        # At the nodes of a matching mesh each functional picks one dof, which needs no matrix.
        one_in_each_row = (np.bincount(functionals.row, minlength=count) == 1).all()
        self._picked: Array | None = None
        if one_in_each_row and (functionals.weight == 1).all():
            self._picked = np.empty(count, np.intp)
            self._picked[functionals.row] = columns
        else:
            self._matrix = Sparse((functionals.weight, (functionals.row, columns)), (count, width))

    def __call__(self, solution: NodalSolution) -> Array:
        """The value of each functional."""
        dofs = np.empty(self._width)
        for mesh, copies, selection, columns in self._blocks:
            mesh.read(solution, selection, copies, out=dofs[columns].reshape(len(copies), -1))
        if self._picked is not None:
            return dofs.take(self._picked)
        return self._matrix @ dofs


def _selection_of(mesh: PlacedMesh, dofs: Array, copies: int) -> DofSelection:
    """A sorted selection that holds these dofs: all dofs of the mesh, if they are most of them."""
    distinct = np.flatnonzero(np.bincount(dofs))
    if len(distinct) > mesh.dof_count // 2:
        return mesh.all_dofs(often=True)
    return DofSelection(mesh.number, distinct, copies)


def probe_at_points(
    domain: Domain, points: Array, values: Array | None, side: Array | None = None
) -> Probe:
    """The probe of the unknown at physical points, component by component.

    Args:
        domain: The meshes.
        points: Shape ``(n, gdim)``.
        values: The parameter values that shape the meshes; None for the meshes at rest.
        side: A tiny step from each point. The probe then gives the limit from that direction.
    """
    if side is None:
        functionals = functionals_at_points(domain, points, values)
    else:
        # Linear extrapolation back to the point, from one step away and from two.
        near = functionals_at_points(domain, points + side, values)
        far = functionals_at_points(domain, points + 2 * side, values)
        functionals = Functionals.joined([near.scaled(2), far.scaled(-1)])
    return Probe(domain, functionals, domain.dof_layout.dof_count(len(points)))


class _SiteBatch(NamedTuple):
    """Sites of one mesh that are evaluated together.

    Attributes:
        mesh: The mesh.
        sites: The sites, one in each of their cells.
        points: The point to whose value each site adds.
        weights: The weight with which it does so.
        copies: The copy of the mesh in which each site lies.
        nodal: Gives the unknown at the nodes of each site's cell.
    """

    mesh: PlacedMesh
    sites: Sites
    points: Array
    weights: Array
    copies: Array
    nodal: Probe


class FieldProbe:
    """The derived field ``name`` at fixed points of fixed cells."""

    def __init__(self, domain: Domain, name: str, located: CellPoints) -> None:
        self._name = name
        self._shape = (len(located.points), math.prod(domain.shapes[name]))
        self._batches: list[_SiteBatch] = []
        for number, points in grouped(domain.frames.part[located.placement]):
            mesh = domain.meshes[number]
            if not mesh.has(name):
                raise ValueError(
                    f'point {format_point(located.points[points[0]])} lies in "{mesh.name}", which '
                    f'has no field "{name}"; give every part the same fields='
                )
            self._add_batches(domain, mesh, located, points)

    def __call__(self, solution: NodalSolution) -> Array:
        """The field's flattened values, a row for each point."""
        at_points = np.zeros(self._shape)
        for batch in self._batches:
            at_sites = batch.mesh.turned(self._name, _in_own_axes(batch, solution), batch.copies)
            np.add.at(at_points, batch.points, batch.weights[:, None] * at_sites)
        return at_points

    def _add_batches(
        self, domain: Domain, mesh: PlacedMesh, located: CellPoints, points_in_mesh: Array
    ) -> None:
        field = mesh.fields[self._name]
        interpolation = Interpolation.of(
            field, located.cell[points_in_mesh], located.reference[points_in_mesh]
        )
        point_of_site = points_in_mesh[interpolation.point]
        copy_of_site = mesh.placements.searchsorted(located.placement[point_of_site])
        # Copies that the parameters move have derivatives of their own, and so a batch each.
        in_runs = np.arange(len(copy_of_site)) // CELLS
        batch_of_site = in_runs if field.motion is None else copy_of_site
        for _, batch in grouped(batch_of_site):
            points = point_of_site[batch]
            copies = copy_of_site[batch]
            reference = interpolation.reference[batch, None]
            sites = Sites(mesh.grid, field, located.cell[points], reference)
            nodes = mesh.grid.cell_nodes[sites.cells]
            functionals = mesh.functionals_at(np.repeat(copies, nodes.shape[1]), nodes.ravel())
            nodal = Probe(domain, functionals, len(functionals.row))
            weights = interpolation.weight[batch]
            self._batches.append(_SiteBatch(mesh, sites, points, weights, copies, nodal))


def _in_own_axes(batch: _SiteBatch, solution: NodalSolution) -> Array:
    """The field at a batch's sites, ``table @ (1, u, grad u, ...)``: shape ``(sites, size)``."""
    mesh = batch.mesh
    sites = batch.sites
    count = len(batch.points)
    distinct_copies, copy_of_site = np.unique(batch.copies, return_inverse=True)
    own_values = mesh.own_values(solution.values, distinct_copies)

    nodal = mesh.grid.dof_layout.by_node(batch.nodal(solution).reshape(count, -1))
    basis_derivatives = sites.weights(own_values[0])[:, 0]
    derivatives = (basis_derivatives @ nodal).swapaxes(1, 2).reshape(count, -1, 1)

    tables = sites.tables(own_values)[copy_of_site, sites.kinds[:, 0]]
    constant_part = tables[..., 0]
    linear_part = tables[..., 1:]
    return (linear_part @ derivatives)[..., 0] + constant_part
