"""The sparse direct solvers behind a factorisation: PETSc's, and SciPy's where those run out."""

import functools
import weakref
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse.linalg

from ..base.arrays import Array, Sparse
from ..base.petsc import HAS_MUMPS, MPI, Options, PETSc, options_set, reason_name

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


def in_petsc(matrix: Sparse) -> Any:
    """A PETSc matrix that shares a SciPy matrix's entries."""
    indptr, indices = (np.asarray(a, PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJWithArrays(
        matrix.shape, (indptr, indices, matrix.data), 1, MPI.COMM_SELF
    )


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
    pc.setOperators(matrix := in_petsc(Sparse(np.eye(2))))
    pc.setType("lu")
    pc.setFactorSolverType("superlu_dist")
    pc.setUp()
    return pc, matrix


class PetscSolver:
    """A KSP: MUMPS, or PETSc's own factorisation, which does not pivot. See ``Solver``."""

    def __init__(self, matrix: Sparse, symmetric: bool, mumps: bool, options: Options) -> None:
        self._mat, self._options, self._fresh = in_petsc(matrix), options, True
        self._in, self._out = self._mat.createVecs()
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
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
        elif package == "petsc":
            pc.setFactorOrdering("nd")
        if package == "superlu_dist" and PETSc.Sys.hasExternalPackage(package):
            _occupy_shared_grid()

    @property
    def direct(self) -> bool:
        return self._pc.getType() in ("lu", "cholesky")

    def factorise(self) -> bool:
        self._mat.assemble()
        # The options make the factor, and the factor reads its own, such as MUMPS's. One of
        # SuperLU_DIST that was made and never used would give the shared grid free.
        with options_set(PREFIX, self._options if self._fresh else {}):
            if self._fresh:
                self._ksp.setFromOptions()
            self._pc.setUp()
        self._fresh = False
        return not self._pc.getFailedReason()

    def solve(self, rhs: Array, transpose: bool) -> Array:
        self._in.array_w[:] = rhs
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._in, self._out)
        self._require_convergence()
        return self._out.array_r.copy()

    def solve_many(self, rhs: Array) -> Array:
        rhs, solutions = np.ascontiguousarray(rhs), np.empty(rhs.shape)
        dense = [
            PETSc.Mat().createDense(rhs.shape[::-1], array=a.ravel(), comm=MPI.COMM_SELF)
            for a in (rhs, solutions)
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
        if not self.direct or self._pc.getFactorSolverType() != "mumps":
            return None
        factor = self._pc.getFactorMatrix()
        entries = factor.getMumpsInfog(20)  # in millions, if it is negative
        entries = entries if entries >= 0 else -1e6 * entries
        return Effort(factor.getMumpsRinfog(1), entries, 1e6 * factor.getMumpsInfog(17))

    def _require_convergence(self) -> None:
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise Diverged(reason_name(reason))


class SuperLU:
    """SciPy's LU, which pivots and needs no communicator. See ``Solver``."""

    direct = True

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix

    def factorise(self) -> bool:
        try:
            # Finite element patterns are symmetric, and this ordering then fills least.
            self._factors = scipy.sparse.linalg.splu(
                self._matrix.tocsc(), "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return False
        return True

    def solve(self, rhs: Array, transpose: bool) -> Array:
        return self._factors.solve(rhs, "T" if transpose else "N")

    def solve_many(self, rhs: Array) -> Array:
        return np.ascontiguousarray(self._factors.solve(rhs.T).T)

    def negative_pivots(self) -> None:
        return None

    def effort(self) -> None:
        return None
