"""The surrogates of ``Nodal`` and ``Clustered``, and their online evaluation."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse, largest, product
from ...base.petsc import MPI
from ...base.progress import progress_bar
from ...problem.system import Dofs, SeparatedSystem
from ..block.basis import restricted
from ..block.modes import BlockModes
from ..block.training import train_block
from ..protocol import Response
from ..responses import Factored


class _State(NamedTuple):
    values: Array
    phi: Array
    boundary: Array


@dataclass(frozen=True, eq=False)
class CollocatedModes:
    """``u = sum_m space[m] phi_m(mu) psi_m(traces)``. See ``LocalSolver``.

    A data mode has ``psi = 1``, and a mode of ``Nodal`` has the value of its own interface dof.

    Attributes:
        system: The part's equations, from which the error estimate's reference is trained.
        space: ``(M, free)``.
        grids: The collocation points of each parameter.
        tables: For each parameter, its factor of every phi, ``(points, M)``.
        columns: The interface dofs of each mode's cluster, ``(M, size)``, padded with -1.
        active: The collocation points of an interface value; ``None`` for ``Nodal``.
        active_tables: For each place in a cluster, its factor of every psi, ``(points, M)``.
        motions: The constants or rigid motions that cause no force, over all dofs, ``(k, size)``.
            They are taken out of the interface values and added back exactly, since a floating
            part that reproduces them only to the thresholds leaks.
        tol: The larger of the method's two thresholds.
    """

    system: SeparatedSystem
    space: Array
    grids: tuple[Array, ...]
    tables: tuple[Array, ...]
    columns: Array
    active: Array | None
    active_tables: tuple[Array, ...]
    motions: Array
    tol: float

    @property
    def dofs(self) -> Dofs:
        return self.system.dofs

    @property
    def linear(self) -> bool:
        return self.active is None

    def state(self, values: Array) -> _State:
        phi = product([np.ones((len(values), len(self.space))), *self.factors(values)[0]])
        return _State(values, phi, self.dofs.dirichlet.coefficients(values))

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_View":
        return _View(self, rows)

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""
        return sum(array.nbytes for array in (self.space, *self.tables, *self.active_tables))

    def refined(self) -> BlockModes:
        return self._reference

    def check(self, traces: Array) -> None:
        if self.active is None or not traces.size:
            return
        low, high = self.active[[0, -1]]
        excess = np.maximum(low - traces, traces - high)
        if excess.max() > 1e-9 * (high - low):
            raise ValueError(
                f'an interface value of "{self.dofs.name}" is {traces.flat[excess.argmax()]:.6g}, '
                f"which leaves the bounds ({low:g}, {high:g}) of Clustered; train with wider bounds"
            )

    def factors(self, values: Array) -> tuple[list[Array], list[Array]]:
        """Each parameter's factor of phi, and its slope: shapes ``(n, M)``."""
        every = np.arange(len(self.space))
        pairs = [
            _interpolate(grid, table, values[:, k, None], every)
            for k, (grid, table) in enumerate(zip(self.grids, self.tables, strict=True))
        ]
        return [value for value, _ in pairs], [slope for _, slope in pairs]

    def psi(self, traces: Array) -> Array:
        """Shape ``(n, M)``."""
        if self.active is None:
            return traces @ self.central_jacobian + (self.columns[:, 0] < 0)
        return product(value for value, _ in self._active_factors(traces)) - self._spurious

    def jacobian(self, traces: Array) -> Array:
        """``d psi / d traces`` for one placement, transposed: shape ``(c, M)``."""
        matrix = np.zeros((len(traces) + 1, len(self.space)))
        every = np.arange(len(self.space))
        if self.active is None:
            matrix[self.columns[:, 0], every] = 1
        else:
            values, slopes = zip(*self._active_factors(traces[None]), strict=True)
            for q, slope in enumerate(slopes):
                matrix[self.columns[:, q], every] = product([slope, *values[:q], *values[q + 1 :]])[
                    0
                ]
        return self._without_motions(matrix[:-1].T).T

    @cached_property
    def central_jacobian(self) -> Array:
        """The Jacobian in the middle of the bounds, which for ``Nodal`` is the only one."""
        middle = 0.0 if self.active is None else self.active.mean()
        return self.jacobian(np.full(len(self.dofs.interface), middle))

    @cached_property
    def amplitudes(self) -> Array:
        """Takes interface values to the amplitudes of the motions in them, ``(c, k)``."""
        return np.linalg.pinv(self.motions[:, self.dofs.interface])

    def _without_motions(self, traces: Array) -> Array:
        return traces - (traces @ self.amplitudes) @ self.motions[:, self.dofs.interface]

    @cached_property
    def _spurious(self) -> Array:
        """What a cluster's modes give for zero interface values, where the truth is zero."""
        zero = np.zeros((1, len(self.dofs.interface)))
        return product(value for value, _ in self._active_factors(zero)) * (self.columns[:, 0] >= 0)

    def _active_factors(self, traces: Array) -> list[tuple[Array, Array]]:
        assert self.active is not None
        every, padded = np.arange(len(self.space)), _padded(self._without_motions(traces))
        return [
            _interpolate(self.active, table, padded[:, column], every)
            for table, column in zip(self.active_tables, self.columns.T, strict=True)
        ]

    @cached_property
    def _reference(self) -> BlockModes:
        with progress_bar(False, MPI.COMM_SELF, "", "") as bar:
            tol = max(1e-4 * self.tol, 1e-10)
            return train_block(self.system, tol, MPI.COMM_SELF, None, bar)[0]


