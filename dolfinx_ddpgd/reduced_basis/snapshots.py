"""The full-order solves of training.

Matrices, factors and vectors are divided among the ranks, and every call is collective. Fields and
right-hand sides are rows on the rank's own dofs.
"""

import functools
import time
from dataclasses import replace

import numpy as np

from ..base.arrays import Array, by_real_map, distinct_rows, grouped
from ..base.parallel import broadcast, concatenated, summed
from ..base.petsc import HAS_MUMPS, Options, free_dead_objects, options_for
from ..linalg.scaling import row_scales
from ..linalg.solver import Effort
from ..linalg.sparse import PREFIX
from ..problem.factorisation import Factorisation
from ..space.dof_layout import DofLayout
from .fallback_solver import FallbackSolver
from .harmonic_solve import conjugate_residual
from .residuals import FullOrderTerms
from .solver_plan import cheapest_plan, plain_plan
from .space import InteriorSolve
from .stiffening import Stiffening
from .training_set import TrainingSet

# A matrix with more entries is not factorised before an analysis has told what that takes.
_LOOK_FIRST = 5_000_000
# A factor of more bytes is avoided by multigrid, whatever the times.
_LARGE_FACTOR = 3e9
# The error that multigrid may leave as the preconditioner of a complex solve.
_PRECONDITIONER_RTOL = 0.03
# The error that it may leave in the extension of a port mode. Interior modes make up for it.
_EXTENSION_RTOL = 1e-9
# The error that it may leave in the solve that is timed, as a user would ask of a plain solve.
_TIMED_RTOL = 1e-8


