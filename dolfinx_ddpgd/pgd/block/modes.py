"""The surrogate that block PGD gives, and its online evaluation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse, join
from ...local.protocol import Response
from ...local.responses import Factored, Stacked, Unfolded
from ...local.system import Dofs
from ...separated.coefficients import Coefficients
from .galerkin import Galerkin

_MANY = 24  # from this many placements on, matrix products beat a matrix for each
_CHEAP_SVD = 5e8


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """``X(mu) = sum_m modes[m] phi_m(mu)``.

    Attributes:
        modes: Shape ``(M, columns, free)``.
        galerkin: Gives phi. If it has one unknown fewer than there are modes, ``phi_0 = 1``.
        working: The unknowns that a solve uses. The others serve the error estimate.
        amplitudes: The largest ``|phi_m|`` that training met.
    """

    modes: Array
    galerkin: Galerkin
    working: int
    amplitudes: Array

    @cached_property
    def system(self) -> Galerkin:
        """The projected system of the working modes."""
        return self.galerkin.leading(self.working)

    @property
    def used(self) -> Array:
        """The working modes."""
        return self.modes[: self.working + len(self.modes) - len(self.galerkin)]


class _State(NamedTuple):
    values: Array
    theta: Array
    phi: Array  # of the interface modes, the leading 1 included
    data: Array | None  # phi of the data modes, then the coefficients of the boundary values


@dataclass(frozen=True, eq=False)
class BlockModes:
    """``u = H(mu) traces + d(mu)`` with both H and d separated. See ``LocalSolver``.

    Attributes:
        dofs: The split of the degrees of freedom.
        operator: The coefficients of the operator's terms.
        load: Those of the load's.
        interface: H. All interface dofs share the parametric modes.
        data: d.
        tol: The local tolerance of the working modes.
    """

    dofs: Dofs
    operator: Coefficients
    load: Coefficients
    interface: ReducedBasis
    data: ReducedBasis
    tol: float
    linear = True

    def state(self, values: Array) -> _State:
        theta = self.operator(values)
        phi = np.empty((len(values), self.interface.working + 1))
        phi[:, 0] = 1
        if self.interface.working:
            phi[:, 1:] = self.interface.system.solve(theta, theta)
        data = self.data.system.solve(theta, self.load(values)) if self.data.working else None
        if self.dofs.dirichlet.coefficients.weights.size:
            boundary = self.dofs.dirichlet.coefficients(values)
            data = boundary if data is None else np.concatenate([data, boundary], axis=1)
        return _State(values, theta, phi, data)

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_View":
        return _View(self, rows, count, often)

    def refined(self) -> "BlockModes":
        interface, data = (replace(e, working=len(e.galerkin)) for e in (self.interface, self.data))
        return replace(self, interface=interface, data=data, tol=self.tol / 100)

    def check(self, traces: Array) -> None:
        """Any interface values will do."""


def restricted(modes: Array, rows: Sparse) -> Array:
    """``modes @ rows.T`` along the last axis, touching only the entries that ``rows`` reads."""
    read = np.unique(rows.indices)
    flat = modes[..., read].reshape(int(np.prod(modes.shape[:-1])), len(read))
    return (rows[:, read] @ flat.T).T.reshape(*modes.shape[:-1], rows.shape[0])


class _View:
    def __init__(self, solver: BlockModes, rows: Sparse, count: int, often: bool) -> None:
        dofs = solver.dofs
        self.solver = solver
        self.free, self.direct = rows[:, dofs.free], rows[:, dofs.interface]
        boundary = (dofs.dirichlet.vectors @ rows.T).toarray()
        self.data = np.vstack([restricted(solver.data.used[:, 0], self.free), boundary])
        # A view of the whole field is applied once a solve, so reading the modes is its cost.
        # Their factors are smaller, but the SVDs pay only for many uses of a small part.
        self.whole = rows.shape[0] == dofs.size
        cheap = solver.interface.used.size * len(dofs.interface) <= _CHEAP_SVD
        self.factored = count >= _MANY or (often and cheap)

    @cached_property
    def modes(self) -> Array:
        """The working modes on these rows, ``(M, r, c)``."""
        modes = restricted(self.solver.interface.used, self.free).transpose(0, 2, 1).copy()
        modes[0] += self.direct.toarray()
        return modes

    @cached_property
    def _flat(self) -> Array:
        return self.modes.reshape(len(self.modes), -1)

    def bind(self, state: _State) -> Response:
        data = None if state.data is None else state.data.dot(self.data)
        if self.factored:
            outer, inner, owner, middle = self._factors
            return Factored(outer, inner, state.phi[:, owner], data, middle)
        if self.whole:
            return Unfolded(self.solver.interface.used, state.phi, self.free, self.direct, data)
        if len(self.modes) == 1:
            return Stacked(self.modes, data)
        return Stacked(state.phi.dot(self._flat).reshape(len(state.phi), *self.direct.shape), data)

    def matrices(self, state: _State, members: slice, out: Array) -> None:
        state.phi[members].dot(self._flat, out.reshape(len(out), self._flat.shape[1]))

    def sensitivity(self, state: _State, traces: Array, cotangent: Array) -> Array:
        solver, values, theta = self.solver, state.values, state.theta
        by_phi = ((cotangent @ self.modes[1:]) * traces).sum(axis=2).T
        by_theta = sum(solver.interface.system.pull_back(theta, state.phi[:, 1:], by_phi))
        total = np.zeros(values.shape)
        if state.data is not None:
            count, by_data = solver.data.working, cotangent @ self.data.T
            more, by_load = solver.data.system.pull_back(
                theta, state.data[:, :count], by_data[:, :count]
            )
            by_theta = by_theta + more
            total += solver.load.pull_back(values, by_load)
            total += solver.dofs.dirichlet.coefficients.pull_back(values, by_data[:, count:])
        return total + solver.operator.pull_back(values, np.asarray(by_theta))

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, Array | None]:
        """Each varying mode by its SVD, less what cannot matter: later modes have low rank.

        The right factors stay in the mode's row space, so constants are still reproduced.
        """
        (_, rows, width), amplitudes = self.modes.shape, self.solver.interface.amplitudes
        negligible = self.solver.tol / 10
        lefts, rights, owners = [np.zeros((0, rows))], [np.zeros((0, width))], []
        for m in range(1, len(self.modes)):
            left, right = _truncated(self.modes[m], negligible / max(amplitudes[m], 1e-300))
            lefts.append(left.T)
            rights.append(right)
            owners.append(np.full(len(right), m))
        left, right, owner, middle = np.vstack(lefts), np.vstack(rights), join(owners), None
        if rows > 2 * len(left) > 0:  # on many rows, the modes share most of their left factors
            reach = (amplitudes[owner] * np.abs(right).sum(axis=1))[:, None]
            basis, middle = _truncated((left * reach).T, negligible)
            left, middle = basis.T, middle.T / reach
        return np.vstack([self.modes[0].T, left]), right.T.copy(), owner, middle


def _truncated(matrix: Array, negligible: float) -> tuple[Array, Array]:
    """``left @ right``: the SVD without the terms whose max norm, as operators, is negligible."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes * np.abs(left).max(axis=0, initial=0.0) * np.abs(right).sum(axis=1) > negligible
    return left[:, kept] * sizes[kept], right[kept]
