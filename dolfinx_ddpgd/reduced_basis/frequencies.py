"""Training for a problem in time: its harmonic solutions, over the frequencies that matter.

An error in time is an integral of the error of ``(A + i w M)^-1 b`` over the frequency w. Real
shifts would be cheaper, but an error e along those bounds only about sqrt(e) in time.

``Equations.shifted`` poses ``(A + s M) u = b + s c M 1`` as a steady problem with two more
parameters: the shift s, and the uniform initial state c. Here s stands for ``i w``.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..base.parallel import broadcast, summed
from ..problem.equations import Equations
from ..problem.system import Dofs, SeparatedSystem
from ..reduced.basis import ReducedBasis, ReducedMass
from ..reduced.system import ReducedSystem
from ..separated.parameters import Box, Parameter
from ..separated.separated import Separated
from .training_set import SolutionSizes, Stages, TrainingSet

# The ratio of the highest to the lowest frequency that one factorisation preconditions.
_BAND_RATIO = 40
# The range of frequencies is extended downwards by this share of its decades. The extension
# stands for the steady state, which random points thereby meet often enough.
_STEADY_SHARE = 0.15
# A point whose initial state, drawn from [0, 1], is above this starts from a uniform state of 1.
_UNIFORM_ABOVE = 0.7
# Whatever tol is, the highest frequency is at least so many times 1 / the shortest time.
_LEAST_DECAY = 3
# The corners of the box, beside its centre, at which the speed of advection is measured.
_ADVECTION_CORNERS = 4


class _ByParameter(NamedTuple):
    """An array whose last axis runs over the parameters of the shifted problem, taken apart.

    Attributes:
        steady: The entries for the parameters of the steady problem.
        frequency: The entry for the shift.
        initial_state: The entry for the uniform initial state.
    """

    steady: Array
    frequency: Array
    initial_state: Array

    @classmethod
    def of(cls, array: Array) -> "_ByParameter":
        """Split an array in the order in which ``Equations.shifted`` lists the parameters."""
        return cls(steady=array[..., :-2], frequency=array[..., -2], initial_state=array[..., -1])

    def joined(self) -> Array:
        """The whole array, shape ``(rows, parameters)``."""
        return np.column_stack([self.steady, self.frequency, self.initial_state])


def frequencies(equations: Equations, time_scales: tuple[float, float], tol: float) -> Parameter:
    """The range of frequencies in a response between the shortest time and the longest. Collective.

    A component of rate w decays as ``exp(-w t)``, so one faster than ``log(1 / tol) / shortest``
    is below ``tol`` by the shortest time. What advection carries does not decay, so for that the
    range goes as far as the mesh resolves.
    """
    shortest, longest = time_scales
    decay = max(math.log(1 / tol), _LEAST_DECAY)
    highest = max(decay / shortest, _advection_frequency(equations))
    highest = broadcast(equations.comm, highest)
    return Parameter("frequency", 0.5 / longest, highest, scale="log")


def _advection_frequency(equations: Equations) -> float:
    """Roughly the largest speed over cell size: the norm of ``M^-1`` times A's skew part.

    The diagonal stands in for M, and a vector of random signs probes the norm. Collective.
    """
    assert equations.mass is not None
    box = Box(equations.parameters)
    rng = np.random.default_rng(0)
    points = np.vstack([box.centre, box.corners(rng, _ADVECTION_CORNERS)])
    is_free = ~equations.constrained

    highest = 0.0
    for point in points:
        theta = equations.operator.coefficients(point[None])[0]
        matrix = equations.matrix.at(theta)
        mass_coefficients = equations.mass.coefficients(point[None])[0]
        mass_diagonal = mass_coefficients @ equations.mass_matrix.diagonals

        probe = rng.choice([-1.0, 1.0], len(mass_diagonal)) * is_free
        skew_part = summed(equations.comm, matrix @ probe - probe @ matrix) / 2
        highest = max(highest, largest(skew_part[is_free] / mass_diagonal[is_free]))
    return highest


class HarmonicTrainingSet(TrainingSet):
    """The problems of ``Equations.shifted`` with an imaginary shift, between two frequencies.

    Each problem has either the loads and boundary values, or a uniform initial state of 1.

    Args:
        system: The terms of the shifted equations.
        steady_sizes: The sizes of the steady problem's solutions.
        low: The least frequency of the box.
        high: The largest frequency of the box.
        steady_below: Frequencies below this stand for 0.
        shortest: The shortest time that matters.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        steady_sizes: SolutionSizes,
        low: float,
        high: float,
        steady_below: float,
        shortest: float,
    ) -> None:
        super().__init__(system, steady_sizes)
        self.box = _box_of_band(system.trial_box, low, high)
        self.is_complex = high >= steady_below
        self._steady_below = steady_below
        self._shortest = shortest
        # For each term, whether its coefficient depends on each parameter.
        self._operator_reads = _ByParameter.of(system.operator.coefficients.dependence)
        self._load_reads = _ByParameter.of(system.load.coefficients.dependence)

    def theta(self, points: Array) -> Array:
        """The coefficients of ``A + i w M``."""
        return self._with_imaginary_shift(self.real_theta(points), self._operator_reads)

    def real_theta(self, points: Array) -> Array:
        """The coefficients of ``A + w M``, which preconditions ``A + i w M``."""
        return self.system.operator.coefficients(self._decoded(points).joined())

    def beta(self, points: Array) -> Array:
        """The coefficients of the loads, or of the initial state where a point stands for that."""
        decoded = self._decoded(points)
        beta = self.system.load.coefficients(decoded.joined())
        is_active = self._load_reads.initial_state == decoded.initial_state[:, None]
        return self._with_imaginary_shift(beta * is_active, self._load_reads)

    def sizes(self, points: Array, peaks: Array) -> Array:
        """What errors are divided by: as if steady, or at least the initial state. Collective."""
        values = _ByParameter.of(points)
        starts_uniform = self._decoded(points).initial_state
        steady_sizes = super().sizes(values.steady, peaks)
        sizes = np.where(starts_uniform, np.maximum(peaks, 1.0), steady_sizes)
        if not self.system.symmetric:
            return sizes
        # Without advection, what is faster than the shortest time has decayed by then, by about
        # exp(-w t). Half of that exponent is granted, from w t = 1 on.
        decay = np.maximum(values.frequency * self._shortest - 1, 0)
        return sizes * np.exp(decay / 2)

    def _decoded(self, points: Array) -> _ByParameter:
        """What points stand for: a frequency that may be 0, and an initial state of 0 or 1."""
        values = _ByParameter.of(points)
        oscillates = values.frequency >= self._steady_below
        frequency = np.where(oscillates, values.frequency, 0.0)
        starts_uniform = oscillates & (values.initial_state > _UNIFORM_ABOVE)
        return _ByParameter(values.steady, frequency, starts_uniform)

    def _with_imaginary_shift(self, coefficients: Array, reads: _ByParameter) -> Array:
        """Replace the shift w by ``i w``. A coefficient that reads it is proportional to it."""
        if not self.is_complex:
            return coefficients
        return coefficients * np.where(reads.frequency, 1j, 1)


