"""The loads' coefficients y: as a function of the parameters, and as one of time during a run.

Everything that drives a run is separated, as ``sum_r y_r(mu) b_r``: the right-hand side and the
boundary values. The inputs mu(t) are linear between the caller's times. If y is affine in them,
it is linear there too. Otherwise each interval is cut into pieces on which a polynomial follows y.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, offsets
from ..base.errors import ConvergenceError
from ..separated.parameters import Box

# The degree of the pieces. Halving one then divides its error by 32.
_DEGREE = 4
# The fractions of a piece at which y is interpolated: the Chebyshev-Lobatto points.
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
# Takes the values at the nodes to the coefficients of the powers 0, 1, ... of the fraction.
_INTERPOLATION = np.linalg.inv(np.vander(_NODES, increasing=True))
# The fractions at which a piece is checked. They lie between the nodes, and not symmetrically.
_WITNESSES = np.array([0.06, 0.33, 0.69])
# An input moves by at most this share of its range in a piece, lest the samples miss a feature.
_LONGEST_STRIDE = 1 / 16
# No polynomial follows a jump. So many halvings narrow its piece to 1e-12 of the first length.
_MOST_HALVINGS = 40
# The polynomials of one round of halving may have so many coefficients, which take 1.6 GB.
_MOST_ENTRIES = 2e8
# The number of random chords along which y is tested for being affine.
_CHORD_COUNT = 64
# An affine function leaves its chords by no more than this share of its size.
_AFFINE_ROUND_OFF = 1e-12
# A small load can cause a large response, so directions of y are kept down to this share of tol.
_DIRECTION_SHARE_OF_TOL = 1e-3
# Singular values below this share of the largest are round-off.
_RANK_ROUND_OFF = 1e-13


class LoadLaw(NamedTuple):
    """The loads' R coefficients y as a function of the parameters.

    Attributes:
        at: Takes ``(n, P)`` parameter values to ``(n, R)`` coefficients.
        families: A label for each coefficient. The terms of one sampled vector share theirs.
    """

    at: Callable[[Array], Array]
    families: Array

    def scales(self, samples: Array) -> Array:
        """A positive size for each coefficient, from ``(n, R)`` samples of y.

        It is the largest of its family, since the last terms of an expansion matter only as much
        as they are large beside the first.
        """
        of_coefficients = np.abs(samples).max(axis=0, initial=0.0)
        of_families = np.zeros(self.families.max(initial=0) + 1)
        np.maximum.at(of_families, self.families, of_coefficients)
        of_families = np.where(of_families > 0, of_families, 1.0)
        return of_families[self.families]

    def directions(self, samples: Array, tol: float) -> Array:
        """Few rows that span ``(n, R)`` samples of y far more closely than ``tol``, by POD."""
        if not samples.size:
            return samples[:0]
        scales = self.scales(samples)
        # The triangle has the samples' singular values and right vectors, and far fewer rows.
        triangle = np.linalg.qr(samples / scales, "r")
        _, singular_values, axes = np.linalg.svd(triangle, full_matrices=False)
        least_share = max(_DIRECTION_SHARE_OF_TOL * tol, _RANK_ROUND_OFF)
        significant = singular_values > least_share * singular_values[0]
        return axes[significant] * scales


class LoadSignal(NamedTuple):
    """The loads' R coefficients y(t) during a run: a polynomial in each of S steps.

    Each of the caller's T times lies between two steps. A jump is a step of length 0.

    Attributes:
        step_lengths: Shape ``(S,)``.
        polynomials: Shape ``(S, degree + 1, R)``. When the fraction s of step i has passed, y is
            ``sum_j polynomials[i, j] s^j``.
        steps_before: The number of steps before each of the caller's times, shape ``(T,)``.
        values: y at the caller's times, shape ``(T, R)``.
    """

    step_lengths: Array
    polynomials: Array
    steps_before: Array
    values: Array

    @classmethod
    def constant(cls, y: Array, step_lengths: Array) -> "LoadSignal":
        """The signal that keeps one value, with a time before and after each step."""
        step_count = len(step_lengths)
        return cls(
            step_lengths=step_lengths,
            polynomials=np.tile(y, (step_count, 1, 1)),
            steps_before=np.arange(step_count + 1),
            values=np.tile(y, (step_count + 1, 1)),
        )

    @property
    def duration(self) -> float:
        """The time from the start of the first step to the end of the last."""
        return float(self.step_lengths.sum())

    @property
    def samples(self) -> Array:
        """Rows that span all values that y takes."""
        by_power = self.polynomials.swapaxes(0, 1)
        return np.vstack([self.values, *by_power])

    def slopes(self) -> Array:
        """dy/dt at the caller's times: from the left, but from the right after a jump."""
        slopes = np.zeros(self.values.shape)
        # The added entry stands for the missing steps after the last time and before the first.
        takes_time = np.append(self.step_lengths > 0, False)

        # At the start of a step, where s = 0, only the linear term has a slope.
        has_next = takes_time[self.steps_before]
        next_steps = self.steps_before[has_next]
        slopes[has_next] = self.polynomials[next_steps, 1] / self.step_lengths[next_steps, None]

        # At the end of a step, where s = 1, the slope of s^j is j.
        has_previous = takes_time[self.steps_before - 1]
        previous_steps = self.steps_before[has_previous] - 1
        powers = np.arange(self.polynomials.shape[1])
        by_fraction = powers @ self.polynomials[previous_steps]
        slopes[has_previous] = by_fraction / self.step_lengths[previous_steps, None]
        return slopes


