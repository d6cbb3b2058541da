"""A run's times and inputs, and its loads' coefficients as polynomials from step to step."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import listed, real_array
from ..base.arrays import Array, offsets
from ..base.errors import ConvergenceError
from ..base.named import by_name
from ..separated.parameters import Box

_DEGREE = 4  # of the pieces, where coefficients are not affine in the inputs
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_WITNESSES = np.array([0.06, 0.33, 0.69])  # fractions of a piece at which it is tried
_STRIDE = 1 / 16  # of its range, the most that an input moves in one such piece
_MOST_HALVINGS = 40  # a jump inside a step is then narrowed to 1e-12 of it
_MOST_ENTRIES = 2e8  # of all pieces' polynomials


def read_times(given: Any) -> Array:
    """A caller's times."""
    times = real_array(given, "times")
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError(f"times must be a 1D array of finite numbers, not {given!r:.60}")
    for i in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise ValueError(
            f"times go backwards, from {times[i]:g} to {times[i + 1]:g} at index {i + 1}; sort "
            "them, and repeat a time for a jump"
        )
    return times


def read_inputs(box: Box, given: Any, count: int, constant: Array) -> Array:
    """A caller's values at each of ``count`` times. The ``constant`` parameters may not change."""
    named, arrays = by_name(given, box.names), set()
    if named is not None:
        for name in (name for name in box.names if name in named):
            shape = np.shape(real_array(named[name], f'the values of "{name}"'))
            if shape not in ((), (count,)):
                raise ValueError(
                    f'"{name}" has shape {shape}, but there are {count} times; pass one number, '
                    "or one for each time"
                )
            # A table must repeat a constant, so only in a dictionary is an array a mistake.
            arrays |= {name} if shape and isinstance(given, Mapping) else set()
    many = named is not None or np.ndim(real_array(given, "parameter values")) == 2
    values = np.atleast_2d(box.read(given, many and bool(box.names)))
    if len(values) not in (1, count):
        raise ValueError(f"there are {len(values)} rows of values for {count} times")
    changing = [
        box.names[k] for k in constant if box.names[k] in arrays or np.ptp(values[:, k]) > 0
    ]
    if changing:
        raise ValueError(
            f"parameter {listed(changing)} changes the operator or the mass, so it must be one "
            "number in a run; start a new run from history[-1] where it changes"
        )
    return np.ascontiguousarray(np.broadcast_to(values, (count, len(box.names))))


class Signal(NamedTuple):
    """R functions of time. They may jump in a step of length 0.

    Attributes:
        steps: The lengths of the S steps.
        powers: ``(S, degree + 1, R)``: the factor of each power of the fraction of a step.
        shown: For each of the caller's times, the number of steps before it.
        values: The functions at those times.
    """

    steps: Array
    powers: Array
    shown: Array
    values: Array

    @property
    def samples(self) -> Array:
        """Rows that span all values that the functions take."""
        return np.vstack([self.values, *self.powers.swapaxes(0, 1)])

    def slopes(self) -> Array:
        """Their derivatives at those times: from the left, but from the right after a jump."""
        slopes = np.zeros(self.values.shape)
        degrees, lasting = np.arange(self.powers.shape[1]), np.append(self.steps, 0.0) > 0
        after = lasting[self.shown]
        slopes[after] = self.powers[self.shown[after], 1] / self.steps[self.shown[after], None]
        before = self.shown[lasting[self.shown - 1]] - 1
        slopes[lasting[self.shown - 1]] = degrees @ self.powers[before] / self.steps[before, None]
        return slopes


class Coefficient(NamedTuple):
    """Functions of the parameters, and a label that those of one sampled vector share."""

    at: Callable[[Array], Array]
    families: Array

    def scales(self, samples: Array) -> Array:
        """The size of each: the largest in its family, among some rows of samples."""
        largest = np.zeros(self.families.max(initial=0) + 1)
        np.maximum.at(largest, self.families, np.abs(samples).max(axis=0, initial=0.0))
        return np.where(largest > 0, largest, 1.0)[self.families]

    def directions(self, samples: Array, tol: float) -> Array:
        """Few rows that span the samples, far more closely than ``tol``."""
        if not samples.size:
            return samples[:0]
        scales = self.scales(samples)
        _, sizes, axes = np.linalg.svd(np.linalg.qr(samples / scales, "r"), full_matrices=False)
        return axes[sizes > max(1e-3 * tol, 1e-13) * sizes[0]] * scales


