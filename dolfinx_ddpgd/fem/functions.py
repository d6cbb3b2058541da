"""Putting a solution into a DOLFINx function space."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, la
from scipy.spatial import cKDTree

from ..base.arrays import Array, largest
from ..base.errors import warn_user
from ..base.parallel import collective_errors
from ..base.petsc import MPI
from ..problem.outputs import UNKNOWN
from ..results.domain import Domain, Origin
from ..results.locating import cells_at_points
from ..results.probes import FieldProbe, probe_at_points
from ..results.solutions import NodalSolution
from ..space.grid import Grid
from .compat import cell_vertices
from .space import require_lagrange

_SAME_POINT = 1e-10  # share of a mesh's extent within which two points are one
_MOVED = 1e-6  # share of a mesh's extent beyond which it has another shape
_INWARDS = 1e-5  # share of the way from a node to the middle of its cell

# Gives the unknown at a space's dofs, or a derived field at the nodes of each owned cell.
_Reader = Callable[[NodalSolution], Array]


class _KnownSpace(NamedTuple):
    """A space, where its mesh lay if that matters, and the reader of its dofs."""

    space: Any
    points: Array | None
    reader: _Reader


class _KnownMesh(NamedTuple):
    """The mesh that was decomposed, or a copy of it, with the grid's vertex for each point."""

    mesh: Any
    vertices: Array


class Transfer:
    """Remembers where the dofs of the last space lie, so that only its first use searches.

    A space on the mesh that was decomposed, or on a copy of it, takes its values cell by cell,
    whatever shape the parameters give that mesh. On any other mesh, its points are physical ones.

    Args:
        domain: The model's meshes.
        origin: For a decomposed model, where it came from.
    """

    def __init__(self, domain: Domain, origin: Origin | None) -> None:
        self._domain = domain
        self._origin = origin
        self._decomposed: Grid | None = domain.meshes[0].grid if domain.is_decomposed else None
        self._last_spaces: dict[str, _KnownSpace] = {}
        self._last_copy: _KnownMesh | None = None
        self._has_warned = False

    def function(
        self, space: Any, solution: NodalSolution, name: str, move_mesh: bool | None
    ) -> Any:
        """A field of the solution in ``space``, ghosts included. Collective on its mesh."""
        reader = self._remembered(space, name) or self._new_reader(space, name, solution.values)
        function = fem.Function(space, name=name)
        with collective_errors(space.mesh.comm):
            values = reader(solution)
        if name == UNKNOWN:
            function.x.array[:] = values.ravel()
        else:
            _average_over_cells(function, values)
        function.x.scatter_forward()

        if self._domain.moves and move_mesh:
            self._move(space.mesh, solution.values)
        elif self._domain.moves and move_mesh is None and not self._has_warned:
            self._warn_of_other_shape(space.mesh, solution.values)
        return function

    def _remembered(self, space: Any, name: str) -> _Reader | None:
        last = self._last_spaces.get(name)
        if last is None or last.space is not space:
            return None
        is_unmoved = last.points is None or np.array_equal(last.points, space.mesh.geometry.x)
        return last.reader if space.mesh.comm.allreduce(is_unmoved, MPI.LAND) else None

    def _new_reader(self, space: Any, name: str, values: Array) -> _Reader:
        """Find the dofs of a space in the model, and remember them unless the shape matters."""
        domain = self._domain
        reader: _Reader
        if self._origin is not None and self._origin.space is space and name == UNKNOWN:
            (own_mesh,) = domain.meshes
            selection = own_mesh.select_nodes(self._origin.nodes, often=True)
            reader = partial(own_mesh.read, selection=selection, copies=own_mesh.copies)
            self._last_spaces[name] = _KnownSpace(space, None, reader)
            return reader

        self._require_fitting(space, name)
        mesh = space.mesh
        vertices = self._vertices_of(mesh) if domain.moves else None
        lying = mesh.geometry.x.copy()
        try:
            if vertices is not None:  # the model's own mesh is searched at rest
                assert self._decomposed is not None
                _place(mesh, vertices, self._decomposed.vertices)
            points = space.tabulate_dof_coordinates()[:, : domain.dim]
            steps = _steps_inwards(space, points) if domain.cracked or name != UNKNOWN else None
        finally:
            mesh.geometry.x[:] = lying
        with collective_errors(mesh.comm):
            reader = self._probe(space, name, points, steps, values if vertices is None else None)

        if vertices is not None:
            self._last_spaces[name] = _KnownSpace(space, None, reader)
        elif not domain.moves:
            self._last_spaces[name] = _KnownSpace(space, lying, reader)
        return reader

    def _require_fitting(self, space: Any, name: str) -> None:
        is_derived = name != UNKNOWN
        require_lagrange(space, "function", continuous=False, tensors=is_derived)
        components = space.dofmap.index_map_bs
        dim = space.mesh.geometry.dim
        wanted = math.prod(self._domain.shapes[name])
        if components != wanted or dim != self._domain.dim:
            raise ValueError(
                f"function: the space has {components} components in {dim}D, but the "
                f"{'field' if is_derived else 'solution'} has {wanted} in {self._domain.dim}D"
            )

    def _probe(
        self, space: Any, name: str, points: Array, steps: Array | None, values: Array | None
    ) -> _Reader:
        """The probe at a space's nodes. ``steps`` lead from each node of each cell into it."""
        domain = self._domain
        cell_nodes = space.dofmap.list
        if steps is None:
            return probe_at_points(domain, points, values)
        if name == UNKNOWN:
            step_of_node = np.zeros(points.shape)
            step_of_node[cell_nodes] = steps
            return probe_at_points(domain, points, values, step_of_node)
        owned = slice(_owned_cell_count(space))
        cell_points = points[cell_nodes[owned].ravel()]
        located = cells_at_points(domain, cell_points, values, steps[owned].reshape(-1, domain.dim))
        return FieldProbe(domain, name, located)

    def _vertices_of(self, mesh: Any) -> Array | None:
        """The grid's vertex for each point of a mesh, if that is a decomposed model's own."""
        if self._origin is not None and self._origin.space.mesh is mesh:
            return self._origin.vertices
        if self._last_copy is not None and self._last_copy.mesh is mesh:
            return self._last_copy.vertices
        grid = self._decomposed
        if grid is None or mesh.geometry.index_map().size_global != len(grid.vertices):
            return None
        distances, vertices = cKDTree(grid.vertices).query(mesh.geometry.x[:, : grid.dim])
        if not mesh.comm.allreduce(largest(distances) <= _SAME_POINT * grid.extent, MPI.LAND):
            return None
        self._last_copy = _KnownMesh(mesh, vertices)
        return vertices

    def _move(self, mesh: Any, values: Array) -> None:
        """Give the model's own mesh the shape that it has at these parameter values."""
        vertices = self._vertices_of(mesh)
        if self._decomposed is None or vertices is None:
            raise ValueError(
                "function: move_mesh needs the mesh that was decomposed, or a copy of it at "
                "rest; any other mesh must have the solution's shape already"
            )
        _place(mesh, vertices, self._decomposed.moved(values).vertices)

    def _warn_of_other_shape(self, mesh: Any, values: Array) -> None:
        """Warn, once, if a mesh is one of the model's own and lacks the solution's shape."""
        if self._decomposed is None:
            has_other_shape = self._is_a_part_at_rest(mesh, values)
            fault = "are read as physical ones, so they miss the part's own nodes; move the mesh"
        else:
            has_other_shape = self._differs_from(mesh, self._decomposed, values)
            fault = (
                "stay where they are. The nodal values are right, but derivatives and integrals "
                "need the moved mesh: pass move_mesh=True, or move_mesh=False to silence this"
            )
        if has_other_shape:
            self._has_warned = True
            message = f"function: the parameters change the shape, but this mesh's points {fault}"
            warn_user(message)

    def _differs_from(self, mesh: Any, grid: Grid, values: Array) -> bool:
        """Whether a mesh is the decomposed one, and lies elsewhere than at these values."""
        vertices = self._vertices_of(mesh)
        if vertices is None:
            return False
        gaps = mesh.geometry.x[:, : grid.dim] - grid.moved(values).vertices[vertices]
        differs_here = largest(gaps[vertices >= 0]) > _MOVED * grid.extent
        return bool(mesh.comm.allreduce(differs_here, MPI.LOR))

    def _is_a_part_at_rest(self, mesh: Any, values: Array) -> bool:
        """Whether a mesh is that of a placed part which these values move."""
        points = mesh.geometry.x[:, : self._domain.dim]
        for part in self._domain.meshes:
            grid = part.grid
            if grid.motion is None or mesh.comm.size > 1 or len(points) != len(grid.vertices):
                continue
            distances, _ = cKDTree(grid.vertices).query(points)
            if largest(distances) <= _SAME_POINT * grid.extent:
                (moved,) = part.vertices(values, part.copies[:1])
                return largest(moved - grid.vertices) > _MOVED * grid.extent
        return False


