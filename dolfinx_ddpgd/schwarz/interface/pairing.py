"""Which placements take interface values from each other, and which of those pairs are alike.

A *pair* is two neighbouring placements, its *sides* 0 and 1. Its unknowns are the interface values
that each takes from the other. Pairs that use the same restrictions are of one *kind*, so a lattice
of any size has only a few kinds.

A free interface takes its values from its own placement. It counts as a pair with that placement on
both sides, of which only side 0 has unknowns.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, distinct_rows, offsets
from ..structure.structure import Structure

SIDES = (0, 1)
NO_LINK = -1  # in place of the restriction of a side that takes nothing from its partner
_PADDING = -1


class Role(NamedTuple):
    """One side of one kind of pair: what a placement is in one of its pairs."""

    kind: int
    side: int


class Pairing:
    """The L pairs among the N placements of a structure.

    Attributes:
        ends: The placement on each side of each pair, ``(L, 2)``.
        restrictions: The number of the restriction by which each side takes its values, ``(L, 2)``.
            Side 1 may have ``NO_LINK``.
        kind: The kind of each pair, ``(L,)``.
        surroundings: A label for each placement, ``(N,)``, shared by those with the same roles.
    """

    def __init__(self, structure: Structure) -> None:
        self.ends, self.restrictions = _pair_up_links(structure)
        _, self.kind = distinct_rows(self.restrictions)
        self._role_codes, self._pairs = self._tabulate_by_placement(len(structure.widths))
        _, self.surroundings = distinct_rows(self._role_codes)

    def roles_of(self, placement: int) -> list[Role]:
        """The role of a placement in each of its pairs, sorted."""
        codes = self._role_codes[placement].tolist()
        return [Role(*divmod(code, len(SIDES))) for code in codes if code != _PADDING]

    def pairs_of(self, placements: Array) -> Array:
        """The pairs of n placements with the same surroundings, ``(n, roles)``, by role."""
        padded = self._pairs[placements]
        role_count = np.count_nonzero(padded[0] != _PADDING)
        return padded[:, :role_count]

    def pairs_touching(self, placements: Array) -> Array:
        """All pairs that have one of these placements on a side, sorted."""
        return np.setdiff1d(self._pairs[placements], _PADDING)

    def _tabulate_by_placement(self, placement_count: int) -> tuple[Array, Array]:
        """Two padded tables with a row for each placement: its coded roles, and its pairs."""
        # These three have an entry for each side of each pair. Codes sort as roles do.
        placement = self.ends.ravel()
        pair = np.repeat(np.arange(len(self.ends)), len(SIDES))
        code_by_side = len(SIDES) * self.kind[:, None] + np.array(SIDES)
        code = code_by_side.ravel()

        order = np.lexsort((code, placement))
        row = placement[order]
        role_counts = np.bincount(row, minlength=placement_count)
        first_of_row = offsets(role_counts)
        column = np.arange(len(row)) - first_of_row[row]

        most_roles = int(role_counts.max(initial=1))
        shape = (placement_count, most_roles)
        role_codes = np.full(shape, _PADDING)
        role_codes[row, column] = code[order]
        pairs = np.full(shape, _PADDING)
        pairs[row, column] = pair[order]
        return role_codes, pairs


def _pair_up_links(structure: Structure) -> tuple[Array, Array]:
    """Join each link with the one that runs the other way: the pairs' ends and restrictions."""
    links = structure.links
    lower = np.minimum(links.target, links.source)
    upper = np.maximum(links.target, links.source)
    pair_key = lower * len(structure.widths) + upper

    # The link whose restriction has the higher number comes first, so like pairs are listed alike.
    order = np.lexsort((-links.kind, pair_key))
    _, first, link_counts = np.unique(pair_key[order], return_index=True, return_counts=True)
    forward = order[first]
    backward = order[first + link_counts - 1]  # the forward link again, if it is the only one

    ends = np.column_stack([links.target[forward], links.source[forward]])
    backward_restriction = np.where(link_counts > 1, links.kind[backward], NO_LINK)
    restrictions = np.column_stack([links.kind[forward], backward_restriction])
    return ends, restrictions
