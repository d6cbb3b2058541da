"""Every usual way to come by a mesh, against the exact solution of -u'' = 1."""

from mpi4py import MPI

import cases
import dolfinx.io
import numpy as np
import pytest
from common import dirichlet, facets, tensor_mesh
from dolfinx import mesh
from processes import call
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


def from_arrays(comm):
    return tensor_mesh(np.linspace(0, 1, 7) ** 2, np.linspace(0, 1, 5), comm=comm)


def submesh(comm):
    whole = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [12, 6])
    return mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 1.01))[0]


def submesh_of_facets(comm):
    cube = mesh.create_unit_cube(comm, 5, 5, 2)
    return mesh.create_submesh(cube, 2, facets(cube, lambda x: np.isclose(x[2], 0)))[0]


def refined(comm):
    coarse = mesh.create_unit_square(comm, 4, 4)
    coarse.topology.create_entities(1)
    return mesh.refine(coarse, mesh.locate_entities(coarse, 1, lambda x: x[0] < 0.51))[0]


def from_xdmf(comm):
    with dolfinx.io.XDMFFile(comm, "mesh.xdmf", "w") as file:
        file.write_mesh(mesh.create_unit_cube(comm, 4, 3, 2))
    with dolfinx.io.XDMFFile(comm, "mesh.xdmf", "r") as file:
        return file.read_mesh()


def from_gmsh(comm):
    import gmsh

    try:
        from dolfinx.io.gmsh import model_to_mesh
    except ImportError:
        from dolfinx.io.gmshio import model_to_mesh
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [square], 1)
    gmsh.model.mesh.generate(2)
    msh = model_to_mesh(gmsh.model, comm, 0, gdim=2)[0]
    gmsh.finalize()
    return msh


ORIGINS = [from_arrays, submesh, submesh_of_facets, refined, from_xdmf, from_gmsh]
CUTS = [{"parts": 2}, {}, {"parts": 3, "overlap": 0}]


def problem(msh):
    V, u, v, _ = cases.arguments(msh, ("Lagrange", 2))
    return {"a": inner(grad(u), grad(v)) * dx, "L": v * dx, "bcs": [dirichlet(V, 0, cases.left)]}


def require_exact(model, msh):
    point = [0.3, 0.4, 0.0][: msh.geometry.dim]
    assert model.solve().at([point])[0] == pytest.approx(0.3 - 0.3**2 / 2, rel=1e-6)


def check_cuts(names):
    for name in names:
        msh = globals()[name](MPI.COMM_WORLD)
        for cut in CUTS:
            require_exact(ddpgd.decompose(**problem(msh), **cut).train(), msh)


@pytest.mark.parametrize("origin", ORIGINS)
def test_origin(origin):
    if origin is from_gmsh:
        cases.require_gmsh()
    check_cuts([origin.__name__])
    msh = origin(MPI.COMM_SELF)
    part = ddpgd.Subdomain(**problem(msh), interfaces={"right": facets(msh, cases.right)})
    require_exact(ddpgd.Model([part.place(fixed={"right": 0.5})]), msh)


@pytest.mark.ranks
def test_origins_in_parallel():
    call(check_cuts, [origin.__name__ for origin in ORIGINS[:-1]], ranks=2)
