"""The exact solution of a small system ``dw/dt = f(t) - A z`` with ``w = M z - h(t)``.

h is what the boundary values add to the stored heat, so w is continuous even where they jump.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..base.arrays import Array, grouped, largest
from .inputs import Signal
from .long_runs import LongRun

_SKEW = 1e-10  # of a matrix's diagonal: less asymmetry is round-off
_WELL_CONDITIONED = 1e5  # eigenvectors; advection can make them nearly parallel
_SPURIOUS = 1e-4  # share of the response below which a growing mode is the projection's own
_LONG, _FEW_INPUTS = 400, 16  # steps from which, and inputs up to which, a LongRun pays
_FEW_STEPS = 8  # distinct lengths up to which each gets a matrix product of its own


class Unstable(ValueError):
    """The small system has a solution that grows."""


class Evolution(NamedTuple):
    """The system in a state ``p = into @ w`` for which ``dp/dt = into @ f - rates (p + into @ h)``.

    Attributes:
        rates: A matrix; or its diagonal, if the state is one of eigenvectors. It may be complex.
        into: See above.
        out: Gives ``z = out @ (p + into @ h)``.
    """

    rates: Array
    into: Array
    out: Array

    def decayed(self, states: Array) -> Array:
        """``rates`` applied to each row."""
        return states * self.rates if self.rates.ndim == 1 else states @ self.rates.T

    def run(self, start: Array, forcing: Array, signal: Signal) -> Array | LongRun:
        """The state at the signal's times, if ``dp/dt = signal @ forcing - rates p``."""
        count, modal = len(signal.steps), self.rates.ndim == 1
        if not count:
            return start[None][signal.shown]
        states = partial(
            _modal_steps if modal else _dense_steps, self.rates, start, forcing, signal
        )
        if len(signal.shown) != 1 + count:
            return states()[signal.shown]
        lengths, inputs = _lengths(signal.steps)[0], signal.powers.reshape(count, -1)
        few = len(lengths) == 1 and 0 < inputs.shape[1] <= _FEW_INPUTS
        if not (modal and few and count >= _LONG and len(start)):
            return states()
        exponents = -lengths[:, None] * self.rates
        weights = lengths[0] * _integrals(exponents, signal.powers.shape[1])[0]
        gains = (weights[:, None] * forcing).reshape(inputs.shape[1], -1)
        return LongRun(start, np.exp(exponents[0]), inputs, gains, states)


def evolution_of(
    mass: Array, stiffness: Array, shift: float, loads: Array, real: bool = False
) -> Evolution:
    """The best form of a system.

    Args:
        mass: M.
        stiffness: A.
        shift: A rate amid those that matter. The eigenproblem is that of ``(A + shift M)^-1 M``,
            whose slow modes stay accurate however fast the fastest is.
        loads: Right-hand sides that excite it, as rows.
        real: Whether the state must be real.
    """
    shifted, size = stiffness + shift * mass, len(mass)
    if not size:
        return Evolution(np.zeros(0), mass, mass)
    if _is_symmetric(mass) and _is_symmetric(shifted):
        try:
            times, vectors = scipy.linalg.eigh(mass, shifted, check_finite=False)
        except np.linalg.LinAlgError:
            raise Unstable from None
        if times[0] < -1e-9 * times[-1]:
            raise ValueError("mass is not positive; every cell needs a positive capacity")
        times = np.maximum(times, 1e-16 * times[-1])
        rates = 1 / times - shift
        if rates.min() < -1e-8 * shift:
            raise Unstable
        return Evolution(np.maximum(rates, 0), vectors.T, vectors / times)

    inverse = np.linalg.inv(shifted)
    damped = inverse @ mass
    times, vectors = scipy.linalg.eig(damped)
    rates = 1 / times - shift
    growing, into = rates.real < -1e-8 * shift, np.linalg.solve(vectors, inverse)
    if growing.any():
        shares = np.abs(loads @ into.T)
        if real or (shares[:, growing].max(axis=1) > _SPURIOUS * shares.max(axis=1)).any():
            raise Unstable
    elif real or np.linalg.cond(vectors) > _WELL_CONDITIONED:
        out = np.linalg.inv(damped)
        return Evolution(out - shift * np.eye(size), inverse, out)
    # A mirrored pole leaves the response to a steady load as it is.
    stable = np.where(rates.real < 0, -rates.conj(), rates)
    out = vectors / times * np.where(growing, stable / np.where(growing, rates, 1), 1)
    return Evolution(stable, into, out)


def _is_symmetric(matrix: Array) -> bool:
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-300
    return largest((matrix - matrix.T) / scale / scale[:, None]) <= _SKEW


