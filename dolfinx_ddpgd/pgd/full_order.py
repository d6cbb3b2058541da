"""An untrained part, which solves its local problems exactly, as in Section 2.3 of the paper.

A small part is solved for all unit traces at once by LAPACK. A large one keeps a sparse
factorisation for each distinct set of operator coefficients, and solves in each application.
"""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, largest
from ..problem.factorisation import Factorisation, singular
from ..problem.system import Dofs, SeparatedSystem
from .functionals import split_functionals
from .protocol import Response
from .responses import ExplicitResponse

# Up to this many unknowns, LAPACK beats a sparse factorisation: twice at 112, and 5 to 25 times
# at 8.
MOST_DENSE_UNKNOWNS = 128

# Round-off hides a zero pivot, but the solution is then larger than its load by about 1 / eps.
_ABSURD_GROWTH = 1e13

# The columns of the dense solution [H, d]: one for each unit trace, and one for the data problem.
_UNIT_TRACES = np.s_[..., :-1]
_DATA_PROBLEM = np.s_[..., -1]


class FullOrderState(NamedTuple):
    """The equations of n placements at their parameter values.

    Attributes:
        values: The parameter values, shape ``(n, P)``.
        theta: The coefficients of the operator's terms, shape ``(n, Q)``.
        load: The right-hand side b, shape ``(n, free)``.
        dirichlet: The coefficients of the Dirichlet values' terms.
        dense_solution: ``[H, d]`` of a small part, shape ``(n, free, c + 1)``; else ``None``.
    """

    values: Array
    theta: Array
    load: Array
    dirichlet: Array
    dense_solution: Array | None


class _FactorisedOperator(NamedTuple):
    """The operator at one theta: the factorisation of A, and B."""

    interior: Factorisation
    boundary: Sparse


@dataclass(frozen=True, eq=False)
class FullOrder:
    """The ``LocalSolver`` that solves a part's separated system exactly."""

    system: SeparatedSystem
    linear = True

    @property
    def dofs(self) -> Dofs:
        """The split of the degrees of freedom."""
        return self.system.dofs

    @property
    def nbytes(self) -> int:
        """The memory of the modes, of which there are none."""
        return 0

    def state(self, values: Array) -> FullOrderState:
        """Assemble and factorise at the parameter values of each placement."""
        system = self.system
        theta = system.operator.coefficients(values)
        load = system.load.coefficients(values) @ system.load_terms
        dirichlet = self.dofs.dirichlet.coefficients(values)
        if system.shape[0] <= MOST_DENSE_UNKNOWNS:
            dense_solution = self._solve_densely(values, theta, load)
        else:
            dense_solution = None
            self._factorisations.prepare(theta, values)
        return FullOrderState(values, theta, load, dirichlet, dense_solution)

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_FullOrderView":
        """Restrict to the functionals ``rows @ u``."""
        return _FullOrderView(self, rows)

    def refined(self) -> "FullOrder":
        """This solver itself, since none is more accurate."""
        return self

    def check(self, traces: Array) -> None:
        """Accept any interface values."""

    def factorised(self, state: FullOrderState, placement: int) -> _FactorisedOperator:
        """The factorisation of A, and B, for one placement."""
        return self._factorisations.get(state.theta[placement], state.values[placement])

    def solve(
        self, state: FullOrderState, placement: int, rhs: Array, transpose: bool = False
    ) -> Array:
        """``A^-1 rhs`` or ``A^-T rhs`` for one placement."""
        if state.dense_solution is None:
            return self.factorised(state, placement).interior.solve(rhs, transpose)
        entries = state.theta[placement] @ self._augmented_terms
        augmented = entries.reshape(self._augmented_shape)
        matrix = augmented[:, : len(augmented)]
        return np.linalg.solve(matrix.T if transpose else matrix, rhs)

    @cached_property
    def _factorisations(self) -> "_FactorisationCache":
        return _FactorisationCache(self.system)

    @cached_property
    def _augmented_shape(self) -> tuple[int, int]:
        """The shape of the augmented matrix ``[A, B, b]``."""
        free_count, trace_count = self.system.shape
        return free_count, free_count + trace_count + 1

    @cached_property
    def _augmented_terms(self) -> Array:
        """Each ``[A_q, B_q, 0]`` as a flat dense row, so that one product with theta assembles."""
        system = self.system
        row_count, column_count = self._augmented_shape
        room_for_load = np.zeros((row_count, 1))
        terms = [
            np.hstack([interior.toarray(), boundary.toarray(), room_for_load])
            for interior, boundary in zip(system.interior_terms, system.trace_terms, strict=True)
        ]
        return np.array(terms).reshape(len(terms), row_count * column_count)

    def _solve_densely(self, values: Array, theta: Array, load: Array) -> Array:
        """``[H, d] = A^-1 [B, b]`` for each placement, shape ``(n, free, c + 1)``."""
        free_count, column_count = self._augmented_shape
        augmented = (theta @ self._augmented_terms).reshape(len(theta), free_count, column_count)
        matrices = augmented[:, :, :free_count]
        right_hand_sides = augmented[:, :, free_count:]
        right_hand_sides[_DATA_PROBLEM] = load
        try:
            solutions = np.linalg.solve(matrices, right_hand_sides)
        except np.linalg.LinAlgError:
            signs, _ = np.linalg.slogdet(matrices)
            first_singular = np.abs(signs).argmin()
            raise singular(self.system, values[first_singular]) from None

        diagonals = matrices.diagonal(axis1=1, axis2=2)
        growth = largest(solutions[_DATA_PROBLEM] * diagonals)
        if not growth <= _ABSURD_GROWTH * largest(right_hand_sides):
            raise singular(self.system, values[0])
        return solutions


