"""What ``print(model)`` says."""

import functools
import re
import time
from pathlib import Path

import demo_thermal_block
import numpy as np
import pytest
from cases import (
    chosen,
    with_ports,
)
from dolfinx import fem
from form_cases import plate
from models import chain, rod
from ufl import dx, grad, inner

from dolfinx_ddpgd import Parameter, decompose


def numbers_in(text, pattern):
    """The numbers at the places of the ``#`` in a pattern."""
    match = re.search(re.escape(pattern).replace(r"\#", r"([\d.]+)"), text)
    assert match, text
    return [float(number) for number in match.groups()]


@functools.cache
def trained_block(regions):
    """A block of four materials on 49 x 49 nodes, as one region or as four."""
    problem = demo_thermal_block.problem(48, 2)
    exact = decompose(**(chosen(problem) if regions == 1 else with_ports(problem)))
    started = time.perf_counter()
    model = exact.train(tol=1e-4)
    return model, time.perf_counter() - started


def test_the_summary_names_the_method():
    one_region = str(trained_block(1)[0])
    assert "one region" in one_region and "reduced basis" in one_region
    assert "substructuring" not in one_region
    four_regions = str(trained_block(4)[0])
    assert "4 regions that meet at ports" in four_regions and "substructuring" in four_regions
    assert "reduced ports" not in one_region + four_regions


@pytest.mark.parametrize("regions", [1, 4])
def test_the_sizes_are_those_of_the_model(regions):
    model, _ = trained_block(regions)
    text = str(model)
    assert numbers_in(text, "Model in #D: # dofs") == [2, 49**2]
    tol, unknowns, megabytes = numbers_in(text, "tol=#: # unknowns, # MB of modes")
    assert tol == 1e-4
    assert unknowns == model.parts[0].report.modes

    # Each unknown has a mode that covers a region at least, and the file holds all the modes.
    model.save("model.h5")
    least = 8 * unknowns * (48 / np.sqrt(regions) - 1) ** 2 / 1e6
    most = Path("model.h5").stat().st_size / 1e6
    assert round(least, 1) <= megabytes <= round(most, 1)


def test_the_unknowns_are_the_rank_of_the_solutions():
    model, _ = trained_block(1)
    (unknowns,) = numbers_in(str(model), "# unknowns")
    rng = np.random.default_rng(0)
    points = rng.random((300, 2))
    samples = 10 ** rng.uniform(-1, 1, (300, 4))
    solutions = [model.solve(values).at(points) for values in samples]
    assert np.linalg.matrix_rank(solutions) == unknowns


def test_the_gain_follows_from_the_times():
    model, seconds_in_train = trained_block(1)
    text = str(model)
    gain, solve, monolithic = numbers_in(text, "gain: #x, with # ms a solve against # ms")
    (training,) = numbers_in(text, "Training took # s")
    rounding = 1.05  # the most that rounding to two digits changes a number by
    assert abs(np.log(gain * solve / monolithic)) <= 3 * np.log(rounding)
    assert 0 < training <= rounding * seconds_in_train

    most_saved = (monolithic * rounding - solve / rounding) / 1e3
    least_saved = (monolithic / rounding - solve * rounding) / 1e3
    if "never pays" in text:
        assert least_saved <= 0
    else:
        (solves,) = numbers_in(text, "pays after # solves")
        assert solves * most_saved >= training / rounding
        assert (solves - 1) * least_saved <= training * rounding


def test_the_counts_of_placed_parts():
    """Three rods of 11 x 4 nodes have six ends, of which two are fixed."""
    text = str(chain(rod()).train(tol=1e-5))
    assert numbers_in(text, "# placements, # interface unknowns") == [3, 4 * 4]
    assert "1 parts trained to tol=1e-05, 0 at full order" in text
    assert numbers_in(text, '# x "rod": # dofs, # on interfaces') == [3, 11 * 4, 2 * 4]


def test_the_summary_lists_what_is_frozen():
    u, v, _, k, bcs = plate()
    source = fem.Function(v.ufl_function_space(), name="source")
    source.x.array[:], c = 1, fem.Constant(v.ufl_function_space().mesh, 7.5)
    a = (k * inner(grad(u), grad(v)) + c * u * v) * dx
    text = decompose(a, source * v * dx, bcs=bcs, parameters={Parameter("k", 1, 2): k}).summary()
    assert "(2)\n  Constant 7.5\n" in text and 'Function "source" in P1' in text
