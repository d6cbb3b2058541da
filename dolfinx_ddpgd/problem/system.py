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
from ..linalg.matrices import petsc_copy
from ..linalg.scaling import row_scales
from ..separated.coefficients import Coefficients
from ..separated.landmarks import landmarks
from ..separated.matrix import SeparatedMatrix
from ..separated.parameters import Box, Parameter
from ..separated.separated import Separated
from .shares import all_rows, own_rows

# A matrix is symmetric if, scaled to a unit diagonal, its skew part is round-off of this size.
_SKEW_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Dofs:
    """What a part's full-order system and its surrogates have in common.

    A local field is ``u[free] = H(mu) traces + d(mu)``, ``u[interface] = traces``, and
    ``dirichlet(mu)`` on the other degrees of freedom.

    Attributes:
        name: The part's name in messages.
        parameters: The parameters that reach the part.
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
        indices: The pattern's columns: the free dofs, then the interface dofs.
        operator: The terms' entries on that pattern.
        load: The right-hand side, with the Dirichlet values lifted.
        distribution: The rows' owners, if each rank has only its own. There is then no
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
        """The system of one fixed matrix on the free ones of ``dofs``, without a load."""
        matrix = matrix.sorted_indices()
        arity = len(dofs.parameters)
        one = Coefficients.of(arity, [()], np.ones((1, 1)))
        operator = Separated(one, sparse_row(matrix.data))
        no_load = Separated.sum(arity, len(dofs.free), [])
        return cls(dofs, matrix.indptr, matrix.indices, operator, no_load, distribution)

    def __repr__(self) -> str:
        free, interface = self.shape
        return (
            f"SeparatedSystem({free} unknowns, {interface} interface dofs, "
            f"{len(self.operator)} operator terms, {len(self.load)} load terms)"
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of free and of interface dofs."""
        return len(self.dofs.free), len(self.dofs.interface)

    # The terms for users, as PETSc objects.

    @property
    def matrices(self) -> list[Any]:
        """The ``A_q``, as sequential PETSc matrices."""
        return [petsc_copy(term) for term in self.interior_terms]

    @property
    def traces(self) -> list[Any]:
        """The ``B_q``. Column j is the load of a unit trace at interface dof j."""
        return [petsc_copy(term) for term in self.trace_terms]

    @property
    def loads(self) -> list[Any]:
        """The ``b_r``, as sequential PETSc vectors."""
        return [
            PETSc.Vec().createWithArray(term.copy(), comm=MPI.COMM_SELF) for term in self.load_terms
        ]

    def coefficients(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        """``theta`` and ``beta`` at these parameter values."""
        points = self.dofs.box.read(values)[None]
        theta = self.operator.coefficients(points)[0]
        beta = self.load.coefficients(points)[0]
        return theta, beta

    # The terms as arrays.

    @cached_property
    def interior(self) -> SeparatedMatrix:
        """``A(mu)``, the block ``A_II`` of the free dofs."""
        free, interface = self.shape
        if not interface:
            entries = self.operator.vectors
            return SeparatedMatrix(self.indptr, self.indices, free, entries, self.comm)
        return self._column_block(slice(None, free), sign=1.0)

    @cached_property
    def boundary(self) -> SeparatedMatrix:
        """``B(mu) = -A_IG(mu)``, whose column j is the load of a unit trace at interface dof j."""
        return self._column_block(slice(len(self.dofs.free), None), sign=-1.0)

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

    def _column_block(self, columns: slice, sign: float) -> SeparatedMatrix:
        """Some columns of ``[A, -B]``, times a sign."""
        free, interface = self.shape
        block = numbered_entries(self.indptr, self.indices, free + interface)[:, columns]
        entries = sign * self.operator.vectors[:, block.data - 1]
        return SeparatedMatrix(block.indptr, block.indices, block.shape[1], entries)

    # The division of the rows among ranks.

    @property
    def comm(self) -> Comm:
        """The ranks among which the rows are divided."""
        return MPI.COMM_SELF if self.distribution is None else self.distribution.comm

    @cached_property
    def rows(self) -> RowDistribution:
        """The owner of each row. A solver's vectors have only this rank's own entries."""
        return self.distribution or RowDistribution.whole(len(self.dofs.free))

    @cached_property
    def own_rows(self) -> SeparatedMatrix:
        """``A(mu)`` without the empty rows of other ranks."""
        if self.distribution is None:
            return self.interior
        indptr = np.append(self.indptr[self.distribution.own], self.indptr[-1])
        return SeparatedMatrix(indptr, self.indices, len(self.dofs.free), self.operator.vectors)

    def distributed(self, distribution: RowDistribution) -> "SeparatedSystem":
        """A copy without the matrix rows of other ranks."""
        pattern, (operator,) = own_rows(self.indptr, self.indices, [self.operator], distribution)
        return SeparatedSystem(
            self.dofs, pattern.indptr, pattern.indices, operator, self.load, distribution
        )

    def gathered(self) -> "SeparatedSystem":
        """A copy with all rows on every rank. Collective."""
        pattern, (operator,) = all_rows(self.indptr, self.indices, [self.operator], self.comm)
        return SeparatedSystem(self.dofs, pattern.indptr, pattern.indices, operator, self.load)

    # What the matrix is like. Each of these is collective, and the same on every rank.

    @cached_property
    def diagonals(self) -> Array:
        """The diagonals of the ``A_q``, shape ``(Q, free)``."""
        return self.interior.diagonals.toarray()

    @property
    def central_diagonal(self) -> Array:
        """The diagonal of ``A`` at the centre of the box."""
        theta = self.operator.coefficients(self.dofs.box.centre)[0]
        return theta @ self.interior.diagonals

    @cached_property
    def relative_diagonals(self) -> Array:
        """The diagonals of the ``A_q`` over the central diagonal, shape ``(Q, materials)``.

        ``theta`` times these says how much stiffer each material is than at the box's centre. A
        material is a group of rows whose diagonal entries scale together, and one row stands for
        it. Rows whose central entry is zero are left out.
        """
        diagonals = self.interior.diagonals
        central = self.central_diagonal
        rows = np.flatnonzero(central)
        # The ratio at random points tells the materials apart. Single precision hides round-off.
        points = self.dofs.box.sample(np.random.default_rng(0), 2)
        elsewhere = self.operator.coefficients(points).sum(axis=0) @ diagonals
        ratios = elsewhere[rows] / central[rows]
        _, first_of_material = np.unique(ratios.astype(np.float32), return_index=True)
        rows = rows[first_of_material]
        return diagonals[:, rows].toarray() / central[rows]

    @cached_property
    def symmetric(self) -> bool:
        """Whether ``A`` is symmetric, as judged by a random vector at three points of the box."""
        rng = np.random.default_rng(0)
        for theta in self.operator.coefficients(self.dofs.box.sample(rng, 3)):
            matrix = self.interior.at(theta)
            # With D the diagonal, the test is of D^-1/2 A D^-1/2, so that soft rows count too.
            roots = np.sqrt(np.abs(theta @ self.interior.diagonals))
            probe = rng.standard_normal(len(roots)) / row_scales(roots)
            skew = summed(self.comm, matrix @ probe - probe @ matrix)
            is_skew = (np.abs(skew) > _SKEW_ROUND_OFF * roots).any()
            if broadcast(self.comm, is_skew):
                return False
        return True

    @cached_property
    def rows_in_use(self) -> Array:
        """Whether any term has an entry in each row."""
        filled_places = np.unique(self.operator.vectors.indices)
        filled_rows = self.indptr.searchsorted(filled_places, "right") - 1
        entries_in_row = np.bincount(filled_rows, minlength=len(self.dofs.free))
        return summed(self.comm, entries_in_row) > 0

    @cached_property
    def is_saddle_point(self) -> bool:
        """Whether a row of ``A`` has entries, but none on the diagonal."""
        in_use = self.rows_in_use
        lacks_diagonal = self.interior.diagonals.getnnz(axis=0) == 0
        return bool((in_use & lacks_diagonal).any())

    @cached_property
    def trial_box(self) -> Box:
        """The parameter box, with the landmarks of the operator and of the load."""
        box = self.dofs.box
        terms = self.operator.vectors
        own_sizes = [
            np.abs(terms.data[start:end]).sum() for start, end in itertools.pairwise(terms.indptr)
        ]
        term_sizes = broadcast(self.comm, summed(self.comm, np.array(own_sizes)))
        # A smooth field has as little as 1 / dofs of the energy that a stiffness's entries suggest.
        negligible = 0.01 / max(len(self.dofs.free), 1)
        of_operator = landmarks(box, self.operator.coefficients, term_sizes, negligible)
        of_load = landmarks(box, self.load.coefficients)
        return Box(box.parameters, np.vstack([of_operator, of_load]))


def numbered_entries(indptr: Array, indices: Array, width: int) -> Sparse:
    """A pattern as a matrix whose entries are their own numbers, counted from 1.

    Any block that SciPy cuts from it tells which entries it holds. A number 0 might be dropped.
    """
    numbers = np.arange(1, len(indices) + 1, dtype=indptr.dtype)
    return Sparse((numbers, indices, indptr), shape=(len(indptr) - 1, width))


def on_one_pattern(matrices: list[Sparse]) -> tuple[Sparse, Array]:
    """The union of the matrices' patterns, diagonal included, and each one's entries on it."""
    pattern = scipy.sparse.eye(*matrices[0].shape, format="csr")
    for matrix in matrices:
        pattern = pattern + abs(matrix)  # without signs, no entries cancel
    pattern.sort_indices()
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    entries = [np.asarray(matrix[rows, pattern.indices]).ravel() for matrix in matrices]
    return pattern, np.array(entries)
