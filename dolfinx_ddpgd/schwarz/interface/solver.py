"""Solving overlapping Schwarz systems by preconditioned GMRES."""

from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array, Sparse, largest
from ...base.errors import ConvergenceError
from ...base.parallel import broadcast, collective_errors, summed
from ...base.petsc import Options, free_dead_objects
from ...pgd.protocol import View
from ..structure.structure import Structure
from .krylov import Krylov, Krylovs, new_krylov
from .pairs import Pair, analyse_pairs
from .preconditioner import TwoLevel
from .protocol import InterfaceSolution
from .system import InterfaceSystem, SchwarzOperator

_NEWTON_STEPS = 20
_TRIALS = 5  # points at which GMRES's tolerance is calibrated
_SHARE_OF_TOL = 1 / 20  # that GMRES's residual may be by default
_SLACK = 5  # times that which its error may reach: a quarter of tol
_TIGHTEST = 1e-12
SINGULAR = 1e12  # a solution so much larger than its right-hand side is round-off


def require_regular(krylov: Krylov, structure: Structure, values: Array) -> None:
    """Refuse the last solution of a KSP if it is round-off."""
    if krylov.amplification() > SINGULAR:
        raise ValueError(
            f"the coupled system is singular at {structure.box.describe(values)}: nothing holds "
            "the structure there; add a Dirichlet or Robin condition, or narrow the ranges"
        )


