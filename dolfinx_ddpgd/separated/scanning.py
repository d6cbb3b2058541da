"""Checking a separated vector all along each range, and trying again where it fails.

Adaptive sampling stops once a few fresh samples agree. That misses a narrow peak, and it leaves
the small end of a vector that spans many decades without a correct digit.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from ..base.arrays import Array, largest
from ..base.errors import ConvergenceError
from .chebyshev import ChebyshevSeries, fit_series
from .coefficients import Coefficients, Factor
from .parameters import Box, Parameter, at_fractions, spans_decades
from .separated import Separated

Sampler = Callable[[Array], Array]

GOOD = 1e-8  # an error of the entries that needs no second try
_POINTS = 100


@dataclass(frozen=True)
class Scale:
    """For a vector, the size against which each entry's error counts.

    Attributes:
        of: Gives those sizes.
        floor: The share of their largest in the box below which ``floored`` does not follow them.
    """

    of: Callable[[Array], Array]
    floor: float = 1e-3

    def __call__(self, vector: Array) -> Array:
        return self.of(vector)

    def floored(self, top: Array) -> "Scale":
        """A scale that does not follow a vector to zero, given its largest in the box."""
        least = np.maximum(self.floor * top, 1e-300)
        return Scale(lambda vector: np.maximum(self.of(vector), least))


class Miss(NamedTuple):
    """The largest relative error of the entries over some points, and where it is.

    ``share`` is the vector's size there over the size against which the error was counted.
    """

    error: float
    point: Array
    share: float = 1.0


@dataclass(frozen=True)
class Hints:
    """What a failed scan tells the next try.

    Attributes:
        witnesses: Points at which something was overlooked.
        level: Whether to divide the vector by its amplitude before it is interpolated.
    """

    witnesses: tuple[Array, ...] = ()
    level: bool = False


def error_at(point: Array, sample: Sampler, separated: Separated, scale_of: Scale) -> float:
    """The largest relative error of the entries at one point."""
    exact = sample(point)
    return largest((separated(point[None])[0] - exact) / np.maximum(scale_of(exact), 1e-300))


def worst_miss(approximate: Sampler, sample: Sampler, box: Box, scale_of: Scale) -> Miss:
    """The largest error at a few corners and inner points."""
    rng = np.random.default_rng(13)
    points = np.vstack([box.corners(rng, 4), box.sample(rng, 2)]) if box.names else box.centre
    top, doubtful = np.array(0.0), []
    for point in points:
        exact = sample(point)
        gap, own = np.abs(approximate(point) - exact), scale_of(exact)
        top = np.maximum(top, own)
        # Only a vector that is off by more than round-off is kept until the floor is known.
        if (gap > 1e-13 * own).any():
            doubtful.append((point, gap, own))
    least = np.maximum(scale_of.floor * top, 1e-300)
    misses = [Miss(largest(gap / np.maximum(own, least)), point) for point, gap, own in doubtful]
    return max(misses, key=lambda miss: miss.error, default=Miss(0.0, points[0]))


def separate_and_scan(
    separate: Callable[[Hints], tuple[Separated, Miss]], sample: Sampler, box: Box, scale_of: Scale
) -> tuple[Separated, Miss, Miss]:
    """The best of up to three tries; its worst error; its worst error however small the vector.

    ``separate`` gives an approximation of ``sample``, and the error that it knows of.
    """
    hints, tries = Hints(), []
    for _ in range(3):
        try:
            separated, known = separate(hints)
        except ConvergenceError:
            if not hints.level:
                raise
            break
        plain, strict = _scan(sample, separated, box, scale_of, known.point)
        tries.append((separated, plain, strict))
        if plain.error > max(GOOD, 30 * known.error):
            hints = Hints((*hints.witnesses, plain.point), hints.level)
        elif strict.error > max(GOOD, 30 * plain.error) and not hints.level:
            hints = Hints(hints.witnesses, True)
        else:
            break
    # A try that follows the small values better must not be worse on the large ones.
    least = max(GOOD, min(plain.error for _, plain, _ in tries))
    return min((t for t in tries if t[1].error <= least), key=lambda t: t[2].error)


def scan_points(box: Box) -> Array:
    """Points all along each range. All parameters move at once, so their number costs nothing."""
    rng = np.random.default_rng(11)
    # No point is at a round fraction of a range, where a vector might vanish but for round-off.
    fractions = (rng.random((_POINTS, len(box.names))).argsort(axis=0) + 0.3819660) / _POINTS
    points = box.at(fractions, by_decades=True)
    if any(map(spans_decades, box.parameters)):
        evenly = [
            at_fractions(p, f, False) for p, f in zip(box.parameters, fractions.T, strict=True)
        ]
        points = np.vstack([points, np.column_stack(evenly)])
    return points


def _scan(
    sample: Sampler, separated: Separated, box: Box, scale_of: Scale, known: Array
) -> tuple[Miss, Miss]:
    typical = box.sample(np.random.default_rng(11), 16)
    top = functools.reduce(np.maximum, map(scale_of, separated.one_by_one(typical)))
    points = np.vstack([scan_points(box), known])
    plain, strict, wide_of = [], [], scale_of.floored(top)
    for point, approximate in zip(points, separated.one_by_one(points), strict=True):
        exact = sample(point)
        gap, own, wide = np.abs(approximate - exact), scale_of(exact), wide_of(exact)
        plain.append(Miss(largest(gap / wide), point, largest(own / wide)))
        strict.append(Miss(largest(gap / np.where(own > 1e-280, own, wide)), point))
    return max(plain, key=lambda miss: miss.error), max(strict[:-1], key=lambda miss: miss.error)


def culprit(point: Array, anchor: Array, sample: Sampler, separated: Separated) -> int:
    """The parameter whose return to the anchor of the sampling removes most of an error."""

    def left(k: int) -> float:
        moved = np.where(np.arange(len(point)) == k, anchor, point)
        return error_at(moved, sample, separated, Scale(lambda exact: np.array(largest(exact))))

    return min(range(len(point)), key=left)


def amplitude(sample: Sampler, box: Box, anchor: Array, varied: list[int]) -> Coefficients:
    """A smooth positive product of factors that follows a vector's size through its decades."""
    product, fractions = [], (1 - np.cos(np.pi * (np.arange(12) + 0.5) / 12)) / 2
    for k in varied:
        parameter, points = box.parameters[k], np.tile(anchor, (len(fractions), 1))
        points[:, k] = at_fractions(parameter, fractions, spans_decades(parameter))
        entries = np.abs([sample(point) for point in points])
        sizes = entries.sum(axis=1)
        # Entries that the parameter leaves alone must not come to depend on it.
        everywhere = (np.ptp(entries, axis=0) >= 1e-12 * entries.max(axis=0)).all()
        if everywhere and sizes.max() > 100 * sizes.min() > 1e-25 * sizes.max():
            product.append(Factor(k, _through(parameter, points[:, k], sizes / sizes.max())))
    return Coefficients.of(len(anchor), [tuple(product)], np.ones((1, 1)))


def _through(parameter: Parameter, values: Array, sizes: Array) -> ChebyshevSeries:
    def axis(values: Array) -> Array:
        return np.log(values) if spans_decades(parameter) else values

    fit = Chebyshev.fit(axis(values), np.log(sizes), 6)
    return fit_series(lambda values: np.exp(fit(axis(values))), parameter, "of the amplitude")
