"""A DOLFINx function space as a ``Grid``, in a numbering that no rank count changes."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..base.arrays import Array
from ..base.parallel import Comm, concatenated
from ..base.petsc import require_real
from ..base.rows import RowDistribution
from ..space.dof_layout import DofLayout
from ..space.element import Element
from ..space.grid import Grid
from .compat import cell_vertices, input_order

_SIMPLICES = ("interval", "triangle", "tetrahedron")
_CUBES = ("quadrilateral", "hexahedron")


def require_lagrange(space: Any, who: str, continuous: bool = True, tensors: bool = False) -> None:
    """Refuse, by name, a space whose dofs are not values at points.

    Args:
        space: What the user passed as a function space.
        who: Starts each message.
        continuous: Whether to refuse discontinuous Lagrange elements too.
        tensors: Whether to accept tensor-valued spaces.
    """
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"{who}: expected a fem.FunctionSpace, not {type(space).__name__}")
    unsupported = _unsupported_feature(space, continuous, tensors)
    if unsupported is not None:
        raise ValueError(
            f"{who}: {unsupported} is not supported; use scalar or vector Lagrange elements on "
            "simplices, quadrilaterals or hexahedra"
        )
    require_real(space.mesh.geometry.x.dtype, f"{who}: the mesh")


def _unsupported_feature(space: fem.FunctionSpace, continuous: bool, tensors: bool) -> str | None:
    """What a message calls the first feature of a space that is not supported, if it has one."""
    element = space.ufl_element()
    cell = space.mesh.topology.cell_type.name
    if element.is_mixed:
        return "a mixed space"
    if len(space.component()):
        return "a subspace that has not been collapsed"
    if element.element_family != basix.ElementFamily.P:
        return f'the "{element.family_name}" family'
    if element.discontinuous and continuous:
        return "discontinuous Lagrange (DG)"
    if not element.basix_element.interpolation_is_identity:
        return f'the "{element.lagrange_variant.name}" variant of Lagrange'
    if len(element.reference_value_shape) > 1 and not tensors:
        return "a tensor-valued space"
    if cell not in _SIMPLICES + _CUBES:
        return f"a mesh of {cell} cells"
    return None


@dataclass(frozen=True)
class CellShare:
    """This rank's share of a list of the grid's cells.

    Attributes:
        comm: The ranks of the mesh.
        local: DOLFINx's local numbers of the listed cells that this rank owns.
        order: Takes all ranks' shares, joined, into the order of the list.
    """

    comm: Comm
    local: Array
    order: Array

    def gathered(self, rows: Array) -> Array:
        """A row for each listed cell, from each rank's rows for its share. Collective."""
        return concatenated(self.comm, rows)[self.order]


