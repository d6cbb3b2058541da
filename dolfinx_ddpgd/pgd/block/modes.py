"""The surrogate that block PGD gives, and its online evaluation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse, join
from ...base.parallel import one_thread
from ...problem.system import Dofs
from ...separated.coefficients import Coefficients
from ..protocol import Response
from ..responses import Affine, Factored, Stacked, Summed, Unfolded
from .basis import BlockBasis, CompactBasis

_MANY = 24  # from this many placements on, matrix products beat a matrix for each
_CHEAP_SVD = 5e8


class _State(NamedTuple):
    values: Array
    theta: Array
    phi: Array  # of the interface modes, the leading 1 included
    data: Array | None  # phi of the data modes, then the coefficients of the boundary values

    def of(self, members: slice) -> "_State":
        """That of some of the placements."""
        data = None if self.data is None else self.data[members]
        return _State(self.values[members], self.theta[members], self.phi[members], data)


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
    interface: BlockBasis | CompactBasis
    data: BlockBasis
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

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""
        return self.interface.nbytes + self.data.nbytes

    def refined(self) -> "BlockModes":
        interface = replace(self.interface, working=len(self.interface.galerkin))
        data = replace(self.data, working=len(self.data.galerkin))
        return replace(self, interface=interface, data=data, tol=self.tol / 100)

    def check(self, traces: Array) -> None:
        """Any interface values will do."""


class _Maps:
    """Some functionals of the modes. See ``ProjectableView``.

    Attributes:
        modes: Of the interface modes, ``(M, r, c)``.
        data: Of the data modes and the boundary values, ``(J, r)``.
    """

    def __init__(self, solver: BlockModes, modes: Array, data: Array) -> None:
        self.solver, self.modes, self.data = solver, modes, data

    @cached_property
    def _flat(self) -> Array:
        return self.modes.reshape(len(self.modes), -1)

    def bind(self, state: _State) -> Response:
        return Summed(self.modes, state.phi, self._loads(state))

    def _loads(self, state: _State) -> Array | None:
        return None if state.data is None else state.data.dot(self.data)

    def projected(self, left: Array, right: Array) -> "_Maps":
        return _Maps(self.solver, left @ (self.modes @ right), self.data @ left.T)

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


class _View(_Maps):
    """Functionals of the dofs, applied in the way that suits their number and that of the uses."""

    def __init__(self, solver: BlockModes, rows: Sparse, count: int, often: bool) -> None:
        dofs = solver.dofs
        self.solver = solver
        self.free, self.direct = rows[:, dofs.free], rows[:, dofs.interface]
        boundary = (dofs.dirichlet.vectors @ rows.T).toarray()
        self.data = np.vstack([solver.data.on_rows(self.free)[:, 0], boundary])
        # A view of the whole field is applied once a solve, so reading the modes is its cost.
        # Their factors are smaller, but the SVDs pay only for many uses of a small part.
        self.whole = rows.shape[0] == dofs.size
        flops = (1 + solver.interface.working) * len(dofs.free) * len(dofs.interface) ** 2
        self.factored = count >= _MANY or (often and flops <= _CHEAP_SVD)

    @cached_property
    def modes(self) -> Array:  # type: ignore[override]
        modes = self.solver.interface.on_rows(self.free).transpose(0, 2, 1).copy()
        modes[0] += self.direct.toarray()
        return modes

    def bind(self, state: _State) -> Response:
        data, basis = self._loads(state), self.solver.interface
        if isinstance(basis, CompactBasis) and (
            self.whole or 4 * self.free.shape[0] > self.free.shape[1]
        ):
            return _OfCompact(basis, state.phi, self.free, self.direct, data)
        if self.factored:
            outer, inner, owner, middle = self._factors
            return Factored(outer, inner, state.phi[:, owner], data, middle)
        if self.whole and isinstance(basis, BlockBasis):
            return Unfolded(basis.used, state.phi, self.free, self.direct, data)
        if len(self.modes) == 1:
            return Stacked(self.modes, data)
        return Stacked(state.phi.dot(self._flat).reshape(len(state.phi), *self.direct.shape), data)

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


class _OfCompact(Affine):
    """Many functionals, read from whole fields, so that the compact modes stay compact."""

    def __init__(
        self, basis: CompactBasis, phi: Array, free: Sparse, direct: Sparse, data: Array | None
    ) -> None:
        super().__init__(data)
        self.basis, self.phi, self.free, self.direct = basis, phi[:, 1:], free, direct
        self.weights = basis.weights[: basis.working]

    def apply(self, change: Array, out: Array) -> None:
        amplitudes = np.einsum("nm,mnk->nk", self.phi, change @ self.weights)
        field = change @ self.basis.centre.mode
        field += amplitudes @ self.basis.vectors
        np.add(self.free @ field.T, self.direct @ change.T, out=out.T)

    def apply_transpose(self, cotangent: Array) -> Array:
        by_dof = cotangent @ self.free
        by_mode = self.weights @ (self.basis.vectors @ by_dof.T)
        first = by_dof @ self.basis.centre.mode.T + cotangent @ self.direct
        return first + np.einsum("mcn,nm->nc", by_mode, self.phi)


def _truncated(matrix: Array, negligible: float) -> tuple[Array, Array]:
    """``left @ right``: the SVD without the terms whose max norm, as operators, is negligible."""
    with one_thread():
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes * np.abs(left).max(axis=0, initial=0.0) * np.abs(right).sum(axis=1) > negligible
    return left[:, kept] * sizes[kept], right[kept]
