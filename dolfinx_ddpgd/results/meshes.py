"""One mesh with its copies in a model, and the reading of fields on them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..problem.floating import Gauge
from ..problem.outputs import UNKNOWN, Outputs
from ..separated.parameters import Box
from ..space.frames import Frames
from ..space.grid import Grid
from ..space.rigid import turned
from .sites import CELLS, NodeSites, Sites
from .solutions import DofSelection, Functionals, NodalSolution

_HELD_VALUES = 4_000_000  # values of a field that are held at a time
_VALUES_AT_A_SITE = 16  # about as many as a derived field needs while it is evaluated
_CACHED_CELLS = 200_000  # up to which a mesh keeps the derivatives of its basis


class PlacedMesh:
    """A mesh, and where its copies lie. The copies of each mesh are counted from 0.

    Args:
        number: The mesh's number in its domain.
        name: Its name in messages.
        grid: The mesh.
        outputs: The outputs and fields of its problem.
        box: The parameters of its problem.
        frames: Where all placements of the domain lie.
        gauge: If its problem floats: how the pinned solution becomes that of zero mean.

    Attributes:
        placements: The placement that each copy is.
        fields: The derived fields, by name.
        shapes: The array shapes of the unknown's value and of those fields', by name.
    """

    def __init__(
        self,
        number: int,
        name: str,
        grid: Grid,
        outputs: Outputs,
        box: Box,
        frames: Frames,
        gauge: Gauge | None = None,
    ) -> None:
        self.number = number
        self.name = name
        self.grid = grid
        self.outputs = outputs
        self.box = box
        self.frames = frames
        self.gauge = gauge
        self.placements = np.flatnonzero(frames.part == number)
        self.fields = {field.name: field for field in outputs.fields}
        self.shapes = outputs.shapes(grid.dof_layout)
        self._all_dofs: dict[bool, DofSelection] = {}
        self._readings: dict[str, list[Reading]] = {}

    @property
    def dof_count(self) -> int:
        """The number of dofs of one copy."""
        return int(self.outputs.terms.vectors.shape[1])

    @property
    def copies(self) -> Array:
        """The numbers of all copies."""
        return np.arange(len(self.placements))

    @cached_property
    def slots(self) -> Array:
        """The places of each copy's parameters among the model's values and the frozen ones."""
        return self.frames.slots[self.placements, : len(self.box.names)]

    @cached_property
    def rotations(self) -> Array:
        """The rotation of each copy."""
        return self.frames.rotation[self.placements]

    def has(self, name: str) -> bool:
        """Whether a field of this name is defined here."""
        return name in self.shapes

    def own_values(self, values: Array, copies: Array) -> Array:
        """The values of the mesh's own parameters in some copies, given the model's."""
        return self.frames.with_frozen(values)[self.slots[copies]]

    def turned(self, name: str, flat_values: Array, copies: Array) -> Array:
        """Turn flattened values of a field, a row for each copy, into the model's axes."""
        return turned(flat_values, self.shapes[name], self.rotations[copies])

    def placed(self, copies: Array, points: Array) -> Array:
        """Points of the mesh in the model's coordinates, shape ``(copies, n, gdim)``."""
        return self.frames.place(self.placements[copies], points)

    def vertices(self, values: Array, copies: Array) -> Array:
        """The vertices of each copy as the parameters move them; one set if nothing moves."""
        if self.grid.motion is None:
            return self.grid.vertices[None]
        moved = self.grid.motion(self.own_values(values, copies))
        return moved.reshape(-1, *self.grid.vertices.shape)

    def all_dofs(self, often: bool = False) -> DofSelection:
        """The selection of every dof, which all its readers share."""
        if often not in self._all_dofs:
            dofs = np.arange(self.dof_count)
            self._all_dofs[often] = DofSelection(self.number, dofs, len(self.placements), often)
        return self._all_dofs[often]

    def select_nodes(self, nodes: Array, often: bool = False) -> DofSelection:
        """The selection of all dofs at these nodes, in their order."""
        node_count = len(self.grid.nodes)
        if len(nodes) == node_count and np.array_equal(nodes, np.arange(node_count)):
            return self.all_dofs(often)
        dofs = self.grid.dof_layout.dofs_at(nodes)
        return DofSelection(self.number, dofs, len(self.placements), often)

    def read(
        self,
        solution: NodalSolution,
        selection: DofSelection,
        copies: Array,
        out: Array | None = None,
    ) -> Array:
        """The selected dofs of some copies, in the mesh's own axes: ``(copies, dofs)``."""
        if out is None:
            out = np.empty((len(copies), len(selection.dofs)))
        placements = self.placements[copies]
        solution.read(selection, placements, out)
        if self.gauge is not None:
            pinned = np.empty((len(copies), self.dof_count))
            solution.read(self.all_dofs(), placements, pinned)
            means = pinned @ self.gauge.weights.T
            out -= means @ self.gauge.null_space[:, selection.dofs]
        return out

    def functionals_at(self, copies: Array, nodes: Array) -> Functionals:
        """The functionals that pick each dof at a node of a copy, for each of these pairs."""
        dof_layout = self.grid.dof_layout
        dofs = dof_layout.dofs_at(nodes)
        placements = dof_layout.for_each_dof(self.placements[copies])
        return Functionals(np.arange(len(dofs)), placements, dofs, np.ones(len(dofs)))

    def of_pinned_solution(self, functional: Functionals) -> Functionals:
        """A weighted sum of the dofs that ``read`` gives, as one of the dofs that are solved for.

        The two differ only in a floating problem, whose solution is read without its mean.
        """
        if self.gauge is None:
            return functional
        of_null_space = self.gauge.null_space[:, functional.dof] @ functional.weight
        weights = -of_null_space @ self.gauge.weights
        np.add.at(weights, functional.dof, functional.weight)
        zeros = np.zeros(self.dof_count, np.int64)
        return Functionals(zeros, zeros, np.arange(self.dof_count), weights)

    def readings(self, name: str, cells: Array | None = None) -> Iterator["Reading"]:
        """Readings of a field that cover the nodes of these cells, by default of all cells."""
        grid = self.grid
        if name == UNKNOWN:
            every_node = np.arange(len(grid.nodes))
            nodes = every_node if cells is None else np.unique(grid.cell_nodes[cells])
            yield Reading(self, name, NodeSites(nodes))
            return
        if cells is None:
            cells = np.arange(len(grid.cell_nodes))
        for start in range(0, len(cells), CELLS):
            sites = Sites(grid, self.fields[name], cells[start : start + CELLS])
            yield Reading(self, name, sites)

    def everywhere(self, name: str) -> Iterator["Reading"]:
        """The readings of a field in all cells. They are kept, unless the mesh is large."""
        if name != UNKNOWN and len(self.grid.cell_nodes) > _CACHED_CELLS:
            return self.readings(name)
        if name not in self._readings:
            self._readings[name] = list(self.readings(name))
        return iter(self._readings[name])


