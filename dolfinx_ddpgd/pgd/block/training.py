"""The offline phase of block PGD for one part."""

import time
from dataclasses import replace

from tqdm import tqdm

from ...base.parallel import Comm, broadcast, collective_errors
from ...base.petsc import Options
from ...problem.factorisation import Factorisation
from ...problem.report import Report
from ...problem.system import SeparatedSystem
from .basis import BlockBasis, CompactBasis
from .compaction import common_range, compact_basis
from .condensation import CondensedProblem, condense
from .greedy import solve_by_enrichment
from .modes import BlockModes
from .problems import DataProblem, InterfaceProblem

# The bytes from which a part's interface modes are worth storing compactly.
_COMPACT_FROM_BYTES = 3e7
# The share of the tolerance that compact storage may lose: so little that the spare modes still
# show the error.
_COMPACTION_SHARE = 0.01
# Rough numbers of modes, for an operator with 0, 1, 2 and more parameters.
_TYPICAL_MODE_COUNTS = (1, 10, 30, 80)


def expected_bytes(system: SeparatedSystem) -> float:
    """The likely size of a part's modes, from the number of parameters in its operator."""
    parameter_count = len(system.operator.coefficients.used)
    if len(system.operator) <= 1:  # a single coefficient cancels
        parameter_count = 0
    mode_count = _TYPICAL_MODE_COUNTS[min(parameter_count, len(_TYPICAL_MODE_COUNTS) - 1)]
    free_count, trace_count = system.shape
    return 8.0 * free_count * (trace_count + 1) * mode_count


def train_block(
    system: SeparatedSystem,
    tol: float,
    comm: Comm,
    options: Options | None,
    bar: tqdm,
    most: int | None = None,
) -> tuple[BlockModes, Report]:
    """Train a part's surrogate. Collective: the ranks share the unit traces.

    Args:
        system: The part's equations.
        tol: The local error in the max norm: for interface values of at most 1, and relative to
            the solution of the data problem.
        comm: The ranks that share the work.
        options: PETSc's options for the solves.
        bar: Counts the modes.
        most: The number of interface modes beyond which a surrogate is not worth having.

    Raises:
        NotWorthwhile: If the interface problem is on course to need more than ``most`` modes.
    """
    start = time.perf_counter()

    # 1. Eliminate the dofs that no parameter reaches, if they are many. The core is the rest.
    with collective_errors(comm):
        condensed = condense(system, options)
        core = system if condensed is None else condensed.system
        core_factorisation = Factorisation(core, options, many=True, watchful=True)
        whole_factorisation = Factorisation(system, options, watchful=True)
    core_tol = tol
    if condensed is not None:
        core_tol = tol / comm.bcast(condensed.error_growth)

    # 2. Solve the interface problems, all at once, and extend their modes to all free dofs.
    on_core = solve_by_enrichment(InterfaceProblem(core_factorisation, comm), core_tol, bar, most)
    interface = _on_all_free_dofs(on_core, system, condensed, core_tol, comm)

    # 3. Solve the data problem.
    data = solve_by_enrichment(DataProblem(whole_factorisation, comm, tol), tol, bar)

    modes = BlockModes(
        dofs=system.dofs,
        operator=system.operator.coefficients,
        load=system.load.coefficients,
        interface=interface,
        data=data,
        tol=tol,
    )
    report = Report(
        method="block",
        data_problems=int(len(system.load) > 0),
        interface_problems=len(system.dofs.interface),
        parametric_dimensions=len(system.dofs.parameters),
        modes=len(on_core.working_modes) + len(data.working_modes),
        modes_before_compression=len(on_core.modes) + len(data.modes),
        tol=tol,
        seconds=time.perf_counter() - start,
    )
    return modes, report


def _on_all_free_dofs(
    on_core: BlockBasis,
    system: SeparatedSystem,
    condensed: CondensedProblem | None,
    tol: float,
    comm: Comm,
) -> BlockBasis | CompactBasis:
    """The interface modes as they are stored: compactly, if large and of low rank. Collective."""
    free_count, trace_count = system.shape
    expanded_bytes = 8.0 * len(on_core.modes) * free_count * trace_count
    vectors = None
    with collective_errors(comm):
        if expanded_bytes > _COMPACT_FROM_BYTES and comm.rank == 0:
            vectors = common_range(on_core, _COMPACTION_SHARE * tol)
    vectors = broadcast(comm, vectors, 0)

    if vectors is not None:
        return compact_basis(on_core, vectors, system, condensed)
    if condensed is None:
        return on_core
    return replace(on_core, modes=condensed.expand_modes(on_core.modes))
