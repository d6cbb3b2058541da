"""The dynamics of a reduced basis: its reduced system, with the mass that training projected."""

import numpy as np

from ..base.arrays import Array
from ..results.solutions import NodalSolution
from ..separated.coefficients import Coefficients
from ..transient.dynamics import Dynamics
from ..transient.loads import LoadLaw
from ..transient.starts import Request, Start
from .basis import ReducedBasis
from .system import ReducedSystem


class ReducedSource:
    """The ``Source`` that evaluates the trained matrices at each run's parameter values.

    The loads' coefficients y are those of the steady system's right-hand side, then those of the
    inertia ``-V^T M g``, and last those of the boundary values g themselves.

    Args:
        basis: The trained modes, with their mass.
        time_scales: The shortest and the longest time for which they were trained.
    """

    def __init__(self, basis: ReducedBasis, time_scales: tuple[float, ...]) -> None:
        assert basis.mass is not None
        self._basis = basis
        self._time_scales = time_scales
        self._steady = basis.system
        self._mass = basis.mass.system.restricted(basis.working)
        self._uniform_heat = basis.mass.uniform.entries(np.flatnonzero(basis.working))

        groups = [
            self._steady.load.coefficients,
            self._mass.load.coefficients,
            basis.dofs.dirichlet.coefficients,
        ]
        coefficients = Coefficients.stacked(len(basis.dofs.parameters), groups)
        self.load_law = LoadLaw(coefficients, coefficients.families)
        self.operator_parameters = np.union1d(
            self._steady.operator.coefficients.used, self._mass.operator.coefficients.used
        )
        # A controller makes many runs with one operator. They share the last run's eigenvectors.
        self._last_key: tuple[bytes, bool] | None = None
        self._last_dynamics: Dynamics | None = None

    def start(self, request: Request) -> Start:
        """Prepare a run."""
        dynamics = self._dynamics(request)
        initial = request.initial
        if isinstance(initial, NodalSolution):
            return self._from_solution(dynamics, request.values, initial)
        if isinstance(initial, str):
            return self._from_steady_state(dynamics, request)
        coordinates = np.zeros(dynamics.coordinate_count)
        coordinates[-1] = initial  # the uniform field of 1 is the last vector of the span
        return self._from_uniform_field(dynamics, request.values, coordinates)

    def _from_solution(self, dynamics: Dynamics, values: Array, solution: NodalSolution) -> Start:
        """The start from a steady solution, or from a state of an earlier run."""
        expansion = solution.expansion()
        assert expansion is not None
        coordinates = expansion.coordinates
        if coordinates[-1] != 0:  # only the uniform start of a run has this coordinate
            return self._from_uniform_field(dynamics, values, coordinates)
        # The solution keeps its own boundary values, but its heat is that of the new run's mass.
        mixed_values = solution.values.copy()
        mixed_values[self.operator_parameters] = values[self.operator_parameters]
        (y,) = self.load_law.at(mixed_values[None])
        heat = dynamics.stored_heat(coordinates[: dynamics.size], y)
        return Start(dynamics, heat, coordinates)

    def _from_steady_state(self, dynamics: Dynamics, request: Request) -> Start:
        """The start from the steady state for the run's first parameter values."""
        points = request.values[None]
        (coordinates,) = self._basis.coordinates(points, self._basis.solve(points))
        heat = dynamics.stored_heat(coordinates[: dynamics.size], request.signal.values[0])
        return Start(dynamics, heat, coordinates)

    def _from_uniform_field(self, dynamics: Dynamics, values: Array, coordinates: Array) -> Start:
        """The start from a field that has one value, the last coordinate, even on the boundary."""
        (heat_of_one,) = self._uniform_heat(values[None])
        return Start(dynamics, coordinates[-1] * heat_of_one, coordinates)

    def _dynamics(self, request: Request) -> Dynamics:
        """The small system of a run, which is that of the last run if the matrices are equal."""
        key = (request.values[self.operator_parameters].tobytes(), request.real)
        if self._last_dynamics is None or key != self._last_key:
            self._last_dynamics = self._assemble(request.values, request.real)
            self._last_key = key
        return self._last_dynamics

    def _assemble(self, values: Array, real: bool) -> Dynamics:
        """The small system at these parameter values."""
        load_end = len(self._steady.load)
        inertia_end = load_end + len(self._mass.load)
        boundary_terms = len(self._basis.dofs.dirichlet)
        shape = (inertia_end + boundary_terms, self._steady.size)
        loads = np.zeros(shape)
        loads[:load_end] = self._steady.load_terms
        inertia = np.zeros(shape)
        inertia[load_end:inertia_end] = self._mass.load_terms
        return Dynamics(
            mass=_matrix_at(self._mass, values),
            stiffness=_matrix_at(self._steady, values),
            loads=loads,
            inertia=inertia,
            boundary_terms=boundary_terms,
            span=self._basis,
            time_scales=self._time_scales,
            real=real,
        )


def _matrix_at(system: ReducedSystem, values: Array) -> Array:
    """The matrix of a reduced system at one point of the parameters, as a full array."""
    (theta,) = system.operator.coefficients(values[None])
    return system.dense(theta)
