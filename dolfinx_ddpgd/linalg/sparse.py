"""PETSc's sparse direct solvers, behind a factorisation."""

import functools
import weakref
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array, Sparse
from ..base.petsc import HAS_MUMPS, MPI, Options, PETSc, options_set, reason_name
from ..base.rows import RowDistribution

PREFIX = "ddpgd_local_"
# Each instance of MUMPS holds several of MPI's 2,048 communicators, and aborts if it gets none.
_MOST_MUMPS = 100
_USING_MUMPS: "weakref.WeakSet[PetscSolver]" = weakref.WeakSet()


class Effort(NamedTuple):
    """What MUMPS's analysis expects of a factorisation."""

    flops: float
    entries: float
    nbytes: float


class Diverged(ArithmeticError):
    """A solve has failed, for the reason that this names."""


class Solver(Protocol):
    """Solves with a matrix whose entries change in place."""

    @property
    def direct(self) -> bool:
        """Whether it factorises. A user's options may make it iterate."""

    def factorise(self) -> bool:
        """Take the matrix's present entries. False if they are singular."""

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """The solution for one right-hand side."""

    def solve_many(self, rhs: Array) -> Array:
        """The solutions for the rows of ``rhs``, as rows."""

    def negative_pivots(self) -> int | None:
        """The number of negative eigenvalues, if the factorisation tells."""

    def effort(self) -> Effort | None:
        """That of the last factorisation, if MUMPS made it."""


class PetscMatrix:
    """A SciPy matrix in PETSc. On one rank the two share their entries.

    Args:
        matrix: Its entries may change in place.
        distribution: The rows' owners, if ``matrix`` has only this rank's.
        block: The number of dofs at a node.
    """

    def __init__(
        self, matrix: Sparse, distribution: RowDistribution | None = None, block: int = 1
    ) -> None:
        self.comm, self._spread = (
            MPI.COMM_SELF if distribution is None else distribution.comm,
            distribution,
        )
        columns = matrix.indices if distribution is None else distribution.by_rank[matrix.indices]
        indptr, indices = (np.asarray(a, PETSc.IntType) for a in (matrix.indptr, columns))
        self._arrays = indptr, indices, matrix.data
        if distribution is None:
            self.mat = PETSc.Mat().createAIJWithArrays(matrix.shape, self._arrays, 1, self.comm)
            self.mat.setBlockSize(block)
        else:
            sizes = ((matrix.shape[0], matrix.shape[1]),) * 2
            self.mat = PETSc.Mat().createAIJ(sizes, block, csr=self._arrays, comm=self.comm)

    def refresh(self) -> None:
        """Take the present entries."""
        if self._spread is not None:
            self.mat.setValuesCSR(*self._arrays)
        self.mat.assemble()


def mumps_is_free() -> bool:
    """Whether there is MUMPS, and room for one more instance of it."""
    return HAS_MUMPS and len(_USING_MUMPS) < _MOST_MUMPS


@functools.cache
def _occupy_shared_grid() -> Any:
    """One factorisation by SuperLU_DIST that is never freed.

    PETSc lends one process grid to factorisations in turn. Once two have lived side by side, the
    next one to borrow it crashes. While it is taken, each makes a grid of its own.
    """
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(matrix := PetscMatrix(Sparse(np.eye(2))).mat)
    pc.setType("lu")
    pc.setFactorSolverType("superlu_dist")
    pc.setUp()
    return pc, matrix


class PetscSolver:
    """A KSP: MUMPS, or PETSc's own factorisation, which does not pivot. See ``Solver``."""

    def __init__(self, matrix: PetscMatrix, symmetric: bool, mumps: bool, options: Options) -> None:
        self._matrix, self._mat, self._options, self._fresh = matrix, matrix.mat, options, True
        self._in, self._out = self._mat.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._mat)
        self._ksp.setType("preonly")
        self._ksp.setTolerances(rtol=1e-13)
        self._pc = pc = self._ksp.getPC()
        # Other packages that a user may name have LU at least, but not all have Cholesky.
        package = options.get("pc_factor_mat_solver_type", "petsc")
        pc.setType("cholesky" if symmetric and package in ("petsc", "mumps", "cholmod") else "lu")
        pc.setFactorSolverType("mumps" if mumps else "petsc")
        pc.setFactorPivot(zeropivot=1e-300)  # PETSc's threshold is absolute, and SI units are small
        if mumps:
            _USING_MUMPS.add(self)
        elif package == "petsc" and matrix.comm.size > 1:
            pc.setType("redundant")  # without MUMPS, each rank factorises the whole
        elif package == "petsc":
            pc.setFactorOrdering("nd")
        if package == "superlu_dist" and PETSc.Sys.hasExternalPackage(package):
            _occupy_shared_grid()

    @property
    def direct(self) -> bool:
        return self._pc.getType() in ("lu", "cholesky", "redundant")

    def factorise(self) -> bool:
        self._matrix.refresh()
        # The options make the factor, and the factor reads its own, such as MUMPS's. One of
        # SuperLU_DIST that was made and never used would give the shared grid free.
        with options_set(PREFIX, self._options if self._fresh else {}):
            if self._fresh:
                self._ksp.setFromOptions()
            self._pc.setUp()
        self._fresh = False
        return not self._matrix.comm.allreduce(bool(self._pc.getFailedReason()))

    def solve(self, rhs: Array, transpose: bool) -> Array:
        self._in.array_w[:] = rhs
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._in, self._out)
        self._require_convergence()
        return self._out.array_r.copy()

    def solve_many(self, rhs: Array) -> Array:
        rhs, solutions = np.ascontiguousarray(rhs), np.empty(rhs.shape)
        sizes, comm = ((rhs.shape[1], None), (None, len(rhs))), self._matrix.comm
        dense = [
            PETSc.Mat().createDense(sizes, array=a.ravel(), comm=comm) for a in (rhs, solutions)
        ]
        self._ksp.matSolve(*dense)
        for matrix in dense:
            matrix.destroy()
        self._require_convergence()
        return solutions

    def negative_pivots(self) -> int | None:
        if self._pc.getType() != "cholesky":
            return None
        factor, package = self._pc.getFactorMatrix(), self._pc.getFactorSolverType()
        if package == "mumps":
            return int(factor.getMumpsInfog(12))
        return int(factor.getInertia()[0]) if package == "petsc" else None

    def effort(self) -> Effort | None:
        if (
            self._pc.getType() not in ("lu", "cholesky")
            or self._pc.getFactorSolverType() != "mumps"
        ):
            return None
        factor = self._pc.getFactorMatrix()
        entries = factor.getMumpsInfog(20)  # in millions, if it is negative
        entries = entries if entries >= 0 else -1e6 * entries
        return Effort(factor.getMumpsRinfog(1), entries, 1e6 * factor.getMumpsInfog(17))

    def _require_convergence(self) -> None:
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise Diverged(reason_name(reason))
