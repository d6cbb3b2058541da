"""The paper's two methods: their settings, and their offline phase (Sections 3.1 and 4.1)."""

import time
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from tqdm import tqdm

from ...base.arguments import finite_number, fraction, whole_number
from ...base.arrays import Array
from ...base.parallel import Comm, broadcast, collective_errors
from ...base.petsc import Options
from ...problem.report import Report
from ...problem.system import SeparatedSystem
from ...separated.parameters import collocation_grid
from .greedy import GreedySolution
from .local_problems import DATA_PROBLEM, LocalProblems
from .modes import CollocatedModes
from .tensor import Tensor
from .trace_factors import NO_DOF

# A rough number of modes that a local problem keeps for each parameter, to estimate memory.
_MODES_PER_PARAMETER = 6


@dataclass(frozen=True)
class Nodal:
    """The paper's PGD: the data problem, and one problem for each interface dof.

    This is the local surrogate model with reduced dimensionality of Discacciati, Evans and
    Giacomini, with two additions. A range of several decades is weighted half by length and half
    by decades. The constants or rigid motions that a floating part leaves free are taken out of the
    interface values, and added back exactly.

    Args:
        enrichment_tol: Enrichment stops at this amplitude, relative to the largest mode's.
        compression_tol: Compression stops at this relative amplitude; 0 keeps every mode.
    """

    enrichment_tol: float = 1e-4
    compression_tol: float = 1e-3

    def __post_init__(self) -> None:
        _check_tolerances(self)


@dataclass(frozen=True)
class Clustered:
    """The earlier PGD, in which a cluster's interface values are parametric dimensions.

    This is the local surrogate model with active interface parameters, with which Discacciati,
    Evans and Giacomini compare theirs. It has the same two additions as ``Nodal``.

    Args:
        size: The number of active interface parameters in a cluster.
        bounds: ``(low, high)``, the range of the solution on the interfaces.
        enrichment_tol: Enrichment stops at this amplitude, relative to the largest mode's.
        compression_tol: Compression stops at this relative amplitude; 0 keeps every mode.
        points: The number of collocation points in ``bounds``.
    """

    size: int
    bounds: tuple[float, float]
    enrichment_tol: float = 1e-4
    compression_tol: float = 1e-3
    _: KW_ONLY
    points: int = 101

    def __post_init__(self) -> None:
        _check_tolerances(self)
        whole_number(self.size, "Clustered: size", 1)
        whole_number(self.points, "Clustered: points", 2)
        if np.shape(self.bounds) != (2,):
            raise TypeError(f"Clustered: bounds must be (low, high), not {self.bounds!r}")
        low, high = (finite_number(end, "Clustered: bounds") for end in self.bounds)
        if low >= high:
            raise ValueError(f"Clustered: bounds {self.bounds} are reversed; pass low < high")
        object.__setattr__(self, "bounds", (low, high))


def _check_tolerances(method: Nodal | Clustered) -> None:
    fraction(method.enrichment_tol, "enrichment_tol")
    if method.compression_tol != 0:
        fraction(method.compression_tol, "compression_tol")


def expected_bytes(system: SeparatedSystem) -> float:
    """The likely size of a part's modes, their values on the grids included."""
    parameters = system.dofs.parameters
    free_count, trace_count = system.shape
    problem_count = trace_count + 1
    mode_count = _MODES_PER_PARAMETER * max(len(parameters), 1) * problem_count
    point_count = sum(len(collocation_grid(parameter)) for parameter in parameters)
    return 8.0 * mode_count * (free_count + point_count)


