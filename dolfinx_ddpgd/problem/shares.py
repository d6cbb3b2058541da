"""Dividing the rows of separated matrices among the ranks, and putting them together again.

A rank's share keeps the shape of the whole matrix. The rows of other ranks are empty in it.
"""

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, offsets
from ..base.parallel import Comm, broadcast, summed_sparse
from ..base.rows import RowDistribution
from ..separated.separated import Separated


def own_rows(
    indptr: Array, indices: Array, matrices: list[Separated], distribution: RowDistribution
) -> tuple[Sparse, list[Separated]]:
    """This rank's share of a square pattern, and of some matrices' entries on it."""
    mine, lengths = distribution.owner == distribution.comm.rank, np.diff(indptr)
    kept = np.flatnonzero(np.repeat(mine, lengths))
    arrays = np.ones(len(kept), np.int8), indices[kept], offsets(lengths * mine)
    shares = [Separated(matrix.coefficients, matrix.vectors[:, kept]) for matrix in matrices]
    return Sparse(arrays, shape=(len(mine),) * 2), shares


def all_rows(
    indptr: Array, indices: Array, matrices: list[Separated], comm: Comm
) -> tuple[Sparse, list[Separated]]:
    """The inverse of ``own_rows``. Collective."""
    first = sum(comm.allgather(len(indices))[: comm.rank])
    numbers = first + np.arange(1, len(indices) + 1)  # from 1, since SciPy may drop a 0
    pattern = summed_sparse(comm, Sparse((numbers, indices, indptr), (len(indptr) - 1,) * 2))
    pattern.sort_indices()
    whole = []
    for matrix in matrices:
        by_rank = [broadcast(comm, matrix.vectors, rank) for rank in range(comm.size)]
        vectors = scipy.sparse.hstack(by_rank, "csr")[:, pattern.data - 1]
        whole.append(Separated(matrix.coefficients, vectors))
    return pattern, whole