class SchwarzSolver:
    """The KSPs and the preconditioner for the systems of one operator. Every call is collective.

    It holds workspace, and remembers for which system the preconditioner is set up. No result
    depends on an earlier call. See ``Coupling`` for the calls that outputs use.

    Args:
        operator: Of the model.
        like: A solver of the same layout, whose analysis of the pairs is taken over.
    """

    def __init__(self, operator: SchwarzOperator, like: "SchwarzSolver | None" = None) -> None:
        self.operator, self._like = operator, like
        self.structure, self._distribution = operator.structure, operator.distribution
        self.comm = operator.distribution.comm
        self.groups, self.slots, self.copies = operator.groups, operator.slots, 1
        free_dead_objects(self.comm)
        self._linear = all(part.solver.linear for part in self.structure.parts)
        self._pushed = bool(self.structure.layout.fixed_values.any())
        self._no_unknowns = not self._distribution.counts.any()
        self._krylovs = Krylovs(self._calibrated)
        self._set_up_for: InterfaceSystem | None = None

    @cached_property
    def pairs(self) -> list[Pair]:
        """The preconditioner's work that no parameter changes."""
        if self._like is not None:
            return self._like.pairs
        with collective_errors(self.comm):
            pairs = analyse_pairs(self.structure, self._distribution)
        # Round-off must not give the ranks coarse spaces of different sizes.
        return broadcast(self.comm, pairs, 0)

    @cached_property
    def preconditioner(self) -> TwoLevel:
        """Made at the first solve that wants it."""
        return TwoLevel(self.structure, self._distribution, self.pairs)

    @cached_property
    def rtol(self) -> float:
        """GMRES's default, before it is calibrated."""
        tol = self.structure.coupling_tol or self.structure.tol
        wanted = [_SHARE_OF_TOL * tol] if tol else []
        for part in self.structure.parts if not wanted else ():
            if part.report is not None and part.collocated:
                # The thresholds of the paper's methods say little about their error.
                wanted.append(min(part.report.tol, 1e-3) / 1e5)
            elif part.report is not None:
                wanted.append(_SHARE_OF_TOL * part.report.tol)
        return float(np.clip(min(wanted, default=_TIGHTEST), _TIGHTEST / 10, 1e-6))

    def system_at(self, values: Array) -> InterfaceSystem:
        """A new system. The last one is let go first, since each can be large."""
        self._set_up_for = None
        return self.operator.at(values)

    def system_of(self, solved: InterfaceSolution) -> InterfaceSystem:
        """The system that a solution solves; for Clustered parts, linearised there."""
        system = self._set_up_for
        if system is None or system.states is not solved.states:
            system = self.operator.at(solved.values, solved.states)
        if not self._linear:
            system.residual(solved.traces)
        return system

    def solve(
        self,
        system: InterfaceSystem,
        options: Options | None = None,
        start: Array | None = None,
        rtol: float | None = None,
    ) -> InterfaceSolution:
        """Find the interface values, from zero or as a correction to ``start``."""
        return self._solve(self._krylovs[options], system, start, rtol)

    def solve_for(
        self, system: InterfaceSystem, rhs: Array, transpose: bool, rtol: float | None = None
    ) -> Array:
        """``Sigma^-1 rhs``, or the same with the transpose."""
        return self._gmres(self._krylovs[None], system, rhs, transpose, rtol)[0]

    def view(self, g: int, rows: Sparse) -> View:
        return self.operator.solvers[g].view(rows, len(self.groups[g].members))

    def local(self, g: int, solved: InterfaceSolution) -> tuple[Any, Array]:
        return solved.states[g], self.groups[g].block(solved.traces)

    def adjoint(
        self, solved: InterfaceSolution, seeds: list[tuple[int, Array]]
    ) -> list[tuple[View, Array]]:
        rhs = np.zeros(len(solved.traces))
        for g, by_traces in seeds:
            self.groups[g].block(rhs)[:] += by_traces
        psi = self.solve_for(self.system_of(solved), rhs, transpose=True)
        return list(zip(self.operator.views, self.operator.cotangents(psi), strict=True))

    def _solve(
        self, krylov: Krylov, system: InterfaceSystem, start: Array | None, rtol: float | None
    ) -> InterfaceSolution:
        if start is None and self._pushed:
            start = self.operator.fixed
        rhs = system.residual(start)
        change, steps = self._gmres(krylov, system, rhs, False, rtol)
        traces = change if start is None else start + change
        if not self._linear:
            traces, steps = self._newton(krylov, system, traces, steps, self._norm(rhs))
        return InterfaceSolution(system.values, traces, steps, system.states)

    def _newton(
        self, krylov: Krylov, system: InterfaceSystem, traces: Array, steps: int, first: float
    ) -> tuple[Array, int]:
        """Correct for Clustered parts. They are very nearly affine, so rough steps will do."""
        for _ in range(_NEWTON_STEPS):
            rhs = system.residual(traces)
            left, round_off = self._norm(rhs), 1e-14 * self._norm(traces)
            wanted = max(krylov.rtol * first, round_off)
            if left <= wanted:
                break
            rtol = min(max(wanted / left / 2, 1e-4), 0.1)
            change, more = self._gmres(krylov, system, rhs, False, rtol)
            traces, steps = traces + change, steps + more
        with collective_errors(self.comm):
            for solver, group in zip(self.operator.solvers, self.operator.groups, strict=True):
                solver.check(group.block(traces))
        if not left <= wanted:
            raise ConvergenceError(
                f"the coupling of Clustered parts did not converge in {steps} GMRES steps; "
                "narrow its bounds or lower its thresholds"
            )
        return traces, steps

    def _gmres(
        self,
        krylov: Krylov,
        system: InterfaceSystem,
        rhs: Array,
        transpose: bool,
        rtol: float | None,
    ) -> tuple[Array, int]:
        if self._no_unknowns:
            return rhs, 0
        matrix, inverse = system.apply_transpose if transpose else system.apply, None
        if krylov.preconditioned:
            two_level = self.preconditioner
            if self._set_up_for is not system:
                self._set_up_for = None  # in case the set-up is interrupted
                two_level.set_up(system.states)
                self._set_up_for = system
            inverse = two_level.apply_transpose if transpose else two_level.apply
        try:
            result = krylov.solve(matrix, inverse, rhs, rtol)
        except ConvergenceError as error:
            raise ConvergenceError(f"at {self._where(system)}: {error}") from None
        require_regular(krylov, self.structure, system.values)
        return result

    def _calibrated(self, options: Options) -> Krylov:
        """A KSP whose tolerance allows for how far the residual understates the error.

        That is far in a long chain, and at high contrast, which the box has at its corners.
        """
        size = len(self.operator.fixed)
        krylov = new_krylov(self.comm, size, self.rtol, options)
        if "ksp_rtol" in options or self._like or not self._linear or self._no_unknowns:
            return krylov
        for values in self.structure.trials[:_TRIALS]:
            while krylov.rtol > _TIGHTEST:
                rtol = _SLACK * self.rtol / max(self._understatement(krylov, values), 1.0)
                if rtol >= krylov.rtol:
                    break
                krylov = new_krylov(self.comm, size, max(rtol / 2, _TIGHTEST), options)
        return krylov

    def _understatement(self, krylov: Krylov, values: Array) -> float:
        """The error of a solve over its residual, found by solving once more."""
        try:
            system = self.system_at(values)
            first = self._solve(krylov, system, None, None)
            residual = krylov.residual()
            second = self._solve(krylov, system, first.traces, 1e-3)
        except (ValueError, ConvergenceError):
            return 0.0  # the caller's own values may fare better, and will be reported if not
        sizes = largest(second.traces - first.traces), largest(second.traces)
        error, size = np.max(self.comm.allgather(sizes), axis=0)
        return error / size / max(residual, 1e-16) if error > 1e-10 * size else 0.0

    def _where(self, system: InterfaceSystem) -> str:
        return self.structure.box.describe(system.values)

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(summed(self.comm, vector @ vector)))
