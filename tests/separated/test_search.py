"""The search for the worst point, on errors whose maximum is known."""

import numpy as np
import pytest

from dolfinx_ddpgd.separated.parameters import Box, Parameter
from dolfinx_ddpgd.separated.search import WorstPointSearch


def unit_box(dimension):
    return Box([Parameter(f"p{k}", 1.0, 2.0) for k in range(dimension)])


def peak_at(top):
    """An error whose only maximum is 1, at ``top``."""
    return lambda points: 1 / (1 + np.linalg.norm(points - top, axis=1))


def never_called(points):
    pytest.fail("the search tried further points")


@pytest.mark.parametrize(
    "top", [[1.3, 1.6, 1.45], [1.0, 2.0] * 6], ids=["inner point", "one of 4096 corners"]
)
def test_climbing_gets_closer_to_the_top_than_as_many_fresh_points(top):
    box = unit_box(len(top))
    errors_at = peak_at(top)
    climbed = []
    explored = []
    for seed in range(10):
        climbing = WorstPointSearch(box, np.random.default_rng(seed))
        climbing.explore(errors_at, 36)
        climbing.climb(errors_at, rounds=12, count=24)
        climbed.append(np.linalg.norm(climbing.worst_point - top))

        exploring = WorstPointSearch(box, np.random.default_rng(seed))
        exploring.explore(errors_at, len(climbing.points))
        explored.append(np.linalg.norm(exploring.worst_point - top))
    assert np.mean(climbed) < np.mean(explored) / 3


def test_every_point_lies_in_the_box_and_is_kept_with_its_error():
    box = Box([Parameter("k", 1e-3, 1e3, scale="log"), Parameter("load", -1.0, 5.0)])
    errors_at = peak_at([1e3, -1.0])
    search = WorstPointSearch(box, np.random.default_rng(0))
    search.explore(errors_at, 30)
    search.climb(errors_at, rounds=3, count=10)

    assert search.points.shape == (60, 2)
    assert (search.points >= box.low).all()
    assert (search.points <= box.high).all()
    np.testing.assert_array_equal(search.errors, errors_at(search.points))
    np.testing.assert_array_equal(search.worst_point, [1e3, -1.0])
    assert search.worst_error == 1.0


def test_the_search_ends_at_an_error_that_is_enough():
    box = unit_box(2)
    search = WorstPointSearch(box, np.random.default_rng(0))
    search.record(box.centre, np.array([0.1]))
    search.climb(lambda points: np.ones(len(points)), rounds=5, count=4, enough=0.5)
    assert len(search.points) == 1 + 4
    search.explore(never_called, 10, enough=0.5)


def test_a_restart_forgets_the_errors_of_the_earlier_model():
    search = WorstPointSearch(unit_box(1), np.random.default_rng(0))
    search.record(np.array([[1.0]]), np.array([9.0]))
    search.restart(np.array([[2.0]]), np.array([0.1]))
    assert search.worst_error == 0.1
    nudged = search.propose_neighbours(20)[::2]
    assert nudged.min() >= 1.8


def test_a_box_without_parameters_is_tried_only_once():
    search = WorstPointSearch(Box([]), np.random.default_rng(0))
    search.explore(lambda points: np.full(len(points), 0.25), 1)
    search.explore(never_called, 10)
    search.climb(never_called, rounds=2, count=10)
    assert search.worst_error == 0.25