class FullOrderSolves:
    """Solves the problems of a training set at full order, in the way that is cheapest for them.

    Args:
        training_set: The first problems to solve.
        options: For the KSP of a direct solve.
        near_null_space: The constants or rigid motions on the free dofs, as rows.
        dof_layout: What the dofs of the unknown are.
        memory: The bytes that all ranks together may use.

    Attributes:
        system: The terms, which all training sets share.
        plan: How the problems are solved. It is chosen once, for the first training set.
        training_set: The present problems.
        centre_theta: The coefficients of the real operator at the centre of their box.
        stiffening: Compares their operators with that one.
    """

    def __init__(
        self,
        training_set: TrainingSet,
        options: Options | None,
        near_null_space: Array,
        dof_layout: DofLayout,
        memory: float,
    ) -> None:
        system = training_set.system
        self.system = system
        self._solver = FallbackSolver(system, options, near_null_space, dof_layout)
        self._terms = FullOrderTerms(system)
        self._entries = int(summed(system.comm, len(system.indices)))
        self._most_factor_bytes = min(_LARGE_FACTOR, memory / 3)
        self.turn_to(training_set)

        self.plan = plain_plan(self._entries)
        prescribes_solver = {"ksp_type", "pc_type"} & set(options_for(PREFIX, options))
        self._seems_positive = self._choose_plan(is_free=not prescribes_solver)
        self._solver.wants_multigrid = self.plan.multigrid

    def turn_to(self, training_set: TrainingSet) -> None:
        """Go on with other problems of the same system, whose box has another centre."""
        self.training_set = training_set
        self._centre = training_set.box.centre[0]
        self.centre_theta = training_set.real_theta(training_set.box.centre)[0]
        self.stiffening = Stiffening(training_set, self.centre_theta)

    @property
    def definite(self) -> bool:
        """Whether the operator is symmetric and positive definite, as far as is known."""
        return self._seems_positive and not self._solver.multigrid_failed

    def residuals(self, points: Array, fields: Array) -> Array:
        """``b - A u`` for each point and its field u."""
        loads = self._terms.loads(self.training_set.beta(points))
        return loads - self._terms.apply(self.training_set.theta(points), fields)

    def solve(self, points: Array, rhs: Array, rtol: float) -> Array:
        """``A^-1 rhs`` for each point and its row. Multigrid may leave the error ``rtol``."""
        theta = self.training_set.real_theta(points)
        if len(self.system.operator) == 1:
            # Every operator is a multiple of that at the centre.
            return self.solve_at_centre(rhs, rtol) * (self.centre_theta / theta)

        # Points that differ only in their loads share a factorisation.
        _, operator_of_point = distinct_rows(theta)
        operator_of_point = broadcast(self.system.comm, operator_of_point)
        solutions = np.empty_like(rhs)
        for _, group in grouped(operator_of_point):
            first = group[0]
            if self.training_set.is_complex:
                solutions[group] = self._solve_complex(points[first], rhs[group])
            else:
                solutions[group] = self._solver.solve(theta[first], points[first], rhs[group], rtol)
        return solutions

    def solve_at_centre(self, rhs: Array, rtol: float, transpose: bool = False) -> Array:
        """Solve with the real operator at the centre of the box, for rows that may be complex."""

        def solve_real(real_rhs: Array) -> Array:
            return self._solver.solve(self.centre_theta, self._centre, real_rhs, rtol, transpose)

        return by_real_map(solve_real, rhs)

    def interior_solver(self, interior_dofs: Array) -> InteriorSolve:
        """A solve with the block of some own dofs of the operator at the present centre.

        The solutions are zero on all other dofs.
        """
        # A later `turn_to` must not change the operator that extends the port modes.
        theta = self.centre_theta
        centre = self._centre
        own_global_dofs = self.system.rows.own[interior_dofs]
        global_dofs = np.sort(concatenated(self.system.comm, own_global_dofs))

        @functools.cache
        def block_solver() -> FallbackSolver:
            """Made at the first solve, since a space without ports never needs it."""
            return self._solver.for_block(theta, global_dofs)

        def solve(rhs: Array) -> Array:
            solutions = np.zeros(rhs.shape)
            if len(global_dofs) > 0:
                solutions[:, interior_dofs] = block_solver().solve(
                    np.ones(1), centre, rhs[:, interior_dofs], _EXTENSION_RTOL
                )
            return solutions

        return solve

    def time_one_solve(self) -> float:
        """The seconds of a monolithic solve by the solver that training chose, analysis kept."""
        if self._solver.uses_multigrid:
            return self._time_multigrid_solve()
        if not self._solver.refactorisation_seconds:
            # Any other coefficients force a new factorisation.
            self._solver.factorise(1.001 * self.centre_theta, self._centre)
        return min(self._solver.refactorisation_seconds)

    def free_multigrid(self) -> None:
        """Make room for the trained model. A later solve builds the coarse grids again."""
        self._solver.free_multigrid()
        free_dead_objects(self.system.comm)

    def _choose_plan(self, is_free: bool) -> bool:
        """Set the plan, from an analysis or a factorisation of the operator at the centre.

        Args:
            is_free: Whether the user's options leave the choice of the solver open.

        Returns:
            Whether that operator seems to be symmetric and positive definite.
        """
        if is_free and HAS_MUMPS and self._entries > _LOOK_FIRST:
            self._plan_for(Factorisation.foreseen(self.system, self.centre_theta))
            if self.plan.multigrid:
                return True  # the matrix is symmetric, and CG will fail if it is not positive

        factorisation = self._solver.factorise(self.centre_theta, self._centre)
        negative_eigenvalues = factorisation.inertia()  # None if the factorisation cannot tell
        if is_free:
            self._plan_for(factorisation.effort())
        if negative_eigenvalues != 0:
            self.plan = replace(self.plan, multigrid=False)
        if negative_eigenvalues not in (0, None):
            self.plan = replace(self.plan, corrections=False)
        return self.system.symmetric and negative_eigenvalues == 0

    def _plan_for(self, effort: Effort | None) -> None:
        """Change to the cheapest plan, if the effort of a factorisation is known."""
        if effort is not None:
            self.plan = cheapest_plan(
                self.training_set, self.stiffening, self._entries, effort, self._most_factor_bytes
            )

    def _solve_complex(self, point: Array, rhs: Array) -> Array:
        """``(A + i w M)^-1 rhs`` at one point, by an iteration that ``A + w M`` preconditions."""
        rows = self.system.rows
        real_theta = self.training_set.real_theta(point[None])[0]
        theta_by_row = np.tile(self.training_set.theta(point[None]), (len(rhs), 1))
        # Divided by the diagonal, the residuals of stiff and of soft rows count alike.
        diagonal = real_theta @ self.system.interior.diagonals
        weights = 1 / row_scales(diagonal)[rows.own]

        def solve_real(real_rhs: Array) -> Array:
            return self._solver.solve(real_theta, point, real_rhs, _PRECONDITIONER_RTOL)

        apply = functools.partial(self._terms.apply, theta_by_row)
        precondition = functools.partial(by_real_map, solve_real)
        return conjugate_residual(apply, precondition, rhs, rows, weights)

    def _time_multigrid_solve(self) -> float:
        """The seconds of building the coarse grids and of one real solve, at a random point."""
        points = self.training_set.box.sample(np.random.default_rng(0), 1)
        theta = self.training_set.real_theta(points)[0]
        load = self._terms.loads(self.training_set.beta(points).real)
        started = time.perf_counter()
        self._solver.solve(theta, points[0], load, _TIMED_RTOL)
        return time.perf_counter() - started