class Reading:
    """A field at some sites of a mesh, for any solution and any of the mesh's copies."""

    def __init__(self, mesh: PlacedMesh, name: str, sites: Sites | NodeSites) -> None:
        self.mesh = mesh
        self.name = name
        self.sites = sites
        self._selection = mesh.select_nodes(sites.nodes)

    def __call__(self, solution: NodalSolution, copies: Array) -> Array:
        """The field in the model's axes, shape ``(copies, cells, points, size)``."""
        own_values = self.mesh.own_values(solution.values, copies)
        in_own_axes = self.sites(self.nodal(solution, copies), own_values)
        return self.mesh.turned(self.name, in_own_axes, copies)

    def nodal(self, solution: NodalSolution, copies: Array) -> Array:
        """The unknown at the nodes that the sites read, shape ``(copies, nodes, components)``."""
        dofs = self.mesh.read(solution, self._selection, copies)
        return self.mesh.grid.dof_layout.by_node(dofs)

    def batches(self) -> list[Array]:
        """All copies of the mesh, as many at a time as fit in memory."""
        if isinstance(self.sites, Sites):
            values_of_a_copy = _VALUES_AT_A_SITE * self.sites.kinds.size
        else:
            values_of_a_copy = len(self.sites.nodes)
        copies = self.mesh.copies
        batch_count = 1 + len(copies) * values_of_a_copy // _HELD_VALUES
        if batch_count == 1:
            return [copies]
        return np.array_split(copies, min(batch_count, len(copies)))
