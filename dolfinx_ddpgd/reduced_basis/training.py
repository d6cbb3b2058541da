"""Training a whole problem with reduced ports, from the first snapshot to the stored modes."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array, Sparse, join
from ..base.errors import ConvergenceError
from ..base.parallel import Comm, broadcast, collective_errors, ranks_on_this_machine
from ..base.petsc import Options
from ..base.rows import RowDistribution
from ..problem.checks import available_memory
from ..problem.report import Report
from ..problem.system import SeparatedSystem
from ..reduced.basis import ReducedBasis
from ..space.dof_layout import DofLayout
from .cases import Cases, Sizes
from .compression import compress
from .enrichment import Enrichment
from .frequencies import bands, with_mass_apart
from .regions import Partition, as_one_region, split
from .snapshots import FullOrderSolves
from .space import ReducedSpace

# Shares of tol: for the rich space against full order, and for the model against that space.
# The rest is a margin for points that were not tried.
_RICH, _RICH_HARMONIC, _COMPRESSED = 0.1, 1.0, 0.3
_TIGHTEST = 1e-10  # that the unknown is trained to for the sake of other fields
_PROBES = 12  # random vectors that sketch a residual


class TrainingProblem(NamedTuple):
    """All that training sees.

    Attributes:
        system: The separated terms. It has no interface.
        touching: For each free dof, the regions that it lies in.
        near_null_space: The constants or rigid motions on the free dofs, for multigrid.
        dof_layout: What the dofs of the unknown are.
        shifted: For a problem in time, the system of ``Equations.shifted``.
        shortest: The shortest time that matters to it.
        steady: Whether there is a steady state.
        field_error: Estimates a model's error in the fields that derive from the unknown. It
            may stop at any error above its second argument.
    """

    system: SeparatedSystem
    touching: Sparse
    near_null_space: Array
    dof_layout: DofLayout
    shifted: SeparatedSystem | None
    shortest: float
    steady: bool
    field_error: Callable[[ReducedBasis, float], float] | None


@dataclass(frozen=True, eq=False)
class Round:
    """What one round added to a space: ``fields``, but for entries below ``negligible``."""

    fields: Array
    negligible: float


class Journal(Protocol):
    """Keeps rounds, so that an interrupted run loses none."""

    @property
    def active(self) -> bool:
        """Whether it keeps anything. Only rank 0's does."""

    def rounds(self) -> Iterable[Round]:
        """Those of earlier runs."""

    def keep(self, latest: Round) -> None:
        """Add one."""


class Trained(NamedTuple):
    """The model, its report, and the seconds of one monolithic solve."""

    modes: ReducedBasis
    report: Report
    monolithic_seconds: float


def train_basis(
    problem: TrainingProblem,
    tol: float,
    comm: Comm,
    options: Options | None,
    journal: Journal,
    bar: Any,
) -> Trained:
    """Reduce a problem until fresh points meet ``tol``.

    Collective: each rank works on its own rows of the terms and of the basis.
    """
    started, dofs = time.perf_counter(), problem.system.dofs
    budget = max(tol - dofs.separation_error, tol / 4)
    system = _shared_out(problem.shifted or problem.system, comm, problem.dof_layout.components)
    sizes = Sizes(problem.system, tol / 10)
    every = Cases(system, sizes)
    stages, every = (
        bands(system, sizes, problem.steady, problem.shortest)
        if problem.shifted
        else ([every], every)
    )
    memory = comm.size * min(comm.allgather(available_memory() / ranks_on_this_machine(comm)))
    solves = FullOrderSolves(
        stages[0], options, problem.near_null_space, problem.dof_layout.components, memory
    )
    spaces = _Spaces(problem.touching, solves, journal, bar)

    # A derivative is less accurate than the unknown, so with fields the first try is tighter.
    aim = budget if problem.field_error is None else max(budget / 10, min(budget, _TIGHTEST))
    while True:
        space = spaces.grown(stages, aim)
        monolithic_seconds = solves.time_one_solve()
        solves.free_multigrid()
        modes = compress(space, every, _COMPRESSED * aim)
        modes = with_mass_apart(modes, dofs) if problem.shifted else modes
        modes = replace(modes, with_spares=modes.with_spares.with_few_load_terms())
        missed = broadcast(comm, problem.field_error(modes, tol)) if problem.field_error else 0.0
        if missed <= budget / 2 or aim <= _TIGHTEST:
            break
        aim = max(aim * budget / missed / 5, _TIGHTEST)
    if missed > tol:
        raise ConvergenceError(
            f"training did not converge: round-off leaves an error of {missed:.1e} in the fields, "
            f"above tol={tol:g}; raise tol"
        )

    report = Report(
        method="ports",
        data_problems=int(len(problem.system.load) > 0),
        interface_problems=0,
        parametric_dimensions=len(dofs.parameters),
        modes=modes.system.size,
        modes_before_compression=space.reduced.size,
        tol=tol,
        seconds=time.perf_counter() - started,
    )
    return Trained(modes, *broadcast(comm, (report, monolithic_seconds)))


