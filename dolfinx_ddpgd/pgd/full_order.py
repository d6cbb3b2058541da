"""An untrained part: one factorisation for each distinct set of operator coefficients."""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse, largest
from ..problem.factorisation import Factorisation, singular
from ..problem.system import Dofs, SeparatedSystem
from .protocol import Response
from .responses import Stacked

DENSE = 128  # up to this many unknowns, LAPACK beats a sparse factorisation


@dataclass
class _State:
    values: Array
    theta: Array
    load: Array
    boundary: Array
    dense: Array | None  # for a small part: [H, d], shape (n, free, c + 1)


@dataclass(frozen=True, eq=False)
class FullOrder:
    """Solves a ``SeparatedSystem`` exactly. See ``LocalSolver``."""

    system: SeparatedSystem
    linear = True

    @property
    def dofs(self) -> Dofs:
        return self.system.dofs

    def state(self, values: Array) -> _State:
        system = self.system
        theta = system.operator.coefficients(values)
        load = system.load.coefficients(values) @ system.load_terms
        state = _State(values, theta, load, self.dofs.dirichlet.coefficients(values), None)
        if system.shape[0] <= DENSE:
            state.dense = self._solve_dense(state)
        else:
            self._pool.capacity = max(self._pool.capacity, len({t.tobytes() for t in theta}))
            for p in range(len(values)):
                self.factorised(state, p)
        return state

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_View":
        return _View(self, rows)

    @property
    def nbytes(self) -> int:
        """The memory of the modes, of which there are none."""
        return 0

    def refined(self) -> "FullOrder":
        return self

    def check(self, traces: Array) -> None:
        """Any interface values will do."""

    def factorised(self, state: _State, p: int) -> tuple[Factorisation, Sparse]:
        """The factorisation of A, and B, for placement ``p``."""
        return self._pool.get(state.theta[p], state.values[p])

    def solve(self, state: _State, p: int, rhs: Array, transpose: bool = False) -> Array:
        """``A^-1 rhs`` for placement ``p``."""
        if state.dense is None:
            return self.factorised(state, p)[0].solve(rhs, transpose)
        size = self.system.shape[0]
        matrix = (state.theta[p] @ self._dense_terms).reshape(size, sum(self.system.shape) + 1)
        return np.linalg.solve(matrix[:, :size].T if transpose else matrix[:, :size], rhs)

    @cached_property
    def _pool(self) -> "_Pool":
        return _Pool(self.system)

    @cached_property
    def _dense_terms(self) -> Array:
        system = self.system
        spare = np.zeros((system.shape[0], 1))
        pairs = zip(system.interior_terms, system.trace_terms, strict=True)
        terms = [np.hstack([a.toarray(), b.toarray(), spare]).ravel() for a, b in pairs]
        return np.array(terms).reshape(len(terms), system.shape[0] * (sum(system.shape) + 1))

    def _solve_dense(self, state: _State) -> Array:
        size, width = self.system.shape[0], sum(self.system.shape) + 1
        blocks = (state.theta @ self._dense_terms).reshape(len(state.theta), size, width)
        blocks[:, :, -1] = state.load
        try:
            solved = np.linalg.solve(blocks[:, :, :size], blocks[:, :, size:])
        except np.linalg.LinAlgError:
            worst = np.abs(np.linalg.slogdet(blocks[:, :, :size])[0]).argmin()
            raise singular(self.system, state.values[worst]) from None
        # Round-off hides a zero pivot, but the solution is then absurdly large.
        bound = 1e13 * largest(blocks[:, :, size:]) if size else 1.0
        if (
            not largest(solved[:, :, -1:] * blocks[:, :, :size].diagonal(0, 1, 2)[..., None])
            <= bound
        ):
            raise singular(self.system, state.values[0])
        return solved


