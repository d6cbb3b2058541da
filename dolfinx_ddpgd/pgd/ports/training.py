"""Training a whole problem with reduced ports, from the first snapshot to the stored modes."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...base.arrays import Array, Sparse, join
from ...base.parallel import Comm, ranks_on_this_machine
from ...base.petsc import Options
from ...base.team import Team, lead
from ...local.checks import available_memory
from ...local.protocol import Report
from ...local.system import SeparatedSystem
from .compression import compress
from .enrichment import Enrichment
from .modes import PortModes
from .regions import Partition, as_one_region, split
from .snapshots import FullOrderSolves, Worker
from .space import ReducedSpace
from .trials import Sizes

# Shares of tol: for the rich space against full order, and for the model against that space.
# The rest is a margin for points that were not tried.
_RICH, _COMPRESSED = 0.1, 0.3
_PROBES = 12  # random vectors that sketch a residual


class Problem(NamedTuple):
    """All that training sees.

    Attributes:
        system: The separated terms. It has no interface.
        touching: For each free dof, the regions that it lies in.
        motions: The constants or rigid motions on the free dofs, for multigrid.
        components: The field's values at a node.
    """

    system: SeparatedSystem
    touching: Sparse
    motions: Array
    components: int


@dataclass(frozen=True, eq=False)
class Round:
    """What one round added to a space: ``fields``, but for entries below ``negligible``."""

    fields: Array
    negligible: float


class Journal(Protocol):
    """Keeps rounds, so that an interrupted run loses none. Only rank 0 uses it."""

    def rounds(self) -> Iterable[Round]:
        """Those of earlier runs."""

    def keep(self, latest: Round) -> None:
        """Add one."""


class Trained(NamedTuple):
    """The model, its report, and the seconds of one monolithic solve."""

    modes: PortModes
    report: Report
    monolithic_seconds: float


def train_ports(
    problem: Problem, tol: float, comm: Comm, options: Options | None, journal: Journal, bar: Any
) -> Trained:
    """Reduce a problem until fresh points meet ``tol``. Collective: ranks share the solves."""
    worker = Worker(problem.system, options, problem.motions, problem.components)
    memory = available_memory() / ranks_on_this_machine(comm)

    def plan(team: Team) -> Trained:
        started, system = time.perf_counter(), problem.system
        budget = max(tol - system.dofs.separation_error, tol / 4)
        solves, sizes = FullOrderSolves(worker, team, memory), Sizes(system, tol / 10)
        space = _rich_space(problem, solves, sizes, budget, journal, bar)
        modes = compress(space, sizes, _COMPRESSED * budget)
        report = Report(
            method="ports",
            data_problems=int(len(system.load) > 0),
            interface_problems=0,
            parametric_dimensions=len(system.dofs.parameters),
            modes=modes.system.size,
            modes_before_compression=space.reduced.size,
            tol=tol,
            seconds=time.perf_counter() - started,
        )
        return Trained(modes, report, solves.time_one_solve())

    return lead(comm, plan, worker)


def _rich_space(
    problem: Problem, solves: FullOrderSolves, sizes: Sizes, tol: float, journal: Journal, bar: Any
) -> ReducedSpace:
    """Port and interior modes that are far more accurate than ``tol``, and more than needed."""
    system, goal = problem.system, _RICH * tol
    # The probes turn a residual into random samples of the error that it causes at the centre.
    noise = np.random.default_rng(4).standard_normal((_PROBES, system.shape[0]))
    probes = solves.solve_at_centre(noise, 1e-4, transpose=True)
    regions = split(system, problem.touching)
    # Corrections are many, so they are gathered in one region, and split afterwards.
    first = as_one_region(system) if solves.from_centre and regions.ports else regions
    space = _empty_space(first, solves, probes)
    for earlier in journal.rounds():
        space.enrich(earlier.fields, earlier.negligible)
    growth = Enrichment(space, solves, sizes, tol, goal, bar, lambda *a: journal.keep(Round(*a)))
    growth.by_snapshots(confirm=solves.from_centre and growth.by_corrections())
    if first is regions:
        return space
    by_region = _empty_space(regions, solves, probes)
    Enrichment(by_region, solves, sizes, tol, goal, bar, lambda *_: None).by_solutions_of(space)
    return by_region


def _empty_space(partition: Partition, solves: FullOrderSolves, probes: Array) -> ReducedSpace:
    inside = np.sort(join(region.dofs[: region.interior] for region in partition.regions))

    def interior_solve(pushes: Array) -> Array:
        fields = np.zeros(pushes.shape)
        if len(inside):
            fields[:, inside] = solves.solve_at_centre(pushes[:, inside], 1e-9, dofs=inside)
        return fields

    return ReducedSpace(solves.system, partition, solves.definite, probes, interior_solve)
