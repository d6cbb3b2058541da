"""The compression of a rich space, against SciPy's solves of small systems."""

import functools

import numpy as np
import pytest
from separated_systems import SIZE, Workbench, springs, three_materials

from dolfinx_ddpgd.reduced_basis.block_pod import _principal_directions
from dolfinx_ddpgd.reduced_basis.compression import compress

# The rich spaces are far more accurate than any compression, so errors are the compression's.
RICH_GOAL = 1e-9


@functools.cache
def rich(wind, per_side):
    """A family, its training set and its rich space, which no compression changes."""
    family = three_materials(wind)
    bench = Workbench(family)
    return family, bench.training_set, bench.grown_space(RICH_GOAL, per_side)


def solutions_of(basis):
    """The function that solves with a stored basis's working modes, by NumPy alone."""
    system = basis.system
    modes = np.zeros((system.size, SIZE))
    for region in basis.working_regions:
        modes[np.ix_(region.unknowns, region.dofs)] = region.modes

    def solutions(points):
        matrices = [system.dense(theta) for theta in system.operator.coefficients(points)]
        loads = system.load(points)
        return np.linalg.solve(matrices, loads[..., None])[..., 0] @ modes

    return solutions


@pytest.mark.parametrize("allowed", [1e-3, 1e-6])
@pytest.mark.parametrize("per_side", [1, 2], ids=["one region", "four regions"])
@pytest.mark.parametrize("wind", [0.0, 0.3], ids=["symmetric", "advection"])
def test_the_error_at_unseen_points_is_near_the_allowed_one(wind, per_side, allowed):
    family, training_set, space = rich(wind, per_side)
    basis = compress(space, training_set, allowed)
    error = family.worst_error(solutions_of(basis))
    # A far smaller error would mean that modes were wasted.
    assert allowed / 30 < error < 1.5 * allowed


@pytest.mark.parametrize("per_side", [1, 2], ids=["one region", "four regions"])
def test_a_looser_tolerance_keeps_fewer_modes(per_side):
    _, training_set, space = rich(0.0, per_side)
    sizes = [compress(space, training_set, allowed).system.size for allowed in (1e-2, 1e-4, 1e-6)]
    assert sizes[0] < sizes[1] < sizes[2] < space.size


@pytest.mark.parametrize("per_side", [1, 2], ids=["one region", "four regions"])
def test_the_spare_modes_make_the_error_several_times_smaller(per_side):
    family, training_set, space = rich(0.0, per_side)
    basis = compress(space, training_set, 1e-4)
    working_error = family.worst_error(solutions_of(basis))
    assert family.worst_error(solutions_of(basis.refined())) < working_error / 5


@pytest.mark.parametrize("count", [1, 4])
def test_a_family_of_known_rank_keeps_that_rank(count, rng):
    family = springs(count)
    bench = Workbench(family)
    space = bench.empty_space()
    space.enrich(rng.standard_normal((10, SIZE)), 0.0)  # modes that no solution needs
    bench.enrichment(space, RICH_GOAL).by_snapshots()
    assert space.size >= 10 + count + 1

    basis = compress(space, bench.training_set, 1e-8)
    assert basis.system.size == count + 1
    assert family.worst_error(solutions_of(basis)) < 1e-10


def test_a_block_with_more_modes_than_solutions_keeps_a_direction_for_each(rng):
    """A resumed training in time has such blocks: it has no record of its hard points."""
    weights = rng.standard_normal((5, 12))
    directions = _principal_directions(weights)
    np.testing.assert_allclose(directions @ directions.T, np.eye(12), atol=1e-13)
    np.testing.assert_allclose(weights @ directions[5:].T, 0, atol=1e-13)
