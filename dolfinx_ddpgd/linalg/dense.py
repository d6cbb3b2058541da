"""LAPACK's direct solvers: Cholesky and LU, for full and for banded matrices.

The entries that ``update`` takes are LAPACK's own array, column after column. ``storage.py`` puts
the entries of a sparse pattern there. A solve of a small matrix takes about a microsecond, so these
classes check nothing, and call LAPACK directly.
"""

import copy
from abc import abstractmethod

import numpy as np
from scipy.linalg import blas, lapack

from ..base.arrays import Array
from .solver import LinearSolver


class SingularMatrix(ArithmeticError):
    """A matrix has no factorisation: it is singular, or not positive where it should be."""


class DenseSolver(LinearSolver):
    """A ``LinearSolver`` on one rank that can also multiply, and knows its determinant's sign.

    Args:
        size: The number of unknowns.
        band: For a banded matrix, how far from the diagonal its entries lie.
    """

    def __init__(self, size: int, band: int = 0) -> None:
        self._size = size
        self._band = band

    @abstractmethod
    def multiply(self, vector: Array) -> Array:
        """The matrix times a vector."""

    def sign(self) -> float:
        """The sign of the determinant."""
        return 1.0

    def scaled(self, factor: float) -> "DenseSolver":
        """A solver for the matrix times a positive number, which shares these factors."""
        return _ScaledSolver(self, factor)


class DenseCholesky(DenseSolver):
    """For a symmetric positive definite matrix, of which the lower triangle is read."""

    def update(self, entries: Array) -> bool:
        self._matrix = entries.reshape(self._size, -1).T
        self._lower, failed = lapack.dpotrf(self._matrix, lower=1, clean=0)
        return not failed

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        # Two calls of BLAS are faster than LAPACK's one, which expects many right-hand sides.
        forward = blas.dtrsv(self._lower, rhs, lower=1)
        return blas.dtrsv(self._lower, forward, lower=1, trans=1)

    def multiply(self, vector: Array) -> Array:
        return blas.dsymv(1.0, self._matrix, vector, lower=1)

    def inertia(self) -> int:
        return 0


class BandedCholesky(DenseSolver):
    """For a symmetric positive definite band. Entry (i, j) is stored in row ``i - j``."""

    def update(self, entries: Array) -> bool:
        self._diagonals = entries.reshape(self._size, -1).T
        self._lower, failed = lapack.dpbtrf(self._diagonals, lower=1)
        return not failed

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        solution, _ = lapack.dpbtrs(self._lower, rhs, lower=1)
        return solution

    def multiply(self, vector: Array) -> Array:
        return blas.dsbmv(self._band, 1.0, self._diagonals, vector, lower=1)

    def inertia(self) -> int:
        return 0


class DenseLU(DenseSolver):
    """For any full matrix, with partial pivoting.

    Args:
        size: The number of unknowns.
        overwrite: Whether the factors take the entries' memory. ``multiply`` is then of no use.
    """

    def __init__(self, size: int, overwrite: bool = False) -> None:
        self._size = size
        self._overwrite = overwrite

    def update(self, entries: Array) -> bool:
        self._matrix = entries.reshape(self._size, -1).T
        self._factors, self._pivots, failed = lapack.dgetrf(self._matrix, self._overwrite)
        return not failed

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        solution, _ = lapack.dgetrs(self._factors, self._pivots, rhs, trans=transpose)
        return solution

    def multiply(self, vector: Array) -> Array:
        return self._matrix @ vector

    def sign(self) -> float:
        return _determinant_sign(self._factors.diagonal(), self._pivots)


class BandedLU(DenseSolver):
    """For any band, with partial pivoting. Entry (i, j) is stored in row ``2 band + i - j``.

    The first ``band`` rows are zero: they are room for the fill that pivoting causes.
    """

    def update(self, entries: Array) -> bool:
        self._diagonals = entries.reshape(self._size, -1).T
        self._factors, self._pivots, failed = lapack.dgbtrf(self._diagonals, self._band, self._band)
        return not failed

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        band = self._band
        solution, _ = lapack.dgbtrs(self._factors, band, band, rhs, self._pivots, trans=transpose)
        return solution

    def multiply(self, vector: Array) -> Array:
        below = self._band
        above = 2 * self._band  # BLAS takes the rows of zeros for further diagonals
        return blas.dgbmv(self._size, self._size, below, above, 1.0, self._diagonals, vector)

    def sign(self) -> float:
        return _determinant_sign(self._factors[2 * self._band], self._pivots)


class EmptySolver(DenseSolver):
    """For a matrix of no rows, which LAPACK refuses. A problem without loads has no modes."""

    def update(self, entries: Array) -> bool:
        return True

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return rhs

    def multiply(self, vector: Array) -> Array:
        return vector


class _ScaledSolver(DenseSolver):
    """For a positive multiple of another solver's matrix."""

    def __init__(self, solver: DenseSolver, factor: float) -> None:
        self._solver = solver
        self._factor = factor

    def update(self, entries: Array) -> bool:
        self._solver = copy.copy(self._solver)  # the original keeps its factors
        self._factor = 1.0
        return self._solver.update(entries)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self._solver.solve(rhs, transpose) / self._factor

    def multiply(self, vector: Array) -> Array:
        return self._factor * self._solver.multiply(vector)

    def sign(self) -> float:
        return self._solver.sign()

    def inertia(self) -> int | None:
        return self._solver.inertia()


def _determinant_sign(diagonal_of_u: Array, pivots: Array) -> float:
    """Each exchange of rows and each negative pivot of an LU factorisation flips the sign."""
    exchanges = (pivots != np.arange(len(pivots))).sum()
    negative_pivots = (diagonal_of_u < 0).sum()
    return (-1.0) ** (exchanges + negative_pivots)
