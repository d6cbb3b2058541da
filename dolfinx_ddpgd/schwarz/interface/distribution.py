"""How the placements, their pairs and the interface vector are divided among the ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array, grouped, offsets
from ...base.parallel import Comm
from ...space.boxes import bisected
from ..structure.structure import Structure
from .pairing import Pairing

_OVERHEAD = 8  # interface dofs whose arithmetic costs as much as handling a placement at all
_SMALLEST_CLUSTER = 12  # placements up to which a cluster is not divided
_CLUSTER_SHRINKAGE = 3  # the least factor between the largest clusters of two levels


@dataclass(frozen=True, eq=False)
class BlockNumbering:
    """The numbers of a vector that has a block of entries for each placement, or for each pair.

    Each rank's entries are consecutive.

    Attributes:
        sizes: The number of entries of each block.
        start: The first entry of each block.
        rank_sizes: The number of entries of each rank.
        owned: This rank's entries.
    """

    sizes: Array
    start: Array
    rank_sizes: Array
    owned: slice

    @cached_property
    def size(self) -> int:
        """The number of entries on all ranks."""
        return int(self.rank_sizes.sum())

    @property
    def owned_size(self) -> int:
        """The number of entries on this rank."""
        return int(self.owned.stop - self.owned.start)

    def entries_of(self, blocks: Array) -> Array:
        """The entries of a table of blocks, row by row. A column's blocks have the same size."""
        return side_by_side(self.start[blocks], self.sizes[blocks[0]])


def side_by_side(starts: Array, lengths: Array) -> Array:
    """Ranges of numbers, joined along each row: ``lengths[j]`` numbers from ``starts[i, j]``."""
    first_column = np.repeat(offsets(lengths)[:-1], lengths)
    within_range = np.arange(len(first_column)) - first_column
    return np.repeat(starts, lengths, axis=1) + within_range


@dataclass(frozen=True)
class PartGroup:
    """This rank's n placements of one part, whose interface values are one ``(n, c)`` block.

    Attributes:
        part: The part's number.
        members: The placements.
        span: The group's entries in this rank's share of the interface vector.
        width: The number c of the part's interface dofs.
        runs: Slices of ``members`` that have the same surroundings.
    """

    part: int
    members: Array
    span: slice
    width: int
    runs: tuple[slice, ...]

    def block(self, vector: Array) -> Array:
        """The group's ``(n, c)`` interface values, as a view of ``vector``."""
        return vector[self.span].reshape(len(self.members), self.width)


