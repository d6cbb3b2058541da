"""Direct solves with ``sum_q theta_q A_q``, keeping the symbolic factorisation."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.petsc import HAS_MUMPS, HAS_PETSC, Options, options_for
from ..base.without_petsc import SuperLU
from ..linalg.sparse import (
    PREFIX,
    Diverged,
    Effort,
    PetscMatrix,
    PetscSolver,
    Solver,
    mumps_is_free,
)
from .system import SeparatedSystem

# Up to this many matrix entries PETSc's own factorisation beats MUMPS, for one right-hand side.
_SMALL = 100_000
CROSSES_ZERO = "turns singular inside the parameter box: an eigenvalue has changed its sign"


class SingularError(ValueError):
    """A local operator cannot be inverted."""


def singular(system: SeparatedSystem, point: Array | None, how: str = "is singular") -> ValueError:
    """The error for a part whose operator fails at ``point``, with its likeliest cause."""
    used = system.operator.coefficients.used
    where = "" if point is None else f" at {system.dofs.box.describe(point, used)}"
    remedy = (
        "narrow the ranges so that every stiffness keeps its sign, and hold every piece of the "
        "mesh by a boundary condition or an interface"
    )
    if system.is_saddle_point:
        remedy = (
            "it has zeros on its diagonal, as a saddle point problem does, and such problems are "
            "not supported; eliminate the multiplier, or stabilise it"
        )
    elif how == CROSSES_ZERO and len(system.dofs.interface):
        remedy = (
            "with its interfaces held, this part has a resonance there, which the whole need not "
            "have; cut into other or smaller parts, or leave parts out"
        )
    elif how == CROSSES_ZERO:
        remedy = "that is a resonance, or buckling; narrow the ranges to one side of it"
    return SingularError(f'the operator of "{system.dofs.name}" {how}{where}; {remedy}')


class Factorisation:
    """One reusable factorisation of a system's interior matrix.

    If the system is spread over ranks, so are factors and vectors, and calls are collective.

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
        self.system, self.matrix = system, system.own_rows.zero()
        self._options = options_for(PREFIX, options)
        self._theta: Array | None = None
        self._watchful = watchful
        self._negative: int | None = None
        self._known = np.random.default_rng(0).uniform(0.5, 1.5, system.shape[0])
        self._pivoting = mumps_is_free() and (many or self.matrix.nnz > _SMALL)
        if system.distribution is not None:
            self._pivoting = HAS_MUMPS
        self._pivoting |= not HAS_PETSC
        self._solver: Solver = self._in_petsc() if HAS_PETSC else SuperLU(self.matrix)

    def update(self, theta: Array, point: Array | None = None, check: bool = True) -> None:
        """Factorise for these coefficients. ``point`` is named if the matrix is singular."""
        if self._theta is not None and np.array_equal(theta, self._theta):
            return
        self._theta = None
        self.matrix.data[:] = self.system.own_rows.entries_at(theta)
        while not (self._solver.factorise() and (not check or self._is_accurate())):
            if not self._solver.direct:
                raise self._inexact("is not accurate")
            if self._pivoting or self.system.distribution is not None:
                raise singular(self.system, point)
            self._pivoting = True
            self._solver = self._in_petsc() if mumps_is_free() else SuperLU(self.matrix)
        if check and self._watchful:
            self._require_same_inertia(point)
        self._theta = theta.copy()

    def take_over(self, system: SeparatedSystem) -> bool:
        """Serve another system with the same analysis; False if its pattern is another."""
        old = self.system
        alike = np.array_equal(system.indptr, old.indptr) and system.symmetric == old.symmetric
        if not (alike and np.array_equal(system.indices, old.indices)):
            return False
        self.system, self._theta, self._negative = system, None, None
        return True

    def negative_pivots(self) -> int | None:
        """The number of negative eigenvalues, if the factorisation tells."""
        return self._solver.negative_pivots()

    def effort(self) -> Effort | None:
        """That of the last factorisation, if MUMPS made it."""
        return self._solver.effort()

    @classmethod
    def foreseen(cls, system: SeparatedSystem, theta: Array) -> Effort | None:
        """The effort of a factorisation, without making it."""
        if system.distribution is None and not mumps_is_free():
            return None
        # Allowed one megabyte, MUMPS stops after its analysis.
        trial = cls(system, {"mat_mumps_icntl_23": 1}, many=True)
        trial.matrix.data[:] = system.own_rows.entries_at(theta)
        trial._solver.factorise()
        return trial.effort()

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The solution for one right-hand side."""
        try:
            return self._solver.solve(rhs, transpose and not self.system.symmetric)
        except Diverged as reason:
            raise self._failure(reason) from None

    def solve_many(self, rhs: Array) -> Array:
        """The solutions for the rows of ``rhs``, as rows."""
        if len(rhs) < 2:
            return np.array([self.solve(row) for row in rhs]).reshape(rhs.shape)
        try:
            return self._solver.solve_many(rhs)
        except Diverged as reason:
            raise self._failure(reason) from None

    def _in_petsc(self) -> PetscSolver:
        matrix = PetscMatrix(self.matrix, self.system.distribution)
        return PetscSolver(matrix, self.system.symmetric, self._pivoting, self._options)

    def _is_accurate(self) -> bool:
        """Round-off hides a zero pivot, but not from a solve whose answer is known."""
        rows = self.system.rows
        missed = self.solve(self.matrix @ self._known) - self._known[rows.own]
        return rows.largest(np.nan_to_num(missed, nan=np.inf)[None]) < 1e-3

    def _require_same_inertia(self, point: Array | None) -> None:
        """An eigenvalue that has changed its sign has passed through zero on the way."""
        negative = self.negative_pivots()
        if None not in (self._negative, negative) and negative != self._negative:
            raise singular(self.system, point, CROSSES_ZERO)
        self._negative = negative

    def _failure(self, reason: Diverged) -> Exception:
        if self._options:
            return self._inexact(f"did not converge ({reason})")
        return singular(self.system, None)

    def _inexact(self, how: str) -> ConvergenceError:
        return ConvergenceError(
            f'a local solve of "{self.system.dofs.name}" {how} with '
            f"petsc_options={self._options}; leave them out to use a direct solver"
        )