def signal_of(law: LoadLaw, box: Box, times: Array, inputs: Array, tol: float) -> LoadSignal:
    """y(t) to the relative error ``tol``, for ``(T, P)`` inputs that are linear between times."""
    durations = np.diff(times)
    by_parameter = np.ascontiguousarray(inputs.T)  # NumPy reduces long rows faster than columns
    low = by_parameter.min(axis=1)
    high = by_parameter.max(axis=1)
    if _is_affine(law, low, high):
        return _linear_signal(durations, _affine_values(law, inputs, low, high))

    values = law.at(inputs)
    # An interval's stride is the largest share of its range that an input crosses in it.
    shares_crossed = np.abs(np.diff(by_parameter)) / (box.high - box.low)[:, None]
    strides = shares_crossed.max(axis=0, initial=0.0)
    strides[durations == 0] = 0  # a jump takes no time, so its path does not matter
    if not strides.any():
        return _linear_signal(durations, values)

    pieces = _Pieces.equal(np.maximum(np.ceil(strides / _LONGEST_STRIDE), 1).astype(np.int64))
    pieces, polynomials = _fit_adaptively(law, box, inputs, durations, pieces, values, tol)
    in_time_order = np.lexsort((pieces.start, pieces.interval))
    step_lengths = durations[pieces.interval] * pieces.width
    return LoadSignal(
        step_lengths=step_lengths[in_time_order],
        polynomials=polynomials[in_time_order],
        steps_before=offsets(np.bincount(pieces.interval)),
        values=values,
    )


def _linear_signal(durations: Array, values: Array) -> LoadSignal:
    """The signal that is linear between its values at the caller's times."""
    polynomials = np.stack([values[:-1], np.diff(values, axis=0)], axis=1)
    return LoadSignal(durations, polynomials, np.arange(len(values)), values)


def _is_affine(law: LoadLaw, low: Array, high: Array) -> bool:
    """Whether y is affine in the box between two corners, judged along random chords."""
    rng = np.random.default_rng(0)
    starts, ends = rng.uniform(low, high, (2, _CHORD_COUNT, len(low)))
    # One chord is the diagonal, so that a threshold next to a corner is seen too.
    starts[0] = low
    ends[0] = high
    fractions = rng.random((_CHORD_COUNT, 1))
    between = starts + fractions * (ends - starts)

    samples = law.at(np.concatenate([starts, ends, between]))
    at_starts, at_ends, at_between = samples.reshape(3, _CHORD_COUNT, samples.shape[1])
    deviations = np.abs(at_between - at_starts - fractions * (at_ends - at_starts))
    scales = law.scales(np.concatenate([at_starts, at_ends]))
    return bool((deviations <= _AFFINE_ROUND_OFF * scales).all())


def _affine_values(law: LoadLaw, inputs: Array, low: Array, high: Array) -> Array:
    """An affine y at many inputs, from the lowest corner of their box and its neighbours.

    The law may be costly even so, in the parameters that stay constant. So it is evaluated only at
    those few corners.
    """
    varying = np.flatnonzero(high > low)
    corners = np.tile(low, (1 + len(varying), 1))
    corners[1 + np.arange(len(varying)), varying] = high[varying]
    at_corners = law.at(corners)
    at_lowest = at_corners[0]
    rises = at_corners[1:] - at_lowest
    fractions = (inputs[:, varying] - low[varying]) / (high - low)[varying]
    return at_lowest + fractions @ rises


