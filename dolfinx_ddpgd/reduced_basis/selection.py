"""The greedy choice: the points of the box at which the next round measures the error."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..base.arrays import Array, distinct_rows
from ..base.parallel import broadcast
from ..base.rows import peaks
from ..linalg.costs import reduced_seconds
from ..problem.factorisation import CROSSES_ZERO, singular
from ..separated.search import WorstPointSearch
from .snapshots import FullOrderSolves
from .space import ReducedSpace

# The candidates that are ranked in a round, if their reduced solves are cheap enough.
_MOST_CANDIDATES = 256
# The most loads that share a factorisation.
_MOST_LOAD_CASES = 4
# A complex reduced solve takes about so many times the work of a real one.
_COMPLEX_WORK = 8


class Batch(NamedTuple):
    """The points of one round.

    Attributes:
        points: Shape ``(n, P)``.
        unknowns: The solution of the space's reduced system at each, shape ``(n, modes)``.
    """

    points: Array
    unknowns: Array

    def first(self, count: int) -> "Batch":
        """The batch of the first points alone, which are the worst."""
        return Batch(self.points[:count], self.unknowns[:count])


class PointSelector:
    """Ranks many candidate points by a cheap estimate of the error, and chooses a few.

    Calls are collective, and give every rank the same points.

    Args:
        space: The space whose errors are estimated. It may grow between calls.
        solves: The full-order solver, with the training set from which points are drawn.

    Attributes:
        search: Proposes the candidates. It should be told the errors that each round measures.
    """

    def __init__(self, space: ReducedSpace, solves: FullOrderSolves) -> None:
        self._space = space
        self._solves = solves
        self._training_set = solves.training_set
        self._comm = space.system.comm
        self._chosen_before: set[bytes] = set()

        # The seed depends on the space, or a resumed run would take the points that made its
        # space for fresh ones.
        rng = np.random.default_rng([5, space.size])
        box = self._training_set.box
        self.search = WorstPointSearch(box, rng)
        # Until errors have been measured, the two extreme corners count as the worst points.
        corners = box.corners(rng, 2)
        self.search.record(corners, np.ones(len(corners)))

    @property
    def chosen_count(self) -> int:
        """The number of distinct points that have been chosen so far."""
        return len(self._chosen_before)

    def for_snapshots(self, count: int, revisit: bool = False) -> Batch:
        """Choose up to ``count`` points, in about the time of two full-order solves.

        With ``revisit``, a point may be chosen that has been chosen before.
        """
        affordable = self.affordable(_MOST_CANDIDATES, 2 * self._solves.plan.solve_seconds)
        return self._choose(count, max(affordable, 3 * count), revisit)

    def for_corrections(self, count: int) -> Batch:
        """Choose up to ``count`` points, in about half the time that their corrections take.

        A correction removes only some of the error at its point, so points may come again.
        """
        seconds = count / 2 * self._solves.plan.correction_seconds
        affordable = self.affordable(_MOST_CANDIDATES, seconds)
        return self._choose(count, max(affordable, 2 * count), revisit=True)

    def affordable(self, most: int, seconds: float) -> int:
        """The number of reduced solves that fit in these seconds, from ``most / 8`` to ``most``.

        The seconds come from a fixed model of costs, and not from a clock.
        """
        flops = self._space.reduced.flops
        if self._training_set.is_complex:
            flops *= _COMPLEX_WORK
        return int(np.clip(seconds / reduced_seconds(flops), most // 8, most))

    def with_other_loads(self, batch: Batch) -> Batch:
        """Add copies of each point, with other values of the parameters that only loads read.

        A copy has the operator of its original, so its snapshot needs no new factorisation.
        """
        operator = self._space.system.operator
        load = self._space.system.load
        load_parameters = np.setdiff1d(load.coefficients.used, operator.coefficients.used)
        if len(load_parameters) == 0 or len(operator) == 1:
            return batch

        # More load cases than this would seldom be linearly independent.
        load_cases = min(len(load), len(load_parameters) + 1, _MOST_LOAD_CASES)
        points = np.tile(batch.points, (load_cases, 1))
        fresh = self.search.propose_fresh(len(points))
        if load_cases == 1:
            return batch
        copies = slice(len(batch.points), None)
        points[copies, load_parameters] = fresh[copies, load_parameters]
        return self.batch_at(points)

    def batch_at(self, points: Array) -> Batch:
        """Solve the space's reduced system at these points."""
        solutions = self._training_set.solve_reduced(self._space.reduced, points)
        # A projection of a positive definite matrix is positive definite. So where it cannot be
        # factorised, the operator itself has lost its definiteness.
        failed_points = points[solutions.signs == 0]
        if self._space.definite and len(failed_points) > 0:
            raise singular(self._space.system, failed_points[0], CROSSES_ZERO)
        return Batch(points, solutions.unknowns)

    def _choose(self, count: int, candidate_count: int, revisit: bool) -> Batch:
        """Choose points whose errors seem large and unlike each other, then as many at random.

        The random ones make a round a fair test of the space, even where the estimate is blind.
        """
        candidates = self.batch_at(self._candidates(candidate_count))
        is_new = np.array([p.tobytes() not in self._chosen_before for p in candidates.points])
        is_eligible = is_new | revisit

        sketches = self._error_sketches(candidates)
        sketches[~is_eligible] = 0
        worst = _most_independent_rows(sketches, count // 2)
        # The candidates were drawn at random, so the first ones are a random choice.
        unchosen = np.setdiff1d(np.flatnonzero(is_new), worst)
        at_random = unchosen[: count - len(worst)]

        chosen = broadcast(self._comm, np.concatenate([worst, at_random]))
        batch = Batch(candidates.points[chosen], candidates.unknowns[chosen])
        self._chosen_before.update(point.tobytes() for point in batch.points)
        return batch

    def _candidates(self, count: int) -> Array:
        """Up to ``count`` distinct points: fresh ones, and a quarter near the last worst ones."""
        neighbour_count = count // 4
        fresh = self.search.propose_fresh(count - neighbour_count)
        neighbours = self.search.propose_neighbours(neighbour_count)
        points = _without_repeats(np.vstack([fresh, neighbours]))
        return broadcast(self._comm, points)

    def _error_sketches(self, batch: Batch) -> Array:
        """Random samples of the relative error at each point, shape ``(points, probes)``.

        They come from the residual, at a cost that does not depend on the mesh.
        """
        points = batch.points
        theta = self._training_set.theta(points)
        beta = self._training_set.beta(points)
        sketches = self._space.probed_residuals(theta, beta, batch.unknowns)

        # The probes give the error that a residual causes at the centre of the box. It causes a
        # smaller one where the material is stiffer than there.
        stiffening = self._solves.stiffening.at(points)
        typical_stiffening = np.sqrt(stiffening.least * stiffening.most)

        # The modes are nearly orthonormal, so the unknowns have the norm of their field.
        norms = np.linalg.norm(batch.unknowns, axis=1)
        if self._space.size == 0:
            norms = peaks(sketches)  # the error of an empty space is the solution itself
        root_mean_squares = norms / np.sqrt(self._space.system.shape[0])
        solution_sizes = self._training_set.sizes(points, root_mean_squares)

        weights = 1 / solution_sizes / typical_stiffening
        return sketches * weights[:, None]


def _without_repeats(points: Array) -> Array:
    """The first of each set of equal points, in their order."""
    if points.size == 0:  # a box without parameters is a single point
        return points[:1]
    first_of_each, _ = distinct_rows(points)
    return points[np.sort(first_of_each)]


def _most_independent_rows(rows: Array, count: int) -> Array:
    """The numbers of the longest row, then of the longest after projecting that out, and so on.

    This is the order of the pivots in a QR factorisation with column pivoting.
    """
    _, pivots = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    return pivots[:count]
