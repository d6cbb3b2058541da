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
from .formulas import Formula


class Factor(NamedTuple):
    """One function of a Chebyshev series of one parameter; without one, the parameter itself."""

    parameter: int
    function: ChebyshevSeries | None = None
    column: int = 0

    @property
    def parameters(self) -> tuple[int, ...]:
        return (self.parameter,)

    def renumbered(self, new: dict[int, int]) -> "Factor":
        return self._replace(parameter=new[self.parameter])


class JointFactor(NamedTuple):
    """A formula, applied to several parameters."""

    parameters: tuple[int, ...]
    formula: Formula

    def renumbered(self, new: dict[int, int]) -> "JointFactor":
        return self._replace(parameters=tuple(new[k] for k in self.parameters))


Product = tuple[Factor | JointFactor, ...]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """``theta_q(mu) = sum_j weights[j, q] prod_d table(mu)[products[j, d]]``.

    The table's columns are 1, the P parameters, the formulas, and every function of every series.

    Attributes:
        arity: P.
        series: The one-parameter functions.
        arguments: The parameter that each series takes.
        products: Columns of the table, ``(J, D)``, padded with 0.
        weights: ``(J, Q)``.
        formulas: The functions of several parameters.
        formula_arguments: The parameters that each takes.
    """

    arity: int
    series: tuple[ChebyshevSeries, ...]
    arguments: Array
    products: Array
    weights: Array
    formulas: tuple[Formula, ...]
    formula_arguments: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, arity: int, products: Sequence[Product], weights: Array) -> "Coefficients":
        """From products of factors, of which those without weight are dropped."""
        kept = np.flatnonzero(weights.any(axis=1)).tolist()
        used = [factor for j in kept for factor in products[j]]
        joint = list(dict.fromkeys(f for f in used if isinstance(f, JointFactor)))
        starts: dict[tuple[int, ChebyshevSeries], int] = {}
        width = 1 + arity + len(joint)
        table = np.zeros((len(kept), max([1, *(len(products[j]) for j in kept)])), np.int64)
        for row, j in zip(table, kept, strict=True):
            for d, factor in enumerate(products[j]):
                if isinstance(factor, JointFactor):
                    row[d] = 1 + arity + joint.index(factor)
                elif factor.function is None:
                    row[d] = 1 + factor.parameter
                else:
                    if (factor.parameter, factor.function) not in starts:
                        starts[factor.parameter, factor.function] = width
                        width += factor.function.count
                    row[d] = starts[factor.parameter, factor.function] + factor.column
        return cls(
            arity,
            tuple(function for _, function in starts),
            np.array([parameter for parameter, _ in starts], np.int64),
            table,
            weights[kept],
            tuple(factor.formula for factor in joint),
            tuple(factor.parameters for factor in joint),
        )

    @classmethod
    def stacked(cls, arity: int, many: Sequence["Coefficients"]) -> "Coefficients":
        """The terms of all, one after another."""
        weights = scipy.linalg.block_diag(np.zeros((0, 0)), *(c.weights for c in many))
        return cls.of(arity, [p for c in many for p in c.factors], weights)

    def __len__(self) -> int:
        return self.weights.shape[1]

    def __call__(self, values: Array) -> Array:
        """The coefficients at ``(n, P)`` parameter values, shape ``(n, Q)``."""
        if self._affine is not None:
            slopes, constant = self._affine
            return values.dot(slopes) if constant is None else values.dot(slopes) + constant
        return self._products(values) @ self.weights

    def pull_back(self, values: Array, cotangent: Array) -> Array:
        """``sum_q cotangent[:, q] d theta_q / d mu``, shape ``(n, P)``."""
        if self._affine is not None:
            return cotangent @ self._affine[0].T
        table, by_product = self._table(values), cotangent @ self.weights.T
        factors, by_column = table[:, self.products], np.zeros(table.shape)
        for d, columns in enumerate(self.products.T):
            others = np.delete(factors, d, axis=2).prod(axis=2)
            by_column += (by_product * others) @ selection(columns, table.shape[1])
        total, column = by_column[:, 1 : 1 + self.arity], 1 + self.arity
        for formula, ks in zip(self.formulas, self.formula_arguments, strict=True):
            total[:, ks] += (by_column[:, column] * formula.slopes(*values.T[list(ks)])).T
            column += 1
        for function, k in zip(self.series, self.arguments, strict=True):
            slopes = function.slope(values[:, k])
            total[:, k] += (by_column[:, column : column + slopes.shape[1]] * slopes).sum(axis=1)
            column += slopes.shape[1]
        return total

    @cached_property
    def factors(self) -> list[Product]:
        """Each product, as the factors that it is made of."""
        return [tuple(self._columns[c - 1] for c in row if c) for row in self.products.tolist()]

    @cached_property
    def used(self) -> Array:
        """The parameters on which any term depends."""
        return np.array(
            sorted({k for p in self.factors for f in p for k in f.parameters}), np.int64
        )

    @cached_property
    def dependence(self) -> Array:
        """Whether each term depends on each parameter, shape ``(Q, P)``."""
        reads = np.zeros((len(self.products), self.arity))
        for row, factors in zip(reads, self.factors, strict=True):
            row[[k for factor in factors for k in factor.parameters]] = 1
        return np.abs(self.weights.T) @ reads > 0

    @cached_property
    def families(self) -> Array:
        """A label for each term. Terms that were sampled together share products, and a label."""
        count = sum(self.weights.shape)
        products, terms = np.nonzero(self.weights)
        links = Sparse((np.ones(len(terms)), (terms, len(self) + products)), shape=(count, count))
        return connected_components(links, directed=False)[1][: len(self)]

    def least(self, values: Array, tol: float) -> Array:
        """Coefficients of a vector that is small but real, against which round-off is not judged.

        Where a source has moved away or died out, the terms cancel or are round-off themselves.
        Their family still shows how large the source is elsewhere in the mesh, or in the range.
        """
        sizes = np.abs(self(values))
        least = min(1e-12 / tol, 1e-3) * self.gross(values)  # tol of that is round-off
        products = np.abs(self._products(values))
        for family, own_products, heaviest in self._large_families:
            peak = products[:, own_products].max(axis=1) * heaviest / len(family)
            # A large family leaves noise in more directions than are worth learning.
            share = 1e-3 if len(family) > 8 else np.clip(1e-12 / tol, 1e-6, 1e-3)
            typical = share * sizes[:, family].mean(axis=1)
            floor = np.maximum(typical, 1e-6 * peak)
            least[:, family] = np.maximum(least[:, family], floor[:, None])
        return least

    def gross(self, values: Array) -> Array:
        """What the coefficients would be if nothing cancelled in them."""
        table = np.abs(self._table(values))
        of_series = [
            c.gross(values[:, k]) for c, k in zip(self.series, self.arguments, strict=True)
        ]
        table = np.hstack([table[:, : 1 + self.arity + len(self.formulas)], *of_series])
        products = product(table.take(column, axis=1) for column in self._by_factor)
        return products @ np.abs(self.weights)

    @cached_property
    def _large_families(self) -> list[tuple[Array, Array, float]]:
        """For each family of several terms: those terms, their products, the largest weight."""
        families = [family for _, family in grouped(self.families) if len(family) > 1]
        weights = [np.abs(self.weights[:, family]) for family in families]
        return [(f, w.any(axis=1), w.max()) for f, w in zip(families, weights, strict=True)]

    def terms(self, kept: Array) -> "Coefficients":
        """Only these terms."""
        weights = self.weights[:, kept]
        rows = np.flatnonzero(weights.any(axis=1))
        return self.of(self.arity, [self.factors[j] for j in rows], weights[rows])

    def taking(self, parameters: Array) -> "Coefficients":
        """The same functions of fewer arguments, which must include those that are used."""
        place = {int(old): new for new, old in enumerate(parameters)}
        products = [tuple(f.renumbered(place) for f in p) for p in self.factors]
        return self.of(len(parameters), products, self.weights)

    def with_arity(self, arity: int) -> "Coefficients":
        """With more parameters at the end, or with fewer: a factor of a lost one becomes 1."""
        products = [tuple(f for f in p if max(f.parameters) < arity) for p in self.factors]
        return self.of(arity, products, self.weights)

    def times(self, other: "Coefficients") -> "Coefficients":
        """Every term of this times every term of ``other``; the latter's index runs fastest."""
        products = [mine + theirs for mine in self.factors for theirs in other.factors]
        return self.of(self.arity, products, np.kron(self.weights, other.weights))

    def on_grids(self, grids: Sequence[Array]) -> list[Array]:
        """For each parameter, its factor of every product on its grid: shapes ``(J, points)``."""
        tables = [np.ones((len(self.products), len(grid))) for grid in grids]
        known: dict[tuple[int, ChebyshevSeries | None], Array] = {}
        for j, factors in enumerate(self.factors):
            for factor in factors:
                assert isinstance(factor, Factor), "see sampling.without_formulas"
                k, function, column = factor
                if (k, function) not in known:
                    known[k, function] = (
                        grids[k][:, None] if function is None else function(grids[k])
                    )
                tables[k][j] *= known[k, function][:, column]
        return tables

    @cached_property
    def _columns(self) -> list[Factor | JointFactor]:
        columns: list[Factor | JointFactor] = [Factor(k) for k in range(self.arity)]
        columns += map(JointFactor, self.formula_arguments, self.formulas)
        for function, k in zip(self.series, self.arguments, strict=True):
            columns += [Factor(int(k), function, column) for column in range(function.count)]
        return columns

    @cached_property
    def _affine(self) -> tuple[Array, Array | None] | None:
        """The slopes and the constant in the commonest case, which costs two NumPy calls."""
        if self.series or self.formulas or self.products.shape[1] > 1:
            return None
        matrix = np.zeros((1 + self.arity, len(self)))
        np.add.at(matrix, self.products[:, 0], self.weights)
        return matrix[1:], matrix[0] if matrix[0].any() else None

    def _products(self, values: Array) -> Array:
        table = self._table(values)
        return product(table.take(column, axis=1) for column in self._by_factor)

    @cached_property
    def _by_factor(self) -> Array:
        return np.ascontiguousarray(self.products.T)

    def _table(self, values: Array) -> Array:
        if len(values) == 1:
            return self._table_at(values[0])[None]
        columns = [np.ones((len(values), 1)), values]
        for formula, ks in zip(self.formulas, self.formula_arguments, strict=True):
            columns.append(formula(*values.T[list(ks)])[:, None])
        columns += [c(values[:, k]) for c, k in zip(self.series, self.arguments, strict=True)]
        return np.concatenate(columns, axis=1)

    def _table_at(self, point: Array) -> Array:
        """The same for one point, where NumPy's cost for each call would dominate."""
        pairs = zip(self.formulas, self.formula_arguments, strict=True)
        head = [1.0, *point.tolist(), *(formula(*point[list(ks)]) for formula, ks in pairs)]
        tail = [c.at(head[1 + k]) for c, k in zip(self.series, self.arguments, strict=True)]
        return np.concatenate([head, *tail])
