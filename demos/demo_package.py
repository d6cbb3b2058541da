"""Heat in a 3D chip package of five materials, trained with reduced ports.

    -div(k grad u) = P / |die| in the die,  k du/dn = -h u on the spreader's top

u is the temperature above the coolant's. The parameters are the conductivities of the interface
layer and of the mould, the heat transfer coefficient h, and the power P. All is in SI units.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, cell_tags, compare, monolithic, save, say
from dolfinx import fem, mesh

import dolfinx_ddpgd as ddpgd

SUBSTRATE, MOULD, LAYER, SPREADER, DIE = range(5)
DIE_VOLUME = 0.01 * 0.01 * 0.0008


def material(x):
    level = np.digitize(x[2], [0.001, 0.0018, 0.0022])
    central = np.abs(x[:2] - 0.01).max(axis=0) < 0.005
    return np.where((level == MOULD) & central, DIE, level)


def problem(cells=(24, 24, 20), comm=MPI.COMM_WORLD):
    """The arguments of decompose."""
    msh = mesh.create_box(comm, [[0, 0, 0], [0.02, 0.02, 0.004]], cells, mesh.CellType.hexahedron)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags(msh, material))
    top = boundary(msh, lambda x: x[2] > 0.004 - 1e-9)
    layer, mould, h, watts = (fem.Constant(msh, 1.0) for _ in range(4))
    conductivity = {SUBSTRATE: 15, MOULD: mould, LAYER: layer, SPREADER: 390, DIE: 130}
    conduction = sum(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i) for i, k in conductivity.items()
    )
    return {
        "a": conduction + h * u * v * top,
        "L": watts / DIE_VOLUME * v * dx(DIE),
        "parameters": {
            ddpgd.Parameter("layer", 0.5, 20, scale="log"): layer,
            ddpgd.Parameter("mould", 0.3, 3): mould,
            ddpgd.Parameter("h", 500, 2e4, scale="log"): h,
            ddpgd.Parameter("watts", 1, 100): watts,
        },
        "outputs": {"die": v / DIE_VOLUME * dx(DIE)},  # its mean temperature
    }


if __name__ == "__main__":
    package = problem()
    model = ddpgd.decompose(**package).train(tol=1e-5)
    say(model)
    values = {"layer": 3.0, "mould": 0.8, "h": 5000.0, "watts": 40.0}
    solution = model.solve(values)
    say(f"the die warms by {solution.outputs['die']:.2f} K")
    for parameter, constant in package["parameters"].items():
        constant.value = values[parameter.name]
    compare(solution, monolithic(package["a"], package["L"], []))
    save(solution.plot(), "package")