def train_collocated(
    system: SeparatedSystem,
    method: Nodal | Clustered,
    interfaces: Sequence[Array],
    null_space: Array,
    comm: Comm,
    options: Options | None,
    bar: tqdm,
) -> tuple[CollocatedModes, Report]:
    """The offline phase of one part: solve its data problem and its interface problems.

    Collective. The problems are independent of one another, so the ranks take them in turn.

    Args:
        system: The part's equations.
        method: Which of the two methods, with its settings.
        interfaces: The dofs of each interface, in an order that keeps neighbours together.
        null_space: The constants or rigid motions that cause no force, shape ``(k, dofs)``.
        comm: The ranks that share the work.
        options: PETSc's options for the solves in space.
        bar: Counts the problems.
    """
    start = time.perf_counter()
    grids = [collocation_grid(parameter) for parameter in system.dofs.parameters]
    if isinstance(method, Clustered):
        cluster_size = method.size
        active_grid = np.linspace(*method.bounds, method.points)
    else:
        cluster_size = 1
        active_grid = None
    interface_clusters = _clusters(interfaces, cluster_size)
    data_clusters = [DATA_PROBLEM] if len(system.load) else []
    clusters = data_clusters + interface_clusters

    bar.reset(len(clusters))
    solved_here = []
    with collective_errors(comm):
        problems = LocalProblems(system, grids, active_grid, options)
        for cluster in clusters[comm.rank :: comm.size]:
            solution = problems.solve(cluster, method.enrichment_tol, method.compression_tol)
            solved_here.append(solution)
            bar.update(comm.size)
    solutions = _gather_in_order(comm, solved_here, len(clusters))

    # The modes of all problems are stored side by side, each with the dofs of its cluster.
    tensors = [solution.modes for solution in solutions]
    tables = [_table(tensors, k, len(grid)) for k, grid in enumerate(grids)]
    active_tables = []
    active_dimensions = 0
    if active_grid is not None:
        for place in range(cluster_size):
            active_tables.append(_table(tensors, len(grids) + place, len(active_grid)))
        active_dimensions = max(map(len, interface_clusters), default=0)
    no_modes = np.zeros((0, system.shape[0]))
    modes = CollocatedModes(
        system=system,
        space=np.vstack([no_modes, *(tensor.space for tensor in tensors)]),
        grids=tuple(grids),
        tables=tuple(tables),
        columns=_cluster_of_each_mode(clusters, tensors, cluster_size),
        active=active_grid,
        active_tables=tuple(active_tables),
        null_space=null_space,
        tol=max(method.compression_tol, method.enrichment_tol),
    )
    report = Report(
        method=type(method).__name__.lower(),
        data_problems=len(data_clusters),
        interface_problems=len(interface_clusters),
        parametric_dimensions=len(grids) + active_dimensions,
        modes=len(modes.space),
        modes_before_compression=sum(solution.count_before_compression for solution in solutions),
        tol=modes.tol,
        seconds=time.perf_counter() - start,
    )
    return modes, report


def _clusters(interfaces: Sequence[Array], size: int) -> list[Array]:
    """Disjoint sets of at most ``size`` neighbouring dofs, each within one interface."""
    clusters = []
    for dofs in interfaces:
        for first in range(0, len(dofs), size):
            clusters.append(dofs[first : first + size])
    return clusters


def _gather_in_order(
    comm: Comm, solved_here: list[GreedySolution], count: int
) -> list[GreedySolution]:
    """The solutions of all ``count`` problems, which the ranks took in turn. Collective."""
    by_rank = [broadcast(comm, solved_here, rank) for rank in range(comm.size)]
    solutions = []
    for problem in range(count):
        turn, rank = divmod(problem, comm.size)
        solutions.append(by_rank[rank][turn])
    return solutions


def _table(tensors: list[Tensor], dimension: int, point_count: int) -> Array:
    """Every mode's factor in one dimension, shape ``(points, M)``. It is 1 where there is none."""
    rows = [np.zeros((0, point_count))]
    for tensor in tensors:
        if dimension < len(tensor.factors):
            rows.append(tensor.factors[dimension])
        else:
            rows.append(np.ones((len(tensor), point_count)))
    return np.ascontiguousarray(np.vstack(rows).T)


def _cluster_of_each_mode(clusters: list[Array], tensors: list[Tensor], size: int) -> Array:
    """The interface dofs of each mode's problem, shape ``(M, size)``, padded with ``NO_DOF``."""
    padded = np.full((len(clusters), size), NO_DOF, np.int64)
    for row, cluster in zip(padded, clusters, strict=True):
        row[: len(cluster)] = cluster
    mode_counts = np.array([len(tensor) for tensor in tensors], np.int64)
    return np.repeat(padded, mode_counts, axis=0)
