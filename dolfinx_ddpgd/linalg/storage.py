"""How the entries of a small sparse pattern are laid out for LAPACK, and which solver they get."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..base.arrays import Array
from .dense import (
    BandedCholesky,
    BandedLU,
    DenseCholesky,
    DenseLU,
    DenseSolver,
    EmptySolver,
    SingularMatrix,
)

# LAPACK's banded routines are the faster ones if the band is narrower than this share of the size.
_NARROW_BAND = 0.3
# The columns of workspace with which LAPACK factorises a complex symmetric matrix by blocks.
_PANEL_WIDTH = 64


@dataclass(frozen=True, eq=False)
class LapackStorage:
    """The pattern of a square matrix, which is stored in full or, if it is narrow, by diagonals.

    Attributes:
        size: The number of unknowns.
        rows: The row of each entry.
        columns: The column of each entry.
        definite: Whether the matrix is symmetric and positive definite. If so, the pattern holds
            only its lower triangle.
    """

    size: int
    rows: Array
    columns: Array
    definite: bool

    @cached_property
    def band(self) -> int:
        """How far from the diagonal the entries lie."""
        return int(np.abs(self.rows - self.columns).max(initial=0))

    @cached_property
    def banded(self) -> bool:
        """Whether the matrix is stored by diagonals."""
        return 0 < self.band < _NARROW_BAND * self.size

    @property
    def flops(self) -> float:
        """The arithmetic operations of one factorisation, roughly."""
        width = self.band if self.banded else self.size / 2
        cholesky = self.size * width**2
        # LU has two triangles, and pivoting doubles the width of one.
        return cholesky if self.definite else 4 * cholesky

    @cached_property
    def places(self) -> Array:
        """The place of each entry in LAPACK's array, counted column after column."""
        if not self.banded:
            return self.rows + self._height * self.columns
        row_of_diagonal = 0 if self.definite else 2 * self.band
        return row_of_diagonal + self.rows - self.columns + self._height * self.columns

    def factorised(self, entries: Array) -> DenseSolver:
        """A new solver for the matrix with these entries.

        Raises:
            SingularMatrix: If the matrix has no factorisation.
        """
        stored = np.zeros(self._height * self.size)
        stored[self.places] = entries
        solver = self._new_solver()
        if not solver.update(stored):
            raise SingularMatrix
        return solver

    def full_matrix(self, entries: Array) -> Array:
        """The matrix with these real or complex entries, shape ``(size, size)``."""
        with_zero = np.zeros(len(entries) + 1, entries.dtype)
        with_zero[:-1] = entries
        return with_zero.take(self._entry_numbers)

    def solve_in_place(self, stored: Array, vectors: Array, transpose: bool) -> None:
        """Solve many small systems that are stored in full, by one call of LAPACK for each.

        Args:
            stored: LAPACK's array of each matrix, shape ``(n, size**2)``. It is overwritten.
            vectors: The right-hand sides, as contiguous rows. Each becomes the solution, or NaN
                if its matrix has no factorisation.
            transpose: Whether to solve with the transposed matrices.
        """
        matrices = stored.reshape(-1, self.size, self.size)
        if self.definite or not transpose:
            matrices = matrices.swapaxes(1, 2)
        # These are passed by position, since parsing keywords shows in so short a call.
        lower = overwrite = True
        for matrix, vector in zip(matrices, vectors, strict=True):
            if self.definite:
                _, _, failed = lapack.dposv(matrix, vector, lower, overwrite, overwrite)
            else:
                _, _, _, failed = lapack.dgesv(matrix, vector, overwrite, overwrite)
            if failed:
                vector[:] = np.nan

    def solve_complex(self, entries: Array, rhs: Array) -> Array:
        """The solution for complex entries. ``definite`` then means only complex symmetric."""
        if not self.size:
            return rhs
        if self.banded:
            return self._solve_complex_band(entries, rhs)
        transposed = self.full_matrix(entries).T  # which is in LAPACK's order without a copy
        if self.definite:
            workspace = _PANEL_WIDTH * self.size
            _, _, solution, _ = lapack.zsysv(
                transposed, rhs[:, None], workspace, lower=1, overwrite_a=1
            )
            return solution[:, 0]
        factors, pivots, _ = lapack.zgetrf(transposed, overwrite_a=True)
        solution, _ = lapack.zgetrs(factors, pivots, rhs, trans=1)
        return solution

    def _solve_complex_band(self, entries: Array, rhs: Array) -> Array:
        """LAPACK has no banded solver for complex symmetric matrices, so this is always an LU."""
        band = self.band
        diagonals = np.zeros((3 * band + 1, self.size), complex, order="F")
        diagonals[2 * band + self.rows - self.columns, self.columns] = entries
        if self.definite:
            diagonals[2 * band + self.columns - self.rows, self.rows] = entries
        _, _, solution, _ = lapack.zgbsv(band, band, diagonals, rhs, overwrite_ab=True)
        return solution

    def _new_solver(self) -> DenseSolver:
        if not self.size:
            return EmptySolver(0)
        if self.banded:
            solver_type = BandedCholesky if self.definite else BandedLU
            return solver_type(self.size, self.band)
        return DenseCholesky(self.size) if self.definite else DenseLU(self.size)

    @cached_property
    def _height(self) -> int:
        """The number of rows of LAPACK's array."""
        if not self.banded:
            return self.size
        return self.band + 1 if self.definite else 3 * self.band + 1

    @cached_property
    def _entry_numbers(self) -> Array:
        """The number of the entry at each place of the matrix. A zero has one past the last."""
        numbers = np.arange(len(self.rows))
        at_place = np.full((self.size, self.size), len(numbers))
        at_place[self.rows, self.columns] = numbers
        if self.definite:
            at_place[self.columns, self.rows] = numbers
        return at_place
