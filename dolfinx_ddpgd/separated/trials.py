"""Random points of the parameter box at which a reduced model is tried."""

import numpy as np

from ..base.arrays import Array
from .parameters import Box

# For each kind of point, the chance that a value lies at an end of its range. Approximations are
# worst on the boundary of the box.
_CHANCE_OF_AN_END = {"corner": 1.0, "face or edge": 0.5, "inner": 0.0}
# On average, a neighbour has one value drawn anew, or this share of its values if that is more.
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

    kinds_in_turn = list(_CHANCE_OF_AN_END.values())
    chance_of_an_end = np.resize(kinds_in_turn, count)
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
    points_in_turn = np.resize(points, (count, parameter_count))
    origins = rng.permutation(points_in_turn)

    share_of_one_value = 1 / max(parameter_count, 1)
    share_redrawn = max(share_of_one_value, _LEAST_SHARE_REDRAWN)
    is_redrawn = rng.random(origins.shape) < share_redrawn
    redrawn = np.where(is_redrawn, targets, origins)

    # The square makes short steps likelier than long ones.
    step_lengths = _LONGEST_NUDGE * rng.random((count, 1)) ** 2
    nudged = origins + step_lengths * (targets - origins)
    nudged = np.clip(nudged, box.low, box.high)

    is_odd = np.arange(count) % 2 == 1
    return np.where(is_odd[:, None], redrawn, nudged)
