"""Block PGD's greedy enrichment: where to add the next mode, and when there are enough.

A step ranks fresh parameter values by their residual, solves exactly at the worst, and adds the
error there as a mode. Once these errors are small, spot checks at other points must pass too.

The first modes, the *working* ones, are the fewest that meet the tolerance, and a solve uses only
these. The others are *spare*. They make a hierarchical error estimator: the difference between the
solutions with and without them estimates the error of the working modes.
"""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ...base.arrays import Array
from ...base.errors import ConvergenceError
from ...base.parallel import collective_errors, concatenated, summed
from ...problem.checks import require_memory
from .basis import BlockBasis
from .expansion import GrowingExpansion
from .problems import BlockProblem
from .spot_checks import ErrorsByModeCount, SpotChecks

REMEDY = "cut it into more parts, with fewer interface dofs and parameters in each"

# Errors are seen only at samples, so those must meet this share of the tolerance.
_SAFETY = 0.5
# With the spare modes a part is at least this much more accurate, so they can estimate its error.
_SPARE_GAIN = 5
# No relative error below this is asked for, since the exact solves are no better.
_ROUND_OFF = 2e-13
# An error below this is nothing but round-off, and gives no mode.
_NOISE = _ROUND_OFF / 10
# When the modes move to a larger array, the old and the new one take about 3 times their memory.
_MEMORY_WHILE_GROWING = 3.0

# The samples grow with the number of parameters, but stop at this many, to bound a step's cost.
_MOST_SAMPLED_DIMENSIONS = 6
# A candidate for the next mode costs only a small Galerkin solve, so there are many.
_CANDIDATE_CORNERS = 32
_CANDIDATES_PER_DIMENSION = 48
# Ranking grows dear with the modes. For every so many of them, it yields one more point at a time.
_MODES_PER_EXTRA_POINT = 48
# A spot check costs a factorisation, so there are few.
_CHECKED_CORNERS = 16
_CHECKED_LANDMARKS = 32
_CHECKS_PER_DIMENSION = 4
# The largest |phi| is needed only roughly, to tell which parts of a mode are negligible.
_AMPLITUDE_CORNERS = 16
_AMPLITUDE_SAMPLES = 32
_AMPLITUDE_LANDMARKS = 64

# The errors of single steps scatter, so at least this many are judged together.
_LEAST_WINDOW = 4
# The rate of convergence is not trusted before this many steps.
_STEPS_BEFORE_FORECAST = 12
# Below this error, a window that fails to halve it has met round-off.
_NEAR_ROUND_OFF = 1e-8
# Above that, errors can stay level while each term gets its first modes, and then for this long.
_PATIENCE = 100
# After so long, the median error must fall to this share from one window to the next.
_LEAST_FALL = 0.9


class NotWorthwhile(Exception):
    """More modes are needed than the caller allowed."""


def solve_by_enrichment(
    problem: BlockProblem, tol: float, bar: tqdm, most: int | None = None
) -> BlockBasis:
    """The separated solution of a block problem, to the error ``tol``. Collective.

    Args:
        problem: What to solve.
        tol: The largest error, in the max norm and against the problem's own scale.
        bar: Counts the modes.
        most: The number of modes beyond which the solution is not worth having.

    Raises:
        NotWorthwhile: If enrichment is on course to need more than ``most`` modes.
        ConvergenceError: If the error stops falling above ``tol``, or falls too slowly.
    """
    return _BlockEnrichment(problem, tol, bar, most).run()


class _Verdict(NamedTuple):
    """What the spot checks say of the modes so far.

    Attributes:
        errors: The error at each checked point, with all modes.
        working: The fewest modes, besides the fixed one, that meet the target.
        working_error: The largest error that is known for so many modes.
    """

    errors: Array
    working: int
    working_error: float

    @property
    def error(self) -> float:
        """The largest error with all modes."""
        return self.errors.max(initial=0.0)

    @property
    def spare_target(self) -> float:
        """The error that all modes together must meet, to estimate that of the working ones."""
        return max(self.working_error / _SPARE_GAIN, _ROUND_OFF)


