"""The scalar half of a separated quantity: sums of products of scalar factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ..base.arrays import Array, Sparse, grouped, product, selection
from .chebyshev import ChebyshevSeries
from .factors import Factor, JointFactor, Product, TableLayout, parameters_of
from .formulas import Formula

# The relative round-off of a sum of separated terms.
_ROUND_OFF = 1e-12
# The floor under a vector's size is at most this share of its terms' size.
_LARGEST_FLOOR = 1e-3
# The floor of a family of terms, which were sampled, is at least this share of their size.
_SMALLEST_FLOOR = 1e-6
# A larger family gets the largest floor: its noise has more directions than are worth learning.
_SMALL_FAMILY = 8


@dataclass(frozen=True, eq=False)
class _AffineMap:
    """``theta = values @ slopes + constant``, where a constant of None is zero."""

    slopes: Array
    constant: Array | None


class _Family(NamedTuple):
    """Terms that share products, a mask of those products, and the largest of their weights."""

    terms: Array
    products: Array
    largest_weight: float


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Q scalar functions of P parameters, each a weighted sum of J products of D factors.

    ``theta_q(mu) = sum_j weights[j, q] prod_d table(mu)[products[j, d]]``

    The *table* holds the value of every factor. Its columns are, in this order: the constant 1,
    the P parameters, the formulas, and every function of every series.

    Attributes:
        arity: The number P of parameters.
        series: The one-parameter functions.
        arguments: The parameter that each series takes.
        products: Columns of the table, ``(J, D)``, padded with column 0.
        weights: The weight of each product in each term, ``(J, Q)``.
        formulas: The functions of several parameters.
        formula_arguments: The parameters that each formula takes.
    """

    arity: int
    series: tuple[ChebyshevSeries, ...]
    arguments: Array
    products: Array
    weights: Array
    formulas: tuple[Formula, ...]
    formula_arguments: tuple[tuple[int, ...], ...]

    # Making coefficients.

    @classmethod
    def of(cls, arity: int, products: Sequence[Product], weights: Array) -> "Coefficients":
        """The sums of these products with ``(J, Q)`` weights. A product without any is dropped."""
        kept = np.flatnonzero(weights.any(axis=1)).tolist()
        products = [products[j] for j in kept]
        layout = TableLayout(arity, products)

        most_factors = max(map(len, products), default=0)
        columns = np.zeros((len(products), max(most_factors, 1)), np.int64)
        for row, factors in zip(columns, products, strict=True):
            for d, factor in enumerate(factors):
                row[d] = layout.column(factor)

        return cls(
            arity=arity,
            series=tuple(function for _, function in layout.series_starts),
            arguments=np.array([parameter for parameter, _ in layout.series_starts], np.int64),
            products=columns,
            weights=weights[kept],
            formulas=tuple(factor.formula for factor in layout.joint_columns),
            formula_arguments=tuple(factor.parameters for factor in layout.joint_columns),
        )

    @classmethod
    def stacked(cls, arity: int, many: Sequence["Coefficients"]) -> "Coefficients":
        """The terms of ``many``, one after another. There may be none."""
        products = []
        weights = [np.zeros((0, 0))]
        for coefficients in many:
            products += coefficients.factors
            weights.append(coefficients.weights)
        return cls.of(arity, products, scipy.linalg.block_diag(*weights))

    def terms(self, kept: Array) -> "Coefficients":
        """The coefficients of only these terms."""
        return self.of(self.arity, self.factors, self.weights[:, kept])

    def taking(self, parameters: Array) -> "Coefficients":
        """The coefficients as functions of only these parameters, which must include all in use."""
        new_number = {int(old): new for new, old in enumerate(parameters)}
        products = []
        for factors in self.factors:
            products.append(tuple(factor.renumbered(new_number) for factor in factors))
        return self.of(len(parameters), products, self.weights)

    def with_arity(self, arity: int) -> "Coefficients":
        """The coefficients with more parameters at the end, or fewer.

        A factor that reads a lost parameter becomes 1.
        """
        products = []
        for factors in self.factors:
            products.append(tuple(factor for factor in factors if max(factor.parameters) < arity))
        return self.of(arity, products, self.weights)

    def times(self, other: "Coefficients") -> "Coefficients":
        """Every term of this times every term of ``other``, whose index runs fastest."""
        products = [left + right for left in self.factors for right in other.factors]
        return self.of(self.arity, products, np.kron(self.weights, other.weights))

    # What the terms are made of.

    def __len__(self) -> int:
        """The number Q of terms."""
        return self.weights.shape[1]

    @cached_property
    def factors(self) -> list[Product]:
        """Each product, as the factors that it is made of."""
        # The factor of each column of the table, but for the constant in column 0.
        factor_of: list[Factor | JointFactor] = [Factor(k) for k in range(self.arity)]
        factor_of += map(JointFactor, self.formula_arguments, self.formulas)
        for series, k in self._series_with_arguments:
            factor_of += [Factor(k, series, column) for column in range(series.count)]

        products = []
        for columns in self.products.tolist():
            products.append(tuple(factor_of[column - 1] for column in columns if column > 0))
        return products

    @cached_property
    def used(self) -> Array:
        """The parameters on which any term depends, sorted."""
        parameters = set()
        for factors in self.factors:
            parameters.update(parameters_of(factors))
        return np.array(sorted(parameters), np.int64)

    @cached_property
    def dependence(self) -> Array:
        """Whether each term depends on each parameter, shape ``(Q, P)``."""
        product_reads = np.zeros((len(self.products), self.arity))
        for j, factors in enumerate(self.factors):
            product_reads[j, parameters_of(factors)] = 1
        return np.abs(self.weights.T) @ product_reads > 0

    @cached_property
    def families(self) -> Array:
        """A label for each term. Terms that were sampled together share products, and a label."""
        # In this graph, the terms come first, then the products. An edge is a nonzero weight.
        product_count, term_count = self.weights.shape
        vertex_count = term_count + product_count
        products, terms = np.nonzero(self.weights)
        edges = (terms, term_count + products)
        graph = Sparse((np.ones(len(terms)), edges), shape=(vertex_count, vertex_count))
        _, labels = connected_components(graph, directed=False)
        return labels[:term_count]

    # Values and derivatives.

    def __call__(self, values: Array) -> Array:
        """The coefficients at ``(n, P)`` parameter values, shape ``(n, Q)``."""
        affine = self._affine
        if affine is None:
            return self._multiply(self._table(values)) @ self.weights
        if affine.constant is None:
            return values.dot(affine.slopes)
        return values.dot(affine.slopes) + affine.constant

    def pull_back(self, values: Array, cotangent: Array) -> Array:
        """The derivatives ``sum_q cotangent[:, q] d theta_q / d mu``, shape ``(n, P)``."""
        if self._affine is not None:
            return cotangent @ self._affine.slopes.T

        # Here `by_x` is the derivative of the sum by x.
        by_column = self._pull_back_to_table(values, cotangent)
        by_parameter = by_column[:, 1 : 1 + self.arity]
        start = 1 + self.arity
        for formula, parameters in self._formulas_with_arguments:
            slopes = formula.slopes(*values.T[parameters])
            by_parameter[:, parameters] += (by_column[:, start] * slopes).T
            start += 1
        for series, k in self._series_with_arguments:
            stop = start + series.count
            slopes = series.slope(values[:, k])
            by_parameter[:, k] += (by_column[:, start:stop] * slopes).sum(axis=1)
            start = stop
        return by_parameter

    def _pull_back_to_table(self, values: Array, cotangent: Array) -> Array:
        """The derivative of ``sum_q cotangent[:, q] theta_q`` by each column of the table."""
        table = self._table(values)
        factors = table[:, self.products]
        by_product = cotangent @ self.weights.T
        by_column = np.zeros(table.shape)
        for d, columns in enumerate(self.products.T):
            other_factors = np.delete(factors, d, axis=2).prod(axis=2)
            by_column += (by_product * other_factors) @ selection(columns, table.shape[1])
        return by_column

    def on_grids(self, grids: Sequence[Array]) -> list[Array]:
        """For each parameter, its factor of every product on its grid: shapes ``(J, points)``."""
        tables = [np.ones((len(self.products), len(grid))) for grid in grids]
        on_grid = {(series, k): series(grids[k]) for series, k in self._series_with_arguments}
        for j, factors in enumerate(self.factors):
            for factor in factors:
                assert isinstance(factor, Factor), "see sampling.without_formulas"
                k = factor.parameter
                if factor.function is None:
                    tables[k][j] *= grids[k]
                else:
                    tables[k][j] *= on_grid[factor.function, k][:, factor.column]
        return tables

    def _table(self, values: Array) -> Array:
        """The value of every factor at ``(n, P)`` parameter values, shape ``(n, columns)``."""
        if len(values) == 1:
            return self._table_at(values[0])[None]
        columns = [np.ones((len(values), 1)), values]
        for formula, parameters in self._formulas_with_arguments:
            columns.append(formula(*values.T[parameters])[:, None])
        for series, k in self._series_with_arguments:
            columns.append(series(values[:, k]))
        return np.concatenate(columns, axis=1)

    def _table_at(self, point: Array) -> Array:
        """The value of every factor at one point, with as few calls of NumPy as possible."""
        coordinates = point.tolist()
        scalars = [1.0, *coordinates]
        for formula, parameters in self._formulas_with_arguments:
            scalars.append(formula(*point[parameters]))
        pieces: list[list[float] | Array] = [scalars]
        for series, k in self._series_with_arguments:
            pieces.append(series.at(coordinates[k]))
        return np.concatenate(pieces)

    def _multiply(self, table: Array) -> Array:
        """The J products of the factors in a table, shape ``(n, J)``."""
        return product(table.take(columns, axis=1) for columns in self._columns_by_factor)

    @cached_property
    def _columns_by_factor(self) -> list[Array]:
        """For each of the D factors, the column that it has in every product."""
        return list(np.ascontiguousarray(self.products.T))

    @cached_property
    def _series_with_arguments(self) -> list[tuple[ChebyshevSeries, int]]:
        return list(zip(self.series, self.arguments.tolist(), strict=True))

    @cached_property
    def _formulas_with_arguments(self) -> list[tuple[Formula, list[int]]]:
        return list(zip(self.formulas, map(list, self.formula_arguments), strict=True))

    @cached_property
    def _affine(self) -> _AffineMap | None:
        """The coefficients as an affine map, or None. It is the commonest case, and the fastest."""
        has_products = self.products.shape[1] > 1
        if self.series or self.formulas or has_products:
            return None
        weight_of_column = np.zeros((1 + self.arity, len(self)))
        np.add.at(weight_of_column, self.products[:, 0], self.weights)
        constant = weight_of_column[0]
        return _AffineMap(weight_of_column[1:], constant if constant.any() else None)

    # Sizes against which round-off is judged.

    def gross(self, values: Array) -> Array:
        """What the coefficients would be if nothing cancelled in them, shape ``(n, Q)``."""
        first_series = 1 + self.arity + len(self.formulas)
        columns = [np.abs(self._table(values)[:, :first_series])]
        for series, k in self._series_with_arguments:
            columns.append(series.gross(values[:, k]))
        return self._multiply(np.hstack(columns)) @ np.abs(self.weights)

    def least(self, values: Array, tol: float) -> Array:
        """The coefficients of the smallest vector that can be had to ``tol``, shape ``(n, Q)``.

        Where a source has moved away or died out, the terms cancel or are round-off themselves.
        Their family still shows how large the source is elsewhere in the mesh, or in the range.
        An error counts against this floor wherever the true vector is smaller.
        """
        # Below this share of its terms, a sum's round-off is more than `tol` of the sum.
        share = min(_ROUND_OFF / tol, _LARGEST_FLOOR)
        floors = share * self.gross(values)

        term_sizes = np.abs(self(values))
        product_sizes = np.abs(self._multiply(self._table(values)))
        for family in self._families_of_several_terms:
            count = len(family.terms)
            is_small = count <= _SMALL_FAMILY
            family_share = max(share, _SMALLEST_FLOOR) if is_small else _LARGEST_FLOOR
            mean_term = term_sizes[:, family.terms].mean(axis=1)
            # The terms may all cancel at a point. The products that they sum do not.
            peak = product_sizes[:, family.products].max(axis=1) * family.largest_weight / count
            floor = np.maximum(family_share * mean_term, _SMALLEST_FLOOR * peak)
            floors[:, family.terms] = np.maximum(floors[:, family.terms], floor[:, None])
        return floors

    @cached_property
    def _families_of_several_terms(self) -> list[_Family]:
        families = []
        for _, terms in grouped(self.families):
            if len(terms) > 1:
                weights = np.abs(self.weights[:, terms])
                families.append(_Family(terms, weights.any(axis=1), weights.max()))
        return families
