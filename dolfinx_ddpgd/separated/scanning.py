"""Checking a separated vector all along each range, and trying again where it fails.

Adaptive sampling stops once a few fresh samples agree. That misses a narrow peak, and it leaves
the small end of a vector that spans many decades without a correct digit.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from ..base.arrays import Array, largest
from ..base.errors import ConvergenceError
from .chebyshev import ChebyshevSeries, fit_series
from .coefficients import Coefficients
from .factors import Factor
from .parameters import Box, Parameter, at_fractions, spans_decades
from .separated import Separated

# Takes one point of the box, shape (P,), and gives the vector there.
Sampler = Callable[[Array], Array]

# A relative error of the entries that needs no second try.
GOOD = 1e-8
# The least size that an error is divided by, so that a zero entry gives no NaN.
TINY = 1e-300
# The number of points of a scan along each range.
_SCAN_POINTS = 100
# The number of tries at a separation. Each costs a sparse grid and a scan.
_TRIES = 3
# An error is news, and worth another try, if it is so many times the error that was known.
_SURPRISE = 30
# The number of samples along one parameter from which a vector's amplitude is fitted.
_AMPLITUDE_SAMPLES = 12
# The degree of the fit of the amplitude's logarithm. It is low: only the decades must be right.
_AMPLITUDE_DEGREE = 6


@dataclass(frozen=True)
class Scale:
    """For a vector, the size against which each entry's error counts.

    Attributes:
        of: Takes the vector, and gives a size for each entry, or one for all.
        floor: The share of the largest size in the box below which ``floored`` does not fall.
    """

    of: Callable[[Array], Array]
    floor: float = 1e-3

    def __call__(self, vector: Array) -> Array:
        return self.of(vector)

    def largest_over(self, vectors: Iterable[Array]) -> Array:
        """The largest size that each entry has in one vector or more."""
        return functools.reduce(np.maximum, map(self.of, vectors))

    def least_sizes(self, top: Array) -> Array:
        """The floor under each entry's size, given its largest size in the box."""
        return np.maximum(self.floor * top, TINY)

    def floored(self, top: Array) -> "Scale":
        """A scale that does not follow a vector to zero, given the largest sizes in the box."""
        least_sizes = self.least_sizes(top)
        return Scale(lambda vector: np.maximum(self.of(vector), least_sizes))


class Miss(NamedTuple):
    """The largest relative error of a vector's entries over some points.

    Attributes:
        error: The error.
        point: Where in the box it is.
        share: The vector's size there, over the size against which the error was counted.
    """

    error: float
    point: Array
    share: float = 1.0


def worst_of(misses: Iterable[Miss]) -> Miss:
    """The miss with the largest error."""
    return max(misses, key=lambda miss: miss.error)


@dataclass(frozen=True)
class Hints:
    """What a failed scan tells the next try.

    Attributes:
        witnesses: Points at which something was overlooked.
        normalise: Whether to divide the vector by its amplitude before it is interpolated.
    """

    witnesses: tuple[Array, ...] = ()
    normalise: bool = False


class ScannedSeparation(NamedTuple):
    """A separated vector with its worst errors in a scan.

    Attributes:
        separated: The vector.
        floored: The worst error against sizes that do not follow the vector to zero.
        strict: The worst error against the vector's own sizes, however small they are.
    """

    separated: Separated
    floored: Miss
    strict: Miss


def error_at(point: Array, sample: Sampler, separated: Separated, scale_of: Scale) -> float:
    """The largest relative error of the entries at one point."""
    exact = sample(point)
    gap = separated(point[None])[0] - exact
    gap /= np.maximum(scale_of(exact), TINY)
    return largest(gap)


def worst_miss(approximate: Sampler, sample: Sampler, box: Box, scale_of: Scale) -> Miss:
    """The largest relative error of the entries at a few corners and inner points."""
    if box.names:
        rng = np.random.default_rng(13)
        points = np.vstack([box.corners(rng, 4), box.sample(rng, 2)])
    else:
        points = box.centre

    top = np.array(0.0)
    doubtful = []
    for point in points:
        exact = sample(point)
        gap = np.abs(approximate(point) - exact)
        sizes = scale_of(exact)
        top = np.maximum(top, sizes)
        # Only a vector that is off by more than round-off is kept until the floor is known.
        if (gap > 1e-13 * sizes).any():
            doubtful.append((point, gap, sizes))
    if not doubtful:
        return Miss(0.0, points[0])

    least_sizes = scale_of.least_sizes(top)
    misses = []
    for point, gap, sizes in doubtful:
        error = largest(gap / np.maximum(sizes, least_sizes))
        misses.append(Miss(error, point))
    return worst_of(misses)


