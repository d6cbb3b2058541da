"""Conjugate gradients with algebraic multigrid, for matrices that are dear to factorise."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.petsc import PETSc, options_set, reason_name
from .matrices import PetscCsrMatrix
from .solver import LinearSolver

_PREFIX = "ddpgd_multigrid_"
_OPTIONS = {
    # Keeping the first matrix's interpolation would be cheaper, but materials change too much.
    "pc_gamg_reuse_interpolation": False,
    # Weaker links than this do not join an aggregate, which thus stays inside one material.
    "pc_gamg_threshold": 0.01,
}
# Multigrid takes some dozens of steps where it works at all.
_MOST_STEPS = 300


class MultigridSolver(LinearSolver):
    """CG with PETSc's smoothed aggregation, GAMG, for a symmetric positive definite matrix.

    The coarse grids are built at the first solve after an update. A solve that fails raises
    ``ConvergenceError``.

    Args:
        matrix: Gives the pattern, and receives the entries.
        near_null_space: This rank's entries of orthonormal vectors, as rows, that the matrix all
            but annihilates: constants, or rigid motions. The coarse grids keep them.

    Attributes:
        rtol: About the relative error of a solution. It may be changed between solves.
    """

    def __init__(self, matrix: PetscCsrMatrix, near_null_space: Array) -> None:
        self.rtol = 1e-8
        self._matrix = matrix
        mat = matrix.mat
        mat.setOption(PETSc.Mat.Option.SPD, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        # PETSc does not own the memory of these vectors, so they are kept here.
        self._near_null_vectors = [
            PETSc.Vec().createWithArray(row, comm=matrix.comm)
            for row in np.ascontiguousarray(near_null_space)
        ]
        null_space = PETSc.NullSpace().create(vectors=self._near_null_vectors, comm=matrix.comm)
        mat.setNearNullSpace(null_space)
        self._rhs, self._solution = mat.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(mat)
        self._ksp.setType("cg")
        self._ksp.getPC().setType("gamg")
        with options_set(_PREFIX, _OPTIONS):
            self._ksp.setFromOptions()

    @property
    def is_direct(self) -> bool:
        return False

    def update(self, entries: Array) -> bool:
        self._matrix.set_entries(entries)
        return True

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        self._ksp.setTolerances(rtol=self.rtol, atol=0.0, max_it=_MOST_STEPS)
        self._rhs.array_w[:] = rhs
        try:
            self._ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            raise ConvergenceError(f"multigrid failed: {error}") from None
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise ConvergenceError(f"multigrid did not converge: {reason_name(reason)}")
        return self._solution.array_r.copy()
