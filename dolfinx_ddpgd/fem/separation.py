"""Separating what DOLFINx assembles: exactly where the form allows, else by sampling."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..separated.coefficients import Coefficients, Factor, JointFactor
from ..separated.sampling import HOPELESS, anchor, separate_by_sampling
from ..separated.scanning import Hints, Miss, Sampler, Scale, culprit, separate_and_scan
from ..separated.separated import Separated
from .assembly import MatrixAssembler, VectorAssembler
from .expansion import FormExpansion, ScalarFactor
from .inputs import Input
from .space import Numbering
from .targets import MESH, Targets

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Quantity:
    """A vector that depends on the parameters.

    Attributes:
        separated: Its terms.
        exact: Gives the vector itself at a point, while the targets are borrowed.
        flaw: Where the terms are worst, with the name of the parameter to blame.
        faint: Likewise, if errors count against the vector however small it gets.
    """

    separated: Separated
    exact: Sampler
    flaw: tuple[Miss, str] | None = None
    faint: tuple[Miss, str] | None = None


@dataclass(frozen=True)
class _Monomial:
    """The factors of one term of a form: the product of the scalar ones, and the inputs."""

    scalar: Coefficients
    inputs: list[Input]

    def parts(self) -> Iterator[tuple[Coefficients, list[tuple[Array, Array]]]]:
        """For each choice of one term of each input: its weight, and the arrays to fill in."""
        sums = [(item.array, item.terms) for item in self.inputs if item.terms is not None]
        for choice in itertools.product(*(range(len(terms)) for _, terms in sums)):
            weight, filled = self.scalar, []
            for (array, terms), j in zip(sums, choice, strict=True):
                weight = weight.times(terms.coefficients.terms(np.array([j])))
                filled.append((array, terms.vectors[j].toarray()))
            yield weight, filled


class Separator:
    """Separates the quantities of one problem. Every call is collective on its mesh.

    Args:
        targets: They are borrowed.
        inputs: What they change.
        numbering: Of the space.
        who: Starts each message.
        bar: Counts the assemblies.
    """

    def __init__(
        self, targets: Targets, inputs: dict[Any, Input], numbering: Numbering, who: str, bar: Any
    ) -> None:
        self.targets, self.inputs, self.numbering, self.who = targets, inputs, numbering, who
        self.arity, self._bar = len(targets.box.names), bar
        self._anchor = anchor(targets.box)
        self._others = targets.box.sample(np.random.default_rng(3), 2)
        self._factors: dict[Any, Factor | JointFactor] = {}

    def reaching(self, keys: Iterable[Any]) -> list[int]:
        """The parameters that change any of these constants and inputs."""
        constants, found = self.targets.constants, set()
        for key in keys:
            if key in constants:
                found.add(constants[key])
            elif key in self.inputs:
                found.update(self.inputs[key].parameters)
        return sorted(found)

    def form(self, form: Any, what: str) -> tuple[Quantity, Any]:
        """What a form assembles to, and its assembler."""
        self.targets.set(self._anchor)  # constants that no parameter changes are read as they are
        expansion = self._expand(form)
        monomials = [
            self._monomial([expansion.factors[f] for f in monomial])
            for monomial in expansion.monomials
        ]
        kind = MatrixAssembler if len(form.arguments()) == 2 else VectorAssembler
        assemble = kind(expansion.form, self.numbering)
        suspects = self.reaching([*expansion.opaque, MESH])

        def whole(values: Array) -> Array:
            expansion.selector.value = [m.scalar(values[None])[0, 0] for m in monomials]
            return assemble()

        def alone(q: int, filled: list[tuple[Array, Array]], _: Array) -> Array:
            expansion.selector.value = np.arange(len(monomials)) == q
            for array, vector in filled:
                array.flat = vector
            return assemble()

        def separate(hints: Hints) -> tuple[Separated, Miss]:
            terms, misses = [], [Miss(0.0, self._anchor)]
            for q, monomial in enumerate(monomials):
                for weight, filled in monomial.parts():
                    sample = self._sampler(partial(alone, q, filled), suspects, what)
                    term, miss = self._term(sample, assemble.scale, suspects, what, hints)
                    terms.append(term.times(weight))
                    misses.append(miss)
            worst = max(misses, key=lambda miss: miss.error)
            return Separated.sum(self.arity, assemble.size, terms), worst

        exact = self._sampler(whole, suspects, what)
        return self._checked(separate, exact, assemble.scale, suspects, what), assemble

    def _expand(self, form: Any) -> FormExpansion:
        """Take as factors the inputs that have terms, and in which the form is linear."""
        inputs = self.inputs.keys() & {*form.constants(), *form.coefficients()}
        linear = {item for item in inputs if self.inputs[item].terms is not None}
        while True:
            expansion = FormExpansion(form, self.targets.constants, inputs, linear)
            # Two inputs in one product take an assembly for each pair of their terms.
            counts = [
                len(self.inputs[f].terms or ()) if f in linear else 1 for f in expansion.factors
            ]
            most = max(math.prod(counts[f] for f in monomial) for monomial in expansion.monomials)
            unfit = linear if most > 50 + 4 * self.arity else linear & expansion.opaque
            if not unfit:
                return expansion
            linear = linear - unfit

    def _monomial(self, factors: list[Any]) -> _Monomial:
        product = tuple(self._factor(f) for f in factors if isinstance(f, ScalarFactor))
        inputs = [self.inputs[f] for f in factors if not isinstance(f, ScalarFactor)]
        return _Monomial(Coefficients.of(self.arity, [product], np.ones((1, 1))), inputs)

    def vector(self, read: Sampler, suspects: list[int], what: str) -> Quantity:
        """Separate ``read(values)``, which is called with the targets set.

        ``suspects`` are the parameters on which it may depend.
        """
        sample, scale = self._sampler(read, suspects, what), VectorAssembler.scale
        separate = partial(self._term, sample, scale, suspects, what)
        return self._checked(separate, sample, scale, suspects, what)

    def _sampler(self, read: Sampler, suspects: list[int], what: str) -> Sampler:
        def sample(values: Array) -> Array:
            self.targets.set(values)
            self._bar.update()
            vector = read(values)
            if not np.isfinite(vector).all():
                raise ValueError(
                    f"{self.who}: {what} holds NaN or infinity at "
                    f"{self.targets.box.describe(values, suspects)}; check the coefficients, or "
                    "narrow the ranges"
                )
            return vector

        return sample

    def _checked(
        self,
        separate: Callable[[Hints], tuple[Separated, Miss]],
        exact: Sampler,
        scale: Scale,
        suspects: list[int],
        what: str,
    ) -> Quantity:
        if not suspects:
            return Quantity(separate(Hints())[0], exact)
        separated, *misses = separate_and_scan(separate, exact, self.targets.box, scale)
        self._require_hope(misses[0], exact, separated, what)
        flaws = [
            (miss, self._blame(miss, exact, separated)) if miss.error > _NEGLIGIBLE else None
            for miss in misses
        ]
        return Quantity(separated, exact, *flaws)

    def _term(
        self, sample: Sampler, scale: Scale, suspects: list[int], what: str, hints: Hints
    ) -> tuple[Separated, Miss]:
        box = self.targets.box

        def moved_by(varied: list[int], *points: Array) -> bool:
            changed = np.isin(np.arange(self.arity), varied)
            return bool(varied) and any(
                not np.allclose(sample(np.where(changed, p, self._anchor)), base, 0, noise)
                for p in points
            )

        base = sample(self._anchor)
        if not suspects:
            return Separated.term(self.arity, base), Miss(0.0, self._anchor)
        noise = 1e-14 * scale(base)
        # A parameter may change an input only together with others, which no survey shows.
        rest = [k for k in range(self.arity) if k not in suspects]
        if self.targets.callables and moved_by(rest, self._others[0], *hints.witnesses):
            suspects = list(range(self.arity))
        if not moved_by(suspects, *self._others, box.low, box.high, *hints.witnesses):
            return Separated.term(self.arity, base), Miss(0.0, self._anchor)
        separated, miss = separate_by_sampling(sample, box, suspects, scale, hints)
        self._require_hope(miss, sample, separated, what)
        return separated, miss

    def _require_hope(self, miss: Miss, sample: Sampler, separated: Separated, what: str) -> None:
        if miss.error > HOPELESS:
            raise ConvergenceError(
                f"{self.who}: {what} does not separate in parameter "
                f'"{self._blame(miss, sample, separated)}": it is off by {miss.error:.1e} at '
                f"{self.targets.box.describe(miss.point)}. It must depend smoothly on the "
                "parameter; smooth a jump that travels, move the mesh with it, or narrow the range"
            )

    def _blame(self, miss: Miss, sample: Sampler, separated: Separated) -> str:
        return self.targets.box.names[culprit(miss.point, self._anchor, sample, separated)]

    def _factor(self, factor: ScalarFactor) -> Factor | JointFactor:
        if factor.expression not in self._factors:
            try:
                self._factors[factor.expression] = factor.resolved(self.targets)
            except ValueError as error:
                raise ValueError(f"{self.who}: {error}") from None
        return self._factors[factor.expression]
