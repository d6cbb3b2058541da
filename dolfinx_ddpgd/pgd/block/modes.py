"""The local surrogate model of block PGD, and its online phase (Section 3.2 of the paper)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse
from ...problem.system import Dofs
from ...separated.coefficients import Coefficients
from ..functionals import split_functionals
from ..protocol import Response
from ..responses import (
    CompactFieldResponse,
    ExplicitResponse,
    LowRankResponse,
    ModeByModeResponse,
    WholeFieldResponse,
)
from .basis import BlockBasis, CompactBasis
from .low_rank import FactoredModes, factor_modes

# From this many placements on, a matrix for each takes megabytes, which every solve must fill.
_MANY_PLACEMENTS = 24
# The operations up to which the SVDs of a whole field's modes take only a moment.
_CHEAP_SVD = 5e8
# Compact modes are expanded only for functionals that are at most this share of the free dofs.
_FEW_FUNCTIONALS = 0.25
# The share of the tolerance that low-rank factors may lose.
_LOW_RANK_SHARE = 0.1
# The tolerance with the spare modes, as a share, so that low-rank factors keep what those add.
_REFINED_SHARE = 0.01


class BlockState(NamedTuple):
    """The parametric modes of n placements, evaluated before GMRES starts.

    Attributes:
        values: The parameter values, shape ``(n, P)``.
        theta: The coefficients of the operator's terms, shape ``(n, Q)``.
        phi: The parametric modes of the interface problem, with W_0's 1 first: shape ``(n, M)``.
        data_weights: The parametric modes of the data problem, and then the coefficients of the
            Dirichlet values' terms: shape ``(n, J)``. ``None`` if there are neither.
    """

    values: Array
    theta: Array
    phi: Array
    data_weights: Array | None

    def of(self, members: slice) -> "BlockState":
        """The state of some of the placements."""
        data_weights = None if self.data_weights is None else self.data_weights[members]
        return BlockState(
            self.values[members], self.theta[members], self.phi[members], data_weights
        )


@dataclass(frozen=True, eq=False)
class BlockModes:
    """The ``LocalSolver`` whose field is ``u = H(mu) traces + d(mu)``, with H and d separated.

    Attributes:
        dofs: The split of the degrees of freedom.
        operator: The coefficients theta of the operator's terms.
        load: The coefficients beta of the load's terms.
        interface: H, the solution of the interface problem.
        data: d, the solution of the data problem.
        tol: The local tolerance of the working modes.
    """

    dofs: Dofs
    operator: Coefficients
    load: Coefficients
    interface: BlockBasis | CompactBasis
    data: BlockBasis
    tol: float
    linear = True

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""
        return self.interface.nbytes + self.data.nbytes

    def state(self, values: Array) -> BlockState:
        """Solve the two Galerkin systems at the parameter values of each placement."""
        theta = self.operator(values)
        phi = np.empty((len(values), 1 + self.interface.working))
        phi[:, 0] = 1
        if self.interface.working:
            # The right-hand sides of the unit traces have the operator's own coefficients.
            phi[:, 1:] = self.interface.working_galerkin.solve(theta, theta)

        data_weights = None
        if self.data.working:
            data_weights = self.data.working_galerkin.solve(theta, self.load(values))
        dirichlet = self.dofs.dirichlet.coefficients
        if dirichlet.weights.size:
            if data_weights is None:
                data_weights = dirichlet(values)
            else:
                data_weights = np.concatenate([data_weights, dirichlet(values)], axis=1)
        return BlockState(values, theta, phi, data_weights)

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_BlockView":
        """Restrict to the functionals ``rows @ u``, tuned for ``count`` placements.

        ``often`` says that a view of the whole field will be used enough to repay some set-up.
        """
        return _BlockView(self, rows, count, often)

    def refined(self) -> "BlockModes":
        """The surrogate that uses the spare modes too."""
        interface = replace(self.interface, working=len(self.interface.galerkin))
        data = replace(self.data, working=len(self.data.galerkin))
        return replace(self, interface=interface, data=data, tol=_REFINED_SHARE * self.tol)

    def check(self, traces: Array) -> None:
        """Accept any interface values."""

    def pull_back(self, state: BlockState, by_phi: Array, by_data_weights: Array) -> Array:
        """A gradient with respect to the parameters, from that with respect to the state.

        Args:
            state: Where to differentiate.
            by_phi: The gradient by each phi but the fixed one, shape ``(n, M - 1)``.
            by_data_weights: The gradient by the state's data weights, shape ``(n, J)``.
        """
        values = state.values
        of_interface = self.interface.working_galerkin.pull_back(
            state.theta, state.phi[:, 1:], by_phi
        )
        by_theta = of_interface.by_theta + of_interface.by_beta  # here beta is theta

        gradient = np.zeros(values.shape)
        if state.data_weights is not None:
            data_modes = np.s_[:, : self.data.working]
            dirichlet_terms = np.s_[:, self.data.working :]
            of_data = self.data.working_galerkin.pull_back(
                state.theta, state.data_weights[data_modes], by_data_weights[data_modes]
            )
            by_theta += of_data.by_theta
            gradient += self.load.pull_back(values, of_data.by_beta)
            dirichlet = self.dofs.dirichlet.coefficients
            gradient += dirichlet.pull_back(values, by_data_weights[dirichlet_terms])
        return gradient + self.operator.pull_back(values, by_theta)


class _RestrictedModes:
    """The values of r functionals on a surrogate's modes, as a ``ProjectableView``.

    Attributes:
        modes: The functionals of the interface problem's modes, shape ``(M, r, c)``.
        data_terms: The functionals of the data problem's modes, and then of the Dirichlet values'
            terms: shape ``(J, r)``.
    """

    def __init__(self, solver: BlockModes, modes: Array, data_terms: Array) -> None:
        self._solver = solver
        self.modes = modes
        self.data_terms = data_terms

    def bind(self, state: BlockState) -> Response:
        return ModeByModeResponse(self.modes, state.phi, _data(state, self.data_terms))

    def matrices(self, state: BlockState, members: slice, out: Array) -> None:
        entries = self._flat_modes
        state.phi[members].dot(entries, out.reshape(len(out), entries.shape[1]))

    def sensitivity(self, state: BlockState, traces: Array, cotangent: Array) -> Array:
        by_mode_and_trace = cotangent @ self.modes[1:]
        by_phi = (by_mode_and_trace * traces).sum(axis=2).T
        return self._solver.pull_back(state, by_phi, cotangent @ self.data_terms.T)

    def projected(self, left: Array, right: Array) -> "_RestrictedModes":
        modes = left @ (self.modes @ right)
        return _RestrictedModes(self._solver, modes, self.data_terms @ left.T)

    def explicit_matrices(self, phi: Array) -> Array:
        """The ``(r, c)`` matrix of each placement, or one for all if only W_0 is needed."""
        if len(self.modes) == 1:
            return self.modes
        _, row_count, trace_count = self.modes.shape
        return phi.dot(self._flat_modes).reshape(len(phi), row_count, trace_count)

    @cached_property
    def _flat_modes(self) -> Array:
        return self.modes.reshape(len(self.modes), -1)


class _BlockView:
    """Functionals of a surrogate's field, as a ``ProjectableView``.

    It chooses the way to apply them that suits their number and that of the placements. The modes
    are restricted only when a way needs that, since for a whole field it copies them.
    """

    def __init__(self, solver: BlockModes, rows: Sparse, count: int, often: bool) -> None:
        dofs = solver.dofs
        self._solver = solver
        functionals = split_functionals(rows, dofs)
        of_data_modes = solver.data.restricted(functionals.free)[:, 0]  # their blocks have one row
        self._data_terms = np.vstack([of_data_modes, functionals.dirichlet])
        # A slice of the data terms stands in for the Dirichlet terms, which are then held once.
        of_dirichlet = self._data_terms[len(of_data_modes) :]
        self._functionals = functionals._replace(dirichlet=of_dirichlet)

        row_count = rows.shape[0]
        self._is_whole_field = row_count == dofs.size
        self._has_many_rows = self._is_whole_field or row_count > _FEW_FUNCTIONALS * len(dofs.free)
        # A whole field is applied once a solve, so reading the modes is its cost. Their factors
        # are smaller, but the SVDs pay only for many uses of a small part.
        svd_cost = (1 + solver.interface.working) * len(dofs.free) * len(dofs.interface) ** 2
        self._factors_pay = count >= _MANY_PLACEMENTS or (often and svd_cost <= _CHEAP_SVD)

    def bind(self, state: BlockState) -> Response:
        basis = self._solver.interface
        data = _data(state, self._data_terms)
        if self._has_many_rows and isinstance(basis, CompactBasis):
            return CompactFieldResponse(
                first_mode=basis.centre.mode,
                weights=basis.working_weights,
                vectors=basis.vectors,
                phi=state.phi[:, 1:],
                functionals=self._functionals,
                data=data,
            )
        if self._factors_pay:
            factors, mode_of_term = self._factored
            return LowRankResponse(factors, state.phi[:, mode_of_term], data)
        if self._is_whole_field and isinstance(basis, BlockBasis):
            return WholeFieldResponse(basis.working_modes, state.phi, self._functionals, data)
        return ExplicitResponse(self._restricted.explicit_matrices(state.phi), data)

    def matrices(self, state: BlockState, members: slice, out: Array) -> None:
        self._restricted.matrices(state, members, out)

    def sensitivity(self, state: BlockState, traces: Array, cotangent: Array) -> Array:
        return self._restricted.sensitivity(state, traces, cotangent)

    def projected(self, left: Array, right: Array) -> _RestrictedModes:
        return self._restricted.projected(left, right)

    @cached_property
    def _restricted(self) -> _RestrictedModes:
        modes = self._solver.interface.restricted(self._functionals.free)
        modes = modes.transpose(0, 2, 1).copy()
        # What the functionals read from the traces themselves joins the mode whose phi is 1.
        modes[0] += self._functionals.interface.toarray()
        return _RestrictedModes(self._solver, modes, self._data_terms)

    @cached_property
    def _factored(self) -> FactoredModes:
        negligible = _LOW_RANK_SHARE * self._solver.tol
        return factor_modes(self._restricted.modes, self._solver.interface.amplitudes, negligible)


def _data(state: BlockState, data_terms: Array) -> Array | None:
    """The functionals for zero traces, shape ``(n, r)``; ``None`` if the part has no data."""
    if state.data_weights is None:
        return None
    return state.data_weights.dot(data_terms)
