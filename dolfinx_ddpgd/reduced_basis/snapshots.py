"""The full-order solves of training, and the choice of their solver.

Matrices, factors and vectors are spread over the ranks, and every call is collective.
"""

import functools
import time
from dataclasses import replace

import numpy as np

from ..base.arrays import Array, by_real_map, distinct_rows, grouped, real_rows
from ..base.errors import ConvergenceError
from ..base.parallel import broadcast, concatenated, summed
from ..base.petsc import HAS_MUMPS, Options, free_dead_objects, options_for
from ..base.rows import Halo
from ..linalg import costs
from ..linalg.sparse import PREFIX, Effort
from ..problem.factorisation import Factorisation
from ..problem.multigrid import Multigrid
from ..problem.system import SeparatedSystem
from .cases import Cases
from .regions import own_terms
from .space import InteriorSolve

# What a problem of a few parameters typically takes, one way or the other.
_SNAPSHOTS, _SUBSTITUTIONS, _FACTORISATIONS = 50, 400, 4
_LOOK_FIRST = 5_000_000  # entries from which a factorisation is not tried without an analysis
_LARGE_FACTOR = 3e9  # bytes beyond which multigrid is preferred whatever the times
# The factorisation at the centre serves the whole box only within these limits.
_MOST_PARAMETERS, _MOST_CONTRAST = 6, 300.0
_COLUMNS = 32  # right-hand sides at a time
_MOST_ROWS = 5000  # whose stiffness is watched
HARMONIC_RTOL, _HARMONIC_STEPS, _INNER_RTOL = 1e-4, 80, 0.03


