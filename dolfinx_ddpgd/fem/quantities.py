"""Vectors that DOLFINx evaluates at any point of the box, and their separation by sampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.parallel import Comm, collective_errors
from ..separated.sampling import separate_by_sampling
from ..separated.scanning import Hints, Miss, Sampler, Scale, culprit, separate_and_scan
from ..separated.separated import Separated
from ..separated.sparse_grid import HOPELESS, anchor
from .targets import Targets

_NEGLIGIBLE = 1e-10  # a relative error of the entries that is not worth recording as a flaw
_NOISE = 1e-14  # of an entry's scale: a change this small is the round-off of the assembly

# One try at a separation. It gives the terms, and the largest error that it knows of.
Attempt = Callable[[Hints], tuple[Separated, Miss]]


class Flaw(NamedTuple):
    """Where separated terms are worst, and the name of the parameter to blame for that."""

    miss: Miss
    parameter: str


@dataclass(frozen=True)
class Quantity:
    """A vector that depends on the parameters, separated.

    Attributes:
        separated: The terms.
        exact: Gives the vector itself at a point, while the targets are borrowed. Collective.
        flaw: The largest error of the terms, unless it is negligible. Where the vector all but
            vanishes, errors count against a share of its largest size in the box.
        faint_flaw: The largest error if errors count against the vector however small it gets.
    """

    separated: Separated
    exact: Sampler
    flaw: Flaw | None = None
    faint_flaw: Flaw | None = None


class SamplingContext:
    """What all the vectors of one problem share while they are sampled.

    Attributes:
        targets: The parameters' targets, borrowed.
        comm: The mesh's communicator.
        who: Starts each message.
        bar: The progress bar that counts the samples.
        anchor: The point at which a parameter is held while others are varied.
        probes: Two random points, which show whether a vector changes at all.
    """

    def __init__(self, targets: Targets, comm: Comm, who: str, bar: Any) -> None:
        self.targets = targets
        self.comm = comm
        self.who = who
        self.bar = bar
        self.anchor = anchor(targets.box)
        self.probes = targets.box.sample(np.random.default_rng(3), 2)


@dataclass(frozen=True)
class SampledVector:
    """A vector that can be evaluated at any point of the box. Every method is collective.

    Attributes:
        context: The problem's targets and ranks.
        read: Gives the vector at a point, once the targets have been set to that point.
        scale: Gives the size against which the error of each entry counts.
        suspects: The numbers of the parameters on which the vector may depend.
        what: The vector's name in messages.
    """

    context: SamplingContext
    read: Sampler
    scale: Scale
    suspects: list[int]
    what: str

    def sample(self, point: Array) -> Array:
        """Set the targets to a point, and evaluate the vector there."""
        context = self.context
        context.targets.set(point)
        context.bar.update()
        vector = self.read(point)
        with collective_errors(context.comm):
            if not np.isfinite(vector).all():
                where = context.targets.box.describe(point, self.suspects)
                raise ValueError(
                    f"{context.who}: {self.what} holds NaN or infinity at "
                    f"{where}; check the coefficients, or narrow the ranges"
                )
        return vector

    def separated(self) -> Quantity:
        """Separate the vector by sampling, and check the result all along each range."""
        if not self.suspects:
            constant, _ = self.attempt(Hints())
            return Quantity(constant, self.sample)
        return self.best_of(self.attempt)

    def best_of(self, attempt: Attempt) -> Quantity:
        """The best of a few tries at separating this vector, with the errors that a scan finds."""
        box = self.context.targets.box
        terms, miss, faint_miss = separate_and_scan(attempt, self.sample, box, self.scale)
        self._require_hope(miss, terms)
        flaw = self._flaw(miss, terms)
        faint_flaw = self._flaw(faint_miss, terms)
        return Quantity(terms, self.sample, flaw, faint_flaw)

    def attempt(self, hints: Hints) -> tuple[Separated, Miss]:
        """Try once to separate the vector by sampling. A vector that never changes is one term."""
        box = self.context.targets.box
        base = self.sample(self.context.anchor)
        varied = self._parameters_to_vary(base, hints)
        if not varied:
            return Separated.term(len(box.names), base), Miss(0.0, self.context.anchor)

        terms, miss = separate_by_sampling(self.sample, box, varied, self.scale, hints)
        self._require_hope(miss, terms)
        return terms, miss

    def _parameters_to_vary(self, base: Array, hints: Hints) -> list[int]:
        """The parameters in which to sample, or none if the vector seems to stay at ``base``."""
        if not self.suspects:
            return []
        targets = self.context.targets
        probes = self.context.probes
        box = targets.box
        noise = _NOISE * self.scale(base)

        varied = self.suspects
        all_parameters = list(range(len(box.names)))
        unsuspected = [k for k in all_parameters if k not in self.suspects]
        if targets.callables and unsuspected:
            # A parameter may change an input only together with others, which no survey shows.
            points = [probes[0], *hints.witnesses]
            if self._changes(unsuspected, points, base, noise):
                varied = all_parameters

        points = [*probes, box.low, box.high, *hints.witnesses]
        if not self._changes(varied, points, base, noise):
            return []
        return varied

    def _changes(
        self,
        varied: list[int],
        points: Sequence[Array],
        base: Array,
        noise: Array,
    ) -> bool:
        """Whether the vector leaves ``base`` if some parameters take their values from points."""
        for point in points:
            moved = self.context.anchor.copy()
            moved[varied] = point[varied]
            if not np.allclose(self.sample(moved), base, rtol=0, atol=noise):
                return True
        return False

    def _require_hope(self, miss: Miss, terms: Separated) -> None:
        """Refuse terms that are too far off to be of use."""
        if miss.error > HOPELESS:
            parameter = self._blamed_parameter(miss, terms)
            where = self.context.targets.box.describe(miss.point)
            raise ConvergenceError(
                f"{self.context.who}: {self.what} does not separate in parameter "
                f'"{parameter}": it is off by {miss.error:.1e} at '
                f"{where}. It must depend smoothly on the "
                "parameter; smooth a jump that travels, move the mesh with it, or narrow the range"
            )

    def _flaw(self, miss: Miss, terms: Separated) -> Flaw | None:
        if miss.error > _NEGLIGIBLE:
            return Flaw(miss, self._blamed_parameter(miss, terms))
        return None

    def _blamed_parameter(self, miss: Miss, terms: Separated) -> str:
        k = culprit(miss.point, self.context.anchor, self.sample, terms)
        return self.context.targets.box.names[k]
