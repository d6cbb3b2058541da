"""The terms of a sparse matrix, on the one pattern that they share."""

import itertools
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse
from ..base.parallel import Comm, summed_sparse
from ..base.petsc import MPI

# A dense sum of the terms is taken to be so many times as fast for each entry as a sparse one.
_DENSE_SPEEDUP = 4
# The fixed cost of a call of SciPy's sparse product, counted in dense entries.
_SPARSE_OVERHEAD = 50_000
# At most so many entries, 48 MB, are kept a second time as a dense array.
_MOST_DENSE_ENTRIES = 6_000_000


class SeparatedMatrix:
    """``sum_q theta_q M_q``. A term costs what its own entries cost, so materials can be many.

    Args:
        indptr: The row starts of the shared pattern.
        indices: The columns of the shared pattern.
        width: The number of columns.
        entries: The entries of each term on the pattern, ``(Q, len(indices))``.
        comm: The ranks, if each has entries in only some of the rows.
    """

    def __init__(
        self, indptr: Array, indices: Array, width: int, entries: Sparse, comm: Comm = MPI.COMM_SELF
    ) -> None:
        self._comm = comm
        self.indptr = indptr
        self.indices = indices
        self.shape = (len(indptr) - 1, width)
        self.entries = entries if entries.has_sorted_indices else entries.sorted_indices()

    def entries_at(self, theta: Array) -> Array:
        """The entries of the sum with the coefficients ``theta``, on the shared pattern."""
        columns = self._terms_as_columns
        if np.iscomplexobj(theta):  # or NumPy would make a complex copy of all terms
            return columns @ theta.real + 1j * (columns @ theta.imag)
        return columns @ theta

    def at(self, theta: Array) -> Sparse:
        """The sum of the terms with the coefficients ``theta``."""
        return Sparse((self.entries_at(theta), self.indices, self.indptr), self.shape)

    def zero(self) -> Sparse:
        """A matrix of zeros on the shared pattern."""
        return Sparse((np.zeros(len(self.indices)), self.indices, self.indptr), self.shape)

    @cached_property
    def terms(self) -> list[Sparse]:
        """The matrices ``M_q``, each on its own pattern."""
        terms = []
        for start, stop in itertools.pairwise(self.entries.indptr):
            positions = self.entries.indices[start:stop]  # in the shared pattern
            # The arrays are set directly: the constructor would copy this slice of all entries.
            term = Sparse(self.shape)
            term.data = self.entries.data[start:stop]
            term.indices = self.indices[positions]
            term.indptr = positions.searchsorted(self.indptr).astype(term.indices.dtype)
            terms.append(term)
        return terms

    @cached_property
    def diagonals(self) -> Sparse:
        """The whole diagonal of each term of a square matrix, shape ``(Q, rows)``. Collective."""
        row_count = self.shape[0]
        row_lengths = np.diff(self.indptr)
        row_of_entry = np.repeat(np.arange(row_count, dtype=self.indices.dtype), row_lengths)
        on_diagonal = np.flatnonzero(row_of_entry == self.indices)

        # The pattern may lack some of the diagonal, so each entry is moved to its row's column.
        packed = self.entries[:, on_diagonal]
        columns = row_of_entry[on_diagonal][packed.indices]
        shape = (packed.shape[0], row_count)
        diagonals = Sparse((packed.data, columns, packed.indptr), shape=shape)
        return summed_sparse(self._comm, diagonals)

    @cached_property
    def _terms_as_columns(self) -> Array | Sparse:
        """The transposed entries; dense, if that is faster to sum and costs little memory."""
        term_count, pattern_size = self.entries.shape
        dense_cost = term_count * pattern_size
        sparse_cost = _DENSE_SPEEDUP * self.entries.nnz + _SPARSE_OVERHEAD
        if dense_cost <= min(sparse_cost, _MOST_DENSE_ENTRIES):
            return self.entries.toarray().T
        return self.entries.T
