"""Axis-aligned boxes: which of them meet, and cutting a set of points into them."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from ..base.arrays import Array, grouped, join


class Boxes:
    """Boxes with corners ``low`` and ``high``, both ``(n, gdim)``.

    Each size class has its own k-d tree, so that one large box does not widen every search.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        self._classes = list(self._by_size())

    def _by_size(self) -> Iterator[tuple[Array, cKDTree, float]]:
        radii = (self.high - self.low).max(axis=1) / 2
        for _, members in grouped(np.frexp(radii)[1]):
            centres = (self.low[members] + self.high[members]) / 2
            yield members, cKDTree(centres, balanced_tree=False), float(radii[members].max())

    def meeting(self, other: "Boxes") -> tuple[Array, Array]:
        """The pairs (box of ``other``, box of these) that intersect, sorted."""
        theirs, mine = [], []
        for members, tree, radius in self._classes:
            for others, other_tree, other_radius in other._classes:
                reach = (radius + other_radius) * (1 + 1e-12)
                pairs = other_tree.sparse_distance_matrix(tree, reach, np.inf, "ndarray")
                i, j = others[pairs["i"]], members[pairs["j"]]
                meet = ((other.low[i] <= self.high[j]) & (self.low[j] <= other.high[i])).all(axis=1)
                theirs.append(i[meet])
                mine.append(j[meet])
        i, j = join(theirs), join(mine)
        order = np.lexsort((j, i))
        return i[order], j[order]

    def holding(self, points: Array) -> tuple[Array, Array]:
        """The pairs (point, box that holds it), sorted."""
        return self.meeting(Boxes(points, points))


def bisected(points: Array, costs: Array, count: int) -> Array:
    """A label for each point, by recursive coordinate bisection: compact pieces of equal cost."""
    labels = np.zeros(len(points), np.int64)
    if count == 1 or not len(points):
        return labels
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    half = count // 2
    in_first = np.cumsum(costs[order]) - costs[order] / 2 <= costs.sum() * half / count
    first, second = order[in_first], order[~in_first]
    labels[first] = bisected(points[first], costs[first], half)
    labels[second] = half + bisected(points[second], costs[second], count - half)
    return labels
