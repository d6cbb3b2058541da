"""Expanding a UFL form into products of scalar factors times parameter-free forms.

The terms stay in one form, each behind its own entry of a selector constant. So the form is
compiled once, and every term is assembled on its own, with no cancellation between terms of
very different size.
"""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ..separated.chebyshev import fit_series
from ..separated.coefficients import Factor, JointFactor
from ..separated.formulas import OPERATIONS, Formula
from .targets import Targets

Monomial = tuple[int, ...]  # sorted numbers of factors
Terms = dict[Monomial, Any]

# Operators that are linear in their first operand, and whose other operands are indices.
_LINEAR = (c.Indexed, c.ComponentTensor, c.IndexSum, c.Restricted, c.Grad)
_MOST_TERMS = 4096


@dataclass(frozen=True)
class ScalarFactor:
    """A UFL expression in nothing but the constants of one parameter, or of a few."""

    expression: Any
    constants: tuple[Any, ...]

    def resolved(self, targets: Targets) -> Factor | JointFactor:
        """The factor as data. Raises ``ValueError`` if it is not finite all over the box."""
        box, ks = targets.box, [targets.constants[constant] for constant in self.constants]
        if self.expression is self.constants[0]:
            return Factor(ks[0])
        formula, label = self.formula(), str(self.expression)
        for constant, k in zip(self.constants, ks, strict=True):
            label = re.sub(rf"\b{constant}\b", box.names[k].replace("\\", ""), label)
        if len(ks) == 1:
            return Factor(ks[0], fit_series(formula, box.parameters[ks[0]], f"{label:.80}"))
        rng = np.random.default_rng(0)
        points = np.vstack([box.corners(rng, 256, np.array(ks)), box.trials(rng, 1024)])
        finite = np.isfinite(formula(*points.T[ks]))
        if not finite.all():
            raise ValueError(
                f"the coefficient {label:.80} is NaN or infinite at "
                f"{box.describe(points[finite.argmin()], ks)}; narrow the ranges or change the form"
            )
        return JointFactor(tuple(ks), formula)

    def formula(self) -> Formula:
        """The expression as steps, with the values that its other constants have now."""
        nodes = [n for n in unique_post_traversal(self.expression) if n not in set(self.constants)]
        numbers = [node for node in nodes if not node.ufl_operands]
        steps = [node for node in nodes if node.ufl_operands]
        place = {node: i for i, node in enumerate([*self.constants, *numbers, *steps])}
        return Formula(
            np.array([float(node) for node in numbers]),
            tuple(map(_name, steps)),
            tuple(tuple(place[o] for o in node.ufl_operands) for node in steps),
        )


def _name(node: Any) -> str:
    return type(node).__name__.lower()


def is_arithmetic(node: Any) -> bool:
    """Whether a node, its operands apart, can be a step or a number of a formula."""
    if node.ufl_operands:
        return _name(node) in OPERATIONS
    number = isinstance(node, c.Constant | c.RealValue | c.Zero)
    return number and not node.ufl_shape and not node.ufl_free_indices


