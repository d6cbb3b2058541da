"""A subdomain's separated linear system, cut from the terms of a whole problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, selection
from ..base.petsc import MPI, PETSc
from ..parameters import Box, Parameter
from ..separated.matrix import SeparatedMatrix
from ..separated.separated import Separated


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
    """

    dofs: Dofs
    indptr: Array
    indices: Array
    operator: Separated
    load: Separated

    @classmethod
    def of_matrix(cls, matrix: Sparse, dofs: Dofs) -> "SeparatedSystem":
        """One fixed matrix on the free ones of ``dofs``, without a load."""
        matrix, arity = matrix.sorted_indices(), len(dofs.parameters)
        operator = Separated.term(arity, matrix.data)
        no_load = Separated.sum(arity, len(dofs.free), [])
        return cls(dofs, matrix.indptr, matrix.indices, operator, no_load)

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
        """``A(mu)``."""
        if not self.shape[1]:
            return SeparatedMatrix(self.indptr, self.indices, self.shape[0], self.operator.vectors)
        return self._columns(slice(None, self.shape[0]), 1.0)

    @cached_property
    def boundary(self) -> SeparatedMatrix:
        """``B(mu)``."""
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
        points = self.dofs.box.sample(np.random.default_rng(0), 3)
        for theta in self.operator.coefficients(points):
            matrix = self.interior.at(theta)
            skew, scale = (matrix - matrix.T).tocoo(), np.sqrt(np.abs(matrix.diagonal()))
            if (np.abs(skew.data) > 1e-13 * scale[skew.row] * scale[skew.col]).any():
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
        return (
            np.bincount(self.indptr.searchsorted(places, "right") - 1, minlength=self.shape[0]) > 0
        )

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


@dataclass(frozen=True, eq=False)
class Equations:
    """A whole problem in separated form, before any boundary condition is applied.

    Attributes:
        parameters: All of the problem's.
        pattern: The matrix's sparsity, with sorted columns.
        operator: Its entries.
        load: The right-hand side.
        constrained: Whether each dof has a Dirichlet condition.
        dirichlet: The boundary values.
        separation_error: See ``Dofs``.
        roughest: See ``Dofs``.
        frozen: See ``Dofs``.
    """

    parameters: tuple[Parameter, ...]
    pattern: Sparse
    operator: Separated
    load: Separated
    constrained: Array
    dirichlet: Separated
    separation_error: float = 0.0
    roughest: str = ""
    frozen: tuple[str, ...] = ()

    def cut(
        self, name: str, dofs: Array, free: Array, also: Array
    ) -> tuple[SeparatedSystem, Array]:
        """The system of the rows ``free``, and the numbers of the parameters that it takes.

        Args:
            name: The part's name.
            dofs: The part's sorted dofs, which include every column of those rows.
            free: Sorted. The other dofs without a Dirichlet condition form the interface.
            also: Parameters to keep although these rows do not depend on them.
        """
        interface = np.setdiff1d(dofs[~self.constrained[dofs]], free, assume_unique=True)
        # These rows of the pattern, each entry replaced by its number, counted from 1.
        numbered = self._numbered[free]
        held = dofs[self.constrained[dofs]]
        coupling = numbered[:, held].tocoo()
        numbered = numbered[:, np.concatenate([free, interface])]
        numbered.sort_indices()
        operator = self.operator.entries(numbered.data - 1)
        # The families of the data stay whole: they tell training how large the data are elsewhere.
        dirichlet = self.dirichlet.entries(dofs, families=True)
        lifted = _lifting(
            self.operator.entries(coupling.data - 1),
            coupling.row,
            dofs.searchsorted(held)[coupling.col],
            dirichlet,
            len(free),
        )
        load = Separated.sum(
            len(self.parameters), len(free), [self.load.entries(free, families=True), lifted]
        )
        used = np.unique(
            np.concatenate([also, *(s.coefficients.used for s in (operator, load, dirichlet))])
        )
        split = Dofs(
            name,
            tuple(self.parameters[k] for k in used),
            dofs.searchsorted(free),
            dofs.searchsorted(interface),
            dirichlet.taking(used),
            self.separation_error,
            self.roughest,
            self.frozen,
        )
        terms = operator.taking(used), load.taking(used)
        return SeparatedSystem(split, numbered.indptr, numbered.indices, *terms), used

    def whole(self) -> SeparatedSystem:
        """The system of all dofs that have no Dirichlet condition, with all parameters."""
        dofs, every = np.arange(len(self.constrained)), np.arange(len(self.parameters))
        return self.cut("whole", dofs, dofs[~self.constrained], every)[0]

    @cached_property
    def matrix(self) -> SeparatedMatrix:
        """The operator, on all rows and columns."""
        pattern = self.pattern
        return SeparatedMatrix(
            pattern.indptr, pattern.indices, pattern.shape[1], self.operator.vectors
        )

    @cached_property
    def _numbered(self) -> Sparse:
        pattern = self.pattern
        numbers = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
        return Sparse((numbers, pattern.indices, pattern.indptr), pattern.shape)


def _lifting(
    coupling: Separated, rows: Array, columns: Array, dirichlet: Separated, size: int
) -> Separated:
    """``-A(mu) g(mu)``, from the entries of A at ``(rows, columns)``."""
    values = dirichlet.entries(columns, families=True)
    every = np.arange(len(coupling) * len(values))
    pairs = coupling.vectors[every // max(len(values), 1)].multiply(
        values.vectors[every % max(len(values), 1)]
    )
    vectors = Sparse(-pairs @ selection(rows, size))
    return Separated(coupling.coefficients.times(values.coefficients), vectors).pruned(
        families=True
    )
