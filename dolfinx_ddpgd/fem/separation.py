"""Separating what DOLFINx assembles: exactly where the form allows, else by sampling.

Taking a parameter out of a form changes its arithmetic. So whichever way the terms are found,
they are held against DOLFINx's assembly of the form as the user wrote it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array, sparse_row
from ..base.errors import ConvergenceError, is_users
from ..base.parallel import collective_errors
from ..separated.coefficients import Coefficients, Factor, JointFactor
from ..separated.sampling import HOPELESS, anchor, separate_by_sampling
from ..separated.scanning import Hints, Miss, Sampler, Scale, culprit, separate_and_scan, worst_miss
from ..separated.separated import Separated
from .assembly import LARGEST_ENTRY, MatrixAssembler, VectorAssembler
from .expansion import FormExpansion, ScalarFactor
from .forms import CheckedForm
from .inputs import Input
from .space import Numbering
from .targets import Targets, is_mesh

_NEGLIGIBLE = 1e-10
_ROUND_OFF = 1e-11  # by which terms that were taken from a form may differ from its assembly

Assembler = MatrixAssembler | VectorAssembler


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
        self._meshes = list(filter(is_mesh, inputs))

    def reaching(self, keys: Iterable[Any]) -> list[int]:
        """The parameters that change any of these constants and inputs."""
        constants, found = self.targets.constants, set()
        for key in keys:
            if key in constants:
                found.add(constants[key])
            elif key in self.inputs:
                found.update(self.inputs[key].parameters)
        return sorted(found)

    def read_by(self, form: Any) -> list[Any]:
        """The constants and inputs on which a form may depend."""
        return [*form.constants(), *form.coefficients(), *self._meshes]

    def without_sampling(
        self, form: CheckedForm, assembler: Assembler, what: str
    ) -> Quantity | None:
        """What a form assembles to, if its own terms give that. No rank needs all rows for it."""
        suspects = self.reaching(self.read_by(form.untouched))
        expansion = self._expand(form.lowered, multiply_out=True)
        if self.reaching([*expansion.opaque, *self._meshes]):
            return None
        assemble = assembler.of(form.untouched)
        try:
            return self._by_terms(
                expansion, assembler, self._sampler(lambda _: assemble(), suspects, what), what
            )
        except ValueError as failure:
            if is_users(failure):
                raise
            return None

    def form(self, form: CheckedForm | None, assembler: Assembler, what: str) -> Quantity:
        """What a form assembles to."""
        if form is None:
            size = assembler.size
            return Quantity(Separated.sum(self.arity, size, []), lambda _: np.zeros(size))
        assemble, suspects = (
            assembler.of(form.untouched),
            self.reaching(self.read_by(form.untouched)),
        )
        exact = self._sampler(lambda _: assemble(), suspects, what)

        def by_sampling() -> Quantity:
            separate = partial(self._term, exact, assembler.scale, suspects, what)
            return self._checked(separate, exact, assembler.scale, suspects, what)

        try:
            expansion = self._expand(form.lowered, multiply_out=True)
            found = self._by_terms(expansion, assembler, exact, what)
            if found is None and expansion.multiplied_out:
                expansion = self._expand(form.lowered, multiply_out=False)
                found = self._by_terms(expansion, assembler, exact, what)
        except ValueError as failure:
            # A factor or a term may be infinite on its own where the form is not.
            if is_users(failure) or not suspects:
                raise
            with suppress(ValueError, ConvergenceError):
                return by_sampling()
            raise
        return found or by_sampling()

    def _by_terms(
        self, expansion: FormExpansion, assembler: Assembler, exact: Sampler, what: str
    ) -> Quantity | None:
        """Assemble the terms of a form, and sample only those that still read a parameter.

        None if the terms do not add up to ``exact``, as when they cancel in their first digits.
        """
        self.targets.set(self._anchor)  # constants that no parameter changes are read as they are
        monomials = [
            self._monomial([expansion.factors[f] for f in monomial])
            for monomial in expansion.monomials
        ]
        suspects, scale = self.reaching([*expansion.opaque, *self._meshes]), assembler.scale
        assemble = assembler.of(expansion.form)

        def all_terms(values: Array) -> Array:
            expansion.selector.value = [m.scalar(values[None])[0, 0] for m in monomials]
            return assemble()

        def one_term(q: int, filled: list[tuple[Array, Array]], _: Array) -> Array:
            expansion.selector.value = np.arange(len(monomials)) == q
            for array, vector in filled:
                array.flat = vector
            return assemble()

        def separate(hints: Hints) -> tuple[Separated, Miss]:
            terms, misses = [], [Miss(0.0, self._anchor)]
            for q, monomial in enumerate(monomials):
                for weight, filled in monomial.parts():
                    sample = self._sampler(partial(one_term, q, filled), suspects, what)
                    if suspects:
                        term, miss = self._term(sample, scale, suspects, what, hints)
                        terms.append(term.times(weight))
                        misses.append(miss)
                    else:
                        term = Separated(weight, sparse_row(sample(self._anchor)))
                        terms.append(term.pruned(comm=assembler.shared_by))
            worst = max(misses, key=lambda miss: miss.error)
            return Separated.sum(self.arity, assembler.size, terms), worst

        def agrees(approximate: Sampler) -> bool:
            error = worst_miss(approximate, exact, self.targets.box, scale).error
            return all(self.numbering.comm.allgather(error <= _ROUND_OFF))

        if suspects:  # sampling is dear, so the expansion is tried before it
            sound = agrees(self._sampler(all_terms, suspects, what))
            return self._checked(separate, exact, scale, suspects, what) if sound else None
        separated = separate(Hints())[0]
        sound = agrees(lambda point: separated(point[None])[0])
        return Quantity(separated, exact) if sound else None

    def _expand(self, form: Any, multiply_out: bool) -> FormExpansion:
        """Take as factors the inputs that have terms, and in which the form is linear."""
        inputs = self.inputs.keys() & {*form.constants(), *form.coefficients()}
        linear = {item for item in inputs if self.inputs[item].terms is not None}
        while True:
            expansion = FormExpansion(form, self.targets.constants, inputs, linear, multiply_out)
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
        sample, scale = self._sampler(read, suspects, what), LARGEST_ENTRY
        separate = partial(self._term, sample, scale, suspects, what)
        return self._checked(separate, sample, scale, suspects, what)

    def _sampler(self, read: Sampler, suspects: list[int], what: str) -> Sampler:
        def sample(values: Array) -> Array:
            self.targets.set(values)
            self._bar.update()
            vector = read(values)
            with collective_errors(self.numbering.comm):
                if not np.isfinite(vector).all():
                    raise ValueError(
                        f"{self.who}: {what} holds NaN or infinity at "
                        f"{self.targets.box.describe(values, suspects)}; check the coefficients, "
                        "or narrow the ranges"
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
