"""Which preconditioner a reduced system gets, and which solver its coarse matrix.

The limits were measured on one core, with the lattices of the benchmarks. They are fixed, so that
every run and every rank decides alike.
"""

import numpy as np

from ...base.arrays import Array
from ..interface.coarse import CoarseSolver, Pattern, direct_solver
from ..interface.dissection import DissectedCoarse
from .elements import Projection

_DIRECT = 220  # unknowns up to which a dense LU beats the calls of five GMRES steps
_STRONG = 0.6  # a mode that crosses a part with more of its size than this is a coarse one
_MANY_PLACEMENTS = 1000  # from which ranks share the coarse matrix faster by dissection than MUMPS

# A batch is as large as fits in the processor's cache, within these limits.
_BATCH_UNKNOWNS, _FEWEST_COPIES, _MOST_COPIES = 10_000, 4, 256


def batch_size(projection: Projection) -> int:
    """The number of samples that a sweep solves at once."""
    work = projection.size + len(projection.distribution.rank)
    copies = min(_BATCH_UNKNOWNS // work, _MOST_COPIES)
    return copies if copies >= _FEWEST_COPIES else 1


def coarse_counts(projection: Projection, copies: int) -> Array | None:
    """The coarse modes of each kind of pair; None to factorise the whole system."""
    if copies == 1 and projection.size <= _DIRECT:
        return None
    return np.array([(strengths > _STRONG).sum() for _, strengths in projection.coarse_modes])


def coarse_solver(
    projection: Projection, counts: Array, copies: int, owned: slice, pattern: Pattern
) -> CoarseSolver:
    """For so many unknowns to each kind of pair, of which this rank has ``owned``."""
    distribution, order = projection.distribution, projection.order
    comm, sizes = distribution.comm, counts[distribution.pairs.kind]
    size = int(sizes.sum())
    if comm.size > 1 and len(distribution.rank) >= _MANY_PLACEMENTS and sizes.all():
        sharing = np.repeat(distribution.pairs.ends[order], sizes[order], axis=0)
        return DissectedCoarse(comm, owned, distribution.clusters(), sharing, pattern)
    return direct_solver(comm, owned, copies * size, pattern)