class _Solver:
    """One system's direct solver and multigrid. Each keeps its analysis and its last matrix."""

    def __init__(
        self, system: SeparatedSystem, options: Options | None, motions: Array, components: int
    ) -> None:
        self.system, self.options, self.motions = system, options, motions
        self.components, self.watchful = components, True
        self.multigrid_failed = False
        self.seconds: list[float] = []  # of each factorisation but the first
        self._direct: Factorisation | None = None
        self._multigrid: Multigrid | None = None
        self._theta: Array | None = None

    def solve(
        self, theta: Array, point: Array, rhs: Array, rtol: float | None, transpose: bool = False
    ) -> Array:
        """For each row of ``rhs``: by multigrid to ``rtol``, or directly if that is None."""
        if rtol is not None and not self.multigrid_failed:
            try:
                return self._iterative(theta).solve_many(rhs, rtol)
            except ConvergenceError:  # as for thin plates, or an indefinite matrix
                self.multigrid_failed, self._multigrid = True, None
        direct = self.factorised(theta, point)
        if transpose and not self.system.symmetric:
            return np.array([direct.solve(row, transpose=True) for row in rhs])
        shares = np.array_split(rhs, max(len(rhs) // _COLUMNS, 1))
        return np.vstack([direct.solve_many(some) for some in shares])

    def factorised(self, theta: Array, point: Array) -> Factorisation:
        if self._direct is None:
            self._direct = Factorisation(self.system, self.options, True, self.watchful)
        started = time.perf_counter()
        self._direct.update(theta, point)
        if self._theta is not None and not np.array_equal(theta, self._theta):
            self.seconds.append(time.perf_counter() - started)
        self._theta = theta
        return self._direct

    def _iterative(self, theta: Array) -> Multigrid:
        if self._multigrid is None:
            at_nodes = np.bincount(self.system.dofs.free // self.components)
            block = self.components if np.isin(at_nodes, (0, self.components)).all() else 1
            self._multigrid = Multigrid(self.system, self.motions, block)
        self._multigrid.update(theta)
        return self._multigrid

    def free_multigrid(self) -> None:
        self._multigrid = None

    def on_block(self, theta: Array, dofs: Array) -> "_Solver":
        """That of the rows and columns ``dofs`` of one matrix."""
        system = self.system
        split = replace(system.dofs, free=system.dofs.free[dofs])
        distribution = None if system.distribution is None else system.distribution[dofs]
        block = SeparatedSystem.of_matrix(
            system.interior.at(theta)[dofs][:, dofs], split, distribution
        )
        solver = _Solver(block, self.options, self.motions[:, dofs], self.components)
        solver.watchful = False
        return solver


class FullOrderSolves:
    """Solves the problems of some cases.

    Args:
        cases: The first ones. Later ones must have the same system.
        options: For the KSP of a direct solve.
        motions: The constants or rigid motions on the free dofs, as rows.
        components: The field's values at a node.
        memory: The bytes that all ranks together may use.

    Attributes:
        multigrid: Whether CG with multigrid takes the place of factorisations.
        from_centre: Whether the one factorisation at the centre of the box is to precondition
            all points, because substitutions are so much cheaper.
        cost: The modelled seconds of one solve.
        substitution: Those of one correction from the centre.
    """

    def __init__(
        self, cases: Cases, options: Options | None, motions: Array, components: int, memory: float
    ) -> None:
        self.system = system = cases.system
        self._solver = _Solver(system, options, motions, components)
        self._halo = Halo(system.rows, system.rows.own, system.indices)
        self._terms, self._loads = (
            own_terms(system, self._halo),
            system.load.columns(system.rows.own),
        )
        self._entries = int(summed(system.comm, len(system.indices)))
        self.turn_to(cases)
        self.multigrid = self.from_centre = False
        self.cost = self.substitution = costs.factorisation_seconds(self._entries)
        prescribed = {"ksp_type", "pc_type"} & set(options_for(PREFIX, options))
        negative: int | None = 0  # CG will tell if there are any
        if HAS_MUMPS and self._entries > _LOOK_FIRST and not prescribed:
            self._choose(Factorisation.foreseen(system, self.theta), memory)
        if not self.multigrid:
            direct = self._solver.factorised(self.theta, self._centre)
            negative = direct.negative_pivots()
            if not prescribed:
                self._choose(direct.effort(), memory)
                self.multigrid &= negative == 0
                self.from_centre &= not negative
        self._positive = system.symmetric and negative == 0

    def turn_to(self, cases: Cases) -> None:
        """Go on with other cases, whose box has another centre."""
        self.cases, self._centre = cases, cases.box.centre[0]
        self.theta = cases.real_theta(cases.box.centre)[0]
        # Rows whose diagonals change alike need only one speaker.
        diagonals = self.system.relative_diagonals
        diagonals = diagonals[:, :: 1 + diagonals.shape[1] // _MOST_ROWS]
        typical = self.theta @ diagonals
        self._relative = diagonals[:, typical != 0] / typical[typical != 0]

    @property
    def definite(self) -> bool:
        """Whether the operator is symmetric and positive definite."""
        return self._positive and not self._solver.multigrid_failed

    def _choose(self, effort: Effort | None, memory: float) -> None:
        if effort is None:
            return
        system, theta = self.system, self.system.operator.coefficients
        factorise = costs.factorisation_seconds(self._entries, effort.flops)
        substitute = costs.correction_seconds(effort.entries, system.shape[0])
        cycle = costs.multigrid_seconds(self._entries) if system.symmetric else np.inf
        corners = self.cases.box.corners(np.random.default_rng(0), 64, theta.used)
        least, most = self.stiffening(corners)
        mild = len(theta.used) <= _MOST_PARAMETERS and (most <= _MOST_CONTRAST * least).all()
        by_factorisations = _SNAPSHOTS * factorise
        from_centre = _FACTORISATIONS * factorise + _SUBSTITUTIONS * substitute if mild else np.inf
        if len(theta) == 1:
            by_factorisations, from_centre = factorise + _SNAPSHOTS * substitute, np.inf
        too_large = effort.nbytes > min(_LARGE_FACTOR, memory / 3) and system.symmetric
        self.multigrid = too_large or _SNAPSHOTS * cycle < min(by_factorisations, from_centre)
        self.from_centre = not self.multigrid and from_centre < by_factorisations / 2
        self.cost, self.substitution = cycle if self.multigrid else factorise, substitute

    def stiffening(self, points: Array) -> tuple[Array, Array]:
        """The least and the largest ratio of the diagonal at each point to that at the centre."""
        ratios = np.abs(self.cases.real_theta(points) @ self._relative)
        ratios = ratios if ratios.size else np.ones((len(points), 1))
        ratios = np.maximum(ratios, 1e-30)  # with advection, a diagonal entry may pass through zero
        return broadcast(self.system.comm, (ratios.min(axis=1), ratios.max(axis=1)))

    def residuals(self, points: Array, fields: Array) -> Array:
        """``b - A u`` at each point."""
        loads = by_real_map(lambda beta: beta @ self._loads, self.cases.beta(points))
        return loads - self._applied(self.cases.theta(points), fields)

    def _applied(self, theta: Array, fields: Array) -> Array:
        """``A u`` for each row of coefficients and each field."""
        columns = self._halo.extend(np.ascontiguousarray(fields.T))
        forces = np.zeros(fields.shape[::-1], columns.dtype)
        for term, coefficient in zip(self._terms, theta.T, strict=True):
            rows = np.flatnonzero(np.diff(term.indptr))
            if 2 * len(rows) > len(forces):
                forces += (term @ columns.view(float)).view(columns.dtype) * coefficient
            else:  # a material's term reaches few rows
                forces[rows] += (term[rows] @ columns.view(float)).view(columns.dtype) * coefficient
        return np.ascontiguousarray(forces.T)

    def solve(self, points: Array, rhs: Array, rtol: float) -> Array:
        """``A^-1 rhs`` at each point. Points with one operator share a factorisation."""
        theta = self.cases.real_theta(points)
        if len(self.theta) == 1:
            return self.solve_at_centre(rhs, rtol) * (self.theta / theta)
        solutions = np.empty_like(rhs)
        for _, rows in grouped(broadcast(self.system.comm, distinct_rows(theta)[1])):
            point = points[rows[0]]
            if self.cases.harmonic:
                solutions[rows] = self._solve_harmonic(point, rhs[rows])
            else:
                solutions[rows] = self._solver.solve(
                    theta[rows[0]], point, rhs[rows], self._rtol(rtol)
                )
        return solutions

    def _solve_harmonic(self, point: Array, rhs: Array) -> Array:
        """``(A + i w M)^-1 rhs`` by the generalised conjugate residual method.

        PETSc is real here, so ``A + w M`` preconditions. If A is symmetric, each step then gains
        a factor of 2.4.
        """
        rows, real = self.system.rows, self.cases.real_theta(point[None])[0]
        theta = np.tile(self.cases.theta(point[None]), (len(rhs), 1))
        weights = 1 / np.maximum(np.abs(real @ self.system.interior.diagonals)[rows.own], 1e-300)

        def products(left: Array, right: Array) -> Array:
            return rows.products(left * weights, right)[:, None]

        def precondition(given: Array) -> Array:
            return self._solver.solve(real, point, given, self._rtol(_INNER_RTOL))

        solution, residual = np.zeros_like(rhs), rhs.copy()
        earlier: list[tuple[Array, Array]] = []
        wanted = HARMONIC_RTOL**2 * products(rhs, rhs).real
        while (products(residual, residual).real > wanted).any() and len(earlier) < _HARMONIC_STEPS:
            step = by_real_map(precondition, residual)
            image = self._applied(theta, step)
            for old_step, old_image in earlier:
                share = products(old_image, image)
                step, image = step - share * old_step, image - share * old_image
            length = np.sqrt(np.maximum(products(image, image).real, 1e-300))
            step, image = step / length, image / length
            earlier.append((step, image))
            share = products(image, residual)
            solution, residual = solution + share * step, residual - share * image
        return solution

    def solve_at_centre(self, rhs: Array, rtol: float, transpose: bool = False) -> Array:
        """Solve with the real operator at the centre of the box."""

        def solve(given: Array) -> Array:
            return self._solver.solve(self.theta, self._centre, given, self._rtol(rtol), transpose)

        return by_real_map(solve, rhs)

    def interior_solver(self, inside: Array) -> InteriorSolve:
        """The same with the block of some dofs alone. The others are left zero."""
        own, theta, centre = self.system.rows.own, self.theta, self._centre
        dofs = np.sort(concatenated(self.system.comm, own[inside]))
        block = functools.cache(lambda: self._solver.on_block(theta, dofs))

        def solve(pushes: Array) -> Array:
            fields = np.zeros(pushes.shape)
            if len(dofs):
                fields[:, inside] = block().solve(
                    np.ones(1), centre, pushes[:, inside], self._rtol(1e-9)
                )
            return fields

        return solve

    def time_one_solve(self) -> float:
        """The seconds of a monolithic solve by the solver that training chose, analysis kept."""
        solver = self._solver
        if self.multigrid and not solver.multigrid_failed:
            point = self.cases.box.sample(np.random.default_rng(0), 1)
            load, started = real_rows(self.cases.beta(point))[:1] @ self._loads, time.perf_counter()
            solver.solve(self.cases.real_theta(point)[0], point[0], load, 1e-8)
            return time.perf_counter() - started
        if not solver.seconds:
            solver.factorised(1.001 * self.theta, self._centre)
        return min(solver.seconds)

    def free_multigrid(self) -> None:
        """Make room for the trained model. A later solve builds the coarse grids again."""
        self._solver.free_multigrid()
        free_dead_objects(self.system.comm)

    def _rtol(self, rtol: float) -> float | None:
        return rtol if self.multigrid else None
