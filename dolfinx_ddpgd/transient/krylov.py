"""Dynamics from the full-order equations, by a rational Krylov method, when a run starts.

The Laplace transform of the response to a right-hand side b is ``(A + s M)^-1 b``. Its Taylor
series around a shift s has the terms ``((A + s M)^-1 M)^k (A + s M)^-1 b``, so a basis of the
first few holds the response at times near 1 / s. This is the rational Krylov method of Ruhe (1984),
in block form, with one shift for each band of times.

The basis grows until the responses to steps of the run's own loads stop changing. That takes a few
factorisations and some dozens of substitutions, however many times the run has.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import ConvergenceError
from ..base.rows import peaks
from ..problem.factorisation import Factorisation
from ..results.solutions import NodalSolution
from ..separated.coefficients import Coefficients
from .assembly import Assembled
from .evolution import Unstable
from .loads import LoadLaw, LoadSignal
from .projection import GrowingProjection, RunEquations
from .starts import KrylovMemory, Request, Start

# One shift serves times up to this ratio. A narrower band would save substitutions, but each band
# costs a factorisation.
_BAND_RATIO = 300
# The shift is so many times the rate of a band's middle. That was fastest for heat in 2D and 3D.
_SHIFT_FACTOR = 6.0
# The responses are compared at so many times of a band, which are at most about twofold apart.
_TIMES_IN_A_BAND = 9
# The basis grows by so many blocks between two checks. One block alone may change little by chance.
_BLOCKS_IN_A_ROUND = 3
# A band that has not converged after so many rounds never will.
_MOST_ROUNDS = 100
# A run that goes on from another is likely one of many, and prepares for so many of its length.
_RUNS_AHEAD = 100
# The steps of such runs differ by round-off, and may be shorter than prepared for by this share.
_STEP_ROUND_OFF = 1e-6


class FullOrderSource:
    """The ``Source`` that projects the full-order equations on a Krylov space for each run.

    Args:
        assembled: The model's equations.
        tol: The relative max-norm error of a run.
    """

    def __init__(self, assembled: Assembled, tol: float) -> None:
        self._assembled = assembled
        self._tol = tol
        self._factorisation: Factorisation | None = None
        self.operator_parameters = assembled.operator_parameters

        of_load = assembled.load.coefficients
        of_boundary = assembled.boundary.coefficients
        coefficients = Coefficients.stacked(of_load.arity, [of_load, of_boundary])
        frames = assembled.domain.frames
        self.load_law = LoadLaw(
            at=lambda values: coefficients(frames.with_frozen(values)),
            families=coefficients.families,
        )

    def start(self, request: Request) -> Start:
        """Prepare a run, on the space of the run before it if that still holds."""
        memory = request.memory
        initial = request.initial
        samples = request.signal.samples
        same_operator = memory is not None and memory.operator_key == self._operator_key(request)
        if memory is None or not same_operator or not isinstance(initial, NodalSolution):
            directions = self.load_law.directions(samples, self._tol)
            return self._on_new_space(request, directions, request.time_scales)

        # A new space keeps the earlier directions too, since a controller's loads come back.
        all_samples = np.vstack([memory.load_directions, samples])
        directions = self.load_law.directions(all_samples, self._tol)
        if len(directions) == len(memory.load_directions):
            start = self._on_remembered_space(request, memory, initial)
            if start is not None:
                return start
        shortest, longest = request.time_scales
        longest = max(longest, _RUNS_AHEAD * request.signal.duration)
        return self._on_new_space(request, directions, (shortest, longest))

    def _operator_key(self, request: Request) -> bytes:
        """A key that is equal for two runs if their matrices are."""
        return request.values[self.operator_parameters].tobytes()

    def _on_remembered_space(
        self, request: Request, memory: KrylovMemory, initial: NodalSolution
    ) -> Start | None:
        """The start from a state of an earlier run; None if its space does not hold that long."""
        dynamics = memory.dynamics
        shortest, _ = request.time_scales
        shortest_held, _ = dynamics.time_scales
        time_left = memory.time_left - request.signal.duration
        if shortest < (1 - _STEP_ROUND_OFF) * shortest_held or time_left < 0:
            return None

        expansion = initial.expansion()
        assert expansion is not None
        coordinates = expansion.coordinates
        if coordinates[-1] != 0:
            return None  # it is that run's initial field, which is no combination of the basis
        (y,) = self.load_law.at(initial.values[None])
        heat = dynamics.stored_heat(coordinates[: dynamics.size], y)
        return Start(dynamics, heat, coordinates, memory._replace(time_left=time_left))

    def _on_new_space(
        self, request: Request, directions: Array, time_scales: tuple[float, float]
    ) -> Start:
        """The start on a space that is grown for these directions of y and these time scales."""
        equations = RunEquations(self._assembled, request.values, time_scales, self._factorisation)
        self._factorisation = equations.factorisation
        initial_field = self._initial_field(request, equations)
        projection = krylov_projection(equations, directions, initial_field, self._tol)

        dynamics = projection.dynamics(initial_field, request.real)
        coordinates = np.zeros(dynamics.coordinate_count)
        coordinates[-1] = 1.0  # the initial field is the last vector of the span
        _, longest = time_scales
        time_left = longest - request.signal.duration
        memory = KrylovMemory(dynamics, self._operator_key(request), directions, time_left)
        return Start(dynamics, projection.stored_heat(initial_field), coordinates, memory)

    def _initial_field(self, request: Request, equations: RunEquations) -> Array:
        """The initial state of a run, on all dofs."""
        initial = request.initial
        if isinstance(initial, NodalSolution):
            return self._assembled.domain.dof_values(initial)
        if isinstance(initial, str):
            return equations.steady_field(request.signal.values[0])
        return initial * self._assembled.uniform


class _TimeBand(NamedTuple):
    """A shift, and some rising times from the range that it serves."""

    shift: float
    times: Array


def _time_bands(time_scales: tuple[float, float]) -> Iterator[_TimeBand]:
    """Bands of one ratio that cover the time scales, the slowest first."""
    shortest, longest = time_scales
    count = max(math.ceil(math.log(longest / shortest, _BAND_RATIO)), 1)
    edges = np.geomspace(longest, shortest, count + 1)
    for late, early in itertools.pairwise(edges):
        middle = math.sqrt(early * late)
        yield _TimeBand(_SHIFT_FACTOR / middle, np.geomspace(early, late, _TIMES_IN_A_BAND))


def krylov_projection(
    equations: RunEquations, directions: Array, initial_field: Array, tol: float
) -> GrowingProjection:
    """The equations projected on a rational Krylov space that holds a run.

    Args:
        equations: The full-order equations.
        directions: Rows that span the values of the loads' coefficients y.
        initial_field: The initial state, on all dofs.
        tol: The relative max-norm error of the responses.
    """
    projection = GrowingProjection(equations)
    probes = _Probes(projection, directions, initial_field)
    rhs = np.vstack(
        [
            directions @ equations.loads,
            directions @ equations.inertia,
            equations.stored_heat(initial_field),
        ]
    )
    # Each band goes on from the last block of the band before.
    for band in _time_bands(equations.time_scales):
        before = probes.responses(band.times)
        for _ in range(_MOST_ROUNDS):
            for _ in range(_BLOCKS_IN_A_ROUND):
                rhs = _add_block(projection, band.shift, rhs)
            after = probes.responses(band.times)
            is_exact = not len(rhs)  # no vector was new, so the space is invariant
            # The change only estimates the error, so it gets half of the tolerance.
            if is_exact or probes.agree(before, after, tol / 2):
                break
            before = after
        else:
            raise ConvergenceError(
                f"the response in time did not converge to {tol:g} with {len(projection.basis)} "
                "vectors; check that the problem is stable, and that the times are not needlessly "
                "fine"
            )
    return projection


def _add_block(projection: GrowingProjection, shift: float, rhs: Array) -> Array:
    """Add ``(A + shift M)^-1 rhs`` to the basis. Returns the next right-hand sides, ``M v``."""
    equations = projection.equations
    rhs = rhs[peaks(rhs) > 0]
    added = projection.extend(equations.solve(shift, rhs))
    return (equations.mass @ added.T).T


class _Probe(NamedTuple):
    """A simple run whose response is watched while the basis grows.

    Attributes:
        y: The loads' coefficients, from time 0 on.
        from_rest: Whether it starts from zero, and not from the initial field.
        least_size: The largest of its boundary values or initial values. Errors count against
            this while the unknowns are smaller.
    """

    y: Array
    from_rest: bool
    least_size: float


class _Probes:
    """The test of convergence: a step of y in each direction, and the initial field's decay.

    The problem is linear, so every run with such loads is a superposition of these responses.
    """

    def __init__(
        self, projection: GrowingProjection, directions: Array, initial_field: Array
    ) -> None:
        self._projection = projection
        self._initial_field = initial_field
        boundary_sizes = peaks(projection.equations.boundary_values(directions))
        self._probes = [
            _Probe(y, from_rest=True, least_size=size)
            for y, size in zip(directions, boundary_sizes, strict=True)
        ]
        if initial_field.any():
            no_load = np.zeros(directions.shape[1])
            self._probes.append(_Probe(no_load, from_rest=False, least_size=largest(initial_field)))

    def responses(self, times: Array) -> Array | None:
        """The unknowns z on the present basis, shape ``(probes, times, size)``.

        Returns None if the projection is unstable, which a larger basis may cure.
        """
        projection = self._projection
        dynamics = projection.dynamics(self._initial_field)
        step_lengths = np.diff(times, prepend=0.0)
        responses = np.empty((len(self._probes), len(times), dynamics.size))
        for probe, response in zip(self._probes, responses, strict=True):
            if probe.from_rest:
                heat = np.zeros(dynamics.size)
            else:
                heat = projection.stored_heat(self._initial_field)
            try:
                trajectory = dynamics.run(heat, LoadSignal.constant(probe.y, step_lengths))
            except Unstable:
                if projection.equations.factorisation.system.symmetric:
                    raise  # the true slowest rate is then at most the projection's
                return None
            after_start = trajectory.coordinates(slice(1, None))
            response[:] = after_start[:, : dynamics.size]
        return responses

    def agree(self, before: Array | None, after: Array | None, tol: float) -> bool:
        """Whether the responses on a smaller basis and on the present one differ by ``tol``."""
        if before is None or after is None:
            return False
        changes = after.copy()
        changes[:, :, : before.shape[2]] -= before
        for probe, response, change in zip(self._probes, after, changes, strict=True):
            # The first time is mostly the worst, and alone costs far less than all.
            if not self._is_small(change[:1], response[:1], probe.least_size, tol):
                return False
            if not self._is_small(change, response, probe.least_size, tol):
                return False
        return True

    def _is_small(self, change: Array, response: Array, least_size: float, tol: float) -> bool:
        """Whether a change is at each time within ``tol`` of what the response has reached."""
        fields = np.vstack([response, change]) @ self._projection.basis.vectors
        sizes, errors = np.split(peaks(fields), 2)
        reached = np.maximum.accumulate(np.maximum(sizes, least_size))
        return not (errors > tol * reached).any()
