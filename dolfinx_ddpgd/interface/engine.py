"""Solving the interface system of a structure, on some ranks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import ConvergenceError
from ..base.parallel import Comm, summed, together
from ..base.petsc import Options, PETSc, options_for
from ..structure.structure import Structure
from .arrangement import Arrangement
from .krylov import PREFIX, Krylov
from .operator import InterfaceOperator
from .pairs import Pair, analyse_pairs
from .preconditioner import TwoLevel

_NEWTON_STEPS = 20
_TRIALS = 5  # points at which GMRES's tolerance is calibrated
_SLACK = 5  # times its default tolerance that GMRES's error may reach: a quarter of tol
_TIGHTEST = 1e-12


@dataclass(frozen=True, eq=False)
class Solved:
    """The model's parameter values, this rank's interface values, and the GMRES steps taken."""

    values: Array
    traces: Array
    iterations: int
    states: list[Any]


class Engine:
    """The operator, preconditioner and KSPs of a structure. Every call is collective.

    Args:
        structure: The model.
        comm: The ranks that share it.
        like: An engine of the same layout, whose analysis of the pairs is taken over.
    """

    def __init__(self, structure: Structure, comm: Comm, like: "Engine | None" = None) -> None:
        self.structure, self.comm, self._like = structure, comm, like
        PETSc.garbage_cleanup(comm)  # in parallel, PETSc frees dead objects only when told to
        self.arrangement = Arrangement(structure, comm)
        self.groups = self.arrangement.groups
        self.solvers = [structure.parts[group.part].solver for group in self.groups]
        self.slots = [structure.slots(group.members) for group in self.groups]
        self.operator = InterfaceOperator(structure, self.arrangement)
        self._linear = all(part.solver.linear for part in structure.parts)
        self._pushed = bool(structure.layout.fixed_values.any())
        self._krylovs: dict[str, Krylov] = {}
        # The states for which the operator and the preconditioner are set.
        self._bound: list[Any] | None = None
        self._preconditioned: list[Any] | None = None

    @cached_property
    def pairs(self) -> list[Pair]:
        """The preconditioner's work that no parameter changes."""
        if self._like is not None:
            return self._like.pairs
        with together(self.comm):
            pairs = analyse_pairs(self.structure, self.arrangement)
        # Round-off must not give the ranks coarse spaces of different sizes.
        return self.comm.bcast(pairs) if self.comm.size > 1 else pairs

    @cached_property
    def preconditioner(self) -> TwoLevel:
        """Made at the first solve that wants it."""
        return TwoLevel(self.structure, self.arrangement, self.pairs)

    @cached_property
    def rtol(self) -> float:
        """GMRES's default, before it is calibrated."""
        if self.structure.tol:
            return float(np.clip(self.structure.tol / 20, 1e-13, 1e-6))
        reports = [part.report for part in self.structure.parts if part.report is not None]
        tols = [
            r.tol / 20 if r.method in ("block", "ports") else min(r.tol, 1e-3) / 1e5
            for r in reports
        ]
        return float(np.clip(min(tols, default=1e-12), 1e-13, 1e-6))

    def states(self, values: Array) -> list[Any]:
        """Each group's state at the model's parameter values."""
        every = np.concatenate([values, self.structure.layout.frozen])
        with together(self.comm):
            return [
                s.state(every[slots]) for s, slots in zip(self.solvers, self.slots, strict=True)
            ]

    def solve(
        self,
        values: Array,
        options: Options | None = None,
        start: Array | None = None,
        rtol: float | None = None,
    ) -> Solved:
        """Find the interface values, from zero or as a correction to ``start``."""
        states = self.states(values)
        return self._solve(self._prepare(states, options), values, states, start, rtol)

    def _solve(
        self,
        krylov: Krylov,
        values: Array,
        states: list[Any],
        start: Array | None,
        rtol: float | None,
    ) -> Solved:
        operator = self.operator
        traces = start if start is not None or not self._pushed else operator.fixed
        rhs = operator.residual(traces)
        change, steps = self._krylov_solve(krylov, values, rhs, False, rtol)
        solved = Solved(values, change if traces is None else traces + change, steps, states)
        return solved if self._linear else self._newton(solved, krylov, self._norm(rhs))

    def _newton(self, solved: Solved, krylov: Krylov, first: float) -> Solved:
        """Correct for Clustered parts. They are very nearly affine, so rough steps will do."""
        traces, iterations = solved.traces, solved.iterations
        for _ in range(_NEWTON_STEPS):
            rhs = self.operator.residual(traces)
            left, wanted = self._norm(rhs), max(krylov.rtol * first, 1e-14 * self._norm(traces))
            if left <= wanted:
                break
            rtol = min(max(wanted / left / 2, 1e-4), 0.1)
            change, steps = self._krylov_solve(krylov, solved.values, rhs, False, rtol)
            traces, iterations = traces + change, iterations + steps
        with together(self.comm):
            for solver, group in zip(self.solvers, self.groups, strict=True):
                solver.check(group.block(traces))
        if not left <= wanted:
            raise ConvergenceError(
                f"the coupling of Clustered parts did not converge in {iterations} GMRES steps; "
                "narrow its bounds or lower its thresholds"
            )
        return Solved(solved.values, traces, iterations, solved.states)

    def solve_for(self, solved: Solved, rhs: Array, transpose: bool) -> Array:
        """Solve with the interface matrix at a solution, or its transpose."""
        krylov = self._prepare(solved.states, None)
        if not self._linear:
            self.operator.residual(solved.traces)
        return self._krylov_solve(krylov, solved.values, rhs, transpose, None)[0]

    def solve_for_ones(self, values: Array) -> Array:
        """Roughly solve the interface system with a right-hand side of ones."""
        krylov = self._prepare(self.states(values), None)
        return self._krylov_solve(krylov, values, np.ones(len(self.operator.fixed)), False, 1e-4)[0]

    def _prepare(self, states: list[Any], given: Options | None) -> Krylov:
        options = options_for(PREFIX, given)
        key = repr(sorted(options.items()))
        if key not in self._krylovs:
            if len(self._krylovs) >= 4:
                del self._krylovs[next(iter(self._krylovs))]
            self._krylovs[key] = self._calibrated(options)
        return self._bind(self._krylovs[key], states)

    def _bind(self, krylov: Krylov, states: list[Any]) -> Krylov:
        if self._bound is not states:
            self._bound = None
            self.operator.bind(states)
            self._bound = states
        if krylov.preconditioned and self._preconditioned is not states:
            self._preconditioned = None
            self.preconditioner.bind(states)
            self._preconditioned = states
        return krylov

    def _calibrated(self, options: Options) -> Krylov:
        """A KSP whose tolerance allows for how far the residual understates the error.

        That is far in a long chain, and at high contrast, which the box has at its corners.
        """
        owned = self.arrangement.owned
        krylov = Krylov(self.comm, owned.stop - owned.start, self.rtol, options)
        if (
            "ksp_rtol" in options
            or self._like
            or not self._linear
            or not self.arrangement.counts.any()
        ):
            return krylov
        for values in self.structure.trials[:_TRIALS]:
            while krylov.rtol > _TIGHTEST:
                rtol = _SLACK * self.rtol / max(self._understatement(krylov, values), 1.0)
                if rtol >= krylov.rtol:
                    break
                rtol = max(rtol / 2, _TIGHTEST)
                krylov = Krylov(self.comm, owned.stop - owned.start, rtol, options)
        return krylov

    def _understatement(self, krylov: Krylov, values: Array) -> float:
        """The error of a solve over its residual, found by solving once more."""
        try:
            states = self.states(values)
            first = self._solve(self._bind(krylov, states), values, states, None, None)
            residual = krylov.residual()
            second = self._solve(krylov, values, states, first.traces, 1e-3)
        except (ValueError, ConvergenceError):
            return 0.0  # the caller's own values may fare better, and will be reported if not
        sizes = largest(second.traces - first.traces), largest(second.traces)
        error, size = np.max(self.comm.allgather(sizes), axis=0)
        return error / size / max(residual, 1e-16) if error > 1e-10 * size else 0.0

    def _krylov_solve(
        self, krylov: Krylov, values: Array, rhs: Array, transpose: bool, rtol: float | None
    ) -> tuple[Array, int]:
        if not self.arrangement.counts.any():
            return rhs, 0
        matrix = self.operator.apply_transpose if transpose else self.operator.apply
        inverse = None
        if krylov.preconditioned:
            inverse = (
                self.preconditioner.apply_transpose if transpose else self.preconditioner.apply
            )
        try:
            result = krylov.solve(matrix, inverse, rhs, rtol)
        except ConvergenceError as error:
            raise ConvergenceError(f"at {self.structure.box.describe(values)}: {error}") from None
        if krylov.amplification() > 1e12:
            raise ValueError(
                f"the coupled system is singular at {self.structure.box.describe(values)}: nothing "
                "holds the structure there; add a Dirichlet or Robin condition, or narrow "
                "the ranges"
            )
        return result

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(summed(self.comm, vector @ vector)))
