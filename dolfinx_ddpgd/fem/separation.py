"""Separating what DOLFINx assembles: exactly where the form allows, else by sampling."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import ConvergenceError
from ..pgd.coefficients import Coefficients, Factor
from ..pgd.curves import fit_curve
from ..pgd.sampling import HOPELESS, Sampled, anchor, separate_by_sampling
from ..pgd.separated import Separated
from .assembly import MatrixAssembler, VectorAssembler
from .expansion import Expansion, ScalarFactor
from .space import Numbering
from .targets import Targets

Scale = Callable[[Array], Array]


class Separator:
    """Separates the quantities of one problem. Every call is collective on its mesh.

    Attributes:
        worst: The least accurate of the sampled quantities, if any was sampled.
    """

    def __init__(self, targets: Targets, numbering: Numbering, who: str) -> None:
        self.targets, self.numbering, self.who = targets, numbering, who
        self.arity = len(targets.box.names)
        self.worst: Sampled | None = None
        self._anchor = anchor(targets.box)
        self._others = targets.box.sample(np.random.default_rng(3), 2)
        self._factors: dict[Any, Factor] = {}

    def form(self, form: Any, what: str) -> tuple[Separated, Any, Callable[[Array], Array]]:
        """A form's terms, its assembler, and a function that assembles it exactly at a point."""
        targets = self.targets
        expansion = Expansion(form, targets.constants, freeze=not targets.callables)
        factors = [self._factor(factor) for factor in expansion.factors]
        kind = MatrixAssembler if len(form.arguments()) == 2 else VectorAssembler
        assemble = kind(expansion.form, self.numbering)
        products = [tuple(factors[f] for f in monomial) for monomial in expansion.monomials]
        suspects = sorted({*expansion.opaque, *targets.callables})
        terms = []
        for product, selector in zip(products, np.eye(len(products)), strict=True):
            expansion.selector.value = selector
            term = self.vector(lambda _: assemble(), assemble.scale, suspects, what)
            outside = Coefficients.of(self.arity, [product], np.ones((1, 1)))
            terms.append(Separated(outside.times(term.coefficients), term.vectors))

        def exact(values: Array) -> Array:
            targets.set(values)
            every = Coefficients.of(self.arity, products, np.eye(len(products)))
            expansion.selector.value = every(values[None])[0]
            return assemble()

        return Separated.sum(self.arity, assemble.size, terms), assemble, exact

    def vector(
        self, read: Callable[[Array], Array], scale: Scale, suspects: list[int], what: str
    ) -> Separated:
        """Separate ``read(values)``, which is called with the targets set.

        ``suspects`` are the parameters on which it may depend.
        """
        box = self.targets.box

        def sample(values: Array) -> Array:
            self.targets.set(values)
            vector = read(values)
            if not np.isfinite(vector).all():
                raise ValueError(
                    f"{self.who}: {what} holds NaN or infinity at "
                    f"{box.describe(values, suspects)}; check the coefficients, or narrow "
                    "the ranges"
                )
            return vector

        def moved_by(varied: list[int], points: Array) -> bool:
            changed = np.isin(np.arange(self.arity), varied)
            return bool(varied) and any(
                not np.allclose(sample(np.where(changed, p, self._anchor)), base, 0, noise)
                for p in points
            )

        base = sample(self._anchor)
        noise = 1e-14 * scale(base)
        # A callable may read a parameter's constant, which no form shows.
        rest = [k for k in range(self.arity) if k not in suspects]
        if self.targets.callables and moved_by(rest, self._others[:1]):
            suspects = list(range(self.arity))
        if not moved_by(suspects, np.vstack([self._others, box.low, box.high])):
            return Separated.term(self.arity, base)
        sampled = separate_by_sampling(sample, box, suspects, scale)
        if sampled.error > HOPELESS:
            culprit = box.names[sampled.culprit]
            raise ConvergenceError(
                f'{self.who}: {what} does not separate in parameter "{culprit}": '
                f"fresh samples are off by {sampled.error:.1e}. It must depend smoothly on the "
                "parameter; smooth a jump that travels, move the mesh with it, or narrow the range"
            )
        if self.worst is None or sampled.error > self.worst.error:
            self.worst = sampled
        return sampled.separated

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
