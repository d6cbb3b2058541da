"""The terms of a sparse matrix, on the one pattern that they share."""

from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse
from ..base.parallel import Comm, summed_sparse
from ..base.petsc import MPI

_DENSE_ENTRIES = 6_000_000  # at most so many are kept a second time, as a dense array


class SeparatedMatrix:
    """``sum_q theta_q M_q``. A term costs what its own entries cost, so materials can be many.

    Args:
        indptr: The row starts of the pattern.
        indices: Its columns.
        width: The number of columns.
        entries: ``(Q, len(indices))``.
        comm: The ranks, if each has entries in only some of the rows.
    """

    def __init__(
        self, indptr: Array, indices: Array, width: int, entries: Sparse, comm: Comm = MPI.COMM_SELF
    ) -> None:
        self._comm = comm
        self.indptr, self.indices, self.shape = indptr, indices, (len(indptr) - 1, width)
        self.entries = entries if entries.has_sorted_indices else entries.sorted_indices()

    def entries_at(self, theta: Array) -> Array:
        """The entries of the sum."""
        if np.iscomplexobj(theta):  # or NumPy would make a complex copy of all terms
            return self._summed @ theta.real + 1j * (self._summed @ theta.imag)
        return self._summed @ theta

    def at(self, theta: Array) -> Sparse:
        """The sum."""
        return Sparse((self.entries_at(theta), self.indices, self.indptr), self.shape)

    def zero(self) -> Sparse:
        """A matrix of zeros on the pattern."""
        return Sparse((np.zeros(len(self.indices)), self.indices, self.indptr), self.shape)

    @cached_property
    def terms(self) -> list[Sparse]:
        """The ``M_q``, each on its own pattern."""
        terms = []
        for start, end in zip(self.entries.indptr, self.entries.indptr[1:], strict=False):
            places = self.entries.indices[start:end]
            starts = places.searchsorted(self.indptr)
            term = Sparse(self.shape)
            # Set directly, because the constructor would copy this slice of all the entries.
            term.data, term.indices = self.entries.data[start:end], self.indices[places]
            term.indptr = starts.astype(term.indices.dtype)
            terms.append(term)
        return terms

    @cached_property
    def diagonals(self) -> Sparse:
        """The diagonal of each term of a square matrix, shape ``(Q, rows)``. It is whole."""
        rows = np.repeat(np.arange(self.shape[0], dtype=self.indices.dtype), np.diff(self.indptr))
        places = np.flatnonzero(rows == self.indices)
        found = self.entries[:, places]
        arrays = found.data, rows[places][found.indices], found.indptr
        return summed_sparse(self._comm, Sparse(arrays, shape=(found.shape[0], self.shape[0])))

    @cached_property
    def _summed(self) -> Array | Sparse:
        """The transposed entries; dense, if that is faster to sum and costs little memory."""
        dense = self.entries.shape[0] * self.entries.shape[1]
        if dense <= min(4 * self.entries.nnz + 50_000, _DENSE_ENTRIES):
            return self.entries.toarray().T
        return self.entries.T
