"""A subdomain's separated linear system, cut from the terms of a whole problem."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, sparse_row
from ..base.parallel import Comm, broadcast, summed
from ..base.petsc import MPI, PETSc
from ..base.rows import RowDistribution
from ..separated.coefficients import Coefficients
from ..separated.landmarks import landmarks
from ..separated.matrix import SeparatedMatrix
from ..separated.parameters import Box, Parameter
from ..separated.separated import Separated
from .shares import all_rows, own_rows


@dataclass(frozen=True, eq=False)
class Dofs:
    """What a part's full-order system and its surrogates have in common.

    A local field is ``u[free] = H(mu) traces + d(mu)``, ``u[interface] = traces``, and
    ``dirichlet(mu)`` on the other degrees of freedom.

    Attributes:
        name: The part's name in messages.
        parameters: Those that reach the part.
        free: The unknowns of the local problem.
        interface: The degrees of freedom that take their value from a neighbour.
        dirichlet: The boundary values, as a vector over all degrees of freedom.
        separation_error: The relative change of a solution that separating the forms causes.
        roughest: The parameter which that error comes from, or ``""``.
        frozen: The constants and functions of the forms that no parameter changes, in words.
    """

    name: str
    parameters: tuple[Parameter, ...]
    free: Array
    interface: Array
    dirichlet: Separated
    separation_error: float
    roughest: str
    frozen: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of degrees of freedom."""
        return int(self.dirichlet.vectors.shape[1])

    @cached_property
    def box(self) -> Box:
        """The ranges of the parameters."""
        return Box(self.parameters)


