"""PETSc matrices of a fixed pattern, whose entries are replaced again and again."""

from typing import Any

import numpy as np

from ..base.arrays import Array, Sparse, offsets
from ..base.parallel import Comm
from ..base.petsc import MPI, PETSc
from ..base.rows import RowDistribution


def petsc_copy(matrix: Sparse) -> Any:
    """A copy of a SciPy matrix, as a sequential PETSc matrix."""
    indptr = matrix.indptr.astype(PETSc.IntType)
    indices = matrix.indices.astype(PETSc.IntType)
    csr = (indptr, indices, matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)


class PetscCsrMatrix:
    """A SciPy matrix in PETSc. On one rank the two share their entries. Collective.

    Args:
        matrix: This rank's rows, with all columns. ``set_entries`` overwrites its entries.
        distribution: The owners of the rows, if they are divided among ranks.
        block_size: The number of consecutive rows that multigrid keeps together.

    Attributes:
        comm: The ranks.
        mat: The PETSc matrix.
    """

    def __init__(
        self, matrix: Sparse, distribution: RowDistribution | None = None, block_size: int = 1
    ) -> None:
        self._entries = matrix.data
        self._shares_entries = distribution is None
        indptr = np.asarray(matrix.indptr, PETSc.IntType)
        if distribution is None:
            self.comm: Comm = MPI.COMM_SELF
            indices = np.asarray(matrix.indices, PETSc.IntType)
            self._csr = (indptr, indices, self._entries)
            self.mat = PETSc.Mat().createAIJWithArrays(matrix.shape, self._csr, 1, self.comm)
            self.mat.setBlockSize(block_size)
        else:
            self.comm = distribution.comm
            indices = np.asarray(distribution.by_rank[matrix.indices], PETSc.IntType)
            self._csr = (indptr, indices, self._entries)
            local_and_global = matrix.shape
            sizes = (local_and_global, local_and_global)
            self.mat = PETSc.Mat().createAIJ(sizes, block_size, csr=self._csr, comm=self.comm)

    def set_entries(self, entries: Array) -> None:
        """Replace the entries, which are in the order of the SciPy matrix's."""
        self._entries[:] = entries
        if not self._shares_entries:
            self.mat.setValuesCSR(*self._csr)
        self.mat.assemble()


class PetscCooMatrix:
    """A PETSc matrix to which each rank adds entries, in any rows. Collective.

    Args:
        comm: The ranks.
        local_size: The number of rows that this rank owns.
        rows: The row of each entry. An entry with a negative row or column is skipped.
        columns: The column of each entry.

    Attributes:
        mat: The PETSc matrix.
    """

    def __init__(self, comm: Comm, local_size: int, rows: Array, columns: Array) -> None:
        self.comm = comm
        self.mat = PETSc.Mat().create(comm)
        self.mat.setSizes(((local_size, None), (local_size, None)))
        self.mat.setType("aij")
        # petsc4py 3.22, which Debian 13 has, lacks the calls for coordinate lists.
        self._takes_coordinates = hasattr(self.mat, "setPreallocationCOO")
        if self._takes_coordinates:
            self.mat.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        else:
            self._sort_by_row(rows, columns)
            self.mat.setUp()

    def set_entries(self, entries: Array) -> None:
        """Replace the matrix by the sum of these entries, over all ranks."""
        if self._takes_coordinates:
            self.mat.setValuesCOO(entries)
            return
        if self.mat.assembled:
            self.mat.zeroEntries()
        self.mat.setValuesIJV(
            self._indptr, self._indices, entries[self._order], addv=True, rowmap=self._filled_rows
        )
        self.mat.assemble()

    def _sort_by_row(self, rows: Array, columns: Array) -> None:
        """Turn the coordinate lists into compressed rows."""
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._order = kept[np.argsort(rows[kept], kind="stable")]
        filled_rows, lengths = np.unique(rows[self._order], return_counts=True)
        self._filled_rows = filled_rows.astype(PETSc.IntType)
        self._indptr = offsets(lengths).astype(PETSc.IntType)
        self._indices = columns[self._order].astype(PETSc.IntType)
