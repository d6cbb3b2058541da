"""A coarse solver for very many small blocks, by nested dissection.

The unknowns inside each cluster of placements are eliminated by batched dense products, level by
level, and a direct solver gets what is left. Only an unknown between two clusters can be shared by
two ranks, so the elimination needs no messages.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, blocks, distinct_rows, grouped, join, offsets
from ...base.parallel import Comm
from ...base.petsc import MPI
from .coarse import CoarseSolver, Pattern, direct_solver
from .ghosts import Ghosted


class _Fronts(NamedTuple):
    """Clusters of one shape, as rows: their names, their inner and their outer unknowns."""

    names: Array
    inner: Array
    outer: Array


class _Elimination(NamedTuple):
    """For fronts ``[[A, B], [C, D]]`` with the inner unknowns first: A^-1, C A^-1 and A^-1 B."""

    inverse: Array
    lower: Array
    upper: Array

    def transposed(self) -> "_Elimination":
        return _Elimination(*(m.swapaxes(1, 2) for m in (self.inverse, self.upper, self.lower)))


class DissectedCoarse:
    """Eliminates one level, and hands the Schur complements to the next. Collective.

    Args:
        comm: The ranks.
        share: This rank's unknowns.
        levels: For each level, the cluster of every placement, named by one of its members.
        sharing: For every unknown of all ranks, the two placements that share it.
        pattern: Of the entries.
    """

    def __init__(
        self, comm: Comm, share: slice, levels: list[Array], sharing: Array, pattern: Pattern
    ) -> None:
        one, other = levels[0][sharing].T
        inside = np.where(one == other, one, -1)  # the cluster in which each unknown lies, if any
        cluster = np.where(pattern.owners < 0, inside[pattern.rows], levels[0][pattern.owners])
        fronts, self._places = _fronts(pattern, cluster, inside < 0)
        widths = [f.inner.shape[1] + f.outer.shape[1] for f in fronts]
        self._shapes = [(len(f.names), w, w) for f, w in zip(fronts, widths, strict=True)]
        self._size = sum(count * width**2 for count, width, _ in self._shapes)

        # The unknowns between clusters are left for the next level, and numbered anew.
        number = offsets(inside < 0)
        left = slice(number[share.start], number[share.stop])
        outer = [number[f.outer] for f in fronts]
        self._comm, self._left = comm, np.flatnonzero(inside[share] < 0)
        self._ghosted = Ghosted(comm, left.start, left.stop, join(outer))
        self._inner = [f.inner - share.start for f in fronts]
        self._outer = [self._ghosted.local(numbers) for numbers in outer]
        self._passed_on = np.flatnonzero(cluster < 0)  # their entries of the identity
        diagonal = number[pattern.rows[self._passed_on]]
        rest = Pattern.of_blocks(outer, outer, [f.names for f in fronts], diagonal)
        self._next: CoarseSolver
        if len(levels) > 1:
            self._next = DissectedCoarse(comm, left, levels[1:], sharing[inside < 0], rest)
        else:
            self._next = direct_solver(comm, left, number[-1], rest)
        self._eliminations: list[_Elimination] = []

    def factorise(self, entries: Array) -> bool:
        matrices = blocks(np.bincount(self._places, entries, self._size + 1), self._shapes)
        self._eliminations, complements = [], []
        with suppress(np.linalg.LinAlgError):
            for matrix, inner in zip(matrices, self._inner, strict=True):
                n = inner.shape[1]
                inverse = np.linalg.inv(matrix[:, :n, :n])
                lower, upper = matrix[:, n:, :n] @ inverse, inverse @ matrix[:, :n, n:]
                complements.append(matrix[:, n:, n:] - lower @ matrix[:, :n, n:])
                self._eliminations.append(_Elimination(inverse, lower, upper))
        if not self._comm.allreduce(len(self._eliminations) == len(matrices), MPI.LAND):
            return False
        return self._next.factorise(join([*complements, entries[self._passed_on]], float))

    def solve(self, rhs: Array, transpose: bool) -> Array:
        steps = [e.transposed() for e in self._eliminations] if transpose else self._eliminations
        # Forward: the inner right-hand sides push on the unknowns that are left.
        given = [rhs[inner][:, :, None] for inner in self._inner]
        pushes = join((step.lower @ b for step, b in zip(steps, given, strict=True)), float)
        pushed = np.bincount(join(self._outer), pushes, len(self._ghosted.array))
        out = np.empty(len(rhs))
        reduced = rhs[self._left] - self._ghosted.collect(pushed)
        out[self._left] = self._next.solve(reduced, transpose)
        # Backward: the inner unknowns follow from those.
        known = self._ghosted.extend(out[self._left])
        for step, b, inner, outer in zip(steps, given, self._inner, self._outer, strict=True):
            out[inner] = (step.inverse @ b - step.upper @ known[outer][:, :, None])[:, :, 0]
        return out


def _fronts(pattern: Pattern, cluster: Array, is_outer: Array) -> tuple[list[_Fronts], Array]:
    """The clusters' dense fronts, and each entry's place in them, laid end to end.

    An entry that is in no front gets the place after the last.
    """
    size = len(is_outer)
    valid = np.flatnonzero((pattern.rows >= 0) & (pattern.columns >= 0) & (cluster >= 0))

    def key(unknowns: Array) -> Array:
        """Sorts by cluster, then inner before outer, then by unknown."""
        return (2 * cluster[valid] + is_outer[unknowns[valid]]) * size + unknowns[valid]

    keys = np.unique(key(pattern.rows))
    names, front = np.unique(keys // (2 * size), return_inverse=True)
    widths = np.bincount(front)
    inner_counts = np.bincount(front, ~is_outer[keys % size]).astype(int)
    starts, corner = offsets(widths), np.empty(len(widths), np.int64)
    fronts, used = [], 0
    for _, members in grouped(distinct_rows(np.column_stack([widths, inner_counts]))[1]):
        width, split = widths[members[0]], inner_counts[members[0]]
        unknowns = keys[starts[members, None] + np.arange(width)] % size
        fronts.append(_Fronts(names[members], unknowns[:, :split], unknowns[:, split:]))
        corner[members] = used + width**2 * np.arange(len(members))
        used += len(members) * width**2
    row, column = keys.searchsorted(key(pattern.rows)), keys.searchsorted(key(pattern.columns))
    at, places = front[row], np.full(len(pattern.rows), used)
    places[valid] = corner[at] + (row - starts[at]) * widths[at] + column - starts[at]
    return fronts, places
