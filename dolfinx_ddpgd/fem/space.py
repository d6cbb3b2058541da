"""A DOLFINx function space as a ``Grid``, in a numbering that no rank count changes."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..base.arrays import Array, unroll
from ..base.parallel import concatenated
from ..base.petsc import require_real
from ..base.rows import RowDistribution
from ..space.element import Element
from ..space.grid import Grid
from .compat import cell_vertices, input_order

_SIMPLICES, _CUBES = ("interval", "triangle", "tetrahedron"), ("quadrilateral", "hexahedron")


def require_lagrange(space: Any, who: str, continuous: bool = True, tensors: bool = False) -> None:
    """Refuse, by name, a space whose dofs are not values at points."""
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"{who}: expected a fem.FunctionSpace, not {type(space).__name__}")
    element, cell = space.ufl_element(), space.mesh.topology.cell_type.name
    if element.is_mixed:
        name = "a mixed space"
    elif len(space.component()):
        name = "a subspace that has not been collapsed"
    elif element.element_family != basix.ElementFamily.P:
        name = f'the "{element.family_name}" family'
    elif element.discontinuous and continuous:
        name = "discontinuous Lagrange (DG)"
    elif not element.basix_element.interpolation_is_identity:
        name = f'the "{element.lagrange_variant.name}" variant of Lagrange'
    elif len(element.reference_value_shape) > 1 and not tensors:
        name = "a tensor-valued space"
    elif cell not in _SIMPLICES + _CUBES:
        name = f"a mesh of {cell} cells"
    else:
        require_real(space.mesh.geometry.x.dtype, f"{who}: the mesh")
        return
    raise ValueError(
        f"{who}: {name} is not supported; use scalar or vector Lagrange elements on simplices, "
        "quadrilaterals or hexahedra"
    )


class Numbering:
    """Numbers cells in their input order, and points as those cells first meet them. Collective.

    Attributes:
        grid: The whole mesh, on every rank.
        nodes: The grid's node for each of this rank's nodes, ghosts included.
        points: The grid's vertex for each of this rank's points of the mesh, or -1.
        dofs: The grid's dof for each of DOLFINx's global dofs.
    """

    def __init__(self, space: Any, who: str) -> None:
        self.space, self.mesh, self.comm = space, space.mesh, space.mesh.comm
        topology, geometry = self.mesh.topology, self.mesh.geometry
        self._owned_cells = topology.index_map(topology.dim).size_local
        original = concatenated(self.comm, input_order(self.mesh)[: self._owned_cells])
        total = topology.index_map(topology.dim).size_global
        # A submesh has no input order.
        self._cells = (
            np.argsort(original, kind="stable") if len(original) == total else np.arange(total)
        )
        cell_nodes, node_of = self._renumber(space.dofmap.list, space.dofmap.index_map)
        vertices, self._vertex_of = self._renumber(cell_vertices(self.mesh), geometry.index_map())
        components = space.dofmap.index_map_bs
        self.nodes = node_of[_global_numbers(space.dofmap.index_map)]
        self.points = self._vertex_of[_global_numbers(geometry.index_map())]
        self.dofs = unroll(node_of, components)
        self._owned_dofs = space.dofmap.index_map.size_local * components
        shape = self.mesh.ufl_domain().ufl_coordinate_element()
        if shape.element_family != basix.ElementFamily.P:
            raise ValueError(
                f'{who}: a "{shape.family_name}" geometry is not supported; use Lagrange'
            )
        elements = [_element(e.basix_element) for e in (shape, space.ufl_element())]
        self.grid = Grid(
            self.vertices(), vertices, elements[0], cell_nodes, elements[1], components, None
        )

    def vertices(self) -> Array:
        """The mesh's points as they lie now."""
        geometry = self.mesh.geometry
        points = concatenated(
            self.comm, geometry.x[: geometry.index_map().size_local, : geometry.dim]
        )
        used = self._vertex_of >= 0
        ordered = np.empty((used.sum(), geometry.dim))
        ordered[self._vertex_of[used]] = points[used]
        return ordered

    def vector(self, local: Array) -> Array:
        """A vector over the grid's dofs, from each rank's owned entries."""
        ordered = np.empty(len(self.dofs), local.dtype)
        ordered[self.dofs] = concatenated(self.comm, local[: self._owned_dofs])
        return ordered

    def by_cell(self, local: Array) -> Array:
        """An array over the grid's cells, from each rank's owned cells."""
        return concatenated(self.comm, local[: self._owned_cells])[self._cells]

    @property
    def distribution(self) -> RowDistribution:
        """The rank that owns each of the grid's dofs."""
        return RowDistribution(
            self.comm, self.vector(np.full(self._owned_dofs, self.comm.rank, np.int32))
        )

    def own_cells(self, cells: Array) -> tuple[Array, Array]:
        """This rank's numbers for those of some cells of the grid that it owns; and an order.

        The second puts what all ranks find, joined, into the order of ``cells``.
        """
        first = self.mesh.topology.index_map(self.mesh.topology.dim).local_range[0]
        local = self._cells[cells] - first
        mine = np.flatnonzero((local >= 0) & (local < self._owned_cells))
        return local[mine].astype(np.int32), np.argsort(concatenated(self.comm, mine))

    def _renumber(self, cells: Array, index_map: Any) -> tuple[Array, Array]:
        table = self.by_cell(_global_numbers(index_map)[cells])
        old, first = np.unique(table, return_index=True)
        new = np.full(index_map.size_global, -1)
        new[old[np.argsort(first)]] = np.arange(len(old))
        return new[table], new


def _global_numbers(index_map: Any) -> Array:
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)


def _element(element: Any) -> Element:
    # A tensor-product ordering lists the points in another order than the functions.
    order = element.tabulate(0, element.points)[0, :, :, 0].argmax(axis=0)
    return Element(element.cell_type.name in _SIMPLICES, element.degree, element.points[order])
