"""Evaluating a derived field from the unknown's nodal values, at some points of some cells."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, grouped, unroll
from ..problem.outputs import Field
from ..separated.separated import Separated
from ..space.derivatives import basis_derivatives
from ..space.grid import Grid

_FEW_KINDS = 200  # up to which each kind gets a matrix product of its own
_CHUNK = 20_000  # sites whose tables are gathered at a time
CELLS = 30_000  # that are evaluated at a time


class Sites:
    """The same number of points in each of some cells, in the grid's own axes.

    Args:
        grid: The mesh.
        field: What is evaluated.
        cells: Those cells. One may stand more than once.
        reference: The points, ``(cells, points, tdim)``; by default each cell's own nodes. In a
            cell of several kinds they must be points of the field's element: see ``Interpolation``.

    Attributes:
        nodes: Those that are read, sorted.
        kinds: For each site, its matrix in ``tables``.
    """

    def __init__(
        self, grid: Grid, field: Field, cells: Array, reference: Array | None = None
    ) -> None:
        self.grid, self.field, self.cells = grid, field, cells
        self.reference = grid.element.points[None] if reference is None else reference
        self.nodes, places = np.unique(grid.cell_nodes[cells], return_inverse=True)
        self.places = places.reshape(len(cells), grid.cell_nodes.shape[1])
        self.kinds, self.table = self._own_table()

    def __call__(self, nodal: Array, values: Array) -> Array:
        """The field, ``(n, cells, points, size)``, for n sets of nodal and parameter values."""
        return self.combined(self.derivatives(nodal, values), self.tables(values))

    def derivatives(self, nodal: Array, values: Array | None) -> Array:
        """What a table's columns but the first multiply, ``(n, cells, points, columns - 1)``."""
        if self.field.motion is None or values is None:
            weights = self._weights_at_rest
        else:
            weights = np.array([self.weights(row) for row in values])
        cells, points, count, functions = weights.shape[-4:]
        stacked = weights.reshape(*weights.shape[:-3], points * count, functions)
        found = (stacked @ nodal[:, self.places]).reshape(len(nodal), cells, points, count, -1)
        return found.swapaxes(3, 4).reshape(len(nodal), cells, points, -1)

    def weights(self, values: Array | None) -> Array:
        """See ``basis_derivatives``."""
        grid, motion = self.grid, self.field.motion
        moved = grid.vertices if motion is None or values is None else motion(values[None])
        vertices = moved.reshape(grid.vertices.shape)
        return basis_derivatives(grid, vertices, self.cells, self.reference, self.field.order)

    @cached_property
    def _weights_at_rest(self) -> Array:
        return self.weights(None)

    def tables(self, values: Array) -> Array:
        """Shape ``(n, kinds, size, columns)``."""
        return self.table(values).reshape(len(values), self.kinds.max() + 1, self.field.size, -1)

    def combined(self, derivatives: Array, tables: Array) -> Array:
        """The field from those two."""
        count, kinds = len(derivatives), self.kinds.ravel()
        flat = derivatives.reshape(count, len(kinds), -1)
        found = np.empty((count, len(kinds), self.field.size))
        if tables.shape[1] <= _FEW_KINDS:
            for kind, sites in self._by_kind:
                table = tables[:, kind].swapaxes(1, 2)
                found[:, sites] = flat[:, sites] @ table[:, 1:] + table[:, :1]
        else:
            for start in range(0, len(kinds), _CHUNK):
                some = slice(start, start + _CHUNK)
                table = tables[:, kinds[some]]
                found[:, some] = (table[..., 1:] @ flat[:, some, :, None])[..., 0] + table[..., 0]
        return found.reshape(*derivatives.shape[:3], self.field.size)

    @cached_property
    def _by_kind(self) -> list[tuple[int, Array | slice]]:
        return list(grouped(self.kinds.ravel())) if self.kinds.any() else [(0, slice(None))]

    def _own_table(self) -> tuple[Array, Separated]:
        """The kinds of the sites, numbered anew, and the matrices of those kinds."""
        field, (count, points, dim) = self.field, self.reference.shape
        nearest = field.element.values(self.reference.reshape(-1, dim)).argmax(axis=1)
        of_sites = field.kinds[self.cells[:, None], nearest.reshape(count, points)]
        used, kinds = np.unique(of_sites, return_inverse=True)
        entries = field.table.vectors.shape[1] // (int(field.kinds.max()) + 1)
        vectors = Sparse(field.table.by_entry[:, unroll(used, entries)])
        return kinds.reshape(of_sites.shape), Separated(field.table.coefficients, vectors)


class Interpolation(NamedTuple):
    """Sites whose weighted sums give a field at some points.

    Attributes:
        point: That to which each site adds.
        reference: Where the site lies in that point's cell.
        weight: Its weight.
    """

    point: Array
    reference: Array
    weight: Array

    @classmethod
    def of(cls, field: Field, cells: Array, reference: Array) -> "Interpolation":
        """A cell of one kind is evaluated at the point itself, and any other at its element's."""
        kinds = field.kinds[cells]
        mixed = (kinds != kinds[:, :1]).any(axis=1)
        shares = field.element.values(reference[mixed])
        point, known = np.nonzero(np.abs(shares) > 1e-12)
        return cls(
            np.concatenate([np.flatnonzero(~mixed), np.flatnonzero(mixed)[point]]),
            np.vstack([reference[~mixed], field.element.points[known]]),
            np.concatenate([np.ones((~mixed).sum()), shares[point, known]]),
        )


class NodeSites:
    """The same for the unknown itself, at some nodes. Each counts as a cell with one point."""

    def __init__(self, nodes: Array) -> None:
        self.nodes = nodes

    def __call__(self, nodal: Array, values: Array) -> Array:
        return nodal[:, :, None]
