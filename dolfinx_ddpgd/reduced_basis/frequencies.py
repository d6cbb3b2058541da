"""Training for a problem in time: its harmonic solutions, over the frequencies that matter.

An error in time is an integral of the error of ``(A + i w M)^-1 b`` over the frequency w. Real
shifts would be cheaper, but an error e along those bounds only about sqrt(e) in time.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array, largest
from ..base.parallel import broadcast, summed
from ..problem.equations import Equations
from ..problem.system import Dofs, SeparatedSystem
from ..reduced.basis import ReducedBasis, ReducedMass
from ..separated.parameters import Box, Parameter
from ..separated.separated import Separated
from .cases import Cases, Sizes

_BAND = 40  # the ratio of the frequencies that one factorisation preconditions
_STEADY = 0.15  # share of the shift's range, by decades, that stands for the steady state
_UNIFORM = 0.7  # of the last parameter's range, above which a case starts from a uniform state


def frequencies(equations: Equations, time_scales: tuple[float, float], tol: float) -> Parameter:
    """The range of those that a response has, from the shortest time to the longest.

    Whatever is faster has decayed to ``tol`` by then. What advection carries does not decay, so
    for that the range goes as far as the mesh resolves.
    """
    shortest, longest = time_scales
    box, rng, carried = Box(equations.parameters), np.random.default_rng(0), 0.0
    assert equations.mass is not None
    for point in np.vstack([box.centre, box.corners(rng, 4)])[:, None]:
        matrix = equations.matrix.at(equations.operator.coefficients(point)[0])
        capacity = equations.mass.coefficients(point)[0] @ equations.mass_matrix.diagonals
        probe = rng.choice([-1.0, 1.0], len(capacity)) * ~equations.constrained
        skew = summed(equations.comm, matrix @ probe - probe @ matrix) / 2
        free = ~equations.constrained
        carried = max(carried, largest(skew[free] / capacity[free]))
    highest = broadcast(equations.comm, max(max(math.log(1 / tol), 3) / shortest, carried))
    return Parameter("frequency", 0.5 / longest, highest, scale="log")


class Harmonic(Cases):
    """The problems of ``Equations.shifted`` with an imaginary shift, between two frequencies.

    A case has either the loads and boundary values, or a uniform initial state of 1.

    Args:
        system: Of those equations.
        sizes: Of the steady problem.
        low: The least frequency of the box.
        high: Its largest.
        steady_below: Frequencies below this stand for 0.
        shortest: The shortest time that matters.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        sizes: Sizes,
        low: float,
        high: float,
        steady_below: float,
        shortest: float,
    ) -> None:
        super().__init__(system, sizes)
        *steady, shift, uniform = system.dofs.parameters
        marks = self.box.landmarks.copy()
        marks[:, -2:] = np.nan  # the band decides the frequency
        marks = marks[np.isfinite(marks).any(axis=1) & ~np.isfinite(self.box.landmarks[:, -2])]
        self.box = Box([*steady, replace(shift, low=low, high=high), uniform], marks)
        self.harmonic, self._steady_below = high >= steady_below, steady_below
        self._shortest = shortest
        self._in_operator = system.operator.coefficients.dependence[:, -2]
        self._in_load, self._of_start = system.load.coefficients.dependence[:, -2:].T

    def real_theta(self, points: Array) -> Array:
        return self.system.operator.coefficients(self._meant(points))

    def theta(self, points: Array) -> Array:
        return self._turned(self.real_theta(points), self._in_operator)

    def beta(self, points: Array) -> Array:
        meant = self._meant(points)
        wanted = self._of_start == (meant[:, -1:] > 0)
        return self._turned(self.system.load.coefficients(meant) * wanted, self._in_load)

    def sizes(self, points: Array, peaks: Array) -> Array:
        from_uniform = self._meant(points)[:, -1] > 0
        sizes = np.where(from_uniform, np.maximum(peaks, 1.0), super().sizes(points[:, :-2], peaks))
        if not self.system.symmetric:
            return sizes
        # What is faster than the shortest time has partly decayed by then.
        return sizes * np.exp(np.maximum(points[:, -2] * self._shortest - 1, 0) / 2)

    def _meant(self, points: Array) -> Array:
        moving = points[:, -2] >= self._steady_below
        uniform = moving & (points[:, -1] > _UNIFORM)
        return np.column_stack([points[:, :-2], points[:, -2] * moving, uniform])

    def _turned(self, coefficients: Array, with_shift: Array) -> Array:
        return coefficients * np.where(with_shift, 1j, 1) if self.harmonic else coefficients


def bands(
    system: SeparatedSystem, sizes: Sizes, steady: bool, shortest: float
) -> tuple[list[Cases], Cases]:
    """The cases to train on in turn, the steady ones first if there are any; and all of them."""
    between = partial(Harmonic, system, sizes, shortest=shortest)
    low, high = system.dofs.box.low[-2], system.dofs.box.high[-2]
    ends = np.geomspace(low, high, 1 + math.ceil(math.log(high / low, _BAND)))
    stages: list[Cases] = [between(*band, 0.0) for band in itertools.pairwise(ends)]
    if not steady:
        return stages, between(low, high, 0.0)
    below = low * (low / high) ** _STEADY
    at_rest = between(below / 2, below, low)
    return [at_rest, *stages], between(below, high, low)


def with_mass_apart(modes: ReducedBasis, dofs: Dofs) -> ReducedBasis:
    """The modes of the shifted problem, as those of the steady one with its mass beside it."""
    reduced, arity = modes.with_spares, len(dofs.parameters)

    def terms(separated: Separated, with_shift: bool, with_start: bool = False) -> Separated:
        kinds = separated.coefficients.dependence[:, -2:]
        kept = np.flatnonzero((kinds == (with_shift, with_start)).all(axis=1))
        return separated.terms(kept).with_arity(arity)

    steady, inertia = (
        replace(reduced, operator=terms(reduced.operator, kind), load=terms(reduced.load, kind))
        for kind in (False, True)
    )
    mass = ReducedMass(inertia, terms(reduced.load, True, True))
    return ReducedBasis(dofs, modes.regions, steady, modes.working, mass)