def signal_of(
    coefficient: Coefficient, box: Box, times: Array, values: Array, tol: float
) -> Signal:
    """The functions along inputs that are linear between the times, to ``tol``."""
    steps, columns = np.diff(times), np.ascontiguousarray(values.T)
    low, high = columns.min(axis=1), columns.max(axis=1)
    affine = _is_affine(coefficient, low, high)
    known = _interpolated(coefficient, values, low, high) if affine else coefficient.at(values)
    moves = np.abs(np.diff(columns)) / (box.high - box.low)[:, None]
    strides = moves.max(axis=0, initial=0.0) * (steps > 0)
    if affine or not strides.any():
        linear = np.stack([known[:-1], np.diff(known, axis=0)], axis=1)
        return Signal(steps, linear, np.arange(len(times)), known)

    # Pieces are kept as the interval that they lie in, and their two fractions of it.
    counts = np.maximum(np.ceil(strides / _STRIDE), 1).astype(np.int64)
    interval = np.repeat(np.arange(len(steps)), counts)
    width = 1 / counts[interval]
    start = (np.arange(len(interval)) - offsets(counts)[interval]) * width
    done, scales = [], coefficient.scales(known)
    for halvings in range(_MOST_HALVINGS + 1):
        if len(interval) * known.shape[1] * len(_NODES) > _MOST_ENTRIES:
            raise ConvergenceError(
                "the loads change too fast along these inputs to be followed in one run; split "
                "it, and start each part from history[-1]"
            )
        fractions = start[:, None] + width[:, None] * np.append(_NODES, _WITNESSES)
        points = (
            values[interval, None] + fractions[..., None] * np.diff(values, axis=0)[interval, None]
        )
        flat = coefficient.at(np.clip(points.reshape(-1, len(box.names)), box.low, box.high))
        scales = np.maximum(scales, coefficient.scales(flat) * flat.any(axis=0))
        fitted, tried = np.split(flat.reshape(*fractions.shape, -1), [len(_NODES)], axis=1)
        powers = _FIT @ fitted
        missed = np.abs(np.vander(_WITNESSES, len(_NODES), True) @ powers - tried) / scales
        good = (
            (missed.max(axis=(1, 2)) <= tol) | (steps[interval] == 0) | (halvings == _MOST_HALVINGS)
        )
        done.append((interval[good], start[good], width[good], powers[good]))
        if good.all():
            break
        interval, width = np.repeat(interval[~good], 2), np.repeat(width[~good], 2) / 2
        start = np.repeat(start[~good], 2) + width * np.resize([0, 1], len(width))
    interval, start, width, powers = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((start, interval))
    return Signal(
        (steps[interval] * width)[order], powers[order], offsets(np.bincount(interval)), known
    )


def _interpolated(coefficient: Coefficient, values: Array, low: Array, high: Array) -> Array:
    """Affine functions at many rows, from one corner of the inputs' box and its neighbours."""
    varying = np.flatnonzero(high > low)
    corners = np.tile(low, (1 + len(varying), 1))
    corners[1 + np.arange(len(varying)), varying] = high[varying]
    at_corners = coefficient.at(corners)
    shares = (values[:, varying] - low[varying]) / (high - low)[varying]
    return at_corners[0] + shares @ (at_corners[1:] - at_corners[0])


def _is_affine(coefficient: Coefficient, low: Array, high: Array) -> bool:
    """Whether the functions are so in the box that the inputs span."""
    rng = np.random.default_rng(0)
    first, second = rng.uniform(low, high, (2, 64, len(low)))
    first[0], second[0], share = low, high, rng.random((64, 1))
    ends = coefficient.at(first), coefficient.at(second)
    between = coefficient.at(first + share * (second - first))
    missed = np.abs(between - ends[0] - share * (ends[1] - ends[0]))
    return bool((missed <= 1e-12 * coefficient.scales(np.vstack(ends))).all())
