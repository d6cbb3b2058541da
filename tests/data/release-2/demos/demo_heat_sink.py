"""A 3D heat sink whose fin height is a parameter, with no pull-back by hand.

    -div(k grad u) = 0,  k du/dn = q on the base,  k du/dn = -h u on the cooled faces

u is the temperature above the air's. The shape parameter is a function that moves the mesh's
nodes; the heat transfer coefficient h is a Robin coefficient. All is in SI units.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, compare, monolithic, save, say, tensor_mesh
from dolfinx import fem

import dolfinx_ddpgd as ddpgd

BASE, FIN = 0.004, 0.02  # the plate's thickness, and the fins' height as meshed


def problem(comm=MPI.COMM_WORLD):
    """The arguments of decompose."""
    zs = np.concatenate([np.linspace(0, BASE, 3), np.linspace(BASE, BASE + FIN, 9)[1:]])
    msh = tensor_mesh(
        np.linspace(0, 0.04, 21),
        np.linspace(0, 0.03, 9),
        zs,
        keep=lambda x: (x[2] < BASE) | (x[0] % 0.012 < 0.004),
        comm=comm,
    )
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, q, h = 200.0, 2e4, fem.Constant(msh, 50.0)
    cooled = boundary(msh, lambda x: x[2] > BASE - 1e-9)
    chip = boundary(msh, lambda x: np.isclose(x[2], 0) & (np.abs(x[0] - 0.02) < 0.0101))
    meshed = msh.geometry.x[:, 2].copy()

    def set_height(height):
        msh.geometry.x[:, 2] = np.where(
            meshed > BASE, BASE + (meshed - BASE) * height / FIN, meshed
        )

    return {
        "a": k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + h * u * v * cooled,
        "L": q * v * chip,
        "parameters": {
            ddpgd.Parameter("height", 0.01, 0.04): set_height,
            ddpgd.Parameter("h", 10, 200, scale="log"): h,
        },
        "outputs": {"chip": v / (0.02 * 0.03) * chip},  # the mean temperature under the chip
    }


if __name__ == "__main__":
    sink = problem()
    model = ddpgd.decompose(**sink).train(tol=1e-5)
    say(model)
    for height in (0.01, 0.02, 0.035):
        solution = model.solve({"height": height, "h": 50.0})
        say(f"fins of {1e3 * height:.0f} mm: the chip warms by {solution.outputs['chip']:.2f} K")
    set_height, _ = sink["parameters"].values()
    set_height(height)
    full = monolithic(sink["a"], sink["L"], [])
    compare(solution, full)
    save(solution.plot(), "heat_sink")
