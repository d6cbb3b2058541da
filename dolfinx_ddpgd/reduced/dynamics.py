"""The dynamics of a model with ports: its reduced system, with the mass that training projected."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..results.solutions import NodalSolution
from ..separated.coefficients import Coefficients
from ..transient.dynamics import Dynamics
from ..transient.inputs import Coefficient
from ..transient.starts import Request, Start
from ..transient.subspace import excited_subspace
from .basis import ReducedBasis

_FOR_EACH_INPUT = 200  # unknowns from which a subspace is found faster than all eigenvectors
_SHARE_OF_TOL = 0.01  # for that subspace, whose error is measured in the unknowns' 2-norm


class ReducedSource:
    """See ``Source``.

    Args:
        span: The trained modes.
        time_scales: For which they were trained.
        tol: The relative error of a run.
    """

    def __init__(self, span: ReducedBasis, time_scales: tuple[float, ...], tol: float) -> None:
        modes, self._tol = span, tol
        assert modes.mass is not None
        self._span, self._time_scales, self._steady = span, time_scales, modes.system
        self._inertia = modes.mass.system.restricted(modes.working)
        self._uniform = modes.mass.uniform.entries(np.flatnonzero(modes.working))
        self._boundary = modes.dofs.dirichlet.coefficients
        each = [self._steady.load.coefficients, self._inertia.load.coefficients, self._boundary]
        coefficients = Coefficients.stacked(len(modes.dofs.parameters), each)
        self.coefficient = Coefficient(coefficients, coefficients.families)
        self._ends = np.cumsum([len(some) for some in each])
        self.constant = np.union1d(
            *(s.operator.coefficients.used for s in (self._steady, self._inertia))
        )
        self._last: tuple[Any, Dynamics] | None = None

    def start(self, request: Request) -> Start:
        values, initial, dynamics = request.values, request.initial, self._dynamics(request)
        size, first = len(dynamics.mass), np.zeros(dynamics.count)
        if isinstance(initial, NodalSolution):
            expansion = initial.expansion()
            assert expansion is not None
            first = expansion[1]
            # Its boundary values are its own, and the mass is the new run's.
            before = initial.values.copy()
            before[self.constant] = values[self.constant]
            moved = dynamics.stored(first[:size], self.coefficient.at(before[None])[0])
            stored = dynamics.mass @ first[:size] if first[-1] else moved
        elif isinstance(initial, str):
            first = self._span.coordinates(values[None], self._span.solve(values[None]))[0]
            stored = dynamics.stored(first[:size], request.signal.values[0])
        else:
            first[-1], stored = initial, np.zeros(size)
        stored = stored + first[-1] * self._uniform(values[None])[0]
        # A controller's many short runs share the eigenvectors of all unknowns.
        if not isinstance(initial, NodalSolution) and not request.real:
            dynamics = self._for_one_run(dynamics, request, stored)
        return Start(dynamics, stored, first)

    def _for_one_run(self, dynamics: Dynamics, request: Request, stored: Array) -> Dynamics:
        """The dynamics in the subspace that the run's loads and its first w excite."""
        size = len(dynamics.mass)
        if size < _FOR_EACH_INPUT or not self._steady.definite:
            return dynamics
        directions = self.coefficient.directions(request.signal.samples, self._tol)
        loads = directions @ dynamics.loads
        decaying = np.vstack([directions @ dynamics.inertia, stored])
        loads, decaying = (rows[rows.any(axis=1)] for rows in (loads, decaying))
        if not 0 < len(loads) + len(decaying) <= size / _FOR_EACH_INPUT:
            return dynamics
        subspace = excited_subspace(
            dynamics.mass,
            dynamics.stiffness,
            loads,
            decaying,
            request.time_scales,
            _SHARE_OF_TOL * self._tol,
        )
        return dynamics if subspace is None else replace(dynamics, subspace=subspace)

    def _dynamics(self, request: Request) -> Dynamics:
        """They are kept for the next run, which a controller makes with the same operator."""
        point, key = request.values[None], (request.values[self.constant].tobytes(), request.real)
        if self._last is None or self._last[0] != key:
            mass, stiffness = (
                s.dense(s.operator.coefficients(point)[0]) for s in (self._inertia, self._steady)
            )
            loads, inertia = np.zeros((2, self._ends[-1], len(mass)))
            loads[: self._ends[0]] = self._steady.load_terms
            inertia[self._ends[0] : self._ends[1]] = self._inertia.load_terms
            shared = len(self._boundary), self._span, self._time_scales, request.real
            self._last = key, Dynamics(mass, stiffness, loads, inertia, *shared)
        return self._last[1]
