"""Models and small parts that several test files use. Each is made once in a process."""

import functools

from mpi4py import MPI

import demo_graetz
import demo_poisson
import demo_thermal
import numpy as np
from cases import arguments
from common import facets
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


@functools.cache
def untrained(name):
    if name == "thermal":
        return demo_thermal.papers_lattice(demo_thermal.papers_blocks())
    return ddpgd.Model({"poisson": demo_poisson, "graetz": demo_graetz}[name].subdomains())


@functools.cache
def benchmark(name):
    return untrained(name).train(tol=1e-6)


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
