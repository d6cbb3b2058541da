"""The scalar half of a separated quantity: sums of products of one-parameter factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ..base.arrays import Array, Sparse, grouped
from .curves import Curve


class Factor(NamedTuple):
    """One function of a curve, applied to one parameter. Without a curve: the parameter itself."""

    parameter: int
    curve: Curve | None = None
    column: int = 0


Product = tuple[Factor, ...]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """``theta_q(mu) = sum_j weights[j, q] prod_d table(mu)[products[j, d]]``.

    The table's columns are 1, then the P parameters, then every function of every curve.

    Attributes:
        arity: P.
        curves: The one-parameter functions.
        arguments: The parameter that each curve takes.
        products: Columns of the table, ``(J, D)``, padded with 0.
        weights: ``(J, Q)``.
    """

    arity: int
    curves: tuple[Curve, ...]
    arguments: Array
    products: Array
    weights: Array

    @classmethod
    def of(cls, arity: int, products: Sequence[Product], weights: Array) -> "Coefficients":
        """From products of factors, of which those without weight are dropped."""
        kept = np.flatnonzero(weights.any(axis=1)).tolist()
        starts: dict[tuple[int, Curve], int] = {}
        width = 1 + arity
        table = np.zeros((len(kept), max([1, *(len(products[j]) for j in kept)])), np.int64)
        for row, j in zip(table, kept, strict=True):
            for d, (parameter, curve, column) in enumerate(products[j]):
                if curve is not None and (parameter, curve) not in starts:
                    starts[parameter, curve] = width
                    width += curve.series.shape[2]
                row[d] = 1 + parameter if curve is None else starts[parameter, curve] + column
        arguments = np.array([parameter for parameter, _ in starts], np.int64)
        return cls(arity, tuple(curve for _, curve in starts), arguments, table, weights[kept])

    @classmethod
    def stacked(cls, arity: int, many: Sequence["Coefficients"]) -> "Coefficients":
        """The terms of all, one after another."""
        weights = scipy.linalg.block_diag(np.zeros((0, 0)), *(c.weights for c in many))
        return cls.of(arity, [product for c in many for product in c.factors], weights)

    def __len__(self) -> int:
        return self.weights.shape[1]

    def __call__(self, values: Array) -> Array:
        """The coefficients at ``(n, P)`` parameter values, shape ``(n, Q)``."""
        if self._affine is not None:
            slopes, constant = self._affine
            return values.dot(slopes) if constant is None else values.dot(slopes) + constant
        return self._table(values)[:, self.products].prod(axis=2) @ self.weights

    def pull_back(self, values: Array, cotangent: Array) -> Array:
        """``sum_q cotangent[:, q] d theta_q / d mu``, shape ``(n, P)``."""
        if self._affine is not None:
            return cotangent @ self._affine[0].T
        factors = self._table(values)[:, self.products]
        slopes = np.hstack(
            [np.zeros((len(values), 1)), np.ones_like(values)]
            + [c.slope(values[:, k]) for c, k in zip(self.curves, self.arguments, strict=True)]
        )
        owner = np.zeros((slopes.shape[1], self.arity))
        owner[np.arange(1, len(owner)), [f.parameter for f in self._columns]] = 1
        seed = cotangent @ self.weights.T
        total = np.zeros(values.shape)
        for d, column in enumerate(self.products.T):
            others = np.delete(factors, d, axis=2).prod(axis=2)
            total += (seed * others * slopes[:, column]) @ owner[column]
        return total

    @cached_property
    def factors(self) -> list[Product]:
        """Each product, as the factors that it is made of."""
        return [tuple(self._columns[c - 1] for c in row if c) for row in self.products.tolist()]

    @cached_property
    def used(self) -> Array:
        """The parameters on which any term depends."""
        return np.array(sorted({f.parameter for p in self.factors for f in p}), np.int64)

    @cached_property
    def families(self) -> Array:
        """A label for each term. Terms that were sampled together share products, and a label."""
        shares = Sparse(self.weights != 0, dtype=float)
        return connected_components(shares.T @ shares)[1]

    def least(self, values: Array, tol: float) -> Array:
        """Coefficients of a vector that is small but real, against which round-off is not judged.

        Where a source has moved away or died out, the terms cancel or are round-off themselves.
        Their family still shows how large the source is elsewhere in the mesh, or in the range.
        """
        sizes = np.abs(self(values))
        least = np.clip(1e-12 / tol, 1e-6, 1e-3) * sizes
        products = np.abs(self._table(values)[:, self.products].prod(axis=2))
        for _, family in grouped(self.families):
            if len(family) > 1:
                weights = np.abs(self.weights[:, family])
                peak = products[:, weights.any(axis=1)].max(axis=1) * weights.max() / len(family)
                # A large family leaves noise in more directions than are worth learning.
                typical = (1e-3 * sizes if len(family) > 8 else least)[:, family].mean(axis=1)
                floor = np.maximum(typical, 1e-6 * peak)
                least[:, family] = np.maximum(least[:, family], floor[:, None])
        return least

    def terms(self, kept: Array) -> "Coefficients":
        """Only these terms."""
        weights = self.weights[:, kept]
        rows = np.flatnonzero(weights.any(axis=1))
        return self.of(self.arity, [self.factors[j] for j in rows], weights[rows])

    def taking(self, parameters: Array) -> "Coefficients":
        """The same functions of fewer arguments, which must include those that are used."""
        place = {int(old): new for new, old in enumerate(parameters)}
        products = [
            tuple(f._replace(parameter=place[f.parameter]) for f in p) for p in self.factors
        ]
        return self.of(len(parameters), products, self.weights)

    def times(self, other: "Coefficients") -> "Coefficients":
        """Every term of this times every term of ``other``; the latter's index runs fastest."""
        products = [mine + theirs for mine in self.factors for theirs in other.factors]
        return self.of(self.arity, products, np.kron(self.weights, other.weights))

    def on_grids(self, grids: Sequence[Array]) -> list[Array]:
        """For each parameter, its factor of every product on its grid: shapes ``(J, points)``."""
        tables = [np.ones((len(self.products), len(grid))) for grid in grids]
        known: dict[tuple[int, Curve | None], Array] = {}
        for j, product in enumerate(self.factors):
            for k, curve, column in product:
                if (k, curve) not in known:
                    known[k, curve] = grids[k][:, None] if curve is None else curve(grids[k])
                tables[k][j] *= known[k, curve][:, column]
        return tables

    @cached_property
    def _columns(self) -> list[Factor]:
        return [Factor(k) for k in range(self.arity)] + [
            Factor(int(k), curve, column)
            for curve, k in zip(self.curves, self.arguments, strict=True)
            for column in range(curve.series.shape[2])
        ]

    @cached_property
    def _affine(self) -> tuple[Array, Array | None] | None:
        """The slopes and the constant in the commonest case, which costs two NumPy calls."""
        if self.curves or self.products.shape[1] > 1:
            return None
        matrix = np.zeros((1 + self.arity, len(self)))
        np.add.at(matrix, self.products[:, 0], self.weights)
        return matrix[1:], matrix[0] if matrix[0].any() else None

    def _table(self, values: Array) -> Array:
        columns = [c(values[:, k]) for c, k in zip(self.curves, self.arguments, strict=True)]
        return np.concatenate([np.ones((len(values), 1)), values, *columns], axis=1)
