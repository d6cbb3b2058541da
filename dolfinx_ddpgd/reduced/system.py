"""The Galerkin system of a reduced basis, and its direct solve."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse, by_real_map
from ..linalg.dense import DenseSolver, SingularMatrix
from ..linalg.storage import LapackStorage
from ..separated.separated import Separated

# A batch is assembled by one dense product if all terms, as full matrices, have at most so many
# entries. Beyond that, the factorisations outweigh the calls that this saves.
_MOST_DENSE_TERM_ENTRIES = 2_000_000
# A batch is worked off in chunks of so many matrix entries, which stay in the processor's cache.
_CHUNK_ENTRIES = 100_000
# The terms are summed faster as a dense array if more than this share of their entries is filled.
_DENSE_FILL = 0.2
# Summing an entry of a term into the matrix takes as long as so many flops of a factorisation.
_FLOPS_PER_TERM_ENTRY = 10


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """``sum_q theta_q V^T A_q V x = sum_r beta_r V^T b_r``, for the reduced basis V.

    Attributes:
        rows: The row of each entry of the matrix.
        columns: The column of each entry.
        operator: The entries of the terms ``V^T A_q V``.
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

    @property
    def flops(self) -> float:
        """The arithmetic operations of assembling and factorising the matrix once, roughly."""
        return self._storage.flops + _FLOPS_PER_TERM_ENTRY * self.operator.vectors.nnz

    @cached_property
    def load_terms(self) -> Array:
        """The ``V^T b_r``, shape ``(R, size)``."""
        return self.load.vectors.toarray()

    def rhs(self, beta: Array) -> Array:
        """The right-hand side for these coefficients, or for each row of them."""
        return beta @ self.load_terms

    def matrix(self, theta: Array) -> DenseSolver:
        """The factorised matrix for these coefficients.

        Raises:
            SingularMatrix: If the matrix has no factorisation.
        """
        if len(theta) == 1 and theta[0] > 0:
            return self._only_term.scaled(theta[0])
        return self._storage.factorised(self._term_entries @ theta)

    def dense(self, theta: Array) -> Array:
        """The matrix for these coefficients, shape ``(size, size)``."""
        return self._storage.full_matrix(self._term_entries @ theta)

    def solve_with_signs(self, theta: Array, beta: Array) -> tuple[Array, Array]:
        """The unknowns for each row of coefficients, and the sign of each matrix's determinant.

        Training solves this way, since the signs show poles. Where a matrix cannot be factorised,
        both are zero. A complex matrix has the sign NaN.
        """
        unknowns = by_real_map(self.rhs, beta)  # each row is then replaced by its solution
        signs = np.zeros(len(theta))
        for case, coefficients in enumerate(theta):
            if coefficients.imag.any():
                entries = self._complex_entries(coefficients)
                unknowns[case] = self._storage.solve_complex(entries, unknowns[case])
                signs[case] = np.nan
                continue
            try:
                matrix = self.matrix(coefficients.real)
            except SingularMatrix:
                unknowns[case] = 0
            else:
                unknowns[case] = matrix.solve(unknowns[case].real)
                signs[case] = matrix.sign()
        return unknowns, signs

    def solve_each(self, theta: Array, rhs: Array, transpose: bool = False) -> Array:
        """The solution for each row of coefficients and of ``rhs``; NaN where there is none.

        Sweeps and adjoints solve this way. A single solve calls ``matrix``.
        """
        term_count = theta.shape[1]
        if term_count == 1 and len(rhs) > self.size and (theta > 0).all():
            # All matrices are multiples of one, and its inverse takes fewer solves than the batch.
            inverse = self._only_term.solve_many(np.eye(self.size), transpose)
            return rhs @ inverse / theta
        if len(rhs) > 1 and not self._storage.banded:
            dense_term_entries = term_count * self.size**2
            if 0 < dense_term_entries <= _MOST_DENSE_TERM_ENTRIES:
                return self._solve_in_chunks(theta, rhs, transpose)
        solutions = np.full(rhs.shape, np.nan)
        for coefficients, row, solution in zip(theta, rhs, solutions, strict=True):
            with suppress(SingularMatrix):
                solution[:] = self.matrix(coefficients).solve(row, transpose)
        return solutions

    def energies(self, test: Array, trial: Array) -> Array:
        """``test^T (V^T A_q V) trial`` for each row of the two and each q, shape ``(n, Q)``."""
        energies = np.empty((len(test), len(self.operator)))
        chunk_size = 1 + _CHUNK_ENTRIES // (len(self.rows) + 1)
        for start in range(0, len(test), chunk_size):
            chunk = slice(start, start + chunk_size)
            left = test[chunk]
            right = trial[chunk]
            products = left[:, self.rows] * right[:, self.columns]
            if self.definite:  # an entry below the diagonal also stands for its mirror image
                off_diagonal = self.rows != self.columns
                products += off_diagonal * left[:, self.columns] * right[:, self.rows]
            energies[chunk] = products @ self._term_entries
        return energies

    def restricted(self, kept: Array) -> "ReducedSystem":
        """The system of those unknowns alone for which ``kept`` is true."""
        new_numbers = np.cumsum(kept) - 1
        entries = np.flatnonzero(kept[self.rows] & kept[self.columns])
        load = Separated(self.load.coefficients, self.load.vectors[:, np.flatnonzero(kept)])
        return ReducedSystem(
            rows=new_numbers[self.rows[entries]],
            columns=new_numbers[self.columns[entries]],
            operator=Separated(self.operator.coefficients, self.operator.vectors[:, entries]),
            load=load.pruned(),
            definite=self.definite,
        )

    def with_few_load_terms(self) -> "ReducedSystem":
        """An equal system whose load has no more terms than there are unknowns."""
        if len(self.load) <= self.size:
            return self
        # Each entry of the right-hand side becomes the coefficient of a unit vector.
        weights = self.load.coefficients.weights @ self.load_terms
        coefficients = replace(self.load.coefficients, weights=weights)
        unit_vectors = Sparse(np.eye(self.size))
        return replace(self, load=Separated(coefficients, unit_vectors))

    def _solve_in_chunks(self, theta: Array, rhs: Array, transpose: bool) -> Array:
        """Assemble many small matrices by one product, and solve each by one call of LAPACK."""
        solutions = np.array(rhs, order="C")
        chunk_size = max(_CHUNK_ENTRIES // self.size**2, 1)
        for start in range(0, len(rhs), chunk_size):
            chunk = slice(start, start + chunk_size)
            matrices = theta[chunk] @ self._stored_terms
            self._storage.solve_in_place(matrices, solutions[chunk], transpose)
        return solutions

    def _complex_entries(self, theta: Array) -> Array:
        """The matrix's entries for complex coefficients, without a complex copy of the terms."""
        real_and_imaginary = theta.copy().view(float).reshape(-1, 2)
        entries = self._term_entries @ real_and_imaginary
        return entries.ravel().view(complex)

    @cached_property
    def _storage(self) -> LapackStorage:
        return LapackStorage(self.size, self.rows, self.columns, self.definite)

    @cached_property
    def _term_entries(self) -> Array | Sparse:
        """The entries of each term as a column, shape ``(entries, Q)``."""
        vectors = self.operator.vectors
        term_count, entry_count = vectors.shape
        if vectors.nnz > _DENSE_FILL * term_count * entry_count:
            return vectors.toarray().T
        return vectors.T

    @cached_property
    def _stored_terms(self) -> Array:
        """LAPACK's full array of each term, shape ``(Q, size**2)``."""
        terms = np.zeros((len(self.operator), self.size**2))
        terms[:, self._storage.places] = self.operator.vectors.toarray()
        return terms

    @cached_property
    def _only_term(self) -> DenseSolver:
        """An operator of one term is factorised once, for all parameter values."""
        return self._storage.factorised(self._term_entries @ np.ones(1))
