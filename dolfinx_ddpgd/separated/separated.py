"""A vector that depends on the parameters, as a sum of fixed vectors times scalar functions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, sparse_row
from ..base.parallel import Comm, summed
from ..base.petsc import MPI
from .coefficients import Coefficients
from .factors import Product

# The number of entries, 16 MB, that are evaluated at once for many points.
_BATCH_ENTRIES = 2_000_000
# Below this share of all entries, cutting them out by columns beats a pass over the rows.
_FEW_ENTRIES = 0.25
# For up to so many terms, a dense copy of the vectors is not worth its memory.
_FEW_TERMS = 8


@dataclass(frozen=True, eq=False)
class Separated:
    """``x(mu) = sum_q theta_q(mu) vectors[q]``. A matrix is held as the vector of its entries.

    Attributes:
        coefficients: The Q functions theta.
        vectors: The fixed vector of each term, ``(Q, size)``.
    """

    coefficients: Coefficients
    vectors: Sparse

    @classmethod
    def term(cls, arity: int, vector: Array, product: Product = ()) -> "Separated":
        """One vector times one product of factors. A vector of zeros gives no term."""
        coefficients = Coefficients.of(arity, [product], np.ones((1, 1)))
        return cls(coefficients, sparse_row(vector)).pruned()

    @classmethod
    def sum(cls, arity: int, size: int, many: Sequence["Separated"]) -> "Separated":
        """All terms of ``many``, which may be empty."""
        blocks = [Sparse((0, size))] + [summand.vectors for summand in many]
        vectors = scipy.sparse.vstack(blocks, "csr")
        coefficients = Coefficients.stacked(arity, [summand.coefficients for summand in many])
        return cls(coefficients, vectors)

    def __len__(self) -> int:
        """The number Q of terms."""
        return len(self.coefficients)

    def __call__(self, values: Array) -> Array:
        """The vector at ``(n, P)`` parameter values, shape ``(n, size)``."""
        return self.coefficients(values) @ self.fastest

    def one_by_one(self, values: Array) -> Iterator[Array]:
        """The vector at each of many points, without holding them all."""
        entry_count = len(values) * self.vectors.shape[1]
        batch_count = min(1 + entry_count // _BATCH_ENTRIES, len(values))
        for batch in np.array_split(values, batch_count):
            yield from self(batch)

    def times(self, factor: Coefficients) -> "Separated":
        """This vector times a single scalar function."""
        return Separated(factor.times(self.coefficients), self.vectors)

    def entries(
        self, kept: Array, families: bool = False, comm: Comm = MPI.COMM_SELF
    ) -> "Separated":
        """The shorter vector of these entries, without the terms that are zero there. Collective.

        Args:
            kept: The entries.
            families: Whether a term stays as long as any term of its family is not zero.
            comm: The ranks, if each has some of the entries. All keep the same terms.
        """
        if len(kept) < _FEW_ENTRIES * self.vectors.shape[1]:
            vectors = self.by_entry[:, kept].tocsr()
        else:
            vectors = self.vectors[:, kept]
        return Separated(self.coefficients, vectors).pruned(families, comm)

    def columns(self, kept: Array) -> Array | Sparse:
        """Some entries of every term, in the form that multiplies fastest."""
        if isinstance(self.fastest, np.ndarray):
            return self.fastest[:, kept]
        return self.by_entry[:, kept].tocsr()

    def pruned(self, families: bool = False, comm: Comm = MPI.COMM_SELF) -> "Separated":
        """This vector without the terms that are zero. Collective.

        Args:
            families: Whether a term stays as long as any term of its family is not zero.
            comm: The ranks, if each has some of the entries. All keep the same terms.
        """
        vectors = self.vectors
        stores_zeros = not vectors.data.all()
        if stores_zeros:
            vectors = vectors.copy()
            vectors.eliminate_zeros()

        nonzero_counts = summed(comm, np.diff(vectors.indptr))
        kept = np.flatnonzero(nonzero_counts)
        if families and len(kept):
            family_of = self.coefficients.families
            kept = np.flatnonzero(np.isin(family_of, family_of[kept]))
        if len(kept) < len(self):
            vectors = vectors[kept]
        return Separated(self.coefficients.terms(kept), vectors)

    def terms(self, kept: Array) -> "Separated":
        """The sum of only these terms."""
        return Separated(self.coefficients.terms(kept), self.vectors[kept])

    def with_arity(self, arity: int) -> "Separated":
        """This vector with more parameters at the end, or fewer.

        A factor that reads a lost parameter becomes 1.
        """
        return Separated(self.coefficients.with_arity(arity), self.vectors)

    def taking(self, parameters: Array) -> "Separated":
        """This vector as a function of only these parameters, which must include all in use."""
        return Separated(self.coefficients.taking(parameters), self.vectors)

    @cached_property
    def fastest(self) -> Array | Sparse:
        """The vectors in the form that multiplies fastest: dense if they are many and full."""
        term_count, size = self.vectors.shape
        is_half_full = 2 * self.vectors.nnz > term_count * size
        if term_count > _FEW_TERMS and is_half_full:
            return self.vectors.toarray()
        return self.vectors

    @cached_property
    def by_entry(self) -> scipy.sparse.csc_matrix:
        """The vectors, stored so that a few entries are cheap to cut out."""
        return self.vectors.tocsc()
