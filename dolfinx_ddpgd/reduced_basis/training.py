"""Training a reduced basis for one mesh, from the separated system to the stored modes."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from tqdm import tqdm

from ..base.arrays import Array, Sparse
from ..base.errors import ConvergenceError
from ..base.parallel import Comm, broadcast, ranks_on_this_machine
from ..base.petsc import Options
from ..base.rows import RowDistribution
from ..problem.checks import available_memory
from ..problem.report import Report
from ..problem.system import SeparatedSystem
from ..reduced.basis import ReducedBasis
from ..space.dof_layout import DofLayout
from .compression import compress
from .frequencies import frequency_bands, with_mass_apart
from .journal import Journal
from .rich_space import RichSpaceBuilder
from .snapshots import FullOrderSolves
from .space import ReducedSpace
from .training_set import SolutionSizes, Stages, TrainingSet

# The share of the target by which the model may differ from the rich space. The rich space takes
# a smaller share, and the rest is a margin for points that were not tried.
_COMPRESSION_SHARE = 0.3
# The unknown is trained no tighter than this for the sake of its fields: round-off comes next.
_TIGHTEST_TARGET = 1e-10


class TrainingProblem(NamedTuple):
    """All that training sees: matrices and index sets, and no mesh.

    Attributes:
        system: The separated terms. It has no interface.
        regions_of_dofs: Row i has an entry for each region in which free dof i lies.
        near_null_space: The constants or rigid motions on the free dofs, as rows, for multigrid.
        dof_layout: What the dofs of the unknown are.
        shifted: For a problem in time, the system of ``Equations.shifted``.
        shortest_time: The shortest time that matters to a problem in time.
        has_steady_state: Whether there is a steady state.
        field_error: Estimates a model's error in the fields that derive from the unknown. It
            may stop at any error above its second argument.
    """

    system: SeparatedSystem
    regions_of_dofs: Sparse
    near_null_space: Array
    dof_layout: DofLayout
    shifted: SeparatedSystem | None
    shortest_time: float
    has_steady_state: bool
    field_error: Callable[[ReducedBasis, float], float] | None


class Trained(NamedTuple):
    """The result of training.

    Attributes:
        basis: The reduced basis with its Galerkin system, whole on every rank.
        report: The counts of modes, and the time taken.
        monolithic_seconds: The time of one full-order solve.
    """

    basis: ReducedBasis
    report: Report
    monolithic_seconds: float


def train_basis(
    problem: TrainingProblem,
    tol: float,
    comm: Comm,
    options: Options | None,
    journal: Journal,
    bar: tqdm,
) -> Trained:
    """Grow a rich space and compress it, until fresh points of the box meet ``tol``.

    Collective: each rank works on its own rows of the terms and of the basis.

    Args:
        problem: What to reduce.
        tol: The error allowed in the unknown and in each field, relative to its max norm.
        comm: The ranks.
        options: For the KSP of the direct full-order solves.
        journal: Gives the rounds of earlier runs, and keeps those of this one.
        bar: Counts the snapshots.
    """
    started = time.perf_counter()
    # Separating the forms has used up some of tol already.
    budget = max(tol - problem.system.dofs.separation_error, tol / 4)

    stages = _stages(problem, tol, comm)
    solves = FullOrderSolves(
        stages.in_turn[0], options, problem.near_null_space, problem.dof_layout, _memory(comm)
    )
    builder = RichSpaceBuilder(problem.regions_of_dofs, solves, journal, bar)

    # One pass is enough unless the fields miss their budget. The next goes on with the same space.
    target = _first_target(problem, budget)
    while True:
        rich_space = builder.grow(stages.in_turn, target)
        monolithic_seconds = solves.time_one_solve()
        solves.free_multigrid()
        basis = _compressed(problem, rich_space, stages.whole, target)

        field_error = _field_error(problem, basis, tol, comm)
        if field_error <= budget / 2 or target <= _TIGHTEST_TARGET:
            break
        # The fields' error is about proportional to the unknown's. Aim at a fifth of the budget.
        target = max(target * budget / field_error / 5, _TIGHTEST_TARGET)

    if field_error > tol:
        raise ConvergenceError(
            f"training did not converge: round-off leaves an error of {field_error:.1e} in the "
            f"fields, above tol={tol:g}; raise tol"
        )

    report = Report(
        method="ports",
        data_problems=min(len(problem.system.load), 1),
        interface_problems=0,
        parametric_dimensions=len(problem.system.dofs.parameters),
        modes=basis.system.size,
        modes_before_compression=rich_space.reduced.size,
        tol=tol,
        seconds=time.perf_counter() - started,
    )
    # Each rank has its own clock, and all must hold the same model.
    report, monolithic_seconds = broadcast(comm, (report, monolithic_seconds))
    return Trained(basis, report, monolithic_seconds)


def _stages(problem: TrainingProblem, tol: float, comm: Comm) -> Stages:
    """The problems to train on: the steady ones, or bands of frequencies. Collective."""
    system = _distributed(problem.shifted or problem.system, comm, problem.dof_layout)
    steady_sizes = SolutionSizes(problem.system, tol / 10)
    if problem.shifted is not None:
        return frequency_bands(
            system, steady_sizes, problem.has_steady_state, problem.shortest_time
        )
    training_set = TrainingSet(system, steady_sizes)
    return Stages([training_set], training_set)


def _distributed(system: SeparatedSystem, comm: Comm, dof_layout: DofLayout) -> SeparatedSystem:
    """The system with its rows divided among the ranks: by runs of nodes, if not already."""
    if comm.size == 1 or system.distribution is not None:
        return system
    nodes = dof_layout.node_of(system.dofs.free)
    node_count = nodes.max(initial=0) + 1
    owners = nodes * comm.size // node_count
    return system.distributed(RowDistribution(comm, owners))


def _memory(comm: Comm) -> float:
    """The bytes that all ranks together may use, if each uses as many. Collective."""
    own_share = available_memory() / ranks_on_this_machine(comm)
    return comm.size * min(comm.allgather(own_share))


def _first_target(problem: TrainingProblem, budget: float) -> float:
    """The error in the unknown at which the first pass aims."""
    if problem.field_error is None or budget <= _TIGHTEST_TARGET:
        return budget
    # A field takes derivatives, which are less accurate than the unknown.
    return max(budget / 10, _TIGHTEST_TARGET)


def _compressed(
    problem: TrainingProblem, rich_space: ReducedSpace, training_set: TrainingSet, target: float
) -> ReducedBasis:
    """The few modes that stand for a rich space, in the form that a model stores. Collective."""
    basis = compress(rich_space, training_set, _COMPRESSION_SHARE * target)
    if problem.shifted is not None:
        basis = with_mass_apart(basis, problem.system.dofs)
    return replace(basis, with_spares=basis.with_spares.with_few_load_terms())


def _field_error(problem: TrainingProblem, basis: ReducedBasis, tol: float, comm: Comm) -> float:
    """The estimated error of a basis in the derived fields, or 0 if there are none. Collective."""
    if problem.field_error is None:
        return 0.0
    return float(broadcast(comm, problem.field_error(basis, tol)))