def _lengths(steps: Array) -> tuple[Array, Array]:
    """The distinct lengths, and that of each step. Those that differ by round-off are one."""
    if np.ptp(steps) <= 1e-9 * steps[0]:
        return steps.mean(keepdims=True), np.zeros(len(steps), np.int64)
    kinds = np.unique(np.rint(1e9 * np.log(np.maximum(steps, 1e-300))), return_inverse=True)[1]
    return np.bincount(kinds, steps) / np.bincount(kinds), kinds


def _integrals(z: Array, count: int) -> Array:
    """``int_0^1 exp(z (1 - s)) s^j ds`` for j below ``count``, along a new second axis."""
    small = np.abs(z) < 0.5
    near, far = z[small], np.where(small, 1.0, z)
    found, previous = np.empty((len(z), count, z.shape[1]), z.dtype), np.exp(far)
    for j in range(count):
        # Integration by parts, which would cancel for a small z. There a Taylor series serves.
        found[:, j] = previous = (max(j, 1) * previous - 1) / far
        series = [math.factorial(j) / math.factorial(j + 1 + n) for n in range(14)]
        found[:, j][small] = np.polyval(series[::-1], near)
    return found


def _modal_steps(rates: Array, start: Array, forcing: Array, signal: Signal) -> Array:
    count, size = len(signal.steps), len(rates)
    lengths, kinds = _lengths(signal.steps)
    exponents = -lengths[:, None] * rates
    decay = np.exp(exponents)
    weights = lengths[:, None, None] * _integrals(exponents, signal.powers.shape[1])

    # The steps are laid out as a square, so that NumPy is called for columns and not for steps.
    side = math.isqrt(count - 1) + 1
    states = np.empty((1 + side * side, size), np.result_type(rates, forcing, start))
    states[0], states[1 + count :], gains = start, 0, states[1 : 1 + count]
    if len(lengths) <= _FEW_STEPS:
        flat, commonest = signal.powers.reshape(count, -1), np.bincount(kinds).argmax()
        by_kind = (weights[:, :, None] * forcing).reshape(len(lengths), flat.shape[1], size)
        np.matmul(flat, by_kind[commonest], out=gains)
        for kind, rows in grouped(kinds) if len(lengths) > 1 else ():
            if kind != commonest:
                gains[rows] = flat[rows] @ by_kind[kind]
    else:
        gains[:] = 0
        for j in range(weights.shape[1]):
            gains += weights[kinds, j] * (signal.powers[:, j] @ forcing)
    square, kinds = states[1:].reshape(side, side, size), np.resize(kinds, (side, side))

    def factors(column: int) -> Array:
        return decay if len(lengths) == 1 else decay[kinds[:, column]]

    # First what each row of steps does from rest, then where each row starts, then all states.
    ends, passed = np.zeros((side, size), states.dtype), np.ones((1, size))
    for column in range(side):
        ends *= factors(column)
        ends += square[:, column]
        passed = passed * factors(column)
    current, passed = np.empty_like(ends), np.broadcast_to(passed, ends.shape)
    current[0] = start
    for row in range(1, side):
        current[row] = passed[row - 1] * current[row - 1] + ends[row - 1]
    for column in range(side):
        current *= factors(column)
        current += square[:, column]
        square[:, column] = current
    return states[: 1 + count]


def _dense_steps(rates: Array, start: Array, forcing: Array, signal: Signal) -> Array:
    """By one matrix exponential for each length of step, with the inputs' powers as more states."""
    size, (lengths, kinds) = len(rates), _lengths(signal.steps)
    powers = signal.powers
    if len(forcing) > size:
        powers, forcing = powers @ forcing, np.eye(size)
    scales = np.maximum(np.abs(forcing).max(axis=1, initial=0.0), 1e-300)
    _, degrees, inputs = powers.shape
    factorials = np.cumprod(np.maximum(np.arange(degrees), 1))
    derivatives = (powers * factorials[:, None] * scales).reshape(len(powers), -1)
    states = np.empty((1 + len(kinds), size))
    states[0] = start
    known: dict[int, Array] = {}
    for step, kind in enumerate(kinds.tolist()):
        if kind not in known:
            extended = np.eye(size + degrees * inputs, k=inputs)
            extended[:size] = 0
            extended[:size, :size] = -lengths[kind] * rates
            extended[:size, size : size + inputs] = forcing.T / scales
            if len(known) > _FEW_STEPS:
                known.clear()
            known[kind] = scipy.linalg.expm(extended)[:size]
        given = np.concatenate([states[step], lengths[kind] * derivatives[step]])
        states[step + 1] = known[kind] @ given
    return states
