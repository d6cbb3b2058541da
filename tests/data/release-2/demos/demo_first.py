from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import SpatialCoordinate, TestFunction, TrialFunction, conditional, dx, exp, grad, inner

import dolfinx_ddpgd as ddpgd

# An ordinary DOLFINx problem in 3D: a slab with a coating, and a heater that can move.
msh = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, 0.4]], [30, 30, 12])
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(msh)
k, s = fem.Constant(msh, 1.0), fem.Constant(msh, 0.5)
a = conditional(x[2] > 0.3, k, 1.0) * inner(grad(u), grad(v)) * dx
L = 100 * exp(-30 * ((x[0] - s) ** 2 + (x[1] - 0.3) ** 2)) * v * dx
bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 0)), V)

# Four more lines make it a surrogate.
parameters = {ddpgd.Parameter("k", 1, 50): k, ddpgd.Parameter("s", 0.2, 0.8): s}
exact = ddpgd.decompose(a, L, bcs=[bc], parameters=parameters)
model = exact.train(tol=1e-6)  # offline, once
solution = model.solve({"k": 3.0, "s": 0.3})  # online, as often as you like

uh = solution.function(V)  # a fem.Function
print(solution.at([[0.3, 0.3, 0.4]]), solution.error_estimate())
solution.plot().savefig("slab.png")
