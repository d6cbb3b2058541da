"""Expanding a UFL form into products of one-parameter factors times parameter-free forms.

The terms stay in one form, each behind its own entry of a selector constant. So the form is
compiled once, and every term is assembled on its own, with no cancellation between terms of
very different size.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ..base.arrays import Array

Monomial = tuple[int, ...]  # sorted numbers of factors
Terms = dict[Monomial, Any]

_NUMPY: dict[type, Callable[..., Any]] = {
    c.Sum: operator.add, c.Product: operator.mul, c.Division: np.divide, c.Power: np.float_power,
    c.Abs: np.abs, c.Sqrt: np.sqrt, c.Exp: np.exp, c.Ln: np.log, c.Erf: scipy.special.erf,
    c.Cos: np.cos, c.Sin: np.sin, c.Tan: np.tan, c.Cosh: np.cosh, c.Sinh: np.sinh, c.Tanh: np.tanh,
    c.Acos: np.arccos, c.Asin: np.arcsin, c.Atan: np.arctan, c.Atan2: np.arctan2,
    c.MinValue: np.minimum, c.MaxValue: np.maximum, c.Conditional: np.where,
    c.LT: np.less, c.LE: np.less_equal, c.GT: np.greater, c.GE: np.greater_equal,
    c.EQ: np.equal, c.NE: np.not_equal, c.AndCondition: np.logical_and,
    c.OrCondition: np.logical_or, c.NotCondition: np.logical_not,
}  # fmt: skip
# Operators that are linear in their first operand, and whose other operands are indices.
_LINEAR = (c.Indexed, c.ComponentTensor, c.IndexSum, c.Restricted)
_MOST_TERMS = 4096


@dataclass(frozen=True)
class ScalarFactor:
    """A UFL expression in one parameter's constant alone."""

    expression: Any
    constant: Any

    def __call__(self, values: Array) -> Array:
        known: dict[Any, Any] = {}
        for node in unique_post_traversal(self.expression):
            if node.ufl_operands:
                known[node] = _NUMPY[type(node)](*(known[o] for o in node.ufl_operands))
            else:
                known[node] = values if node is self.constant else np.float64(float(node))
        return np.asarray(known[self.expression])


class Expansion:
    """A form as ``sum_q monomials[q] * form(selector = e_q)``.

    Args:
        form: Any linear or bilinear form.
        constants: The parameters' constants, with their numbers.
        freeze: Whether the other scalar constants keep their values, and so may enter factors.

    Attributes:
        factors: The distinct factors.
        monomials: The factors of each term.
        opaque: The parameters that stay inside the terms, as in ``exp(mu * x[0])``.
    """

    def __init__(self, form: Any, constants: Mapping[Any, int], freeze: bool) -> None:
        self._constants, self._freeze = constants, freeze
        self.factors: list[ScalarFactor] = []
        self.opaque: set[int] = set()
        self._reads: dict[Any, frozenset[Any]] = {}
        self._scalar: dict[Any, bool] = {}
        self._terms: dict[Any, Terms] = {}
        self._numbers: dict[Any, int] = {}
        integrals = [(i, self._expand(i.integrand())) for i in form.integrals()]
        self.monomials = sorted({monomial for _, terms in integrals for monomial in terms})
        number = {monomial: q for q, monomial in enumerate(self.monomials)}
        self.selector = fem.Constant(form.ufl_domain(), np.zeros(max(len(number), 1)))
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
            own = [node] if isinstance(node, c.Constant) and node in self._constants else []
            self._reads[node] = frozenset(own).union(*(self._reads[o] for o in operands))
            if operands:
                self._scalar[node] = type(node) in _NUMPY and all(self._scalar[o] for o in operands)
            elif isinstance(node, c.Constant):
                self._scalar[node] = node.ufl_shape == () and (bool(own) or self._freeze)
            else:
                literal = isinstance(node, c.RealValue | c.Zero)
                self._scalar[node] = literal and not node.ufl_shape and not node.ufl_free_indices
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
            return {(self._factor(node, *self._reads[node]),): c.IntValue(1)}
        return self._terms[node] if self._reads[node] else {(): node}

    def _factor(self, expression: Any, constant: Any) -> int:
        if expression not in self._numbers:
            self._numbers[expression] = len(self.factors)
            self.factors.append(ScalarFactor(expression, constant))
        return self._numbers[expression]

    def _keep(self, node: Any) -> Terms:
        self.opaque |= {self._constants[constant] for constant in self._reads[node]}
        return {(): node}

    def _rule(self, node: Any) -> Terms | None:
        """The terms of a node from those of its operands, or None if it does not separate."""
        first, *rest = node.ufl_operands
        if isinstance(node, c.Sum):
            return _sum(self._of(first), self._of(rest[0]))
        if isinstance(node, c.Product):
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
            if inverse is None:
                return None
            ((monomial, below),) = inverse.items()
            above = _product(self._of(first), {monomial: c.IntValue(1)})
            return {m: c.Division(term, below) for m, term in above.items()}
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
        if len(self._of(node)) != 1:
            return None
        ((monomial, spatial),) = self._of(node).items()
        old = [self.factors[f] for f in monomial]
        new = sorted(self._factor(factor(f.expression), f.constant) for f in old)
        return {tuple(new): term(spatial)}

    def _power(self, base: Any, exponent: float) -> Terms | None:
        # A root of a product splits only if no factor is negative, so roots are left to sampling.
        if not exponent.is_integer():
            return None
        whole = int(exponent)
        terms = self._mapped(base, lambda x: x**whole, lambda x: x**whole)
        if terms is None and 0 < whole <= 8 and len(self._of(base)) ** whole <= _MOST_TERMS:
            terms = functools.reduce(_product, [self._of(base)] * whole)
        return terms

    def _conditional(self, condition: Any, true: Any, false: Any) -> Terms | None:
        if not self._reads[condition]:
            return self._side_by_side((true, false), lambda a, b: ufl.conditional(condition, a, b))
        if not self._is_factor(condition) or true.ufl_shape:
            return None
        branches = []
        for on, branch in ((1, true), (0, false)):
            switch = self._factor(ufl.conditional(condition, on, 1 - on), *self._reads[condition])
            branches.append(_product({(switch,): c.IntValue(1)}, self._of(branch)))
        return _sum(*branches)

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
