"""Fresh points at which a reduced model is tried."""

import numpy as np

from ..base.arrays import Array
from .parameters import Box


def fresh_points(box: Box, rng: np.random.Generator, count: int) -> Array:
    """Corners, points on faces and edges, and inner points, a third each; and landmarks."""
    points = rng.permutation(box.trials(rng, count))
    share_at_ends = np.resize([1.0, 0.5, 0.0], count)[:, None]
    ends = np.where(rng.random(points.shape) < 0.5, box.low, box.high)
    points = np.where(rng.random(points.shape) < share_at_ends, ends, points)
    return box.with_landmarks(rng, points)


def neighbours(box: Box, rng: np.random.Generator, points: Array, count: int) -> Array:
    """Points like these, among which to climb towards the largest error.

    Half have a few values drawn anew, and half lie a short way towards a fresh point.
    """
    near, fresh = np.resize(points, (count, points.shape[1])), fresh_points(box, rng, count)
    near, arity = rng.permutation(near), max(points.shape[1], 1)
    redrawn = np.where(rng.random(near.shape) < max(1 / arity, 0.1), fresh, near)
    nudged = near + 0.2 * rng.random((count, 1)) ** 2 * (fresh - near)
    return np.where(np.arange(count)[:, None] % 2, redrawn, np.clip(nudged, box.low, box.high))
