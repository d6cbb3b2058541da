"""The coarse matrix: assembled from one small block for each placement, and factorised."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from ...base.arrays import Array, Sparse, join, offsets
from ...base.parallel import Comm, summed
from ...base.petsc import HAS_METIS, HAS_MUMPS, HAS_PETSC, PETSc
from ...base.without_petsc import SuperLU

_DENSE = 300  # unknowns up to which PETSc's overhead exceeds LAPACK's arithmetic
# MUMPS pays a fixed price for each front. So PETSc's own LU is faster up to this many entries, and
# with METIS at any size if a row has only a few.
_NATIVE, _SHORT_ROWS = 100_000 if HAS_METIS else 15_000, 12 if HAS_METIS else 0


class Pattern(NamedTuple):
    """Where the entries that a coarse solver will get belong.

    Attributes:
        rows: The row of each entry; -1 to skip the entry.
        columns: Likewise.
        owners: The placement or cluster whose block it is in; -1 for the identity's.
    """

    rows: Array
    columns: Array
    owners: Array

    @classmethod
    def of_blocks(
        cls, tested: list[Array], read: list[Array], owners: list[Array], diagonal: Array
    ) -> "Pattern":
        """Of blocks, whose rows ``tested`` lists and whose columns ``read``; then a diagonal."""
        shapes = list(zip(tested, read, owners, strict=True))
        rows = [np.repeat(i, j.shape[1], axis=1) for i, j, _ in shapes]
        columns = [np.tile(j, i.shape[1]) for i, j, _ in shapes]
        owned = [np.repeat(owner, i.shape[1] * j.shape[1]) for i, j, owner in shapes]
        nobody = np.full(len(diagonal), -1)
        return cls(join([*rows, diagonal]), join([*columns, diagonal]), join([*owned, nobody]))


class CoarseSolver(Protocol):
    """A direct solver for matrices of one pattern. Vectors are this rank's share. Collective."""

    def factorise(self, entries: Array) -> bool:
        """Sum the entries into the matrix and factorise it. False if it is singular."""

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or its transpose."""


def direct_solver(comm: Comm, share: slice, size: int, pattern: Pattern) -> CoarseSolver:
    """The faster of LAPACK and PETSc, for ``size`` unknowns of which this rank has a share."""
    if size <= _DENSE:
        return DenseCoarse(comm, share, size, pattern.rows, pattern.columns)
    if not HAS_PETSC:
        return ScipyCoarse(size, pattern.rows, pattern.columns)
    return SparseCoarse(comm, share.stop - share.start, pattern.rows, pattern.columns)


class DenseCoarse:
    """For a few hundred unknowns, where PETSc's overhead would dominate. Every rank solves."""

    def __init__(self, comm: Comm, share: slice, size: int, rows: Array, columns: Array) -> None:
        self._comm, self._share, self._rhs = comm, share, np.zeros(size)
        self._flat = np.where((rows < 0) | (columns < 0), size * size, rows + size * columns)

    def factorise(self, entries: Array) -> bool:
        """Sum the entries into the matrix and factorise it. False if it is singular."""
        size = len(self._rhs)
        matrix = summed(self._comm, np.bincount(self._flat, entries, size * size + 1)[:-1])
        if not size:
            return True
        self._lu, self._pivots, failed = lapack.dgetrf(matrix.reshape(size, -1).T, overwrite_a=True)
        return not failed

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or its transpose."""
        if not len(self._rhs):
            return rhs
        self._rhs[self._share] = rhs
        whole = summed(self._comm, self._rhs)
        return lapack.dgetrs(self._lu, self._pivots, whole, trans=transpose)[0][self._share]


class ScipyCoarse:
    """A sparse LU on one rank, where there is no PETSc."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self._used = np.flatnonzero((rows >= 0) & (columns >= 0))
        places, self._places = np.unique((size * rows + columns)[self._used], return_inverse=True)
        self._matrix = Sparse((np.ones(len(places)), np.divmod(places, size)), shape=(size, size))
        self._lu = SuperLU(self._matrix)

    def factorise(self, entries: Array) -> bool:
        self._matrix.data[:] = np.bincount(self._places, entries[self._used])
        return self._lu.factorise()

    def solve(self, rhs: Array, transpose: bool) -> Array:
        return self._lu.solve(rhs, transpose)


class SparseCoarse:
    """The same through PETSc, distributed, with the symbolic factorisation kept. Collective."""

    def __init__(self, comm: Comm, size: int, rows: Array, columns: Array) -> None:
        self._mat = PETSc.Mat().create(comm)
        self._mat.setSizes(((size, None), (size, None)))
        self._mat.setType("aij")
        self._fill = _filler(self._mat, rows, columns)
        self._in, self._out = self._mat.createVecs()
        self._pc = PETSc.PC().create(comm)
        self._pc.setOptionsPrefix("ddpgd_coarse_")
        self._pc.setOperators(self._mat)
        if HAS_MUMPS and (comm.size > 1 or len(rows) > max(_NATIVE, _SHORT_ROWS * size)):
            self._pc.setType("lu")
            self._pc.setFactorSolverType("mumps")
        elif comm.size > 1:
            self._pc.setType("redundant")
        else:
            self._pc.setType("lu")
            self._pc.setFactorOrdering("metisnd" if HAS_METIS else "nd")
        self._pc.setFromOptions()

    def factorise(self, entries: Array) -> bool:
        self._fill(entries)
        self._pc.setUp()
        return not self._pc.getFailedReason()

    def solve(self, rhs: Array, transpose: bool) -> Array:
        self._in.array_w[:] = rhs
        (self._pc.applyTranspose if transpose else self._pc.apply)(self._in, self._out)
        return self._out.array_r


def _filler(mat: Any, rows: Array, columns: Array) -> Callable[[Array], None]:
    """A function that sets a matrix to the sum of entries at these places."""
    if hasattr(mat, "setPreallocationCOO"):
        mat.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        return lambda entries: mat.setValuesCOO(entries)
    # petsc4py 3.22, which Debian 13 has, lacks the calls above.
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    kept = kept[np.argsort(rows[kept], kind="stable")]
    distinct, counts = np.unique(rows[kept], return_counts=True)
    starts, indices, distinct = (
        a.astype(PETSc.IntType) for a in (offsets(counts), columns[kept], distinct)
    )
    mat.setUp()

    def fill(entries: Array) -> None:
        if mat.assembled:
            mat.zeroEntries()
        mat.setValuesIJV(starts, indices, entries[kept], addv=True, rowmap=distinct)
        mat.assemble()

    return fill
