"""The small system that stands for a model during a run, and its solution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..results.solutions import Span
from .evolution import Evolution, evolution_of
from .inputs import Signal
from .long_runs import LongRun


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``d/dt (M z - y @ inertia) + A z = y @ loads``, for the loads' coefficients y(t).

    A state's coordinates in the span are z, then the last ``boundary`` of y, then the weight of
    the span's last vector, which only the state that a run starts from has.

    Attributes:
        mass: M.
        stiffness: A.
        loads: ``(R, size)``.
        inertia: Likewise.
        boundary: The number of terms of the boundary values.
        span: The fields that the coordinates stand for.
        time_scales: The shortest and the longest time for which it holds.
        real: Whether its state must be real.
        subspace: Orthonormal rows in whose span z stays, if that is known for a run.
    """

    mass: Array
    stiffness: Array
    loads: Array
    inertia: Array
    boundary: int
    span: Span
    time_scales: tuple[float, ...]
    real: bool = False
    subspace: Array | None = None

    @property
    def count(self) -> int:
        """The number of coordinates."""
        return len(self.mass) + self.boundary + 1

    @cached_property
    def evolution(self) -> Evolution:
        """Its exact integrator."""
        shift = 1 / np.sqrt(np.prod(self.time_scales))
        exciting = np.vstack([self.loads, self.inertia, self.mass.sum(axis=0)])
        basis = self.subspace
        if basis is None:
            return evolution_of(self.mass, self.stiffness, shift, exciting, self.real)
        mass, stiffness = (basis @ matrix @ basis.T for matrix in (self.mass, self.stiffness))
        symmetric = (mass + mass.T) / 2, (stiffness + stiffness.T) / 2
        rates, into, out = evolution_of(*symmetric, shift, exciting @ basis.T, self.real)
        return Evolution(rates, into @ basis, basis.T @ out)

    @cached_property
    def forcing(self) -> Array:
        """``dp/dt = y @ forcing - rates p``."""
        evolution = self.evolution
        return self.loads @ evolution.into.T - evolution.decayed(self.inertia @ evolution.into.T)

    @cached_property
    def to_coordinates(self) -> tuple[Array, Array]:
        """The matrices that take p and y to their shares of a state's coordinates."""
        evolution, size, terms = self.evolution, len(self.mass), len(self.loads)
        of_state = np.pad(evolution.out.T, ((0, 0), (0, self.boundary + 1)))
        of_signal = (self.inertia @ evolution.into.T @ of_state).real.copy()
        of_signal[terms - self.boundary :, size:-1] = np.eye(self.boundary)
        return of_state, of_signal

    def stored(self, unknowns: Array, signal: Array) -> Array:
        """w for these z and y."""
        return self.mass @ unknowns - signal @ self.inertia

    def run(self, stored: Array, signal: Signal) -> "Trajectory":
        """The solution that starts with this w."""
        states = self.evolution.run(self.evolution.into @ stored, self.forcing, signal)
        return Trajectory(self, states, signal.values, signal.slopes)


class Trajectory(NamedTuple):
    """States p of some dynamics, with y at each, and a function that gives dy/dt."""

    dynamics: Dynamics
    states: Array | LongRun
    signal: Array
    slopes: Callable[[], Array]

    def coordinates(self, rows: Array | slice) -> Array:
        """Those of some states."""
        of_state, of_signal = self.dynamics.to_coordinates
        return (self.states[rows] @ of_state).real + self.signal[rows] @ of_signal

    def at(self, rows: Array) -> "Trajectory":
        """The trajectory of only these states."""
        states = self.states[rows]
        return Trajectory(self.dynamics, states, self.signal[rows], lambda: self.slopes()[rows])

    def functionals(self, matrix: Array) -> Array:
        """``coordinates @ matrix`` for all states."""
        of_state, of_signal = self.dynamics.to_coordinates
        return (self.states @ (of_state @ matrix)).real + self.signal @ (of_signal @ matrix)

    def rates(self) -> "Trajectory":
        """The derivative in time."""
        changes = self.signal @ self.dynamics.forcing - self.dynamics.evolution.decayed(
            self.states[:]
        )
        return self._replace(states=changes, signal=self.slopes())
