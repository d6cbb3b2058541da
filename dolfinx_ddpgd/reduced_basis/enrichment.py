"""Growing a reduced space until it passes at fresh points of the box.

Each round ranks many points by a cheap sketch of their residual, takes the worst and some at
random, finds the error there, and adds it to the space. All ranks run the same loop, and every
turn that it takes rests on numbers that they have agreed on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..base.arrays import Array, distinct_rows, real_rows
from ..base.errors import ConvergenceError
from ..base.parallel import broadcast, collective_errors
from ..base.rows import peaks
from ..linalg.costs import reduced_seconds
from ..problem.checks import require_memory
from ..problem.factorisation import CROSSES_ZERO, singular
from ..separated.trials import fresh_points, neighbours
from .snapshots import HARMONIC_RTOL, FullOrderSolves
from .space import ReducedSpace

_BATCH = 8  # snapshots in a round, at least
_PASSES = 16  # fresh points in a row at which a space must pass
_LOAD_CASES = 4  # the most loads that share a factorisation
_MOST_MODES = 1500  # of one region or port
_CORRECTIONS = 700  # after so many, the factorisation at the centre is found wanting
_ROUND_OFF, _SMALLEST_SPARE = 1e-15, 1e-12
# How far below the goal corrections are kept. Frequencies give many points that only just fail.
_BELOW_GOAL = {False: 3, True: 6}
_POLES = 6  # that snapshots may fail to remove before the operator counts as singular
_REMEDY = (
    "raise tol, narrow the ranges, or give parameters that act in different places regions of "
    "their own, with parts= and overlap=0"
)


class Enrichment:
    """The ways to grow one space.

    Args:
        space: It is changed in place.
        solves: The full-order solver, with the cases that the space must solve.
        tol: What the space must reach at least. It aims at ``goal``.
        goal: The relative max-norm error below which a point passes.
        bar: Counts the snapshots.
        keep: Is given the fields of each round, and the size below which entries were neglected.
    """

    def __init__(
        self,
        space: ReducedSpace,
        solves: FullOrderSolves,
        tol: float,
        goal: float,
        bar: Any,
        keep: Callable[[Array, float], None],
    ) -> None:
        self.space, self._solves, self._cases = space, solves, solves.cases
        self._sizes, self._rows = self._cases.sizes, space.system.rows
        self._tol, self._goal, self._bar, self._keep = tol, goal, bar, keep
        self._negligible = goal / 30
        self._system, self._box = space.system, self._cases.box
        # A resumed run must not take the points that made its space for fresh ones.
        self._rng = np.random.default_rng([5, int(space.counts.sum())])
        self._tried: set[bytes] = set()
        self._worst = self._box.corners(self._rng, 2)
        self._error = 1.0
        self._solved: dict[bytes, Array] = {}  # the unknowns at the points of this round

    def by_corrections(self) -> bool:
        """Add residuals, preconditioned at the centre of the box. False if that is too slow."""
        passed, most = 0, self.space.counts.sum() + _CORRECTIONS
        while passed < 2 * _PASSES:
            if self.space.counts.sum() > most or len(self._tried) > 2 * _CORRECTIONS:
                return False
            points = self._choose(
                2 * _BATCH, again=True, seconds=_BATCH * self._solves.substitution
            )
            fields = self._approximate(points)
            residuals = self._solves.residuals(points, fields)
            corrections = self._solves.solve_at_centre(residuals, 0.0)
            # Where the material is softer than at the centre, the error is larger in proportion.
            corrections /= self._solves.stiffening(points)[0][:, None]
            errors = self._relative(points, fields, corrections)
            passed = passed + len(points) if self._error <= self._goal else 0
            # Small directions are mostly what the preconditioner got wrong.
            self._add(
                errors, max(self._goal / _BELOW_GOAL[self._cases.harmonic], self._error / 100)
            )
        return True

    def by_snapshots(self, confirm: bool = False) -> None:
        """Add full-order solutions. To ``confirm`` a space, two that pass are enough."""

        def errors_at(points: Array, fields: Array) -> Array:
            rtol = float(np.clip(self._negligible / self._error, 1e-12, 1e-3))
            return self._solves.solve(points, self._solves.residuals(points, fields), rtol)

        if confirm:
            points = self._choose(4, again=True)[:2]
            fields = self._approximate(points)
            errors = self._relative(points, fields, errors_at(points, fields))
            self._add(errors, self._with_spares())
        if not confirm or self._error > 2 * self._goal:
            self._until_passed(errors_at)
        self._remove_poles(errors_at)

    def by_solutions_of(self, rich: ReducedSpace) -> None:
        """Add the solutions of another space, which stand in for full-order ones."""

        def errors_at(points: Array, fields: Array) -> Array:
            return rich.fields(self._cases.solve(rich.reduced, points)[0]) - fields

        self._until_passed(errors_at)
        self._remove_poles(errors_at)

    def _until_passed(self, errors_at: Callable[[Array, Array], Array]) -> None:
        passed, taken, history = 0, 0, [np.inf, np.inf]
        one_operator = len(self._system.operator) == 1
        while passed < _PASSES * (4 if one_operator else 1):
            count = max(_BATCH * (2 if one_operator else 1), taken // 8)
            points = self._with_other_loads(self._choose(count))
            fields = self._approximate(points)
            errors = errors_at(points, fields)
            snapshots = fields + errors
            relative = self._relative(points, fields, errors)
            self._add(relative, self._with_spares())
            passed, taken = (passed + count if self._error <= self._goal else 0), taken + count
            exact = not self._cases.harmonic or 10 * HARMONIC_RTOL * self._error < self._goal
            if exact and self._error > max(self._goal, min(history[-2:]) / 2):
                self._require_reproduction(points, snapshots)
            history.append(self._error)
            if self.space.counts.max() > _MOST_MODES or taken > 4 * _MOST_MODES:
                raise self._failure(f"after {taken} snapshots", _REMEDY)

    def _with_spares(self) -> float:
        """What may be neglected of the last errors.

        Their leading directions are kept even if they pass, since estimates of errors need modes
        that a solve does without.
        """
        return min(self._negligible, max(self._error / 3, _SMALLEST_SPARE))

    def _require_reproduction(self, points: Array, snapshots: Array) -> None:
        """A space that is stuck should at least give back the snapshots that it has just taken.

        If it does not, the solve amplifies what was neglected, or round-off has been reached.
        """
        sizes = self._sizes(points, self._rows.peaks(snapshots))[:, None]
        while True:
            missed = (snapshots - self._approximate(points)) / sizes
            if self._rows.largest(missed) <= self._goal / 2:
                return
            if self._negligible <= max(_ROUND_OFF, 1e-6 * self._goal):
                break
            self._negligible /= 30
            self._add(missed, self._negligible)
        self._error = self._rows.largest(missed)
        if self._error > self._tol / 2:
            remedy = "raise tol, or narrow the ranges if the problem is nearly singular there"
            raise self._failure("through round-off", remedy)
        self._goal = min(3 * self._error, self._tol / 2)

    def _remove_poles(self, errors_at: Callable[[Array, Array], Array]) -> None:
        """Without definiteness, Galerkin's matrix can be singular where the operator is not.

        Its determinant then changes sign in the box. A snapshot at that place removes such a
        pole; a true resonance stays.
        """
        if self.space.definite or self._cases.harmonic:
            return
        for _ in range(_POLES):
            points = fresh_points(self._box, self._rng, self._affordable(512))
            signs = self._cases.solve(self.space.reduced, points)[1]
            if (signs == signs[0]).all() and signs[0]:
                return
            ends = points[[signs.argmin(), signs.argmax()]]
            for _ in range(20):  # not so close that the full-order solve could be singular too
                middle = ends.mean(axis=0, keepdims=True)
                ends[int(self._cases.solve(self.space.reduced, middle)[1][0] > 0)] = middle
            nothing = np.zeros((1, len(self._rows.own)))
            snapshot = errors_at(ends[:1], nothing)
            self._add(self._relative(ends[:1], nothing, snapshot), self._negligible)
        raise singular(self._system, ends[0], CROSSES_ZERO)

    def _choose(self, count: int, again: bool = False, seconds: float = 0.0) -> Array:
        """Points whose residuals are large and unlike each other, then as many at random.

        Ranking them may take about ``seconds``, by default those of two full-order solves.
        """
        size = max(self._affordable(256, seconds), (2 if seconds else 3) * count)
        fresh = fresh_points(self._box, self._rng, size - size // 4)
        points = np.vstack([fresh, neighbours(self._box, self._rng, self._worst, size // 4)])
        points = points[np.sort(distinct_rows(points)[0])] if points.size else points[:1]
        points = broadcast(self._rows.comm, points)
        new = np.array([point.tobytes() not in self._tried for point in points])
        unknowns = self._unknowns(points)
        self._solved = {point.tobytes(): row for point, row in zip(points, unknowns, strict=True)}
        theta, beta = self._cases.theta(points), self._cases.beta(points)
        sketches = self.space.probed_residuals(theta, beta, unknowns)
        least, most = self._solves.stiffening(points)
        lengths = np.linalg.norm(unknowns, axis=1) if unknowns.size else peaks(sketches)
        sizes = self._sizes(points, lengths / np.sqrt(self._system.shape[0]))
        sketches *= ((new | again) / sizes / np.sqrt(least * most))[:, None]
        worst = scipy.linalg.qr(sketches.T, mode="r", pivoting=True)[1][: count // 2]
        others = np.setdiff1d(np.flatnonzero(new), worst)[: count - len(worst)]
        chosen = points[broadcast(self._rows.comm, np.concatenate([worst, others]))]
        self._tried.update(point.tobytes() for point in chosen)
        return chosen

    def _affordable(self, most: int, seconds: float = 0.0) -> int:
        """So many reduced solves fit in these seconds, or in those of two full-order ones."""
        each = reduced_seconds(self.space.reduced.flops * (8 if self._cases.harmonic else 1))
        return int(np.clip((seconds or 2 * self._solves.cost) / each, most // 8, most))

    def _with_other_loads(self, points: Array) -> Array:
        """Repeat each point with other values of the parameters that only the loads read."""
        system = self._system
        loads = np.setdiff1d(system.load.coefficients.used, system.operator.coefficients.used)
        if not len(loads) or len(system.operator) == 1:
            return points
        repeats = np.tile(points, (min(len(system.load), len(loads) + 1, _LOAD_CASES), 1))
        others = fresh_points(self._box, self._rng, len(repeats))
        repeats[len(points) :, loads] = others[len(points) :, loads]
        return repeats

    def _unknowns(self, points: Array) -> Array:
        unknowns, signs = self._cases.solve(self.space.reduced, points)
        # A projection of a positive definite matrix is positive definite.
        if self.space.definite and not signs.all():
            raise singular(self._system, points[(signs == 0).argmax()], CROSSES_ZERO)
        return unknowns

    def _approximate(self, points: Array) -> Array:
        known = [self._solved[p.tobytes()] for p in points if p.tobytes() in self._solved]
        return self.space.fields(
            np.array(known) if len(known) == len(points) else self._unknowns(points)
        )

    def _relative(self, points: Array, fields: Array, errors: Array) -> Array:
        """Errors over the size of their solutions. The largest, and where it is, are noted."""
        relative = errors / self._sizes(points, self._rows.peaks(fields + errors))[:, None]
        by_point = self._rows.peaks(relative)
        self._error = max(float(by_point.max()), 1e-300)
        self._worst = points[np.argsort(-by_point)[:3]]
        self.space.hard_points.append(points[by_point > self._goal])
        self._bar.set_postfix_str(f"error {self._error:.0e}", refresh=False)
        self._bar.update(len(points))
        return relative

    def _add(self, errors: Array, negligible: float) -> None:
        if self._rows.largest(errors) > negligible:
            name, errors = f'"{self._system.dofs.name}"', real_rows(errors)
            with collective_errors(self._rows.comm):
                require_memory(2 * self.space.nbytes + 6 * errors.nbytes, name, _REMEDY)
            self._keep(errors, negligible)
            self.space.enrich(errors, negligible)
            self._solved = {}

    def _failure(self, how: str, remedy: str) -> ConvergenceError:
        return ConvergenceError(
            f"training did not converge: {how}, the error at {self._box.describe(self._worst[0])} "
            f"is still {self._error:.1e}, too much for tol={self._tol:g}; {remedy}"
        )
