"""The Galerkin system of the port and interior modes, and its direct solve."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..base.arrays import Array, Sparse, by_real_map
from ..linalg.dense import ReducedMatrix, SingularReducedMatrix, factorised
from ..separated.separated import Separated

# LAPACK's banded routines are the faster ones if the band is narrower than this share of the size.
_NARROW = 0.3
_SMALL = 2_000_000  # entries of all terms' dense matrices up to which a batch is assembled at once
_CACHED = 100_000  # entries of the matrices that are assembled at a time
_PANEL = 64  # columns of workspace, with which LAPACK factorises by blocks


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """``sum_q theta_q V^T A_q V x = sum_r beta_r V^T b_r``, for the reduced basis V.

    Attributes:
        rows: The row of each entry of the matrix.
        columns: Its column.
        operator: The entries.
        load: The right-hand side.
        definite: Whether the matrix is symmetric and positive definite. If so, only its lower
            triangle is held.
    """

    rows: Array
    columns: Array
    operator: Separated
    load: Separated
    definite: bool

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.load.vectors.shape[1])

    @cached_property
    def band(self) -> int:
        """How far from the diagonal entries lie."""
        return int(np.abs(self.rows - self.columns).max(initial=0))

    @cached_property
    def banded(self) -> bool:
        """Whether the matrix is stored by diagonals."""
        return 0 < self.band < _NARROW * self.size

    @property
    def flops(self) -> float:
        """Those of assembling and factorising the matrix once, roughly."""
        width = self.band if self.banded else self.size / 2
        return self.size * width**2 * (1 if self.definite else 4) + 10 * self.operator.vectors.nnz

    def matrix(self, theta: Array) -> ReducedMatrix:
        """The matrix for these coefficients, factorised."""
        if len(theta) == 1 and theta[0] > 0:
            return self._only_term.scaled(theta[0])
        return self._assembled(theta)

    def rhs(self, beta: Array) -> Array:
        """The right-hand side for these coefficients."""
        return beta @ self.load_terms

    def solve(self, theta: Array, beta: Array) -> tuple[Array, Array]:
        """The unknowns for each row of coefficients, and the sign of the matrix's determinant.

        Where the matrix cannot be factorised, both are zero. A complex one has the sign NaN.
        """
        unknowns, signs = by_real_map(self.rhs, beta), np.zeros(len(theta))
        for i, coefficients in enumerate(theta):
            if coefficients.imag.any():
                unknowns[i], signs[i] = (
                    self._solve_complex(coefficients.copy(), unknowns[i]),
                    np.nan,
                )
                continue
            try:
                matrix = self.matrix(coefficients.real)
            except SingularReducedMatrix:
                unknowns[i] = 0
            else:
                unknowns[i], signs[i] = matrix.solve(unknowns[i].real), matrix.sign()
        return unknowns, signs

    def _solve_complex(self, theta: Array, rhs: Array) -> Array:
        if not self.size:
            return rhs
        entries = np.zeros(len(self.rows) + 1, complex)
        entries.view(float).reshape(-1, 2)[:-1] = self._entries @ theta.view(float).reshape(-1, 2)
        if not self.banded:
            transposed = entries.take(self._entry_at).T  # in LAPACK's order, by columns
            if self.definite:
                room = _PANEL * self.size
                return lapack.zsysv(transposed, rhs[:, None], room, lower=1, overwrite_a=1)[2][:, 0]
            factors, pivots, _ = lapack.zgetrf(transposed, overwrite_a=True)
            return lapack.zgetrs(factors, pivots, rhs, trans=1)[0]
        band, entries = self.band, entries[:-1]
        stored = np.zeros((3 * band + 1, self.size), complex, "F")
        stored[2 * band + self.rows - self.columns, self.columns] = entries
        if self.definite:
            stored[2 * band + self.columns - self.rows, self.rows] = entries
        return lapack.zgbsv(band, band, stored, rhs, overwrite_ab=True)[2]

    def dense(self, theta: Array) -> Array:
        """The whole matrix for these coefficients."""
        return np.append(self._entries @ theta, 0.0).take(self._entry_at)

    @cached_property
    def _entry_at(self) -> Array:
        """The number of the entry at each place of the matrix. A zero has one past the last."""
        numbers = np.arange(len(self.rows))
        entry_at = np.full((self.size, self.size), len(numbers))
        entry_at[self.rows, self.columns] = numbers
        if self.definite:
            entry_at[self.columns, self.rows] = numbers
        return entry_at

    def solve_each(self, theta: Array, rhs: Array, transpose: bool = False) -> Array:
        """The solution for each row of coefficients and of ``rhs``; NaN where there is none."""
        if theta.shape[1] == 1 and len(rhs) > self.size and (theta > 0).all():
            unit = self._only_term
            inverse = [unit.solve(column, transpose) for column in np.eye(self.size)]
            return rhs @ np.reshape(inverse, (self.size, self.size)) / theta
        if len(rhs) > 1 and not self.banded and 0 < theta.shape[1] * self.size**2 <= _SMALL:
            return self._solve_small(theta, rhs, transpose)
        solutions = np.full(rhs.shape, np.nan)
        for coefficients, given, solution in zip(theta, rhs, solutions, strict=True):
            with suppress(SingularReducedMatrix):
                solution[:] = self.matrix(coefficients).solve(given, transpose)
        return solutions

    def _solve_small(self, theta: Array, rhs: Array, transpose: bool) -> Array:
        """One product assembles many matrices, and each then costs one call of LAPACK."""
        solutions, size = np.array(rhs, order="C"), self.size
        step = max(_CACHED // size**2, 1)
        for start in range(0, len(rhs), step):
            by_columns = (theta[start : start + step] @ self._dense_terms).reshape(-1, size, size)
            matrices = by_columns if transpose and not self.definite else by_columns.swapaxes(1, 2)
            for matrix, solution in zip(matrices, solutions[start:], strict=False):
                # The last arguments say to overwrite both, and that the lower triangle is held.
                if self.definite:
                    failed = lapack.dposv(matrix, solution, 1, 1, 1)[-1]
                else:
                    failed = lapack.dgesv(matrix, solution, 1, 1)[-1]
                if failed:
                    solution[:] = np.nan
        return solutions

    @cached_property
    def _dense_terms(self) -> Array:
        terms = np.zeros((len(self.operator), self.size**2))
        terms[:, self._storage[1]] = self.operator.vectors.toarray()
        return terms

    def energies(self, test: Array, trial: Array) -> Array:
        """``test^T (V^T A_q V) trial`` for each q, and for each row of the two."""
        energies, step = (
            np.empty((len(test), len(self.operator))),
            1 + _CACHED // (len(self.rows) + 1),
        )
        for start in range(0, len(test), step):
            left, right = test[start : start + step], trial[start : start + step]
            products = left[:, self.rows] * right[:, self.columns]
            if self.definite:
                products += (
                    (self.rows != self.columns) * left[:, self.columns] * right[:, self.rows]
                )
            energies[start : start + step] = products @ self._entries
        return energies

    def restricted(self, kept: Array) -> "ReducedSystem":
        """The system of those unknowns alone for which ``kept`` is true."""
        number = np.cumsum(kept) - 1
        entries = np.flatnonzero(kept[self.rows] & kept[self.columns])
        load = Separated(
            self.load.coefficients, self.load.vectors[:, np.flatnonzero(kept)]
        ).pruned()
        return ReducedSystem(
            number[self.rows[entries]],
            number[self.columns[entries]],
            Separated(self.operator.coefficients, self.operator.vectors[:, entries]),
            load,
            self.definite,
        )

    def with_few_load_terms(self) -> "ReducedSystem":
        """The same system. A load of more terms than unknowns gets one term for each unknown."""
        if len(self.load) <= self.size:
            return self
        old = self.load.coefficients
        coefficients = replace(old, weights=old.weights @ self.load_terms)
        return replace(self, load=Separated(coefficients, Sparse(np.eye(self.size))))

    @cached_property
    def load_terms(self) -> Array:
        """The ``V^T b_r``."""
        return self.load.vectors.toarray()

    @cached_property
    def _only_term(self) -> ReducedMatrix:
        return self._assembled(np.ones(1))

    def _assembled(self, theta: Array) -> ReducedMatrix:
        height, places = self._storage
        stored = np.zeros(height * self.size)
        stored[places] = self._entries @ theta
        return factorised(
            stored.reshape(self.size, height).T, self.band, self.definite, self.banded
        )

    @cached_property
    def _entries(self) -> Array | Sparse:
        """``(entries, Q)``; dense if at least a fifth is filled, since that is then faster."""
        vectors = self.operator.vectors
        filled = 5 * vectors.nnz > vectors.shape[0] * vectors.shape[1]
        return vectors.toarray().T if filled else vectors.T

    @cached_property
    def _storage(self) -> tuple[int, Array]:
        """The height of the array that LAPACK wants, and each entry's place in it, by columns."""
        if not self.banded:
            return self.size, self.rows + self.size * self.columns
        above = 0 if self.definite else 2 * self.band  # half of that is room for pivoting
        height = above + self.band + 1
        return height, above + self.rows - self.columns + height * self.columns
