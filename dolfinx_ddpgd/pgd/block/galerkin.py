"""The parametric modes of block PGD, as the solution of a small projected system."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ...base.arrays import Array

# Terms count as symmetric if their entries, of at most 1, differ by no more than round-off.
_SYMMETRIC = 1e-14
# Diagonalising loses as many digits as the terms' sum is ill-conditioned. Four can be spared.
_WELL_CONDITIONED = 1e-4


class CoefficientGradients(NamedTuple):
    """A gradient with respect to theta, shape ``(n, Q)``, and to beta, shape ``(n, R)``."""

    by_theta: Array
    by_beta: Array


class _CommonEigenbasis(NamedTuple):
    """A Galerkin system in a basis in which all of its terms are diagonal.

    Attributes:
        loads: The loads in that basis, shape ``(R, M)``.
        diagonals: The diagonal of each term, shape ``(Q, M)``.
        vectors: The basis, as rows.
    """

    loads: Array
    diagonals: Array
    vectors: Array


@dataclass(frozen=True, eq=False)
class Galerkin:
    """``(sum_q theta_q matrices[q]) phi = sum_r beta_r loads[r]``.

    This is a block problem, tested with its own spatial modes W_i. It takes the place of the
    paper's collocation: its coefficients are separated, so phi needs no grid.

    Attributes:
        matrices: ``<W_i, A_q W_j>``, summed over the rows of the blocks: shape ``(Q, M, M)``.
        loads: ``<W_i, F_r>``, less what a fixed mode answers: shape ``(R, M)``.
    """

    matrices: Array
    loads: Array

    def __len__(self) -> int:
        return self.loads.shape[1]

    def leading(self, count: int) -> "Galerkin":
        """The system of the first ``count`` modes."""
        matrices = self.matrices[:, :count, :count].copy()
        loads = self.loads[:, :count].copy()
        return Galerkin(matrices, loads)

    def solve(self, theta: Array, beta: Array) -> Array:
        """phi for ``(n, Q)`` and ``(n, R)`` coefficients: shape ``(n, M)``, and NaN if singular.

        With one term, or two that can be diagonalised, no system is solved for each placement. For
        1,000 placements that is 30 times as fast.
        """
        if not self.loads.size:
            return np.zeros((len(theta), len(self)))
        if len(self.matrices) == 1:
            return beta.dot(self._solutions_of_single_term) / theta
        eigenbasis = self._eigenbasis
        if eigenbasis is not None:
            amplitudes = beta.dot(eigenbasis.loads) / theta.dot(eigenbasis.diagonals)
            return amplitudes.dot(eigenbasis.vectors)
        return _solve_each(self._assemble(theta), beta.dot(self.loads))

    def pull_back(self, theta: Array, phi: Array, cotangent: Array) -> CoefficientGradients:
        """The gradient of ``cotangent . phi``, by the adjoint method.

        Let z solve the transposed system for the cotangent. The derivative by theta_q is then
        ``-z . matrices[q] phi``, and that by beta_r is ``z . loads[r]``.
        """
        if not len(self):
            no_change_by_beta = np.zeros((len(theta), len(self.loads)))
            return CoefficientGradients(np.zeros(theta.shape), no_change_by_beta)
        eigenbasis = self._eigenbasis
        if eigenbasis is not None:
            amplitudes = cotangent.dot(eigenbasis.vectors.T) / theta.dot(eigenbasis.diagonals)
            adjoint = amplitudes.dot(eigenbasis.vectors)
        else:
            transposed = self._assemble(theta).transpose(0, 2, 1)
            adjoint = _solve_each(transposed, cotangent)
        energies = ((adjoint @ self.matrices) * phi).sum(axis=2)
        return CoefficientGradients(-energies.T, adjoint @ self.loads.T)

    def _assemble(self, theta: Array) -> Array:
        """The matrix of each placement, shape ``(n, M, M)``."""
        term_count, size, _ = self.matrices.shape
        entries = theta.dot(self.matrices.reshape(term_count, -1))
        return entries.reshape(-1, size, size)

    @cached_property
    def _solutions_of_single_term(self) -> Array:
        """The solution for each load, for a system of one term with theta = 1: ``(R, M)``."""
        return np.linalg.solve(self.matrices[0], self.loads.T).T

    @cached_property
    def _eigenbasis(self) -> _CommonEigenbasis | None:
        """The system in diagonal form, if it has two symmetric terms with a positive definite sum.

        The generalised eigenvectors of the first term and the sum diagonalise both terms.
        """
        if len(self.matrices) != 2:
            return None
        sizes = np.abs(self.matrices).max(axis=(1, 2), keepdims=True)
        terms = self.matrices / np.maximum(sizes, 1e-300)
        asymmetry = np.abs(terms - terms.transpose(0, 2, 1)).max()
        if asymmetry > _SYMMETRIC:
            return None

        first, second = terms
        total = first + second
        spectrum = np.linalg.eigvalsh(total)
        if not spectrum.min() > _WELL_CONDITIONED * spectrum.max():
            return None
        _, vectors = scipy.linalg.eigh(first, total)
        return _CommonEigenbasis(
            loads=self.loads @ vectors,
            diagonals=(self.matrices @ vectors * vectors).sum(axis=1),
            vectors=np.ascontiguousarray(vectors.T),
        )


def _solve_each(matrices: Array, rhs: Array) -> Array:
    """Solve a stack of systems. A singular one gives NaN, which the callers report."""
    if len(rhs) == 1:  # for one small system, NumPy's own checks take as long as LAPACK
        _, _, solution, failed = lapack.dgesv(matrices[0], rhs[0])
        return np.full(rhs.shape, np.nan) if failed else solution[None]
    try:
        return np.linalg.solve(matrices, rhs[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        one_by_one = [_solve_each(matrices[i, None], rhs[i, None]) for i in range(len(rhs))]
        return np.vstack(one_by_one)
