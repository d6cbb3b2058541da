"""Places in the parameter box at which a term does what random samples seldom show.

A Robin coefficient in [0, 1e6] acts mostly below 100, and a load may be switched on in a narrow
window. Coefficients are cheap, so they are surveyed at thousands of points, and each one's values
are sorted into classes. A point of a class that is rare among ordinary samples is a landmark.
"""

import numpy as np

from ..base.arrays import Array, grouped
from .coefficients import Coefficients
from .parameters import Box

_ORDINARY, _SURVEYED = 512, 8192  # points
_RARE = 0.02  # share of the ordinary samples below which a class is rare
_LEVELS = 6  # equal classes between a coefficient's least and largest values
_DECADES = 14  # below its largest value, the most that are told apart
_FOR_EACH_CLASS = 4  # landmarks
_SAMPLED = 8  # terms of one family beyond which they are modes of a sampled vector


def landmarks(
    box: Box, coefficients: Coefficients, sizes: Array | None = None, negligible: float = 0.0
) -> Array:
    """Rows of values, with NaN for the parameters that do not matter to that landmark.

    Args:
        box: The parameters.
        coefficients: Of a load's or of an operator's terms.
        sizes: For an operator, that of each term's matrix.
        negligible: The share of another term below which one has no effect. An operator's classes
            are also the decades above that.
    """
    found = [np.zeros((0, len(box.names)))]
    if not len(coefficients.used):
        return found[0]
    rng = np.random.default_rng(12)
    points = np.vstack([box.trials(rng, _ORDINARY), _survey(box, coefficients, rng)])
    values, families = coefficients(points), coefficients.families
    floors = None if sizes is None else _floors(values[:_ORDINARY], sizes, negligible)
    for term in np.flatnonzero(np.bincount(families)[families] <= _SAMPLED):
        own, reads = values[:, term], coefficients.dependence[term]
        if not np.ptp(own) > 0:
            continue
        labels = [np.minimum(_LEVELS * (own - own.min()) / np.ptp(own), _LEVELS - 1)]
        if floors is not None and np.isfinite(floors[term]):
            floor = max(floors[term], np.abs(own).max() / 10.0**_DECADES)
            labels.append(np.sign(own) * np.log10(np.maximum(np.abs(own) / floor, 1.0)))
        for label in labels:
            for _, members in grouped(label.astype(np.int64) + _DECADES):
                if (members < _ORDINARY).sum() < _RARE * _ORDINARY:
                    chosen = rng.choice(members, _FOR_EACH_CLASS)
                    found.append(np.where(reads, points[chosen], np.nan))
    return np.vstack(found)


def _floors(ordinary: Array, sizes: Array, negligible: float) -> Array:
    """For each term, the coefficient below which it is lost beside the weakest of the others."""
    typical = np.median(np.abs(ordinary), axis=0) * sizes
    typical = np.append(np.where(typical > 0, typical, np.inf), np.inf)
    weakest, next_weakest = np.sort(typical)[:2]
    others = np.where(typical[:-1] == weakest, next_weakest, weakest)
    with np.errstate(divide="ignore"):
        return negligible * others / sizes


def _survey(box: Box, coefficients: Coefficients, rng: np.random.Generator) -> Array:
    """Uniform points, points that approach zero by decades, and a point in each series' pieces."""
    points = rng.uniform(box.low, box.high, (_SURVEYED, len(box.names)))
    some = points[: _SURVEYED // 4]
    shrunk = some / 10.0 ** rng.uniform(0, _DECADES, some.shape)
    some[:] = np.where(rng.random(some.shape) < 0.5, shrunk, some)
    found = [points]
    for series, k in zip(coefficients.series, coefficients.arguments, strict=True):
        middles = (series.breaks[1:] + series.breaks[:-1]) / 2
        found.append(points[rng.integers(_SURVEYED, size=len(middles))])
        found[-1][:, k] = np.exp(middles) if series.log else middles
    return np.clip(np.vstack(found), box.low, box.high)
