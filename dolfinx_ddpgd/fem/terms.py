"""Assembling an expanded form term by term.

Taking a parameter out of a form changes its arithmetic. So the terms are held against DOLFINx's
assembly of the form as the user wrote it.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, sparse_row
from ..separated.coefficients import Coefficients
from ..separated.scanning import Hints, Miss, Sampler, worst_miss
from ..separated.separated import Separated
from .assembly import Assembler
from .expansion import FormExpansion
from .quantities import Quantity, SampledVector

_ROUND_OFF = 1e-11  # by which terms that were taken from a form may differ from its assembly


class LinearInput(NamedTuple):
    """An array of DOLFINx in which a term of a form is linear, and its own separated terms."""

    array: Array
    terms: Separated


class _Substitution(NamedTuple):
    """An input's array, and the vector of the one of its terms that is to stand in it."""

    array: Array
    vector: Array


@dataclass(frozen=True)
class TermFactors:
    """What multiplies one term of an expanded form.

    Attributes:
        scalar: The product of the scalar factors.
        inputs: The inputs in which the term is linear.
    """

    scalar: Coefficients
    inputs: list[LinearInput]

    def multiplied_out(self) -> Iterator[tuple[Coefficients, list[_Substitution]]]:
        """For each choice of one term of each input: its weight, and the arrays to fill in."""
        choices = [range(len(item.terms)) for item in self.inputs]
        for choice in itertools.product(*choices):
            weight = self.scalar
            substitutions = []
            for item, j in zip(self.inputs, choice, strict=True):
                coefficient = item.terms.coefficients.terms(np.array([j]))
                weight = weight.times(coefficient)
                vector = item.terms.vectors[j].toarray()
                substitutions.append(_Substitution(item.array, vector))
            yield weight, substitutions


class TermAssembly:
    """Assembles the terms of an expanded form, and samples only those that read a parameter.

    Making one compiles the expanded form. This is collective, and so is ``quantity``.

    Args:
        expansion: The expanded form.
        factors: What multiplies each of its terms.
        suspects: The parameters that may still change a term.
        assembler: Assembles forms of this rank.
        exact: The assembly of the form as the user wrote it.
    """

    def __init__(
        self,
        expansion: FormExpansion,
        factors: list[TermFactors],
        suspects: list[int],
        assembler: Assembler,
        exact: SampledVector,
    ) -> None:
        self._selector = expansion.selector
        self._factors = factors
        self._suspects = suspects
        self._assembler = assembler
        self._exact = exact
        self._context = exact.context
        self._assemble = assembler.compile(expansion.form)

    def quantity(self) -> Quantity | None:
        """The separated form. None if its terms do not add up to it, as when they cancel."""
        if self._suspects:
            # Sampling is dear, so the expansion is tested before it.
            all_terms = self._sampled(self._read_all_terms)
            if not self._agrees_with_form(all_terms.sample):
                return None
            return self._exact.best_of(self._attempt)

        separated, _ = self._attempt(Hints())
        if not self._agrees_with_form(lambda point: separated(point[None])[0]):
            return None
        return Quantity(separated, self._exact.sample)

    def _attempt(self, hints: Hints) -> tuple[Separated, Miss]:
        """Separate each term. Gives their sum, and the largest error of any."""
        anchor = self._context.anchor
        terms = []
        misses = [Miss(0.0, anchor)]
        for weight, term in self._weighted_terms():
            if self._suspects:
                separated, miss = term.attempt(hints)
                terms.append(separated.times(weight))
                misses.append(miss)
            else:
                separated = Separated(weight, sparse_row(term.sample(anchor)))
                terms.append(separated.pruned(comm=self._assembler.shared_by))

        total = Separated.sum(len(anchor), self._assembler.size, terms)
        worst = max(misses, key=lambda miss: miss.error)
        return total, worst

    def _weighted_terms(self) -> Iterator[tuple[Coefficients, SampledVector]]:
        """Each term that takes an assembly of its own, after its weight."""
        for q, factors in enumerate(self._factors):
            for weight, substitutions in factors.multiplied_out():
                read = partial(self._read_one_term, q, substitutions)
                yield weight, self._sampled(read)

    def _sampled(self, read: Sampler) -> SampledVector:
        """A vector with the form's name and scale, on which only the terms' suspects act."""
        return replace(self._exact, read=read, suspects=self._suspects)

    def _read_one_term(self, q: int, substitutions: list[_Substitution], _: Array) -> Array:
        self._selector.value = np.arange(len(self._factors)) == q
        for substitution in substitutions:
            substitution.array.flat = substitution.vector
        return self._assemble()

    def _read_all_terms(self, point: Array) -> Array:
        self._selector.value = [factors.scalar(point[None]).item() for factors in self._factors]
        return self._assemble()

    def _agrees_with_form(self, approximation: Sampler) -> bool:
        """Whether a vector is the form's assembly at a few points, on every rank."""
        box = self._context.targets.box
        miss = worst_miss(approximation, self._exact.sample, box, self._exact.scale)
        return all(self._context.comm.allgather(miss.error <= _ROUND_OFF))
