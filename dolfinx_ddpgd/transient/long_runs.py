"""A few outputs of a long run with equal steps, without the states at every time."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array

_FEW_OUTPUTS = 12
_UNDERFLOW = 1e-100  # smaller powers are taken for zero, since subnormal numbers are slow


class LongRun:
    """The states ``p[i + 1] = decay * p[i] + inputs[i] @ gains``, formed only if they are indexed.

    The steps are cut into stretches of equal length. Within one, an output is the free decay of
    its first state plus a convolution of its inputs, and both are matrix products.

    Args:
        start: The first state.
        decay: Over one step, for each mode.
        inputs: A row for each step.
        gains: A row for each input.
        all_states: Computes them.
    """

    def __init__(
        self,
        start: Array,
        decay: Array,
        inputs: Array,
        gains: Array,
        all_states: Callable[[], Array],
    ) -> None:
        self._count, self._gains, self._all_states = len(inputs), gains, all_states
        self._side = side = math.isqrt(len(inputs) - 1) + 1
        self._inputs = np.pad(inputs, ((0, side**2 - len(inputs)), (0, 0))).reshape(side, -1)
        self._powers = np.ones((side + 1, len(decay)), decay.dtype)
        for j in range(side):
            power = self._powers[j] * decay
            self._powers[j + 1] = np.where(np.abs(power) < _UNDERFLOW, 0, power)
        to_the_end = self._powers[side - 1 :: -1, None] * gains
        from_rest = self._inputs @ to_the_end.reshape(-1, len(decay))
        self._firsts = np.empty(from_rest.shape, np.result_type(from_rest, start))
        self._firsts[0] = start
        for i in range(1, side):
            self._firsts[i] = self._powers[side] * self._firsts[i - 1] + from_rest[i - 1]

    @cached_property
    def _states(self) -> Array:
        return self._all_states()

    def __len__(self) -> int:
        return 1 + self._count

    def __getitem__(self, rows: Any) -> Array:
        return self._states[rows]

    def __matmul__(self, matrix: Array) -> Array:
        side, (modes, outputs) = self._side, matrix.shape
        if not 0 < outputs <= _FEW_OUTPUTS:
            return self._states @ matrix
        free = (self._powers[1:].T[:, :, None] * matrix[:, None]).reshape(modes, -1)
        impulse = (self._powers[:side, None] * self._gains) @ matrix  # (delay, input, output)
        delay = np.arange(side) - np.arange(side)[:, None]  # from an input's step to an output's
        convolution = np.where((delay >= 0)[:, :, None, None], impulse[delay], 0).swapaxes(1, 2)
        found = self._firsts @ free + self._inputs @ convolution.reshape(-1, side * outputs)
        return np.vstack([self._firsts[:1] @ matrix, found.reshape(-1, outputs)[: self._count]])
