"""Functions of one parameter, held to round-off as piecewise Chebyshev series."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ..base.arrays import Array, largest
from .parameters import Parameter, at_fractions, spans_decades

_DEGREE = 24
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


@dataclass(frozen=True, eq=False)
class ChebyshevSeries:
    """F functions of one parameter. Plain arrays, so that a file needs no code.

    Attributes:
        log: Whether the series are in the logarithm of the parameter.
        breaks: The ends of the K pieces, ``(K + 1,)``.
        weights: Chebyshev coefficients, ``(K, degree + 1, F)``.
    """

    log: bool
    breaks: Array
    weights: Array

    @property
    def count(self) -> int:
        """F."""
        return self.weights.shape[2]

    def __call__(self, values: Array) -> Array:
        """The functions at ``values``, shape ``(n, F)``."""
        return self._sum(self.weights, values)

    def at(self, value: float) -> Array:
        """The functions at one value, shape ``(F,)``."""
        breaks, degrees = self._plain
        t = math.log(value) if self.log else value
        piece = bisect.bisect_right(breaks, t, 1, len(breaks) - 1) - 1
        s = 2 * (t - breaks[piece]) / (breaks[piece + 1] - breaks[piece]) - 1
        return np.cos(math.acos(min(max(s, -1.0), 1.0)) * degrees).dot(self.weights[piece])

    @cached_property
    def _plain(self) -> tuple[list[float], Array]:
        return self.breaks.tolist(), np.arange(float(self.weights.shape[1]))

    def gross(self, values: Array) -> Array:
        """The sizes of the sums that give them, to which their round-off is in proportion."""
        piece = self.breaks[1:-1].searchsorted(np.log(values) if self.log else values, "right")
        return np.abs(self.weights).sum(axis=1)[piece]

    def slope(self, values: Array) -> Array:
        """Their derivatives, shape ``(n, F)``."""
        slopes = self._sum(self._derived, values)
        return slopes / values[:, None] if self.log else slopes

    @cached_property
    def _derived(self) -> Array:
        return chebyshev.chebder(self.weights, axis=1) * (2 / np.diff(self.breaks))[:, None, None]

    def _sum(self, series: Array, values: Array) -> Array:
        t = np.log(values) if self.log else values
        piece = self.breaks[1:-1].searchsorted(t, "right") if len(series) > 1 else 0
        left = self.breaks[piece]
        s = 2 * (t - left) / (self.breaks[piece + 1] - left) - 1
        angles = np.arccos(np.minimum(np.maximum(s, -1.0), 1.0))
        basis = np.cos(angles[:, None] * np.arange(series.shape[1]))
        return basis @ series[0] if len(series) == 1 else (basis[:, None] @ series[piece])[:, 0]


def fit_series(
    function: Callable[[Array], Array], parameter: Parameter, label: str, witness_count: int = 1025
) -> ChebyshevSeries:
    """Resolve a vectorised function to round-off, halving pieces at kinks and jumps."""

    def refuse(value: float, what: str) -> ValueError:
        return ValueError(
            f"the coefficient {label} is {what} at {parameter.name} = {value:.6g}; "
            f'narrow the range of "{parameter.name}" or change the form'
        )

    def sample(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(function(points), points.shape).astype(float)
        if not np.isfinite(values).all():
            raise refuse(points[~np.isfinite(values)][0], "NaN or infinite")
        return values

    # Witnesses catch a narrow feature that falls between a piece's own nodes.
    fractions = np.linspace(0, 1, witness_count)
    witnesses = np.union1d(
        at_fractions(parameter, fractions, False),
        at_fractions(parameter, fractions, spans_decades(parameter)),
    )
    seen = sample(witnesses)
    size, tol = largest(seen), 2e-14
    pending, pieces = [(parameter.low, parameter.high)], []
    for depth in range(64):
        unresolved = []
        for a, b in pending:
            values = sample(np.clip(a * (1 - _NODES) / 2 + b * (1 + _NODES) / 2, a, b))
            # The round-off of the argument, which is all that is left of k - 49 near 49.
            slope = np.median(np.abs(np.diff(values) / np.diff(_NODES))) * 2 / (b - a)
            noise = 4e-16 * max(abs(a), abs(b)) * slope
            series = _FIT @ values
            within = (witnesses > a) & (witnesses < b)
            missed = chebyshev.chebval(2 * (witnesses[within] - a) / (b - a) - 1, series)
            error = max(largest(series[-4:]), largest(missed - seen[within]) / 10)
            # A piece over which the function spans decades would lose its small values.
            steep = abs(np.sign(values).sum()) == len(values) and depth < 40
            steep = steep and largest(values) > 100 * np.abs(values).min() > 1e-30 * size
            if not steep and error <= tol * max(largest(values), 1e-6 * size) + noise:
                pieces.append((a, series))
            elif a < (a + b) / 2 < b and depth < 63:
                unresolved += [(a, (a + b) / 2), ((a + b) / 2, b)]
            elif largest(values) > 1e6 * size:
                raise refuse(a, "infinite")
            else:
                pieces.append((a, np.eye(_DEGREE + 1)[0] * values[0]))
            if largest(values) > 1e9 * size > 0:
                raise refuse(a, "infinite")
        if len(unresolved) > 256:  # the function's own round-off is above the tolerance
            tol *= 30
            if tol > 1e-8:
                raise refuse(unresolved[0][0], "too rough to resolve")
        pending = unresolved
    pieces.sort(key=lambda piece: piece[0])
    breaks = np.array([a for a, _ in pieces] + [parameter.high])
    return ChebyshevSeries(False, breaks, np.array([series for _, series in pieces])[:, :, None])
