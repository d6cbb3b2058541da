"""Gradients of extremes and reactions, against central differences."""

import pytest
from cases import arguments, unit_mesh
from dolfinx import fem
from field_cases import trained_strip
from queries import check_gradients
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Max, Parameter


def test_gradients_and_sweeps():
    model, values = trained_strip(), {"E": 5e9, "nu": 0.31, "heat": 40.0, "wall": 4e-4}
    check_gradients(model, values)
    samples = [values, values | {"E": 8e10}, values | {"heat": 90.0}]
    swept, slopes = model.sweep(samples), model.sweep_gradient(samples, "peak")
    for i, sample in enumerate(samples):
        solution = model.solve(sample)
        assert swept["peak"][i] == pytest.approx(solution.outputs["peak"], rel=1e-9)
        assert slopes["E"][i] == pytest.approx(solution.gradient("peak")["E"], rel=1e-9)


def test_a_floating_problem_has_its_extremes_about_its_mean():
    V, u, v, x = arguments(unit_mesh("triangle", 8))
    k = fem.Constant(V.mesh, 1.0)
    model = ddpgd.decompose(
        (1 + k * x[1]) * inner(grad(u), grad(v)) * dx,
        (x[0] - 0.5) * v * dx,
        parameters={Parameter("k", 1, 3): k},
        outputs={"top": Max()},
    ).train(tol=1e-8)
    assert model.solve([2]).outputs["top"] == pytest.approx(
        model.solve([2]).function(V).x.array.max()
    )
    check_gradients(model, {"k": 2.0})
