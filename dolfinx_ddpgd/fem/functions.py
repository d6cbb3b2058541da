"""Putting a solution into a DOLFINx function space."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, la
from scipy.spatial import cKDTree

from ..base.arrays import Array, largest
from ..base.parallel import collective_errors
from ..base.petsc import MPI
from ..problem.outputs import UNKNOWN
from ..results.coupled import Coupled
from ..results.derived import FieldProbe
from ..results.fields import FieldMap, Origin, Probe
from ..results.meshes import PlacedMesh
from .compat import cell_vertices
from .space import require_lagrange


class _Known(NamedTuple):
    """A space, where its mesh lay if that matters, and the probe of its dofs."""

    space: Any
    points: Array | None
    probe: Probe | FieldProbe


class Transfer:
    """Remembers where the dofs of the last space lie, so that only its first use searches.

    A space on the mesh that was decomposed, or on a copy of it, takes its values cell by cell,
    whatever shape the parameters give that mesh. On any other mesh, its points are physical ones.

    Args:
        field_map: The model's.
        meshes: Likewise.
        origin: For a decomposed model, where it came from.
    """

    def __init__(
        self, field_map: FieldMap, meshes: list[PlacedMesh], origin: Origin | None
    ) -> None:
        self._field_map, self._structure, self._origin = field_map, field_map.structure, origin
        self._meshes = meshes
        self._last: dict[str, _Known] = {}
        # The meshes that are the model's own, each with the grid's vertex for each of its points.
        self._copies = [] if origin is None else [(origin.space.mesh, origin.vertices)]
        self._warned = False

    def function(self, space: Any, coupled: Coupled, name: str, move_mesh: bool | None) -> Any:
        """A field of the solution in ``space``, ghosts included. Collective on its mesh."""
        probe = self._remembered(space, name) or self._search(space, name, coupled.values)
        function = fem.Function(space, name=name)
        with collective_errors(space.mesh.comm):
            found = probe(coupled)
        if name == UNKNOWN:
            function.x.array[:] = found
        else:
            _average(function, found)
        function.x.scatter_forward()
        if self._field_map.moves and (move_mesh or (move_mesh is None and not self._warned)):
            self._follow(space.mesh, coupled.values, bool(move_mesh))
        return function

    def _remembered(self, space: Any, name: str) -> Probe | FieldProbe | None:
        last = self._last.get(name)
        if last is None or last.space is not space:
            return None
        still = last.points is None or np.array_equal(last.points, space.mesh.geometry.x)
        return last.probe if space.mesh.comm.allreduce(still, MPI.LAND) else None

    def _search(self, space: Any, name: str, values: Array) -> Probe | FieldProbe:
        field_map, structure, derived = self._field_map, self._structure, name != UNKNOWN
        if self._origin is not None and self._origin.space is space and not derived:
            self._last[name] = _Known(space, None, field_map.probe_of_nodes(self._origin.nodes))
            return self._last[name].probe
        require_lagrange(space, "function", continuous=False, tensors=derived)
        mesh, components = space.mesh, int(np.prod(structure.shapes[name]))
        shape = space.dofmap.index_map_bs, mesh.geometry.dim
        if shape != (components, structure.dim):
            raise ValueError(
                f"function: the space has {shape[0]} components in {shape[1]}D, but the "
                f"{'field' if derived else 'solution'} has {components} in {structure.dim}D"
            )
        vertices = self._vertices_of(mesh) if field_map.moves else None
        lying = mesh.geometry.x.copy()
        try:
            if vertices is not None and structure.whole is not None:
                _place(mesh, vertices, structure.whole.grid.vertices)
            points = space.tabulate_dof_coordinates()[:, : structure.dim]
            steps = _inwards(space, points) if field_map.cracked or derived else None
        finally:
            mesh.geometry.x[:] = lying
        physical, cells = values if vertices is None else None, space.dofmap.list
        probe: Probe | FieldProbe
        with collective_errors(mesh.comm):
            if steps is None:
                probe = field_map.probe(points, physical)
            elif derived:
                own = slice(_owned_cells(space))
                steps = steps[own].reshape(-1, structure.dim)
                at = field_map.locate_cells(points[cells[own].ravel()], physical, steps)
                probe = FieldProbe(field_map, self._meshes, name, at)
            else:
                by_node = np.zeros(points.shape)
                by_node[cells] = steps
                probe = field_map.probe(points, physical, by_node)
        if vertices is not None or not field_map.moves:
            self._last[name] = _Known(space, lying if vertices is None else None, probe)
        return probe

    def _vertices_of(self, mesh: Any) -> Array | None:
        """The grid's vertex for each point of a mesh, if that is a decomposed model's own."""
        whole = self._structure.whole
        for copy, vertices in self._copies:
            if copy is mesh:
                return vertices
        if whole is None or mesh.geometry.index_map().size_global != len(whole.grid.vertices):
            return None
        distances, vertices = cKDTree(whole.grid.vertices).query(
            mesh.geometry.x[:, : whole.grid.dim]
        )
        if not mesh.comm.allreduce(largest(distances) <= 1e-10 * whole.grid.extent, MPI.LAND):
            return None
        self._copies[self._origin is not None :] = [(mesh, vertices)]
        return vertices

    def _follow(self, mesh: Any, values: Array, move: bool) -> None:
        """Give a mesh the solution's shape, or warn if it is the model's own and has another."""
        whole, vertices = self._structure.whole, self._vertices_of(mesh)
        if whole is None or vertices is None:
            if move:
                raise ValueError(
                    "function: move_mesh needs the mesh that was decomposed, or a copy of it at "
                    "rest; any other mesh must have the solution's shape already"
                )
            stale = whole is None and self._is_a_part_at_rest(mesh, values)
            fault = "are read as physical ones, so they miss the part's own nodes; move the mesh"
        else:
            shape = whole.grid.moved(values).vertices
            if move:
                _place(mesh, vertices, shape)
                return
            gaps = (mesh.geometry.x[:, : shape.shape[1]] - shape[vertices])[vertices >= 0]
            stale = mesh.comm.allreduce(largest(gaps) > 1e-6 * whole.grid.extent, MPI.LOR)
            fault = (
                "stay where they are. The nodal values are right, but derivatives and integrals "
                "need the moved mesh: pass move_mesh=True, or move_mesh=False to silence this"
            )
        if stale:
            self._warned = True
            message = f"function: the parameters change the shape, but this mesh's points {fault}"
            warnings.warn(message, stacklevel=4)

    def _is_a_part_at_rest(self, mesh: Any, values: Array) -> bool:
        """Whether a mesh is that of a placed part which these values move."""
        structure = self._structure
        points = mesh.geometry.x[:, : structure.dim]
        for part, members in zip(structure.parts, structure.members, strict=True):
            grid = part.body.grid
            if grid.motion is None or mesh.comm.size > 1 or len(points) != len(grid.vertices):
                continue
            if largest(cKDTree(grid.vertices).query(points)[0]) <= 1e-10 * grid.extent:
                shape = grid.moved(structure.local_values(values, members[:1])[0])
                return largest(shape.vertices - grid.vertices) > 1e-6 * grid.extent
        return False


def _place(mesh: Any, vertices: Array, shape: Array) -> None:
    used = vertices >= 0
    mesh.geometry.x[used, : shape.shape[1]] = shape[vertices[used]]


def _inwards(space: Any, points: Array) -> Array:
    """A tiny step from each node of each cell into it. That tells the sides of a jump apart."""
    mesh = space.mesh
    middles = mesh.geometry.x[cell_vertices(mesh)].mean(axis=1)[:, None, : points.shape[1]]
    return 1e-5 * (middles - points[space.dofmap.list])


def _owned_cells(space: Any) -> int:
    topology = space.mesh.topology
    return int(topology.index_map(topology.dim).size_local)


def _average(function: Any, by_cell: Array) -> None:
    """Give each node the mean of its cells' values. In a discontinuous space it has one cell."""
    space = function.function_space
    nodes, counts = space.dofmap.list[: _owned_cells(space)].ravel(), fem.Function(space).x
    for vector, values in ((function.x, by_cell), (counts, 1.0)):
        np.add.at(vector.array.reshape(-1, by_cell.shape[1]), nodes, values)
        vector.scatter_reverse(la.InsertMode.add)
    function.x.array[:] /= np.maximum(counts.array, 1)