def _box_of_band(box: Box, low: float, high: float) -> Box:
    """The shifted problem's box between two frequencies, with its steady landmarks alone."""
    *steady_parameters, frequency, initial_state = box.parameters
    band = replace(frequency, low=low, high=high)

    # A landmark has NaN where any value will do. One that fixes the frequency might leave the band.
    landmarks = _ByParameter.of(box.landmarks)
    fixes_steady_value = np.isfinite(landmarks.steady).any(axis=1)
    fixes_frequency = np.isfinite(landmarks.frequency)
    steady_values = landmarks.steady[fixes_steady_value & ~fixes_frequency]
    any_value = np.full(len(steady_values), np.nan)
    steady_landmarks = _ByParameter(steady_values, any_value, any_value).joined()
    return Box([*steady_parameters, band, initial_state], steady_landmarks)


def frequency_bands(
    system: SeparatedSystem, steady_sizes: SolutionSizes, has_steady_state: bool, shortest: float
) -> Stages:
    """The stages for a problem in time: the steady state if there is one, then rising bands."""

    def between(low: float, high: float, steady_below: float = 0.0) -> TrainingSet:
        return HarmonicTrainingSet(system, steady_sizes, low, high, steady_below, shortest)

    lowest = float(_ByParameter.of(system.dofs.box.low).frequency)
    highest = float(_ByParameter.of(system.dofs.box.high).frequency)
    band_count = math.ceil(math.log(highest / lowest, _BAND_RATIO))
    edges = np.geomspace(lowest, highest, band_count + 1)
    bands = [between(low, high) for low, high in itertools.pairwise(edges)]
    if not has_steady_state:
        return Stages(bands, between(lowest, highest))

    extended_low = lowest * (lowest / highest) ** _STEADY_SHARE
    steady = between(extended_low / 2, extended_low, steady_below=lowest)
    whole = between(extended_low, highest, steady_below=lowest)
    return Stages([steady, *bands], whole)


def with_mass_apart(basis: ReducedBasis, steady_dofs: Dofs) -> ReducedBasis:
    """Turn a basis of the shifted problem into one of the steady problem with a mass.

    The terms that read the shift are the mass, and the others are the steady system.
    """
    shifted = basis.with_spares
    arity = len(steady_dofs.parameters)

    def terms(separated: Separated, shift: bool, initial_state: bool = False) -> Separated:
        """The terms whose coefficients read just these of the two added parameters."""
        reads = _ByParameter.of(separated.coefficients.dependence)
        matches = (reads.frequency == shift) & (reads.initial_state == initial_state)
        return separated.terms(np.flatnonzero(matches)).with_arity(arity)

    def system(shift: bool) -> ReducedSystem:
        operator = terms(shifted.operator, shift)
        load = terms(shifted.load, shift)
        return replace(shifted, operator=operator, load=load)

    uniform = terms(shifted.load, shift=True, initial_state=True)
    mass = ReducedMass(system(shift=True), uniform)
    return ReducedBasis(steady_dofs, basis.regions, system(shift=False), basis.working, mass)
