"""Evaluating a derived field from the unknown's nodal values, at some points of some cells.

A *site* is a point in a cell. The field there is ``table @ (1, u, grad u, ...)``, and sites of one
*kind* share their table, as those in one material do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, grouped, unroll
from ..problem.outputs import Field
from ..separated.separated import Separated
from ..space.derivatives import basis_derivatives
from ..space.grid import Grid

# The number of cells that are evaluated at a time, which bounds the memory of their derivatives.
CELLS = 30_000
# Up to this many kinds, one matrix product for each kind is faster than a table for each site.
_FEW_KINDS = 200
# The number of sites whose tables are gathered at a time, which bounds the memory of those.
_GATHERED_SITES = 20_000
# A basis function whose value at a point is smaller than this is zero there.
_ZERO_WEIGHT = 1e-12


class Sites:
    """Points at which a derived field is evaluated, equally many in each of some cells.

    The field's values are in the grid's own axes.

    Args:
        grid: The mesh.
        field: The derived field.
        cells: The cells. One may be listed more than once.
        reference: The points, ``(cells, points, tdim)``; by default each cell's own nodes. In a
            cell of several kinds they must be points of the field's element, from which an
            ``Interpolation`` gives the field elsewhere.

    Attributes:
        nodes: The nodes whose values are read, sorted.
        kinds: For each site, the number of its matrix in ``table``. Shape ``(cells, points)``.
        table: The field's table, with only the kinds of these sites.
    """

    def __init__(
        self, grid: Grid, field: Field, cells: Array, reference: Array | None = None
    ) -> None:
        self.grid = grid
        self.field = field
        self.cells = cells
        self.reference = grid.element.points[None] if reference is None else reference
        self.nodes, positions = np.unique(grid.cell_nodes[cells], return_inverse=True)
        # The nodes of each cell, as positions in `nodes`.
        self._cell_nodes = positions.reshape(len(cells), grid.cell_nodes.shape[1])

        kinds_in_field = self._kinds_in_field()
        used_kinds, kinds = np.unique(kinds_in_field, return_inverse=True)
        self.kinds = kinds.reshape(kinds_in_field.shape)
        self.table = _table_of_kinds(field, used_kinds)
        self._kind_count = len(used_kinds)

    def _kinds_in_field(self) -> Array:
        """The field's kind at each site: that of the nearest point of the field's element."""
        cell_count, point_count, tdim = self.reference.shape
        basis = self.field.element.values(self.reference.reshape(-1, tdim))
        nearest = basis.argmax(axis=1).reshape(cell_count, point_count)
        return self.field.kinds[self.cells[:, None], nearest]

    def __call__(self, nodal: Array, values: Array) -> Array:
        """The field, ``(n, cells, points, size)``, for n solutions.

        Args:
            nodal: The unknown at ``nodes``, shape ``(n, nodes, components)``.
            values: The parameter values, shape ``(n, P)``.
        """
        return self.combined(self.derivatives(nodal, values), self.tables(values))

    def derivatives(self, nodal: Array, values: Array | None) -> Array:
        """The unknown and its derivatives, ``(n, cells, points, columns - 1)``.

        They are what the columns of a table multiply, after the first. Without ``values`` they are
        taken on the mesh at rest.
        """
        if self.field.motion is None or values is None:
            weights = self._weights_at_rest
        else:
            weights = np.array([self.weights(row) for row in values])
        cells, points, derivatives, functions = weights.shape[-4:]

        # One matrix product for each cell serves all of its points and derivatives.
        by_cell = weights.reshape(*weights.shape[:-3], points * derivatives, functions)
        products = by_cell @ nodal[:, self._cell_nodes]
        by_derivative = products.reshape(len(nodal), cells, points, derivatives, -1)
        by_component = by_derivative.swapaxes(3, 4)
        return by_component.reshape(len(nodal), cells, points, -1)

    def weights(self, values: Array | None) -> Array:
        """The basis functions and their derivatives, ``(cells, points, derivatives, functions)``.

        They are taken in the shape that one row of parameter values gives; without it, at rest.
        """
        vertices = self.grid.vertices
        if self.field.motion is not None and values is not None:
            vertices = self.field.motion(values[None]).reshape(vertices.shape)
        return basis_derivatives(self.grid, vertices, self.cells, self.reference, self.field.order)

    @cached_property
    def _weights_at_rest(self) -> Array:
        return self.weights(None)

    def tables(self, values: Array) -> Array:
        """The matrix of each kind for n rows of parameter values, ``(n, kinds, size, columns)``."""
        return self.table(values).reshape(len(values), self._kind_count, self.field.size, -1)

    def combined(self, derivatives: Array, tables: Array) -> Array:
        """The field, ``(n, cells, points, size)``, from the ``derivatives`` and ``tables``."""
        count, cells, points, _ = derivatives.shape
        by_site = derivatives.reshape(count, cells * points, -1)
        field = np.empty((count, cells * points, self.field.size))
        if self._kind_count <= _FEW_KINDS:
            self._fill_kind_by_kind(field, by_site, tables)
        else:
            self._fill_site_by_site(field, by_site, tables)
        return field.reshape(count, cells, points, self.field.size)

    def _fill_kind_by_kind(self, field: Array, derivatives: Array, tables: Array) -> None:
        """Compute the field by one matrix product for all sites of a kind."""
        for kind, sites in self._sites_by_kind:
            transposed = tables[:, kind].swapaxes(1, 2)
            constant_part = transposed[:, :1]
            linear_part = transposed[:, 1:]
            field[:, sites] = derivatives[:, sites] @ linear_part + constant_part

    def _fill_site_by_site(self, field: Array, derivatives: Array, tables: Array) -> None:
        """Compute the field from a copy of the table for each site."""
        kinds = self.kinds.ravel()
        for start in range(0, len(kinds), _GATHERED_SITES):
            sites = slice(start, start + _GATHERED_SITES)
            of_sites = tables[:, kinds[sites]]
            products = of_sites[..., 1:] @ derivatives[:, sites, :, None]
            field[:, sites] = products[..., 0] + of_sites[..., 0]

    @cached_property
    def _sites_by_kind(self) -> list[tuple[int, Array | slice]]:
        """Each kind with its sites. A single kind gets a slice, which makes no copy."""
        if self._kind_count == 1:
            return [(0, slice(None))]
        return list(grouped(self.kinds.ravel()))


def _table_of_kinds(field: Field, kinds: Array) -> Separated:
    """A field's table with only the matrices of these kinds."""
    kind_count = int(field.kinds.max()) + 1
    entries_of_kind = field.table.vectors.shape[1] // kind_count
    vectors = Sparse(field.table.by_entry[:, unroll(kinds, entries_of_kind)])
    return Separated(field.table.coefficients, vectors)


