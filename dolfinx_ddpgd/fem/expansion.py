"""Expanding a UFL form into products of scalar factors times parameter-free forms.

The expansion walks each integrand from its leaves up, and writes every node as a polynomial in
the factors: ``(1 + k * x) * grad(u)`` becomes ``{(): grad(u), (k,): x * grad(u)}``. Each type of
node has a rule that makes its polynomial from those of its operands. A node with no rule, such
as ``exp(k * x)``, stays inside its term, which must then be sampled.

The terms stay in one form, each behind its own entry of a selector constant. So the form is
compiled once, and every term is assembled on its own, with no cancellation between terms of
very different size.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from .factors import ScalarFactor, is_arithmetic

# A product of factors, as their sorted places in ``FormExpansion.factors``. The empty one is 1.
Monomial: TypeAlias = tuple[int, ...]
# A sum of monomials, each times a UFL expression: its term.
Polynomial: TypeAlias = dict[Monomial, c.Expr]

# Operators that are linear in their first operand, and whose other operands are indices.
_LINEAR_OPERATORS = (c.Indexed, c.ComponentTensor, c.IndexSum, c.Restricted, c.Grad)
_MOST_TERMS = 4096  # of a product or a power; each term costs code to compile, and an assembly
_HIGHEST_POWER = 8  # of a sum that is multiplied out; the terms of higher ones cancel too much


class FormExpansion:
    """A form as ``sum_q monomials[q] * form(selector = e_q)``.

    Args:
        form: Any linear or bilinear form, lowered.
        constants: The parameters' constants, with the parameters' numbers.
        inputs: The other constants and functions that parameters change.
        linear_inputs: The inputs to take as factors where the form is linear in them.
        multiply_out: Whether to expand powers of sums, whose terms may cancel.

    Attributes:
        factors: The distinct factors: ``ScalarFactor``s and inputs. An input also stays in its
            terms, where each of its own separated terms will take its place.
        monomials: The factors of each term.
        selector: A vector constant, with the weight of each term in ``form``.
        form: The weighted sum of the terms.
        opaque: The constants and inputs that stay inside the terms, as in ``exp(mu * x[0])``.
        multiplied_out: Whether a power of a sum was expanded.
    """

    def __init__(
        self,
        form: ufl.Form,
        constants: Mapping[fem.Constant, int],
        inputs: Set[c.Expr],
        linear_inputs: Set[c.Expr],
        multiply_out: bool,
    ) -> None:
        self._constants = constants
        self._inputs = inputs
        self._linear_inputs = linear_inputs
        self._may_multiply_out = multiply_out

        # What is known of each node that has been visited.
        self._reads: dict[c.Expr, frozenset[c.Expr]] = {}  # the constants and inputs below it
        self._is_number: dict[c.Expr, bool] = {}  # whether it is arithmetic on constants alone
        self._polynomials: dict[c.Expr, Polynomial] = {}
        self._factor_numbers: dict[c.Expr, int] = {}

        self.factors: list[Any] = []
        self.opaque: set[c.Expr] = set()
        self.multiplied_out = False

        polynomials = [self._expand(integral.integrand()) for integral in form.integrals()]
        self.monomials = sorted(set(itertools.chain(*polynomials)))
        weights = np.zeros(max(len(self.monomials), 1))
        self.selector = fem.Constant(form.ufl_domains()[0], weights)
        self.form = self._weighted_form(form.integrals(), polynomials)

    def _weighted_form(
        self,
        integrals: Sequence[c.Integral],
        polynomials: list[Polynomial],
    ) -> ufl.Form:
        """The form with an integral for each term, times that term's entry of the selector."""
        entry_of = {monomial: q for q, monomial in enumerate(self.monomials)}
        weighted = []
        for integral, polynomial in zip(integrals, polynomials, strict=True):
            for monomial, term in polynomial.items():
                weight = self.selector[entry_of[monomial]]
                weighted.append(integral.reconstruct(integrand=weight * term))
        return ufl.Form(weighted)

    # The walk through an integrand.

    def _expand(self, integrand: c.Expr) -> Polynomial:
        """The polynomial of an integrand. Operands are visited before their operators."""
        for node in unique_post_traversal(integrand):
            if node in self._reads:
                continue
            self._classify(node)
            if not self._reads[node] or self._is_factor(node) or isinstance(node, c.Condition):
                continue
            polynomial = self._by_rule(node)
            if polynomial is None:
                polynomial = self._kept_whole(node)
            self._polynomials[node] = polynomial
        return self._polynomial(integrand)

    def _classify(self, node: c.Expr) -> None:
        """Record what a node reads, and whether it is one number for the whole mesh."""
        operands = node.ufl_operands
        reads: set[c.Expr] = set()
        for operand in operands:
            reads |= self._reads[operand]
        if not operands and (node in self._constants or node in self._inputs):
            reads.add(node)
        self._reads[node] = frozenset(reads)

        on_numbers = all(self._is_number[operand] for operand in operands)
        self._is_number[node] = on_numbers and node not in self._inputs and is_arithmetic(node)

    def _is_factor(self, node: c.Expr) -> bool:
        """Whether a node is a scalar function of exactly one parameter."""
        return self._is_number[node] and len(self._reads[node]) == 1

    def _reads_linear_input(self, node: c.Expr) -> bool:
        return bool(self._reads[node] & self._linear_inputs)

    def _polynomial(self, node: c.Expr) -> Polynomial:
        """The polynomial of a node that has been visited.

        A function of one parameter becomes a factor only here, when an operator that is no such
        function asks for it. So each factor is as large an expression as it can be.
        """
        if not self._reads[node]:
            return {(): node}
        if not self._is_factor(node):
            return self._polynomials[node]
        if isinstance(node, c.Product):
            left, right = node.ufl_operands
            # A plain multiple needs no factor of its own, which keeps k and 2 * k one term.
            if not self._reads[left] or not self._reads[right]:
                return _product(self._polynomial(left), self._polynomial(right))
        return self._as_factor(node)

    def _kept_whole(self, node: c.Expr) -> Polynomial:
        """A node that no rule splits, as a factor of several parameters, or else as a term."""
        if self._is_number[node]:
            return self._as_factor(node)
        self.opaque |= self._reads[node]
        return {(): node}

    # The list of factors.

    def _as_factor(self, node: c.Expr) -> Polynomial:
        """The polynomial that is a node, as a single factor, times 1."""
        number = self._factor_number(node, self._reads[node])
        return {(number,): c.IntValue(1)}

    def _factor_number(self, expression: c.Expr, constants: Iterable[fem.Constant]) -> int:
        """The place in ``factors`` of an expression in these constants. A new one is added."""
        ordered = tuple(sorted(constants, key=self._constants.__getitem__))
        return self._place_of(expression, ScalarFactor(expression, ordered))

    def _place_of(self, expression: c.Expr, factor: Any) -> int:
        if expression not in self._factor_numbers:
            self._factor_numbers[expression] = len(self.factors)
            self.factors.append(factor)
        return self._factor_numbers[expression]

    # The rules. Each gives None for a node that does not separate.

    def _by_rule(self, node: c.Expr) -> Polynomial | None:
        """The polynomial of a node, from the polynomials of its operands."""
        operands = node.ufl_operands
        if not operands:
            return self._input_rule(node)
        if isinstance(node, c.Sum):
            left, right = operands
            return _sum(self._polynomial(left), self._polynomial(right))
        if isinstance(node, c.Product):
            return self._product_rule(*operands)
        if isinstance(node, c.Variable):
            expression, _label = operands
            return self._polynomial(expression)
        if isinstance(node, _LINEAR_OPERATORS):
            return self._linear_rule(node)
        if isinstance(node, c.ListTensor):
            return self._selection_rule(operands, c.ListTensor)
        if isinstance(node, c.Division):
            return self._division_rule(*operands)
        if isinstance(node, c.Conditional):
            return self._conditional_rule(*operands)
        if isinstance(node, c.Abs):
            (argument,) = operands
            return self._multiplicative_rule(argument, abs, abs)
        if isinstance(node, c.Power):
            return self._power_rule(*operands)
        return None

    def _input_rule(self, node: c.Expr) -> Polynomial | None:
        """A linear input is a factor, and also stays in its term."""
        if node not in self._linear_inputs:
            return None
        return {(self._place_of(node, node),): node}

    def _linear_rule(self, node: c.Expr) -> Polynomial:
        """A linear operator acts on each term."""
        operand, *indices = node.ufl_operands
        return {
            monomial: node._ufl_expr_reconstruct_(term, *indices)
            for monomial, term in self._polynomial(operand).items()
        }

    def _product_rule(self, left: c.Expr, right: c.Expr) -> Polynomial | None:
        """A product is multiplied out, unless it is quadratic in an input, or too long."""
        if self._reads[left] & self._reads[right] & self._linear_inputs:
            return None
        left_terms = self._polynomial(left)
        right_terms = self._polynomial(right)
        if len(left_terms) * len(right_terms) > _MOST_TERMS:
            return None
        return _product(left_terms, right_terms)

    def _division_rule(self, numerator: c.Expr, denominator: c.Expr) -> Polynomial | None:
        """A quotient separates if its denominator is a single term, or one number."""
        # The factors are inverted here, and the term that they multiply is inverted below.
        inverse = self._multiplicative_rule(denominator, lambda x: 1 / x, lambda x: x)
        if inverse is not None:
            ((inverse_factors, divisor),) = inverse.items()
        elif self._is_number[denominator]:
            inverse_factors = (self._factor_number(1 / denominator, self._reads[denominator]),)
            divisor = c.IntValue(1)
        else:
            return None

        scaled = _product(self._polynomial(numerator), {inverse_factors: c.IntValue(1)})
        # Without its parameter a numerator may be a whole number, which C would divide as one.
        reciprocal = c.Division(c.FloatValue(1.0), divisor)
        return {monomial: c.Product(term, reciprocal) for monomial, term in scaled.items()}

    def _multiplicative_rule(
        self,
        argument: c.Expr,
        of_factor: Callable[[c.Expr], c.Expr],
        of_term: Callable[[c.Expr], c.Expr],
    ) -> Polynomial | None:
        """A function with ``f(x y) = f(x) f(y)`` acts on a single term factor by factor."""
        polynomial = self._polynomial(argument)
        if len(polynomial) != 1 or self._reads_linear_input(argument):
            return None
        ((monomial, term),) = polynomial.items()
        numbers = []
        for number in monomial:
            factor = self.factors[number]
            numbers.append(self._factor_number(of_factor(factor.expression), factor.constants))
        return {_monomial(numbers): of_term(term)}

    def _power_rule(self, base: c.Expr, exponent: c.Expr) -> Polynomial | None:
        """A whole power separates if its base is a single term, or a short sum."""
        # A root of a product splits only if no factor is negative, so roots are left to sampling.
        if not isinstance(exponent, c.RealValue) or not float(exponent).is_integer():
            return None
        if self._reads_linear_input(base):
            return None
        power = int(float(exponent))
        single_term = self._multiplicative_rule(base, lambda x: x**power, lambda x: x**power)
        if single_term is not None:
            return single_term

        polynomial = self._polynomial(base)
        is_short = 0 < power <= _HIGHEST_POWER and len(polynomial) ** power <= _MOST_TERMS
        if not is_short or not self._may_multiply_out:
            return None
        self.multiplied_out = True
        return functools.reduce(_product, [polynomial] * power)

    def _conditional_rule(
        self,
        condition: c.Condition,
        if_true: c.Expr,
        if_false: c.Expr,
    ) -> Polynomial | None:
        """A choice separates if its condition reads no parameter, or nothing but one."""
        if not self._reads[condition]:
            choose = functools.partial(ufl.conditional, condition)
            return self._selection_rule((if_true, if_false), choose)
        if not self._is_factor(condition) or if_true.ufl_shape:
            return None
        terms = self._branch_terms(condition, True, if_true)
        terms += self._branch_terms(condition, False, if_false)
        return functools.reduce(_sum, terms)

    def _branch_terms(
        self,
        condition: c.Condition,
        outcome: bool,
        branch: c.Expr,
    ) -> list[Polynomial]:
        """Each term of a branch, times a factor: 1 where the condition has this outcome, else 0."""
        indicator = ufl.conditional(condition, int(outcome), int(not outcome))
        switch = self._factor_number(indicator, self._reads[condition])
        terms = []
        for monomial, term in self._polynomial(branch).items():
            guarded = [self._guarded(number, condition, outcome) for number in monomial]
            terms.append({_monomial([switch, *guarded]): term})
        return terms

    def _guarded(self, number: int, condition: c.Condition, outcome: bool) -> int:
        """A branch's factor, made zero where the branch is not taken: it may be NaN there."""
        factor = self.factors[number]
        if not isinstance(factor, ScalarFactor):
            return number
        if not self._reads[condition] <= set(factor.constants):
            return number
        if outcome:
            guarded = ufl.conditional(condition, factor.expression, 0.0)
        else:
            guarded = ufl.conditional(condition, 0.0, factor.expression)
        return self._factor_number(guarded, factor.constants)

    def _selection_rule(
        self,
        operands: Sequence[c.Expr],
        operator: Callable[..., c.Expr],
    ) -> Polynomial:
        """An operator that only arranges its operands, or picks one, acts on each monomial."""
        polynomials = [self._polynomial(operand) for operand in operands]
        zeros = [_zero_like(operand) for operand in operands]
        result = {}
        for monomial in dict.fromkeys(itertools.chain(*polynomials)):
            terms = [
                polynomial.get(monomial, zero)
                for polynomial, zero in zip(polynomials, zeros, strict=True)
            ]
            result[monomial] = operator(*terms)
        return result


def _monomial(factor_numbers: Iterable[int]) -> Monomial:
    return tuple(sorted(factor_numbers))


def _zero_like(node: c.Expr) -> c.Zero:
    return c.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _add_term(polynomial: Polynomial, monomial: Monomial, term: c.Expr) -> None:
    if monomial in polynomial:
        term = c.Sum(polynomial[monomial], term)
    polynomial[monomial] = term


def _sum(left: Polynomial, right: Polynomial) -> Polynomial:
    total = dict(left)
    for monomial, term in right.items():
        _add_term(total, monomial, term)
    return total


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for left_monomial, left_term in left.items():
        for right_monomial, right_term in right.items():
            monomial = _monomial(left_monomial + right_monomial)
            _add_term(product, monomial, c.Product(left_term, right_term))
    return product
