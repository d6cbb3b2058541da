"""What differs between DOLFINx 0.9, 0.10 and 0.11."""

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..base.arrays import Array, Sparse
from ..base.petsc import MPI


def cell_vertices(mesh: Mesh) -> Array:
    """The geometry's points of each of this rank's cells, shape ``(cells, points)``."""
    geometry = mesh.geometry
    # Later versions keep a list of dofmaps, one for each type of cell.
    if isinstance(getattr(geometry, "dofmaps", None), list):
        return geometry.dofmaps[0]
    return geometry.dofmap


def input_order(mesh: Mesh) -> Array:
    """Each cell's place in the mesh's input. Empty for a submesh, which had no input."""
    try:
        return np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:  # DOLFINx 0.9 gives an empty list instead
        return np.zeros(0, np.int64)


def condition_dofs(bc: fem.DirichletBC) -> Array:
    """This rank's dofs that a Dirichlet condition holds, ghosts included."""
    # Only later versions have dof_indices on the Python class.
    unwrapped = getattr(bc, "_cpp_object", bc)
    dofs, _ = unwrapped.dof_indices()
    return dofs


def condition_is_on(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether a Dirichlet condition is on a space, or on one of its components."""
    # DOLFINx may give a condition's space unwrapped, so the unwrapped objects are compared.
    unwrapped = getattr(bc.function_space, "_cpp_object", bc.function_space)
    return bool(space._cpp_object.contains(unwrapped))


def partition(graph: Sparse, count: int) -> Array | None:
    """A label for each row of a symmetric graph, from DOLFINx's graph partitioner.

    None if that cannot be called as in DOLFINx 0.9 to 0.11. Later versions add weights to it.
    """
    neighbours = graph.indices.astype(np.int64)
    starts = graph.indptr.astype(np.int32)
    ghosting = False
    try:
        adjacency = dolfinx.cpp.graph.AdjacencyList_int64(neighbours, starts)
        partitioner = dolfinx.graph.partitioner()
        labels = partitioner(MPI.COMM_SELF, count, adjacency, ghosting)
    except (TypeError, AttributeError):
        return None
    return np.array(labels.array)
