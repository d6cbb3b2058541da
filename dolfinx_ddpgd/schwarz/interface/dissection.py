"""A coarse solver for very many small blocks, by nested dissection (George, 1973).

The placements are grouped into clusters, and these into larger ones, level by level. The blocks of
one cluster add up to a small dense matrix, its *front*. An unknown is *inner* if it lies inside one
cluster, and *outer* if two share it. Each level eliminates its inner unknowns, by batched dense
products over all fronts of one shape, and a direct solver gets what the last level leaves.

Only an outer unknown can be shared by two ranks, so the elimination needs no messages.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, blocks, distinct_rows, grouped, join, offsets
from ...base.ghosts import GhostExchange
from ...base.parallel import Comm
from ...base.petsc import MPI
from ...linalg.solver import LinearSolver
from .coarse import Pattern, direct_solver


class _Fronts(NamedTuple):
    """The fronts of one shape.

    Attributes:
        clusters: The cluster of each front.
        inner: The inner unknowns of each front, shape ``(fronts, inner)``.
        outer: The outer unknowns of each front, shape ``(fronts, outer)``.
    """

    clusters: Array
    inner: Array
    outer: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the stack of their matrices."""
        width = self.inner.shape[1] + self.outer.shape[1]
        return len(self.clusters), width, width


class _Elimination(NamedTuple):
    """The block LU factors of a stack of fronts ``[[A, B], [C, D]]``, inner unknowns first.

    Attributes:
        inverse: ``A^-1``.
        lower: ``C A^-1``.
        upper: ``A^-1 B``.
    """

    inverse: Array
    lower: Array
    upper: Array

    def transposed(self) -> "_Elimination":
        """The factors of the transposed fronts."""
        return _Elimination(
            inverse=self.inverse.swapaxes(1, 2),
            lower=self.upper.swapaxes(1, 2),
            upper=self.lower.swapaxes(1, 2),
        )


class DissectedCoarse(LinearSolver):
    """Eliminates one level, and hands the Schur complements to the next. Collective.

    Args:
        comm: The ranks.
        share: This rank's unknowns.
        levels: For each level, the cluster of every placement, named by one of its members.
        sharing: For every unknown of all ranks, the two placements that share it.
        pattern: The places of this rank's entries.
    """

    def __init__(
        self, comm: Comm, share: slice, levels: list[Array], sharing: Array, pattern: Pattern
    ) -> None:
        self._comm = comm
        cluster_of_placement = levels[0]
        first_side, second_side = cluster_of_placement[sharing].T
        is_outer = first_side != second_side
        cluster_of_unknown = np.where(is_outer, -1, first_side)
        # An entry of the identity goes with its unknown. If that is outer, it is in no front.
        cluster_of_entry = np.where(
            pattern.owners < 0,
            cluster_of_unknown[pattern.rows],
            cluster_of_placement[pattern.owners],
        )
        fronts, self._places = _lay_out_fronts(pattern, cluster_of_entry, is_outer)
        self._front_shapes = [stack.shape for stack in fronts]
        self._place_count = sum(count * width**2 for count, width, _ in self._front_shapes)
        self._passed_on = np.flatnonzero(cluster_of_entry < 0)
        self._eliminations: list[_Elimination] = []

        # The outer unknowns are those of the next level, and are numbered anew for it.
        next_number = offsets(is_outer)
        next_share = slice(next_number[share.start], next_number[share.stop])
        next_unknowns = [next_number[stack.outer] for stack in fronts]
        self._exchange = GhostExchange.of_range(comm, next_share, join(next_unknowns))
        # Positions in this rank's vectors, and in the next level's vectors with their ghosts.
        self._own_outer = np.flatnonzero(is_outer[share])
        self._inner = [stack.inner - share.start for stack in fronts]
        self._outer = [self._exchange.positions(unknowns) for unknowns in next_unknowns]
        self._all_outer = join(self._outer)

        next_pattern = Pattern.of_blocks(
            next_unknowns,
            next_unknowns,
            [stack.clusters for stack in fronts],
            diagonal=next_number[pattern.rows[self._passed_on]],
        )
        self._next: LinearSolver
        if len(levels) > 1:
            next_sharing = sharing[is_outer]
            self._next = DissectedCoarse(comm, next_share, levels[1:], next_sharing, next_pattern)
        else:
            self._next = direct_solver(comm, next_share, next_number[-1], next_pattern)

    def update(self, entries: Array) -> bool:
        sums = np.bincount(self._places, entries, self._place_count + 1)
        self._eliminations = []
        complements = []
        regular = True
        try:
            for matrices, inner in zip(blocks(sums, self._front_shapes), self._inner, strict=True):
                elimination, complement = _eliminate(matrices, inner.shape[1])
                self._eliminations.append(elimination)
                complements.append(complement)
        except np.linalg.LinAlgError:
            regular = False
        if not self._comm.allreduce(regular, MPI.LAND):
            return False
        next_entries = join([*complements, entries[self._passed_on]], float)
        return self._next.update(next_entries)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        eliminations = self._eliminations
        if transpose:
            eliminations = [elimination.transposed() for elimination in eliminations]
        inner_rhs = [rhs[inner][:, :, None] for inner in self._inner]

        # Forward: the Schur complement's right-hand side is b_outer - C A^-1 b_inner.
        by_front = [step.lower @ b for step, b in zip(eliminations, inner_rhs, strict=True)]
        by_unknown = np.bincount(self._all_outer, join(by_front, float), self._exchange.size)
        outer_rhs = rhs[self._own_outer] - self._exchange.collect(by_unknown)
        outer_solution = self._next.solve(outer_rhs, transpose)

        # Backward: x_inner = A^-1 b_inner - A^-1 B x_outer.
        solution = np.empty(len(rhs))
        solution[self._own_outer] = outer_solution
        with_ghosts = self._exchange.extend(outer_solution)
        stacks = zip(eliminations, inner_rhs, self._inner, self._outer, strict=True)
        for step, b, inner, outer in stacks:
            columns = step.inverse @ b - step.upper @ with_ghosts[outer][:, :, None]
            solution[inner] = columns[:, :, 0]
        return solution


