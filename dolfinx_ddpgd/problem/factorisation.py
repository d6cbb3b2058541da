"""Direct solves with the matrix of a separated system, guarded against singular matrices."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.petsc import HAS_MUMPS, HAS_PETSC, Options, options_for
from ..linalg.matrices import PetscCsrMatrix
from ..linalg.solver import Effort, LinearSolver
from ..linalg.sparse import PREFIX, Diverged, PetscSolver, SuperLU, mumps_is_free
from .system import SeparatedSystem

# Up to this many matrix entries PETSc's own factorisation beats MUMPS, for one right-hand side.
_MOST_ENTRIES_WITHOUT_MUMPS = 100_000
# A factorisation that misses a known solution of size 1 by this much has met a zero pivot.
_LARGEST_TEST_ERROR = 1e-3
# Allowed one megabyte of working memory, MUMPS stops after its analysis.
_ANALYSIS_ONLY = {"mat_mumps_icntl_23": 1}

CROSSES_ZERO = "turns singular inside the parameter box: an eigenvalue has changed its sign"


class SingularError(ValueError):
    """A local operator cannot be inverted."""


def singular(system: SeparatedSystem, point: Array | None, how: str = "is singular") -> ValueError:
    """The error for a part whose operator fails at ``point``, with its likeliest cause."""
    where = ""
    if point is not None:
        where = f" at {system.dofs.box.describe(point, system.operator.coefficients.used)}"
    remedy = _remedy(system, how)
    return SingularError(f'the operator of "{system.dofs.name}" {how}{where}; {remedy}')


def _remedy(system: SeparatedSystem, how: str) -> str:
    if system.is_saddle_point:
        return (
            "it has zeros on its diagonal, as a saddle point problem does, and such problems are "
            "not supported; eliminate the multiplier, or stabilise it"
        )
    if how == CROSSES_ZERO and len(system.dofs.interface):
        return (
            "with its interfaces held, this part has a resonance there, which the whole need not "
            "have; cut into other or smaller parts, or leave parts out"
        )
    if how == CROSSES_ZERO:
        return "that is a resonance, or buckling; narrow the ranges to one side of it"
    return (
        "narrow the ranges so that every stiffness keeps its sign, and hold every piece of the "
        "mesh by a boundary condition or an interface"
    )


class Factorisation:
    """One reusable factorisation of ``sum_q theta_q A_q``, which keeps its symbolic analysis.

    A small matrix goes to PETSc's own factorisation, which is fast but does not pivot. If that
    fails, a solver that pivots takes over for good: MUMPS, or else SciPy's SuperLU.

    If the system's rows are divided among ranks, so are factors and vectors, and calls are
    collective.

    Args:
        system: Whose ``A_q`` are summed.
        options: For the KSP, which is a direct solver unless they say otherwise.
        many: Whether it will mostly solve for many right-hand sides at once.
        watchful: Whether to refuse a symmetric matrix whose inertia differs from the last one's.

    Attributes:
        matrix: This rank's rows of the last matrix.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        options: Options | None = None,
        many: bool = False,
        watchful: bool = False,
    ) -> None:
        self.system = system
        self.matrix = system.own_rows.zero()
        self._options = options_for(PREFIX, options)
        self._watchful = watchful
        self._theta: Array | None = None  # of the matrix that is factorised
        self._last_inertia: int | None = None
        self._test_solution = np.random.default_rng(0).uniform(0.5, 1.5, system.shape[0])
        self._solver: LinearSolver
        if not HAS_PETSC:
            self._solver = SuperLU(self.matrix)
            self._has_fallback = False
        elif system.distribution is not None:
            self._solver = self._petsc_solver(mumps=HAS_MUMPS)
            self._has_fallback = False
        else:
            mumps = mumps_is_free() and (many or self.matrix.nnz > _MOST_ENTRIES_WITHOUT_MUMPS)
            self._solver = self._petsc_solver(mumps)
            self._has_fallback = not mumps

    @classmethod
    def foreseen(cls, system: SeparatedSystem, theta: Array) -> Effort | None:
        """The effort of a factorisation, from MUMPS's analysis alone; None without MUMPS."""
        if system.distribution is None and not mumps_is_free():
            return None
        trial = cls(system, _ANALYSIS_ONLY, many=True)
        trial._assemble(theta)
        trial._solver.update(trial.matrix.data)
        return trial.effort()

    def update(self, theta: Array, point: Array | None = None, check: bool = True) -> None:
        """Factorise the matrix for these coefficients, unless they are the last ones.

        Args:
            theta: The coefficients of the ``A_q``.
            point: The parameter values that an error names.
            check: Whether to test the factors by a solve, and to watch their inertia.

        Raises:
            SingularError: If the matrix is singular, or its inertia has changed.
            ConvergenceError: If the options chose an iterative solver, which fails.
        """
        if self._theta is not None and np.array_equal(theta, self._theta):
            return
        self._theta = None
        self._assemble(theta)
        while not self._factorise(check):
            self._fall_back(point)
        if check and self._watchful:
            self._require_same_inertia(point)
        self._theta = theta.copy()

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The solution for one right-hand side, with the matrix or with its transpose."""
        try:
            return self._solver.solve(rhs, transpose and not self.system.symmetric)
        except Diverged as reason:
            raise self._solve_error(reason) from None

    def solve_many(self, rhs: Array, transpose: bool = False) -> Array:
        """The solutions for the rows of ``rhs``, as rows."""
        try:
            return self._solver.solve_many(rhs, transpose and not self.system.symmetric)
        except Diverged as reason:
            raise self._solve_error(reason) from None

    def inertia(self) -> int | None:
        """The number of negative eigenvalues; None if the factorisation does not tell."""
        return self._solver.inertia()

    def effort(self) -> Effort | None:
        """The effort of the last factorisation, if MUMPS made it."""
        return self._solver.effort()

    def take_over(self, system: SeparatedSystem) -> bool:
        """Serve another system with the same analysis; False if its pattern or symmetry differs."""
        fits = (
            np.array_equal(system.indptr, self.system.indptr)
            and system.symmetric == self.system.symmetric
            and np.array_equal(system.indices, self.system.indices)
        )
        if fits:
            self.system = system
            self._theta = None
            self._last_inertia = None
        return fits

    def _petsc_solver(self, mumps: bool) -> PetscSolver:
        matrix = PetscCsrMatrix(self.matrix, self.system.distribution)
        return PetscSolver(matrix, self.system.symmetric, mumps, self._options)

    def _assemble(self, theta: Array) -> None:
        self.matrix.data[:] = self.system.own_rows.entries_at(theta)

    def _factorise(self, check: bool) -> bool:
        if not self._solver.update(self.matrix.data):
            return False
        return not check or self._is_accurate()

    def _is_accurate(self) -> bool:
        """Round-off hides a zero pivot, but not from a solve whose answer is known."""
        rows = self.system.rows
        solution = self.solve(self.matrix @ self._test_solution)
        error = np.nan_to_num(solution - self._test_solution[rows.own], nan=np.inf)
        return rows.largest(error[None]) < _LARGEST_TEST_ERROR

    def _fall_back(self, point: Array | None) -> None:
        """After a failed factorisation, change to a solver that pivots, or else give up."""
        if not self._solver.is_direct:
            raise self._iteration_error("is not accurate")
        if not self._has_fallback:
            raise singular(self.system, point)
        self._has_fallback = False
        self._solver = self._petsc_solver(mumps=True) if mumps_is_free() else SuperLU(self.matrix)

    def _require_same_inertia(self, point: Array | None) -> None:
        """An eigenvalue that has changed its sign has passed through zero on the way."""
        inertia = self.inertia()
        both_known = inertia is not None and self._last_inertia is not None
        if both_known and inertia != self._last_inertia:
            raise singular(self.system, point, CROSSES_ZERO)
        self._last_inertia = inertia

    def _solve_error(self, reason: Diverged) -> Exception:
        """The error for a failed solve: the options are to blame if there are any."""
        if self._options:
            return self._iteration_error(f"did not converge ({reason})")
        return singular(self.system, None)

    def _iteration_error(self, how: str) -> ConvergenceError:
        return ConvergenceError(
            f'a local solve of "{self.system.dofs.name}" {how} with '
            f"petsc_options={self._options}; leave them out to use a direct solver"
        )