class _FactorisationCache:
    """Factorisations by their theta. When it is full, the one unused for longest is overwritten."""

    def __init__(self, system: SeparatedSystem) -> None:
        self._system = system
        self._capacity = 1
        self._by_theta: OrderedDict[bytes, _FactorisedOperator] = OrderedDict()
        # An evicted factorisation is used again, since it keeps its symbolic analysis.
        self._evicted: list[Factorisation] = []

    def prepare(self, thetas: Array, points: Array) -> None:
        """Make room for the placements of one solve, and factorise for each."""
        distinct = {theta.tobytes() for theta in thetas}
        self._capacity = max(self._capacity, len(distinct))
        for theta, point in zip(thetas, points, strict=True):
            self.get(theta, point)

    def get(self, theta: Array, point: Array) -> _FactorisedOperator:
        """The operator at ``theta``. The parameter values ``point`` are named if it is singular."""
        key = theta.tobytes()
        if key not in self._by_theta:
            self._by_theta[key] = self._factorise(theta, point)
        self._by_theta.move_to_end(key)
        return self._by_theta[key]

    def _factorise(self, theta: Array, point: Array) -> _FactorisedOperator:
        if len(self._by_theta) >= self._capacity:
            _, oldest = self._by_theta.popitem(last=False)
            self._evicted.append(oldest.interior)
        if not self._evicted:
            self._evicted.append(Factorisation(self._system))
        # It leaves the list only after the update, so that a singular matrix does not lose it.
        self._evicted[-1].update(theta, point)
        return _FactorisedOperator(self._evicted.pop(), self._system.boundary.at(theta))


