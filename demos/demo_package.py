"""The hottest point of a 3D chip package of five materials, from a reduced basis.

    -div(k grad u) = P / |die| in the die,  k du/dn = -h u on the spreader's top

u is the temperature above the coolant's. The parameters are the conductivities of the interface
layer and of the mould, the heat transfer coefficient h, and the power P. All is in SI units.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, cell_tags, compare, monolithic, save, say, through_a_file
from dolfinx import fem, mesh

import dolfinx_ddpgd as ddpgd

SUBSTRATE, MOULD, LAYER, SPREADER, DIE = range(5)
DIE_VOLUME = 0.01 * 0.01 * 0.0008
CAPACITY = {SUBSTRATE: 3.0e6, MOULD: 1.7e6, LAYER: 2.0e6, SPREADER: 3.45e6, DIE: 1.65e6}  # J/m3/K


def material(x):
    level = np.digitize(x[2], [0.001, 0.0018, 0.0022])
    central = np.abs(x[:2] - 0.01).max(axis=0) < 0.005
    return np.where((level == MOULD) & central, DIE, level)


def conductivities(layer, mould):
    return {SUBSTRATE: 15, MOULD: mould, LAYER: layer, SPREADER: 390, DIE: 130}


def problem(cells=(24, 24, 20), comm=MPI.COMM_WORLD, in_time=False):
    """The arguments of decompose."""
    msh = mesh.create_box(comm, [[0, 0, 0], [0.02, 0.02, 0.004]], cells, mesh.CellType.hexahedron)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tags = cell_tags(msh, material)
    dx = ufl.Measure("dx", domain=msh, subdomain_data=tags)
    top = boundary(msh, lambda x: x[2] > 0.004 - 1e-9)
    layer, mould, h, watts = (fem.Constant(msh, 1.0) for _ in range(4))
    conduction = sum(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i)
        for i, k in conductivities(layer, mould).items()
    )
    return {
        "a": conduction + h * u * v * top,
        "L": watts / DIE_VOLUME * v * dx(DIE),
        "parameters": {
            ddpgd.Parameter("layer", 0.5, 20, scale="log", unit="W/m/K"): layer,
            ddpgd.Parameter("mould", 0.3, 3, unit="W/m/K"): mould,
            ddpgd.Parameter("h", 500, 2e4, scale="log", unit="W/m2/K"): h,
            ddpgd.Parameter("watts", 0, 100, unit="W"): watts,
        },
        "outputs": {
            "die": v / DIE_VOLUME * dx(DIE),  # its mean temperature
            "hottest": ddpgd.Max(cells=tags.find(DIE)),
            "cooling": h * v * top,  # the heat that leaves
        },
        "mass": sum(c * u * v * dx(i) for i, c in CAPACITY.items()) if in_time else None,
    }


if __name__ == "__main__":
    package = problem()
    model = through_a_file(ddpgd.decompose(**package).train(tol=1e-5), "package")
    say(model)
    values = {"layer": 3.0, "mould": 0.8, "h": 5000.0, "watts": 40.0}
    solution = model.solve(values)
    outputs, spot = solution.outputs, 1e3 * solution.where("hottest")
    say(f"the die warms by {outputs['die']:.2f} K, and by {outputs['hottest']:.2f} K at {spot} mm")
    say(f"{outputs['cooling']:.4f} W of {values['watts']:g} W leave through the top")
    for parameter, constant in package["parameters"].items():
        constant.value = values[parameter.name]
    reference = monolithic(package["a"], package["L"], [])
    in_die = reference.x.array[
        reference.function_space.dofmap.list[package["outputs"]["hottest"].cells]
    ]
    hottest = MPI.COMM_WORLD.allreduce(in_die.max(initial=0), MPI.MAX)
    say(f"the hottest point is off by {abs(outputs['hottest'] / hottest - 1):.1e}")
    compare(solution, reference)
    save(solution.plot(), "package")