class FormExpansion:
    """A form as ``sum_q monomials[q] * form(selector = e_q)``.

    Args:
        form: Any linear or bilinear form.
        constants: The parameters' constants, with their numbers.
        inputs: The other constants and functions that parameters change.
        linear: Those of the inputs to take as factors where the form is linear in them.
        multiply_out: Whether to expand powers of sums, whose terms may cancel.

    Attributes:
        factors: The distinct factors. One that is an input also stays in its terms.
        monomials: The factors of each term.
        opaque: The constants and inputs that stay inside the terms, as in ``exp(mu * x[0])``.
        multiplied_out: Whether a power of a sum was expanded.
    """

    def __init__(
        self,
        form: Any,
        constants: Mapping[Any, int],
        inputs: Set[Any],
        linear: Set[Any],
        multiply_out: bool,
    ) -> None:
        self._constants, self._inputs, self._linear = constants, inputs, linear
        self._multiply_out, self.multiplied_out = multiply_out, False
        self.factors: list[Any] = []
        self.opaque: set[Any] = set()
        self._reads: dict[Any, frozenset[Any]] = {}
        self._scalar: dict[Any, bool] = {}
        self._terms: dict[Any, Terms] = {}
        self._numbers: dict[Any, int] = {}
        integrals = [(i, self._expand(i.integrand())) for i in form.integrals()]
        self.monomials = sorted({monomial for _, terms in integrals for monomial in terms})
        number = {monomial: q for q, monomial in enumerate(self.monomials)}
        self.selector = fem.Constant(form.ufl_domains()[0], np.zeros(max(len(number), 1)))
        self.form = ufl.Form(
            [
                integral.reconstruct(integrand=self.selector[number[monomial]] * term)
                for integral, terms in integrals
                for monomial, term in terms.items()
            ]
        )

    def _expand(self, root: Any) -> Terms:
        for node in unique_post_traversal(root):
            if node in self._reads:
                continue
            operands = node.ufl_operands
            varies = not operands and (node in self._constants or node in self._inputs)
            own = [node] if varies else []
            self._reads[node] = frozenset(own).union(*(self._reads[o] for o in operands))
            of_numbers = all(self._scalar[o] for o in operands) and node not in self._inputs
            self._scalar[node] = of_numbers and is_arithmetic(node)
            if (
                self._reads[node]
                and not self._is_factor(node)
                and not isinstance(node, c.Condition)
            ):
                self._terms[node] = self._rule(node) or self._keep(node)
        return self._of(root)

    def _is_factor(self, node: Any) -> bool:
        return self._scalar[node] and len(self._reads[node]) == 1

    def _of(self, node: Any) -> Terms:
        if self._is_factor(node):
            # A plain multiple needs no factor of its own, which keeps k and 2 * k one term.
            if isinstance(node, c.Product) and not all(self._reads[o] for o in node.ufl_operands):
                return _product(*map(self._of, node.ufl_operands))
            return {(self._factor(node, self._reads[node]),): c.IntValue(1)}
        return self._terms[node] if self._reads[node] else {(): node}

    def _factor(self, expression: Any, constants: Iterable[Any] = ()) -> int:
        """The number of an expression in some constants, or of an input."""
        if expression not in self._numbers:
            self._numbers[expression] = len(self.factors)
            ordered = tuple(sorted(constants, key=self._constants.__getitem__))
            self.factors.append(ScalarFactor(expression, ordered) if ordered else expression)
        return self._numbers[expression]

    def _keep(self, node: Any) -> Terms:
        """A node that does not split: a factor of several parameters, or else a term."""
        if self._scalar[node]:
            return {(self._factor(node, self._reads[node]),): c.IntValue(1)}
        self.opaque |= self._reads[node]
        return {(): node}

    def _rule(self, node: Any) -> Terms | None:
        """The terms of a node from those of its operands, or None if it does not separate."""
        if not node.ufl_operands:
            return {(self._factor(node),): node} if node in self._linear else None
        first, *rest = node.ufl_operands
        if isinstance(node, c.Sum):
            return _sum(self._of(first), self._of(rest[0]))
        if isinstance(node, c.Product):
            if self._reads[first] & self._reads[rest[0]] & self._linear:
                return None
            left, right = self._of(first), self._of(rest[0])
            return _product(left, right) if len(left) * len(right) <= _MOST_TERMS else None
        if isinstance(node, c.Variable):
            return self._of(first)
        if isinstance(node, _LINEAR):
            return {m: node._ufl_expr_reconstruct_(t, *rest) for m, t in self._of(first).items()}
        if isinstance(node, c.ListTensor):
            return self._side_by_side(node.ufl_operands, lambda *rows: c.ListTensor(*rows))
        if isinstance(node, c.Division):
            inverse = self._mapped(rest[0], lambda x: 1 / x, lambda x: x)
            if inverse is None and self._scalar[rest[0]]:
                inverse = {(self._factor(1 / rest[0], self._reads[rest[0]]),): c.IntValue(1)}
            if inverse is None:
                return None
            ((monomial, below),) = inverse.items()
            above = _product(self._of(first), {monomial: c.IntValue(1)})
            # Without its parameter a numerator may be a whole number, which C would divide as one.
            reciprocal = c.Division(c.FloatValue(1.0), below)
            return {m: c.Product(term, reciprocal) for m, term in above.items()}
        if isinstance(node, c.Conditional):
            return self._conditional(first, *rest)
        if isinstance(node, c.Abs):
            return self._mapped(first, abs, abs)
        if isinstance(node, c.Power) and isinstance(rest[0], c.RealValue):
            return self._power(first, float(rest[0]))
        return None

    def _mapped(
        self, node: Any, factor: Callable[[Any], Any], term: Callable[[Any], Any]
    ) -> Terms | None:
        """A multiplicative function of a single term, factor by factor."""
        if len(self._of(node)) != 1 or self._reads[node] & self._linear:
            return None
        ((monomial, spatial),) = self._of(node).items()
        old = [self.factors[f] for f in monomial]
        new = sorted(self._factor(factor(f.expression), f.constants) for f in old)
        return {tuple(new): term(spatial)}

    def _power(self, base: Any, exponent: float) -> Terms | None:
        # A root of a product splits only if no factor is negative, so roots are left to sampling.
        if not exponent.is_integer() or self._reads[base] & self._linear:
            return None
        whole = int(exponent)
        terms = self._mapped(base, lambda x: x**whole, lambda x: x**whole)
        few = 0 < whole <= 8 and len(self._of(base)) ** whole <= _MOST_TERMS
        if terms is None and few and self._multiply_out:
            self.multiplied_out = True
            terms = functools.reduce(_product, [self._of(base)] * whole)
        return terms

    def _conditional(self, condition: Any, true: Any, false: Any) -> Terms | None:
        if not self._reads[condition]:
            return self._side_by_side((true, false), lambda a, b: ufl.conditional(condition, a, b))
        if not self._is_factor(condition) or true.ufl_shape:
            return None
        branches = []
        for on, branch in ((1, true), (0, false)):
            switch = self._factor(ufl.conditional(condition, on, 1 - on), self._reads[condition])
            for monomial, term in self._of(branch).items():
                guarded = [self._guarded(factor, condition, on) for factor in monomial]
                branches.append({tuple(sorted([switch, *guarded])): term})
        return functools.reduce(_sum, branches)

    def _guarded(self, number: int, condition: Any, on: int) -> int:
        """A branch's factor, made zero where the branch is not taken: it may be NaN there."""
        factor = self.factors[number]
        if not isinstance(factor, ScalarFactor) or not self._reads[condition] <= {
            *factor.constants
        }:
            return number
        values = (factor.expression, 0.0) if on else (0.0, factor.expression)
        return self._factor(ufl.conditional(condition, *values), factor.constants)

    def _side_by_side(self, operands: Any, build: Callable[..., Any]) -> Terms:
        """For an operator that only chooses among its operands."""
        each = [self._of(operand) for operand in operands]
        zeros = [c.Zero(o.ufl_shape, o.ufl_free_indices, o.ufl_index_dimensions) for o in operands]
        return {
            m: build(*(terms.get(m, zero) for terms, zero in zip(each, zeros, strict=True)))
            for m in dict.fromkeys(itertools.chain(*each))
        }


def _sum(left: Terms, right: Terms) -> Terms:
    return left | {m: c.Sum(left[m], t) if m in left else t for m, t in right.items()}


def _product(left: Terms, right: Terms) -> Terms:
    terms: Terms = {}
    for (m, s), (n, t) in itertools.product(left.items(), right.items()):
        key, term = tuple(sorted(m + n)), c.Product(s, t)
        terms[key] = c.Sum(terms[key], term) if key in terms else term
    return terms
