"""The online phase in time: from inputs over time to a trajectory."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import finite_number
from ..base.arrays import Array, join
from ..problem.outputs import UNKNOWN
from ..results.coupled import BySpan, Coupled
from ..transient.assembly import Assembled
from ..transient.dynamics import Trajectory
from ..transient.evolution import Unstable
from ..transient.inputs import read_inputs, read_times, signal_of
from ..transient.krylov import FullOrderSource
from ..transient.outputs import OutputsInTime
from ..transient.projected import Projected
from ..transient.starts import Request, Source, Start
from .online import Online

_FULL_ORDER = 1e-8  # the tolerance in time of a model that is not trained
_SLACK = 1 + 1e-6  # by which a run may exceed the trained time scales


class Run(NamedTuple):
    """A simulation: the times, the values at each, the states, and how it began."""

    times: Array
    values: Array
    trajectory: Trajectory
    start: Start


class Simulation:
    """What the runs of one model share. Every rank does all of the work."""

    def __init__(self, online: Online) -> None:
        self.online, self._structure = online, online.structure
        if not self._structure.has_mass:
            raise ValueError(
                "this model is steady: it has no mass, or was trained without time_scales; pass "
                "mass= to decompose or to every Subdomain, and time_scales= to train"
            )
        reports = [part.report.tol for part in self._structure.parts if part.report]
        self._tol = self._structure.tol or min(reports, default=_FULL_ORDER)
        if self._structure.field_names:
            self._tol = max(self._tol / 30, min(self._tol, 1e-9))  # derivatives are less accurate

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, (self.online,)

    def read(self, values: Any, times: Any, initial: Any) -> tuple[Array, Array, float | str]:
        """A caller's times, the values at each, and an initial state that is no solution."""
        times = read_times(times)
        values = read_inputs(self._structure.box, values, len(times), self.constant)
        if isinstance(initial, str):
            if initial != "steady":
                raise ValueError(f'initial must be a number, "steady" or a state, not "{initial}"')
            self.online.require_steady_state()
            return times, values, initial
        return times, values, finite_number(initial, 'initial (a number, "steady" or history[i])')

    def run(self, times: Array, values: Array, initial: float | str | Coupled, memory: Any) -> Run:
        """Follow the inputs from the first time to the last."""
        # 1. The loads' coefficients as polynomials in time, on steps as short as they need.
        signal = signal_of(
            self.source.coefficient, self._structure.box, times, values, self._tol / 10
        )
        # 2. A small system for this operator: the trained one, or one made for these loads.
        start = self.started(Request(values[0], signal, initial, self._time_scales(times), memory))
        # 3. Its exact solution.
        return Run(times, values, start.dynamics.run(start.stored, signal), start)

    def coupled(self, run: Run, index: int) -> Coupled:
        """One state. The first is the initial one, as it was given."""
        coordinates = run.trajectory.coordinates(np.array([index]))[0] if index else run.start.first
        return BySpan(run.values[index], self._structure, run.start.dynamics.span, coordinates)

    def outputs(self, run: Run, rows: Array) -> Array:
        """Shape ``(outputs, states)``, for these rising numbers of states."""
        whole, from_start = run.trajectory, rows[0] == 0
        some = whole
        if len(rows) < len(run.times):
            some = Trajectory(
                whole.dynamics, whole.states[rows], whole.signal[rows], lambda: whole.slopes()[rows]
            )
        outputs = self.linear_outputs(
            some, run.values[rows], run.start.first if from_start else None
        )
        if self.online.output_names.extremes:
            span, coordinates = whole.dynamics.span, some.coordinates(slice(None))
            coordinates[rows == 0] = run.start.first

            def state(i: int) -> Coupled:
                return BySpan(run.values[rows[i]], self._structure, span, coordinates[i])

            self.online.extremes.fill_over_time(outputs, span, coordinates, state)
        return outputs

    def started(self, request: Request) -> Start:
        """The small system for a run."""
        try:
            start = self.source.start(request)
            _ = start.dynamics.evolution
        except Unstable:
            where = self._structure.box.describe(request.values, self.constant)
            raise ValueError(
                f"the problem is unstable at {where}: it has a solution that grows without bound; "
                "check the signs in a, or narrow the ranges"
            ) from None
        return start

    def _time_scales(self, times: Array) -> tuple[float, float]:
        """Those at which a run must be accurate. It warns of any that were not trained."""
        steps, trained = np.diff(times), self._structure.time_scales
        if not steps.any():
            return (trained[0], trained[0]) if trained else (1.0, 1.0)
        shortest, longest = float(steps[steps > 0].min()), float(times[-1] - times[0])
        if trained and (_SLACK * shortest < trained[0] or longest > _SLACK * trained[1]):
            warnings.warn(
                f"simulate: the times span {shortest:.3g} to {longest:.3g}, but the model was "
                f"trained for time scales from {trained[0]:g} to {trained[1]:g}, and tol holds "
                "only for those; train with wider time_scales",
                stacklevel=4,
            )
        return min(max(shortest, trained[0] if trained else 0.0), longest), longest

    @cached_property
    def source(self) -> Source:
        if self.online.has_ports:
            return Projected(self.online.span, self._structure.time_scales, self._tol)
        return FullOrderSource(Assembled(self._structure), self._tol, self.nodal)

    @cached_property
    def constant(self) -> Array:
        """The parameters that a run may not change. The mesh stands still, too."""
        movers = self.online.field_map.movers(np.arange(len(self._structure.widths)))
        return np.union1d(self.source.constant, movers)

    @cached_property
    def linear_outputs(self) -> OutputsInTime:
        return OutputsInTime(self.online.field_map, self.online.meshes, self.online.output_names)

    def nodal(self, coupled: Coupled) -> Array:
        """All dofs of a solution, as a span has them."""
        if (expansion := coupled.expansion()) is not None:
            return expansion[0].field(expansion[1])
        found: dict[int, Array] = {}
        for mesh in self.online.meshes:
            (reading,) = mesh.everywhere(UNKNOWN)
            fields = reading.nodal(coupled, np.arange(len(mesh.members)))
            found.update(zip(mesh.members.tolist(), fields, strict=True))
        return join((found[p] for p in sorted(found)), float)
