"""The search for the point of the parameter box at which a model's error is largest."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from .parameters import Box
from .trials import fresh_points, neighbours

# Takes points of shape (n, P), and returns the error at each.
ErrorsAt = Callable[[Array], Array]


class WorstPointSearch:
    """A random search: fresh points all over the box, then neighbours of the worst ones.

    The search does not communicate. Ranks that give it the same seed and the same errors are
    proposed the same points.

    Args:
        box: The box to search.
        rng: The source of all random draws.
        peaks: The number of worst points whose neighbours are proposed. An error has many local
            maxima, and the worst point so far need not lie below the highest.

    Attributes:
        points: The points at which the present model has been tried, shape ``(n, P)``.
        errors: The error at each of these points.
    """

    def __init__(self, box: Box, rng: np.random.Generator, peaks: int = 3) -> None:
        self._box = box
        self._rng = rng
        self._peaks = peaks
        self.points: Array = np.zeros((0, len(box.names)))
        self.errors: Array = np.zeros(0)

    @property
    def worst_error(self) -> float:
        """The largest error that has been recorded, or 0 if there is none."""
        return float(self.errors.max(initial=0.0))

    @property
    def worst_point(self) -> Array:
        """The point with the largest recorded error, shape ``(P,)``."""
        return self.points[np.argmax(self.errors)]

    def record(self, points: Array, errors: Array) -> None:
        """Add points at which the model has been tried, with the error at each."""
        self.points = np.vstack([self.points, points])
        self.errors = np.append(self.errors, errors)

    def restart(self, points: Array, errors: Array) -> None:
        """Go on from these points alone: the model has changed, so earlier errors do not hold."""
        self.points = points
        self.errors = errors

    def propose_fresh(self, count: int) -> Array:
        """Points all over the box, which owe nothing to the recorded errors."""
        return fresh_points(self._box, self._rng, count)

    def propose_neighbours(self, count: int) -> Array:
        """Points near the worst recorded ones. At least one point must have been recorded."""
        worst_first = np.argsort(-self.errors)
        worst_points = self.points[worst_first[: self._peaks]]
        return neighbours(self._box, self._rng, worst_points, count)

    def explore(self, errors_at: ErrorsAt, count: int, enough: float = np.inf) -> None:
        """Try ``count`` fresh points, unless an error above ``enough`` is known already."""
        if self._is_over(enough):
            return
        points = self.propose_fresh(count)
        self.record(points, errors_at(points))

    def climb(self, errors_at: ErrorsAt, rounds: int, count: int, enough: float = np.inf) -> None:
        """Try ``count`` neighbours of the worst points in each of some rounds.

        Each round starts from the worst points of all before it. The climb ends early once an
        error above ``enough`` is known.
        """
        for _ in range(rounds):
            if self._is_over(enough):
                return
            points = self.propose_neighbours(count)
            self.record(points, errors_at(points))

    def _is_over(self, enough: float) -> bool:
        """Whether further trials could tell the caller nothing."""
        box_is_one_point = not self._box.names
        if box_is_one_point and len(self.points) > 0:
            return True
        return self.worst_error > enough
