"""Finding an extreme without building the field, for solutions that are combinations of modes.

The method is branch and bound, with bounds from interval arithmetic in midpoint-radius form. The
mesh is cut into small tiles. Each mode's least and largest values on a tile bound the field there,
and only tiles whose bound beats the best value so far are evaluated. The result is exact.

A field is ``table @ (1, inputs)``, where the *inputs* are the unknown and its derivatives.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, from_entries, grouped
from ..problem.outputs import Field, Measure
from ..space.boxes import bisected
from ..space.grid import Grid
from .sites import NodeSites, Sites
from .solutions import Span

# Small tiles have tight bounds, but each visit has an overhead that its work should outweigh.
_NODES_OF_TILE = 400  # for the unknown
_CELLS_OF_TILE = 64  # for a derived field
# With fewer tiles than this, evaluating the whole field is as fast.
_FEWEST_TILES = 16
# A tile has one kind, so a field with this many kinds would have tiles that are too small.
_MOST_KINDS = 200
# After this many visits, the best value is good enough to tell how many more there will be.
_VISITS_BEFORE_FORECAST = 3
# If more than this share of the tiles would be visited, it is cheaper to evaluate all at once.
_MOST_SHARE_VISITED = 0.3


class _Tile(NamedTuple):
    """Some sites of one kind, with the modes that reach them.

    Attributes:
        sites: The sites.
        kind: The number of their matrix in the field's table.
        mode_numbers: The numbers of the modes among the span's coordinates.
        modes: The modes at the dofs of the sites' nodes, as rows.
    """

    sites: Sites | NodeSites
    kind: int
    mode_numbers: Array
    modes: Array


class Tiles:
    """The tiles of some cells of a mesh at rest, for the solutions in one span.

    Args:
        grid: The mesh.
        field: The derived field; None for the unknown itself.
        cells: The cells to search.
        span: The modes.
        count: The number of the span's coordinates.
    """

    def __init__(
        self, grid: Grid, field: Field | None, cells: Array, span: Span, count: int
    ) -> None:
        self._field = field
        self._dof_layout = grid.dof_layout
        self._tiles = []
        for sites, kind in _compact_sites(grid, field, cells):
            mode_numbers, modes = span.block(self._dof_layout.dofs_at(sites.nodes))
            self._tiles.append(_Tile(sites, kind, mode_numbers, modes))
        self._kinds = np.array([tile.kind for tile in self._tiles])

        # The interval in which each input of each mode stays on each tile.
        middles = []
        radii = []
        for tile in self._tiles:
            inputs = tile.sites.derivatives(self._dof_layout.by_node(tile.modes), None)
            low = inputs.min(axis=(1, 2))
            high = inputs.max(axis=(1, 2))
            middles.append((high + low) / 2)
            radii.append((high - low) / 2)
        self._input_count = middles[0].shape[1]
        self._middles = self._as_matrix(middles, count)
        self._radii = self._as_matrix(radii, count)

    def _as_matrix(self, blocks: list[Array], count: int) -> Array | Sparse:
        """The ``(tiles * inputs, count)`` matrix, from a ``(modes, inputs)`` block of each tile."""
        width = self._input_count
        rows = []
        columns = []
        for number, tile in enumerate(self._tiles):
            rows_of_tile = number * width + np.arange(width)
            rows.append(np.tile(rows_of_tile, len(tile.mode_numbers)))
            columns.append(np.repeat(tile.mode_numbers, width))
        row_count = len(self._tiles) * width
        matrix = from_entries(rows, columns, blocks, (row_count, count))
        # A dense product is faster once about a quarter of the entries are filled.
        return matrix.toarray() if 4 * matrix.nnz > row_count * count else matrix

    @staticmethod
    def pay(grid: Grid, field: Field | None, cells: Array) -> bool:
        """Whether tiles can serve for this field, and would be so many that they save time."""
        if field is None:
            node_count = len(np.unique(grid.cell_nodes[cells]))
            return node_count >= _FEWEST_TILES * _NODES_OF_TILE
        if field.motion is not None or field.kinds.max() >= _MOST_KINDS:
            return False
        has_mixed_cells = np.ptp(field.kinds, axis=1).any()
        return not has_mixed_cells and len(cells) >= _FEWEST_TILES * _CELLS_OF_TILE

    def search(
        self, coordinates: Array, values: Array, measure: Measure, sign: int
    ) -> tuple[Sites | NodeSites, Array] | None:
        """The sites among which the extreme lies, and the measure at each.

        Args:
            coordinates: The solution's coordinates in the span.
            values: The parameter values.
            measure: Makes a scalar of the field's value.
            sign: 1 for the largest measure, -1 for the smallest.

        Returns:
            None if the bounds rule out too few tiles.
        """
        tables = self._tables(values)
        bounds = self._bounds(coordinates, measure.matrix @ tables, measure.is_norm, sign)
        best_height = -np.inf
        best = None
        for visits, number in enumerate(np.argsort(-bounds).tolist()):
            if bounds[number] <= best_height:
                break
            if visits == _VISITS_BEFORE_FORECAST:
                share_not_ruled_out = (bounds > best_height).mean()
                if share_not_ruled_out > _MOST_SHARE_VISITED:
                    return None
            tile = self._tiles[number]
            scalars = measure(self._field_on(tile, coordinates, tables))
            height = (sign * scalars).max()
            if height > best_height:
                best_height = height
                best = (tile.sites, scalars)
        return best

    def _tables(self, values: Array) -> Array:
        """The matrix of each kind, ``(kinds, size, 1 + inputs)``. The unknown's is ``[0 I]``."""
        column_count = 1 + self._input_count
        if self._field is None:
            return np.eye(column_count)[None, 1:]
        return self._field.table(values[None]).reshape(-1, self._field.size, column_count)

    def _field_on(self, tile: _Tile, coordinates: Array, tables: Array) -> Array:
        """The field at a tile's sites, shape ``(1, cells, points, size)``."""
        dofs = coordinates[tile.mode_numbers] @ tile.modes
        inputs = tile.sites.derivatives(self._dof_layout.by_node(dofs[None]), None)
        if self._field is None:
            return inputs
        table = tables[tile.kind]
        return inputs @ table[:, 1:].T + table[:, 0]

    def _bounds(self, coordinates: Array, tables: Array, is_norm: bool, sign: int) -> Array:
        """For each tile, the most that ``sign`` times the measure can be.

        ``tables`` take the inputs to the measure, or to the vector whose norm it is. A linear map A
        takes the interval with middle m and radius r into that with middle A m and radius |A| r.
        """
        input_middles = (self._middles @ coordinates).reshape(-1, self._input_count, 1)
        input_radii = (self._radii @ np.abs(coordinates)).reshape(input_middles.shape)

        of_tiles = tables[self._kinds]
        constant_parts = of_tiles[..., 0]
        linear_parts = of_tiles[..., 1:]
        middles = (linear_parts @ input_middles)[..., 0] + constant_parts
        radii = (np.abs(linear_parts) @ input_radii)[..., 0]
        if not is_norm:
            return sign * middles[:, 0] + radii[:, 0]
        # A norm is largest where each entry is farthest from zero, and least where each is nearest.
        entry_sizes = np.maximum(np.abs(middles) + sign * radii, 0)
        return sign * np.linalg.norm(entry_sizes, axis=1)


def _compact_sites(
    grid: Grid, field: Field | None, cells: Array
) -> list[tuple[Sites | NodeSites, int]]:
    """The sites of each tile, with their one kind."""
    if field is None:
        nodes = np.unique(grid.cell_nodes[cells])
        clusters = _clusters(nodes, grid.nodes[nodes], _NODES_OF_TILE)
        return [(NodeSites(cluster), 0) for cluster in clusters]

    middles = grid.vertices[grid.cell_vertices[cells]].mean(axis=1)
    tiles: list[tuple[Sites | NodeSites, int]] = []
    for kind, of_kind in grouped(field.kinds[cells, 0]):
        for cluster in _clusters(cells[of_kind], middles[of_kind], _CELLS_OF_TILE):
            tiles.append((Sites(grid, field, cluster), kind))
    return tiles


def _clusters(items: Array, points: Array, size: int) -> list[Array]:
    """Split items that lie at these points into compact sets of about ``size`` or fewer."""
    cluster_count = 1 + len(items) // size
    labels = bisected(points, np.ones(len(items)), cluster_count)
    return [items[members] for _, members in grouped(labels)]
