"""The search for the outputs ``Max`` and ``Min``."""

import weakref
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..problem.outputs import UNKNOWN, Extreme, measure
from .domain import Domain
from .meshes import PlacedMesh, Reading
from .names import OutputNames
from .peaks import Peak
from .sites import NodeSites, Sites
from .solutions import Expansion, NodalSolution, Span, SpanSolution
from .tiles import Tiles

_SEARCHES_BEFORE_TILES = 2  # of one span: a single solve does not wait for tiles to be made
_HELD_VALUES = 4_000_000  # values of states in time that are held at a time


class States(NamedTuple):
    """Many solutions in one span, with a row of parameter values and of coordinates for each."""

    span: Span
    values: Array
    coordinates: Array


class ExtremeSearch:
    """Looks for one extreme on each copy of one mesh."""

    def __init__(self, domain: Domain, mesh: PlacedMesh, extreme: Extreme) -> None:
        self._domain = domain
        self._mesh = mesh
        self._extreme = extreme
        self._measure = measure(extreme.field, mesh.shapes[extreme.field], extreme.component)
        self._searches: weakref.WeakKeyDictionary[Span, int] = weakref.WeakKeyDictionary()
        self._tiles: weakref.WeakKeyDictionary[Span, Tiles] = weakref.WeakKeyDictionary()

    def __call__(self, solution: NodalSolution) -> list[Peak]:
        """The extreme in each copy of the mesh."""
        peak = self._by_tiles(solution)
        if peak is not None:
            return [peak]
        peaks: dict[int, Peak] = {}
        for reading in self._readings():
            for copies in reading.batches():
                scalars = self._measure(reading(solution, copies))
                for copy, of_copy in zip(copies.tolist(), scalars, strict=True):
                    peak = self._peak(copy, reading.sites, of_copy)
                    if copy not in peaks or peak.height > peaks[copy].height:
                        peaks[copy] = peak
        return list(peaks.values())

    def over_states(self, states: States) -> Array:
        """The extreme value in each copy for each of many states, shape ``(copies, states)``."""
        if self._extreme.field == UNKNOWN:
            return np.array([self._of_unknown(states, copy) for copy in self._mesh.copies])
        by_state = []
        for values, coordinates in zip(states.values, states.coordinates, strict=True):
            expansion = Expansion(states.span, coordinates)
            peaks = self(SpanSolution(values, expansion, self._domain.starts))
            by_state.append([peak.value for peak in peaks])
        return np.array(by_state).T

    def _of_unknown(self, states: States, copy: int) -> Array:
        """The unknown's extreme in one copy. One matrix product serves many states."""
        mesh = self._mesh
        dof_layout = mesh.grid.dof_layout
        (reading,) = self._readings()
        start = self._domain.starts[mesh.placements[copy]]
        numbers, vectors = states.span.block(start + dof_layout.dofs_at(reading.sites.nodes))
        vectors = mesh.turned(UNKNOWN, dof_layout.by_node(vectors)[None], np.array([copy]))[0]
        measured_vectors = (vectors @ self._measure.matrix.T).reshape(len(numbers), -1)

        pick = np.max if self._extreme.sign > 0 else np.min
        extremes = np.empty(len(states.coordinates))
        batch_size = 1 + _HELD_VALUES // measured_vectors.shape[1]
        for first in range(0, len(extremes), batch_size):
            batch = slice(first, first + batch_size)
            scalars = states.coordinates[batch, numbers] @ measured_vectors
            if self._measure.is_norm:
                scalars = np.linalg.norm(dof_layout.by_node(scalars), axis=2)
            extremes[batch] = pick(scalars, axis=1)
        return extremes

    def _peak(self, copy: int, sites: Sites | NodeSites, scalars: Array) -> Peak:
        """The most extreme of the scalars at some sites."""
        site = int(scalars.argmax() if self._extreme.sign > 0 else scalars.argmin())
        value = float(scalars.flat[site])
        return Peak(value, self._extreme, self._measure, self._mesh, copy, sites, site)

    def _readings(self) -> Iterable[Reading]:
        if self._extreme.cells is None:
            return self._mesh.everywhere(self._extreme.field)
        return self._readings_of_cells

    @cached_property
    def _readings_of_cells(self) -> list[Reading]:
        return list(self._mesh.readings(self._extreme.field, self._extreme.cells))

    def _by_tiles(self, solution: NodalSolution) -> Peak | None:
        """The extreme from bounds on tiles of the mesh; None if those cannot find it cheaply."""
        if self._tiled_cells is None:
            return None
        expansion = solution.expansion()
        if expansion is None:
            return None
        span, coordinates = expansion
        if span not in self._tiles:
            self._searches[span] = self._searches.get(span, 0) + 1
            if self._searches[span] <= _SEARCHES_BEFORE_TILES:
                return None
            field = self._mesh.fields.get(self._extreme.field)
            grid = self._mesh.grid
            self._tiles[span] = Tiles(grid, field, self._tiled_cells, span, len(coordinates))
        tiles = self._tiles[span]
        best_tile = tiles.search(coordinates, solution.values, self._measure, self._extreme.sign)
        if best_tile is None:
            return None
        sites, scalars = best_tile
        return self._peak(0, sites, scalars)  # a decomposed model has only the copy 0

    @cached_property
    def _tiled_cells(self) -> Array | None:
        """The cells to search, if tiles can serve and are worth making."""
        mesh = self._mesh
        # Tiles bound the vectors of a span as they stand: not turned, and with their mean.
        if not self._domain.is_decomposed or mesh.gauge is not None:
            return None
        cells = self._extreme.cells
        if cells is None:
            cells = np.arange(len(mesh.grid.cell_nodes))
        field = mesh.fields.get(self._extreme.field)
        return cells if Tiles.pay(mesh.grid, field, cells) else None


