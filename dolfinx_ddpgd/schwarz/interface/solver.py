"""The paper's online phase: the interface system at given parameter values, solved by GMRES.

Three things are added to the paper's procedure: the two-level preconditioner, a tolerance for GMRES
that is calibrated on the model, and Newton's method around GMRES for ``Clustered`` parts.
"""

from functools import cached_property

import numpy as np

from ...base.arrays import Array, Sparse, largest
from ...base.errors import ConvergenceError
from ...base.parallel import broadcast, collective_errors, summed
from ...base.petsc import Options, free_dead_objects
from ...base.without_petsc import Action
from ...pgd.protocol import LocalState, View
from ..structure.structure import Structure
from .coarse_space import AnalysedPair, analyse_pairs
from .krylov import Krylov, KrylovCache, new_krylov
from .preconditioner import TwoLevel
from .protocol import CouplingAdjoint, InputSeed, InterfaceSolution
from .system import InterfaceSystem, SchwarzOperator

SINGULAR = 1e12  # a solution so much larger than its right-hand side is round-off

_SHARE_OF_TOL = 1 / 20  # that GMRES's residual may be by default
_SLACK = 5  # times that residual which GMRES's error may reach: a quarter of tol
_LOOSEST_RTOL = 1e-6  # of the default, however rough the parts are
_TIGHTEST_RTOL = 1e-12  # for parts at full order, and where calibration stops: round-off is near
_CALIBRATION_POINTS = 5  # each costs two solves or more
_MEASURING_RTOL = 1e-3  # for a correction of which only the size is wanted
_MEASURABLE_ERROR = 1e-10  # relative; a smaller correction may be round-off

_NEWTON_STEPS = 20  # far more than nearly affine parts need
_NEWTON_ROUND_OFF = 1e-14  # of the interface values, below which no residual can be brought
_NEWTON_TIGHTEST_RTOL = 1e-4  # of a step, whose accuracy the parts' nonlinearity limits anyway
_NEWTON_LOOSEST_RTOL = 0.1  # so that each step gains a digit


def solve_by_gmres(
    krylov: Krylov,
    matrix: Action,
    preconditioner: Action | None,
    rhs: Array,
    rtol: float | None,
    structure: Structure,
    values: Array,
) -> tuple[Array, int]:
    """``krylov.solve``, with errors that name the parameter values of the structure. Collective.

    Raises:
        ConvergenceError: If GMRES does not converge.
        ValueError: If the solution is so large that the system must be singular.
    """
    try:
        solution, steps = krylov.solve(matrix, preconditioner, rhs, rtol)
    except ConvergenceError as error:
        raise ConvergenceError(f"at {structure.box.describe(values)}: {error}") from None
    if krylov.amplification() > SINGULAR:
        raise ValueError(
            f"the coupled system is singular at {structure.box.describe(values)}: nothing holds "
            "the structure there; add a Dirichlet or Robin condition, or narrow the ranges"
        )
    return solution, steps


