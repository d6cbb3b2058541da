"""A thermal block of 4 x 4 materials, from one ordinary DOLFINx problem.

    -div(k_i grad u) = 1 in region i,  u = 0 on the boundary,  0.1 <= k_i <= 10

Sixteen parameters are too many for one reduced basis, so each material becomes a region with modes
of its own: that is substructuring. With overlap=1 they become the paper's
overlapping parts instead: the regions' insides, strips along their borders, patches at corners.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import cell_tags, compare, dirichlet, monolithic, save, say
from dolfinx import fem, mesh

import dolfinx_ddpgd as ddpgd


def problem(cells=64, regions=4, comm=MPI.COMM_WORLD):
    """The arguments of decompose."""
    msh = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    tags = cell_tags(msh, lambda x: np.floor(regions * x[0]) + regions * np.floor(regions * x[1]))
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain=msh, subdomain_data=tags)
    ks = [fem.Constant(msh, 1.0) for _ in range(regions**2)]
    return {
        "a": sum(k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i) for i, k in enumerate(ks)),
        "L": v * ufl.dx,
        "bcs": [dirichlet(V, 0, lambda x: np.full(x.shape[1], True))],
        "parameters": {ddpgd.Parameter(f"k{i}", 0.1, 10, scale="log"): k for i, k in enumerate(ks)},
        "outputs": {"mean": v * ufl.dx, "centre": (0.5, 0.5)},
        "parts": tags,
    }


if __name__ == "__main__":
    block = problem()
    model = ddpgd.decompose(**block, overlap=0).train(tol=1e-5)
    say(model)
    values = 10 ** np.random.default_rng(0).uniform(-1, 1, 16)
    solution = model.solve(values)
    for k, value in zip(block["parameters"].values(), values, strict=True):
        k.value = value
    full = monolithic(block["a"], block["L"], block["bcs"])
    say(f"mean temperature {solution.outputs['mean']:.6f}")
    compare(solution, full)
    save(solution.plot(), "thermal_block")
