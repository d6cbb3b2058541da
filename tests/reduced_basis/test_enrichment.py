"""The greedy loop and the space that it grows, against SciPy's solves of small systems."""

import numpy as np
import pytest
import scipy.sparse
from separated_systems import SIDE, SIZE, Family, Workbench, conduction, springs, three_materials

from dolfinx_ddpgd import ConvergenceError
from dolfinx_ddpgd.reduced_basis.journal import DistributedJournal
from dolfinx_ddpgd.reduced_basis.poles import find_pole
from dolfinx_ddpgd.separated.parameters import Parameter

GOAL = 1e-6
# A space passes at a sample of points, so others may be a little above its goal.
ALLOWED = 2 * GOAL


@pytest.mark.parametrize("per_side", [1, 3], ids=["one region", "nine regions"])
@pytest.mark.parametrize("wind", [0.0, 0.3], ids=["symmetric", "advection"])
def test_snapshots_reach_the_goal(wind, per_side):
    family = three_materials(wind)
    bench = Workbench(family)
    space = bench.grown_space(GOAL, per_side)
    assert family.worst_error(bench.solutions_of(space)) < ALLOWED
    assert space.counts.max() < SIZE / 4


@pytest.mark.parametrize("wind", [0.0, 0.3], ids=["symmetric", "advection"])
def test_corrections_reach_the_goal(wind):
    family = three_materials(wind)
    bench = Workbench(family)
    space = bench.empty_space()
    assert bench.enrichment(space, GOAL).by_corrections()
    assert family.worst_error(bench.solutions_of(space)) < ALLOWED


def test_confirming_grows_a_space_that_fails():
    family = three_materials()
    bench = Workbench(family)
    space = bench.grown_space(1e-2)
    assert family.worst_error(bench.solutions_of(space)) > 10 * ALLOWED
    bench.enrichment(space, GOAL).confirm_by_snapshots()
    assert family.worst_error(bench.solutions_of(space)) < ALLOWED


def test_the_solutions_of_one_region_train_a_space_of_several():
    family = three_materials()
    bench = Workbench(family)
    one_region = bench.grown_space(GOAL / 10)
    by_region = bench.empty_space(per_side=2)
    bench.enrichment(by_region, GOAL).by_solutions_of(one_region)
    assert len(by_region.partition.ports) == 5  # four edges, and the node at which they meet
    assert family.worst_error(bench.solutions_of(by_region)) < ALLOWED


@pytest.mark.parametrize("count", [1, 4])
def test_a_family_of_known_rank_gives_a_space_of_that_rank(count):
    family = springs(count)
    bench = Workbench(family)
    space = bench.grown_space(GOAL)
    assert space.size == count + 1
    assert family.worst_error(bench.solutions_of(space)) < 1e-11


@pytest.mark.parametrize("per_side", [1, 3], ids=["one region", "nine regions"])
@pytest.mark.parametrize("wind", [0.0, 0.3], ids=["symmetric", "advection"])
def test_a_space_holds_its_fields_and_the_projection_on_its_modes(wind, per_side, rng):
    family = three_materials(wind)
    space = Workbench(family).empty_space(per_side)
    fields = rng.standard_normal((5, SIZE))
    space.enrich(fields[:3], 1e-12)
    space.enrich(fields[3:], 1e-12)

    modes = space.fields(np.eye(space.size))
    weights = np.linalg.lstsq(modes.T, fields.T)[0]
    np.testing.assert_allclose(weights.T @ modes, fields, atol=1e-10)
    for theta, matrix in zip(np.eye(3), family.matrices.values(), strict=True):
        np.testing.assert_allclose(space.reduced.dense(theta), modes @ matrix @ modes.T, atol=1e-11)
    for beta, load in zip(np.eye(2), family.loads.values(), strict=True):
        np.testing.assert_allclose(space.reduced.rhs(beta), modes @ load, atol=1e-11)


class ListJournal:
    active = True

    def __init__(self):
        self.kept = []

    def rounds(self):
        return self.kept

    def keep(self, latest):
        self.kept.append(latest)


def test_the_rounds_of_a_journal_give_the_space_again():
    family = three_materials()
    bench = Workbench(family)
    journal = DistributedJournal(ListJournal(), bench.solves.system.rows)
    space = bench.empty_space(per_side=2)
    bench.enrichment(space, GOAL, journal).by_snapshots()

    resumed = bench.empty_space(per_side=2)
    for earlier in journal.rounds():
        resumed.enrich(earlier.fields, earlier.negligible)
    np.testing.assert_array_equal(resumed.counts, space.counts)
    assert family.worst_error(bench.solutions_of(resumed)) < ALLOWED


def test_a_goal_below_round_off_is_refused():
    with pytest.raises(ConvergenceError, match=r"through round-off, the error at spring 0 = "):
        Workbench(springs(2)).grown_space(1e-18)


def test_a_pole_is_found_at_the_rayleigh_quotient_of_a_single_mode():
    laplacian = conduction(lambda x, y: x > 0)
    identity = scipy.sparse.eye(SIZE, format="csr")
    shift = Parameter("shift", 0.1, 0.2)
    bench = Workbench(Family([shift], {None: laplacian, 0: -identity}, {None: np.ones(SIZE)}))
    space = bench.empty_space()
    space.enrich(np.ones((1, SIZE)), 0.0)

    rayleigh_quotient = 4 / SIDE
    pole = find_pole(space.reduced, bench.training_set, np.array([[0.1], [0.12], [0.2]]))
    assert pole == pytest.approx([rayleigh_quotient], abs=1e-6)
    assert find_pole(space.reduced, bench.training_set, np.array([[0.1], [0.16]])) is None
