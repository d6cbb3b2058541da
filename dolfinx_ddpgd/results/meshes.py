"""The meshes on which fields live: a decomposed model's one, or each part's with its placements."""

from collections.abc import Callable, Iterator

import numpy as np

from ..base.arrays import Array, selection, unroll
from ..problem.outputs import UNKNOWN
from ..space.rigid import turned
from .coupled import Coupled, Functionals
from .fields import Entries, FieldMap
from .sites import CELLS, NodeSites, Sites

_ENTRIES = 4_000_000  # values of a field that are held at a time
_CACHED_CELLS = 200_000  # up to which a mesh keeps the derivatives of its basis


class PlacedMesh:
    """A mesh, and where its copies lie. Copies are counted from 0.

    Attributes:
        grid: The mesh.
        outputs: Those of its problem.
        members: The placement that each copy is.
    """

    def __init__(self, field_map: FieldMap, index: int) -> None:
        self._field_map, self._index = field_map, index
        self._structure = structure = field_map.structure
        body, whole = structure.parts[index].body, structure.whole
        self.grid, self.outputs = (whole or body).grid, (whole or body).outputs
        self.members = np.zeros(1, np.int64) if whole else structure.members[index]
        self.box = structure.box if whole else structure.parts[index].solver.dofs.box
        self.fields = {field.name: field for field in self.outputs.fields}
        self._sweeps: dict[str, list[Reading]] = {}

    @classmethod
    def all_of(cls, field_map: FieldMap) -> list["PlacedMesh"]:
        """Those of a model, in the order of its parts."""
        count = 1 if field_map.structure.whole else len(field_map.structure.parts)
        return [cls(field_map, index) for index in range(count)]

    @property
    def name(self) -> str:
        """For messages."""
        return self._structure.parts[self._index].solver.dofs.name

    def has(self, name: str) -> bool:
        """Whether a field is defined here."""
        return name == UNKNOWN or name in self.fields

    def values(self, values: Array, copies: Array) -> Array:
        """The parameter values of some copies."""
        if self._structure.whole:
            return np.tile(values, (len(copies), 1))
        return self._structure.local_values(values, self.members[copies])

    def slots(self, copy: int) -> Array:
        """The places of a copy's parameters among the model's, which the frozen ones follow."""
        if self._structure.whole:
            return np.arange(len(self._structure.parameters))
        return self._structure.slots(self.members[[copy]])[0]

    def turned(self, name: str, found: Array, copies: Array) -> Array:
        """Flattened values of a field, a row for each of some copies, in the model's axes."""
        rotations = self._structure.layout.rotation[self.members[copies]]
        return turned(found, self._structure.shapes[name], rotations)

    def placed(self, copies: Array, points: Array) -> Array:
        """Points of the mesh in the model's coordinates, ``(copies, n, gdim)``."""
        return self._structure.layout.place(self.members[copies], points)

    def vertices(self, values: Array, copies: Array) -> Array:
        """The physical ones of each copy, or those that all share."""
        if self.grid.motion is None:
            return self.grid.vertices[None]
        return self.grid.motion(self.values(values, copies)).reshape(-1, *self.grid.vertices.shape)

    def entries(self, copies: Array, nodes: Array) -> Entries:
        """Functionals that pick all components at a node of a copy, for each of these pairs."""
        dofs = unroll(nodes, self.grid.components)
        rows, ones = np.arange(len(dofs)), np.ones(len(dofs))
        if self._structure.whole:
            return self._field_map.of_whole(rows, dofs, ones)
        return Entries(rows, np.repeat(self.members[copies], self.grid.components), dofs, ones)

    def reader(self, nodes: Array) -> Callable[[Coupled, Array], Array]:
        """Gives the unknown at these nodes of some copies, ``(copies, nodes, components)``."""
        components = self.grid.components
        if self._structure.whole:
            probe = self._field_map.probe_of_nodes(nodes)
            return lambda coupled, _: probe(coupled).reshape(1, len(nodes), components)
        solver = self._structure.parts[self._index].solver
        functionals = self._field_map.all_dofs(self._index)
        if len(nodes) < len(self.grid.nodes):
            rows = selection(unroll(nodes, components), solver.dofs.size)
            functionals = Functionals(solver, rows, len(self.members))

        def read(coupled: Coupled, copies: Array) -> Array:
            out = np.empty((len(copies), len(nodes) * components))
            coupled.evaluate(functionals, self.members[copies], out)
            return out.reshape(len(copies), len(nodes), components)

        return read

    def readings(self, name: str, cells: Array | None = None) -> Iterator["Reading"]:
        """Those that cover the nodes of these cells, or of all, in that order."""
        grid = self.grid
        if name == UNKNOWN:
            nodes = (
                np.arange(len(grid.nodes)) if cells is None else np.unique(grid.cell_nodes[cells])
            )
            yield Reading(self, name, NodeSites(nodes))
            return
        cells = np.arange(len(grid.cell_nodes)) if cells is None else cells
        for start in range(0, len(cells), CELLS):
            yield Reading(self, name, Sites(grid, self.fields[name], cells[start : start + CELLS]))

    def everywhere(self, name: str) -> Iterator["Reading"]:
        """Those of all cells, which are kept unless the mesh is large."""
        if len(self.grid.cell_nodes) > _CACHED_CELLS and name != UNKNOWN:
            return self.readings(name)
        if name not in self._sweeps:
            self._sweeps[name] = list(self.readings(name))
        return iter(self._sweeps[name])


class Reading:
    """A field at some sites of a mesh, for any solution and any of the mesh's copies."""

    def __init__(self, mesh: PlacedMesh, name: str, sites: Sites | NodeSites) -> None:
        self.mesh, self.name, self.sites = mesh, name, sites
        self.nodal = mesh.reader(sites.nodes)

    def __call__(self, coupled: Coupled, copies: Array) -> Array:
        """Shape ``(copies, cells, points, size)``, in the model's axes."""
        found = self.sites(self.nodal(coupled, copies), self.mesh.values(coupled.values, copies))
        return self.mesh.turned(self.name, found, copies)

    def batches(self) -> list[Array]:
        """All copies, as many at a time as fit in memory."""
        sites, count = self.sites, len(self.mesh.members)
        entries = 16 * sites.kinds.size if isinstance(sites, Sites) else len(sites.nodes)
        return np.array_split(np.arange(count), min(1 + count * entries // _ENTRIES, count))
