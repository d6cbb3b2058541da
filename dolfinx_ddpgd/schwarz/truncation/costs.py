"""The choices that change only how long a truncated solve takes.

The limits were measured on one core, with the lattices of the benchmarks. They are fixed, so that
every run and every rank decides alike.
"""

from ...base.arrays import Array
from ...linalg.solver import LinearSolver
from ..interface.coarse import direct_solver
from ..interface.dissection import DissectedCoarse
from ..interface.distribution import BlockNumbering
from .element_sum import ElementSum
from .elements import InterfaceProjection
from .operator import TruncatedOperator

_DIRECT = 220  # unknowns up to which a dense LU beats the calls of five GMRES steps
_STRONG = 0.6  # a mode that crosses a part with more of its size than this is a coarse one
_MANY_PLACEMENTS = 1000  # from which ranks share the coarse matrix faster by dissection than MUMPS

_BATCH_WORK = 10_000  # unknowns and placements of a batch that fit in the processor's cache
_FEWEST_SAMPLES = 4  # below which a batch does not repay its own set-up
_MOST_SAMPLES = 256  # beyond which the fixed cost of a solve is spread thinly enough


def batch_size(projection: InterfaceProjection) -> int:
    """The number of samples that a sweep solves at once."""
    placement_count = len(projection.distribution.rank)
    size = min(_BATCH_WORK // (projection.size + placement_count), _MOST_SAMPLES)
    return size if size >= _FEWEST_SAMPLES else 1


def is_factorised_whole(operator: TruncatedOperator) -> bool:
    """Whether a system is so small that its exact inverse is the fastest preconditioner."""
    return operator.batch_size == 1 and operator.projection.size <= _DIRECT


def coarse_modes(projection: InterfaceProjection) -> list[Array]:
    """For each kind of pair, its block of Z: orthonormal vectors of its amplitudes, as columns."""
    chosen = []
    for modes, strengths in projection.coarse_candidates:
        strong_count = (strengths > _STRONG).sum()
        chosen.append(modes[:, :strong_count])
    return chosen


def solver_for(
    matrix: ElementSum, operator: TruncatedOperator, numbering: BlockNumbering
) -> LinearSolver:
    """The fastest direct solver for a matrix that has this numbering by pair. Collective."""
    distribution = operator.distribution
    comm = distribution.comm
    owned = operator.owned_of(numbering)
    is_large = len(distribution.rank) >= _MANY_PLACEMENTS
    if comm.size > 1 and is_large and numbering.sizes.all():
        sharing = distribution.placements_sharing(numbering)
        return DissectedCoarse(comm, owned, distribution.clusters(), sharing, matrix.pattern())
    return direct_solver(comm, owned, operator.batch_size * numbering.size, matrix.pattern())
