"""Gradients of overlapping parts, against central differences of the full-order model."""

import cases
import pytest
from cases import some_values
from models import benchmark, chain, rod, untrained
from queries import check_gradient, inside

import dolfinx_ddpgd as ddpgd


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


def test_gradient_by_a_thousand_parameters():
    exact = chain(rod(), 1000)
    names = ["k0", "k499", "k500", "k999"]
    check_gradient(exact, exact.train(), "r500.middle", inside(exact), names)
