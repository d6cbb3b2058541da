"""The coarse matrix: a sum of one small block for each placement, and its direct solver."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse, join
from ...base.parallel import Comm, summed
from ...base.petsc import HAS_METIS, HAS_MUMPS, HAS_PETSC
from ...linalg.dense import DenseLU, EmptySolver
from ...linalg.matrices import PetscCooMatrix
from ...linalg.solver import LinearSolver
from ...linalg.sparse import PetscLU, SuperLU

_PREFIX = "ddpgd_coarse_"
# Up to so many unknowns LAPACK's dense LU takes less than a millisecond. Unlike PETSc's own it
# pivots, and on several ranks it saves the overhead of MUMPS.
_MOST_DENSE_UNKNOWNS = 300
# MUMPS pays a fixed price for each front, so PETSc's own LU is faster up to so many entries.
_MOST_ENTRIES_WITHOUT_MUMPS = 100_000 if HAS_METIS else 15_000
# With METIS's ordering, PETSc's own LU is faster at any size if rows have at most so many entries.
_SHORT_ROW = 12 if HAS_METIS else 0


class Pattern(NamedTuple):
    """Where the entries that a coarse solver will get belong. Entries at one place add up.

    Attributes:
        rows: The row of each entry; -1 to skip the entry.
        columns: The column of each entry; -1 to skip the entry.
        owners: The placement or cluster in whose block each entry is; -1 for the identity.
    """

    rows: Array
    columns: Array
    owners: Array

    @classmethod
    def of_blocks(
        cls,
        block_rows: list[Array],
        block_columns: list[Array],
        block_owners: list[Array],
        diagonal: Array,
    ) -> "Pattern":
        """The pattern of some stacks of dense blocks, each row after row, and then of a diagonal.

        Args:
            block_rows: For each stack, the rows of its blocks, shape ``(blocks, height)``.
            block_columns: For each stack, the columns of its blocks, shape ``(blocks, width)``.
            block_owners: For each stack, the owner of each block.
            diagonal: The unknowns that get an entry of the identity.
        """
        rows = []
        columns = []
        owners = []
        stacks = zip(block_rows, block_columns, block_owners, strict=True)
        for stack_rows, stack_columns, stack_owners in stacks:
            height = stack_rows.shape[1]
            width = stack_columns.shape[1]
            rows.append(np.repeat(stack_rows, width, axis=1))
            columns.append(np.tile(stack_columns, height))
            owners.append(np.repeat(stack_owners, height * width))
        rows.append(diagonal)
        columns.append(diagonal)
        owners.append(np.full(len(diagonal), -1))
        return cls(join(rows), join(columns), join(owners))

    @property
    def in_use(self) -> Array:
        """Whether each entry counts, and is not skipped."""
        return (self.rows >= 0) & (self.columns >= 0)


def direct_solver(comm: Comm, share: slice, size: int, pattern: Pattern) -> LinearSolver:
    """The fastest direct solver for a coarse matrix. Collective.

    Args:
        comm: The ranks. The matrix is the sum of the entries of all.
        share: The unknowns of which this rank's vectors hold the values.
        size: The number of all unknowns.
        pattern: The places of this rank's entries.
    """
    if size <= _MOST_DENSE_UNKNOWNS:
        return _lapack_solver(comm, share, size, pattern)
    if not HAS_PETSC:
        return _scipy_solver(comm, share, size, pattern)
    return _petsc_solver(comm, share, pattern)


def _lapack_solver(comm: Comm, share: slice, size: int, pattern: Pattern) -> LinearSolver:
    solver = DenseLU(size, overwrite=True) if size else EmptySolver(0)
    by_columns = pattern.rows + size * pattern.columns
    places = np.where(pattern.in_use, by_columns, size * size)
    return _RedundantSolver(solver, comm, share, size, places, size * size)


def _scipy_solver(comm: Comm, share: slice, size: int, pattern: Pattern) -> LinearSolver:
    in_use = pattern.in_use
    by_rows = size * pattern.rows + pattern.columns
    distinct, distinct_numbers = np.unique(by_rows[in_use], return_inverse=True)
    matrix = Sparse((np.ones(len(distinct)), np.divmod(distinct, size)), shape=(size, size))
    places = np.full(len(by_rows), len(distinct))
    places[in_use] = distinct_numbers
    return _RedundantSolver(SuperLU(matrix), comm, share, size, places, len(distinct))


def _petsc_solver(comm: Comm, share: slice, pattern: Pattern) -> LinearSolver:
    local_size = share.stop - share.start
    is_large = len(pattern.rows) > max(_MOST_ENTRIES_WITHOUT_MUMPS, _SHORT_ROW * local_size)
    mumps = HAS_MUMPS and (comm.size > 1 or is_large)
    matrix = PetscCooMatrix(comm, local_size, pattern.rows, pattern.columns)
    return PetscLU(matrix, mumps, _PREFIX)


class _RedundantSolver(LinearSolver):
    """Sums the ranks' entries and right-hand sides, so that each rank solves the whole system.

    Args:
        solver: A solver on one rank, for the whole matrix.
        comm: The ranks.
        share: The unknowns of which this rank's vectors hold the values.
        size: The number of all unknowns.
        places: For each of this rank's entries, the entry of ``solver`` to which it is added.
        place_count: The number of the entries of ``solver``. As a place, it skips an entry.
    """

    def __init__(
        self,
        solver: LinearSolver,
        comm: Comm,
        share: slice,
        size: int,
        places: Array,
        place_count: int,
    ) -> None:
        self._solver = solver
        self._comm = comm
        self._share = share
        self._places = places
        self._place_count = place_count
        self._padded_rhs = np.zeros(size)  # it stays zero outside this rank's share

    def update(self, entries: Array) -> bool:
        sums = np.bincount(self._places, entries, self._place_count + 1)
        return self._solver.update(summed(self._comm, sums[:-1]))

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        self._padded_rhs[self._share] = rhs
        whole_rhs = summed(self._comm, self._padded_rhs)
        return self._solver.solve(whole_rhs, transpose)[self._share]
