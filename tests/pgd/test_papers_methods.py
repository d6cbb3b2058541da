"""The paper's PGD, ``Nodal`` and ``Clustered``, against its published figures and DOLFINx."""

from dataclasses import replace

from mpi4py import MPI

import demo_poisson as poisson
import demo_thermal as thermal
import numpy as np
import pytest
from cases import (
    chosen,
    graded,
    in_series,
    solved_by_dolfinx,
)
from common import error
from models import chain, rod
from processes import on_ranks
from queries import check_gradient, inside

import dolfinx_ddpgd as ddpgd

PLAIN = {"pc_type": "none", "ksp_rtol": 1e-6}


@pytest.mark.parametrize(
    ("method", "slack"),
    [
        (ddpgd.Nodal(), 5e-5),  # half the enrichment threshold
        (ddpgd.Clustered(3, (-10, 10)), 5e-5),
        (ddpgd.Nodal(1e-5, 1e-4), 5e-6),
    ],
)
def test_poisson_with_the_papers_settings(method, slack):
    model = ddpgd.Model(poisson.subdomains(49001)).train(method=method)
    V = poisson.reference({"mu": 3.0}).function_space
    for mu, published in ((3, 9.074e-3), (30, 3.267e-3)):
        solution = model.solve([mu], petsc_options=PLAIN)
        assert solution.iterations == 9
        assert poisson.l2_error(solution.function(V), mu) == pytest.approx(published, abs=slack)


@pytest.mark.slow
def test_thermal_with_the_papers_settings():
    model = thermal.papers_lattice(thermal.papers_blocks(9951)).train(method=ddpgd.Nodal())
    solution = model.solve(thermal.PAPER, petsc_options=PLAIN)
    assert 88 <= solution.iterations <= 98
    assert error(solution, thermal.reference(thermal.PAPER)) <= 1.8e-3
    modes = {part.name: part.report.modes for part in model.parts}
    published = {"corner": 190, "edge": 272, "cross": 336, "inlet": 195}
    assert modes == pytest.approx(published, rel=0.3)


@on_ranks(slow=[3])
def test_the_papers_methods_on_any_number_of_ranks():

    points = np.random.default_rng(0).random((20, 2)) * [2, 1]
    for method in (ddpgd.Nodal(), ddpgd.Clustered(3, (-10, 10))):
        shared, alone = (
            ddpgd.Model(poisson.subdomains(491), comm=comm).train(method=method).solve([7.7])
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        np.testing.assert_allclose(shared.at(points), alone.at(points), atol=1e-6)
        assert error(shared, poisson.reference({"mu": 7.7})) < 2e-3


@pytest.mark.parametrize("method", [ddpgd.Nodal(1e-8, 0), ddpgd.Clustered(1, (-1, 2), 1e-8, 0)])
def test_gradients_of_the_papers_methods(method):
    exact = chain(rod(points=20))
    model = exact.train(method=method)
    # Between collocation points the surrogate is linear, so its own differences are the measure.
    check_gradient(model, model, "r1.middle", inside(exact))


def test_the_papers_methods_train_one_subdomain():
    problem = chosen(graded())
    model = ddpgd.decompose(**problem).train(method=ddpgd.Nodal(1e-6, 1e-6))
    assert model.parts[0].report.method == "nodal"
    assert error(model.solve([3]), solved_by_dolfinx(problem, {"k": 3})) < 1e-4
    with pytest.raises(ValueError, match="leave method out, or decompose with overlap=1"):
        ddpgd.decompose(**problem, overlap=0).train(method=ddpgd.Nodal())


def test_the_papers_method_takes_a_factor_of_several_parameters():
    problem = in_series(4)
    problem["parameters"] = {replace(p, points=10): c for p, c in problem["parameters"].items()}
    model = ddpgd.decompose(**problem).train(method=ddpgd.Nodal(1e-5, 1e-5))
    values = {"k": 1.0, "paint": 0.34, "air": 4.5}  # on the collocation grids
    assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-3
