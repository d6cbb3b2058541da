"""Multigrid for the matrix of a separated system."""

import numpy as np

from ..base.arrays import Array
from ..linalg.matrices import PetscCsrMatrix
from ..linalg.multigrid import MultigridSolver
from .system import SeparatedSystem


class Multigrid:
    """Solves with ``sum_q theta_q A_q``, which must be symmetric and positive definite.

    If the system's rows are divided among ranks, so are vectors, and calls are collective.

    Args:
        system: Whose ``A_q`` are summed.
        near_null_space: The constants or rigid motions, as rows over all free dofs.
        block_size: The number of dofs at each node, if all nodes have as many free ones; else 1.
    """

    def __init__(self, system: SeparatedSystem, near_null_space: Array, block_size: int) -> None:
        self.system = system
        self._theta: Array | None = None
        matrix = PetscCsrMatrix(system.own_rows.zero(), system.distribution, block_size)
        orthonormal, _ = np.linalg.qr(near_null_space.T)
        self._solver = MultigridSolver(matrix, orthonormal[system.rows.own].T)

    def update(self, theta: Array) -> None:
        """Take these coefficients. The coarse grids are built at the next solve."""
        if self._theta is not None and np.array_equal(theta, self._theta):
            return
        self._solver.update(self.system.own_rows.entries_at(theta))
        self._theta = theta.copy()

    def solve_many(self, rhs: Array, rtol: float) -> Array:
        """The solutions for the rows of ``rhs``, each with about this relative error.

        Raises:
            ConvergenceError: If CG fails, as it may for thin plates or an indefinite matrix.
        """
        self._solver.rtol = rtol
        return self._solver.solve_many(rhs)
