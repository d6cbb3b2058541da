"""Error estimates and ``validate``, against the true error."""

import warnings

import cases
import demo_elastic_lattice
import numpy as np
import pytest
from cases import some_values
from common import error
from models import MODULES, benchmark, untrained
from time_cases import (
    plate,
)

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


def test_validate_stays_within_the_trained_time_scales():
    exact = ddpgd.decompose(**plate(n=12))
    model = exact.train(tol=1e-3, time_scales=(0.1, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.validate(exact, samples=2).max_error < 1e-3
