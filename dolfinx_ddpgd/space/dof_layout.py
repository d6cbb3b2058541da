"""What a degree of freedom is. No other file computes with nodes and components."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Sparse, unroll


@dataclass(frozen=True)
class DofLayout:
    """The dofs of a Lagrange space: the components of the unknown, stored node by node.

    Attributes:
        components: The number of values at a node.
        dim: The number of coordinates.
    """

    components: int
    dim: int

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the unknown's value at a point."""
        return (self.components,) if self.components > 1 else ()

    @property
    def is_spatial_vector(self) -> bool:
        """Whether the unknown is a vector in space, which turns with its part."""
        return self.components == self.dim > 1

    def dof_count(self, nodes: int) -> int:
        """The number of dofs on so many nodes."""
        return nodes * self.components

    def dofs_at(self, nodes: Array) -> Array:
        """The dofs of these nodes, in one vector."""
        return unroll(nodes, self.components)

    def dof(self, nodes: Array, components: Array | int) -> Array:
        """The dof that holds one component at each node."""
        return nodes * self.components + components

    def node_of(self, dofs: Array) -> Array:
        """The node at which each dof lies."""
        return dofs // self.components

    def component_of(self, dofs: Array) -> Array:
        """The component of the unknown that each dof holds."""
        return dofs % self.components

    def by_node(self, values: Array) -> Array:
        """Values of shape ``(..., dofs)`` as a view of shape ``(..., nodes, components)``."""
        nodes = values.shape[-1] // self.components
        return values.reshape(*values.shape[:-1], nodes, self.components)

    def for_each_dof(self, at_nodes: Array) -> Array:
        """Repeat what is known of each node, along the first axis, for each of its dofs."""
        return np.repeat(at_nodes, self.components, axis=0)

    def block_size(self, dofs: Array) -> int:
        """The block size of a matrix on these dofs: 1 unless they make up whole nodes."""
        dofs_at_node = np.bincount(self.node_of(dofs))
        whole_nodes = np.isin(dofs_at_node, (0, self.components)).all()
        return self.components if whole_nodes else 1

    def rigid_motions(self, points: Array) -> Array:
        """The constants and, for a spatial vector, the rotations about the origin.

        For points of shape ``(..., dim)`` the result has shape ``(..., components, motions)``.
        """
        planes = []
        if self.is_spatial_vector:
            planes = list(itertools.combinations(range(self.dim), 2))
        motions = np.zeros((*points.shape[:-1], self.components, self.components + len(planes)))
        motions[..., : self.components] = np.eye(self.components)
        for motion, (i, j) in enumerate(planes, self.components):
            motions[..., i, motion] = -points[..., j]
            motions[..., j, motion] = points[..., i]
        return motions

    def value_rotation(self, rotations: Array) -> Array:
        """The matrices by which ``(..., dim, dim)`` rotations turn the unknown's value."""
        if self.is_spatial_vector:
            return rotations
        shape = (*rotations.shape[:-2], self.components, self.components)
        return np.broadcast_to(np.eye(self.components), shape)

    def uniform_state(self, nodes: int, rotation: Array) -> Array:
        """The dofs of a mesh, turned by ``rotation``, whose unknown is 1 along every model axis."""
        return np.tile(self.value_rotation(rotation).sum(axis=0), nodes)

    def values_at_points(self, weights: Sparse, rotations: Array) -> tuple[Array, Array, Array]:
        """The functionals of the dofs that give the unknown at points, in the model's axes.

        Args:
            weights: Interpolates nodal values at the points, a row for each.
            rotations: For each point, the rotation of the mesh in which it lies.

        Returns:
            The row, the dof and the weight of each entry. Rows are numbered as dofs are, with the
            points in the place of nodes.
        """
        nodal = weights.tocoo()
        turns = self.value_rotation(rotations[nodal.row])
        entry, model_axis, own_axis = np.nonzero(turns)
        rows = self.dof(nodal.row[entry], model_axis)
        dofs = self.dof(nodal.col[entry], own_axis)
        return rows, dofs, nodal.data[entry] * turns[entry, model_axis, own_axis]