def _place(mesh: Any, vertices: Array, shape: Array) -> None:
    """Move a mesh's points to ``shape[vertices]``. A point that no cell uses has the vertex -1."""
    is_used = vertices >= 0
    mesh.geometry.x[is_used, : shape.shape[1]] = shape[vertices[is_used]]


def _steps_inwards(space: Any, points: Array) -> Array:
    """A tiny step from each node of each cell into it. That tells the sides of a jump apart."""
    mesh = space.mesh
    middles = mesh.geometry.x[cell_vertices(mesh)].mean(axis=1)[:, : points.shape[1]]
    return _INWARDS * (middles[:, None] - points[space.dofmap.list])


def _owned_cell_count(space: Any) -> int:
    topology = space.mesh.topology
    return int(topology.index_map(topology.dim).size_local)


def _average_over_cells(function: Any, by_cell: Array) -> None:
    """Give each node the mean of its cells' values. In a discontinuous space it has one cell."""
    space = function.function_space
    nodes = space.dofmap.list[: _owned_cell_count(space)].ravel()
    cell_counts = fem.Function(space).x
    for vector, addends in ((function.x, by_cell), (cell_counts, 1.0)):
        np.add.at(vector.array.reshape(-1, by_cell.shape[1]), nodes, addends)
        vector.scatter_reverse(la.InsertMode.add)
    function.x.array[:] /= np.maximum(cell_counts.array, 1)
