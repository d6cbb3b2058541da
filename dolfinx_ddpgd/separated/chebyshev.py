"""Functions of one parameter, held to round-off as piecewise Chebyshev series."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..base.arrays import Array, largest
from .parameters import Parameter, at_fractions, spans_decades

# The degree of every piece. A function that needs more gets more pieces.
_DEGREE = 24
# The Chebyshev points of the second kind on [-1, 1], in rising order.
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
# The matrix that takes values at the nodes to Chebyshev coefficients.
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# The last so many coefficients measure a piece's error. By symmetry, a single one may vanish.
_TAIL = 4
# The relative error that a fit aims at: a hundred times the machine's precision.
_TIGHTEST_TOL = 2e-14
# A function whose noise is above this relative error is refused.
_LOOSEST_TOL = 1e-8
# More unresolved pieces than this mean that the function's own round-off is above the tolerance.
_MOST_UNRESOLVED = 256
# The factor by which the tolerance is then loosened.
_LOOSENING = 30
# A piece is halved at most so often. It is then shorter than round-off of the range.
_MOST_HALVINGS = 63
# A piece is halved for its steepness at most so often: next to a zero, steepness never ends.
_MOST_HALVINGS_IF_STEEP = 40


@dataclass(frozen=True, eq=False)
class ChebyshevSeries:
    """F functions of one parameter. Plain arrays, so that a file needs no code.

    Each piece is mapped onto [-1, 1], where the basis is ``T_n(s) = cos(n arccos s)``.

    Attributes:
        log: Whether the series are in the logarithm of the parameter.
        breaks: The ends of the K pieces, ``(K + 1,)``; logarithms if ``log``.
        weights: Chebyshev coefficients, ``(K, degree + 1, F)``.
    """

    log: bool
    breaks: Array
    weights: Array

    @property
    def count(self) -> int:
        """The number F of functions."""
        return self.weights.shape[2]

    def __call__(self, values: Array) -> Array:
        """The functions at n values of the parameter, shape ``(n, F)``."""
        return self._evaluate(self.weights, values)

    def at(self, value: float) -> Array:
        """The functions at one value, shape ``(F,)``. Python's floats are faster at this."""
        breaks = self._break_list
        t = math.log(value) if self.log else value
        piece = bisect.bisect_right(breaks, t, 1, len(breaks) - 1) - 1
        left = breaks[piece]
        right = breaks[piece + 1]
        s = 2 * (t - left) / (right - left) - 1
        angle = math.acos(min(max(s, -1.0), 1.0))
        basis = np.cos(angle * self._degrees)
        return basis.dot(self.weights[piece])

    def slope(self, values: Array) -> Array:
        """The derivatives of the functions by the parameter, shape ``(n, F)``."""
        slopes = self._evaluate(self._derivative_weights, values)
        if self.log:
            return slopes / values[:, None]
        return slopes

    def gross(self, values: Array) -> Array:
        """The sums of the magnitudes of the series' coefficients, shape ``(n, F)``.

        The round-off in a function's value is in proportion to this, however small the value is.
        """
        t = np.log(values) if self.log else values
        return np.abs(self.weights).sum(axis=1)[self._pieces(t)]

    def _pieces(self, t: Array) -> Array:
        """The piece that holds each point. The first and the last reach beyond the range."""
        return self.breaks[1:-1].searchsorted(t, "right")

    def _evaluate(self, weights: Array, values: Array) -> Array:
        """The sums of series on the same pieces as these, with other ``weights``."""
        t = np.log(values) if self.log else values
        one_piece = len(weights) == 1
        piece = 0 if one_piece else self._pieces(t)
        left = self.breaks[piece]
        right = self.breaks[piece + 1]
        s = 2 * (t - left) / (right - left) - 1
        # np.clip takes longer than these two calls.
        angles = np.arccos(np.minimum(np.maximum(s, -1.0), 1.0))
        basis = np.cos(angles[:, None] * np.arange(weights.shape[1]))
        if one_piece:
            return basis @ weights[0]
        return (basis[:, None] @ weights[piece])[:, 0]

    @cached_property
    def _break_list(self) -> list[float]:
        return self.breaks.tolist()

    @cached_property
    def _degrees(self) -> Array:
        return np.arange(self.weights.shape[1], dtype=float)

    @cached_property
    def _derivative_weights(self) -> Array:
        """The coefficients of the derivatives by the parameter, or by its logarithm."""
        stretch = 2 / np.diff(self.breaks)
        return chebyshev.chebder(self.weights, axis=1) * stretch[:, None, None]


def fit_series(
    function: Callable[[Array], Array], parameter: Parameter, label: str, witness_count: int = 1025
) -> ChebyshevSeries:
    """Resolve a function of one parameter to round-off, by adaptive Chebyshev interpolation.

    A piece is halved until its last coefficients are negligible. Pieces crowd at kinks and jumps.

    Args:
        function: Takes and returns a vector.
        parameter: The function's argument, with its range.
        label: Names the function in messages.
        witness_count: The number of evenly spaced points at which the fit is also checked. They
            catch a narrow feature that falls between a piece's own nodes.

    Raises:
        ValueError: If the function is not finite on the range, or too rough to resolve.
    """
    return _SeriesFit(function, parameter, label, witness_count).series()


