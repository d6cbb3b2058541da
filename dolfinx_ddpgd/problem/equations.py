"""A whole problem in separated form, and the systems that are cut from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, selection
from ..base.parallel import Comm, summed_sparse
from ..base.petsc import MPI
from ..base.rows import RowDistribution
from ..separated.coefficients import Coefficients
from ..separated.factors import Factor
from ..separated.matrix import SeparatedMatrix
from ..separated.parameters import Parameter
from ..separated.separated import Separated
from .shares import all_rows, own_rows
from .system import Dofs, SeparatedSystem, numbered_entries


@dataclass(frozen=True, eq=False)
class Equations:
    """A whole problem in separated form, before any boundary condition is applied.

    Attributes:
        parameters: All parameters of the problem.
        pattern: The sparsity of the matrices, with sorted columns.
        operator: The entries of the matrix A on that pattern.
        load: The right-hand side b.
        constrained: Whether each dof has a Dirichlet condition.
        dirichlet: The boundary values g, as a vector over all dofs.
        separation_error: The relative change of a solution that separating the forms causes.
        roughest: The parameter which that error comes from, or ``""``.
        frozen: The constants and functions of the forms that no parameter changes, in words.
        mass: For a problem in time, the entries of the mass matrix M.
        distribution: The rows' owners, if each rank has only its own rows of the matrices. Calls
            are then collective.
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

    @cached_property
    def matrix(self) -> SeparatedMatrix:
        """The matrix A, on all rows and columns."""
        return self._on_pattern(self.operator)

    @cached_property
    def mass_matrix(self) -> SeparatedMatrix:
        """The matrix M, on all rows and columns."""
        assert self.mass is not None
        return self._on_pattern(self.mass)

    def whole(self) -> SeparatedSystem:
        """The system of all dofs that have no Dirichlet condition, with all parameters."""
        dofs = np.arange(len(self.constrained))
        all_parameters = np.arange(len(self.parameters))
        system, _ = self.cut("whole", dofs, dofs[~self.constrained], all_parameters)
        return system

    def cut(
        self, name: str, dofs: Array, free: Array, also: Array
    ) -> tuple[SeparatedSystem, Array]:
        """The system of the rows ``free``, and the numbers of the parameters that it takes.

        Args:
            name: The part's name.
            dofs: The part's sorted dofs, which include every column of those rows.
            free: The part's unknowns, sorted. Its other dofs without a Dirichlet condition form
                the interface.
            also: Parameters to keep although these rows do not depend on them.
        """
        is_constrained = self.constrained[dofs]
        constrained = dofs[is_constrained]
        interface = np.setdiff1d(dofs[~is_constrained], free, assume_unique=True)

        # The rows' columns at constrained dofs go to the load, and the others stay.
        block = self._numbered[free]
        coupling = block[:, constrained].tocoo()
        block = block[:, np.concatenate([free, interface])]
        block.sort_indices()
        operator = self.operator.entries(block.data - 1, comm=self.comm)

        # The families of the data stay whole: they tell training how large the data are elsewhere.
        dirichlet = self.dirichlet.entries(dofs, families=True)
        lifting = self._lifting(coupling, dirichlet, dofs.searchsorted(constrained))
        sources = self.load.entries(free, families=True)
        load = Separated.sum(len(self.parameters), len(free), [sources, lifting])

        needed = [terms.coefficients.used for terms in (operator, load, dirichlet)]
        used = np.unique(np.concatenate([also, *needed]))
        part_dofs = Dofs(
            name=name,
            parameters=tuple(self.parameters[number] for number in used),
            free=dofs.searchsorted(free),
            interface=dofs.searchsorted(interface),
            dirichlet=dirichlet.taking(used),
            separation_error=self.separation_error,
            roughest=self.roughest,
            frozen=self.frozen,
        )
        system = SeparatedSystem(
            dofs=part_dofs,
            indptr=block.indptr,
            indices=block.indices,
            operator=operator.taking(used),
            load=load.taking(used),
            distribution=None if self.distribution is None else self.distribution[free],
        )
        return system, used

    def _lifting(
        self, coupling: scipy.sparse.coo_matrix, dirichlet: Separated, constrained: Array
    ) -> Separated:
        """The load ``-A(mu) g(mu)`` that the boundary values put on a part's free rows.

        Args:
            coupling: The numbers of A's entries, from 1, in free rows and constrained columns.
            dirichlet: The boundary values g on the part's dofs.
            constrained: The position of each of those columns among the part's dofs.
        """
        entries = self.operator.entries(coupling.data - 1, comm=self.comm)
        values = dirichlet.entries(constrained[coupling.col], families=True, comm=self.comm)
        # Each pair of a term of A and a term of g makes one term of the load.
        term_of_a = np.repeat(np.arange(len(entries)), len(values))
        term_of_g = np.tile(np.arange(len(values)), len(entries))
        products = entries.vectors[term_of_a].multiply(values.vectors[term_of_g])
        sum_by_row = selection(coupling.row, coupling.shape[0])
        vectors = summed_sparse(self.comm, Sparse(-products @ sum_by_row))
        coefficients = entries.coefficients.times(values.coefficients)
        return Separated(coefficients, vectors).pruned(families=True)

    def shifted(self, shift: Parameter) -> "Equations":
        """``(A + s M) u = b + s c M 1``: the Laplace transform, from a uniform state c.

        The shift s and then c are appended to the parameters.
        """
        assert self.mass is not None
        parameters = (*self.parameters, shift, Parameter("uniform start", 0, 1))
        arity = len(parameters)
        size = len(self.constrained)
        s = Factor(arity - 2)
        c = Factor(arity - 1)
        by_s = Coefficients.of(arity, [(s,)], np.ones((1, 1)))
        by_s_and_c = Coefficients.of(arity, [(s, c)], np.ones((1, 1)))

        shifted_mass = self.mass.with_arity(arity).times(by_s)
        row_sums_of_mass = self.weighted_rows(np.ones(size), mass=True, transpose=False)
        start = row_sums_of_mass.with_arity(arity).times(by_s_and_c)
        operator_terms = [self.operator.with_arity(arity), shifted_mass]
        load_terms = [self.load.with_arity(arity), start]
        return replace(
            self,
            parameters=parameters,
            operator=Separated.sum(arity, self.pattern.nnz, operator_terms),
            load=Separated.sum(arity, size, load_terms),
            dirichlet=self.dirichlet.with_arity(arity),
            mass=None,
        )

    def weighted_rows(
        self, weights: Array, mass: bool = False, transpose: bool = True
    ) -> Separated:
        """``weights @ A``, or ``weights @ M``; without ``transpose``, ``A @ weights``."""
        terms = self.mass if mass else self.operator
        assert terms is not None
        row_lengths = np.diff(self.pattern.indptr)
        rows = np.repeat(np.arange(len(row_lengths), dtype=np.int32), row_lengths)
        columns = self.pattern.indices
        read = rows if transpose else columns
        written = columns if transpose else rows
        # This takes the vector of a matrix's entries to the product: entry k, times the weight
        # that it reads, is added to the place that it writes.
        count = len(read)
        to_product = Sparse((weights[read], written, np.arange(count + 1)), (count, len(weights)))
        vectors = summed_sparse(self.comm, Sparse(terms.vectors @ to_product))
        return Separated(terms.coefficients, vectors).pruned()

    def distributed(self, distribution: RowDistribution) -> "Equations":
        """A copy without the matrix rows of other ranks."""
        pattern, matrices = own_rows(
            self.pattern.indptr, self.pattern.indices, self._matrices, distribution
        )
        return self._with_matrices(pattern, matrices, distribution)

    def gathered(self) -> "Equations":
        """A copy with all rows on every rank. Collective."""
        pattern, matrices = all_rows(
            self.pattern.indptr, self.pattern.indices, self._matrices, self.comm
        )
        return self._with_matrices(pattern, matrices, None)

    @property
    def _matrices(self) -> list[Separated]:
        """The operator, and then the mass if there is one."""
        return [self.operator] if self.mass is None else [self.operator, self.mass]

    def _with_matrices(
        self, pattern: Sparse, matrices: list[Separated], distribution: RowDistribution | None
    ) -> "Equations":
        """A copy with other values for ``_matrices``."""
        if self.mass is None:
            (operator,) = matrices
            mass = None
        else:
            operator, mass = matrices
        return replace(
            self, pattern=pattern, operator=operator, mass=mass, distribution=distribution
        )

    def _on_pattern(self, terms: Separated) -> SeparatedMatrix:
        pattern = self.pattern
        width = pattern.shape[1]
        return SeparatedMatrix(pattern.indptr, pattern.indices, width, terms.vectors, self.comm)

    @cached_property
    def _numbered(self) -> Sparse:
        """The pattern with its entries' numbers, which is kept for cutting many parts."""
        return numbered_entries(self.pattern.indptr, self.pattern.indices, self.pattern.shape[1])
