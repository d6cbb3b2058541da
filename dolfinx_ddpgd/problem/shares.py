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
    """This rank's share of a square CSR pattern, and of some matrices' entries on it."""
    size = len(distribution.owner)
    is_own_row = distribution.owner == distribution.comm.rank
    row_lengths = np.diff(indptr)
    own_entries = np.flatnonzero(np.repeat(is_own_row, row_lengths))
    own_indptr = offsets(np.where(is_own_row, row_lengths, 0))
    ones = np.ones(len(own_entries), np.int8)
    shares = [Separated(matrix.coefficients, matrix.vectors[:, own_entries]) for matrix in matrices]
    pattern = Sparse((ones, indices[own_entries], own_indptr), shape=(size, size))
    return pattern, shares


def all_rows(
    indptr: Array, indices: Array, matrices: list[Separated], comm: Comm
) -> tuple[Sparse, list[Separated]]:
    """The whole pattern and the matrices' entries on it, from the ranks' shares. Collective."""
    size = len(indptr) - 1
    # The entries are numbered rank after rank, and the numbers are merged as a sparse matrix is.
    # They start at 1, since SciPy may drop an entry that is 0.
    entry_counts = comm.allgather(len(indices))
    entries_before = sum(entry_counts[: comm.rank])
    numbers = entries_before + np.arange(1, len(indices) + 1)
    pattern = summed_sparse(comm, Sparse((numbers, indices, indptr), shape=(size, size)))
    pattern.sort_indices()
    # The pattern's numbers say where each entry stands once the ranks' entries are joined.
    whole_matrices = []
    for matrix in matrices:
        by_rank = [broadcast(comm, matrix.vectors, rank) for rank in range(comm.size)]
        vectors = scipy.sparse.hstack(by_rank, "csr")[:, pattern.data - 1]
        whole_matrices.append(Separated(matrix.coefficients, vectors))
    return pattern, whole_matrices
