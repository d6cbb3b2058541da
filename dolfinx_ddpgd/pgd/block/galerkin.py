"""The parametric modes of block PGD, as the solution of a small projected system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ...base.arrays import Array

_WELL_CONDITIONED = 1e-4


@dataclass(frozen=True, eq=False)
class Galerkin:
    """``(sum_q theta_q matrices[q]) phi = sum_r beta_r loads[r]``.

    Its coefficients are separated, so ``phi`` needs no grid, however many parameters there are.

    Attributes:
        matrices: ``<W_i, A_q W_j>``, shape ``(Q, M, M)``.
        loads: ``<W_i, F_r>``, shape ``(R, M)``.
    """

    matrices: Array
    loads: Array

    def __len__(self) -> int:
        return self.loads.shape[1]

    def leading(self, count: int) -> "Galerkin":
        """The system of the first ``count`` modes."""
        return Galerkin(self.matrices[:, :count, :count].copy(), self.loads[:, :count].copy())

    def solve(self, theta: Array, beta: Array) -> Array:
        """``phi`` for ``(n, Q)`` and ``(n, R)`` coefficients, shape ``(n, M)``."""
        if not self.loads.size:
            return np.zeros((len(theta), len(self)))
        if len(self.matrices) == 1:
            return beta.dot(self._solved) / theta
        if self._diagonalised is not None:
            loads, diagonals, vectors = self._diagonalised
            return (beta.dot(loads) / theta.dot(diagonals)).dot(vectors)
        return _solve(self._matrix(theta), beta.dot(self.loads))

    def pull_back(self, theta: Array, phi: Array, cotangent: Array) -> tuple[Array, Array]:
        """``cotangent . d phi`` with respect to theta and to beta."""
        if not len(self):
            return np.zeros(theta.shape), np.zeros((len(theta), len(self.loads)))
        if self._diagonalised is not None:
            _, diagonals, vectors = self._diagonalised
            adjoint = (cotangent.dot(vectors.T) / theta.dot(diagonals)).dot(vectors)
        else:
            adjoint = _solve(self._matrix(theta).transpose(0, 2, 1), cotangent)
        return -((adjoint @ self.matrices) * phi).sum(axis=2).T, adjoint @ self.loads.T

    def _matrix(self, theta: Array) -> Array:
        terms, size, _ = self.matrices.shape
        return theta.dot(self.matrices.reshape(terms, -1)).reshape(-1, size, size)

    @cached_property
    def _diagonalised(self) -> tuple[Array, Array, Array] | None:
        """Two symmetric terms whose sum is positive share their eigenvectors, and need no solve.

        These are the loads and the two diagonals in that basis, and its vectors as rows.
        """
        if len(self.matrices) != 2:
            return None
        sizes = np.abs(self.matrices).max(axis=(1, 2), keepdims=True)
        first, second = terms = self.matrices / np.maximum(sizes, 1e-300)
        if np.abs(terms - terms.transpose(0, 2, 1)).max() > 1e-14:
            return None
        spectrum = np.linalg.eigvalsh(first + second)
        if not spectrum[0] > _WELL_CONDITIONED * spectrum[-1]:
            return None
        vectors = scipy.linalg.eigh(first, first + second)[1]
        diagonals = (self.matrices @ vectors * vectors).sum(axis=1)
        return self.loads @ vectors, diagonals, np.ascontiguousarray(vectors.T)

    @cached_property
    def _solved(self) -> Array:
        return np.linalg.solve(self.matrices[0], self.loads.T).T


def _solve(matrices: Array, rhs: Array) -> Array:
    """Solve a stack of systems. A singular one gives NaN, which the callers report."""
    if len(rhs) == 1:
        *_, solution, failed = lapack.dgesv(matrices[0], rhs[0])
        return np.full(rhs.shape, np.nan) if failed else solution[None]
    try:
        return np.linalg.solve(matrices, rhs[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.vstack([_solve(m[None], b[None]) for m, b in zip(matrices, rhs, strict=True)])
