"""Random points of the parameter box at which a reduced model is tried."""

import numpy as np

from ..base.arrays import Array
from .parameters import Box

# The chance that a value lies at an end of its range: for a corner, for a point on a face or an
# edge, and for an inner point. Approximations are worst on the boundary of the box.
_CHANCES_OF_AN_END = (1.0, 0.5, 0.0)
# A neighbour has one value drawn anew on average, or this share of them if there are many.
_LEAST_SHARE_REDRAWN = 0.1
# A nudged neighbour goes at most this share of the way to a fresh point.
_LONGEST_NUDGE = 0.2


def fresh_points(box: Box, rng: np.random.Generator, count: int) -> Array:
    """Corners, points on faces and edges, and inner points in turn, shape ``(count, P)``.

    Some of them are then moved to the landmarks of the box.
    """
    inner_points = rng.permutation(box.trials(rng, count))
    at_low_end = rng.random(inner_points.shape) < 0.5
    corners = np.where(at_low_end, box.low, box.high)

    chance_of_an_end = np.resize(_CHANCES_OF_AN_END, count)
    at_an_end = rng.random(inner_points.shape) < chance_of_an_end[:, None]
    points = np.where(at_an_end, corners, inner_points)
    return box.with_landmarks(rng, points)


def neighbours(box: Box, rng: np.random.Generator, points: Array, count: int) -> Array:
    """Random points that are each like one of ``points``, shape ``(count, P)``.

    Half lie a short way towards a fresh point, which finds the top of a smooth peak. The others
    have a few values drawn anew, which finds the next corner.
    """
    parameter_count = points.shape[1]
    targets = fresh_points(box, rng, count)
    origins = rng.permutation(np.resize(points, (count, parameter_count)))

    share_redrawn = max(1 / max(parameter_count, 1), _LEAST_SHARE_REDRAWN)
    is_redrawn = rng.random(origins.shape) < share_redrawn
    redrawn = np.where(is_redrawn, targets, origins)

    # The square makes short steps likelier than long ones.
    step_lengths = _LONGEST_NUDGE * rng.random((count, 1)) ** 2
    nudged = origins + step_lengths * (targets - origins)
    nudged = np.clip(nudged, box.low, box.high)

    is_odd = np.arange(count) % 2 == 1
    return np.where(is_odd[:, None], redrawn, nudged)
