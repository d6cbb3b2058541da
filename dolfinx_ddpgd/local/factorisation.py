"""Direct solves with ``sum_q theta_q A_q``, keeping the symbolic factorisation."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, largest
from ..base.errors import ConvergenceError
from ..base.petsc import HAS_MUMPS, MPI, Options, PETSc, options_for, options_set, reason_name
from ..separated.matrix import SeparatedMatrix
from .system import SeparatedSystem

PREFIX = "ddpgd_local_"
# Up to this many matrix entries PETSc's own factorisation beats MUMPS, for one right-hand side.
_SMALL = 100_000


class SingularError(ValueError):
    """A local operator cannot be inverted."""


def singular(system: SeparatedSystem, point: Array | None, how: str = "is singular") -> ValueError:
    """The error for a part whose operator fails at ``point``."""
    used = system.operator.coefficients.used
    where = "" if point is None else f" at {system.dofs.box.describe(point, used)}"
    return SingularError(
        f'the operator of "{system.dofs.name}" {how}{where}; narrow the ranges so that every '
        "stiffness keeps its sign, and hold every piece of the mesh by a boundary condition "
        "or an interface"
    )


class Effort(NamedTuple):
    """What MUMPS's analysis expects of a factorisation."""

    flops: float
    entries: float
    nbytes: float


def shared_matrix(terms: SeparatedMatrix, block: int = 1) -> tuple[Sparse, Any]:
    """A zero matrix on this pattern, in SciPy and in PETSc. The two share their entries."""
    indptr, indices = (np.asarray(a, PETSc.IntType) for a in (terms.indptr, terms.indices))
    matrix = Sparse((np.zeros(len(indices)), indices, indptr), terms.shape)
    arrays = indptr, indices, matrix.data
    return matrix, PETSc.Mat().createAIJWithArrays(terms.shape, arrays, block, MPI.COMM_SELF)


class Factorisation:
    """One reusable factorisation of a system's interior matrix.

    Args:
        system: Whose ``A_q`` are summed.
        options: For the KSP, which is a direct solver unless they say otherwise.
        many: Whether it will mostly solve for many right-hand sides at once.
        watchful: Whether to refuse a symmetric matrix whose inertia differs from the last one's.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        options: Options | None = None,
        many: bool = False,
        watchful: bool = False,
    ) -> None:
        self.system = system
        self.matrix, self._mat = shared_matrix(system.interior)
        self._in, self._out = self._mat.createVecs()
        self._options = options_for(PREFIX, options)
        self._theta: Array | None = None
        self._watchful = watchful
        self._negative: int | None = None
        self._known = np.random.default_rng(0).uniform(0.5, 1.5, system.shape[0])
        self._configure(pivoting=HAS_MUMPS and (many or self.matrix.nnz > _SMALL))

    def _configure(self, pivoting: bool) -> None:
        self._pivoting, self._fresh = pivoting, True
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._mat)
        self._ksp.setType("preonly")
        self._ksp.setTolerances(rtol=1e-13)
        pc = self._ksp.getPC()
        pc.setType("cholesky" if self.system.symmetric else "lu")
        pc.setFactorSolverType("mumps" if pivoting else "petsc")
        if not pivoting:
            pc.setFactorOrdering("nd")
        with options_set(PREFIX, self._options):
            self._ksp.setFromOptions()

    def update(self, theta: Array, point: Array | None = None, check: bool = True) -> None:
        """Factorise for these coefficients. ``point`` is named if the matrix is singular."""
        if self._theta is not None and np.array_equal(theta, self._theta):
            return
        self._theta = None
        self.matrix.data[:] = self.system.interior.entries_at(theta)
        self._mat.assemble()
        while not self._factorised(check):
            if self._options and self._ksp.getPC().getType() not in ("lu", "cholesky"):
                raise self._inexact("is not accurate")
            if self._pivoting or not HAS_MUMPS:
                raise singular(self.system, point)
            self._configure(pivoting=True)
        if check and self._watchful:
            self._require_same_inertia(point)
        self._theta = theta.copy()

    def _require_same_inertia(self, point: Array | None) -> None:
        """An eigenvalue that has changed its sign has passed through zero on the way."""
        negative = self.negative_pivots()
        if self._negative is not None and negative != self._negative:
            how = "turns singular inside the parameter box: an eigenvalue has changed its sign"
            raise singular(self.system, point, how)
        self._negative = negative

    def _factorised(self, check: bool) -> bool:
        # The factor reads its own options, such as MUMPS's, when it is first made.
        pc = self._ksp.getPC()
        with options_set(PREFIX, self._options if self._fresh else {}):
            pc.setUp()
        self._fresh = False
        if pc.getFailedReason():
            return False
        # Round-off hides a zero pivot, but not from a solve whose answer is known.
        return not check or largest(self.solve(self.matrix @ self._known) - self._known) < 1e-3

    def negative_pivots(self) -> int | None:
        """The number of negative eigenvalues, if this is a Cholesky factorisation."""
        pc = self._ksp.getPC()
        if pc.getType() != "cholesky":
            return None
        factor = pc.getFactorMatrix()
        mumps = pc.getFactorSolverType() == "mumps"
        return int(factor.getMumpsInfog(12) if mumps else factor.getInertia()[0])

    def effort(self) -> Effort | None:
        """That of the last factorisation, if MUMPS made it."""
        pc = self._ksp.getPC()
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return None
        factor = pc.getFactorMatrix()
        entries = factor.getMumpsInfog(20)  # in millions, if it is negative
        entries = entries if entries >= 0 else -1e6 * entries
        return Effort(factor.getMumpsRinfog(1), entries, 1e6 * factor.getMumpsInfog(17))

    @classmethod
    def foreseen(cls, system: SeparatedSystem, theta: Array) -> Effort | None:
        """The effort of a factorisation, without making it."""
        # Allowed one megabyte, MUMPS stops after its analysis.
        trial = cls(system, {"mat_mumps_icntl_23": 1}, many=True)
        trial.matrix.data[:] = system.interior.entries_at(theta)
        trial._mat.assemble()
        trial._factorised(check=False)
        return trial.effort()

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The solution for one right-hand side."""
        self._in.array_w[:] = rhs
        if transpose and not self.system.symmetric:
            self._ksp.solveTranspose(self._in, self._out)
        else:
            self._ksp.solve(self._in, self._out)
        self._require_convergence()
        return self._out.array_r.copy()

    def solve_many(self, rhs: Array) -> Array:
        """The solutions for the rows of ``rhs``, as rows."""
        if len(rhs) < 2:
            return np.array([self.solve(row) for row in rhs]).reshape(rhs.shape)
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

    def _require_convergence(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0 and self._options:
            raise self._inexact(f"did not converge ({reason_name(reason)})")
        if reason < 0:
            raise singular(self.system, None)

    def _inexact(self, how: str) -> ConvergenceError:
        return ConvergenceError(
            f'a local solve of "{self.system.dofs.name}" {how} with '
            f"petsc_options={self._options}; leave them out to use a direct solver"
        )