class Distribution:
    """Gives each placement and each pair to a rank.

    Placements are ordered by rank, then by part, then by their surroundings, so that one matrix
    product serves all that are alike. A pair belongs to the lower of its two placements' ranks.

    Attributes:
        pairing: The pairs of neighbouring placements.
        rank: The owner of each placement.
        pair_rank: The owner of each pair.
        interface: The numbering of the interface vector Lambda, with a block for each placement.
        groups: This rank's placements, part by part.
    """

    def __init__(self, structure: Structure, comm: Comm) -> None:
        self.structure = structure
        self.comm = comm
        self.pairing = Pairing(structure)

        # A placement's response is a dense matrix with about as many rows as interface dofs.
        work = (structure.widths + _OVERHEAD) ** 2.0
        self.rank = bisected(structure.centres, work, comm.size)
        self._order = np.lexsort((self.pairing.surroundings, structure.layout.part, self.rank))
        self.pair_rank = self.rank[self.pairing.ends].min(axis=1)
        self._pair_order = np.argsort(self.pair_rank, kind="stable")

        self.interface = self.number_by_placement(structure.widths)
        local_placements = self._order[self.rank[self._order] == comm.rank]
        self.groups = [
            self._group(part, local_placements[rows])
            for part, rows in grouped(structure.layout.part[local_placements])
        ]

    def number_by_placement(self, sizes: Array) -> BlockNumbering:
        """Number a vector that has ``sizes[p]`` entries for placement p."""
        return self._number(sizes, self.rank, self._order)

    def number_by_pair(self, sizes_by_kind: Array) -> BlockNumbering:
        """Number a vector that has ``sizes_by_kind[k]`` entries for each pair of kind k."""
        sizes = sizes_by_kind[self.pairing.kind]
        return self._number(sizes, self.pair_rank, self._pair_order)

    def placements_sharing(self, by_pair: BlockNumbering) -> Array:
        """The two placements that share each entry of a vector numbered by pair, ``(size, 2)``."""
        order = self._pair_order
        return np.repeat(self.pairing.ends[order], by_pair.sizes[order], axis=0)

    def gather(self, owned: Array) -> Array:
        """The whole interface vector on every rank, from each rank's share. Collective."""
        if self.comm.size == 1:
            return owned
        whole = np.empty(self.interface.size)
        self.comm.Allgatherv(owned, (whole, self.interface.rank_sizes.tolist()))
        return whole

    def traces(self, whole: Array, placements: Array) -> Array:
        """The ``(n, c)`` interface values of n placements of one part, from the whole vector."""
        width = self.structure.widths[placements[0]]
        return whole[self.interface.start[placements, None] + np.arange(width)]

    def clusters(self) -> list[Array]:
        """Nested compact clusters of placements, as a label for each placement on each level.

        The first level has the smallest clusters, and the last has one for each rank.
        """
        clusters = [members for _, members in grouped(self.rank)]
        levels = []
        while True:
            labels = np.empty(len(self.rank), np.int64)
            for members in clusters:
                labels[members] = members[0]
            levels.append(labels)

            largest = max(len(members) for members in clusters)
            if largest <= _SMALLEST_CLUSTER:
                return levels[::-1]
            limit = max(largest / _CLUSTER_SHRINKAGE, _SMALLEST_CLUSTER)
            clusters = [
                piece
                for members in clusters
                for piece in _divided(self.structure.centres, members, limit)
            ]

    def _number(self, sizes: Array, owner: Array, order: Array) -> BlockNumbering:
        """Number blocks one after another in ``order``, which sorts them by ``owner``."""
        start = np.empty(len(sizes), np.int64)
        start[order] = offsets(sizes[order])[:-1]
        rank_sizes = np.bincount(owner, sizes, self.comm.size).astype(np.int64)
        rank_starts = offsets(rank_sizes).tolist()
        owned = slice(rank_starts[self.comm.rank], rank_starts[self.comm.rank + 1])
        return BlockNumbering(sizes, start, rank_sizes, owned)

    def _group(self, part: int, members: Array) -> PartGroup:
        """The group of this rank's placements of one part, which are given in order."""
        width = int(self.structure.widths[members[0]])
        first = self.interface.start[members[0]] - self.interface.owned.start
        span = slice(first, first + width * len(members))
        surroundings = self.pairing.surroundings[members]
        runs = tuple(slice(rows[0], rows[-1] + 1) for _, rows in grouped(surroundings))
        return PartGroup(part, members, span, width, runs)


def _divided(centres: Array, members: Array, limit: float) -> list[Array]:
    """Halve a cluster again and again, until no piece has more than ``limit`` placements."""
    if len(members) <= limit:
        return [members]
    lower, upper = _halves(centres, members)
    return _divided(centres, lower, limit) + _divided(centres, upper, limit)


def _halves(centres: Array, members: Array) -> list[Array]:
    """Cut a cluster across its longest axis, at a wide gap so that a lattice's rows stay whole."""
    longest_axis = np.ptp(centres[members], axis=0).argmax()
    coordinates = centres[members, longest_axis]
    order = np.argsort(coordinates, kind="stable")

    # A cut at i leaves i placements below it. Only those in the middle third are considered.
    count = len(members)
    cuts = np.arange(count // 3, count - count // 3 + 1)
    gaps = np.diff(coordinates[order])[cuts - 1]
    wide_cuts = cuts[gaps >= gaps.max() / 2]
    most_even = wide_cuts[np.abs(wide_cuts - count / 2).argmin()]
    return np.split(members[order], [most_even])
