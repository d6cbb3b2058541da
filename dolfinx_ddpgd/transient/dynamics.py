"""The small system that stands for a model during a run, and its solution.

The unknown is ``u = V z + g(t)``: a combination of fixed vectors V, plus the boundary values g.
Projected on V, the equation ``M du/dt + A u = b`` becomes::

    d/dt (M z - h) + A z = f,      f = V^T (b - A g),      h = -V^T M g.

From here on M and A are the projected matrices. Both f and h are linear in the loads'
coefficients y(t). If g jumps, dh/dt does not exist and z jumps too. The change of variable::

    w = M z - h,      dw/dt = f - A z

avoids that derivative. w is the projection of ``M u``, which is continuous. It is called the
*stored heat*, after what it is in heat conduction.

So one state has four forms:

- the *unknowns* z;
- the *stored heat* w, which is handed from one run to the next;
- the *state* p, a linear map of w in which the system is easy to integrate (see ``evolution``);
- the *coordinates* in a ``Span``, from which fields and outputs are read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..results.solutions import Span
from .evolution import Evolution, evolution_of
from .loads import LoadSignal
from .long_runs import LongRun


class CoordinateMaps(NamedTuple):
    """A state's coordinates are the real part of ``p @ of_state + y @ of_signal``."""

    of_state: Array
    of_signal: Array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``d/dt (M z - y @ inertia) + A z = y @ loads``, for the loads' R coefficients y(t).

    A state's coordinates in the span are z, then the coefficients of the boundary values, and
    last the weight of a vector that only the initial state of a run has.

    Attributes:
        mass: M, shape ``(size, size)``.
        stiffness: A, shape ``(size, size)``.
        loads: The terms of f, shape ``(R, size)``.
        inertia: The terms of h, shape ``(R, size)``.
        boundary_terms: The number of terms of the boundary values. Their coefficients end y.
        span: The fields that the coordinates stand for.
        time_scales: The shortest and the longest time for which the system holds.
        real: Whether the state p must be real.
    """

    mass: Array
    stiffness: Array
    loads: Array
    inertia: Array
    boundary_terms: int
    span: Span
    time_scales: tuple[float, ...]
    real: bool = False

    @property
    def size(self) -> int:
        """The number of unknowns z."""
        return len(self.mass)

    @property
    def coordinate_count(self) -> int:
        """The number of a state's coordinates in the span."""
        return self.size + self.boundary_terms + 1

    @cached_property
    def evolution(self) -> Evolution:
        """The system in the state p. Raises ``Unstable`` if a solution grows."""
        shortest, longest = self.time_scales
        central_rate = 1 / math.sqrt(shortest * longest)
        typical_heat = self.mass.sum(axis=0)  # stands for any initial state
        excitations = np.vstack([self.loads, self.inertia, typical_heat])
        return evolution_of(self.mass, self.stiffness, central_rate, excitations, self.real)

    @cached_property
    def forcing(self) -> Array:
        """The matrix in ``dp/dt = y @ forcing - rates p``, shape ``(R, size)``."""
        evolution = self.evolution
        return self.loads @ evolution.from_heat.T - evolution.apply_rates(self._inertia_as_states)

    @cached_property
    def to_coordinates(self) -> CoordinateMaps:
        """The matrices that take p and y to a state's coordinates."""
        # The unknowns are z = to_unknowns @ (p + from_heat @ h).
        to_unknowns = self.evolution.to_unknowns
        of_state = np.zeros((self.size, self.coordinate_count), to_unknowns.dtype)
        of_state[:, : self.size] = to_unknowns.T

        term_count = len(self.loads)
        of_signal = np.zeros((term_count, self.coordinate_count))
        of_signal[:, : self.size] = (self._inertia_as_states @ to_unknowns.T).real
        # The coefficients of the boundary values are coordinates themselves.
        first_boundary_term = term_count - self.boundary_terms
        of_signal[first_boundary_term:, self.size : -1] = np.eye(self.boundary_terms)
        return CoordinateMaps(of_state, of_signal)

    def stored_heat(self, unknowns: Array, y: Array) -> Array:
        """``w = M z - h``, for the unknowns z and the loads' coefficients y."""
        return self.mass @ unknowns - y @ self.inertia

    def run(self, initial_heat: Array, signal: LoadSignal) -> "Trajectory":
        """The solution at the signal's times, from the stored heat w at the first."""
        initial_state = self.evolution.from_heat @ initial_heat
        states = self.evolution.run(initial_state, self.forcing, signal)
        return Trajectory(self, states, signal.values, signal.slopes)

    @cached_property
    def _inertia_as_states(self) -> Array:
        """The terms of ``from_heat @ h``, shape ``(R, size)``."""
        return self.inertia @ self.evolution.from_heat.T


class Trajectory(NamedTuple):
    """A solution of some dynamics at T times.

    Attributes:
        dynamics: The system that it solves.
        states: p, shape ``(T, size)``.
        y: The loads' coefficients, shape ``(T, R)``.
        y_slopes: Computes dy/dt, which only the outputs that read a rate of change need.
    """

    dynamics: Dynamics
    states: Array | LongRun
    y: Array
    y_slopes: Callable[[], Array]

    def coordinates(self, indices: Array | slice) -> Array:
        """The coordinates in the dynamics' span at some of the times, a row for each."""
        maps = self.dynamics.to_coordinates
        of_states = (self.states[indices] @ maps.of_state).real
        return of_states + self.y[indices] @ maps.of_signal

    def functionals(self, matrix: Array) -> Array:
        """``coordinates @ matrix`` at all times, without forming the coordinates."""
        maps = self.dynamics.to_coordinates
        of_states = (self.states @ (maps.of_state @ matrix)).real
        return of_states + self.y @ (maps.of_signal @ matrix)

    def at(self, indices: Array) -> "Trajectory":
        """The trajectory at only some of its times."""
        return Trajectory(
            dynamics=self.dynamics,
            states=self.states[indices],
            y=self.y[indices],
            y_slopes=lambda: self.y_slopes()[indices],
        )

    def derivative(self) -> "Trajectory":
        """dp/dt and dy/dt in place of p and y, so that all coordinates are rates of change."""
        dynamics = self.dynamics
        state_slopes = self.y @ dynamics.forcing - dynamics.evolution.apply_rates(self.states[:])
        return self._replace(states=state_slopes, y=self.y_slopes())