class _Pool:
    """Factorisations by their coefficients. The one unused for longest is overwritten."""

    def __init__(self, system: SeparatedSystem) -> None:
        self.system, self.capacity = system, 1
        self.known: OrderedDict[bytes, tuple[Factorisation, Sparse]] = OrderedDict()
        self.spare: list[Factorisation] = []

    def get(self, theta: Array, point: Array) -> tuple[Factorisation, Sparse]:
        key = theta.tobytes()
        if key not in self.known:
            if len(self.known) >= self.capacity:
                self.spare.append(self.known.popitem(last=False)[1][0])
            if not self.spare:
                self.spare.append(Factorisation(self.system))
            self.spare[-1].update(theta, point)
            self.known[key] = self.spare.pop(), self.system.boundary.at(theta)
        self.known.move_to_end(key)
        return self.known[key]


class _View:
    def __init__(self, solver: FullOrder, rows: Sparse) -> None:
        dofs = solver.dofs
        self.solver = solver
        self.free, self.interface = rows[:, dofs.free], rows[:, dofs.interface]
        self.boundary = (dofs.dirichlet.vectors @ rows.T).toarray()
        if len(dofs.free) <= DENSE:
            self.free, self.interface = self.free.toarray(), self.interface.toarray()

    def bind(self, state: _State) -> Response:
        if state.dense is None:
            return _Response(self, state)
        both = self.free @ state.dense
        data = both[:, :, -1] + state.boundary @ self.boundary
        return Stacked(both[:, :, :-1] + self.interface, data)

    def matrices(self, state: _State, members: slice, out: Array) -> None:
        if state.dense is not None:
            np.add(self.free @ state.dense[members, :, :-1], self.interface, out=out)
            return
        known: dict[bytes, Array] = {}
        for p, matrix in zip(range(len(state.theta))[members], out, strict=True):
            key = state.theta[p].tobytes()
            if key in known:
                matrix[:] = known[key]
                continue
            factorisation, traces = self.solver.factorised(state, p)
            matrix[:] = self.interface.toarray()
            for i in np.flatnonzero(np.diff(self.free.indptr)):
                row = np.zeros(self.free.shape[1])
                entries = slice(*self.free.indptr[i : i + 2])
                row[self.free.indices[entries]] = self.free.data[entries]
                matrix[i] += traces.T @ factorisation.solve(row, transpose=True)
            known[key] = matrix

    def sensitivity(self, state: _State, traces: Array, cotangent: Array) -> Array:
        system = self.solver.system
        by_theta = np.zeros(state.theta.shape)
        by_load = np.zeros((len(traces), len(system.load)))
        for p in np.flatnonzero(cotangent.any(axis=1)).tolist():
            pushes = [term @ traces[p] for term in system.trace_terms]
            field = self.solver.solve(state, p, state.theta[p] @ pushes + state.load[p])
            adjoint = self.solver.solve(state, p, self.free.T @ cotangent[p], transpose=True)
            by_load[p] = system.load_terms @ adjoint
            for q, term in enumerate(system.interior_terms):
                by_theta[p, q] = adjoint @ (pushes[q] - term @ field)
        return (
            system.operator.coefficients.pull_back(state.values, by_theta)
            + system.load.coefficients.pull_back(state.values, by_load)
            + system.dofs.dirichlet.coefficients.pull_back(
                state.values, cotangent @ self.boundary.T
            )
        )


class _Response:
    def __init__(self, view: _View, state: _State) -> None:
        self.view, self.state = view, state

    def evaluate(self, traces: Array | None, out: Array) -> None:
        if traces is None:
            traces = np.zeros((len(self.state.theta), self.view.interface.shape[1]))
        self._solve(traces, self.state.load, out)
        out += self.state.boundary @ self.view.boundary

    def apply(self, change: Array, out: Array) -> None:
        self._solve(change, np.zeros(len(change)), out)

    def apply_transpose(self, cotangent: Array) -> Array:
        out = cotangent @ self.view.interface
        for p, row in enumerate(cotangent):
            factorisation, traces = self.view.solver.factorised(self.state, p)
            out[p] += traces.T @ factorisation.solve(self.view.free.T @ row, transpose=True)
        return out

    def _solve(self, values: Array, load: Array, out: Array) -> None:
        for p, row in enumerate(values):
            factorisation, traces = self.view.solver.factorised(self.state, p)
            field = factorisation.solve(traces @ row + load[p])
            out[p] = self.view.free @ field + self.view.interface @ row
