"""The two local problems of block PGD: the interface problem, and the data problem.

Both have the form ``A(mu) X = sum_r beta_r(mu) F_r``. Here X and the F_r are blocks, with a row for
each right-hand side and a column for each free dof, and A acts on every row. The ranks share the
rows, and each factorises the whole of A.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse, largest
from ...base.parallel import Comm, collective_errors, summed
from ...linalg.scaling import relative_diagonals
from ...problem.factorisation import Factorisation
from ...problem.vanishing import LoadSizes
from ...separated.coefficients import Coefficients

# An interface problem that takes more steps of enrichment than this is taken not to converge.
_MOST_INTERFACE_STEPS = 600
# A mode of the data problem is one vector, so more of them are affordable.
_MOST_DATA_STEPS = 1800
# So many rows of A, evenly spaced, tell well enough how stiff it is at some parameter values.
_SAMPLED_ROWS = 256


class BlockSketch(NamedTuple):
    """A few random functionals of a block X: the entries of ``over_rows @ X @ over_dofs``.

    Attributes:
        over_rows: Combines this rank's rows, shape ``(a, rows)``.
        over_dofs: Combines the free dofs, shape ``(free, b)``.
    """

    over_rows: Array
    over_dofs: Array


class BlockProblem(ABC):
    """A block of problems with one operator, and the size against which their errors count.

    Attributes:
        system: The part's equations.
        comm: The ranks that share the rows.
        theta: The coefficients of the operator's terms.
        beta: The coefficients of the F_r.
        varied: The numbers of the parameters on which theta or beta depends.
        row_count: The number of right-hand sides.
        local_rows: The right-hand sides of this rank.
        local_shape: The shape of this rank's rows of a block.
        fixed_mode_count: 1 if the expansion starts with a mode W_0 whose phi is 1, else 0.
        most_steps: The number of steps after which enrichment gives up.
    """

    fixed_mode_count: int
    most_steps: int

    def __init__(
        self, factorisation: Factorisation, comm: Comm, beta: Coefficients, row_count: int
    ) -> None:
        self._factorisation = factorisation
        self.system = factorisation.system
        self.comm = comm
        self.theta = self.system.operator.coefficients
        self.beta = beta
        self.varied = np.union1d(self.theta.used, beta.used)

        first_row = row_count * comm.rank // comm.size
        end_row = row_count * (comm.rank + 1) // comm.size
        self.row_count = row_count
        self.local_rows = slice(first_row, end_row)
        self.local_shape = (end_row - first_row, len(self.system.dofs.free))

    def solve(self, point: Array) -> Array:
        """This rank's rows of the exact solution at the parameter values ``point``. Collective."""
        with collective_errors(self.comm):
            return self._solve_rows(point, self._rhs(point))

    def solve_combinations(self, point: Array, combinations: Array) -> Array:
        """``combinations @ X`` for the exact solution X, with one solve for each. Collective."""
        with collective_errors(self.comm):
            rhs = self._combined_rhs(point, combinations[:, self.local_rows])
            local_share = self._solve_rows(point, rhs)
        return summed(self.comm, local_share)

    def _solve_rows(self, point: Array, rhs: Array) -> Array:
        if not len(rhs):
            return rhs
        theta = self.theta(point[None])[0]
        self._factorisation.update(theta, point)
        return self._factorisation.solve_many(rhs)

    @property
    @abstractmethod
    def needs_enrichment(self) -> bool:
        """Whether the solution takes any mode besides the fixed one."""

    @abstractmethod
    def _rhs(self, point: Array) -> Array:
        """This rank's rows of the right-hand side at ``point``."""

    @abstractmethod
    def _combined_rhs(self, point: Array, combinations: Array) -> Array:
        """``combinations @`` this rank's rows of the right-hand side at ``point``."""

    @abstractmethod
    def galerkin_loads(self, mode: Array, with_fixed_modes: Array) -> Array:
        """A new mode W's entry in each term of the Galerkin system's load. Collective.

        Args:
            mode: This rank's rows of W.
            with_fixed_modes: ``<W, A_q W_0>``, shape ``(Q, fixed_mode_count)``.
        """

    @abstractmethod
    def sketch_loads(self, sketch: BlockSketch) -> Array:
        """The sketch of each F_r, shape ``(R, a * b)``. Collective."""

    @abstractmethod
    def error_scale(self, point: Array, exact: Array) -> float:
        """The size against which an error at ``point`` counts; 0 if none does. Collective."""

    @abstractmethod
    def residual_scales(self, points: Array, load_sketches: Array) -> Array:
        """The size against which a residual counts at each point, up to a common factor."""


