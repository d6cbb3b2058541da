"""Conjugate gradients with algebraic multigrid, for systems that are dear to factorise."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.petsc import PETSc, options_set, reason_name
from ..linalg.sparse import PetscMatrix
from .system import SeparatedSystem

_PREFIX = "ddpgd_multigrid_"
# Keeping the interpolation of the first matrix would be cheaper, but materials change too much.
_OPTIONS = {"pc_gamg_reuse_interpolation": False, "pc_gamg_threshold": 0.01}
_MOST_STEPS = 300


class Multigrid:
    """Solves with ``sum_q theta_q A_q``, if that is symmetric and positive definite.

    Args:
        system: Whose ``A_q`` are summed.
        motions: The constants or rigid motions, as rows over all free dofs. The coarse grids
            keep them.
        block: The number of dofs at each node, if all nodes have as many free ones; else 1.
    """

    def __init__(self, system: SeparatedSystem, motions: Array, block: int) -> None:
        self.system = system
        self.matrix, comm = system.own_rows.zero(), system.comm
        self._in_petsc = PetscMatrix(self.matrix, system.distribution, block)
        self._mat = self._in_petsc.mat
        self._mat.setOption(PETSc.Mat.Option.SPD, True)
        self._mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        orthonormal = np.ascontiguousarray(np.linalg.qr(motions.T)[0][system.rows.own].T)
        vectors = [PETSc.Vec().createWithArray(row, comm=comm) for row in orthonormal]
        self._motions = vectors  # PETSc does not own their memory
        self._mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))
        self._in, self._out = self._mat.createVecs()
        self._theta: Array | None = None
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._mat)
        self._ksp.setType("cg")
        self._ksp.getPC().setType("gamg")
        with options_set(_PREFIX, _OPTIONS):
            self._ksp.setFromOptions()

    def update(self, theta: Array) -> None:
        """Take these coefficients. The coarse grids are built at the next solve."""
        if self._theta is None or not np.array_equal(theta, self._theta):
            self.matrix.data[:] = self.system.own_rows.entries_at(theta)
            self._in_petsc.refresh()
            self._theta = theta.copy()

    def solve_many(self, rhs: Array, rtol: float) -> Array:
        """The solutions for the rows of ``rhs``, each with about this relative error."""
        solutions = np.empty(rhs.shape)
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=_MOST_STEPS)
        for row, solution in zip(rhs, solutions, strict=True):
            self._in.array_w[:] = row
            try:
                self._ksp.solve(self._in, self._out)
            except PETSc.Error as error:
                raise ConvergenceError(f"multigrid failed: {error}") from None
            reason = self._ksp.getConvergedReason()
            if reason < 0:
                raise ConvergenceError(f"multigrid did not converge: {reason_name(reason)}")
            solution[:] = self._out.array_r
        return solutions
