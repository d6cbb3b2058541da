"""Models and small parts that several test files use. Each is made once in a process."""

import functools

from mpi4py import MPI

import demo_elastic_lattice
import demo_graetz
import demo_poisson
import demo_thermal
import numpy as np
from cases import arguments, left, right, unit_mesh
from common import boundary, dirichlet, facets
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd

MODULES = {"poisson": demo_poisson, "graetz": demo_graetz, "thermal": demo_thermal}


@functools.cache
def untrained(name):
    if name == "thermal":
        return demo_thermal.papers_lattice(demo_thermal.papers_blocks())
    return ddpgd.Model(MODULES[name].subdomains())


def benchmark(name, tol=1e-6):
    return _trained_benchmark(name, tol)


@functools.cache
def _trained_benchmark(name, tol):
    return untrained(name).train(tol=tol)


@functools.cache
def elastic_lattice(tol):
    return demo_elastic_lattice.lattice(2).train(tol=tol)


def rod_arguments(size=1.0, cells=(10, 3), comm=MPI.COMM_SELF, low=1.0, high=10.0, points=None):
    """Of a heated strip, ``size`` long, with the conductivity 1 + k x / size."""
    msh = mesh.create_rectangle(comm, [[0, 0], [size, 0.3 * size]], cells)
    _, u, v, x = arguments(msh)
    k, length = fem.Constant(msh, 1.0), fem.Constant(msh, size)
    return {
        "a": (1 + k * x[0] / length) * inner(grad(u), grad(v)) * dx,
        "L": v / length**2 * dx,
        "interfaces": {
            "left": facets(msh, lambda x: x[0] < 1e-6 * size),
            "right": facets(msh, lambda x: x[0] > (1 - 1e-6) * size),
        },
        "parameters": {ddpgd.Parameter("k", low, high, points=points): k},
        "outputs": {"middle": np.array([0.5, 0.15]) * size},
        "name": "rod",
    }


def rod(**options):
    return ddpgd.Subdomain(**rod_arguments(**options))


def chain(part, count=3, size=1.0, step=0.8, **options):
    """Rods in a row, each with its own k, held at both ends."""
    ends = [{"left": 0.0}] + [{}] * (count - 1)
    ends[-1] = ends[-1] | {"right": 1.0}
    placements = [
        part.place(
            name=f"r{i}", translate=(step * size * i, 0), parameters={"k": f"k{i}"}, fixed=fixed
        )
        for i, fixed in enumerate(ends)
    ]
    return ddpgd.Model(placements, **options)


@functools.cache
def trained_blocks():
    return {name: part.train(tol=1e-7) for name, part in demo_thermal.blocks().items()}


def bar(parts, cells=10):
    """The solution is q x / k."""
    V, u, v, _ = arguments(unit_mesh("triangle", cells))
    k, q = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    return ddpgd.decompose(
        k * inner(grad(u), grad(v)) * dx,
        q * v * boundary(V.mesh, right),
        bcs=[dirichlet(V, 0, left)],
        parameters={ddpgd.Parameter("k", 1, 50): k, ddpgd.Parameter("q", 1, 50): q},
        outputs={"tip": (1.0, 0.5)},
        parts=parts,
    )


def rectangle(x0, x1, cells, cell="triangle", height=1.0):
    corners = [[x0, 0], [x1, height]]
    return mesh.create_rectangle(MPI.COMM_SELF, corners, cells, getattr(mesh.CellType, cell))


def ends(msh):
    low, high = msh.geometry.x[:, 0].min(), msh.geometry.x[:, 0].max()
    return {
        name: facets(msh, lambda x, at=at: np.isclose(x[0], at))
        for name, at in (("left", low), ("right", high))
    }
