"""Separating what DOLFINx assembles: exactly where the form allows, else by sampling.

A form is tried in three ways, each only if the one before does not reproduce DOLFINx's assembly
of the form as the user wrote it:

1. Term by term, with powers of sums multiplied out.
2. Term by term, with those powers left whole, since their terms may cancel.
3. By sampling the whole form.
"""

import math
from collections.abc import Iterable, Set
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from ..base.arrays import Array
from ..base.errors import ConvergenceError, is_users
from ..separated.coefficients import Coefficients
from ..separated.factors import Factor, JointFactor
from ..separated.scanning import Sampler, Scale
from ..separated.separated import Separated
from .assembly import VECTOR_FLOOR, Assembler
from .expansion import FormExpansion, Monomial
from .factors import ScalarFactor
from .forms import CheckedForm
from .inputs import Input
from .quantities import Quantity, SampledVector, SamplingContext
from .space import Numbering
from .targets import ArrayKey, MeshKey, Targets, data_of
from .terms import LinearInput, TermAssembly, TermFactors

# One term of a form may take this many assemblies for the terms of its inputs. A single input has
# a term for each parameter at most, so only a product of inputs takes more, and is sampled.
_ASSEMBLIES_FOR_A_TERM = 50
_MORE_FOR_EACH_PARAMETER = 4


