"""Finding an extreme without building the field, for solutions that are combinations of modes.

The mesh is cut into small tiles. Each mode's least and largest values on a tile bound the field
there, and only tiles whose bound beats the best value so far are evaluated. The result is exact.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, from_entries, grouped, unroll
from ..problem.outputs import Field, Measure
from ..space.boxes import bisected
from ..space.grid import Grid
from .sites import NodeSites, Sites
from .solutions import Span

_NODES, _CELLS = 400, 64  # of a tile, for the unknown and for a derived field
_FEWEST_TILES, _MOST_KINDS = 16, 200  # with which bounds are worth having
_MOST_VISITS = 0.3  # share of the tiles beyond which it is cheaper to evaluate all at once


class _Tile(NamedTuple):
    """Some sites of one kind, with the modes that reach them at their nodes' dofs."""

    sites: Sites | NodeSites
    numbers: Array
    modes: Array


class Tiles:
    """The tiles of some cells of a mesh at rest, for one span with so many coordinates."""

    def __init__(
        self, grid: Grid, field: Field | None, cells: Array, span: Span, count: int
    ) -> None:
        self._field, self._components = field, grid.components
        self._tiles: list[_Tile] = []
        rows, columns, middles, radii, kinds = [], [], [], [], []
        for sites, kind in _cut(grid, field, cells):
            numbers, modes = span.block(unroll(sites.nodes, grid.components))
            nodal = modes.reshape(len(modes), -1, grid.components)
            read = sites.derivatives(nodal, None) if isinstance(sites, Sites) else nodal[:, :, None]
            low, high = read.min(axis=(1, 2)), read.max(axis=(1, 2))
            self._width = low.shape[1]
            rows.append(np.tile(len(self._tiles) * self._width + np.arange(self._width), len(low)))
            columns.append(np.repeat(numbers, self._width))
            middles.append((high + low) / 2)
            radii.append((high - low) / 2)
            kinds.append(kind)
            self._tiles.append(_Tile(sites, numbers, modes))
        shape, self._kinds = (len(self._tiles) * self._width, count), np.array(kinds)
        self._middles, self._radii = (
            _fastest(from_entries(rows, columns, v, shape)) for v in (middles, radii)
        )

    @staticmethod
    def pay(grid: Grid, field: Field | None, cells: Array) -> bool:
        """Whether tiles can serve, and are enough to be worth it."""
        if field is None:
            return len(np.unique(grid.cell_nodes[cells])) >= _FEWEST_TILES * _NODES
        by_material = field.kinds.max() < _MOST_KINDS and not np.ptp(field.kinds, axis=1).any()
        return bool(field.motion is None and by_material and len(cells) >= _FEWEST_TILES * _CELLS)

    def search(
        self, coordinates: Array, values: Array, measure: Measure, sign: int
    ) -> tuple[Sites | NodeSites, Array] | None:
        """The sites among which the extreme lies, and the measure at each; None if bounds fail."""
        tables = np.eye(self._width + 1)[None, 1:]
        if self._field is not None:
            tables = self._field.table(values[None]).reshape(-1, self._field.size, self._width + 1)
        bounds = self._bounds(coordinates, measure.matrix @ tables, measure.is_norm, sign)
        best, found = -np.inf, None
        for visits, number in enumerate(np.argsort(-bounds).tolist()):
            if bounds[number] <= best:
                break
            if visits == 3 and (bounds > best).mean() > _MOST_VISITS:
                return None
            sites, numbers, modes = self._tiles[number]
            here = (coordinates[numbers] @ modes).reshape(1, -1, 1, self._components)
            if isinstance(sites, Sites):
                table = tables[self._kinds[number]]
                here = sites.derivatives(here[:, :, 0], None) @ table[:, 1:].T + table[:, 0]
            scalars = measure(here)
            if (top := (sign * scalars).max()) > best:
                best, found = top, (sites, scalars)
        return found

    def _bounds(self, coordinates: Array, tables: Array, is_norm: bool, sign: int) -> Array:
        """For each tile, the most that ``sign`` times the measure can be."""
        own = tables[self._kinds]
        middle = (self._middles @ coordinates).reshape(-1, self._width, 1)
        radius = (self._radii @ np.abs(coordinates)).reshape(middle.shape)
        middle = (own[..., 1:] @ middle)[..., 0] + own[..., 0]
        radius = (np.abs(own[..., 1:]) @ radius)[..., 0]
        if not is_norm:
            return sign * middle[:, 0] + radius[:, 0]
        return sign * np.linalg.norm(np.maximum(np.abs(middle) + sign * radius, 0), axis=1)


def _cut(grid: Grid, field: Field | None, cells: Array) -> list[tuple[Sites | NodeSites, int]]:
    """Compact sets of sites, each with its one kind."""

    def compact(items: Array, points: Array, size: int) -> list[Array]:
        labels = bisected(points, np.ones(len(items)), 1 + len(items) // size)
        return [items[some] for _, some in grouped(labels)]

    if field is None:
        nodes = np.unique(grid.cell_nodes[cells])
        return [(NodeSites(some), 0) for some in compact(nodes, grid.nodes[nodes], _NODES)]
    middles = grid.vertices[grid.cell_vertices[cells]].mean(axis=1)
    return [
        (Sites(grid, field, some), kind)
        for kind, same in grouped(field.kinds[cells, 0])
        for some in compact(cells[same], middles[same], _CELLS)
    ]


def _fastest(matrix: Sparse) -> Array | Sparse:
    return matrix.toarray() if 4 * matrix.nnz > matrix.shape[0] * matrix.shape[1] else matrix