def _padded(traces: Array) -> Array:
    return np.concatenate([traces, np.zeros((len(traces), 1))], axis=1)


def _interpolate(grid: Array, table: Array, at: Array, modes: Array) -> tuple[Array, Array]:
    """Values and slopes of the piecewise linear interpolants, continued beyond the grid."""
    cell = grid[1:-1].searchsorted(at)
    left = table[cell, modes]
    slope = (table[cell + 1, modes] - left) / (grid[cell + 1] - grid[cell])
    return left + slope * (at - grid[cell]), slope


class _View:
    def __init__(self, solver: CollocatedModes, rows: Sparse) -> None:
        dofs = solver.dofs
        self.solver = solver
        direct = rows[:, dofs.interface].T.toarray()
        direct += solver.amplitudes @ restricted(solver.motions[:, dofs.free], rows[:, dofs.free])
        self.outer = np.vstack([direct, restricted(solver.space, rows[:, dofs.free])])
        self.direct, self.modes = self.outer[: len(direct)], self.outer[len(direct) :]
        self.boundary = (dofs.dirichlet.vectors @ rows.T).toarray()

    def bind(self, state: _State) -> Response:
        if not self.solver.linear:
            return _Interpolating(self, state)
        data = self.solver.columns[:, 0] < 0
        fixed = state.phi[:, data] @ self.modes[data] + state.boundary @ self.boundary
        return Factored(self.outer, self.solver.central_jacobian, state.phi, fixed)

    def matrices(self, state: _State, members: slice, out: Array) -> None:
        weighted = self.modes.T * state.phi[members, None, :]
        np.add(weighted @ self.solver.central_jacobian.T, self.direct.T, out=out)

    def sensitivity(self, state: _State, traces: Array, cotangent: Array) -> Array:
        boundary = self.solver.dofs.dirichlet.coefficients
        total = boundary.pull_back(state.values, cotangent @ self.boundary.T)
        by_phi = (cotangent @ self.modes.T) * self.solver.psi(traces)
        values, slopes = self.solver.factors(state.values)
        for k, slope in enumerate(slopes):
            total[:, k] += product([by_phi, slope, *values[:k], *values[k + 1 :]]).sum(axis=1)
        return total


class _Interpolating:
    """The response of ``Clustered``, which is not quite affine in the interface values.

    GMRES needs a linear operator, so ``apply`` interpolates the modes a small step away from
    the values that were last evaluated, and the coupling corrects with Newton's method.
    """

    def __init__(self, view: _View, state: _State) -> None:
        assert view.solver.active is not None
        self.view, self.phi = view, state.phi
        self.step = 1e-5 * np.ptp(view.solver.active)
        self.data = state.boundary @ view.boundary
        self.traces, self.psi = np.zeros((0, 0)), np.zeros((0, 0))

    def evaluate(self, traces: Array | None, out: Array) -> None:
        shape = (len(self.phi), len(self.view.direct))
        self.traces = np.zeros(shape) if traces is None else traces.copy()
        self.psi = self.view.solver.psi(self.traces)
        out[:] = (
            (self.phi * self.psi) @ self.view.modes + self.traces @ self.view.direct + self.data
        )

    def apply(self, change: Array, out: Array) -> None:
        step = self.step / (largest(change) or 1.0)
        slope = (self.view.solver.psi(self.traces + step * change) - self.psi) / step
        np.add((self.phi * slope) @ self.view.modes, change @ self.view.direct, out=out)

    def apply_transpose(self, cotangent: Array) -> Array:
        by_psi = (cotangent @ self.view.modes.T) * self.phi
        rows = [self.view.solver.jacobian(t) @ w for t, w in zip(self.traces, by_psi, strict=True)]
        return np.array(rows) + cotangent @ self.view.direct.T
