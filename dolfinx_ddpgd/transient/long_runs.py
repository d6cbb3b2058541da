"""A few outputs of a long run with equal steps, without the states at every time.

The steps are cut into stretches of one length. With the decay d of a step, its polynomial c[i] and
the gain matrix G of ``steps``, the state after step k of a stretch is::

    p[k + 1] = d^(k + 1) p[0] + sum_{i <= k} d^(k - i) (c[i] @ G)

So an output is the free decay of the stretch's first state, plus a convolution of its polynomials
with an impulse response. Both are the same matrix product for all stretches, and only the first
state of each is ever formed. With 10,000 steps and 130 to 280 modes, that saves 40% of a run.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Array
from .loads import LoadSignal
from .steps import (
    are_equal,
    gain_matrix,
    modal_states,
    step_weights,
    stretch_length,
    stretch_starts,
)

# Shorter runs gain less than 0.4 ms, and lose if their states are read as well.
_LEAST_STEPS = 400
# The convolution's cost grows with a polynomial's coefficients times the outputs. Beyond so many
# pairs of them, it is faster to form the states.
_MOST_PAIRS = 48
# A decay below exp(-230) = 1e-100 is taken for zero, since subnormal numbers are slow.
_UNDERFLOW_EXPONENT = -230


def is_long_run(signal: LoadSignal) -> bool:
    """Whether a signal has many steps of one length, and a time of the caller's after each."""
    step_count = len(signal.step_lengths)
    if step_count < _LEAST_STEPS or len(signal.steps_before) != 1 + step_count:
        return False
    return are_equal(signal.step_lengths)


class LongRun:
    """Stands for the array of ``modal_states``, which is formed only if its rows are read.

    Args:
        rates: The rate of each mode.
        initial: The state before the first step.
        forcing: The matrix in ``dp/dt = y @ forcing - rates p``.
        signal: y, in steps of one length.
    """

    def __init__(self, rates: Array, initial: Array, forcing: Array, signal: LoadSignal) -> None:
        self._rates = rates
        self._initial = initial
        self._forcing = forcing
        self._signal = signal
        self._step_count = len(signal.step_lengths)
        self._step_length = signal.step_lengths.mean()
        self._side = stretch_length(self._step_count)  # so many stretches, of so many steps

    def __len__(self) -> int:
        return 1 + self._step_count

    def __getitem__(self, indices: Array | slice) -> Array:
        return self._states[indices]

    def __matmul__(self, functionals: Array) -> Array:
        """``states @ functionals``, for a matrix of the shape ``(modes, outputs)``."""
        output_count = functionals.shape[1]
        pair_count = self._signal.polynomials[0].size * output_count
        if not 0 < pair_count <= _MOST_PAIRS:
            return self._states @ functionals
        free = self._stretch_starts @ self._free_decay(functionals)
        driven = self._polynomials @ self._convolution(functionals)
        after_steps = (free + driven).reshape(-1, output_count)
        return np.vstack([self._initial @ functionals, after_steps[: self._step_count]])

    @cached_property
    def _states(self) -> Array:
        return modal_states(self._rates, self._initial, self._forcing, self._signal)

    @cached_property
    def _polynomials(self) -> Array:
        """The polynomials of each stretch's steps, end to end in a row. Zeros fill the last."""
        polynomials = self._signal.polynomials
        padded = np.zeros((self._side**2, *polynomials.shape[1:]))
        padded[: self._step_count] = polynomials
        return padded.reshape(self._side, -1)

    @cached_property
    def _decays(self) -> Array:
        """``d^k`` for k from 0 to the length of a stretch, shape ``(side + 1, modes)``."""
        elapsed = self._step_length * np.arange(self._side + 1)
        exponents = -elapsed[:, None] * self._rates
        decays = np.zeros_like(exponents)
        return np.exp(exponents, out=decays, where=exponents.real > _UNDERFLOW_EXPONENT)

    @cached_property
    def _impulse_states(self) -> Array:
        """``d^k G``: the state k steps after a step in which one coefficient was 1.

        The shape is ``(side, coefficients, modes)``.
        """
        power_count = self._signal.polynomials.shape[1]
        (weights,) = step_weights(self._rates, np.array([self._step_length]), power_count)
        return self._decays[: self._side, None] * gain_matrix(weights, self._forcing)

    @cached_property
    def _stretch_starts(self) -> Array:
        """The state before each stretch, shape ``(side, modes)``."""
        # The first step of a stretch has the longest way to its end.
        at_the_end = self._impulse_states[::-1].reshape(-1, len(self._rates))
        increments = self._polynomials @ at_the_end
        return stretch_starts(self._initial, self._decays[self._side], increments)

    def _free_decay(self, functionals: Array) -> Array:
        """The matrix from a stretch's first state to the outputs after each of its steps."""
        by_mode_and_step = self._decays[1:].T
        by_mode_step_and_output = by_mode_and_step[:, :, None] * functionals[:, None]
        return by_mode_step_and_output.reshape(len(functionals), -1)

    def _convolution(self, functionals: Array) -> Array:
        """The block Toeplitz matrix from a stretch's polynomials to the outputs after each step."""
        side = self._side
        responses = self._impulse_states @ functionals  # (delay, coefficient, output)
        # No output feels a later step, so the delays from 1 - side to -1 get zeros.
        padded = np.concatenate([np.zeros_like(responses[1:]), responses])
        # Step i reaches the outputs after steps 0, 1, ... with the delays -i, 1 - i, ...
        windows = sliding_window_view(padded, side, axis=0)[::-1]
        blocks = windows.swapaxes(2, 3)  # (step, coefficient, later step, output)
        return blocks.reshape(-1, side * functionals.shape[1])
