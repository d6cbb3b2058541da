"""The exact integration of ``dp/dt = y(t) @ forcing - rates p``, for a piecewise polynomial y.

In a step of length h, let ``y = sum_j c_j s^j``, where s is the fraction that has passed. Variation
of constants gives, for a mode with ``x = -h rate``::

    p(end) = exp(x) p(start) + h sum_j I_j(x) (c_j @ forcing)
    I_j(x) = int_0^1 exp(x (1 - s)) s^j ds = j! phi_{j+1}(x)

The phi are the functions of exponential integrators (Hochbruck and Ostermann, Acta Numerica, 2010).
Here ``exp(x)`` is called the step's *decay*, and the sum its *increment*. So the states obey the
recurrence ``p[i + 1] = decay[i] p[i] + increment[i]``, with no error however long a step is.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..base.arrays import Array
from .loads import LoadSignal

# Lengths of steps that differ by less than this share are one, as those of np.linspace should be.
_LENGTH_ROUND_OFF = 1e-9
# Below this |x| the recurrence for I_j cancels digits, and a Taylor series serves.
_SERIES_RADIUS = 0.5
# Within that radius, the first term that is left out is below 1e-16.
_SERIES_TERMS = 14
# Up to so many lengths of step, each gets a matrix product of its own. For 10,000 steps of 1 to 4
# lengths that is 2.5 to 4 times faster; where all lengths differ, it is 1.5 times slower.
_FEW_LENGTHS = 8
# The matrix exponentials of so many lengths of step are kept. Uneven times would fill the memory.
_MOST_KEPT_EXPONENTIALS = 9


class StepKinds(NamedTuple):
    """Steps, sorted into kinds by their lengths.

    Attributes:
        lengths: The length of each kind.
        of_step: The kind of each step.
    """

    lengths: Array
    of_step: Array


def are_equal(step_lengths: Array) -> bool:
    """Whether all steps have one length, but for round-off."""
    return bool(np.ptp(step_lengths) <= _LENGTH_ROUND_OFF * step_lengths[0])


def step_kinds(step_lengths: Array) -> StepKinds:
    """The kinds of some steps. A kind has the mean length of its steps, so no time is lost."""
    if are_equal(step_lengths):
        return StepKinds(step_lengths.mean(keepdims=True), np.zeros(len(step_lengths), np.int64))
    logarithms = np.log(np.maximum(step_lengths, 1e-300))  # a jump has the length 0
    _, of_step = np.unique(np.rint(logarithms / _LENGTH_ROUND_OFF), return_inverse=True)
    mean_lengths = np.bincount(of_step, step_lengths) / np.bincount(of_step)
    return StepKinds(mean_lengths, of_step)


def stretch_length(step_count: int) -> int:
    """The least n for which n stretches of n steps hold a run."""
    return math.isqrt(step_count - 1) + 1


def power_integrals(x: Array, power_count: int) -> Array:
    """``I_j(x)`` for j below ``power_count``: shape ``(n, power_count, m)`` for ``(n, m)`` x.

    Integration by parts gives ``I_0 = (exp(x) - 1) / x`` and ``I_j = (j I_{j-1} - 1) / x``.
    Near 0, ``I_j = sum_k j! x^k / (j + 1 + k)!`` is summed instead.
    """
    integrals = np.empty((len(x), power_count, x.shape[1]), x.dtype)
    is_small = np.abs(x) < _SERIES_RADIUS
    small_x = x[is_small]
    large_x = np.where(is_small, 1.0, x)  # what the recurrence makes of the 1 is overwritten
    by_parts = (np.exp(large_x) - 1) / large_x
    for j in range(power_count):
        if j > 0:
            by_parts = (j * by_parts - 1) / large_x
        series = [math.factorial(j) / math.factorial(j + 1 + k) for k in range(_SERIES_TERMS)]
        integrals[:, j] = by_parts
        integrals[:, j][is_small] = np.polyval(series[::-1], small_x)
    return integrals


def step_weights(rates: Array, lengths: Array, power_count: int) -> Array:
    """``h I_j(-h rate)`` for each length h, shape ``(lengths, power_count, modes)``."""
    exponents = -lengths[:, None] * rates
    return lengths[:, None, None] * power_integrals(exponents, power_count)


def gain_matrix(weights: Array, forcing: Array) -> Array:
    """The matrix that takes a step's polynomial, flattened, to its increment.

    Args:
        weights: The ``step_weights`` of the step's length, shape ``(powers, modes)``.
        forcing: Shape ``(R, modes)``.
    """
    gains = weights[:, None] * forcing
    return gains.reshape(len(weights) * len(forcing), forcing.shape[1])


def modal_states(rates: Array, initial: Array, forcing: Array, signal: LoadSignal) -> Array:
    """The initial state and that after each of S steps, for diagonal rates: ``(1 + S, modes)``."""
    step_count = len(signal.step_lengths)
    kinds = step_kinds(signal.step_lengths)
    side = stretch_length(step_count)

    # One array holds the increments, and then the states. Idle steps fill the last stretches.
    states = np.empty((1 + side * side, len(rates)), np.result_type(rates, forcing, initial))
    states[0] = initial
    _write_increments(rates, forcing, signal.polynomials, kinds, out=states[1 : 1 + step_count])
    states[1 + step_count :] = 0

    decays = np.exp(-kinds.lengths[:, None] * rates)
    stretches = states[1:].reshape(side, side, len(rates))
    _scan(initial, stretches, decays, np.resize(kinds.of_step, (side, side)))
    return states[: 1 + step_count]


def _write_increments(
    rates: Array, forcing: Array, polynomials: Array, kinds: StepKinds, out: Array
) -> None:
    """Write the state that each step reaches from rest, a row for each step."""
    step_count, power_count, _ = polynomials.shape
    weights = step_weights(rates, kinds.lengths, power_count)
    if len(kinds.lengths) > _FEW_LENGTHS:
        out[:] = 0
        for j in range(power_count):
            out += weights[kinds.of_step, j] * (polynomials[:, j] @ forcing)
        return

    # All steps are first taken to be of the commonest kind, which needs no copy of their rows.
    flattened = polynomials.reshape(step_count, -1)
    commonest = np.bincount(kinds.of_step).argmax()
    np.matmul(flattened, gain_matrix(weights[commonest], forcing), out=out)
    for kind in range(len(kinds.lengths)):
        if kind != commonest:
            steps = np.flatnonzero(kinds.of_step == kind)
            out[steps] = flattened[steps] @ gain_matrix(weights[kind], forcing)


def _scan(initial: Array, stretches: Array, decays: Array, kinds: Array) -> None:
    """Solve ``p[i + 1] = decay[i] p[i] + increment[i]`` in place, by a blocked prefix scan.

    A loop over S steps would call NumPy S times. The recurrence is linear, so all stretches can
    advance side by side, and three loops of sqrt(S) passes do.

    Args:
        initial: The state before the first step.
        stretches: Shape ``(stretches, steps in each, modes)``. Each step's increment is replaced
            by the state after that step.
        decays: The decay over each kind of step, shape ``(kinds, modes)``.
        kinds: The kind of each step, shape ``(stretches, steps in each)``.
    """
    stretch_count, length, mode_count = stretches.shape

    def decays_at(position: int) -> Array:
        """The decay over one step of each stretch; a single row if all steps are equal."""
        return decays if len(decays) == 1 else decays[kinds[:, position]]

    # 1. Each stretch as one long step: its decay, and the state that it reaches from rest.
    stretch_decays = np.ones((1, mode_count))
    stretch_increments = np.zeros((stretch_count, mode_count), stretches.dtype)
    for position in range(length):
        decay = decays_at(position)
        stretch_decays = stretch_decays * decay
        stretch_increments *= decay
        stretch_increments += stretches[:, position]

    # 2. The state at the start of each stretch.
    current = stretch_starts(initial, stretch_decays, stretch_increments)

    # 3. The states within all stretches.
    for position in range(length):
        current *= decays_at(position)
        current += stretches[:, position]
        stretches[:, position] = current


def stretch_starts(initial: Array, decays: Array, increments: Array) -> Array:
    """The state before each stretch, from the decay and the increment of each as a whole.

    ``increments`` has the shape ``(stretches, modes)``. One row of ``decays`` may serve all.
    """
    decays = np.broadcast_to(decays, increments.shape)
    starts = np.empty(increments.shape, np.result_type(initial, increments))
    starts[0] = initial
    for i in range(len(starts) - 1):
        starts[i + 1] = decays[i] * starts[i] + increments[i]
    return starts


def dense_states(rates: Array, initial: Array, forcing: Array, signal: LoadSignal) -> Array:
    """The initial state and that after each of S steps, for a matrix of rates: ``(1 + S, size)``.

    A polynomial solves a linear system too: each derivative drives the one before. With the
    derivatives of y as further states, one matrix exponential makes a whole step (Van Loan,
    "Computing integrals involving the matrix exponential", 1978).
    """
    size = len(rates)
    polynomials = signal.polynomials
    if len(forcing) > size:
        # The entries of y @ forcing are then fewer further states than those of y.
        polynomials = polynomials @ forcing
        forcing = np.eye(size)
    step_count, power_count, _ = polynomials.shape

    # The loads' sizes go into the further states, lest they dominate the matrix's norm.
    scales = np.maximum(np.abs(forcing).max(axis=1, initial=0.0), 1e-300)
    unit_forcing = forcing / scales[:, None]
    # At the start of a step, derivative j by the fraction s is j! c_j.
    factorials = np.array([math.factorial(j) for j in range(power_count)])
    derivatives = (polynomials * factorials[:, None] * scales).reshape(step_count, -1)

    kinds = step_kinds(signal.step_lengths)
    propagators: dict[int, Array] = {}
    states = np.empty((1 + step_count, size))
    states[0] = initial
    for step, kind in enumerate(kinds.of_step.tolist()):
        length = kinds.lengths[kind]
        if kind not in propagators:
            if len(propagators) == _MOST_KEPT_EXPONENTIALS:
                propagators.clear()
            propagators[kind] = _propagator(-length * rates, unit_forcing, power_count)
        augmented_state = np.concatenate([states[step], length * derivatives[step]])
        states[step + 1] = propagators[kind] @ augmented_state
    return states


def _propagator(exponent: Array, forcing: Array, power_count: int) -> Array:
    """The matrix that takes ``(p, q_0, q_1, ...)`` at s = 0 to p at s = 1.

    The system is ``dp/ds = exponent @ p + q_0 @ forcing`` and ``dq_j/ds = q_{j+1}``.
    """
    load_count, size = forcing.shape
    augmented = np.zeros((size + power_count * load_count,) * 2)
    augmented[:size, :size] = exponent
    augmented[:size, size : size + load_count] = forcing.T
    augmented[size:, size:] = np.eye(power_count * load_count, k=load_count)
    return scipy.linalg.expm(augmented)[:size]