class Separator:
    """Separates the quantities of one problem. Each separation is collective on its mesh.

    Args:
        targets: The parameters' targets, borrowed.
        inputs: The arrays that the parameters change.
        numbering: The numbering of the space.
        who: Starts each message.
        bar: The progress bar that counts the assemblies.
    """

    def __init__(
        self,
        targets: Targets,
        inputs: dict[ArrayKey, Input],
        numbering: Numbering,
        who: str,
        bar: Any,
    ) -> None:
        self.targets = targets
        self.inputs = inputs
        self.numbering = numbering
        self.who = who
        self.arity = len(targets.box.names)
        self._context = SamplingContext(targets, numbering.comm, who, bar)
        self._moving_meshes = [key for key in inputs if isinstance(key, MeshKey)]
        self._resolved_factors: dict[Expr, Factor | JointFactor] = {}

    def parameters_changing(self, keys: Iterable[ArrayKey]) -> list[int]:
        """The numbers of the parameters that change any of these constants and inputs."""
        parameters = set()
        for key in keys:
            if key in self.targets.constants:
                parameters.add(self.targets.constants[key])
            elif key in self.inputs:
                parameters.update(self.inputs[key].parameters)
        return sorted(parameters)

    def suspects_of(self, form: ufl.Form) -> list[int]:
        """The numbers of the parameters on which a form may depend."""
        return self.parameters_changing([*data_of(form), *self._moving_meshes])

    def vector(self, read: Sampler, suspects: list[int], what: str) -> Quantity:
        """Separate any vector by sampling. Errors count against its largest entry.

        Args:
            read: Gives the vector at a point, once the targets have been set to that point.
            suspects: The parameters on which the vector may depend.
            what: The vector's name in messages.
        """
        scale = Scale(_largest_entry, VECTOR_FLOOR)
        return SampledVector(self._context, read, scale, suspects, what).separated()

    def form(self, form: CheckedForm | None, assembler: Assembler, what: str) -> Quantity:
        """Separate what a form assembles to. None stands for a form that is zero."""
        if form is None:
            size = assembler.size
            no_terms = Separated.sum(self.arity, size, [])
            return Quantity(no_terms, lambda _: np.zeros(size))

        exact = self._untouched_assembly(form, assembler, what)
        try:
            expansion = self._expanded(form, multiply_out=True)
            quantity = self._by_terms(expansion, assembler, exact)
            if quantity is None and expansion.multiplied_out:
                expansion = self._expanded(form, multiply_out=False)
                quantity = self._by_terms(expansion, assembler, exact)
        except ValueError as failure:
            if is_users(failure) or not exact.suspects:
                raise
            # A factor or a term may be infinite on its own where the form is not. If sampling
            # fails too, the first message is the more telling one.
            with suppress(ValueError, ConvergenceError):
                return exact.separated()
            raise
        if quantity is None:
            return exact.separated()
        return quantity

    def form_without_sampling(
        self,
        form: CheckedForm,
        assembler: Assembler,
        what: str,
    ) -> Quantity | None:
        """Separate a form by its own terms alone; None if that cannot be done.

        Unlike sampling, this needs no rank to hold all rows.
        """
        expansion = self._expanded(form, multiply_out=True)
        if self._suspects_of_terms(expansion):
            return None
        exact = self._untouched_assembly(form, assembler, what)
        try:
            return self._by_terms(expansion, assembler, exact)
        except ValueError as failure:
            if is_users(failure):
                raise
            return None

    def _untouched_assembly(
        self,
        form: CheckedForm,
        assembler: Assembler,
        what: str,
    ) -> SampledVector:
        """DOLFINx's assembly of a form as the user wrote it."""
        assemble = assembler.compile(form.untouched)
        return SampledVector(
            self._context,
            read=lambda _: assemble(),
            scale=assembler.scale,
            suspects=self.suspects_of(form.untouched),
            what=what,
        )

    def _expanded(self, form: CheckedForm, multiply_out: bool) -> FormExpansion:
        """Expand a form, with each input as a factor that has terms and enters it linearly.

        Only an expansion shows where the form is linear in an input, so it may take several.
        """
        constants = self.targets.constants
        inputs = self.inputs.keys() & data_of(form.lowered)
        linear = {item for item in inputs if self.inputs[item].terms is not None}
        while True:
            expansion = FormExpansion(form.lowered, constants, inputs, linear, multiply_out)
            unfit = self._unfit_inputs(expansion, linear)
            if not unfit:
                return expansion
            linear = linear - unfit

    def _unfit_inputs(self, expansion: FormExpansion, linear: Set[Expr]) -> Set[Expr]:
        """The inputs that an expansion took as factors, but that must be sampled instead."""
        assemblies = [self._assembly_count(expansion, term) for term in expansion.monomials]
        allowed = _ASSEMBLIES_FOR_A_TERM + _MORE_FOR_EACH_PARAMETER * self.arity
        if max(assemblies) > allowed:
            return linear
        return linear & expansion.opaque

    def _assembly_count(self, expansion: FormExpansion, monomial: Monomial) -> int:
        """The assemblies that a term takes: one for each combination of its inputs' terms."""
        inputs = self._linear_inputs(expansion, monomial)
        return math.prod(len(item.terms) for item in inputs)

    def _linear_inputs(self, expansion: FormExpansion, monomial: Monomial) -> list[LinearInput]:
        """The factors of a term that are inputs."""
        inputs = []
        for number in monomial:
            factor = expansion.factors[number]
            if not isinstance(factor, ScalarFactor):
                item = self.inputs[factor]
                assert item.terms is not None
                inputs.append(LinearInput(item.array, item.terms))
        return inputs

    def _suspects_of_terms(self, expansion: FormExpansion) -> list[int]:
        """The parameters that may still change the terms of an expansion."""
        return self.parameters_changing([*expansion.opaque, *self._moving_meshes])

    def _by_terms(
        self,
        expansion: FormExpansion,
        assembler: Assembler,
        exact: SampledVector,
    ) -> Quantity | None:
        """Separate a form term by term; None if the terms do not add up to ``exact``."""
        # A factor takes the constants that no parameter changes as they stand, so reset them.
        self.targets.set(self._context.anchor)
        factors = [self._term_factors(expansion, monomial) for monomial in expansion.monomials]
        suspects = self._suspects_of_terms(expansion)
        return TermAssembly(expansion, factors, suspects, assembler, exact).quantity()

    def _term_factors(self, expansion: FormExpansion, monomial: Monomial) -> TermFactors:
        """The factors of a term, as data."""
        product = []
        for number in monomial:
            factor = expansion.factors[number]
            if isinstance(factor, ScalarFactor):
                product.append(self._resolved(factor))
        scalar = Coefficients.of(self.arity, [tuple(product)], np.ones((1, 1)))
        return TermFactors(scalar, self._linear_inputs(expansion, monomial))

    def _resolved(self, factor: ScalarFactor) -> Factor | JointFactor:
        """A scalar factor as data. All forms that have the same expression share one object."""
        if factor.expression not in self._resolved_factors:
            try:
                self._resolved_factors[factor.expression] = factor.resolved(self.targets)
            except ValueError as error:
                raise ValueError(f"{self.who}: {error}") from None
        return self._resolved_factors[factor.expression]


def _largest_entry(vector: Array) -> Array:
    return np.abs(vector).max(keepdims=True, initial=0.0)
