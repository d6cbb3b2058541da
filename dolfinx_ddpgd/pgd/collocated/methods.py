"""The paper's two methods: their settings, and the local problems that each solves."""

import time
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...base.arguments import finite_number, fraction, whole_number
from ...base.arrays import Array, join
from ...base.parallel import Comm, broadcast, collective_errors
from ...base.petsc import Options
from ...problem.checks import check_corners
from ...problem.factorisation import Factorisation
from ...problem.report import Report
from ...problem.system import SeparatedSystem
from ...separated.parameters import Parameter, collocation_grid, spans_decades
from ...separated.sampling import without_formulas
from .greedy import Tensor, compress, enrich
from .modes import CollocatedModes


@dataclass(frozen=True)
class Nodal:
    """The paper's PGD: the data problem, and one problem for each interface dof.

    Args:
        enrichment_tol: Enrichment stops at this amplitude, relative to the first mode's.
        compression_tol: Compression stops at this relative amplitude; 0 keeps every mode.
    """

    enrichment_tol: float = 1e-4
    compression_tol: float = 1e-3

    def __post_init__(self) -> None:
        _check_thresholds(self)


@dataclass(frozen=True)
class Clustered:
    """The earlier PGD, in which a cluster's interface values are parametric dimensions.

    Args:
        size: The number of active interface parameters in a cluster.
        bounds: ``(low, high)``, the range of the solution on the interfaces.
        enrichment_tol: As for ``Nodal``.
        compression_tol: As for ``Nodal``.
        points: The number of collocation points in ``bounds``.
    """

    size: int
    bounds: tuple[float, float]
    enrichment_tol: float = 1e-4
    compression_tol: float = 1e-3
    _: KW_ONLY
    points: int = 101

    def __post_init__(self) -> None:
        _check_thresholds(self)
        whole_number(self.size, "Clustered: size", 1)
        whole_number(self.points, "Clustered: points", 2)
        if np.shape(self.bounds) != (2,):
            raise TypeError(f"Clustered: bounds must be (low, high), not {self.bounds!r}")
        low, high = (finite_number(end, "Clustered: bounds") for end in self.bounds)
        if low >= high:
            raise ValueError(f"Clustered: bounds {self.bounds} are reversed; pass low < high")
        object.__setattr__(self, "bounds", (low, high))


def _check_thresholds(method: Nodal | Clustered) -> None:
    fraction(method.enrichment_tol, "enrichment_tol")
    if method.compression_tol != 0:
        fraction(method.compression_tol, "compression_tol")


def expected_bytes(system: SeparatedSystem) -> float:
    """The likely size of the modes, their grids included."""
    points = sum(len(collocation_grid(p)) for p in system.dofs.parameters)
    modes = 6 * max(len(system.dofs.parameters), 1) * (system.shape[1] + 1)
    return 8.0 * modes * (system.shape[0] + points)


