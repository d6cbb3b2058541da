"""The full-order solves of training: which solver does them, and how the ranks share them."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, distinct_rows, grouped
from ...base.errors import ConvergenceError
from ...base.petsc import HAS_MUMPS, Options, options_for
from ...base.team import Team
from ...local import costs
from ...local.direct import PREFIX, Effort
from ...local.factorisation import Factorisation
from ...local.multigrid import Multigrid
from ...local.system import SeparatedSystem

# What a problem of a few parameters typically takes, one way or the other.
_SNAPSHOTS, _SUBSTITUTIONS, _FACTORISATIONS = 50, 400, 4

_LOOK_FIRST = 5_000_000  # entries from which a factorisation is not tried without an analysis
_LARGE_FACTOR = 3e9  # bytes beyond which multigrid is preferred whatever the times
# The factorisation at the centre serves the whole box only within these limits.
_MOST_PARAMETERS, _MOST_CONTRAST = 6, 300.0
_COLUMNS = 32  # right-hand sides in one job


class Job(NamedTuple):
    """Solve with the operator at ``point`` for each row of ``rhs``.

    With ``dofs``, only those rows and columns count. ``rtol`` is None for a direct solve.
    """

    point: Array
    rhs: Array
    rtol: float | None
    transpose: bool = False
    dofs: Array | None = None


class Worker:
    """One rank's solvers. Each keeps its analysis, and its last factorisation.

    Args:
        system: The problem.
        options: For the KSP of a direct solve.
        motions: The constants or rigid motions on the free dofs, as rows.
        components: The field's values at a node.
    """

    def __init__(
        self, system: SeparatedSystem, options: Options | None, motions: Array, components: int
    ) -> None:
        self.system, self.options = system, options
        self._motions, self._components = motions, components
        self._systems = {True: system}  # these three by whether they are the whole problem's
        self._direct: dict[bool, Factorisation] = {}
        self._multigrid: dict[bool, Multigrid] = {}
        self.multigrid_failed = False
        self._theta: Array | None = None
        self.seconds: list[float] = []  # of each factorisation but the first

    def __call__(self, job: Job) -> Array:
        whole = job.dofs is None
        if job.dofs is not None and whole not in self._systems:
            self._systems[whole] = _frozen(self.system, job.point, job.dofs)
        theta = self._systems[whole].operator.coefficients(job.point[None])[0]
        if job.rtol is not None and not self.multigrid_failed:
            try:
                multigrid = self._iterative(job.dofs)
                multigrid.update(theta)
                return multigrid.solve_many(job.rhs, job.rtol)
            except ConvergenceError:
                self.multigrid_failed = True  # as for thin plates, or an indefinite matrix
                self._multigrid.clear()
        solver = self.factorised(theta, job.point, whole)
        if job.transpose and not self.system.symmetric:
            return np.array([solver.solve(row, transpose=True) for row in job.rhs])
        return solver.solve_many(job.rhs)

    def factorised(self, theta: Array, point: Array, whole: bool = True) -> Factorisation:
        """The direct solver, for these coefficients."""
        if whole not in self._direct:
            system = self._systems[whole]
            self._direct[whole] = Factorisation(system, self.options, many=True, watchful=whole)
        started = time.perf_counter()
        self._direct[whole].update(theta, point)
        if whole:
            if self._theta is not None and not np.array_equal(theta, self._theta):
                self.seconds.append(time.perf_counter() - started)
            self._theta = theta
        return self._direct[whole]

    def _iterative(self, dofs: Array | None) -> Multigrid:
        whole = dofs is None
        if whole not in self._multigrid:
            system = self._systems[whole]
            at_nodes = np.bincount(system.dofs.free // self._components)
            block = self._components if np.isin(at_nodes, (0, self._components)).all() else 1
            motions = self._motions if whole else self._motions[:, dofs]
            self._multigrid[whole] = Multigrid(system, motions, block)
        return self._multigrid[whole]


def _frozen(system: SeparatedSystem, point: Array, dofs: Array) -> SeparatedSystem:
    """The matrix of some dofs at one point, as a system of one term."""
    matrix = system.interior.at(system.operator.coefficients(point[None])[0])[dofs][:, dofs]
    return SeparatedSystem.of_matrix(matrix, replace(system.dofs, free=system.dofs.free[dofs]))


class FullOrderSolves:
    """Rank 0's way to full-order solves.

    Args:
        worker: This rank's.
        team: All ranks.
        memory: The bytes that one rank may use.

    Attributes:
        multigrid: Whether CG with multigrid takes the place of factorisations.
        from_centre: Whether the one factorisation at the centre of the box is to precondition
            all points, because substitutions are so much cheaper.
        definite: Whether the operator is symmetric and positive definite.
        cost: The modelled seconds of one solve.
    """

    def __init__(self, worker: Worker, team: Team, memory: float) -> None:
        self.system, self._worker, self._team = worker.system, worker, team
        self.centre, self.ranks = self.system.dofs.box.centre[0], team.size
        self._theta = self.system.operator.coefficients(self.centre[None])[0]
        self.multigrid = self.from_centre = False
        entries = len(self.system.indices)
        self.cost = costs.factorisation_seconds(entries)
        prescribed = {"ksp_type", "pc_type"} & set(options_for(PREFIX, worker.options))
        negative: int | None = 0  # CG will tell if there are any
        if HAS_MUMPS and entries > _LOOK_FIRST and not prescribed:
            self._choose(Factorisation.foreseen(self.system, self._theta), memory)
        if not self.multigrid:
            solver = worker.factorised(self._theta, self.centre)
            negative = solver.negative_pivots()
            if not prescribed:
                self._choose(solver.effort(), memory)
                self.multigrid &= negative == 0
                self.from_centre &= not negative
        self._positive = self.system.symmetric and negative == 0

    @property
    def definite(self) -> bool:
        return self._positive and not self._worker.multigrid_failed

    def _choose(self, effort: Effort | None, memory: float) -> None:
        if effort is None:
            return
        entries, box = len(self.system.indices), self.system.dofs.box
        theta = self.system.operator.coefficients
        factorise = costs.factorisation_seconds(entries, effort.flops)
        substitute = costs.correction_seconds(effort.entries, self.system.shape[0])
        cycle = costs.multigrid_seconds(entries) if self.system.symmetric else np.inf
        least, most = self.stiffening(box.corners(np.random.default_rng(0), 64, theta.used))
        mild = len(theta.used) <= _MOST_PARAMETERS and (most <= _MOST_CONTRAST * least).all()
        by_factorisations = _SNAPSHOTS * factorise
        from_centre = _FACTORISATIONS * factorise + _SUBSTITUTIONS * substitute if mild else np.inf
        if len(theta) == 1:
            by_factorisations, from_centre = factorise + _SNAPSHOTS * substitute, np.inf
        too_large = effort.nbytes > min(_LARGE_FACTOR, memory / 3) and self.system.symmetric
        self.multigrid = too_large or _SNAPSHOTS * cycle < min(by_factorisations, from_centre)
        self.from_centre = not self.multigrid and from_centre < by_factorisations / 2
        self.cost = cycle if self.multigrid else factorise

    def stiffening(self, points: Array) -> tuple[Array, Array]:
        """The least and the largest ratio of the diagonal at each point to that at the centre."""
        ratios = np.abs(self.system.operator.coefficients(points) @ self.system.relative_diagonals)
        ratios = ratios if ratios.size else np.ones((len(points), 1))
        ratios = np.maximum(ratios, 1e-30)  # with advection, a diagonal entry may pass through zero
        return ratios.min(axis=1), ratios.max(axis=1)

    def residuals(self, points: Array, fields: Array) -> Array:
        """``b - A u`` at each point."""
        theta, columns = self.system.operator.coefficients(points), np.ascontiguousarray(fields.T)
        residuals = np.ascontiguousarray(self.system.load(points).T)
        if len(theta.T) > len(points):
            for residual, coefficients, field in zip(residuals.T, theta, fields, strict=True):
                residual -= self.system.interior.at(coefficients) @ field
        else:
            for term, coefficient in zip(self.system.interior_terms, theta.T, strict=True):
                residuals -= term @ (columns * coefficient)
        return np.ascontiguousarray(residuals.T)

    def solve(self, points: Array, rhs: Array, rtol: float) -> Array:
        """``A^-1 rhs`` at each point. Points with one operator share a factorisation."""
        theta = self.system.operator.coefficients(points)
        if len(self._theta) == 1:
            return self.solve_at_centre(rhs, rtol) * (self._theta / theta)
        groups = [rows for _, rows in grouped(distinct_rows(theta)[1])]
        jobs = [Job(points[rows[0]], rhs[rows], self._rtol(rtol)) for rows in groups]
        solutions = np.empty(rhs.shape)
        for rows, found in zip(groups, self._team.map(jobs), strict=True):
            solutions[rows] = found
        return solutions

    def solve_at_centre(
        self, rhs: Array, rtol: float, transpose: bool = False, dofs: Array | None = None
    ) -> Array:
        """Solve with the operator at the centre of the box, or with its block for some dofs."""
        shares = np.array_split(rhs, max(self._team.size, len(rhs) // _COLUMNS))
        jobs = [Job(self.centre, s, self._rtol(rtol), transpose, dofs) for s in shares if len(s)]
        return np.vstack(self._team.map(jobs))

    def time_one_solve(self) -> float:
        """The seconds of a monolithic solve by the solver that training chose, analysis kept."""
        if self.multigrid and not self._worker.multigrid_failed:
            point = self.system.dofs.box.sample(np.random.default_rng(0), 1)
            started = time.perf_counter()
            self._worker(Job(point[0], self.system.load(point), 1e-8))
            return time.perf_counter() - started
        if not self._worker.seconds:
            self._worker.factorised(1.001 * self._theta, self.centre)
        return min(self._worker.seconds)

    def _rtol(self, rtol: float) -> float | None:
        return rtol if self.multigrid else None
