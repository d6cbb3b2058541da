"""Exact solutions at points where no mode was added, against which block PGD is tested.

A check of all unit traces would cost as much as a mode. So a check solves only for up to three
*probes*: combinations of the rows that are likely to show the largest error. These are interface
values of 1 everywhere, and the signs that made the error largest in the last two steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, largest
from ...base.parallel import summed
from .expansion import GrowingExpansion
from .problems import BlockProblem

# The error at each checked point, if a solve uses so many modes besides the fixed one.
ErrorsByModeCount = Callable[[int], Array]


class _SpotCheck(NamedTuple):
    """The exact solution for some probes at one point.

    Attributes:
        point: The parameter values.
        probe_set: The number of the set of probes that was used.
        exact: The solution for each probe, shape ``(probes, free)``.
        scale: The size against which an error counts; 0 if none does.
    """

    point: Array
    probe_set: int
    exact: Array
    scale: float


class SpotChecks:
    """All checks of one problem so far. They are kept, and hold for every later expansion."""

    def __init__(self, problem: BlockProblem) -> None:
        self._problem = problem
        self._worst_signs: list[Array] = []  # the latest first
        self._probe_sets: list[Array] = []
        self._checks: list[_SpotCheck] = []

    @property
    def points(self) -> Array:
        """The checked parameter values, shape ``(n, P)``."""
        parameter_count = len(self._problem.system.dofs.parameters)
        points = np.array([check.point for check in self._checks])
        return points.reshape(len(self._checks), parameter_count)

    def note_worst_signs(self, signs: Array) -> None:
        """Remember the interface values of 1 or -1 that gave the latest error its largest entry."""
        self._worst_signs = [signs, *self._worst_signs[:1]]

    def add(self, points: list[Array]) -> None:
        """Solve exactly at each point, for the present probes. Collective."""
        problem = self._problem
        probes = np.vstack([np.ones(problem.row_count), *self._worst_signs])
        probes = probes[: problem.row_count]  # more probes than rows would tell nothing new
        probe_set = len(self._probe_sets)
        self._probe_sets.append(probes)
        for point in points:
            exact = problem.solve_combinations(point, probes)
            scale = problem.error_scale(point, exact)
            self._checks.append(_SpotCheck(point, probe_set, exact, scale))

    def errors_of(self, expansion: GrowingExpansion) -> ErrorsByModeCount:
        """The errors of an expansion as it is, wherever it is cut. Collective, as is the result."""
        comm = self._problem.comm
        local_rows = self._problem.local_rows
        points = self.points
        # For each set of probes, every mode's answer to them: shape (M, probes, free).
        probed_modes = [
            summed(comm, probes[:, local_rows] @ expansion.modes) for probes in self._probe_sets
        ]

        def errors_with(count: int) -> Array:
            errors = []
            for check, phi in zip(self._checks, expansion.phi(points, count), strict=True):
                modes = probed_modes[check.probe_set][: len(phi)]
                error = largest(np.tensordot(phi, modes, 1) - check.exact)
                errors.append(error / (check.scale or np.inf))
            # Decisions rest on these, so round-off must not set the ranks apart.
            return comm.bcast(np.nan_to_num(errors, nan=np.inf))

        return errors_with
