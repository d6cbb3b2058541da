"""Error estimates and ``validate``, against the true error."""

import warnings

import cases
import demo_elastic_lattice
import numpy as np
import pytest
from cases import some_values
from common import error
from models import MODULES, benchmark, elastic_lattice, untrained
from time_cases import (
    SemiDiscrete,
    plate,
    worst,
)

import dolfinx_ddpgd as ddpgd


def demo(name):
    """A function that gives the model for a ``tol``, and one that gives the monolithic solution."""
    if name in MODULES:
        return lambda tol: benchmark(name, tol), MODULES[name].reference
    if name == "elastic_lattice":
        return elastic_lattice, lambda values: demo_elastic_lattice.reference(2, values)[0]
    problem = getattr(cases, name)()
    exact = ddpgd.decompose(**problem)
    return lambda tol: exact.train(tol=tol), lambda values: cases.solved_by_dolfinx(problem, values)


@pytest.mark.parametrize(
    "name", [*MODULES, "elastic_lattice", "thermal_block", "heat_sink", "le1", "moving_source"]
)
def test_the_estimate_is_within_a_factor_of_ten(name):
    trained, reference = demo(name)
    models = {tol: trained(tol) for tol in (1e-2, 1e-4, 1e-6)}
    for values in list(some_values(models[1e-2].parameters, 3))[1:]:
        monolithic = reference(values)
        for tol, model in models.items():
            solution = model.solve(values)
            true, estimate = error(solution, monolithic), solution.error_estimate(field="u")
            assert true < tol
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


@pytest.mark.parametrize("cut", [{}, {"parts": 2}], ids=["one mesh", "overlapping"])
def test_validate_in_time_measures_the_true_error(cut):
    """Against the exponential of DOLFINx's matrices, which shares no code with either model."""
    problem = plate(n=12)
    exact = ddpgd.decompose(**problem, **cut)
    model = exact.train(tol=1e-3, time_scales=(0.1, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # it must stay within the trained time scales
        validation = model.validate(exact, samples=2)

    # validate looks at times that at least double, and starts every second run from a uniform
    # state that is as warm as the run from 0 gets.
    times = np.append(0, np.geomspace(0.1, 3, 5))
    errors_in_time = []
    steady_errors = []
    for i, sample in enumerate(validation.samples):
        solution = model.solve(sample)
        steady_errors.append(error(solution, cases.solved_by_dolfinx(problem, solution.values)))
        reference = SemiDiscrete(problem, solution.values)
        initial = reference.run(solution.values, times, 0.0)[-1].max() if i % 2 else 0.0
        history = model.simulate(solution.values, times, initial=initial)
        expected = reference.run(solution.values, times, initial)
        errors_in_time.append(worst(history, reference, expected))

    assert np.greater(errors_in_time, steady_errors).any()  # or this would test nothing in time
    np.testing.assert_allclose(validation.errors, np.maximum(errors_in_time, steady_errors), 0.01)
    assert validation.max_error < 1e-3