@dataclass(frozen=True, eq=False, repr=False)
class SeparatedSystem:
    """``sum_q theta_q A_q u = sum_q theta_q B_q traces + sum_r beta_r b_r`` on the free dofs.

    ``matrices``, ``traces``, ``loads`` and ``coefficients`` give the terms as PETSc objects.

    Attributes:
        dofs: The split of the degrees of freedom.
        indptr: Row starts of the pattern that all terms ``[A_q, -B_q]`` share.
        indices: Its columns: the free dofs, then the interface dofs.
        operator: The entries on that pattern.
        load: The right-hand side, with the Dirichlet values lifted.
        distribution: If each rank has only its own rows, their owners. There is then no
            interface, and calls are collective.
    """

    dofs: Dofs
    indptr: Array
    indices: Array
    operator: Separated
    load: Separated
    distribution: RowDistribution | None = None

    @classmethod
    def of_matrix(
        cls, matrix: Sparse, dofs: Dofs, distribution: RowDistribution | None = None
    ) -> "SeparatedSystem":
        """One fixed matrix on the free ones of ``dofs``, without a load."""
        matrix, arity = matrix.sorted_indices(), len(dofs.parameters)
        one = Coefficients.of(arity, [()], np.ones((1, 1)))
        operator = Separated(one, sparse_row(matrix.data))
        no_load = Separated.sum(arity, len(dofs.free), [])
        return cls(dofs, matrix.indptr, matrix.indices, operator, no_load, distribution)

    def distributed(self, distribution: RowDistribution) -> "SeparatedSystem":
        """Without the rows of other ranks."""
        pattern, (operator,) = own_rows(self.indptr, self.indices, [self.operator], distribution)
        return SeparatedSystem(
            self.dofs, pattern.indptr, pattern.indices, operator, self.load, distribution
        )

    def gathered(self) -> "SeparatedSystem":
        """With all rows on every rank."""
        pattern, (operator,) = all_rows(self.indptr, self.indices, [self.operator], self.comm)
        return SeparatedSystem(self.dofs, pattern.indptr, pattern.indices, operator, self.load)

    @property
    def comm(self) -> Comm:
        """The ranks among which the rows are divided."""
        return MPI.COMM_SELF if self.distribution is None else self.distribution.comm

    @cached_property
    def rows(self) -> RowDistribution:
        """Their owners. A solver's vectors have only this rank's own entries."""
        return self.distribution or RowDistribution.whole(self.shape[0])

    @cached_property
    def trial_box(self) -> Box:
        """The parameter box, with the landmarks of the operator and of the load. Collective."""
        box, terms = self.dofs.box, self.operator.vectors
        own_sizes = [np.abs(terms.data[a:b]).sum() for a, b in itertools.pairwise(terms.indptr)]
        sizes = broadcast(self.comm, summed(self.comm, np.array(own_sizes)))
        # A smooth field has as little as 1 / dofs of the energy that a stiffness's entries suggest.
        negligible = 0.01 / max(self.shape[0], 1)
        of_operator = landmarks(box, self.operator.coefficients, sizes, negligible)
        return Box(box.parameters, np.vstack([of_operator, landmarks(box, self.load.coefficients)]))

    @cached_property
    def own_rows(self) -> SeparatedMatrix:
        """``A(mu)`` without the empty rows of other ranks."""
        if self.distribution is None:
            return self.interior
        indptr = np.append(self.indptr[self.distribution.own], self.indptr[-1])
        return SeparatedMatrix(indptr, self.indices, self.shape[0], self.operator.vectors)

    @property
    def matrices(self) -> list[Any]:
        """The ``A_q``, as sequential PETSc matrices."""
        return [petsc_matrix(term) for term in self.interior_terms]

    @property
    def traces(self) -> list[Any]:
        """The ``B_q``. Column j is the load of a unit trace at interface dof j."""
        return [petsc_matrix(term) for term in self.trace_terms]

    @property
    def loads(self) -> list[Any]:
        """The ``b_r``, as sequential PETSc vectors."""
        return [PETSc.Vec().createWithArray(b.copy(), comm=MPI.COMM_SELF) for b in self.load_terms]

    def coefficients(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        """``theta`` and ``beta`` at these parameter values."""
        point = self.dofs.box.read(values)[None]
        return self.operator.coefficients(point)[0], self.load.coefficients(point)[0]

    def __repr__(self) -> str:
        return (
            f"SeparatedSystem({self.shape[0]} unknowns, {self.shape[1]} interface dofs, "
            f"{len(self.operator)} operator terms, {len(self.load)} load terms)"
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of free and of interface dofs."""
        return len(self.dofs.free), len(self.dofs.interface)

    @cached_property
    def interior(self) -> SeparatedMatrix:
        """``A(mu)``, the block ``A_II`` of the free dofs."""
        if not self.shape[1]:
            entries = self.operator.vectors
            return SeparatedMatrix(self.indptr, self.indices, self.shape[0], entries, self.comm)
        return self._columns(slice(None, self.shape[0]), 1.0)

    @cached_property
    def boundary(self) -> SeparatedMatrix:
        """``B(mu) = -A_IG(mu)``, whose column j is the load of a unit trace at interface dof j."""
        return self._columns(slice(self.shape[0], None), -1.0)

    @property
    def interior_terms(self) -> list[Sparse]:
        """The ``A_q``."""
        return self.interior.terms

    @property
    def trace_terms(self) -> list[Sparse]:
        """The ``B_q``."""
        return self.boundary.terms

    @cached_property
    def load_terms(self) -> Array:
        """The ``b_r``, shape ``(R, free)``."""
        return self.load.vectors.toarray()

    @cached_property
    def diagonals(self) -> Array:
        """The diagonals of the ``A_q``, shape ``(Q, free)``."""
        return self.interior.diagonals.toarray()

    @property
    def central_diagonal(self) -> Array:
        """The diagonal of ``A`` at the centre of the box, whole on every rank. Collective."""
        theta = self.operator.coefficients(self.dofs.box.centre)[0]
        return theta @ self.interior.diagonals

    @cached_property
    def relative_diagonals(self) -> Array:
        """``theta @`` these are the distinct ratios of A's diagonal to that at the box's centre."""
        diagonals = self.interior.diagonals
        typical = self.operator.coefficients(self.dofs.box.centre)[0] @ diagonals
        rows = np.flatnonzero(typical)
        # Rows of one material are equal up to round-off, so one of them speaks for all.
        elsewhere = self.operator.coefficients(self.dofs.box.sample(np.random.default_rng(0), 2))
        ratios = (elsewhere.sum(axis=0) @ diagonals)[rows] / typical[rows]
        rows = rows[np.unique(ratios.astype(np.float32), return_index=True)[1]]
        return diagonals[:, rows].toarray() / typical[rows]

    @cached_property
    def symmetric(self) -> bool:
        """Whether ``A`` is symmetric, as judged at three points of the box."""
        rng = np.random.default_rng(0)
        for theta in self.operator.coefficients(self.dofs.box.sample(rng, 3)):
            matrix, scale = (
                self.interior.at(theta),
                np.sqrt(np.abs(theta @ self.interior.diagonals)),
            )
            probe = rng.standard_normal(len(scale)) / np.where(
                scale > 0, scale, scale.max(initial=1.0)
            )
            skew = summed(self.comm, matrix @ probe - probe @ matrix)
            if broadcast(self.comm, (np.abs(skew) > 1e-12 * scale).any()):
                return False
        return True

    @cached_property
    def is_saddle_point(self) -> bool:
        """Whether a row of ``A`` has entries, but none on the diagonal."""
        return bool((self.rows_in_use & (self.interior.diagonals.getnnz(axis=0) == 0)).any())

    @cached_property
    def rows_in_use(self) -> Array:
        """Whether any term has an entry in each row."""
        places = np.unique(self.operator.vectors.indices)
        rows = self.indptr.searchsorted(places, "right") - 1
        return summed(self.comm, np.bincount(rows, minlength=self.shape[0])) > 0

    def _columns(self, kept: slice, sign: float) -> SeparatedMatrix:
        # Entries are numbered from 1, since SciPy may drop an entry that is 0.
        numbers = np.arange(1, len(self.indices) + 1)
        pattern = Sparse((numbers, self.indices, self.indptr), (self.shape[0], sum(self.shape)))
        pattern = pattern[:, kept]
        entries = sign * self.operator.vectors[:, pattern.data - 1]
        return SeparatedMatrix(pattern.indptr, pattern.indices, pattern.shape[1], entries)


def on_one_pattern(matrices: list[Sparse]) -> tuple[Sparse, Array]:
    """The union of the matrices' patterns, diagonal included, and each one's entries on it."""
    pattern = sum(map(abs, matrices), scipy.sparse.eye(*matrices[0].shape, format="csr"))
    pattern.sort_indices()
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    return pattern, np.array([np.asarray(m[rows, pattern.indices]).ravel() for m in matrices])


def petsc_matrix(matrix: Sparse) -> Any:
    """A copy of a SciPy matrix in PETSc."""
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
