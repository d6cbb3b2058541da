"""Putting a solution into a DOLFINx function space."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..base.arrays import Array
from ..base.parallel import together
from ..base.petsc import MPI
from ..results.fields import Coupled, FieldMap, Probe
from .compat import cell_vertices
from .space import require_lagrange


class Transfer:
    """Remembers where the dofs of the last space lie, so that only its first use searches.

    Args:
        field_map: The model's.
        origin: For a decomposed model, the space that it came from and its nodes in the grid.
    """

    def __init__(self, field_map: FieldMap, origin: tuple[Any, Array] | None) -> None:
        self._field_map, self._origin = field_map, origin
        self._last: tuple[Any, Array | None, Probe] | None = None

    def function(self, space: Any, coupled: Coupled) -> Any:
        """The solution in ``space``, ghosts included. Collective on its mesh."""
        probe = self._remembered(space) or self._search(space, coupled.values)
        function = fem.Function(space, name="u")
        with together(space.mesh.comm):
            function.x.array[:] = probe(coupled)
        function.x.scatter_forward()
        return function

    def _remembered(self, space: Any) -> Probe | None:
        if self._last is None or self._last[0] is not space:
            return None
        _, points, probe = self._last
        still = points is None or np.array_equal(points, space.mesh.geometry.x)
        return probe if space.mesh.comm.allreduce(still, MPI.LAND) else None

    def _search(self, space: Any, values: Array) -> Probe:
        field_map, structure = self._field_map, self._field_map.structure
        if self._origin is not None and self._origin[0] is space:
            self._last = space, None, field_map.probe_of_nodes(self._origin[1])
            return self._last[2]
        require_lagrange(space, "function", continuous=False)
        comm, shape = space.mesh.comm, (space.dofmap.index_map_bs, space.mesh.geometry.dim)
        if shape != (structure.components, structure.dim):
            raise ValueError(
                f"function: the space has {shape[0]} components in {shape[1]}D, but the solution "
                f"has {structure.components} in {structure.dim}D"
            )
        points = space.tabulate_dof_coordinates()[:, : structure.dim]
        inwards = _inwards(space, points) if field_map.cracked else None
        # A copy of the mesh that was decomposed takes the values node by node, whatever the shape.
        whole, nodes = structure.whole, None
        if whole is not None and space.dofmap.index_map.size_global == len(whole.grid.nodes):
            nodes = whole.grid.match(points)
            nodes = nodes if comm.allreduce(bool((nodes >= 0).all()), MPI.LAND) else None
            if nodes is not None and inwards is not None:
                weights = whole.grid.locate(points + inwards)[0]
                nodes = np.asarray(weights.argmax(axis=1)).ravel() if len(points) else nodes
        with together(comm):
            if nodes is None:
                probe = field_map.probe(points, values, inwards)
            else:
                probe = field_map.probe_of_nodes(nodes)
        if nodes is not None or not field_map.moves:
            self._last = space, space.mesh.geometry.x.copy(), probe
        return probe


def _inwards(space: Any, points: Array) -> Array:
    """A tiny step from each node into a cell of its own, which tells a crack's faces apart."""
    cells, mesh = space.dofmap.list, space.mesh
    middles = mesh.geometry.x[cell_vertices(mesh)].mean(axis=1)[:, None, : points.shape[1]]
    steps = np.zeros(points.shape)
    steps[cells] = 1e-5 * (middles - points[cells])
    return steps
