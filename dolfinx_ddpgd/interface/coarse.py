"""The coarse matrix: assembled from one small block for each placement, and factorised."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..base.arrays import Array, blocks, distinct_rows, grouped, join, offsets
from ..base.parallel import Comm, summed
from ..base.petsc import HAS_MUMPS, MPI, PETSc
from .ghosts import Ghosted

_DENSE = 300
_HAS_METIS = PETSc.Sys.hasExternalPackage("metis")
# Up to this many entries PETSc's own LU beats MUMPS, whose every front has a fixed price.
_NATIVE = 100_000 if _HAS_METIS else 15_000


def direct_solver(
    comm: Comm, share: slice, size: int, rows: Array, columns: Array
) -> "DenseCoarse | SparseCoarse":
    """The faster of the two for this size. Collective.

    Args:
        comm: The ranks.
        share: This rank's unknowns.
        size: The number of all unknowns.
        rows: The row of every entry that ``factorise`` will get; -1 to skip the entry.
        columns: Likewise.
    """
    if size <= _DENSE:
        return DenseCoarse(comm, share, size, rows, columns)
    return SparseCoarse(comm, share.stop - share.start, rows, columns)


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


class CondensedCoarse:
    """The same for very many small blocks, on which MUMPS would spend its time front by front.

    This is nested dissection: the unknowns inside each cluster of placements are eliminated by
    batched dense products, level by level, and a direct solver gets what is left. Collective.

    Args:
        comm: The ranks.
        share: This rank's unknowns.
        levels: For each level, the cluster of every placement, named by one of its members.
        ends: For every unknown of all ranks, the two placements that share it.
        rows: As for ``direct_solver``.
        columns: Likewise.
        owners: The placement of each entry; -1 for the identity's.
    """

    def __init__(
        self,
        comm: Comm,
        share: slice,
        levels: list[Array],
        ends: Array,
        rows: Array,
        columns: Array,
        owners: Array,
    ) -> None:
        one, other = levels[0][ends].T
        inside = np.where(one == other, one, -1)
        clusters = np.where(owners < 0, inside[rows], levels[0][owners])
        self._comm, self._shared = comm, np.flatnonzero(inside[share] < 0)
        number, size = offsets(inside < 0), len(inside)
        self._direct = np.flatnonzero(clusters < 0)
        valid = np.flatnonzero((rows >= 0) & (columns >= 0) & (clusters >= 0))
        # Within a cluster, its own unknowns come first.
        row_key, column_key = (
            (2 * clusters[valid] + (inside[at[valid]] < 0)) * size + at[valid]
            for at in (rows, columns)
        )
        keys = np.unique(row_key)
        names, cluster = np.unique(keys // (2 * size), return_inverse=True)
        widths, own = np.bincount(cluster), np.bincount(cluster, keys // size % 2 == 0).astype(int)
        starts, corner = offsets(widths), np.empty(len(widths), np.int64)
        self._inner, outer, named, shapes, self._size = [], [], [], [], 0
        for _, members in grouped(distinct_rows(np.column_stack([widths, own]))[1]):
            width, split = widths[members[0]], own[members[0]]
            unknowns = keys[starts[members, None] + np.arange(width)] % size
            self._inner.append(unknowns[:, :split] - share.start)
            outer.append(number[unknowns[:, split:]])
            named.append(np.repeat(names[members], (width - split) ** 2))
            shapes.append((len(members), width, width))
            corner[members] = self._size + width**2 * np.arange(len(members))
            self._size += len(members) * width**2
        i, j = keys.searchsorted(row_key), keys.searchsorted(column_key)
        at = cluster[i]
        self._flat, self._shapes = np.full(len(rows), self._size), shapes
        self._flat[valid] = corner[at] + (i - starts[at]) * widths[at] + j - starts[at]
        rest = slice(number[share.start], number[share.stop])
        self._ghosted = Ghosted(comm, rest.start, rest.stop, join(outer))
        self._outer = [self._ghosted.local(numbers) for numbers in outer]
        diagonal = number[rows[self._direct]]
        rows = join([*(np.repeat(n, n.shape[1], axis=1) for n in outer), diagonal])
        columns = join([*(np.tile(n, n.shape[1]) for n in outer), diagonal])
        self._rest: CondensedCoarse | DenseCoarse | SparseCoarse
        if len(levels) > 1:
            owners = join([*named, np.full(len(diagonal), -1)])
            self._rest = CondensedCoarse(
                comm, rest, levels[1:], ends[inside < 0], rows, columns, owners
            )
        else:
            self._rest = direct_solver(comm, rest, number[-1], rows, columns)
        self._factors: list[tuple[Array, Array, Array]] = []

    def factorise(self, entries: Array) -> bool:
        matrices = blocks(np.bincount(self._flat, entries, self._size + 1), self._shapes)
        self._factors, complements = [], []
        with suppress(np.linalg.LinAlgError):
            for matrix, inner in zip(matrices, self._inner, strict=True):
                n = inner.shape[1]
                inverse = np.linalg.inv(matrix[:, :n, :n])
                lower, upper = matrix[:, n:, :n] @ inverse, inverse @ matrix[:, :n, n:]
                complements.append(matrix[:, n:, n:] - lower @ matrix[:, :n, n:])
                self._factors.append((inverse, lower, upper))
        regular = self._comm.allreduce(len(self._factors) == len(matrices), MPI.LAND)
        return regular and self._rest.factorise(join([*complements, entries[self._direct]], float))

    def solve(self, rhs: Array, transpose: bool) -> Array:
        factors = self._factors
        if transpose:
            factors = [
                (a.swapaxes(1, 2), c.swapaxes(1, 2), b.swapaxes(1, 2)) for a, b, c in factors
            ]
        given = [rhs[inner][:, :, None] for inner in self._inner]
        pushed = join((f[1] @ b for f, b in zip(factors, given, strict=True)), float)
        pushed = np.bincount(join(self._outer), pushed, len(self._ghosted.array))
        out = np.empty(len(rhs))
        left = rhs[self._shared] - self._ghosted.collect(pushed)
        out[self._shared] = self._rest.solve(left, transpose)
        known = self._ghosted.extend(out[self._shared])
        for (inverse, _, upper), b, inner, outer in zip(
            factors, given, self._inner, self._outer, strict=True
        ):
            out[inner] = (inverse @ b - upper @ known[outer][:, :, None])[:, :, 0]
        return out
