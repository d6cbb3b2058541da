"""The online phase in time: from inputs over time to a trajectory, and its outputs."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import finite_number
from ..base.arrays import Array
from ..base.errors import warn_user
from ..problem.restraint import require_steady_state
from ..results.domain import Domain
from ..results.extremes import States
from ..results.outputs import ModelOutputs
from ..results.solutions import Expansion, NodalSolution, SpanSolution
from .dynamics import Trajectory
from .evolution import Unstable
from .inputs import read_inputs, read_times
from .loads import signal_of
from .outputs import OutputsInTime
from .starts import KrylovMemory, Request, Source, Start

_FULL_ORDER_TOL = 1e-8  # of a run of a model that is not trained
_TIGHTER_FOR_FIELDS = 30  # derivatives are less accurate than the unknown
_TIGHTEST_FOR_FIELDS = 1e-9  # fields alone never tighten a tolerance below this
_SLACK = 1 + 1e-6  # by which a run may exceed the trained time scales


class Run(NamedTuple):
    """A simulation: the times, the parameter values at each, the states, and how it began."""

    times: Array
    values: Array
    trajectory: Trajectory
    start: Start


def tolerance_of_runs(tol: float, domain: Domain) -> float:
    """The error that the unknown may have in a run. ``tol`` is the model's, or 0 if untrained."""
    tol = tol or _FULL_ORDER_TOL
    if not domain.field_names:
        return tol
    return max(tol / _TIGHTER_FOR_FIELDS, min(tol, _TIGHTEST_FOR_FIELDS))


class Simulation:
    """What the runs of one model share. Every rank does all of the work.

    Args:
        outputs: The model's outputs, on its domain.
        source: Gives the small system of each run.
        tol: The relative error of a run.
        time_scales: The shortest and the longest time that the model was trained for, if any.
        no_steady_state: Why the model has no steady state, if it has none.
    """

    def __init__(
        self,
        outputs: ModelOutputs,
        source: Source,
        tol: float,
        time_scales: tuple[float, ...],
        no_steady_state: str,
    ) -> None:
        self.outputs = outputs
        self.domain = outputs.domain
        self.source = source
        self.time_scales = time_scales
        self._tol = tol
        self._no_steady_state = no_steady_state

    @cached_property
    def constant(self) -> Array:
        """The parameters that a run may not change: those of the matrices, and of the shape."""
        return np.union1d(self.source.operator_parameters, self.domain.shape_parameters())

    @cached_property
    def linear_outputs(self) -> OutputsInTime:
        """Evaluates all outputs but the extremes."""
        return OutputsInTime(self.outputs)

    def read(self, values: Any, times: Any, initial: Any) -> tuple[Array, Array, float | str]:
        """A caller's times, the values at each, and ``initial``: a number or ``"steady"``."""
        times = read_times(times)
        values = read_inputs(self.domain.box, values, len(times), self.constant)
        if not isinstance(initial, str):
            uniform = finite_number(initial, 'initial (a number, "steady" or history[i])')
            return times, values, uniform
        if initial != "steady":
            raise ValueError(f'initial must be a number, "steady" or a state, not "{initial}"')
        require_steady_state(self._no_steady_state)
        return times, values, initial

    def run(
        self,
        times: Array,
        values: Array,
        initial: float | str | NodalSolution,
        memory: KrylovMemory | None = None,
    ) -> Run:
        """Follow the inputs from the first time to the last.

        ``memory`` is the Krylov space of the run that gave ``initial``, if there is one.
        """
        # 1. The loads' coefficients as polynomials in time, on steps as short as they need.
        signal = signal_of(self.source.load_law, self.domain.box, times, values, self._tol / 10)
        # 2. A small system for this operator: the trained one, or one made for these loads.
        time_scales = self._time_scales_of(times)
        start = self.started(Request(values[0], signal, initial, time_scales, memory))
        # 3. The exact solution of that system.
        return Run(times, values, start.dynamics.run(start.initial_heat, signal), start)

    def started(self, request: Request) -> Start:
        """The small system for a run. An unstable one is refused."""
        try:
            start = self.source.start(request)
            _ = start.dynamics.evolution  # finding its eigenvalues tells whether it is stable
        except Unstable:
            where = self.domain.box.describe(request.values, self.constant)
            raise ValueError(
                f"the problem is unstable at {where}: it has a solution that grows without bound; "
                "check the signs in a, or narrow the ranges"
            ) from None
        return start

    def state(self, run: Run, index: int) -> NodalSolution:
        """The unknown at one time of a run. The first is the initial state, as it was given."""
        if index:
            (coordinates,) = run.trajectory.coordinates(np.array([index]))
        else:
            coordinates = run.start.initial_coordinates
        expansion = Expansion(run.start.dynamics.span, coordinates)
        return SpanSolution(run.values[index], expansion, self.domain.starts)

    def outputs_at(self, run: Run, indices: Array) -> Array:
        """All outputs at some times of a run, whose indices rise: shape ``(outputs, times)``."""
        trajectory = run.trajectory
        if len(indices) < len(run.times):
            trajectory = trajectory.at(indices)
        values = run.values[indices]
        initial = run.start.initial_coordinates if indices[0] == 0 else None
        outputs = self.linear_outputs.along(trajectory, values, initial)
        if self.outputs.names.extremes:
            coordinates = trajectory.coordinates(slice(None))
            if initial is not None:
                coordinates[0] = initial
            states = States(trajectory.dynamics.span, values, coordinates)
            self.outputs.extremes.fill_in(outputs, states)
        return outputs

    def _time_scales_of(self, times: Array) -> tuple[float, float]:
        """The time scales at which a run must be accurate. Warns of any that were not trained."""
        steps = np.diff(times)
        if not steps.any():
            any_time = self.time_scales[0] if self.time_scales else 1.0
            return any_time, any_time
        shortest = float(steps[steps > 0].min())
        longest = float(times[-1] - times[0])
        if not self.time_scales:
            return shortest, longest

        trained_shortest, trained_longest = self.time_scales
        if _SLACK * shortest < trained_shortest or longest > _SLACK * trained_longest:
            warn_user(
                f"simulate: the times span {shortest:.3g} to {longest:.3g}, but the model was "
                f"trained for time scales from {trained_shortest:g} to {trained_longest:g}, and "
                "tol holds only for those; train with wider time_scales"
            )
        return min(max(shortest, trained_shortest), longest), longest