class Numbering:
    """Numbers cells in their input order, and points as those cells first meet them.

    DOLFINx's own numbers depend on the partition of the mesh. The grid's do not, so a model is
    the same on any number of ranks. Making a numbering is collective, and so is every method.

    Attributes:
        grid: The whole mesh, on every rank.
        nodes: The grid's node for each of this rank's nodes, ghosts included.
        points: The grid's vertex for each of this rank's points of the mesh, or -1.
        dofs: The grid's dof for each of DOLFINx's global dofs.
        owned_cell_count: The number of cells that this rank owns. Its ghosts follow them.
        local_cell_count: The number of this rank's cells, ghosts included.
    """

    def __init__(self, space: fem.FunctionSpace, who: str) -> None:
        self.space = space
        self.mesh = space.mesh
        self.comm = space.mesh.comm

        topology = self.mesh.topology
        self._cell_map = topology.index_map(topology.dim)
        self.owned_cell_count = self._cell_map.size_local
        self.local_cell_count = self.owned_cell_count + self._cell_map.num_ghosts
        self._global_cells = self._global_cells_in_input_order()

        node_map = space.dofmap.index_map
        cell_nodes, node_of_global = self._renumbered(space.dofmap.list, node_map)
        self.nodes = node_of_global[_global_numbers(node_map)]

        point_map = self.mesh.geometry.index_map()
        cell_points, self._vertex_of_global = self._renumbered(cell_vertices(self.mesh), point_map)
        self.points = self._vertex_of_global[_global_numbers(point_map)]

        layout = DofLayout(space.dofmap.index_map_bs, self.mesh.geometry.dim)
        self.dofs = layout.dofs_at(node_of_global)
        self._owned_dof_count = layout.dof_count(node_map.size_local)

        shape_element = self.mesh.ufl_domain().ufl_coordinate_element()
        if shape_element.element_family != basix.ElementFamily.P:
            raise ValueError(
                f'{who}: a "{shape_element.family_name}" geometry is not supported; use Lagrange'
            )
        self.grid = Grid(
            vertices=self.vertices(),
            cell_vertices=cell_points,
            shape_element=_exported_element(shape_element),
            cell_nodes=cell_nodes,
            element=_exported_element(space.ufl_element()),
            components=layout.components,
            motion=None,
        )

    def vertices(self) -> Array:
        """The grid's vertices where the mesh has them at this moment, ``(vertices, gdim)``."""
        geometry = self.mesh.geometry
        owned_count = geometry.index_map().size_local
        points = concatenated(self.comm, geometry.x[:owned_count, : geometry.dim])

        in_a_cell = self._vertex_of_global >= 0
        vertices = np.empty((in_a_cell.sum(), geometry.dim))
        vertices[self._vertex_of_global[in_a_cell]] = points[in_a_cell]
        return vertices

    def vector(self, local: Array) -> Array:
        """A vector over the grid's dofs, from each rank's owned entries."""
        owned = local[: self._owned_dof_count]
        vector = np.empty(len(self.dofs), local.dtype)
        vector[self.dofs] = concatenated(self.comm, owned)
        return vector

    def by_cell(self, local: Array) -> Array:
        """An array over the grid's cells, from each rank's rows for its owned cells."""
        owned = local[: self.owned_cell_count]
        return concatenated(self.comm, owned)[self._global_cells]

    def row_distribution(self) -> RowDistribution:
        """The rank that owns each of the grid's dofs."""
        this_rank = np.full(self._owned_dof_count, self.comm.rank, np.int32)
        return RowDistribution(self.comm, self.vector(this_rank))

    def share_of(self, cells: Array) -> CellShare:
        """This rank's share of some of the grid's cells."""
        first_owned, _ = self._cell_map.local_range
        local = self._global_cells[cells] - first_owned
        is_owned = (local >= 0) & (local < self.owned_cell_count)
        places = np.flatnonzero(is_owned)
        order = np.argsort(concatenated(self.comm, places))
        return CellShare(self.comm, local[places].astype(np.int32), order)

    def _global_cells_in_input_order(self) -> Array:
        """DOLFINx's global number for each of the grid's cells."""
        owned = input_order(self.mesh)[: self.owned_cell_count]
        places_in_input = concatenated(self.comm, owned)
        cell_count = self._cell_map.size_global
        if len(places_in_input) != cell_count:  # a submesh has no input order
            return np.arange(cell_count)
        return np.argsort(places_in_input, kind="stable")

    def _renumbered(self, dofmap: Array, index_map: Any) -> tuple[Array, Array]:
        """Number the nodes, or the points, of a dofmap as the grid's cells first meet them.

        Returns:
            The dofmap of the grid's cells in the new numbers. And the new number for each of
            DOLFINx's global ones, which is -1 where no cell has it.
        """
        global_dofmap = self.by_cell(_global_numbers(index_map)[dofmap])
        used, first_met = np.unique(global_dofmap, return_index=True)
        in_order_of_meeting = used[np.argsort(first_met)]
        new_numbers = np.full(index_map.size_global, -1)
        new_numbers[in_order_of_meeting] = np.arange(len(used))
        return new_numbers[global_dofmap], new_numbers


def _global_numbers(index_map: Any) -> Array:
    """The global number of each local index of a DOLFINx ``IndexMap``, ghosts included."""
    owned = np.arange(*index_map.local_range)
    return np.concatenate([owned, index_map.ghosts]).astype(np.int64)


def _exported_element(ufl_element: Any) -> Element:
    """A Lagrange element of Basix as plain data."""
    element = ufl_element.basix_element
    # A tensor-product ordering lists the points in another order than the functions. So each
    # function's point is found as the one at which it is 1.
    values = element.tabulate(0, element.points)[0, :, :, 0]  # (points, functions)
    points = element.points[values.argmax(axis=0)]
    is_simplex = element.cell_type.name in _SIMPLICES
    return Element(is_simplex, element.degree, points)
