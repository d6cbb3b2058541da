"""The sparse direct solvers: PETSc's own, MUMPS through PETSc, and SciPy's SuperLU."""

import functools
import weakref
from typing import Any

import numpy as np
import scipy.sparse.linalg

from ..base.arrays import Array, Sparse
from ..base.petsc import HAS_METIS, HAS_MUMPS, MPI, Options, PETSc, options_set, reason_name
from .matrices import PetscCooMatrix, PetscCsrMatrix
from .solver import Effort, LinearSolver

PREFIX = "ddpgd_local_"

# Each instance of MUMPS holds several of MPI's 2,048 communicators, and aborts if it gets none.
_MOST_MUMPS_INSTANCES = 100
_USING_MUMPS: "weakref.WeakSet[PetscSolver]" = weakref.WeakSet()

# Other packages that a user may name have LU at least, but not all have Cholesky.
_PACKAGES_WITH_CHOLESKY = ("petsc", "mumps", "cholmod")
# If a user's options make the KSP iterate, it should still be about as exact as a factorisation.
_ITERATIVE_RTOL = 1e-13
# PETSc's threshold for a zero pivot is absolute, and entries in SI units can be tiny.
_ZERO_PIVOT = 1e-300

# The places of MUMPS's statistics in its arrays INFOG and RINFOG.
_INFOG_NEGATIVE_PIVOTS = 12
_INFOG_MEGABYTES = 17
_INFOG_FACTOR_ENTRIES = 20
_RINFOG_FLOPS = 1


class Diverged(ArithmeticError):
    """A solve by PETSc has failed. The message is the name of the KSP's reason."""


def mumps_is_free() -> bool:
    """Whether there is MUMPS, and room for one more instance of it."""
    return HAS_MUMPS and len(_USING_MUMPS) < _MOST_MUMPS_INSTANCES


