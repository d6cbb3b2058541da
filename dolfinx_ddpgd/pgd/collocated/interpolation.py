"""Parametric modes between their collocation points, by piecewise linear interpolation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, product


class InterpolatedFactor(NamedTuple):
    """The factors of M modes in one dimension, and their slopes, each of shape ``(n, M)``."""

    value: Array
    slope: Array


def interpolate(grid: Array, table: Array, at: Array) -> InterpolatedFactor:
    """Interpolate each mode's factor linearly. The end pieces continue beyond the grid.

    Args:
        grid: The collocation points.
        table: The factors at those points, shape ``(points, M)``.
        at: Where to interpolate: shape ``(n, 1)``, or ``(n, M)`` for a point of each mode's own.
    """
    modes = np.arange(table.shape[1])
    cell = grid[1:-1].searchsorted(at)
    left_point = grid[cell]
    left_value = table[cell, modes]
    right_value = table[cell + 1, modes]
    slope = (right_value - left_value) / (grid[cell + 1] - left_point)
    return InterpolatedFactor(left_value + slope * (at - left_point), slope)


def partial_derivative(factors: Sequence[InterpolatedFactor], dimension: int) -> Array:
    """The derivative of the factors' product in one dimension, shape ``(n, M)``."""
    others = [factor.value for k, factor in enumerate(factors) if k != dimension]
    return product([factors[dimension].slope, *others])
