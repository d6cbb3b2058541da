"""Putting a solution into a DOLFINx function space."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy.spatial import cKDTree

from ..base.arrays import Array, largest
from ..base.parallel import together
from ..base.petsc import MPI
from ..results.coupled import Coupled
from ..results.fields import FieldMap, Origin, Probe
from .compat import cell_vertices
from .space import require_lagrange


class _Known(NamedTuple):
    """A space, where its mesh lay if that matters, and the probe of its dofs."""

    space: Any
    points: Array | None
    probe: Probe


class Transfer:
    """Remembers where the dofs of the last space lie, so that only its first use searches.

    A space on the mesh that was decomposed, or on a copy of it, takes its values cell by cell,
    whatever shape the parameters give that mesh. On any other mesh, its points are physical ones.

    Args:
        field_map: The model's.
        origin: For a decomposed model, where it came from.
    """

    def __init__(self, field_map: FieldMap, origin: Origin | None) -> None:
        self._field_map, self._structure, self._origin = field_map, field_map.structure, origin
        self._last: _Known | None = None
        # The meshes that are the model's own, each with the grid's vertex for each of its points.
        self._copies = [] if origin is None else [(origin.space.mesh, origin.vertices)]
        self._warned = False

    def function(self, space: Any, coupled: Coupled, move_mesh: bool | None) -> Any:
        """The solution in ``space``, ghosts included. Collective on its mesh."""
        probe = self._remembered(space) or self._search(space, coupled.values)
        function = fem.Function(space, name="u")
        with together(space.mesh.comm):
            function.x.array[:] = probe(coupled)
        function.x.scatter_forward()
        if self._field_map.moves and (move_mesh or (move_mesh is None and not self._warned)):
            self._follow(space.mesh, coupled.values, bool(move_mesh))
        return function

    def _remembered(self, space: Any) -> Probe | None:
        if self._last is None or self._last.space is not space:
            return None
        points = self._last.points
        still = points is None or np.array_equal(points, space.mesh.geometry.x)
        return self._last.probe if space.mesh.comm.allreduce(still, MPI.LAND) else None

    def _search(self, space: Any, values: Array) -> Probe:
        field_map, structure = self._field_map, self._structure
        if self._origin is not None and self._origin.space is space:
            self._last = _Known(space, None, field_map.probe_of_nodes(self._origin.nodes))
            return self._last.probe
        require_lagrange(space, "function", continuous=False)
        mesh = space.mesh
        shape = space.dofmap.index_map_bs, mesh.geometry.dim
        if shape != (structure.components, structure.dim):
            raise ValueError(
                f"function: the space has {shape[0]} components in {shape[1]}D, but the solution "
                f"has {structure.components} in {structure.dim}D"
            )
        vertices = self._vertices_of(mesh) if field_map.moves else None
        lying = mesh.geometry.x.copy()
        try:
            if vertices is not None and structure.whole is not None:
                _place(mesh, vertices, structure.whole.grid.vertices)
            points = space.tabulate_dof_coordinates()[:, : structure.dim]
            inwards = _inwards(space, points) if field_map.cracked else None
        finally:
            mesh.geometry.x[:] = lying
        with together(mesh.comm):
            probe = field_map.probe(points, values if vertices is None else None, inwards)
        if vertices is not None or not field_map.moves:
            self._last = _Known(space, lying if vertices is None else None, probe)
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
    """A tiny step from each node into a cell of its own, which tells a crack's faces apart."""
    cells, mesh = space.dofmap.list, space.mesh
    middles = mesh.geometry.x[cell_vertices(mesh)].mean(axis=1)[:, None, : points.shape[1]]
    steps = np.zeros(points.shape)
    steps[cells] = 1e-5 * (middles - points[cells])
    return steps