class _BlockEnrichment:
    """One run of the greedy enrichment. Every step is collective."""

    def __init__(self, problem: BlockProblem, tol: float, bar: tqdm, most: int | None) -> None:
        self._problem = problem
        self._tol = tol
        self._target = _SAFETY * tol
        self._bar = bar
        self._most = most
        self._box = problem.system.trial_box
        self._rng = np.random.default_rng(1)  # every rank draws the same points
        self._expansion = GrowingExpansion(problem, self._rng)
        self._checks = SpotChecks(problem)

        # The error that each step found, before it added its mode.
        self._history: list[float] = []
        # The largest error that a step found, by the number of modes besides the fixed one.
        self._error_by_mode_count: dict[int, float] = {}
        self._solved_points: set[bytes] = set()

    def run(self) -> BlockBasis:
        """Find all modes, and choose how many of them a solve needs."""
        problem = self._problem
        if problem.fixed_mode_count:
            self._append(problem.solve(self._box.centre[0]))
        if not problem.needs_enrichment:
            return self._finish(working=0)

        verdict = self._enrich_until_checks_pass()
        self._require_tolerance(verdict)
        if len(problem.varied) > 1 and not self._has_stalled():
            self._add_spare_modes(verdict)
        return self._finish(verdict.working)

    def _enrich_until_checks_pass(self) -> _Verdict:
        """Add modes until the spot checks meet both targets, or the error stalls."""
        varied = self._problem.varied
        corners = self._box.corners(self._rng, _CHECKED_CORNERS, varied)
        landmarks = self._box.at_landmarks(self._rng, _CHECKED_LANDMARKS, varied)
        unchecked = [*corners, *landmarks]
        passed = False
        while True:
            self._enrich_by_residuals()
            # Modes are added at the points that fail, so those prove nothing: draw fresh ones.
            if not passed:
                count = _CHECKS_PER_DIMENSION * min(len(varied), _MOST_SAMPLED_DIMENSIONS)
                self._check([*unchecked, *self._box.trials(self._rng, count)])
                unchecked = []

            verdict = self._judge()
            passed = verdict.error <= self._target
            spares_suffice = verdict.error <= verdict.spare_target
            if (passed and spares_suffice) or self._has_stalled():
                return verdict
            self._step(self._checks.points[verdict.errors.argmax()])

    def _enrich_by_residuals(self) -> None:
        """Add modes where the residual is largest, until the error there meets the target.

        A step measures the error before it adds its mode, so the last mode is a spare one.
        """
        while not (self._last_step_met_target() or self._has_stalled()):
            for point in self._worst_points():
                self._step(point)

    def _last_step_met_target(self) -> bool:
        return bool(self._history) and self._history[-1] <= self._target

    def _add_spare_modes(self, verdict: _Verdict) -> None:
        """With several parameters the checks leave gaps, in which the spare modes must gain too."""
        for _ in range(verdict.working // 2):
            error = self._add_mode(self._worst_points()[0])
            if error <= verdict.spare_target:
                return

    def _worst_points(self) -> Array:
        """The fresh candidates with the largest residual, the worst first. Mostly it is one."""
        varied = self._problem.varied
        count = _CANDIDATES_PER_DIMENSION * min(len(varied) + 1, _MOST_SAMPLED_DIMENSIONS)
        corners = self._box.corners(self._rng, _CANDIDATE_CORNERS, varied)
        candidates = np.vstack([corners, self._box.trials(self._rng, count)])
        ranking = np.argsort(-self._expansion.relative_residuals(candidates))
        wanted = 1 + len(self._expansion) // _MODES_PER_EXTRA_POINT
        return self._problem.comm.bcast(candidates[ranking[:wanted]])

    def _step(self, point: Array) -> None:
        """Add the mode of one point, and give up if the errors fall too slowly."""
        self._history.append(self._add_mode(point))
        if self._most is not None and self._forecast_exceeds(self._most):
            raise NotWorthwhile
        if len(self._history) > self._problem.most_steps:
            raise self._failure(self._history[-1], "raise tol, narrow the ranges, or " + REMEDY)

    def _add_mode(self, point: Array) -> float:
        """Add the error at ``point`` as a mode, and return its relative size."""
        expansion = self._expansion
        exact = self._problem.solve(point)
        scale = self._problem.error_scale(point, exact)
        self._solved_points.add(point.tobytes())
        error = expansion.subtract_from(exact, point)

        size, worst_signs = self._operator_norm(error)
        self._checks.note_worst_signs(worst_signs)
        relative_size = float(size / scale) if scale else 0.0
        mode_count = len(expansion.galerkin)
        seen_before = self._error_by_mode_count.get(mode_count, 0.0)
        self._error_by_mode_count[mode_count] = max(relative_size, seen_before)

        if relative_size > _NOISE and expansion.orthonormalise(error):
            self._append(error)
        return relative_size

    def _operator_norm(self, error: Array) -> tuple[float, Array]:
        """The largest error for interface values of at most 1, and the values that cause it.

        At a dof the error is largest if each interface value has the sign of its row's entry.
        """
        comm = self._problem.comm
        by_dof = summed(comm, np.abs(error).sum(axis=0))
        worst_dof = by_dof.argmax()
        signs = concatenated(comm, np.sign(error[:, worst_dof]))
        return by_dof[worst_dof], signs

    def _append(self, mode: Array) -> None:
        expansion = self._expansion
        if expansion.is_full:
            needed = _MEMORY_WHILE_GROWING * expansion.modes.nbytes
            with collective_errors(self._problem.comm):
                require_memory(needed, f'"{self._problem.system.dofs.name}"', REMEDY)
        expansion.append(mode)
        self._bar.update()

    def _check(self, points: list[Array]) -> None:
        """Add spot checks, except where a step has solved already."""
        self._checks.add([point for point in points if point.tobytes() not in self._solved_points])

    def _judge(self) -> _Verdict:
        """Test the modes, and drop the last of them from the working ones while the rest pass."""
        errors_with = self._checks.errors_of(self._expansion)
        working = len(self._expansion.galerkin)
        errors = errors_with(working)
        working_error = errors.max(initial=0.0)
        while working > 0:
            error_with_fewer = self._known_error(errors_with, working - 1)
            if error_with_fewer > self._target:
                break
            working -= 1
            working_error = error_with_fewer
        return _Verdict(errors, working, working_error)

    def _known_error(self, errors_with: ErrorsByModeCount, mode_count: int) -> float:
        """The largest error of so many modes that a check or a step has seen."""
        at_checks = errors_with(mode_count).max(initial=0.0)
        return max(at_checks, self._error_by_mode_count[mode_count])

    def _require_tolerance(self, verdict: _Verdict) -> None:
        """Refuse a result that stalled above the tolerance, or a tolerance below round-off."""
        error = max(verdict.error, np.finfo(float).eps)
        if self._has_stalled():
            error = max(error, min(self._history[-3:]))
        if not error <= self._tol:
            raise self._failure(error, "round-off allows no better; raise tol")

    def _has_stalled(self) -> bool:
        """Whether the error has stopped falling: briefly near round-off, or for long anywhere."""
        history = self._history
        window = max(_LEAST_WINDOW, len(history) // 4)
        if len(history) < 2 * window:
            return False
        recent = history[-window:]
        earlier = history[-2 * window : -window]

        term_count = max(len(self._problem.theta), len(self._problem.beta))
        is_late = len(history) > _PATIENCE + 2 * term_count
        if is_late and np.median(recent) > _LEAST_FALL * np.median(earlier):
            return True
        return max(earlier) / 2 <= max(recent) < _NEAR_ROUND_OFF

    def _forecast_exceeds(self, most: int) -> bool:
        """Whether the rate of convergence so far, which only slows, takes more than most steps."""
        history = self._history
        if len(history) < _STEPS_BEFORE_FORECAST:
            return False
        first_error = max(history[:_LEAST_WINDOW])
        last_error = max(*history[-_LEAST_WINDOW:], self._tol)
        gain_per_step = np.log(first_error / last_error) / len(history)
        needed_gain = np.log(first_error / self._tol)
        return bool(gain_per_step * most < needed_gain)

    def _failure(self, error: float, remedy: str) -> ConvergenceError:
        name = self._problem.system.dofs.name
        return ConvergenceError(
            f'training "{name}" did not converge: {len(self._expansion)} modes leave an '
            f"error of {error:.1e}, above the local tolerance {self._tol:.1e}; {remedy}"
        )

    def _finish(self, working: int) -> BlockBasis:
        """The trained modes, whole on every rank, with the largest |phi| of each."""
        varied = self._problem.varied
        corners = self._box.corners(self._rng, _AMPLITUDE_CORNERS, varied)
        samples = self._box.sample(self._rng, _AMPLITUDE_SAMPLES)
        landmarks = self._box.at_landmarks(self._rng, _AMPLITUDE_LANDMARKS, varied)
        phi = self._expansion.phi(np.vstack([corners, samples, landmarks]))
        return BlockBasis(
            modes=self._expansion.whole_modes(),
            galerkin=self._expansion.galerkin,
            working=working,
            amplitudes=np.abs(phi).max(axis=0),
        )