class PetscSolver(LinearSolver):
    """A KSP with the prefix ``ddpgd_local_``, which is a direct solver unless options change it.

    A solve that fails raises ``Diverged``.

    Args:
        matrix: Gives the pattern, and receives the entries.
        symmetric: Whether to factorise as ``L D L^T``.
        mumps: Whether to use MUMPS. PETSc's own factorisation does not pivot.
        options: The user's, without the prefix.
    """

    def __init__(
        self, matrix: PetscCsrMatrix, symmetric: bool, mumps: bool, options: Options
    ) -> None:
        self._matrix = matrix
        self._options = options
        self._has_read_options = False
        self._rhs, self._solution = matrix.mat.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(matrix.mat)
        self._ksp.setType("preonly")
        self._ksp.setTolerances(rtol=_ITERATIVE_RTOL)
        self._pc = self._ksp.getPC()
        self._choose_factorisation(symmetric, mumps)

    def _choose_factorisation(self, symmetric: bool, mumps: bool) -> None:
        """Set the defaults, which the user's options override at the first update."""
        package = self._options.get("pc_factor_mat_solver_type", "petsc")
        cholesky = symmetric and package in _PACKAGES_WITH_CHOLESKY
        self._pc.setType("cholesky" if cholesky else "lu")
        self._pc.setFactorSolverType("mumps" if mumps else "petsc")
        self._pc.setFactorPivot(zeropivot=_ZERO_PIVOT)
        if mumps:
            _USING_MUMPS.add(self)
        elif package == "petsc" and self._matrix.comm.size > 1:
            self._pc.setType("redundant")  # without MUMPS, each rank factorises the whole
        elif package == "petsc":
            self._pc.setFactorOrdering("nd")
        if package == "superlu_dist" and PETSc.Sys.hasExternalPackage(package):
            _occupy_shared_grid()

    @property
    def is_direct(self) -> bool:
        return self._pc.getType() in ("lu", "cholesky", "redundant")

    def update(self, entries: Array) -> bool:
        self._matrix.set_entries(entries)
        if self._has_read_options:
            self._pc.setUp()
        else:
            # The options make the factor, which then reads options of its own, such as MUMPS's.
            # Both happen here, because a factor of SuperLU_DIST that was made and never used
            # would give the shared process grid free.
            with options_set(PREFIX, self._options):
                self._ksp.setFromOptions()
                self._pc.setUp()
            self._has_read_options = True
        failed = bool(self._pc.getFailedReason())
        return not self._matrix.comm.allreduce(failed)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        self._rhs.array_w[:] = rhs
        if transpose:
            self._ksp.solveTranspose(self._rhs, self._solution)
        else:
            self._ksp.solve(self._rhs, self._solution)
        self._require_convergence()
        return self._solution.array_r.copy()

    def solve_many(self, rhs: Array, transpose: bool = False) -> Array:
        if transpose or len(rhs) < 2:
            return super().solve_many(rhs, transpose)
        rhs = np.ascontiguousarray(rhs)
        solutions = np.empty(rhs.shape)
        rhs_columns = self._as_columns(rhs)
        solution_columns = self._as_columns(solutions)
        self._ksp.matSolve(rhs_columns, solution_columns)
        rhs_columns.destroy()
        solution_columns.destroy()
        self._require_convergence()
        return solutions

    def inertia(self) -> int | None:
        if self._pc.getType() != "cholesky":
            return None
        factor = self._pc.getFactorMatrix()
        package = self._pc.getFactorSolverType()
        if package == "mumps":
            return int(factor.getMumpsInfog(_INFOG_NEGATIVE_PIVOTS))
        if package == "petsc":
            negative, _, _ = factor.getInertia()
            return int(negative)
        return None

    def effort(self) -> Effort | None:
        factorises = self._pc.getType() in ("lu", "cholesky")
        if not factorises or self._pc.getFactorSolverType() != "mumps":
            return None
        factor = self._pc.getFactorMatrix()
        entries = factor.getMumpsInfog(_INFOG_FACTOR_ENTRIES)
        if entries < 0:  # MUMPS then counts in millions
            entries = -1e6 * entries
        return Effort(
            flops=factor.getMumpsRinfog(_RINFOG_FLOPS),
            entries=entries,
            nbytes=1e6 * factor.getMumpsInfog(_INFOG_MEGABYTES),
        )

    def _as_columns(self, rows: Array) -> Any:
        """A dense PETSc matrix whose columns are these contiguous rows, in the same memory."""
        count, local_size = rows.shape
        sizes = ((local_size, None), (None, count))
        return PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=self._matrix.comm)

    def _require_convergence(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise Diverged(reason_name(reason))


@functools.cache
def _occupy_shared_grid() -> tuple[Any, PetscCsrMatrix]:
    """Make one factorisation by SuperLU_DIST that is never freed.

    PETSc lends one process grid to factorisations in turn. Once two have lived side by side, the
    next one to borrow it crashes. While it is taken, each makes a grid of its own.
    """
    identity = PetscCsrMatrix(Sparse(np.eye(2)))
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(identity.mat)
    pc.setType("lu")
    pc.setFactorSolverType("superlu_dist")
    pc.setUp()
    return pc, identity


class PetscLU(LinearSolver):
    """A bare PC, without the overhead of a KSP: for a matrix that serves at each step of GMRES.

    Args:
        matrix: Gives the pattern, and receives the entries.
        mumps: Whether to use MUMPS. PETSc's own factorisation does not pivot.
        prefix: The PC's, under which it reads PETSc's database of options.
    """

    def __init__(self, matrix: PetscCooMatrix, mumps: bool, prefix: str) -> None:
        self._matrix = matrix
        self._rhs, self._solution = matrix.mat.createVecs()
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix.mat)
        if mumps:
            self._pc.setType("lu")
            self._pc.setFactorSolverType("mumps")
        elif matrix.comm.size > 1:
            self._pc.setType("redundant")  # each rank factorises the whole
        else:
            self._pc.setType("lu")
            self._pc.setFactorOrdering("metisnd" if HAS_METIS else "nd")
        self._pc.setFromOptions()

    def update(self, entries: Array) -> bool:
        self._matrix.set_entries(entries)
        self._pc.setUp()
        return not self._pc.getFailedReason()

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        self._rhs.array_w[:] = rhs
        if transpose:
            self._pc.applyTranspose(self._rhs, self._solution)
        else:
            self._pc.apply(self._rhs, self._solution)
        return self._solution.array_r.copy()


class SuperLU(LinearSolver):
    """SciPy's sparse LU on one rank. It pivots, and needs neither PETSc nor a communicator.

    Args:
        matrix: Gives the pattern, and receives the entries.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix

    def update(self, entries: Array) -> bool:
        self._matrix.data[:] = entries
        try:
            # Finite element patterns are symmetric. They fill least if they are ordered as such,
            # and if a pivot leaves the diagonal only for one that is ten times larger.
            self._factors = scipy.sparse.linalg.splu(
                self._matrix.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            return False
        return True

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self._factors.solve(rhs, "T" if transpose else "N")

    def solve_many(self, rhs: Array, transpose: bool = False) -> Array:
        columns = self.solve(rhs.T, transpose)
        return np.ascontiguousarray(columns.T)
