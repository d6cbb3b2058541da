"""The reduced matrix at one point, factorised by LAPACK: dense or banded, Cholesky or LU."""

import numpy as np
from scipy.linalg import blas, lapack

from ..base.arrays import Array


class SingularReducedMatrix(ArithmeticError):
    """The reduced matrix has no factorisation at some parameter values."""


class ReducedMatrix:
    """The reduced matrix at one point, with its factors. It never changes."""

    def __init__(self, stored: Array, band: int) -> None:
        self._stored, self._band = stored, band
        self._factors, *self._pivots, failed = self._factorised()
        if failed:
            raise SingularReducedMatrix

    def _factorised(self) -> tuple[Array, ...]:
        raise NotImplementedError

    def multiply(self, vector: Array) -> Array:
        """The matrix times a vector."""
        raise NotImplementedError

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The inverse, or its transpose, times a vector."""
        raise NotImplementedError

    def sign(self) -> float:
        """That of the determinant."""
        return 1.0

    def scaled(self, factor: float) -> "ReducedMatrix":
        """This times a positive number."""
        return _Scaled(self, factor)

    def _sign_of(self, diagonal: Array) -> float:
        swaps = (self._pivots[0] != np.arange(len(diagonal))).sum()
        return (-1.0) ** (swaps + (diagonal < 0).sum())


class _Cholesky(ReducedMatrix):
    def _factorised(self) -> tuple[Array, ...]:
        return lapack.dpotrf(self._stored, lower=1, clean=0)

    def multiply(self, vector: Array) -> Array:
        return blas.dsymv(1.0, self._stored, vector, lower=1)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        # Two calls of BLAS are faster than LAPACK's one, which expects many right-hand sides.
        half = blas.dtrsv(self._factors, rhs, lower=1)
        return blas.dtrsv(self._factors, half, lower=1, trans=1)


class _BandedCholesky(ReducedMatrix):
    def _factorised(self) -> tuple[Array, ...]:
        return lapack.dpbtrf(self._stored, lower=1)

    def multiply(self, vector: Array) -> Array:
        return blas.dsbmv(self._band, 1.0, self._stored, vector, lower=1)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return lapack.dpbtrs(self._factors, rhs, lower=1)[0]


class _LU(ReducedMatrix):
    def _factorised(self) -> tuple[Array, ...]:
        return lapack.dgetrf(self._stored)

    def multiply(self, vector: Array) -> Array:
        return self._stored @ vector

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return lapack.dgetrs(self._factors, self._pivots[0], rhs, trans=int(transpose))[0]

    def sign(self) -> float:
        return self._sign_of(self._factors.diagonal())


class _BandedLU(ReducedMatrix):
    def _factorised(self) -> tuple[Array, ...]:
        return lapack.dgbtrf(self._stored, self._band, self._band)

    def multiply(self, vector: Array) -> Array:
        size = len(vector)
        return blas.dgbmv(size, size, self._band, 2 * self._band, 1.0, self._stored, vector)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        band, pivots = self._band, self._pivots[0]
        return lapack.dgbtrs(self._factors, band, band, rhs, pivots, trans=int(transpose))[0]

    def sign(self) -> float:
        return self._sign_of(self._factors[2 * self._band])


class _Scaled(ReducedMatrix):
    """An operator of one term is factorised once, for all parameter values."""

    def __init__(self, matrix: ReducedMatrix, factor: float) -> None:
        self._matrix, self._factor = matrix, factor

    def multiply(self, vector: Array) -> Array:
        return self._factor * self._matrix.multiply(vector)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self._matrix.solve(rhs, transpose) / self._factor

    def sign(self) -> float:
        return self._matrix.sign()


class _Empty(ReducedMatrix):
    """A problem without loads has no modes."""

    def __init__(self, stored: Array, band: int) -> None:
        pass

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return rhs


def factorised(stored: Array, band: int, definite: bool, banded: bool) -> ReducedMatrix:
    """The matrix that LAPACK's array ``stored`` holds."""
    if not stored.size:
        return _Empty(stored, band)
    if definite:
        return (_BandedCholesky if banded else _Cholesky)(stored, band)
    return (_BandedLU if banded else _LU)(stored, band)
