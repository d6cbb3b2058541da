"""A whole problem in separated form, and the systems that are cut from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse, selection
from ..base.parallel import Comm, summed_sparse
from ..base.petsc import MPI
from ..base.rows import RowDistribution
from ..separated.coefficients import Coefficients, Factor
from ..separated.matrix import SeparatedMatrix
from ..separated.parameters import Parameter
from ..separated.separated import Separated
from .shares import all_rows, own_rows
from .system import Dofs, SeparatedSystem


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
        mass: For a problem in time, the entries of its mass matrix.
        distribution: If each rank has only its own rows of the matrices, their owners. Calls are
            then collective.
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
    mass: Separated | None = None
    distribution: RowDistribution | None = None

    @property
    def comm(self) -> Comm:
        """The ranks among which the rows are divided."""
        return MPI.COMM_SELF if self.distribution is None else self.distribution.comm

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
        operator = self.operator.entries(numbered.data - 1, comm=self.comm)
        # The families of the data stay whole: they tell training how large the data are elsewhere.
        dirichlet = self.dirichlet.entries(dofs, families=True)
        lifted = _lifting(
            self.operator.entries(coupling.data - 1, comm=self.comm),
            coupling.row,
            dofs.searchsorted(held)[coupling.col],
            dirichlet,
            len(free),
            self.comm,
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
        distribution = None if self.distribution is None else self.distribution[free]
        return SeparatedSystem(split, numbered.indptr, numbered.indices, *terms, distribution), used

    def whole(self) -> SeparatedSystem:
        """The system of all dofs that have no Dirichlet condition, with all parameters."""
        dofs, every = np.arange(len(self.constrained)), np.arange(len(self.parameters))
        return self.cut("whole", dofs, dofs[~self.constrained], every)[0]

    def shifted(self, shift: Parameter) -> "Equations":
        """``(A + s M) u = b + s c M 1``: the Laplace transform, from a uniform state c.

        The shift s and then c are two more parameters.
        """
        assert self.mass is not None
        arity, size = len(self.parameters) + 2, len(self.constrained)
        by_shift, by_both = (
            Coefficients.of(arity, [tuple(map(Factor, ks))], np.ones((1, 1)))
            for ks in ([arity - 2], [arity - 2, arity - 1])
        )
        operator = self.operator.with_arity(arity), self.mass.with_arity(arity).times(by_shift)
        stored = self.weighted_rows(np.ones(size), mass=True, transpose=False)
        load = self.load.with_arity(arity), stored.with_arity(arity).times(by_both)
        return replace(
            self,
            parameters=(*self.parameters, shift, Parameter("uniform start", 0, 1)),
            operator=Separated.sum(arity, self.pattern.nnz, operator),
            load=Separated.sum(arity, size, load),
            dirichlet=self.dirichlet.with_arity(arity),
            mass=None,
        )

    def weighted_rows(
        self, weights: Array, mass: bool = False, transpose: bool = True
    ) -> Separated:
        """``weights @ A``, or ``weights @ M``; without ``transpose``, ``A @ weights``."""
        terms = self.mass if mass else self.operator
        assert terms is not None
        pattern = self.pattern
        rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        read, written = (rows, pattern.indices) if transpose else (pattern.indices, rows)
        summing = Sparse(
            (weights[read], written, np.arange(len(read) + 1)), (len(read), len(weights))
        )
        vectors = summed_sparse(self.comm, Sparse(terms.vectors @ summing))
        return Separated(terms.coefficients, vectors).pruned()

    def distributed(self, distribution: RowDistribution) -> "Equations":
        """Without the rows of other ranks."""
        pattern, entries = own_rows(
            self.pattern.indptr, self.pattern.indices, self._matrices, distribution
        )
        return self._with(pattern, entries, distribution)

    def gathered(self) -> "Equations":
        """With all rows on every rank."""
        return self._with(
            *all_rows(self.pattern.indptr, self.pattern.indices, self._matrices, self.comm), None
        )

    @property
    def _matrices(self) -> list[Separated]:
        return [self.operator] if self.mass is None else [self.operator, self.mass]

    def _with(
        self, pattern: Sparse, entries: list[Separated], distribution: RowDistribution | None
    ) -> "Equations":
        mass = entries[1] if self.mass is not None else None
        return replace(
            self, pattern=pattern, operator=entries[0], mass=mass, distribution=distribution
        )

    @cached_property
    def matrix(self) -> SeparatedMatrix:
        """The operator, on all rows and columns."""
        return self._on_pattern(self.operator)

    @cached_property
    def mass_matrix(self) -> SeparatedMatrix:
        """Likewise the mass."""
        assert self.mass is not None
        return self._on_pattern(self.mass)

    def _on_pattern(self, terms: Separated) -> SeparatedMatrix:
        indptr, indices, width = self.pattern.indptr, self.pattern.indices, self.pattern.shape[1]
        return SeparatedMatrix(indptr, indices, width, terms.vectors, self.comm)

    @cached_property
    def _numbered(self) -> Sparse:
        pattern = self.pattern
        numbers = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
        return Sparse((numbers, pattern.indices, pattern.indptr), pattern.shape)


def _lifting(
    coupling: Separated, rows: Array, columns: Array, dirichlet: Separated, size: int, comm: Comm
) -> Separated:
    """``-A(mu) g(mu)``, from the entries of A at ``(rows, columns)``."""
    values = dirichlet.entries(columns, True, comm)
    every = np.arange(len(coupling) * len(values))
    pairs = coupling.vectors[every // max(len(values), 1)].multiply(
        values.vectors[every % max(len(values), 1)]
    )
    vectors = summed_sparse(comm, Sparse(-pairs @ selection(rows, size)))
    return Separated(coupling.coefficients.times(values.coefficients), vectors).pruned(
        families=True
    )
