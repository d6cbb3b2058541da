"""The local surrogate model of ``Nodal`` and ``Clustered``, and its online phase (Section 3.2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse, largest, product
from ...base.petsc import MPI
from ...base.progress import progress_bar
from ...problem.system import Dofs, SeparatedSystem
from ..block.modes import BlockModes
from ..block.training import train_block
from ..functionals import restricted, split_functionals
from ..protocol import Response
from ..responses import LowRankFactors, LowRankResponse
from .interpolation import InterpolatedFactor, interpolate, partial_derivative
from .trace_factors import ActiveParameterFactors, NullSpaceSplit, UnitTraceFactors, is_data_mode

# The reference of the error estimate has this share of the tolerance, so its error is negligible.
_REFERENCE_SHARE = 1e-4
# Round-off may keep the reference from meeting a tolerance below this.
_FINEST_REFERENCE = 1e-10
# The share of the bounds' width by which round-off may carry an interface value beyond them.
_BOUNDS_SLACK = 1e-9
# The step of a finite difference, as a share of the bounds' width: far below the grid's spacing,
# and far above round-off.
_DIFFERENCE_STEP = 1e-5


class CollocatedState(NamedTuple):
    """The parametric modes of n placements, evaluated before GMRES starts.

    Attributes:
        values: The parameter values, shape ``(n, P)``.
        phi: The parametric modes, shape ``(n, M)``.
        dirichlet: The coefficients of the Dirichlet values' terms.
    """

    values: Array
    phi: Array
    dirichlet: Array


@dataclass(frozen=True, eq=False)
class CollocatedModes:
    """The ``LocalSolver`` whose field is ``u = sum_m space[m] phi_m(mu) psi_m(traces)``.

    The sum runs over the modes of the data problem and of all interface problems.

    Attributes:
        system: The part's equations, from which the error estimate's reference is trained.
        space: The spatial modes, shape ``(M, free)``.
        grids: The collocation points of each parameter.
        tables: For each parameter, its factor of every phi, shape ``(points, M)``.
        columns: The interface dofs of each mode's cluster, shape ``(M, size)``, padded with -1.
        active: The collocation points of an active interface parameter; ``None`` for ``Nodal``.
        active_tables: For each place in a cluster, its factor of every psi, shape ``(points, M)``.
        null_space: The constants or rigid motions that cause no force, ``(k, dofs)``.
        tol: The larger of the method's two tolerances.
    """

    system: SeparatedSystem
    space: Array
    grids: tuple[Array, ...]
    tables: tuple[Array, ...]
    columns: Array
    active: Array | None
    active_tables: tuple[Array, ...]
    null_space: Array
    tol: float

    @property
    def dofs(self) -> Dofs:
        """The split of the degrees of freedom."""
        return self.system.dofs

    @property
    def linear(self) -> bool:
        """Whether the field is affine in the traces, as it is for ``Nodal``."""
        return self.active is None

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""
        arrays = (self.space, *self.tables, *self.active_tables)
        return sum(array.nbytes for array in arrays)

    def state(self, values: Array) -> CollocatedState:
        """Evaluate the parametric modes at the parameter values of each placement."""
        ones = np.ones((len(values), len(self.space)))  # all of phi if there is no parameter
        factors = [factor.value for factor in self.parametric_factors(values)]
        phi = product([ones, *factors])
        return CollocatedState(values, phi, self.dofs.dirichlet.coefficients(values))

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_CollocatedView":
        """Restrict the spatial modes to the functionals ``rows @ u``."""
        return _CollocatedView(self, rows)

    def refined(self) -> BlockModes:
        """A much more accurate block PGD of the same part, which is trained on first use."""
        return self._reference

    def check(self, traces: Array) -> None:
        """Refuse interface values outside the range of the active interface parameters."""
        if self.active is None or not traces.size:
            return
        low = self.active[0]
        high = self.active[-1]
        excess = np.maximum(low - traces, traces - high)
        if excess.max() > _BOUNDS_SLACK * (high - low):
            farthest = traces.flat[excess.argmax()]
            raise ValueError(
                f'an interface value of "{self.dofs.name}" is {farthest:.6g}, '
                f"which leaves the bounds ({low:g}, {high:g}) of Clustered; train with wider bounds"
            )

    def parametric_factors(self, values: Array) -> list[InterpolatedFactor]:
        """Each parameter's factor of phi, at parameter values of shape ``(n, P)``."""
        return [
            interpolate(grid, self.tables[k], values[:, k, None])
            for k, grid in enumerate(self.grids)
        ]

    @cached_property
    def null_space_split(self) -> NullSpaceSplit:
        """Takes the constants or rigid motions out of the traces."""
        return NullSpaceSplit(self.null_space[:, self.dofs.interface])

    @cached_property
    def psi(self) -> UnitTraceFactors | ActiveParameterFactors:
        """The modes' factors in the traces, as a function."""
        if self.active is None:
            return UnitTraceFactors(self.columns, self.null_space_split)
        return ActiveParameterFactors(
            self.columns, self.null_space_split, self.active, self.active_tables
        )

    @cached_property
    def _reference(self) -> BlockModes:
        tol = max(_REFERENCE_SHARE * self.tol, _FINEST_REFERENCE)
        with progress_bar(False, MPI.COMM_SELF, "", "") as bar:
            reference, _ = train_block(self.system, tol, MPI.COMM_SELF, None, bar)
        return reference


