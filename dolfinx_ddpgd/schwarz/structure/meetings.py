"""Which placements lie near each other, and which such pairs are alike.

Geometric work is done once for each kind of pair, so it does not grow with a lattice.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, distinct_rows, grouped
from ...space.grid import Grid
from .part import Part
from .structure import Layout

# Positions that differ by this share of a part's extent, or by this angle, differ by round-off.
_SAME_POSITION = 1e-11


class Meetings(NamedTuple):
    """Ordered pairs of placements whose bounding boxes meet.

    Attributes:
        target: The first placement of each pair.
        source: The second placement of each pair.
        first: For each kind, the number of its first pair.
        kind: The kind of each pair.
    """

    target: Array
    source: Array
    first: Array
    kind: Array


class Variants(NamedTuple):
    """The placements, sorted by their part and by the interface dofs that they set aside.

    The first variants are the parts themselves, with nothing set aside.

    Attributes:
        number: The variant of each placement.
        remaining: For each variant, whether each interface dof is not set aside.
    """

    number: Array
    remaining: list[Array]

    @classmethod
    def of(cls, parts: tuple[Part, ...], layout: Layout, set_aside: Array) -> "Variants":
        """The variants, given rows of (placement, position among its interface dofs)."""
        placements, positions = set_aside.T
        number = layout.part.copy()
        remaining = [np.ones(len(part.interface_nodes), bool) for part in parts]
        known: dict[tuple[int, bytes], int] = {}
        for placement, rows in grouped(placements):
            part = layout.part[placement]
            key = (part, np.sort(positions[rows]).tobytes())
            if key not in known:
                known[key] = len(remaining)
                is_remaining = remaining[part].copy()
                is_remaining[positions[rows]] = False
                remaining.append(is_remaining)
            number[placement] = known[key]
        return cls(number, remaining)

    def remaining_in(self, placement: int) -> Array:
        """Whether each interface dof of one placement is not set aside."""
        return self.remaining[self.number[placement]]


def meeting_pairs(parts: tuple[Part, ...], layout: Layout, variant: Array) -> Meetings:
    """The ordered pairs of placements whose boxes meet, sorted into kinds.

    Two pairs are of one kind if they lie alike, and their placements have the same ``variant``.
    """
    low = np.array([part.body.grid.bounds.low for part in parts])
    high = np.array([part.body.grid.bounds.high for part in parts])
    boxes = layout.bounding_boxes(low[layout.part], high[layout.part])
    target, source = boxes.meeting(boxes)
    are_distinct = target != source
    target = target[are_distinct]
    source = source[are_distinct]

    # The target's origin and axes in the source's coordinates.
    dim = layout.shift.shape[1]
    origins = layout.unplace(source, layout.shift[target, None])[:, 0]
    rotations = layout.rotation[source].transpose(0, 2, 1) @ layout.rotation[target]
    axes = rotations.reshape(len(rotations), dim * dim)

    # They are rounded, so that round-off makes no kinds. Adding 0.0 turns -0.0 into 0.0.
    smallest_extent = min(part.body.grid.extent for part in parts)
    grain = _SAME_POSITION * smallest_extent + 10 * layout.noise
    rounded_origins = np.rint(origins / grain)
    rounded_axes = np.rint(axes / _SAME_POSITION)
    keys = np.column_stack([variant[target], variant[source], rounded_origins, rounded_axes])
    first, kind = distinct_rows(keys + 0.0)
    return Meetings(target, source, first, kind)


def between(layout: Layout, start: int, end: int, points: Array) -> Array:
    """Take points from the coordinates of the placement ``start`` to those of ``end``."""
    return layout.unplace(end, layout.place(start, points))


def placing_noise(layout: Layout, grid: Grid) -> float:
    """The round-off in a point that has been taken from one placement into another's ``grid``."""
    return 20 * layout.noise + _SAME_POSITION * grid.extent
