"""Error estimates, validation, sweeps and gradients."""

import cases
import demo_elastic_lattice
import numpy as np
import pytest
from cases import some_values
from common import error
from models import benchmark, chain, rod, untrained
from processes import on_ranks
from test_benchmarks import MODULES

import dolfinx_ddpgd as ddpgd


def demo(name):
    """The untrained model, and a function that gives the monolithic solution."""
    if name in MODULES:
        return untrained(name), MODULES[name].reference
    if name == "elastic_lattice":
        return demo_elastic_lattice.lattice(2), lambda v: demo_elastic_lattice.reference(2, v)[0]
    problem = getattr(cases, name)()
    return ddpgd.decompose(**problem), lambda values: cases.solved_by_dolfinx(problem, values)


@pytest.mark.parametrize(
    "name", [*MODULES, "elastic_lattice", "thermal_block", "heat_sink", "le1", "moving_source"]
)
def test_the_estimate_is_within_a_factor_of_ten(name):
    exact, reference = demo(name)
    models = {tol: exact.train(tol=tol) for tol in (1e-2, 1e-4, 1e-6)}
    for values in list(some_values(exact.parameters, 3))[1:]:
        monolithic = reference(values)
        for tol, model in models.items():
            solution = model.solve(values)
            true, estimate = error(solution, monolithic), solution.error_estimate(field="u")
            assert true < 2 * tol
            assert max(true, estimate) < 1e-10 or 0.1 < estimate / true < 10, (tol, values)


def test_the_estimate_of_the_papers_methods_and_of_a_loose_gmres():
    reference = MODULES["poisson"].reference({"mu": 3.0})
    for solution in (
        untrained("poisson").train(method=ddpgd.Nodal()).solve([3]),
        untrained("poisson").train(method=ddpgd.Clustered(3, (-10, 10))).solve([3]),
        benchmark("poisson").solve([3], petsc_options={"pc_type": "none", "ksp_rtol": 1e-2}),
    ):
        assert solution.error_estimate() == pytest.approx(error(solution, reference), rel=0.1)


def test_validate_measures_the_true_error():
    model = untrained("graetz").train(tol=1e-3)
    found = model.validate(untrained("graetz"), samples=3, seed=1)
    true = [
        error(model.solve(row), MODULES["graetz"].reference(model.solve(row).values))
        for row in found.samples
    ]
    np.testing.assert_allclose(found.errors, true, rtol=1e-3)
    assert found.max_error == max(found.errors)


def check_gradient(exact, model, output, values, names=None):
    """Against central differences of the full-order model."""
    gradient, differences = model.solve(values).gradient(output), {}
    chosen = [p for p in model.parameters if names is None or p.name in names]
    for p in chosen:
        step = 1e-4 * (abs(values[p.name]) if p.scale == "log" else p.high - p.low)
        up, down = (exact.solve(values | {p.name: values[p.name] + s}) for s in (step, -step))
        differences[p.name] = (up.outputs[output] - down.outputs[output]) / (2 * step)
    ranges = np.array([p.high - p.low for p in chosen])
    found, expected = (ranges * [d[p.name] for p in chosen] for d in (gradient, differences))
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max(), (output, values)


def inside(model):
    return list(some_values(model.parameters, 1))[-1]


@pytest.mark.parametrize("case", cases.CASES)
def test_gradients_of_decomposed_problems(case):
    exact = ddpgd.decompose(**case())
    names = [p.name for p in exact.parameters[:6]]
    for model in (exact, exact.train(tol=1e-7)):
        for output in model.output_names:
            check_gradient(exact, model, output, inside(model), names)


def test_gradient_of_the_lattice():
    model = benchmark("thermal")
    for values in list(some_values(model.parameters, 2))[2:]:
        check_gradient(untrained("thermal"), model, "b7.inlet", values)


def test_tol_holds_along_a_long_chain():
    """There the preconditioned residual understates the error many times."""
    exact, model = chain(rod(), 3000), chain(rod().train(tol=1e-6), 3000)
    for values in some_values(model.parameters, 2):
        found, expected = (list(m.solve(values).outputs.values()) for m in (model, exact))
        np.testing.assert_allclose(found, expected, atol=1e-6 * max(expected))


def test_gradient_by_a_thousand_parameters():
    exact = chain(rod(), 1000)
    names = ["k0", "k499", "k500", "k999"]
    check_gradient(exact, exact.train(), "r500.middle", inside(exact), names)


@pytest.mark.parametrize("method", [ddpgd.Nodal(1e-8, 0), ddpgd.Clustered(1, (-1, 2), 1e-8, 0)])
def test_gradients_of_the_papers_methods(method):
    exact = chain(rod(points=20))
    model = exact.train(method=method)
    # Between collocation points the surrogate is linear, so its own differences are the measure.
    check_gradient(model, model, "r1.middle", inside(exact))


@on_ranks(1, 2, 3)
def test_sweeps_and_gradients_on_any_number_of_ranks():
    exact = chain(rod(), 5)
    model, samples = exact.train(), np.random.default_rng(0).uniform(1, 10, (7, 5))
    expected = [exact.solve(row).outputs["r2.middle"] for row in samples]
    np.testing.assert_allclose(model.sweep(samples)["r2.middle"], expected, rtol=1e-6)
    by_name = {f"k{i}": samples[:, i] for i in reversed(range(5))}
    np.testing.assert_allclose(model.sweep(by_name)["r2.middle"], expected, rtol=1e-6)
    assert model.sweep(np.zeros((0, 5)))["r2.middle"].shape == (0,)
    check_gradient(exact, model, "r2.middle", inside(model))
    assert model.validate(exact, samples=2).max_error < 1e-6


def test_an_earlier_solution_outlives_later_solves():
    for model in (chain(rod(cells=(20, 12))), chain(rod().train())):
        first = model.solve([1, 2, 3])
        before = first.at([[1, 0.1]])[0], *first.gradient("r0.middle").values()
        model.solve([9, 8, 7]).gradient("r1.middle")
        after = first.at([[1, 0.1]])[0], *first.gradient("r0.middle").values()
        assert after == pytest.approx(before)
