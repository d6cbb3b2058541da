"""The row distribution: which rank owns each entry of a long vector, and each row of a matrix.

A rank stores several such vectors as the rows of an array of shape ``(vectors, own entries)``.
"""

from functools import cached_property

import numpy as np

from .arrays import Array
from .parallel import Comm, concatenated, summed
from .petsc import MPI


class RowDistribution:
    """Which rank owns each entry of a vector.

    A method that takes vectors takes this rank's entries of them, ``(vectors, len(own))``. It is
    collective, and gives every rank the same result.

    Attributes:
        comm: The ranks.
        owner: The rank of each entry.
        own: This rank's entries, sorted.
    """

    def __init__(self, comm: Comm, owner: Array) -> None:
        self.comm = comm
        self.owner = owner
        self.own = np.flatnonzero(owner == comm.rank)

    @classmethod
    def whole(cls, size: int) -> "RowDistribution":
        """The distribution in which this rank alone has all entries."""
        return cls(MPI.COMM_SELF, np.zeros(size, np.int32))

    def __getitem__(self, entries: Array) -> "RowDistribution":
        """The distribution of the shorter vector that has only these entries."""
        return RowDistribution(self.comm, self.owner[entries])

    @cached_property
    def by_rank(self) -> Array:
        """Each entry's number if they are counted rank by rank, as PETSc counts them."""
        in_rank_order = np.argsort(self.owner, kind="stable")
        numbers = np.empty(len(self.owner), np.int64)
        numbers[in_rank_order] = np.arange(len(numbers))
        return numbers

    def peaks(self, rows: Array) -> Array:
        """The max norm of each vector. Collective."""
        return peaks(rows, self.comm)

    def largest(self, rows: Array) -> float:
        """The largest magnitude of any entry of any vector. Collective."""
        return float(self.peaks(rows).max(initial=0.0))

    def products(self, left: Array, right: Array) -> Array:
        """The inner product of ``left[i]``, conjugated, with ``right[i]`` for all i. Collective."""
        local_products = np.einsum("ij,ij->i", left.conj(), right)
        return summed(self.comm, local_products)

    def gathered(self, rows: Array) -> Array:
        """The whole vectors, shape ``(vectors, len(owner))``. Collective."""
        if self.comm.size == 1:
            return rows
        columns = concatenated(self.comm, rows.T)[self.by_rank]
        return np.ascontiguousarray(columns.T)


def peaks(rows: Array, comm: Comm = MPI.COMM_SELF) -> Array:
    """The max norm of each row, of which each rank has some entries. Collective."""
    if np.iscomplexobj(rows):
        rows = np.abs(rows)
    # Two passes over real rows need no copy of them, as `abs` would.
    highest = rows.max(axis=1, initial=0.0)
    lowest = rows.min(axis=1, initial=0.0)
    norms = np.maximum(highest, -lowest)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, norms, op=MPI.MAX)
    return norms