class _Interval(NamedTuple):
    """A piece of a parameter's range."""

    left: float
    right: float

    @property
    def middle(self) -> float:
        return (self.left + self.right) / 2

    def nodes(self) -> Array:
        """The interval's Chebyshev points, which round-off must not push out of it."""
        nodes = self.left * (1 - _NODES) / 2 + self.right * (1 + _NODES) / 2
        return np.clip(nodes, self.left, self.right)


class _SeriesFit:
    """The state of ``fit_series``, which has the same arguments."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        parameter: Parameter,
        label: str,
        witness_count: int,
    ) -> None:
        self._function = function
        self._parameter = parameter
        self._label = label

        fractions = np.linspace(0, 1, witness_count)
        evenly = at_fractions(parameter, fractions, log=False)
        by_decades = at_fractions(parameter, fractions, log=spans_decades(parameter))
        self._witnesses = np.union1d(evenly, by_decades)
        self._witness_values = self._sample(self._witnesses)

        self._size = largest(self._witness_values)
        self._tol = _TIGHTEST_TOL

    def series(self) -> ChebyshevSeries:
        """Halve the range, level by level, until every piece has its coefficients."""
        pieces: dict[_Interval, Array] = {}
        pending = [_Interval(self._parameter.low, self._parameter.high)]
        for halvings in range(_MOST_HALVINGS + 1):
            halves = []
            for interval in pending:
                coefficients = self._fit(interval, halvings)
                if coefficients is None:
                    halves.append(_Interval(interval.left, interval.middle))
                    halves.append(_Interval(interval.middle, interval.right))
                else:
                    pieces[interval] = coefficients
            if len(halves) > _MOST_UNRESOLVED:
                self._tol *= _LOOSENING
                if self._tol > _LOOSEST_TOL:
                    raise self._refusal(halves[0].left, "too rough to resolve")
            pending = halves

        intervals = sorted(pieces)
        breaks = [interval.left for interval in intervals] + [self._parameter.high]
        weights = np.array([pieces[interval] for interval in intervals])
        return ChebyshevSeries(False, np.array(breaks), weights[:, :, None])

    def _fit(self, interval: _Interval, halvings: int) -> Array | None:
        """The Chebyshev coefficients on an interval, or None if it must be halved."""
        values = self._sample(interval.nodes())
        peak = largest(values)
        # Values so far above those of all witnesses are taken for a pole.
        if self._size > 0 and peak > 1e9 * self._size:
            raise self._refusal(interval.left, "infinite")

        coefficients = _TO_COEFFICIENTS @ values
        too_steep = halvings < _MOST_HALVINGS_IF_STEEP and self._is_steep(values)
        if not too_steep and self._is_accurate(interval, values, coefficients):
            return coefficients
        if halvings < _MOST_HALVINGS and interval.left < interval.middle < interval.right:
            return None

        # The interval cannot be halved, so it holds a pole or a jump. A constant bridges a jump.
        if peak > 1e6 * self._size:
            raise self._refusal(interval.left, "infinite")
        constant = np.zeros(_DEGREE + 1)
        constant[0] = values[0]
        return constant

    def _is_steep(self, values: Array) -> bool:
        """Whether values of one sign span decades, so that a series would lose the small ones."""
        if not ((values > 0).all() or (values < 0).all()):
            return False
        smallest = np.abs(values).min()
        spans_two_decades = largest(values) > 100 * smallest
        has_died_out = 100 * smallest <= 1e-30 * self._size
        return bool(spans_two_decades and not has_died_out)

    def _is_accurate(self, interval: _Interval, values: Array, coefficients: Array) -> bool:
        """Whether a series has converged, and agrees with the witnesses in its interval."""
        left, right = interval
        within = (self._witnesses > left) & (self._witnesses < right)
        s = 2 * (self._witnesses[within] - left) / (right - left) - 1
        misses = chebyshev.chebval(s, coefficients) - self._witness_values[within]
        # A sum of the series has about ten times the round-off of one coefficient.
        error = max(largest(coefficients[-_TAIL:]), largest(misses) / 10)

        # The round-off of the argument, which is all that is left of k - 49 near 49.
        slope = np.median(np.abs(np.diff(values) / np.diff(_NODES))) * 2 / (right - left)
        noise = 4e-16 * max(abs(left), abs(right)) * slope
        # The error counts against the values here, but is not chased where the function is zero.
        local_size = max(largest(values), 1e-6 * self._size)
        return bool(error <= self._tol * local_size + noise)

    def _sample(self, points: Array) -> Array:
        """The function's values, which must be finite."""
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._function(points), points.shape).astype(float)
        not_finite = ~np.isfinite(values)
        if not_finite.any():
            raise self._refusal(points[not_finite][0], "NaN or infinite")
        return values

    def _refusal(self, value: float, fault: str) -> ValueError:
        name = self._parameter.name
        return ValueError(
            f"the coefficient {self._label} is {fault} at {name} = {value:.6g}; "
            f'narrow the range of "{name}" or change the form'
        )
