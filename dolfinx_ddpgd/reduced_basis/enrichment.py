"""The greedy loop, which grows a reduced space until it passes at fresh points of the box.

Each round has four steps:

1. Choose a batch of points: the worst by a cheap estimate, and as many at random.
2. Solve the reduced system there, and find the error of each solution.
3. Measure the errors against the sizes of the solutions.
4. Add the errors to the space.

The loop ends when enough points in a row have passed. It is the weak greedy algorithm of reduced
basis methods, on a training set that is drawn anew in each round. Its three variants differ in
how step 2 finds the errors: by a full-order solve, by one substitution with the factors at the
centre of the box, or from another space.

All ranks run the same loop, and every turn that it takes rests on numbers that they share.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..base.arrays import Array, real_rows
from ..base.errors import ConvergenceError
from ..base.parallel import collective_errors
from ..problem.checks import require_memory
from ..problem.factorisation import CROSSES_ZERO, singular
from .harmonic_solve import HARMONIC_RTOL
from .journal import DistributedJournal, Round
from .poles import find_pole
from .selection import Batch, PointSelector
from .snapshots import FullOrderSolves
from .space import ReducedSpace

# Takes points (n, P) and approximate solutions (n, own dofs); returns the true ones minus those.
ErrorsOf = Callable[[Array, Array], Array]

# The fewest snapshots in a round.
_BATCH = 8
# The points in a row at which a space must pass.
_PASSES = 16
# Beyond so many modes in one region or port, a reduced solve is no longer cheap.
_MOST_MODES = 1500
# A space that has taken so many snapshots, and still fails, is not converging.
_MOST_SNAPSHOTS = 4 * _MOST_MODES
# After so many modes from corrections, the factorisation at the centre is found wanting.
_MOST_CORRECTIONS = 700
# Entries of an error may be neglected if they are so many times smaller than the goal.
_NEGLIGIBLE_BELOW_GOAL = 30
# Entries of a correction may be neglected if they are so many times smaller than the goal.
_CORRECTIONS_BELOW_GOAL = 3
# Frequencies give many points that only just fail, so more of each correction is kept.
_COMPLEX_CORRECTIONS_BELOW_GOAL = 6
# The relative size of an entry that is nothing but round-off.
_ROUND_OFF = 1e-15
# A smaller error than this is too noisy to give a spare mode.
_SMALLEST_SPARE = 1e-12
# If snapshots at so many poles leave yet another, the operator itself counts as singular.
_MOST_POLES = 6
# The points at which the determinant's sign is compared, if their solves are cheap enough.
_MOST_POLE_TRIALS = 512

_SIZE_REMEDY = (
    "raise tol, narrow the ranges, or give parameters that act in different places regions of "
    "their own, with parts= and overlap=0"
)
_ROUND_OFF_REMEDY = "raise tol, or narrow the ranges if the problem is nearly singular there"


class _Errors(NamedTuple):
    """The errors of a space at the points of one round.

    Attributes:
        points: The points, shape ``(n, P)``.
        snapshots: The true solutions there, shape ``(n, own dofs)``.
        relative: The errors, each over the size of its solution. They have the same shape.
    """

    points: Array
    snapshots: Array
    relative: Array


class Enrichment:
    """One run of the greedy loop, on one space and one training set. Calls are collective.

    Errors are max norms, relative to the size of the solution.

    Args:
        space: The space to grow. It is changed in place.
        solves: The full-order solver, with the training set that the space must solve.
        target: The error that the space must reach even where round-off keeps it from ``goal``.
        goal: The error below which a point passes.
        bar: Counts the snapshots.
        journal: Is given what each round adds.
    """

    def __init__(
        self,
        space: ReducedSpace,
        solves: FullOrderSolves,
        target: float,
        goal: float,
        bar: tqdm,
        journal: DistributedJournal | None = None,
    ) -> None:
        self._space = space
        self._solves = solves
        self._target = target
        self._goal = goal
        self._bar = bar
        self._journal = journal
        self._training_set = solves.training_set
        self._rows = space.system.rows
        self._selector = PointSelector(space, solves)
        # The size of the entries of a relative error that the space need not hold.
        self._negligible = goal / _NEGLIGIBLE_BELOW_GOAL
        # The largest error of the last round, before that round enriched the space.
        self._last_error = 1.0

    def by_snapshots(self) -> None:
        """Add full-order solutions until the space passes."""
        self._grow_until_passed(self._full_order_errors)
        self._remove_poles(self._full_order_errors)

    def by_solutions_of(self, richer: ReducedSpace) -> None:
        """Add the solutions of a richer space, in place of full-order ones, until it passes."""

        def errors_of(points: Array, approximations: Array) -> Array:
            solutions = self._training_set.solve_reduced(richer.reduced, points)
            return richer.fields(solutions.unknowns) - approximations

        self._grow_until_passed(errors_of)
        self._remove_poles(errors_of)

    def by_corrections(self) -> bool:
        """Add residuals, preconditioned at the centre of the box, until the space passes.

        Corrections are cheaper than snapshots and less telling, so twice as many are tried.

        Returns:
            Whether the space has passed. If not, it grew too slowly, and needs snapshots.
        """
        most_modes = self._space.size + _MOST_CORRECTIONS
        passed_in_a_row = 0
        while passed_in_a_row < 2 * _PASSES:
            if self._space.size > most_modes or self._selector.chosen_count > 2 * _MOST_CORRECTIONS:
                return False

            batch = self._selector.for_corrections(2 * _BATCH)
            corrections = self._errors_at(batch, self._corrections)
            self._record(corrections)
            self._add(corrections.relative, self._negligible_in_corrections())

            if self._last_error <= self._goal:
                passed_in_a_row += len(batch.points)
            else:
                passed_in_a_row = 0
        return True

    def confirm_by_snapshots(self) -> None:
        """Try a space at its two worst points by full-order solves, and grow it if it fails."""
        batch = self._selector.for_snapshots(4, revisit=True).first(2)
        errors = self._errors_at(batch, self._full_order_errors)
        self._record(errors)
        self._add(errors.relative, self._negligible_in_snapshots())
        if self._last_error > 2 * self._goal:
            self._grow_until_passed(self._full_order_errors)
        self._remove_poles(self._full_order_errors)

    def _grow_until_passed(self, errors_of: ErrorsOf) -> None:
        """The greedy loop, for errors that are exact."""
        least_count = _BATCH
        required_passes = _PASSES
        if len(self._space.system.operator) == 1:
            # One factorisation serves all points, so more of them cost little.
            least_count *= 2
            required_passes *= 4

        snapshot_count = 0
        passed_in_a_row = 0
        earlier_errors = [np.inf, np.inf]
        while passed_in_a_row < required_passes:
            # Batches grow with the space, which keeps the rounds few.
            count = max(least_count, snapshot_count // 8)
            batch = self._selector.for_snapshots(count)
            batch = self._selector.with_other_loads(batch)

            errors = self._errors_at(batch, errors_of)
            self._record(errors)
            self._add(errors.relative, self._negligible_in_snapshots())

            snapshot_count += count
            if self._last_error <= self._goal:
                passed_in_a_row += count
            else:
                passed_in_a_row = 0

            if self._has_stalled(earlier_errors):
                self._require_reproduction(errors.points, errors.snapshots)
            earlier_errors.append(self._last_error)
            if self._space.counts.max() > _MOST_MODES or snapshot_count > _MOST_SNAPSHOTS:
                raise self._failure(f"after {snapshot_count} snapshots", _SIZE_REMEDY)

    # Step 2: finding the errors.

    def _full_order_errors(self, points: Array, approximations: Array) -> Array:
        """The errors ``A^-1 (b - A u)`` of approximate solutions u."""
        # Only the part of an error that is not negligible must be right, which spares multigrid
        # most of its iterations once the errors are small.
        rtol = float(np.clip(self._negligible / self._last_error, 1e-12, 1e-3))
        residuals = self._solves.residuals(points, approximations)
        return self._solves.solve(points, residuals, rtol)

    def _corrections(self, points: Array, approximations: Array) -> Array:
        """Estimates of the errors, with the operator at the centre of the box in place of A."""
        residuals = self._solves.residuals(points, approximations)
        corrections = self._solves.solve_at_centre(residuals, rtol=0.0)
        # Where the material is softer than at the centre, the error is larger in proportion.
        corrections /= self._solves.stiffening.at(points).least[:, None]
        return corrections

    # Step 3: measuring them.

    def _errors_at(self, batch: Batch, errors_of: ErrorsOf) -> _Errors:
        """Find the errors of the space at a batch, and divide them by the solutions' sizes."""
        approximations = self._space.fields(batch.unknowns)
        errors = errors_of(batch.points, approximations)
        snapshots = approximations + errors
        sizes = self._sizes(batch.points, snapshots)
        return _Errors(batch.points, snapshots, errors / sizes[:, None])

    def _record(self, errors: _Errors) -> None:
        """Set ``_last_error``, on which the loop decides, and note where the errors are large."""
        error_by_point = self._rows.peaks(errors.relative)
        self._last_error = max(float(error_by_point.max()), 1e-300)  # other steps divide by it

        self._selector.search.restart(errors.points, error_by_point)
        self._space.hard_points.append(errors.points[error_by_point > self._goal])
        self._bar.set_postfix_str(f"error {self._last_error:.0e}", refresh=False)
        self._bar.update(len(errors.points))

    def _sizes(self, points: Array, solutions: Array) -> Array:
        return self._training_set.sizes(points, self._rows.peaks(solutions))

    # Step 4: adding them to the space.

    def _add(self, errors: Array, negligible: float) -> None:
        """Make the space hold these relative errors, but for entries of size ``negligible``."""
        if not self._rows.largest(errors) > negligible:
            return
        errors = real_rows(errors)
        with collective_errors(self._rows.comm):
            # The modes may move to a larger array, and the POD takes a few copies of the errors.
            needed_bytes = 2 * self._space.nbytes + 6 * errors.nbytes
            require_memory(needed_bytes, f'"{self._space.system.dofs.name}"', _SIZE_REMEDY)
        if self._journal is not None:
            self._journal.keep(Round(errors, negligible))
        self._space.enrich(errors, negligible)

    def _negligible_in_snapshots(self) -> float:
        """The size of the entries that may be neglected in the last round's exact errors.

        Their leading directions are kept even if they pass, since the estimate of a model's error
        needs spare modes, which a solve does without.
        """
        below_leading_directions = max(self._last_error / 3, _SMALLEST_SPARE)
        return min(self._negligible, below_leading_directions)

    def _negligible_in_corrections(self) -> float:
        """The size of the entries that may be neglected in the last round's corrections."""
        if self._training_set.is_complex:
            below_goal = self._goal / _COMPLEX_CORRECTIONS_BELOW_GOAL
        else:
            below_goal = self._goal / _CORRECTIONS_BELOW_GOAL
        # Directions far below the largest are mostly what the preconditioner got wrong.
        return max(below_goal, self._last_error / 100)

    # What can go wrong: round-off, and poles.

    def _has_stalled(self, earlier_errors: list[float]) -> bool:
        """Whether the last round failed, and did not halve the better of the two before it."""
        # A complex snapshot comes from an iteration. While its own error is near the goal, it is
        # no measure of what the space can reproduce.
        snapshot_error = HARMONIC_RTOL * self._last_error
        if self._training_set.is_complex and 10 * snapshot_error >= self._goal:
            return False
        recent_best = min(earlier_errors[-2:])
        return self._last_error > max(self._goal, recent_best / 2)

    def _require_reproduction(self, points: Array, snapshots: Array) -> None:
        """Make a space that has stalled give back the snapshots that it has just taken.

        If it does not, the reduced solve amplifies what was neglected, so less is neglected from
        here on. If that does not help either, round-off has been reached.
        """
        sizes = self._sizes(points, snapshots)
        least_negligible = max(_ROUND_OFF, 1e-6 * self._goal)
        while True:
            unknowns = self._selector.batch_at(points).unknowns
            errors = (snapshots - self._space.fields(unknowns)) / sizes[:, None]
            largest_error = self._rows.largest(errors)
            if largest_error <= self._goal / 2:
                return
            if self._negligible <= least_negligible:
                self._settle_for_round_off(largest_error)
                return
            self._negligible /= _NEGLIGIBLE_BELOW_GOAL
            self._add(errors, self._negligible)

    def _settle_for_round_off(self, error: float) -> None:
        """Raise the goal above an error that no mode removes, if the target leaves room."""
        self._last_error = error
        if error > self._target / 2:
            raise self._failure("through round-off", _ROUND_OFF_REMEDY)
        self._goal = min(3 * error, self._target / 2)

    def _remove_poles(self, errors_of: ErrorsOf) -> None:
        """Add a snapshot wherever the reduced matrix is singular.

        That removes a pole which only the projection has. A true resonance stays, and is an error.
        """
        # A definite matrix has no poles, and the determinant of a complex one has no sign.
        if self._space.definite or self._training_set.is_complex:
            return
        seconds = 2 * self._solves.plan.solve_seconds
        for _ in range(_MOST_POLES):
            count = self._selector.affordable(_MOST_POLE_TRIALS, seconds)
            trial_points = self._selector.search.propose_fresh(count)
            pole = find_pole(self._space.reduced, self._training_set, trial_points)
            if pole is None:
                return
            # The reduced solution is useless there. The error of zero is the snapshot itself.
            at_zero = Batch(pole[None], unknowns=np.zeros((1, self._space.size)))
            errors = self._errors_at(at_zero, errors_of)
            self._record(errors)
            self._add(errors.relative, self._negligible)
        raise singular(self._space.system, pole, CROSSES_ZERO)

    def _failure(self, how: str, remedy: str) -> ConvergenceError:
        where = self._training_set.box.describe(self._selector.search.worst_point)
        return ConvergenceError(
            f"training did not converge: {how}, the error at {where} "
            f"is still {self._last_error:.1e}, too much for the {self._target:.1g} that tol leaves "
            f"it; {remedy}"
        )
