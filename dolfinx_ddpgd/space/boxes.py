"""Axis-aligned boxes: which of them meet, and cutting a set of points into them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..base.arrays import Array, grouped, join


class _SizeClass(NamedTuple):
    """Boxes whose sizes differ by less than a factor of 2.

    Attributes:
        members: The numbers of the boxes.
        centres: A k-d tree of their centres.
        radius: Half the longest side of any of them.
    """

    members: Array
    centres: cKDTree
    radius: float

    def close_pairs(self, other: "_SizeClass") -> tuple[Array, Array]:
        """The pairs (box of this class, box of ``other``) that are close enough to meet."""
        reach = (self.radius + other.radius) * (1 + 1e-12)  # boxes that only touch meet too
        pairs = self.centres.sparse_distance_matrix(
            other.centres, reach, p=np.inf, output_type="ndarray"
        )
        return self.members[pairs["i"]], other.members[pairs["j"]]


class Boxes:
    """Boxes with corners ``low`` and ``high``, both ``(n, gdim)``.

    Each size class has its own k-d tree, so that one large box does not widen every search.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.low = low
        self.high = high
        radii = (high - low).max(axis=1) / 2
        _, binary_exponents = np.frexp(radii)
        self._classes = []
        for _, members in grouped(binary_exponents):
            centres = cKDTree((low[members] + high[members]) / 2, balanced_tree=False)
            self._classes.append(_SizeClass(members, centres, float(radii[members].max())))

    def meeting(self, other: "Boxes") -> tuple[Array, Array]:
        """The pairs (box of ``other``, box of these) that intersect, sorted."""
        firsts = []
        seconds = []
        for size_class in self._classes:
            for other_class in other._classes:
                i, j = other_class.close_pairs(size_class)
                overlap_on_axis = (other.low[i] <= self.high[j]) & (self.low[j] <= other.high[i])
                meet = overlap_on_axis.all(axis=1)
                firsts.append(i[meet])
                seconds.append(j[meet])
        i = join(firsts)
        j = join(seconds)
        order = np.lexsort((j, i))
        return i[order], j[order]

    def holding(self, points: Array) -> tuple[Array, Array]:
        """The pairs (point, box that holds it), sorted."""
        return self.meeting(Boxes(points, points))


def bisected(points: Array, costs: Array, count: int) -> Array:
    """A label below ``count`` for each point, by recursive coordinate bisection.

    The points of one label are a compact piece, and all pieces have about the same cost.
    """
    labels = np.zeros(len(points), np.int64)
    if count == 1 or not len(points):
        return labels
    longest_axis = np.ptp(points, axis=0).argmax()
    order = np.argsort(points[:, longest_axis], kind="stable")

    # A point goes to the side of the cut on which the middle of its cost falls.
    first_count = count // 2
    first_cost = costs.sum() * first_count / count
    cost_to_middle = np.cumsum(costs[order]) - costs[order] / 2
    in_first = cost_to_middle <= first_cost
    first = order[in_first]
    second = order[~in_first]

    labels[first] = bisected(points[first], costs[first], first_count)
    labels[second] = first_count + bisected(points[second], costs[second], count - first_count)
    return labels