class InterfaceProblem(BlockProblem):
    """The paper's interface problems (Section 3.1.2) as one block: a row for each unit trace.

    Row j of F_q is ``B_q e_j``, and beta is theta. Errors count against interface values of 1.
    """

    fixed_mode_count = 1
    most_steps = _MOST_INTERFACE_STEPS

    def __init__(self, factorisation: Factorisation, comm: Comm) -> None:
        system = factorisation.system
        free_count, trace_count = system.shape
        super().__init__(factorisation, comm, system.operator.coefficients, trace_count)
        self._terms = [Sparse(term.T)[self.local_rows].tocoo() for term in system.trace_terms]

        stride = 1 + free_count // _SAMPLED_ROWS
        theta_at_centre = self.theta(system.dofs.box.centre)[0]
        self._relative_diagonals = relative_diagonals(
            system.diagonals[:, ::stride], theta_at_centre
        )

    @property
    def needs_enrichment(self) -> bool:
        # A single coefficient cancels from both sides, and W_0 is then exact everywhere.
        return len(self.theta) != 1 and len(self.varied) > 0 and self.row_count > 0

    def _rhs(self, point: Array) -> Array:
        rhs = np.zeros(self.local_shape)
        for theta_q, term in zip(self.theta(point[None])[0], self._terms, strict=True):
            rhs[term.row, term.col] += theta_q * term.data
        return rhs

    def _combined_rhs(self, point: Array, combinations: Array) -> Array:
        theta = self.theta(point[None])[0]
        by_term = [theta[q] * (combinations @ term) for q, term in enumerate(self._terms)]
        return np.sum(by_term, axis=0)

    def galerkin_loads(self, mode: Array, with_fixed_modes: Array) -> Array:
        """``<W, B_q - A_q W_0>`` for each term q. Collective."""
        with_traces = [mode[term.row, term.col] @ term.data for term in self._terms]
        return summed(self.comm, with_traces) - with_fixed_modes[:, 0]

    def sketch_loads(self, sketch: BlockSketch) -> Array:
        sketches = [(sketch.over_rows @ term) @ sketch.over_dofs for term in self._terms]
        return summed(self.comm, [entries.ravel() for entries in sketches])

    def error_scale(self, point: Array, exact: Array) -> float:
        return 1.0

    def residual_scales(self, points: Array, load_sketches: Array) -> Array:
        """A typical stiffness: a residual causes a smaller error where the material is stiffer.

        It is the geometric mean of the softest and the stiffest row, relative to the centre.
        """
        stiffening = np.abs(self.theta(points) @ self._relative_diagonals)
        softest = stiffening.min(axis=1, initial=np.inf)
        stiffest = stiffening.max(axis=1, initial=1e-300)
        return np.sqrt(softest * stiffest)


class DataProblem(BlockProblem):
    """The paper's data problem (Section 3.1.1): one row, with the loads and the Dirichlet values.

    F_r is the term b_r of the load. Errors count against the solution itself.

    Args:
        factorisation: Solves with the part's operator.
        comm: The ranks, of which the last has the one row.
        tol: The relative error that is wanted, which says when a load is as good as zero.
    """

    fixed_mode_count = 0
    most_steps = _MOST_DATA_STEPS

    def __init__(self, factorisation: Factorisation, comm: Comm, tol: float) -> None:
        system = factorisation.system
        super().__init__(factorisation, comm, system.load.coefficients, row_count=1)
        self._terms = system.load_terms
        self._tol = tol
        self._load_sizes = LoadSizes(system, tol)

    @property
    def needs_enrichment(self) -> bool:
        return len(self._terms) > 0

    def _rhs(self, point: Array) -> Array:
        load = self.beta(point[None]) @ self._terms
        return load[self.local_rows]

    def _combined_rhs(self, point: Array, combinations: Array) -> Array:
        return combinations @ self._rhs(point)

    def galerkin_loads(self, mode: Array, with_fixed_modes: Array) -> Array:
        """``<W, b_r>`` for each term r. Collective."""
        row = mode.sum(axis=0)  # zero on the ranks that do not have it
        return summed(self.comm, self._terms @ row)

    def sketch_loads(self, sketch: BlockSketch) -> Array:
        row_weights = sketch.over_rows.sum(axis=1)  # zero on the ranks that do not have the row
        return summed(self.comm, np.kron(row_weights[None], self._terms @ sketch.over_dofs))

    def error_scale(self, point: Array, exact: Array) -> float:
        """The solution's max norm, or more where the load all but vanishes. Collective."""
        size = max(self.comm.allgather(largest(exact)))
        allowance = self._load_sizes.allowance(point[None])[0]
        if not np.isfinite(allowance):
            return 0.0
        return float(size * allowance)

    def residual_scales(self, points: Array, load_sketches: Array) -> Array:
        """The size of the load, but no less than that of a load that is small but real."""
        sizes = np.linalg.norm(self.beta(points) @ load_sketches, axis=1)
        term_sizes = np.linalg.norm(load_sketches, axis=1)
        floors = self.beta.least(points, self._tol) @ term_sizes
        return np.maximum(sizes, floors)