def train_collocated(
    system: SeparatedSystem,
    method: Nodal | Clustered,
    interfaces: Sequence[Array],
    motions: Array,
    comm: Comm,
    options: Options | None,
    bar: Any,
) -> tuple[CollocatedModes, Report]:
    """Solve the data problem and the interface problems. Collective: the ranks share them.

    Args:
        system: The part.
        method: Which of the two methods.
        interfaces: The dofs of each, in an order that keeps neighbours together.
        motions: See ``CollocatedModes``.
        comm: The ranks.
        options: For the local solves.
        bar: Counts the problems.
    """
    start = time.perf_counter()
    grids = [collocation_grid(p) for p in system.dofs.parameters]
    size = method.size if isinstance(method, Clustered) else 1
    active = np.linspace(*method.bounds, method.points) if isinstance(method, Clustered) else None
    # For Nodal a cluster is one dof, so its problem is that of a unit trace.
    clusters = [dofs[i : i + size] for dofs in interfaces for i in range(0, len(dofs), size)]
    data_problem = np.zeros(0, np.int64)  # no interface dof is active
    problems = [data_problem, *clusters] if len(system.load) else clusters
    bar.reset(len(problems))
    solved = []
    with collective_errors(comm):
        stiffness, load = (
            without_formulas(s, system.dofs.box) for s in (system.operator, system.load)
        )
        separable = SeparatedSystem(system.dofs, system.indptr, system.indices, stiffness, load)
        factorisation = Factorisation(separable, options, watchful=True)
        check_corners(factorisation)
        operator = separable.operator.coefficients.on_grids(grids)
        for cluster in problems[comm.rank :: comm.size]:
            solved.append(_solve(factorisation, grids, operator, cluster, active, method))
            bar.update(comm.size)
    shares = [broadcast(comm, solved, rank) for rank in range(comm.size)]
    solved = [shares[i % comm.size][i // comm.size] for i in range(len(problems))]
    tensors = [tensor for tensor, _ in solved]
    modes = _collect(system, grids, active, size, problems, tensors, motions, method)
    report = Report(
        type(method).__name__.lower(),
        len(problems) - len(clusters),
        len(clusters),
        len(grids) + (0 if active is None else max(map(len, clusters), default=0)),
        len(modes.space),
        sum(count for _, count in solved),
        modes.tol,
        time.perf_counter() - start,
    )
    return modes, report


def _solve(
    factorisation: Factorisation,
    grids: list[Array],
    operator: list[Array],
    cluster: Array,
    active: Array | None,
    method: Nodal | Clustered,
) -> tuple[Tensor, int]:
    """One local problem's modes after compression, and how many there were before."""
    system = factorisation.system
    rhs = _right_hand_side(system, grids, operator, cluster, active)
    # With the roots of the quadrature weights in the factors, plain sums are integrals.
    roots = [np.sqrt(_weights(p, g)) for p, g in zip(system.dofs.parameters, grids, strict=True)]
    flat = [np.ones(table.shape[1]) for table in rhs.factors[len(grids) :]]
    products = len(system.operator.coefficients.weights)
    tables = operator + [np.tile(ones, (products, 1)) for ones in flat]
    starts = _starts(roots, cluster, active)
    tensor = enrich(factorisation, tables, rhs.scaled(roots + flat), starts, method.enrichment_tol)
    kept = compress(tensor, method.compression_tol) if method.compression_tol else tensor
    return kept.scaled([1 / root for root in roots] + flat), len(tensor)


def _weights(parameter: Parameter, grid: Array) -> Array:
    """Quadrature weights in which a wide positive range counts half by length, half by decades.

    By length alone, the thresholds would give up the lowest decade, which has few points.
    """
    measures = [grid, np.log(grid)] if spans_decades(parameter) else [grid]
    return np.mean([np.gradient(measure) / np.ptp(measure) for measure in measures], axis=0)


def _starts(roots: list[Array], cluster: Array, active: Array | None) -> list[list[Array]]:
    """First guesses for the alternating directions.

    In a parameter it is a ramp, since a constant is orthogonal to data that is odd. The solution
    is affine in a cluster's values, so each of them gets a guess that is linear in it alone:
    modes that mix them would leave products of interface values that are not there.
    """
    ramps = [root * np.linspace(0.5, 1.5, len(root)) for root in roots]
    if active is None or not len(cluster):
        return [ramps]
    guesses = range(len(cluster) + (active[0] != -active[-1]))
    linear, flat = active - active.mean(), np.ones(len(active))
    return [ramps + [linear if q == p else flat for q in range(len(cluster))] for p in guesses]


def _right_hand_side(
    system: SeparatedSystem,
    grids: list[Array],
    operator: list[Array],
    cluster: Array,
    active: Array | None,
) -> Tensor:
    """The data for an empty cluster, else ``sum_j Lambda_j B(mu) e_j`` over the cluster's dofs.

    Without a grid of ``active`` values, Lambda is 1.
    """
    if not len(cluster):
        load = system.load.coefficients
        return Tensor(load.weights @ system.load_terms, load.on_grids(grids))
    weights = system.operator.coefficients.weights
    columns = np.array([term[:, cluster].toarray().T for term in system.trace_terms])
    space = np.tensordot(weights, columns, 1)  # (products, cluster, free)
    product, node = np.nonzero(space.any(axis=2))
    factors = [table[product] for table in operator]
    if active is not None:
        factors += [np.where(node[:, None] == j, active, 1.0) for j in range(len(cluster))]
    return Tensor(space[product, node], factors)


def _collect(
    system: SeparatedSystem,
    grids: list[Array],
    active: Array | None,
    size: int,
    problems: list[Array],
    tensors: list[Tensor],
    motions: Array,
    method: Nodal | Clustered,
) -> CollocatedModes:
    """All problems' modes side by side."""

    def table(k: int, points: int) -> Array:
        parts = [t.factors[k] if k < len(t.factors) else np.ones((len(t), points)) for t in tensors]
        return np.ascontiguousarray(np.vstack([np.zeros((0, points)), *parts]).T)

    padded = [np.pad(cluster, (0, size - len(cluster)), constant_values=-1) for cluster in problems]
    columns = join(np.tile(row, len(t)) for row, t in zip(padded, tensors, strict=True))
    return CollocatedModes(
        system,
        np.vstack([np.zeros((0, system.shape[0])), *(t.space for t in tensors)]),
        tuple(grids),
        tuple(table(k, len(grid)) for k, grid in enumerate(grids)),
        columns.reshape(-1, size),
        active,
        () if active is None else tuple(table(len(grids) + q, len(active)) for q in range(size)),
        motions,
        max(method.compression_tol, method.enrichment_tol),
    )
