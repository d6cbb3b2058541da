"""Queries of a trained model of one mesh, against the full-order model."""

import cases
import demo_thermal_block
import pytest
from cases import (
    chosen,
    graded,
    solved_by_dolfinx,
    with_ports,
)
from common import error
from processes import on_ranks

import dolfinx_ddpgd as ddpgd


@pytest.mark.parametrize("cut", [chosen, with_ports])
@pytest.mark.parametrize(
    "case", [cases.boundary_values, cases.moving_mesh, cases.stabilised, cases.in_series]
)
def test_gradients(case, cut):
    exact = ddpgd.decompose(**cut(case()))
    model = exact.train(tol=1e-8)
    values = {p.name: 0.6 * p.low + 0.4 * p.high for p in model.parameters}
    for output in model.output_names:
        for name, slope in model.solve(values).gradient(output).items():
            step = 1e-5 * abs(values[name])
            ends = [exact.solve(values | {name: values[name] + s}) for s in (-step, step)]
            expected = (ends[1].outputs[output] - ends[0].outputs[output]) / (2 * step)
            assert slope == pytest.approx(expected, rel=1e-4)


@on_ranks(1, 2)
def test_queries():
    problem = chosen(demo_thermal_block.problem(24, 3))
    exact = ddpgd.decompose(**problem)
    model = exact.train(tol=1e-3)
    samples = list(cases.some_values(model.parameters, 6))[2:]
    swept = model.sweep({name: [s[name] for s in samples] for name in samples[0]})
    for i, values in enumerate(samples):
        solution = model.solve(values)
        wrong = error(solution, solved_by_dolfinx(problem, values))
        assert solution.error_estimate() == pytest.approx(wrong, rel=0.3)
        assert {name: column[i] for name, column in swept.items()} == pytest.approx(
            solution.outputs, rel=1e-12
        )
        (output, *_) = model.output_names
        right = exact.solve(values).gradient(output)
        assert solution.gradient(output) == pytest.approx(right, abs=1e-3 * abs(swept[output][i]))
    assert 1e-6 < model.validate(exact).max_error < 1e-3
    model.save("model.h5")
    loaded = ddpgd.load("model.h5")
    assert loaded.solve(values).outputs == solution.outputs and str(loaded) == str(model)


def test_petsc_options_reach_the_ksp_and_the_full_order_solver():
    problem = with_ports(graded())
    exact, reference = ddpgd.decompose(**problem), solved_by_dolfinx(problem, {"k": 9.0})
    model = exact.train(petsc_options={"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-9})
    assert model.solve([9.0]).iterations == 1
    plain = model.solve([9.0], petsc_options={"pc_type": "none", "ksp_rtol": 1e-12})
    assert plain.iterations > 5 and error(plain, reference) < 1e-6
    with pytest.raises(ddpgd.ConvergenceError, match=r"k = 9.*DIVERGED"):
        model.solve([9.0], petsc_options={"pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(ddpgd.ConvergenceError, match="ksp_max_it"):
        exact.train(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})


def test_the_whole_is_one_part():
    problem = with_ports(graded())
    model = ddpgd.decompose(**problem).train()
    (part,) = model.parts
    part.save("part.h5")
    moved = ddpgd.Model([ddpgd.load("part.h5").place(translate=(5, 0))])
    assert moved.solve([3]).at([[5.3, 0.4]]) == pytest.approx(model.solve([3]).at([[0.3, 0.4]]))
    assert error(model.train(tol=1e-4).solve([3]), solved_by_dolfinx(problem, {"k": 3})) < 1e-6
    with pytest.raises(ddpgd.ConvergenceError, match="train the model that decompose gave"):
        model.train(tol=1e-9)