class _OfEachCopy(NamedTuple):
    """A part's own extreme: its search, and the output that each copy gives."""

    search: ExtremeSearch
    outputs: list[int]


class _OverAll(NamedTuple):
    """An extreme over all placements: its sign, and a search for each mesh that has its field."""

    sign: int
    searches: list[ExtremeSearch]


class Extremes:
    """All extremes of a model. Nothing here is collective."""

    def __init__(self, domain: Domain, names: OutputNames) -> None:
        self._of_each_copy = []
        for mesh in domain.meshes:
            for extreme in mesh.outputs.extremes:
                outputs = names.first[mesh.placements] + mesh.outputs.names.index(extreme.name)
                search = ExtremeSearch(domain, mesh, extreme)
                self._of_each_copy.append(_OfEachCopy(search, outputs.tolist()))
        self._over_all = {}
        for extreme in domain.extremes:
            meshes = [mesh for mesh in domain.meshes if mesh.has(extreme.field)]
            searches = [ExtremeSearch(domain, mesh, extreme) for mesh in meshes]
            self._over_all[names.number(extreme.name)] = _OverAll(extreme.sign, searches)

    def peaks(self, solution: NodalSolution, only: int | None = None) -> dict[int, Peak]:
        """The extremes by their outputs' numbers: all of them, or at least the one ``only``."""
        peaks: dict[int, Peak] = {}
        for search, outputs in self._of_each_copy:
            if only is None or only in outputs:
                peaks.update(zip(outputs, search(solution), strict=True))
        for output, (_, searches) in self._over_all.items():
            if only is None or only == output:
                of_copies = [peak for search in searches for peak in search(solution)]
                peaks[output] = max(of_copies, key=lambda peak: peak.height)
        return peaks

    def fill_in(self, outputs: Array, states: States) -> None:
        """Write those rows of an ``(outputs, states)`` array that are extremes."""
        for search, rows in self._of_each_copy:
            outputs[rows] = search.over_states(states)
        for row, (sign, searches) in self._over_all.items():
            of_copies = np.vstack([search.over_states(states) for search in searches])
            outputs[row] = of_copies.max(axis=0) if sign > 0 else of_copies.min(axis=0)
