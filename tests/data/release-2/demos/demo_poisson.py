"""The paper's first benchmark: two overlapping subdomains and one parameter.

    -div((1 + mu x) grad u) = f(mu) on (0, 2) x (0, 1),  u = 0 on the boundary,  1 <= mu <= 50

The source is that of the exact solution sin(2 pi x) sin(2 pi y) + mu x y (y - 1) (x - 2) / 2.
"""

import numpy as np
import ufl
from common import compare, dirichlet, facets, monolithic, save, say, tensor_mesh
from dolfinx import fem
from ufl import cos, dx, grad, inner, pi, sin

import dolfinx_ddpgd as ddpgd


def problem(left, right, value=1.0):
    """The forms on (left, right) x (0, 1)."""
    msh = tensor_mesh(np.arange(round(20 * left), round(20 * right) + 1) / 20, np.arange(21) / 20)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    mu = fem.Constant(msh, float(value))
    wave = 2 * pi * (4 * pi * x * sin(2 * pi * x) - cos(2 * pi * x)) * sin(2 * pi * y)
    f = (
        8 * pi**2 * sin(2 * pi * x) * sin(2 * pi * y)
        + mu * (wave - x * (x - 2) - y * (y - 1))
        + mu**2 * (y * (y - 1) * (1 - 2 * x) - x**2 * (x - 2))
    )
    a = (1 + mu * x) * inner(grad(u), grad(v)) * dx
    L = f * v * dx(degree=8)
    bc = dirichlet(V, 0, lambda x: np.isclose(x[0] * (x[0] - 2) * x[1] * (x[1] - 1), 0))
    return msh, a, L, bc, mu


def subdomains(points=None):
    """The two halves, which overlap by two cells."""
    parameter = ddpgd.Parameter("mu", 1, 50, points=points)
    halves = []
    for name, left, right, cut in [("left", 0, 1.05, 1.05), ("right", 0.95, 2, 0.95)]:
        msh, a, L, bc, mu = problem(left, right)
        interface = {"cut": facets(msh, lambda x, cut=cut: np.isclose(x[0], cut))}
        halves.append(
            ddpgd.Subdomain(
                a, L, interfaces=interface, bcs=[bc], parameters={parameter: mu}, name=name
            )
        )
    return halves


def reference(values):
    """The monolithic solution."""
    _, a, L, bc, _ = problem(0, 2, values["mu"])
    return monolithic(a, L, [bc])


def exact(x, mu, sin=np.sin):
    return sin(2 * pi * x[0]) * sin(2 * pi * x[1]) + mu / 2 * x[0] * x[1] * (x[1] - 1) * (x[0] - 2)


def l2_error(uh, mu):
    """The relative L2 error against the exact solution."""
    msh = uh.function_space.mesh
    u = exact(ufl.SpatialCoordinate(msh), fem.Constant(msh, float(mu)), sin)
    squares = [fem.form(w**2 * dx(degree=8), jit_options={"timeout": 120}) for w in (uh - u, u)]
    return np.sqrt(fem.assemble_scalar(squares[0]) / fem.assemble_scalar(squares[1]))


if __name__ == "__main__":
    model = ddpgd.Model(subdomains()).train(tol=1e-6)
    say(model)
    for mu in (3.0, 30.0):
        solution, full = model.solve({"mu": mu}), reference({"mu": mu})
        uh = solution.function(full.function_space)
        say(f"mu = {mu:g}: L2 error {l2_error(uh, mu):.2e} against the exact solution")
        compare(solution, full)
    save(solution.plot(), "poisson")
