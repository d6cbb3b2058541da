"""The outputs ``Max`` and ``Min``: their values, where they are taken, and their derivatives."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, unroll
from ..problem.outputs import UNKNOWN, Extreme, measure
from .coupled import Coupled
from .fields import Entries, FieldMap
from .meshes import PlacedMesh, Reading
from .moving import central_differences
from .outputs import OutputNames
from .sites import NodeSites, Sites
from .spans import Span
from .tiles import Tiles

_BEFORE_TILES = 2  # searches of one span: a single solve does not wait for tiles to be made
_STATES = 4_000_000  # values of states in time that are held at a time


class Peak(NamedTuple):
    """An extreme: its value, and the search, the copy of its mesh and the site that gave it."""

    value: float
    search: "Search"
    copy: int
    sites: Sites | NodeSites
    site: int


class Search:
    """Looks for one extreme on each copy of one mesh."""

    def __init__(self, field_map: FieldMap, mesh: PlacedMesh, extreme: Extreme) -> None:
        self.mesh, self.extreme, self._structure = mesh, extreme, field_map.structure
        self.measure = measure(
            extreme.field, self._structure.shapes[extreme.field], extreme.component
        )
        self._tiles: weakref.WeakKeyDictionary[Span, Tiles | int] = weakref.WeakKeyDictionary()

    def __call__(self, coupled: Coupled) -> list[Peak]:
        """That of each copy."""
        sign = self.extreme.sign
        if (found := self._by_tiles(coupled)) is not None:
            return [self._peak(0, *found)]
        peaks: dict[int, Peak] = {}
        for reading in self._readings or self.mesh.everywhere(self.extreme.field):
            for copies in reading.batches():
                for copy, scalars in zip(
                    copies.tolist(), self.measure(reading(coupled, copies)), strict=True
                ):
                    peak = self._peak(copy, reading.sites, scalars)
                    if copy not in peaks or sign * peak.value > sign * peaks[copy].value:
                        peaks[copy] = peak
        return list(peaks.values())

    def over_time(self, span: Span, coordinates: Array, state: Callable[[int], Coupled]) -> Array:
        """The values for many states of one span, ``(copies, states)``."""
        if self.extreme.field != UNKNOWN:
            return np.array(
                [[peak.value for peak in self(state(i))] for i in range(len(coordinates))]
            ).T
        (reading,) = self._readings or self.mesh.everywhere(UNKNOWN)
        components, pick = self.mesh.grid.components, np.max if self.extreme.sign > 0 else np.min
        dofs, found = (
            unroll(reading.sites.nodes, components),
            np.empty((len(self.mesh.members), len(coordinates))),
        )
        for copy, start in enumerate(self._structure.starts[self.mesh.members]):
            numbers, vectors = span.block(start + dofs)
            vectors = self.mesh.turned(
                UNKNOWN, vectors.reshape(1, -1, components), np.array([copy])
            )
            mapped = (vectors @ self.measure.matrix.T).reshape(len(numbers), -1)
            step = 1 + _STATES // mapped.shape[1]
            for first in range(0, len(coordinates), step):
                some = coordinates[first : first + step, numbers] @ mapped
                if self.measure.is_norm:
                    some = np.linalg.norm(some.reshape(len(some), -1, components), axis=2)
                found[copy, first : first + step] = pick(some, axis=1)
        return found

    def _peak(self, copy: int, sites: Sites | NodeSites, scalars: Array) -> Peak:
        site = int(scalars.argmax() if self.extreme.sign > 0 else scalars.argmin())
        return Peak(float(scalars.flat[site]), self, copy, sites, site)

    @cached_property
    def _readings(self) -> list[Reading]:
        cells = self.extreme.cells
        return [] if cells is None else list(self.mesh.readings(self.extreme.field, cells))

    @cached_property
    def _tiled(self) -> Array | None:
        """The cells, if tiles can serve."""
        whole, cells = self._structure.whole, self.extreme.cells
        cells = np.arange(len(self.mesh.grid.cell_nodes)) if cells is None else cells
        field = self.mesh.fields.get(self.extreme.field)
        usable = whole is not None and whole.gauge is None and Tiles.pay(whole.grid, field, cells)
        return cells if usable else None

    def _by_tiles(self, coupled: Coupled) -> tuple[Sites | NodeSites, Array] | None:
        if self._tiled is None or (expansion := coupled.expansion()) is None:
            return None
        span, coordinates = expansion
        tiles = self._tiles.get(span, 0)
        if isinstance(tiles, int):
            if tiles < _BEFORE_TILES:
                self._tiles[span] = tiles + 1
                return None
            field = self.mesh.fields.get(self.extreme.field)
            self._tiles[span] = tiles = Tiles(
                self.mesh.grid, field, self._tiled, span, len(coordinates)
            )
        return tiles.search(coordinates, coupled.values, self.measure, self.extreme.sign)


class Extremes:
    """All extremes of a model. Nothing here is collective."""

    def __init__(self, field_map: FieldMap, meshes: list[PlacedMesh], names: OutputNames) -> None:
        self._field_map = field_map
        # Each placement's own: a search, and the output that each copy gives.
        self._own = [
            (
                Search(field_map, mesh, e),
                names.first[mesh.members] + mesh.outputs.names.index(e.name),
            )
            for mesh in meshes
            for e in mesh.outputs.extremes
        ]
        self._overall = {
            names.number(e.name): [
                Search(field_map, mesh, e) for mesh in meshes if mesh.has(e.field)
            ]
            for e in field_map.structure.extremes
        }

    def peaks(self, coupled: Coupled, only: int | None = None) -> dict[int, Peak]:
        """By the outputs' numbers: all, or at least one."""
        peaks: dict[int, Peak] = {}
        for search, numbers in self._own:
            if only is None or only in numbers:
                peaks.update(zip(numbers.tolist(), search(coupled), strict=True))
        for number, searches in self._overall.items():
            if only in (None, number):
                found = [peak for search in searches for peak in search(coupled)]
                peaks[number] = max(found, key=lambda peak: peak.search.extreme.sign * peak.value)
        return peaks

    def fill_over_time(
        self, outputs: Array, span: Span, coordinates: Array, state: Callable[[int], Coupled]
    ) -> None:
        """Write the rows of ``(outputs, states)`` that are extremes."""
        for search, numbers in self._own:
            outputs[numbers] = search.over_time(span, coordinates, state)
        for number, searches in self._overall.items():
            found = np.vstack([search.over_time(span, coordinates, state) for search in searches])
            outputs[number] = (
                found.max(axis=0) if searches[0].extreme.sign > 0 else found.min(axis=0)
            )

    def where(self, peak: Peak, values: Array) -> Array:
        """The physical point."""
        mesh, copies, grid = peak.search.mesh, np.array([peak.copy]), peak.search.mesh.grid
        if isinstance(peak.sites, Sites):
            cell, node = divmod(peak.site, len(grid.element.points))
            corners = mesh.vertices(values, copies)[0, grid.cell_vertices[peak.sites.cells[cell]]]
            point = grid.shape_element.values(grid.element.points[[node]]) @ corners
        elif grid.motion is None:
            point = grid.nodes[[peak.sites.nodes[peak.site]]]
        else:
            point = grid.to_nodes[peak.sites.nodes[peak.site]] @ mesh.vertices(values, copies)[0]
        return mesh.placed(copies, point)[0, 0]

    def linearised(self, peak: Peak, coupled: Coupled) -> tuple[Entries, Array]:
        """An extreme's derivative by the dofs, and by the model's parameters at fixed dofs."""
        mesh, name, copies = peak.search.mesh, peak.search.extreme.field, np.array([peak.copy])
        sites: Sites | NodeSites = NodeSites(
            peak.sites.nodes[[peak.site]] if name == UNKNOWN else copies
        )
        if isinstance(peak.sites, Sites):
            cell, node = divmod(peak.site, len(mesh.grid.element.points))
            reference = mesh.grid.element.points[None, [node]]
            sites = Sites(mesh.grid, peak.sites.field, peak.sites.cells[[cell]], reference)
        nodal, values = (
            mesh.reader(sites.nodes)(coupled, copies),
            mesh.values(coupled.values, copies),
        )
        own = sites(nodal, values)[0, 0, 0]
        turn = mesh.turned(name, np.eye(len(own))[None], copies)[0]
        by_value = turn @ peak.search.measure.slope(own @ turn)

        structure = self._field_map.structure
        by_dof, by_parameter = (
            by_value,
            np.zeros(len(coupled.values) + len(structure.layout.frozen)),
        )
        if isinstance(sites, Sites):
            units = np.eye(nodal.size).reshape(-1, *nodal.shape[1:])
            by_derivative = by_value @ sites.tables(values)[0, 0, :, 1:]
            by_dof = sites.derivatives(units, values)[:, 0, 0] @ by_derivative
            local = _explicit(sites, nodal, values, by_value, mesh)
            np.add.at(by_parameter, mesh.slots(peak.copy), local)
        entries = mesh.entries(np.repeat(copies, len(sites.nodes)), sites.nodes)
        entries = self._field_map.gauged(entries._replace(weight=by_dof))
        return entries, by_parameter[: len(coupled.values)]


def _explicit(
    sites: Sites, nodal: Array, values: Array, by_value: Array, mesh: PlacedMesh
) -> Array:
    """What the mesh's own parameters do to a field at one site: by its table, and by its cell."""
    read = np.append(1.0, sites.derivatives(nodal, values))
    by_term = sites.table.vectors @ np.outer(by_value, read).ravel()
    derivatives = sites.table.coefficients.pull_back(values, by_term[None])[0]
    if sites.field.motion is not None:
        tables = sites.tables(values)

        def moved(point: Array) -> float:
            return float(
                sites.combined(sites.derivatives(nodal, point[None]), tables).ravel() @ by_value
            )

        derivatives += central_differences(
            moved, values[0], mesh.box, sites.field.motion.coefficients.used
        )
    return derivatives
