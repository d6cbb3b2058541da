"""A small system ``dw/dt = f - A z`` with ``w = M z - h``, in a form that is easy to integrate.

Take any two matrices with ``to_unknowns @ from_heat = M^-1``, and the state ``p = from_heat @ w``.
Then, with ``rates = from_heat @ A @ to_unknowns``::

    z = to_unknowns @ (p + from_heat @ h)
    dp/dt = from_heat @ f - rates @ (p + from_heat @ h)

Eigenvectors of ``A v = rate M v`` make ``rates`` diagonal. But an eigensolver's error is relative
to the largest eigenvalue, and the fastest rate can exceed the slow ones, which matter, by many
orders of magnitude. So the eigenproblem is shifted and inverted. With ``K = A + shift M``::

    M v = tau K v,      tau = 1 / (rate + shift).

The slow modes have the largest tau, and the shift keeps K regular for an insulated body.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..base.arrays import Array, largest
from .loads import LoadSignal
from .long_runs import LongRun, is_long_run
from .steps import dense_states, modal_states

# A matrix is symmetric if, scaled to a unit diagonal, it is within this of its transpose.
_SYMMETRY_ROUND_OFF = 1e-10
# A tau below minus this share of the largest is no round-off, and shows a negative mass.
_NEGATIVE_MASS = 1e-9
# A tau below this share of the largest is round-off. It is raised to that, for a finite rate.
_SMALLEST_TAU = 1e-16
# A rate below minus this share of the shift is no round-off: its mode grows.
_GROWTH = 1e-8
# Advection can make eigenvectors nearly parallel. Beyond this condition number they are not used.
_MOST_CONDITION = 1e5
# A growing mode that is excited by less than this share is an artefact of the projection.
_SPURIOUS_SHARE = 1e-4


class Unstable(ValueError):
    """The small system has a solution that grows."""


class Evolution(NamedTuple):
    """A small system in the state p, as derived in this module's docstring. It may be complex.

    Attributes:
        rates: A vector, if the entries of p are the amplitudes of eigenvectors; else a matrix.
        from_heat: Takes the stored heat w to p.
        to_unknowns: Takes ``p + from_heat @ h`` to the unknowns z.
    """

    rates: Array
    from_heat: Array
    to_unknowns: Array

    @property
    def is_modal(self) -> bool:
        """Whether each entry of p decays on its own, so that ``rates`` is a vector."""
        return self.rates.ndim == 1

    def apply_rates(self, states: Array) -> Array:
        """``rates p`` for each row p of the states."""
        if self.is_modal:
            return states * self.rates
        return states @ self.rates.T

    def run(self, initial: Array, forcing: Array, signal: LoadSignal) -> Array | LongRun:
        """The solution of ``dp/dt = y @ forcing - rates p``, a row for each time of the signal."""
        step_count = len(signal.step_lengths)
        if not step_count:
            states = initial[None]
        elif not self.is_modal:
            states = dense_states(self.rates, initial, forcing, signal)
        elif len(initial) and is_long_run(signal):
            return LongRun(self.rates, initial, forcing, signal)
        else:
            states = modal_states(self.rates, initial, forcing, signal)
        if len(signal.steps_before) == len(states):
            return states  # all are asked for, and need no copy
        return states[signal.steps_before]


def evolution_of(
    mass: Array, stiffness: Array, shift: float, excitations: Array, real: bool = False
) -> Evolution:
    """The diagonal form of a system, or else one with a full matrix of rates.

    Args:
        mass: M.
        stiffness: A.
        shift: A rate amid those that matter.
        excitations: Right-hand sides that drive the system, as rows.
        real: Whether the state must be real.

    Raises:
        Unstable: If the system has a solution that grows.
    """
    if not len(mass):
        return Evolution(np.zeros(0), mass, mass)
    shifted = stiffness + shift * mass
    if _is_symmetric(mass) and _is_symmetric(shifted):
        return _symmetric_evolution(mass, shifted, shift)
    return _general_evolution(mass, shifted, shift, excitations, real)


def _is_symmetric(matrix: Array) -> bool:
    scales = np.sqrt(np.abs(matrix.diagonal())) + 1e-300
    asymmetry = matrix - matrix.T
    asymmetry /= scales
    asymmetry /= scales[:, None]
    return largest(asymmetry) <= _SYMMETRY_ROUND_OFF


def _symmetric_evolution(mass: Array, shifted: Array, shift: float) -> Evolution:
    """The diagonal form for symmetric M and K, which is real.

    The eigenvectors V have ``V^T K V = 1`` and ``V^T M V = tau``, so ``M^-1 = (V / tau) V^T``.
    """
    try:
        tau, vectors = scipy.linalg.eigh(mass, shifted, check_finite=False)
    except np.linalg.LinAlgError:
        raise Unstable from None  # K is not positive definite, so a rate is below -shift
    largest_tau = tau.max()
    if tau.min() < -_NEGATIVE_MASS * largest_tau:
        raise ValueError("mass is not positive; every cell needs a positive capacity")
    tau = np.maximum(tau, _SMALLEST_TAU * largest_tau)
    rates = 1 / tau - shift
    if rates.min() < -_GROWTH * shift:
        raise Unstable
    return Evolution(np.maximum(rates, 0), from_heat=vectors.T, to_unknowns=vectors / tau)


def _general_evolution(
    mass: Array, shifted: Array, shift: float, excitations: Array, real: bool
) -> Evolution:
    """The form for any M and K: diagonal, unless it must be real or would lose too many digits.

    The eigenvectors V have ``K^-1 M = V tau V^-1``, so ``M^-1 = (V / tau) (V^-1 K^-1)``.
    """
    inverse = np.linalg.inv(shifted)
    inverse_times_mass = inverse @ mass
    tau, vectors = scipy.linalg.eig(inverse_times_mass)
    modal = Evolution(
        rates=1 / tau - shift,
        from_heat=np.linalg.solve(vectors, inverse),
        to_unknowns=vectors / tau,
    )
    growing = modal.rates.real < -_GROWTH * shift
    if growing.any():
        # Only the diagonal form can be rid of a spurious mode, and it is not real.
        if real or _are_excited(modal, growing, excitations):
            raise Unstable
    elif real or np.linalg.cond(vectors) > _MOST_CONDITION:
        # Without eigenvectors, M^-1 = (M^-1 K) K^-1, and the rates are M^-1 K - shift.
        to_unknowns = np.linalg.inv(inverse_times_mass)
        rates = to_unknowns - shift * np.eye(len(mass))
        return Evolution(rates, from_heat=inverse, to_unknowns=to_unknowns)
    return _mirrored(modal, growing)


def _are_excited(modal: Evolution, modes: Array, excitations: Array) -> bool:
    """Whether any right-hand side drives one of the marked modes by more than a spurious share."""
    amplitudes = np.abs(excitations @ modal.from_heat.T)
    of_marked = amplitudes[:, modes].max(axis=1)
    of_all = amplitudes.max(axis=1)
    return bool((of_marked > _SPURIOUS_SHARE * of_all).any())


def _mirrored(modal: Evolution, growing: Array) -> Evolution:
    """The diagonal form with each rate of negative real part mirrored at the imaginary axis."""
    rates = np.where(modal.rates.real < 0, -modal.rates.conj(), modal.rates)
    # A steady load f leaves a mode at f / rate. Scaling its vector keeps that response as it is.
    scales = np.ones_like(rates)
    scales[growing] = rates[growing] / modal.rates[growing]
    return Evolution(rates, modal.from_heat, modal.to_unknowns * scales)
