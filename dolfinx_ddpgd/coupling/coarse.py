"""The coarse matrix: assembled from one small block for each placement, and factorised."""

import numpy as np
from scipy.linalg import lapack

from .._arrays import Array
from .._parallel import Comm
from .._petsc import HAS_MUMPS, PETSc

_HAS_METIS = PETSc.Sys.hasExternalPackage("metis")
# Up to this many entries PETSc's own LU beats MUMPS, whose every front has a fixed price.
_NATIVE = 100_000 if _HAS_METIS else 15_000


class DenseCoarse:
    """For a few hundred unknowns on one rank, where PETSc's overhead would dominate.

    Args:
        size: The number of unknowns.
        rows: The row of every entry that ``factorise`` will get; -1 to skip the entry.
        columns: Likewise.
    """

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self._size = size
        self._flat = np.where((rows < 0) | (columns < 0), size * size, rows + size * columns)

    def factorise(self, entries: Array) -> bool:
        """Sum the entries into the matrix and factorise it. False if it is singular."""
        size = self._size
        matrix = np.bincount(self._flat, entries, size * size + 1)[:-1].reshape(size, size).T
        self._lu, self._pivots, failed = lapack.dgetrf(matrix, overwrite_a=True)
        return not failed

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or its transpose."""
        return lapack.dgetrs(self._lu, self._pivots, rhs, trans=transpose)[0]


class SparseCoarse:
    """The same through PETSc, distributed, with the symbolic factorisation kept. Collective."""

    def __init__(self, comm: Comm, size: int, rows: Array, columns: Array) -> None:
        self._mat = PETSc.Mat().create(comm)
        self._mat.setSizes(((size, None), (size, None)))
        self._mat.setType("aij")
        self._mat.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._in, self._out = self._mat.createVecs()
        self._pc = PETSc.PC().create(comm)
        self._pc.setOptionsPrefix("ddpgd_coarse_")
        self._pc.setOperators(self._mat)
        if HAS_MUMPS and (comm.size > 1 or len(rows) > _NATIVE):
            self._pc.setType("lu")
            self._pc.setFactorSolverType("mumps")
        elif comm.size > 1:
            self._pc.setType("redundant")
        else:
            self._pc.setType("lu")
            self._pc.setFactorOrdering("metisnd" if _HAS_METIS else "nd")
        self._pc.setFromOptions()

    def factorise(self, entries: Array) -> bool:
        self._mat.setValuesCOO(entries)
        self._pc.setUp()
        return not self._pc.getFailedReason()

    def solve(self, rhs: Array, transpose: bool) -> Array:
        self._in.array_w[:] = rhs
        (self._pc.applyTranspose if transpose else self._pc.apply)(self._in, self._out)
        return self._out.array_r