def _eliminate(matrices: Array, inner_count: int) -> tuple[_Elimination, Array]:
    """The factors of a stack of fronts, and their Schur complements ``D - C A^-1 B``."""
    inner = slice(None, inner_count)
    outer = slice(inner_count, None)
    inverse = np.linalg.inv(matrices[:, inner, inner])
    lower = matrices[:, outer, inner] @ inverse
    upper = inverse @ matrices[:, inner, outer]
    complements = matrices[:, outer, outer] - lower @ matrices[:, inner, outer]
    return _Elimination(inverse, lower, upper), complements


def _lay_out_fronts(
    pattern: Pattern, cluster_of_entry: Array, is_outer: Array
) -> tuple[list[_Fronts], Array]:
    """The fronts, stacked by shape, and each entry's place in all their matrices laid end to end.

    An entry that is in no front gets the place after the last.
    """
    size = len(is_outer)
    in_a_front = np.flatnonzero(pattern.in_use & (cluster_of_entry >= 0))

    def sort_keys(unknowns: Array) -> Array:
        """One integer for each entry, which sorts by cluster, inner before outer, and unknown."""
        unknowns = unknowns[in_a_front]
        return (2 * cluster_of_entry[in_a_front] + is_outer[unknowns]) * size + unknowns

    # Each distinct key is one row of one front, and the rows of a front are consecutive.
    keys = np.unique(sort_keys(pattern.rows))
    unknown_of_key = keys % size
    clusters, front_of_key = np.unique(keys // (2 * size), return_inverse=True)
    widths = np.bincount(front_of_key)
    inner_counts = np.bincount(front_of_key, ~is_outer[unknown_of_key]).astype(int)
    first_key = offsets(widths)

    stacks = []
    first_place = np.empty(len(widths), np.int64)
    place_count = 0
    _, shape_of_front = distinct_rows(np.column_stack([widths, inner_counts]))
    for _, members in grouped(shape_of_front):
        width = widths[members[0]]
        inner_count = inner_counts[members[0]]
        unknowns = unknown_of_key[first_key[members, None] + np.arange(width)]
        inner, outer = np.split(unknowns, [inner_count], axis=1)
        stacks.append(_Fronts(clusters[members], inner, outer))
        first_place[members] = place_count + width**2 * np.arange(len(members))
        place_count += len(members) * width**2

    key_of_row = keys.searchsorted(sort_keys(pattern.rows))
    front = front_of_key[key_of_row]
    row_in_front = key_of_row - first_key[front]
    column_in_front = keys.searchsorted(sort_keys(pattern.columns)) - first_key[front]
    places = np.full(len(pattern.rows), place_count)
    places[in_a_front] = first_place[front] + row_in_front * widths[front] + column_in_front
    return stacks, places
