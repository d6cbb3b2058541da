"""Block PGD of one part, against that part at full order."""

import numpy as np
import pytest
from cases import arguments
from dolfinx import fem
from models import ends, rectangle, rod, rod_arguments
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


def test_a_long_chain_does_not_leak():
    """Floating parts must reproduce constants, or their errors add up along the chain."""
    part = ddpgd.Subdomain(**rod_arguments() | {"L": None}).train(tol=1e-2)
    placements = [
        part.place(translate=(0.8 * i, 0), fixed=fixed)
        for i, fixed in enumerate([{"left": 1.0}, *[None] * 298, {"right": 1.0}])
    ]
    solution = ddpgd.Model(placements).solve([9.0], petsc_options={"ksp_rtol": 1e-12})
    assert np.abs(np.array(list(solution.outputs.values())) - 1).max() < 1e-8


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6, 1e-9])
def test_tol_of_a_single_part(tol):
    part = rod(high=1000.0)
    fixed = {"left": lambda x: np.cos(30 * x[1]), "right": -1.0}
    model, exact = (ddpgd.Model([p.place(fixed=fixed)]) for p in (part.train(tol=tol), part))
    assert model.validate(exact, samples=30).max_error < tol


def test_many_parameters_in_one_part():
    V, u, v, x = arguments(rectangle(0, 1, (10, 10)))
    ks = [fem.Constant(V.mesh, 1.0) for _ in range(4)]
    a = (1 + sum(k * x[0] ** i * x[1] for i, k in enumerate(ks))) * inner(grad(u), grad(v)) * dx
    parameters = {ddpgd.Parameter(f"k{i}", 0, 2): k for i, k in enumerate(ks)}
    part = ddpgd.Subdomain(a, v * dx, interfaces=ends(V.mesh), parameters=parameters)
    exact = ddpgd.Model(
        [part.place(fixed={"left": 0}), part.place(translate=(0.8, 0), fixed={"right": 1})]
    )
    assert exact.train(tol=1e-6).validate(exact).max_error < 1e-6
    assert exact.train(method=ddpgd.Nodal()).validate(exact).max_error < 4e-3