class _FullOrderView:
    """Functionals of an untrained part's field, as a ``View``."""

    def __init__(self, solver: FullOrder, rows: Sparse) -> None:
        functionals = split_functionals(rows, solver.dofs)
        self.solver = solver
        self.free = functionals.free
        self.interface = functionals.interface
        self.dirichlet = functionals.dirichlet
        if len(solver.dofs.free) <= MOST_DENSE_UNKNOWNS:
            self.free = self.free.toarray()
            self.interface = self.interface.toarray()

    def bind(self, state: FullOrderState) -> Response:
        if state.dense_solution is None:
            return _SolvingResponse(self, state)
        of_solution = self.free @ state.dense_solution
        matrices = of_solution[_UNIT_TRACES] + self.interface
        data = of_solution[_DATA_PROBLEM] + state.dirichlet @ self.dirichlet
        return ExplicitResponse(matrices, data)

    def matrices(self, state: FullOrderState, members: slice, out: Array) -> None:
        if state.dense_solution is not None:
            unit_responses = state.dense_solution[members][_UNIT_TRACES]
            np.add(self.free @ unit_responses, self.interface, out=out)
            return
        placements = range(len(state.theta))[members]
        by_theta: dict[bytes, Array] = {}
        for placement, matrix in zip(placements, out, strict=True):
            key = state.theta[placement].tobytes()
            if key in by_theta:
                matrix[:] = by_theta[key]
            else:
                self._write_matrix(self.solver.factorised(state, placement), matrix)
                by_theta[key] = matrix

    def sensitivity(self, state: FullOrderState, traces: Array, cotangent: Array) -> Array:
        """``cotangent . d evaluate(traces) / d mu`` by the adjoint method, shape ``(n, P)``.

        With ``A^T z = free^T cotangent``, the derivative by theta_q is
        ``z . (B_q traces - A_q u)``, and that by beta_r is ``z . b_r``.
        """
        solver = self.solver
        system = solver.system
        by_theta = np.zeros(state.theta.shape)
        by_beta = np.zeros((len(traces), len(system.load)))
        for p in np.flatnonzero(cotangent.any(axis=1)).tolist():
            trace_loads = [term @ traces[p] for term in system.trace_terms]
            field = solver.solve(state, p, state.theta[p] @ trace_loads + state.load[p])
            adjoint = solver.solve(state, p, self.free.T @ cotangent[p], transpose=True)
            by_beta[p] = system.load_terms @ adjoint
            for q, term in enumerate(system.interior_terms):
                by_theta[p, q] = adjoint @ (trace_loads[q] - term @ field)
        by_dirichlet = cotangent @ self.dirichlet.T

        gradient = system.operator.coefficients.pull_back(state.values, by_theta)
        gradient = gradient + system.load.coefficients.pull_back(state.values, by_beta)
        return gradient + system.dofs.dirichlet.coefficients.pull_back(state.values, by_dirichlet)

    def _write_matrix(self, operator: _FactorisedOperator, matrix: Array) -> None:
        """Write ``free A^-1 B + interface``, with one transposed solve for each functional."""
        free = self.free
        matrix[:] = self.interface.toarray()
        reading_free_dofs = np.flatnonzero(np.diff(free.indptr))
        for i in reading_free_dofs:
            entries = slice(free.indptr[i], free.indptr[i + 1])
            functional = np.zeros(free.shape[1])
            functional[free.indices[entries]] = free.data[entries]
            adjoint = operator.interior.solve(functional, transpose=True)
            matrix[i] += operator.boundary.T @ adjoint


class _SolvingResponse:
    """The ``Response`` of a large untrained part: one sparse solve for each placement."""

    def __init__(self, view: _FullOrderView, state: FullOrderState) -> None:
        self._view = view
        self._state = state

    def evaluate(self, traces: Array | None, out: Array) -> None:
        state = self._state
        if traces is None:
            trace_count = self._view.interface.shape[1]
            traces = np.zeros((len(state.theta), trace_count))
        self._solve(traces, state.load, out)
        out += state.dirichlet @ self._view.dirichlet

    def apply(self, change: Array, out: Array) -> None:
        no_loads = np.zeros(len(change))
        self._solve(change, no_loads, out)

    def apply_transpose(self, cotangent: Array) -> Array:
        view = self._view
        by_trace = cotangent @ view.interface
        for p, weights in enumerate(cotangent):
            operator = view.solver.factorised(self._state, p)
            adjoint = operator.interior.solve(view.free.T @ weights, transpose=True)
            by_trace[p] += operator.boundary.T @ adjoint
        return by_trace

    def _solve(self, traces: Array, loads: Array, out: Array) -> None:
        """Write the functionals of ``A^-1 (B traces + loads)``, without the Dirichlet values."""
        view = self._view
        for p, trace in enumerate(traces):
            operator = view.solver.factorised(self._state, p)
            field = operator.interior.solve(operator.boundary @ trace + loads[p])
            out[p] = view.free @ field + view.interface @ trace
