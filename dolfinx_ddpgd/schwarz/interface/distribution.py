"""How the placements and the interface vector are divided among the ranks, and ordered."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, distinct_rows, grouped, offsets
from ...base.parallel import Comm
from ...space.boxes import bisected
from ..structure.structure import Structure

_OVERHEAD = 8  # interface dofs whose arithmetic costs as much as handling a placement at all
_LEAF = 12  # placements in the smallest clusters


@dataclass(frozen=True)
class Group:
    """This rank's placements of one part. Their interface values are one ``(n, c)`` block.

    Attributes:
        part: The part's number.
        members: The placements.
        span: Their entries of this rank's share of the interface vector.
        width: c.
        classes: Runs of members whose surroundings are alike.
    """

    part: int
    members: Array
    span: slice
    width: int
    classes: tuple[slice, ...]

    def block(self, vector: Array) -> Array:
        """The group's interface values, as a view of ``vector``."""
        return vector[self.span].reshape(len(self.members), self.width)


class Neighbours(NamedTuple):
    """The L pairs of neighbouring placements.

    Attributes:
        ends: The two placements, ``(L, 2)``.
        links: The restriction by which each of the two takes values; the second may be -1.
        kind: Pairs with the same two restrictions are of one kind.
    """

    ends: Array
    links: Array
    kind: Array


class Sides(NamedTuple):
    """A row for each placement, padded with -1.

    Attributes:
        roles: ``2 * kind + side`` in each of its pairs, sorted. Equal rows mean like surroundings.
        pairs: Those pairs.
    """

    roles: Array
    pairs: Array


class Distribution:
    """Orders the placements by rank, then by part, then by their surroundings.

    Attributes:
        rank: The owner of each placement.
        start: The first entry of each placement in the global interface vector.
        owned: This rank's entries of that vector.
        groups: This rank's placements.
    """

    def __init__(self, structure: Structure, comm: Comm) -> None:
        self.structure, self.comm = structure, comm
        widths, part = structure.widths, structure.layout.part
        costs = (widths + _OVERHEAD) ** 2.0  # of applying a placement's response
        self.rank = bisected(structure.centres, costs, comm.size)

        surroundings = distinct_rows(self.sides.roles)[1]
        self._order = np.lexsort((surroundings, part, self.rank))
        self.start, self.counts = self.number(widths)
        self.owned = self.share(self.counts)
        self.groups = []
        mine = self._order[self.rank[self._order] == comm.rank]
        for index, rows in grouped(part[mine]):
            members = mine[rows]
            first, width = self.start[members[0]] - self.owned.start, int(widths[members[0]])
            classes = tuple(slice(r[0], r[-1] + 1) for _, r in grouped(surroundings[members]))
            span = slice(first, first + width * len(members))
            self.groups.append(Group(index, members, span, width, classes))

    def number(self, sizes: Array) -> tuple[Array, Array]:
        """For a block of these sizes per placement: where each starts, and each rank's total."""
        start = np.empty(len(sizes), np.int64)
        start[self._order] = offsets(sizes[self._order])[:-1]
        return start, np.bincount(self.rank, sizes, self.comm.size).astype(np.int64)

    def share(self, counts: Array) -> slice:
        """This rank's entries of a vector of which each rank holds so many."""
        return slice(*map(int, offsets(counts)[self.comm.rank : self.comm.rank + 2]))

    def gather(self, owned: Array) -> Array:
        """The whole interface vector, on every rank. Collective."""
        if self.comm.size == 1:
            return owned
        whole = np.empty(self.counts.sum())
        self.comm.Allgatherv(owned, (whole, self.counts.tolist()))
        return whole

    def traces(self, whole: Array, placements: Array) -> Array:
        """The ``(n, c)`` interface values of some placements of one part."""
        return whole[self.start[placements, None] + np.arange(self.structure.widths[placements[0]])]

    def clusters(self) -> list[Array]:
        """Nested labels that gather the placements into compact sets, up to one for each rank."""
        sets, levels = [members for _, members in grouped(self.rank)], []
        while True:
            levels.append(np.empty(len(self.rank), np.int64))
            for members in sets:
                levels[-1][members] = members[0]
            most = max(map(len, sets))
            if most <= _LEAF:
                return levels[::-1]
            while any(len(members) > max(most / 3, _LEAF) for members in sets):
                sets = [
                    piece
                    for members in sets
                    for piece in _halves(self.structure.centres, members, max(most / 3, _LEAF))
                ]

    @cached_property
    def pairs(self) -> Neighbours:
        """The placements that take values from each other."""
        links, count = self.structure.links, len(self.structure.widths)
        lower, upper = np.sort([links.target, links.source], axis=0)
        pair = lower * count + upper
        # The link of the larger kind comes first, so that like pairs are listed alike.
        order = np.lexsort((-links.kind, pair))
        _, first, directions = np.unique(pair[order], return_index=True, return_counts=True)
        there, back = order[first], order[first + directions - 1]
        kinds = np.column_stack([links.kind[there], np.where(directions > 1, links.kind[back], -1)])
        ends = np.column_stack([links.target[there], links.source[there]])
        return Neighbours(ends, kinds, distinct_rows(kinds)[1])

    @cached_property
    def sides(self) -> Sides:
        """The pairs of each placement."""
        ends, kind = self.pairs.ends, self.pairs.kind
        role = (2 * kind[:, None] + np.arange(2)).ravel()
        order = np.lexsort((role, ends.ravel()))
        placement = ends.ravel()[order]
        counts = np.bincount(placement, minlength=len(self.structure.widths))
        column = np.arange(len(order)) - offsets(counts)[placement]
        roles, pairs = np.full((2, len(counts), int(counts.max(initial=1))), -1)
        roles[placement, column], pairs[placement, column] = role[order], order // 2
        return Sides(roles, pairs)


def _halves(centres: Array, members: Array, most: float) -> list[Array]:
    """Cuts a set that is too large at a wide gap near its middle, so that rows stay together."""
    if len(members) <= most:
        return [members]
    along = centres[members, np.ptp(centres[members], axis=0).argmax()]
    order = np.argsort(along, kind="stable")
    near = np.arange(len(members) // 3, len(members) - len(members) // 3 + 1)
    gaps = np.diff(along[order])[near - 1]
    wide = near[gaps >= gaps.max() / 2]
    return np.split(members[order], [wide[np.abs(wide - len(members) / 2).argmin()]])
