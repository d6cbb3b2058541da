"""A vector that depends on the parameters, as a sum of fixed vectors times scalar functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse
from .coefficients import Coefficients, Product


@dataclass(frozen=True, eq=False)
class Separated:
    """``x(mu) = sum_q theta_q(mu) vectors[q]``. A matrix is held as the vector of its entries.

    Attributes:
        coefficients: The Q functions theta.
        vectors: ``(Q, size)``.
    """

    coefficients: Coefficients
    vectors: Sparse

    @classmethod
    def term(cls, arity: int, vector: Array, product: Product = ()) -> "Separated":
        """One vector times one product of factors."""
        coefficients = Coefficients.of(arity, [product], np.ones((1, 1)))
        return cls(coefficients, Sparse(vector[None])).pruned()

    @classmethod
    def sum(cls, arity: int, size: int, many: Sequence["Separated"]) -> "Separated":
        """All terms of ``many``, which may be empty."""
        vectors = scipy.sparse.vstack([Sparse((0, size)), *(s.vectors for s in many)], "csr")
        return cls(Coefficients.stacked(arity, [s.coefficients for s in many]), vectors)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, values: Array) -> Array:
        """The vector at ``(n, P)`` parameter values, shape ``(n, size)``."""
        return self.coefficients(values) @ self.vectors

    def times(self, factor: Coefficients) -> "Separated":
        """This times a single scalar function."""
        return Separated(factor.times(self.coefficients), self.vectors)

    def entries(self, kept: Array, families: bool = False) -> "Separated":
        """Only these entries, and only the terms, or families of terms, that reach them."""
        return Separated(self.coefficients, self.by_entry[:, kept].tocsr()).pruned(families)

    def pruned(self, families: bool = False) -> "Separated":
        """Without the terms that are zero; with ``families``, only if their whole family is."""
        vectors = self.vectors.copy()
        vectors.eliminate_zeros()
        kept = np.flatnonzero(np.diff(vectors.indptr))
        if families and len(kept):
            labels = self.coefficients.families
            kept = np.flatnonzero(np.isin(labels, labels[kept]))
        return Separated(self.coefficients.terms(kept), vectors[kept])

    def taking(self, parameters: Array) -> "Separated":
        """As a function of these parameters only."""
        return Separated(self.coefficients.taking(parameters), self.vectors)

    @cached_property
    def by_entry(self) -> scipy.sparse.csc_matrix:
        """The vectors, stored so that a few entries are cheap to cut out."""
        return self.vectors.tocsc()