class Interpolation(NamedTuple):
    """Sites whose weighted sums give a field at some points.

    Attributes:
        point: The point to whose value each site adds.
        reference: Where each site lies in that point's cell.
        weight: The weight of each site.
    """

    point: Array
    reference: Array
    weight: Array

    @classmethod
    def of(cls, field: Field, cells: Array, reference: Array) -> "Interpolation":
        """The sites for points with these cells and ``(points, tdim)`` reference coordinates.

        A cell of one kind is evaluated at the point itself. In a cell of several kinds the field is
        known only at the points of its element, and is interpolated from those.
        """
        kinds = field.kinds[cells]
        has_one_kind = (kinds == kinds[:, :1]).all(axis=1)
        direct = np.flatnonzero(has_one_kind)
        interpolated = np.flatnonzero(~has_one_kind)
        basis = field.element.values(reference[interpolated])
        rows, functions = np.nonzero(np.abs(basis) > _ZERO_WEIGHT)
        return cls(
            point=np.concatenate([direct, interpolated[rows]]),
            reference=np.vstack([reference[direct], field.element.points[functions]]),
            weight=np.concatenate([np.ones(len(direct)), basis[rows, functions]]),
        )


class NodeSites:
    """Nodes at which the unknown itself is evaluated. Each counts as a cell with one point."""

    def __init__(self, nodes: Array) -> None:
        self.nodes = nodes

    def __call__(self, nodal: Array, values: Array) -> Array:
        """The unknown, ``(n, nodes, 1, components)``, from ``(n, nodes, components)`` values."""
        return nodal[:, :, None]

    def derivatives(self, nodal: Array, values: Array | None) -> Array:
        """The unknown's derivatives of order 0, which are its values: ``(n, nodes, 1, size)``."""
        return nodal[:, :, None]