def separate_and_scan(
    separate: Callable[[Hints], tuple[Separated, Miss]], sample: Sampler, box: Box, scale_of: Scale
) -> ScannedSeparation:
    """The best of a few tries at separating a vector, each told what the last one missed.

    Args:
        separate: Gives an approximation of ``sample``, and the worst error that it knows of.
        sample: The exact vector.
        box: The parameters.
        scale_of: The sizes against which errors count.
    """
    hints = Hints()
    tries = []
    for _ in range(_TRIES):
        try:
            separated, known = separate(hints)
        except ConvergenceError:
            if not hints.normalise:
                raise
            break  # normalising was only to improve on a try that stands
        scanned = _scan(sample, separated, box, scale_of, known.point)
        tries.append(scanned)

        overlooked_a_feature = scanned.floored.error > max(GOOD, _SURPRISE * known.error)
        lost_small_values = scanned.strict.error > max(GOOD, _SURPRISE * scanned.floored.error)
        if overlooked_a_feature:
            hints = replace(hints, witnesses=(*hints.witnesses, scanned.floored.point))
        elif lost_small_values and not hints.normalise:
            hints = replace(hints, normalise=True)
        else:
            break

    # A try that follows the small values better must not be worse on the large ones.
    least_error = min(scanned.floored.error for scanned in tries)
    eligible = [scanned for scanned in tries if scanned.floored.error <= max(GOOD, least_error)]
    return min(eligible, key=lambda scanned: scanned.strict.error)


def scan_points(box: Box) -> Array:
    """Points all along each range. All parameters move at once, so their number costs nothing."""
    rng = np.random.default_rng(11)
    strata = rng.random((_SCAN_POINTS, len(box.names))).argsort(axis=0)
    # No point is at a round fraction of a range, where a vector might vanish but for round-off.
    golden_section = 0.3819660
    fractions = (strata + golden_section) / _SCAN_POINTS
    by_decades = box.at(fractions, by_decades=True)
    if not any(spans_decades(parameter) for parameter in box.parameters):
        return by_decades

    evenly = np.empty(fractions.shape)
    for k, parameter in enumerate(box.parameters):
        evenly[:, k] = at_fractions(parameter, fractions[:, k], log=False)
    return np.vstack([by_decades, evenly])


def _scan(
    sample: Sampler, separated: Separated, box: Box, scale_of: Scale, known_worst: Array
) -> ScannedSeparation:
    """Compare with the exact vector at the scan's points, and at the worst point known so far."""
    typical_points = box.sample(np.random.default_rng(11), 16)
    top = scale_of.largest_over(separated.one_by_one(typical_points))
    floored_scale_of = scale_of.floored(top)

    points = np.vstack([scan_points(box), known_worst])
    floored_misses = []
    strict_misses = []
    for point, approximate in zip(points, separated.one_by_one(points), strict=True):
        exact = sample(point)
        gap = np.abs(approximate - exact)
        sizes = scale_of(exact)
        floored_sizes = floored_scale_of(exact)
        share = largest(sizes / floored_sizes)
        floored_misses.append(Miss(largest(gap / floored_sizes), point, share))
        # An entry that is zero, or about to underflow, has no relative error of its own.
        strict_sizes = np.where(sizes > 1e-280, sizes, floored_sizes)
        strict_misses.append(Miss(largest(gap / strict_sizes), point))

    # The known worst point may be a corner, at which the vector vanishes but for round-off.
    strict_misses.pop()
    return ScannedSeparation(separated, worst_of(floored_misses), worst_of(strict_misses))


def with_value(point: Array, k: int, value: float) -> Array:
    """A copy of a point in which parameter k has this value."""
    moved = point.copy()
    moved[k] = value
    return moved


def culprit(point: Array, anchor: Array, sample: Sampler, separated: Separated) -> int:
    """The parameter whose return to the anchor of the sampling removes most of an error."""
    largest_entry = Scale(lambda exact: np.array(largest(exact)))

    def error_without(k: int) -> float:
        return error_at(with_value(point, k, anchor[k]), sample, separated, largest_entry)

    return min(range(len(point)), key=error_without)


def amplitude(sample: Sampler, box: Box, anchor: Array, varied: list[int]) -> Coefficients:
    """A smooth positive product of factors that follows a vector's size through its decades.

    Each factor is fitted to samples along one parameter, through the anchor.
    """
    angles = np.pi * (np.arange(_AMPLITUDE_SAMPLES) + 0.5) / _AMPLITUDE_SAMPLES
    fractions = (1 - np.cos(angles)) / 2  # Chebyshev points of the first kind
    factors = []
    for k in varied:
        parameter = box.parameters[k]
        values = at_fractions(parameter, fractions, log=spans_decades(parameter))
        entries = np.abs([sample(with_value(anchor, k, value)) for value in values])
        sizes = entries.sum(axis=1)

        # Entries that the parameter leaves alone must not come to depend on it.
        changes_every_entry = (np.ptp(entries, axis=0) >= 1e-12 * entries.max(axis=0)).all()
        spans_two_decades = sizes.max() > 100 * sizes.min()
        # No smooth logarithm follows a vector that vanishes.
        never_vanishes = 100 * sizes.min() > 1e-25 * sizes.max()
        if changes_every_entry and spans_two_decades and never_vanishes:
            factors.append(Factor(k, _positive_fit(parameter, values, sizes / sizes.max())))
    return Coefficients.of(len(anchor), [tuple(factors)], np.ones((1, 1)))


def _positive_fit(parameter: Parameter, values: Array, sizes: Array) -> ChebyshevSeries:
    """The exponential of a least-squares polynomial through the logarithms of ``sizes``."""

    def abscissa(values: Array) -> Array:
        return np.log(values) if spans_decades(parameter) else values

    polynomial = Chebyshev.fit(abscissa(values), np.log(sizes), _AMPLITUDE_DEGREE)

    def fitted(values: Array) -> Array:
        return np.exp(polynomial(abscissa(values)))

    return fit_series(fitted, parameter, "of the amplitude")
