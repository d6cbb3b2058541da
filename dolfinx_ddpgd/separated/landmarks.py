"""Places in the parameter box at which a term does what random samples seldom show.

A Robin coefficient in [0, 1e6] acts mostly below 100, and a load may be switched on in a narrow
window. Coefficients are cheap, so they are surveyed at thousands of points, and each one's values
are sorted into classes. A point of a class that is rare among ordinary samples is a landmark.
"""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array, grouped
from .coefficients import Coefficients
from .parameters import Box

# The number of points that are drawn as training draws them, to tell what is rare.
_ORDINARY_POINTS = 512
# The number of points that are drawn to find the rare values.
_SURVEYED_POINTS = 8192
# A class is rare if it holds less than this share of the ordinary points.
_RARE_SHARE = 0.02
# The number of equal classes between a coefficient's least and largest values.
_LEVELS = 6
# The number of decades below a coefficient's largest value that are told apart. Round-off follows.
_DECADES = 14
# The number of landmarks that a rare class gets.
_LANDMARKS_OF_A_CLASS = 4
# A family of more terms holds the modes of a sampled vector, which mean nothing one by one.
_LARGEST_FAMILY = 8


def landmarks(
    box: Box, coefficients: Coefficients, sizes: Array | None = None, negligible: float = 0.0
) -> Array:
    """The landmarks of some terms, as rows of values, with NaN for a parameter that is free.

    Args:
        box: The parameters.
        coefficients: The coefficients of a load's or of an operator's terms.
        sizes: For an operator, the size of each term's matrix.
        negligible: For an operator, the share of its weakest other term below which a term has
            no effect. Above that, each decade of the term's coefficient is a class too.
    """
    rows = [np.zeros((0, len(box.names)))]
    if not len(coefficients.used):
        return np.vstack(rows)

    rng = np.random.default_rng(12)
    ordinary_points = box.trials(rng, _ORDINARY_POINTS)
    points = np.vstack([ordinary_points, _survey(box, coefficients, rng)])
    values = coefficients(points)
    if sizes is None:
        floors = np.full(len(coefficients), np.inf)
    else:
        floors = _floors(values[:_ORDINARY_POINTS], sizes, negligible)

    families = coefficients.families
    family_sizes = np.bincount(families)[families]
    for term in np.flatnonzero(family_sizes <= _LARGEST_FAMILY):
        matters = coefficients.dependence[term]
        for members in _classes(values[:, term], floors[term]):
            ordinary_count = np.count_nonzero(members < _ORDINARY_POINTS)
            if ordinary_count < _RARE_SHARE * _ORDINARY_POINTS:
                chosen = rng.choice(members, _LANDMARKS_OF_A_CLASS)
                rows.append(np.where(matters, points[chosen], np.nan))
    return np.vstack(rows)


def _classes(values: Array, floor: float) -> Iterator[Array]:
    """The positions of each class of one coefficient's values. A constant has no classes.

    The values are sorted into equal levels. If ``floor`` is finite, they are sorted a second time,
    by their sign and their decade above it.
    """
    spread = np.ptp(values)
    if not spread > 0:
        return
    levels = np.minimum(_LEVELS * (values - values.min()) / spread, _LEVELS - 1)
    for _, members in grouped(levels.astype(np.int64)):
        yield members

    if not np.isfinite(floor):
        return
    magnitudes = np.abs(values)
    floor = max(floor, magnitudes.max() / 10.0**_DECADES)
    decades = np.sign(values) * np.log10(np.maximum(magnitudes / floor, 1.0))
    for _, members in grouped(decades.astype(np.int64)):
        yield members


def _floors(ordinary_values: Array, sizes: Array, negligible: float) -> Array:
    """For each term, the coefficient below which it is lost beside the weakest of the others."""
    strengths = np.median(np.abs(ordinary_values), axis=0) * sizes
    # A term that is mostly off hides no other. A single term has no other to be lost beside.
    strengths = np.where(strengths > 0, strengths, np.inf)
    weakest, second_weakest = np.sort(np.append(strengths, np.inf))[:2]
    weakest_other = np.where(strengths == weakest, second_weakest, weakest)
    with np.errstate(divide="ignore"):
        return negligible * weakest_other / sizes


def _survey(box: Box, coefficients: Coefficients, rng: np.random.Generator) -> Array:
    """Uniform points, points that approach zero by decades, and a point in each series' pieces."""
    points = rng.uniform(box.low, box.high, (_SURVEYED_POINTS, len(box.names)))

    # In a quarter of the points, a random half of the values shrink by a random number of decades.
    quarter = points[: _SURVEYED_POINTS // 4]
    shrunk = quarter / 10.0 ** rng.uniform(0, _DECADES, quarter.shape)
    shrinks = rng.random(quarter.shape) < 0.5
    quarter[shrinks] = shrunk[shrinks]

    # The pieces of a series crowd where its function does something sudden.
    surveyed = [points]
    for series, k in zip(coefficients.series, coefficients.arguments, strict=True):
        middles = (series.breaks[1:] + series.breaks[:-1]) / 2
        in_pieces = points[rng.integers(_SURVEYED_POINTS, size=len(middles))]
        in_pieces[:, k] = np.exp(middles) if series.log else middles
        surveyed.append(in_pieces)
    return np.clip(np.vstack(surveyed), box.low, box.high)