class _CollocatedView:
    """Functionals of the paper's surrogate, as a ``View``.

    Their values are ``traces @ direct + (phi * psi) @ modes``, plus those of the Dirichlet values.

    Attributes:
        direct: What the traces give without any mode, shape ``(c, r)``: through the paper's
            extension operator E, and through the null space that is added back.
        modes: The functionals of the spatial modes, shape ``(M, r)``.
        dirichlet: The functionals of each term of the Dirichlet values.
    """

    def __init__(self, solver: CollocatedModes, rows: Sparse) -> None:
        dofs = solver.dofs
        functionals = split_functionals(rows, dofs)
        of_null_space = restricted(solver.null_space[:, dofs.free], functionals.free)
        direct = functionals.interface.T.toarray()
        direct += solver.null_space_split.to_amplitudes @ of_null_space

        self._solver = solver
        # One array holds both, so that a response applies them in one product.
        self._direct_and_modes = np.vstack([direct, restricted(solver.space, functionals.free)])
        self.direct = self._direct_and_modes[: len(direct)]
        self.modes = self._direct_and_modes[len(direct) :]
        self.dirichlet = functionals.dirichlet

    def bind(self, state: CollocatedState) -> Response:
        psi = self._solver.psi
        if isinstance(psi, ActiveParameterFactors):
            return _LinearisedResponse(self, psi, state)
        is_data = is_data_mode(self._solver.columns)
        of_data_problem = state.phi[:, is_data] @ self.modes[is_data]
        data = of_data_problem + state.dirichlet @ self.dirichlet
        factors = LowRankFactors(inner=psi.central_jacobian, outer=self._direct_and_modes)
        return LowRankResponse(factors, state.phi, data)

    def matrices(self, state: CollocatedState, members: slice, out: Array) -> None:
        """Write the matrices of ``apply``; for ``Clustered``, in the middle of the bounds."""
        weighted_modes = self.modes.T * state.phi[members, None, :]
        jacobian = self._solver.psi.central_jacobian
        np.add(weighted_modes @ jacobian.T, self.direct.T, out=out)

    def sensitivity(self, state: CollocatedState, traces: Array, cotangent: Array) -> Array:
        solver = self._solver
        by_dirichlet = cotangent @ self.dirichlet.T
        gradient = solver.dofs.dirichlet.coefficients.pull_back(state.values, by_dirichlet)
        by_phi = (cotangent @ self.modes.T) * solver.psi(traces)
        factors = solver.parametric_factors(state.values)
        for k in range(len(factors)):
            gradient[:, k] += (by_phi * partial_derivative(factors, k)).sum(axis=1)
        return gradient


class _LinearisedResponse:
    """The ``Response`` of ``Clustered``, which is not quite affine in the traces.

    GMRES needs a linear operator. So ``apply`` is the derivative at the traces that were last
    evaluated, by a finite difference, and the coupling corrects with Newton's method.
    """

    def __init__(
        self, view: _CollocatedView, psi: ActiveParameterFactors, state: CollocatedState
    ) -> None:
        self._view = view
        self._psi = psi
        self._phi = state.phi
        self._data = state.dirichlet @ view.dirichlet
        self._step_length = _DIFFERENCE_STEP * np.ptp(psi.grid)
        self._last_traces = np.zeros((0, 0))
        self._last_psi = np.zeros((0, 0))

    def evaluate(self, traces: Array | None, out: Array) -> None:
        view = self._view
        if traces is None:
            traces = np.zeros((len(self._phi), len(view.direct)))
        self._last_traces = traces.copy()
        self._last_psi = self._psi(self._last_traces)
        through_modes = (self._phi * self._last_psi) @ view.modes
        out[:] = through_modes + self._last_traces @ view.direct + self._data

    def apply(self, change: Array, out: Array) -> None:
        view = self._view
        step = self._step_length / (largest(change) or 1.0)
        moved_psi = self._psi(self._last_traces + step * change)
        change_of_psi = (moved_psi - self._last_psi) / step
        np.add((self._phi * change_of_psi) @ view.modes, change @ view.direct, out=out)

    def apply_transpose(self, cotangent: Array) -> Array:
        view = self._view
        by_psi = (cotangent @ view.modes.T) * self._phi
        through_modes = [
            self._psi.jacobian(traces) @ weights
            for traces, weights in zip(self._last_traces, by_psi, strict=True)
        ]
        return np.array(through_modes) + cotangent @ view.direct.T
