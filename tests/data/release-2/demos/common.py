"""What the demos share: meshes from arrays, a plain DOLFINx solve to compare with, pictures."""

import inspect
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_ddpgd as ddpgd


def mesh_from(cell, cells, points, comm=MPI.COMM_SELF, degree=1):
    """A mesh from arrays that every rank passes."""
    points = np.asarray(points, float)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],)))
    keep = slice(None) if comm.rank == 0 else slice(0)
    return mesh.create_mesh(comm, cells=np.asarray(cells)[keep], x=points[keep], e=domain)


def tensor_mesh(*axes, keep=None, comm=MPI.COMM_SELF):
    """Quadrilaterals or hexahedra between these coordinates, where ``keep(midpoints)`` holds."""
    shape = [len(axis) for axis in axes]
    number = np.arange(np.prod(shape)).reshape(shape)
    corners = [corner[::-1] for corner in np.ndindex(*[2] * len(axes))]
    origins = number[(slice(-1),) * len(axes)]
    if keep is not None:
        middles = np.meshgrid(*((a[1:] + a[:-1]) / 2 for a in axes), indexing="ij", sparse=True)
        origins = origins[np.broadcast_to(keep(middles), origins.shape)]
    used, cells = np.unique(
        origins.reshape(-1, 1) + [number[c] for c in corners], return_inverse=True
    )
    points = np.column_stack(
        [a[i] for a, i in zip(axes, np.unravel_index(used, shape), strict=True)]
    )
    cell = "quadrilateral" if len(axes) == 2 else "hexahedron"
    return mesh_from(cell, cells.reshape(-1, len(corners)), points, comm)


def facets(msh, marker):
    """The boundary facets whose vertices all satisfy ``marker``."""
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, marker)


def boundary(msh, marker):
    """The measure of those facets."""
    found = np.sort(facets(msh, marker))
    tags = mesh.meshtags(msh, msh.topology.dim - 1, found, np.ones(len(found), np.int32))
    return ufl.Measure("ds", domain=msh, subdomain_data=tags)(1)


def dirichlet(V, value, marker):
    """``u = value`` on those facets; ``V`` may be one component of a vector space."""
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets(V.mesh, marker))
    return fem.dirichletbc(
        value if isinstance(value, fem.Constant) else np.array(value, float), dofs, V
    )


def cell_tags(msh, label):
    """Tags of all cells, from a function of their midpoints."""
    dim, cells = msh.topology.dim, msh.topology.index_map(msh.topology.dim)
    every = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    msh.topology.create_connectivity(dim, dim)
    values = label(mesh.compute_midpoints(msh, dim, every).T)
    return mesh.meshtags(msh, dim, every, values.astype(np.int32))


def monolithic(a, L, bcs):
    """DOLFINx's own solution, with MUMPS."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    prefix = {"petsc_options_prefix": "monolithic_"}
    if "petsc_options_prefix" not in inspect.signature(LinearProblem).parameters:
        prefix = {}  # DOLFINx 0.9
    patience = {"timeout": 120}  # other ranks may be compiling the same form
    return LinearProblem(
        a, L, bcs=bcs, petsc_options=options, jit_options=patience, **prefix
    ).solve()


def error(solution, reference):
    """The relative max-norm error of a solution against a ``fem.Function``."""
    V, exact = reference.function_space, reference.x.array
    found = solution.function(V, move_mesh=False).x.array
    sizes = [np.abs(v).max(initial=0) for v in (found - exact, exact)]
    difference, size = np.max(V.mesh.comm.allgather(sizes), axis=0)
    return difference / size


def compare(solution, reference):
    """Print the iterations and the error against a monolithic solve."""
    wrong = error(solution, reference)
    say(f"{solution.iterations} iterations, error {wrong:.1e} against a monolithic solve")


def say(*words):
    """Print on one rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def through_a_file(model, name):
    """Save a model in the folder ``results``, and load it again."""
    Path("results").mkdir(exist_ok=True)
    model.save(f"results/{name}.h5")
    return ddpgd.load(f"results/{name}.h5")


def save(figure, name):
    """Save a picture in the folder ``results``."""
    if MPI.COMM_WORLD.rank == 0:
        Path("results").mkdir(exist_ok=True)
        figure.savefig(f"results/{name}.png", dpi=110)
        say(f"saved results/{name}.png")