class _Pieces(NamedTuple):
    """Pieces of the intervals between the caller's times. Each array has an entry for each piece.

    Attributes:
        interval: The interval in which the piece lies.
        start: The fraction of that interval at which it starts.
        width: The fraction of that interval that it covers.
    """

    interval: Array
    start: Array
    width: Array

    @classmethod
    def equal(cls, counts: Array) -> "_Pieces":
        """Each interval cut into so many pieces of one width."""
        interval = np.repeat(np.arange(len(counts)), counts)
        width = 1 / counts[interval]
        place_in_interval = np.arange(len(interval)) - offsets(counts)[interval]
        return cls(interval, place_in_interval * width, width)

    @classmethod
    def joined(cls, batches: list["_Pieces"]) -> "_Pieces":
        """The pieces of all batches, one batch after the other."""
        return cls(
            interval=np.concatenate([batch.interval for batch in batches]),
            start=np.concatenate([batch.start for batch in batches]),
            width=np.concatenate([batch.width for batch in batches]),
        )

    def where(self, chosen: Array) -> "_Pieces":
        """The pieces for which ``chosen`` is true."""
        return _Pieces(self.interval[chosen], self.start[chosen], self.width[chosen])

    def halved(self) -> "_Pieces":
        """The two halves of each piece."""
        width = np.repeat(self.width, 2) / 2
        start = np.repeat(self.start, 2)
        start[1::2] += width[1::2]
        return _Pieces(np.repeat(self.interval, 2), start, width)

    def inputs_at(self, fractions: Array, inputs: Array) -> Array:
        """The inputs at some fractions of each piece, shape ``(pieces, fractions, P)``."""
        of_interval = self.start[:, None] + self.width[:, None] * fractions
        at_start = inputs[self.interval]
        change = inputs[self.interval + 1] - at_start
        return at_start[:, None] + of_interval[:, :, None] * change[:, None]


def _fit_adaptively(
    law: LoadLaw,
    box: Box,
    inputs: Array,
    durations: Array,
    pieces: _Pieces,
    values: Array,
    tol: float,
) -> tuple[_Pieces, Array]:
    """Halve pieces until a polynomial follows y on each. Returns both, in no order of time.

    Args:
        law: y as a function of the inputs.
        box: The ranges of the inputs.
        inputs: The inputs at the caller's times.
        durations: The lengths of the intervals between those times.
        pieces: The pieces to start from.
        values: y at the caller's times.
        tol: The error of a polynomial, relative to the largest y that has been seen.
    """
    accepted_pieces = []
    accepted_polynomials = []
    scales = law.scales(values)
    for halvings in range(_MOST_HALVINGS + 1):
        if len(pieces.interval) * len(_NODES) * len(scales) > _MOST_ENTRIES:
            raise ConvergenceError(
                "the loads change too fast along these inputs to be followed in one run; split "
                "it, and start each part from history[-1]"
            )
        points = pieces.inputs_at(np.append(_NODES, _WITNESSES), inputs)
        # Round-off can put a point just outside the box.
        samples = law.at(np.clip(points.reshape(-1, len(box.names)), box.low, box.high))
        # A coefficient that vanishes at all of these points tells nothing new of its size.
        scales = np.maximum(scales, np.where(samples.any(axis=0), law.scales(samples), 0.0))

        polynomials, errors = _interpolate(samples.reshape(*points.shape[:2], -1), scales)
        is_jump = durations[pieces.interval] == 0
        accepted = (errors <= tol) | is_jump | (halvings == _MOST_HALVINGS)
        accepted_pieces.append(pieces.where(accepted))
        accepted_polynomials.append(polynomials[accepted])
        if accepted.all():
            break
        pieces = pieces.where(~accepted).halved()
    return _Pieces.joined(accepted_pieces), np.concatenate(accepted_polynomials)


def _interpolate(samples: Array, scales: Array) -> tuple[Array, Array]:
    """Each piece's polynomial through the nodes, and its largest relative error at the witnesses.

    ``samples`` has the shape ``(pieces, nodes + witnesses, R)``.
    """
    at_nodes = samples[:, : len(_NODES)]
    at_witnesses = samples[:, len(_NODES) :]
    polynomials = _INTERPOLATION @ at_nodes
    predicted = np.vander(_WITNESSES, _DEGREE + 1, increasing=True) @ polynomials
    errors = np.abs(predicted - at_witnesses) / scales
    return polynomials, errors.max(axis=(1, 2))