class SchwarzSolver:
    """Solves the interface systems of one operator, with an unknown for each interface dof.

    It is an ``InterfaceSolver``. It holds workspace, and remembers for which system the
    preconditioner is set up, but no result depends on an earlier call. Every call is collective.

    Args:
        operator: What the model's interface systems share.
        like: A solver of the same layout, whose analysis of the pairs is taken over.
    """

    def __init__(self, operator: SchwarzOperator, like: "SchwarzSolver | None" = None) -> None:
        self.operator = operator
        self.structure = operator.structure
        self.comm = operator.distribution.comm
        self.groups = operator.groups
        self.slots = operator.slots
        self.batch_size = 1
        free_dead_objects(self.comm)

        self._like = like
        self._linear = all(part.solver.linear for part in self.structure.parts)
        self._has_fixed_values = bool(self.structure.layout.fixed_values.any())
        self._has_unknowns = operator.distribution.interface.size > 0
        self._krylovs = KrylovCache(self._calibrated_krylov)
        self._set_up_for: InterfaceSystem | None = None

    @cached_property
    def pairs(self) -> list[AnalysedPair]:
        """The preconditioner's work on each kind of pair, which no parameter changes."""
        if self._like is not None:
            return self._like.pairs
        with collective_errors(self.comm):
            pairs = analyse_pairs(self.structure, self.operator.distribution.pairing)
        # Round-off must not give the ranks coarse spaces of different sizes.
        return broadcast(self.comm, pairs, 0)

    @cached_property
    def preconditioner(self) -> TwoLevel:
        """The two-level preconditioner, made at the first solve that wants it."""
        return TwoLevel(self.operator.distribution, self.pairs)

    @cached_property
    def rtol(self) -> float:
        """GMRES's default tolerance, before it is calibrated."""
        tightest_wanted = min(_wanted_rtols(self.structure), default=_TIGHTEST_RTOL)
        return float(np.clip(tightest_wanted, _TIGHTEST_RTOL / 10, _LOOSEST_RTOL))

    def system_at(self, values: Array) -> InterfaceSystem:
        """The interface system at these parameter values."""
        self._set_up_for = None  # lets the last system go first, since each can be large
        return self.operator.at(values)

    def system_of(self, solved: InterfaceSolution) -> InterfaceSystem:
        """The system that a solution solves; for Clustered parts, linearised at that solution."""
        system = self._set_up_for
        if system is None or system.states is not solved.states:
            system = self.operator.at(solved.values, solved.states)
        if not self._linear:
            system.residual(solved.traces)  # a response linearises where it was last evaluated
        return system

    def solve(
        self,
        system: InterfaceSystem,
        options: Options | None = None,
        start: Array | None = None,
        rtol: float | None = None,
    ) -> InterfaceSolution:
        """Find the interface values Lambda.

        Args:
            system: The interface system.
            options: All PETSc options that apply; None stands for those of the command line.
            start: A first guess of this rank's share of Lambda, which GMRES corrects.
            rtol: GMRES's tolerance for this solve alone.
        """
        return self._solve(self._krylovs[options], system, start, rtol)

    def solve_for(
        self, system: InterfaceSystem, rhs: Array, transpose: bool, rtol: float | None = None
    ) -> Array:
        """``Sigma^-1 rhs``, or ``Sigma^-T rhs`` with ``transpose``."""
        solution, _ = self._gmres(self._krylovs[None], system, rhs, rtol, transpose)
        return solution

    def view(self, group_number: int, rows: Sparse) -> View:
        """The functionals ``rows @ u`` of the fields of a group."""
        solver = self.operator.solvers[group_number]
        return solver.view(rows, len(self.groups[group_number].members))

    def local(self, group_number: int, solved: InterfaceSolution) -> tuple[LocalState, Array]:
        """The state and the ``(n, c)`` interface values of a group in a solution."""
        return solved.states[group_number], self.groups[group_number].block(solved.traces)

    def adjoint(self, solved: InterfaceSolution, seeds: list[InputSeed]) -> list[CouplingAdjoint]:
        """Solve ``Sigma^T psi = seeds``; give each group's view and its block of ``R^T psi``."""
        rhs = np.zeros(len(solved.traces))
        for seed in seeds:
            block = self.groups[seed.group_number].block(rhs)
            block += seed.by_inputs
        psi = self.solve_for(self.system_of(solved), rhs, transpose=True)
        by_group = zip(self.operator.views, self.operator.cotangents(psi), strict=True)
        return [CouplingAdjoint(view, weights) for view, weights in by_group]

    def _solve(
        self,
        krylov: Krylov,
        system: InterfaceSystem,
        start: Array | None = None,
        rtol: float | None = None,
    ) -> InterfaceSolution:
        """Find the interface values with this GMRES, from zero or as a correction to ``start``."""
        if start is None and self._has_fixed_values:
            start = self.operator.fixed
        rhs = system.residual(start)
        correction, steps = self._gmres(krylov, system, rhs, rtol)
        traces = correction if start is None else start + correction
        if not self._linear:
            target = krylov.rtol * self._norm(rhs)
            traces, steps = self._newton(krylov, system, traces, steps, target)
        return InterfaceSolution(system.values, traces, steps, system.states)

    def _gmres(
        self,
        krylov: Krylov,
        system: InterfaceSystem,
        rhs: Array,
        rtol: float | None,
        transpose: bool = False,
    ) -> tuple[Array, int]:
        """One run of GMRES on Sigma or its transpose: the solution, and the number of steps."""
        if not self._has_unknowns:
            return rhs, 0
        matrix = system.apply_transpose if transpose else system.apply
        preconditioner = None
        if krylov.preconditioned:
            two_level = self._preconditioner_for(system)
            preconditioner = two_level.apply_transpose if transpose else two_level.apply
        return solve_by_gmres(
            krylov, matrix, preconditioner, rhs, rtol, self.structure, system.values
        )

    def _preconditioner_for(self, system: InterfaceSystem) -> TwoLevel:
        """The preconditioner, set up for this system unless it is already."""
        two_level = self.preconditioner
        if self._set_up_for is not system:
            self._set_up_for = None  # in case the set-up is interrupted
            two_level.set_up(system.states)
            self._set_up_for = system
        return two_level

    def _newton(
        self, krylov: Krylov, system: InterfaceSystem, traces: Array, steps: int, target: float
    ) -> tuple[Array, int]:
        """Bring the residual's norm down to ``target`` by an inexact Newton method.

        The fields of Clustered parts are not quite affine in their interface values, but so nearly
        that rough steps will do.

        Returns:
            The corrected ``traces``, and ``steps`` with the further steps of GMRES added.
        """
        converged = False
        for _ in range(_NEWTON_STEPS):
            residual = system.residual(traces)
            residual_norm = self._norm(residual)
            attainable = max(target, _NEWTON_ROUND_OFF * self._norm(traces))
            converged = residual_norm <= attainable
            if converged:
                break
            # Aim at half the target, so that this step is likely to be the last.
            rtol = attainable / residual_norm / 2
            rtol = min(max(rtol, _NEWTON_TIGHTEST_RTOL), _NEWTON_LOOSEST_RTOL)
            correction, further_steps = self._gmres(krylov, system, residual, rtol)
            traces = traces + correction
            steps += further_steps

        # Values outside a part's bounds are the likelier cause of a failure, so they come first.
        with collective_errors(self.comm):
            for solver, group in zip(self.operator.solvers, self.groups, strict=True):
                solver.check(group.block(traces))
        if not converged:
            raise ConvergenceError(
                f"the coupling of Clustered parts did not converge in {steps} GMRES steps; "
                "narrow its bounds or lower its thresholds"
            )
        return traces, steps

    def _calibrated_krylov(self, options: Options) -> Krylov:
        """A GMRES whose tolerance allows for how far the residual understates the error.

        It understates it most in a long chain of parts, and at a high contrast, which the parameter
        box has at its corners.
        """
        size = len(self.operator.fixed)
        krylov = new_krylov(self.comm, size, self.rtol, options)
        if "ksp_rtol" in options or self._like is not None:
            return krylov
        if not self._linear or not self._has_unknowns:
            return krylov

        allowed_error = _SLACK * self.rtol
        for values in self.structure.trials[:_CALIBRATION_POINTS]:
            while krylov.rtol > _TIGHTEST_RTOL:
                understatement = max(self._error_over_residual(krylov, values), 1.0)
                needed_rtol = allowed_error / understatement
                if needed_rtol >= krylov.rtol:
                    break
                # Half of what is needed leaves a margin, since the ratio changes with the steps.
                rtol = max(needed_rtol / 2, _TIGHTEST_RTOL)
                krylov = new_krylov(self.comm, size, rtol, options)
        return krylov

    def _error_over_residual(self, krylov: Krylov, values: Array) -> float:
        """The relative error of a solve over its relative residual; 0 if it cannot be measured.

        The error is measured as the correction that a second solve makes to the first.
        """
        try:
            system = self.system_at(values)
            first = self._solve(krylov, system)
            residual = krylov.residual()
            second = self._solve(krylov, system, first.traces, _MEASURING_RTOL)
        except (ValueError, ConvergenceError):
            return 0.0  # the caller's own values may fare better, and will be reported if not

        local_error = largest(second.traces - first.traces)
        local_size = largest(second.traces)
        error, size = np.max(self.comm.allgather((local_error, local_size)), axis=0)
        if error > _MEASURABLE_ERROR * size:
            return float(error / size / max(residual, 1e-16))  # a residual may be exactly zero
        return 0.0

    def _norm(self, vector: Array) -> float:
        """The Euclidean norm of a vector of which each rank has a share."""
        return float(np.sqrt(summed(self.comm, vector @ vector)))


def _wanted_rtols(structure: Structure) -> list[float]:
    """The tolerance of GMRES that suits the model's ``tol``, or else one for each trained part."""
    tol = structure.coupling_tol or structure.tol
    if tol:
        return [_SHARE_OF_TOL * tol]
    rtols = []
    for part in structure.parts:
        if part.report is None:
            continue
        if part.collocated:
            # The thresholds of the paper's methods say little about their error: stay far below.
            rtols.append(min(part.report.tol, 1e-3) / 1e5)
        else:
            rtols.append(_SHARE_OF_TOL * part.report.tol)
    return rtols