def _shared_out(system: SeparatedSystem, comm: Comm, components: int) -> SeparatedSystem:
    """A system that every rank has whole is cut into runs of nodes."""
    if comm.size == 1 or system.distribution is not None:
        return system
    nodes = system.dofs.free // components
    return system.distributed(
        RowDistribution(comm, nodes * comm.size // (nodes.max(initial=0) + 1))
    )


class _Spaces:
    """Port and interior modes that are far more accurate than ``tol``, and more than needed."""

    def __init__(
        self, touching: Sparse, solves: FullOrderSolves, journal: Journal, bar: Any
    ) -> None:
        self._solves, self._journal, self._bar = solves, journal, bar
        self._rows = rows = solves.system.rows
        # The probes turn a residual into random samples of the error that it causes at the centre.
        noise = np.random.default_rng(4 + rows.comm.rank).standard_normal((_PROBES, len(rows.own)))
        self._probes = solves.solve_at_centre(noise, 1e-4, transpose=True)
        regions = split(solves.system, touching)
        self._by_region = self._growing = self._empty(regions)
        # Corrections are many, so they are gathered in one region, and split afterwards.
        if solves.from_centre and regions.ports:
            self._growing = self._empty(as_one_region(solves.system))
        self._keeps = broadcast(rows.comm, journal.active)
        self._resume()

    def grown(self, stages: list[Cases], tol: float) -> ReducedSpace:
        """The space by regions, once it passes for the cases of each stage."""
        solves, settings = self._solves, (tol, _RICH * tol, self._bar)
        for cases in stages:
            solves.turn_to(cases)
            corrected = False
            if solves.from_centre:
                # At a frequency the corrections overstate the error, and that in time is less.
                goal = (_RICH_HARMONIC if cases.harmonic else _RICH) * tol
                corrected = Enrichment(
                    self._growing, solves, tol, goal, self._bar, self._keep
                ).by_corrections()
            if not corrected or cases is stages[0]:
                Enrichment(self._growing, solves, *settings, self._keep).by_snapshots(
                    confirm=corrected
                )
        if self._growing is not self._by_region:
            for cases in stages:
                solves.turn_to(cases)
                splitting = Enrichment(self._by_region, solves, *settings, lambda *_: None)
                splitting.by_solutions_of(self._growing)
        return self._by_region

    def _empty(self, partition: Partition) -> ReducedSpace:
        solves = self._solves
        inside = np.sort(join(region.dofs[: region.interior] for region in partition.regions))
        return ReducedSpace(
            solves.system,
            partition,
            solves.definite,
            self._probes,
            solves.theta,
            solves.interior_solver(inside),
        )

    def _resume(self) -> None:
        comm, rounds = self._rows.comm, iter(self._journal.rounds())
        while True:
            with collective_errors(comm):
                earlier = next(rounds, None)
            if (earlier := broadcast(comm, earlier, 0)) is None:
                return
            self._growing.enrich(earlier.fields[:, self._rows.own], earlier.negligible)

    def _keep(self, fields: Array, negligible: float) -> None:
        if self._keeps:
            latest = Round(self._rows.gathered(fields), negligible)
            with collective_errors(self._rows.comm):
                self._journal.keep(latest)
