"""Leja points on [-1, 1] in nested levels, and the hierarchical polynomial basis on them.

Each Leja point is as far as can be from all earlier ones, by the product of the distances. So every
start of the sequence is good for interpolation, and a level reuses all samples of the levels below.
"""

import bisect
import functools

import numpy as np
from numpy.polynomial import chebyshev

from ..base.arrays import Array

# Where each level starts in the sequence, and where the last ends. Levels grow with the degree, so
# that each is a noticeable step.
_LEVEL_STARTS = [
    *(0, 1, 2, 4, 6, 9, 12, 16),
    *range(20, 60, 6),
    *range(64, 128, 12),
    *range(136, 300, 24),
    *range(328, 530, 48),
]
LEVEL_COUNT = len(_LEVEL_STARTS) - 1
# The first point is off the middle and at no round fraction, where a symmetric factor might vanish.
FIRST_POINT = 0.1380711874576983
# The number of Chebyshev points among which the others are chosen.
_CANDIDATES = 8193


@functools.cache
def leja_points() -> Array:
    """The points of all levels, in their order."""
    candidates = np.cos(np.linspace(0, np.pi, _CANDIDATES))
    points = [FIRST_POINT]
    distance_products = np.ones_like(candidates)
    while len(points) < _LEVEL_STARTS[-1]:
        # The interval has the capacity 1/2, so the factor 2 keeps the products from underflow.
        distance_products *= 2 * np.abs(candidates - points[-1])
        points.append(candidates[distance_products.argmax()])
    return np.array(points)


def indices_of_level(level: int) -> range:
    """The positions in the sequence of the points that a level adds."""
    return range(_LEVEL_STARTS[level], _LEVEL_STARTS[level + 1])


def hierarchical_basis(last_index: int) -> Array:
    """The basis polynomials of all points up to the end of the level that holds ``last_index``.

    Column i has the Chebyshev coefficients of the polynomial that is 1 at point i, and 0 at all
    other points of its own level and of the levels below.
    """
    level = bisect.bisect_right(_LEVEL_STARTS, last_index) - 1
    return _basis_up_to(level)


@functools.cache
def _basis_up_to(level: int) -> Array:
    start = _LEVEL_STARTS[level]
    stop = _LEVEL_STARTS[level + 1]
    vandermonde = chebyshev.chebvander(leja_points()[:stop], stop - 1)
    lagrange_basis = np.linalg.inv(vandermonde)
    basis = np.zeros((stop, stop))
    basis[:, start:] = lagrange_basis[:, start:]
    if level > 0:
        basis[:start, :start] = _basis_up_to(level - 1)
    return basis
