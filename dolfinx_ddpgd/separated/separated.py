"""A vector that depends on the parameters, as a sum of fixed vectors times scalar functions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, sparse_row
from ..base.parallel import Comm, summed
from ..base.petsc import MPI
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
        return cls(coefficients, sparse_row(vector)).pruned()

    @classmethod
    def sum(cls, arity: int, size: int, many: Sequence["Separated"]) -> "Separated":
        """All terms of ``many``, which may be empty."""
        vectors = scipy.sparse.vstack([Sparse((0, size)), *(s.vectors for s in many)], "csr")
        return cls(Coefficients.stacked(arity, [s.coefficients for s in many]), vectors)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, values: Array) -> Array:
        """The vector at ``(n, P)`` parameter values, shape ``(n, size)``."""
        return self.coefficients(values) @ self.fastest

    def one_by_one(self, values: Array) -> Iterator[Array]:
        """The vector at each of many points, without holding them all."""
        size = self.vectors.shape[1]
        for some in np.array_split(values, min(1 + len(values) * size // 2_000_000, len(values))):
            yield from self(some)

    def times(self, factor: Coefficients) -> "Separated":
        """This times a single scalar function."""
        return Separated(factor.times(self.coefficients), self.vectors)

    def entries(
        self, kept: Array, families: bool = False, comm: Comm = MPI.COMM_SELF
    ) -> "Separated":
        """Only these entries, and only the terms, or families of terms, that reach them."""
        few = 4 * len(kept) < self.vectors.shape[1]
        vectors = self.by_entry[:, kept].tocsr() if few else self.vectors[:, kept]
        return Separated(self.coefficients, vectors).pruned(families, comm)

    def columns(self, kept: Array) -> Array | Sparse:
        """These entries of every term, in the form that multiplies fastest."""
        if isinstance(self.fastest, np.ndarray):
            return self.fastest[:, kept]
        return self.by_entry[:, kept].tocsr()

    def pruned(self, families: bool = False, comm: Comm = MPI.COMM_SELF) -> "Separated":
        """Without the terms that are zero; with ``families``, only if their whole family is.

        With ``comm``, each rank has some of the entries, and all keep the same terms.
        """
        vectors = self.vectors
        if not vectors.data.all():
            vectors = vectors.copy()
            vectors.eliminate_zeros()
        kept = np.flatnonzero(summed(comm, np.diff(vectors.indptr)))
        if families and len(kept):
            labels = self.coefficients.families
            kept = np.flatnonzero(np.isin(labels, labels[kept]))
        vectors = vectors if len(kept) == len(self) else vectors[kept]
        return Separated(self.coefficients.terms(kept), vectors)

    def terms(self, kept: Array) -> "Separated":
        """Only these terms."""
        return Separated(self.coefficients.terms(kept), self.vectors[kept])

    def with_arity(self, arity: int) -> "Separated":
        """See ``Coefficients.with_arity``."""
        return Separated(self.coefficients.with_arity(arity), self.vectors)

    def taking(self, parameters: Array) -> "Separated":
        """As a function of these parameters only."""
        return Separated(self.coefficients.taking(parameters), self.vectors)

    @cached_property
    def fastest(self) -> Array | Sparse:
        """The vectors in the form that multiplies fastest: dense if they are many and full."""
        terms, size = self.vectors.shape
        full = terms > 8 and 2 * self.vectors.nnz > terms * size
        return self.vectors.toarray() if full else self.vectors

    @cached_property
    def by_entry(self) -> scipy.sparse.csc_matrix:
        """The vectors, stored so that a few entries are cheap to cut out."""
        return self.vectors.tocsc()
