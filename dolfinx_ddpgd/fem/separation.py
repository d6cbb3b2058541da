"""Separating what DOLFINx assembles: exactly where the form allows, else by sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..separated.coefficients import Coefficients, Factor
from ..separated.curves import fit_curve
from ..separated.sampling import HOPELESS, anchor, separate_by_sampling
from ..separated.scanning import Hints, Miss, Sampler, Scale, culprit, separate_and_scan
from ..separated.separated import Separated
from .assembly import MatrixAssembler, VectorAssembler
from .expansion import Expansion, ScalarFactor
from .space import Numbering
from .targets import Targets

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


class Separator:
    """Separates the quantities of one problem. Every call is collective on its mesh."""

    def __init__(self, targets: Targets, numbering: Numbering, who: str) -> None:
        self.targets, self.numbering, self.who = targets, numbering, who
        self.arity = len(targets.box.names)
        self._anchor = anchor(targets.box)
        self._others = targets.box.sample(np.random.default_rng(3), 2)
        self._factors: dict[Any, Factor] = {}

    def form(self, form: Any, what: str) -> tuple[Quantity, Any]:
        """What a form assembles to, and its assembler."""
        targets = self.targets
        expansion = Expansion(form, targets.constants, freeze=not targets.callables)
        factors = [self._factor(factor) for factor in expansion.factors]
        kind = MatrixAssembler if len(form.arguments()) == 2 else VectorAssembler
        assemble = kind(expansion.form, self.numbering)
        products = [tuple(factors[f] for f in monomial) for monomial in expansion.monomials]
        weights = Coefficients.of(self.arity, products, np.eye(len(products)))
        suspects = sorted({*expansion.opaque, *targets.callables})

        def selected(selector: Callable[[Array], Array]) -> Sampler:
            def read(values: Array) -> Array:
                expansion.selector.value = selector(values)
                return assemble()

            return self._sampler(read, suspects, what)

        def separate(hints: Hints) -> tuple[Separated, Miss]:
            terms, misses = [], []
            for q, unit in enumerate(np.eye(len(products))):
                sample = selected(lambda _: unit)  # noqa: B023 - used up within this turn
                term, miss = self._term(sample, assemble.scale, suspects, what, hints)
                terms.append(term.times(weights.terms(np.array([q]))))
                misses.append(miss)
            worst = max(misses, key=lambda miss: miss.error)
            return Separated.sum(self.arity, assemble.size, terms), worst

        exact = selected(lambda values: weights(values[None])[0])
        return self._checked(separate, exact, assemble.scale, suspects, what), assemble

    def vector(self, read: Sampler, suspects: list[int], what: str) -> Quantity:
        """Separate ``read(values)``, which is called with the targets set.

        ``suspects`` are the parameters on which it may depend.
        """
        sample, scale = self._sampler(read, suspects, what), VectorAssembler.scale
        return self._checked(
            lambda hints: self._term(sample, scale, suspects, what, hints),
            sample,
            scale,
            suspects,
            what,
        )

    def _sampler(self, read: Sampler, suspects: list[int], what: str) -> Sampler:
        def sample(values: Array) -> Array:
            self.targets.set(values)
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
        noise = 1e-14 * scale(base)
        # A callable may read a parameter's constant, which no form shows.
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

    def _factor(self, factor: ScalarFactor) -> Factor:
        if factor.expression not in self._factors:
            k, curve = self.targets.constants[factor.constant], None
            if factor.expression is not factor.constant:
                parameter = self.targets.box.parameters[k]
                label = str(factor.expression).replace(str(factor.constant), parameter.name)
                try:
                    curve = fit_curve(factor, parameter, f"{label:.80}")
                except ValueError as error:
                    raise ValueError(f"{self.who}: {error}") from None
            self._factors[factor.expression] = Factor(k, curve)
        return self._factors[factor.expression]
