"""Poiseuille-Graetz flow: convection with SUPG, in a channel whose length is a parameter.

    -lap(u) / mu1 + 4 y (1 - y) du/dx = 0 on (0, 1 + mu2) x (0, 1)

The inlet and the walls are cold up to x = 1, and the walls are hot from there on. The second
subdomain is meshed once, on (1, 2) x (0, 1); beyond the overlap its forms are pulled back.
"""

import numpy as np
import ufl
from common import compare, dirichlet, facets, monolithic, save, say, tensor_mesh
from dolfinx import fem

import dolfinx_ddpgd as ddpgd

Y = (1 - np.cos(np.pi * np.arange(21) / 20)) / 2
X1 = np.concatenate([np.arange(19) * 0.05, 0.95 + np.arange(9) * 0.0125])
X2 = 1 + np.arange(81) * 0.0125


def geometry(x, values):
    """The physical coordinates of reference points."""
    stretched = 1.05 + (x[0] - 1.05) * (values["mu2"] - 0.05) / 0.95
    return np.array([np.where(x[0] > 1.05, stretched, x[0]), x[1], x[2]])


def problem(xs, pulled_back=False, value=1e4):
    msh = tensor_mesh(xs, Y)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    mu1, mu2 = fem.Constant(msh, float(value)), fem.Constant(msh, 1.0)
    width = fem.Function(fem.functionspace(msh, ("DG", 0)))
    width.interpolate(lambda x: np.diff(xs)[np.searchsorted(xs, x[0]) - 1])
    speed = 4 * y * (1 - y)

    def integrand(J):
        diffusion = (u.dx(0) * v.dx(0) / J + J * u.dx(1) * v.dx(1)) / mu1
        return diffusion + speed * u.dx(0) * v + width * speed / 2 * u.dx(0) * v.dx(0)

    J = (mu2 - 0.05) / 0.95
    a = (
        ufl.conditional(x > 1.05, integrand(J), integrand(1)) if pulled_back else integrand(1)
    ) * ufl.dx
    wall = lambda x: np.isclose(x[1] * (1 - x[1]), 0)  # noqa: E731
    bcs = [
        dirichlet(V, 0, lambda x: wall(x) | np.isclose(x[0], 0)),
        dirichlet(V, 1, lambda x: wall(x) & (x[0] > 1 - 1e-9)),
    ]
    return msh, a, fem.Constant(msh, 0.0) * v * ufl.dx, bcs, mu1, mu2


def subdomains(points=(None, None)):
    """The fixed inlet, and the heated channel."""
    peclet = ddpgd.Parameter("mu1", 1e4, 2e4, points=points[0])
    length = ddpgd.Parameter("mu2", 0.5, 4, points=points[1])
    msh, a, _, bcs, mu1, _ = problem(X1)
    cut = {"cut": facets(msh, lambda x: np.isclose(x[0], 1.05))}
    inlet = ddpgd.Subdomain(a, interfaces=cut, bcs=bcs, parameters={peclet: mu1}, name="inlet")
    msh, a, _, bcs, mu1, mu2 = problem(X2, pulled_back=True)
    channel = ddpgd.Subdomain(
        a,
        interfaces={"cut": facets(msh, lambda x: np.isclose(x[0], 1))},
        bcs=bcs,
        parameters={peclet: mu1, length: mu2},
        geometry=geometry,
        name="channel",
    )
    return [inlet, channel]


def whole_problem(values):
    """a, L and the conditions on one mesh of the physical shape."""
    xs = np.concatenate([X1, geometry(np.tile(X2[5:], (3, 1)), values)[0]])
    return problem(xs, value=values["mu1"])[1:4]


def reference(values):
    """The monolithic solution."""
    return monolithic(*whole_problem(values))


if __name__ == "__main__":
    model = ddpgd.Model(subdomains()).train(tol=1e-6)
    say(model)
    values = {"mu1": 1.25e4, "mu2": 3.0}
    solution = model.solve(values)
    compare(solution, reference(values))
    save(solution.plot(), "graetz")
