"""The truncated interface system ``(I - T) x = b``, solved by preconditioned GMRES."""

from functools import cached_property, partial

import numpy as np

from ...base.arrays import Array, Sparse
from ...base.errors import ConvergenceError
from ...base.parallel import concatenated
from ...base.petsc import Options
from ...base.without_petsc import Action
from ...pgd.protocol import LocalState, View
from ..interface.krylov import Krylov, KrylovCache, new_krylov
from ..interface.protocol import CouplingAdjoint, InputSeed, InterfaceSolution
from ..interface.solver import SINGULAR, solve_by_gmres
from . import costs
from .elements import InterfaceProjection
from .operator import TruncatedOperator
from .preconditioner import CoarseCorrection, ExactInverse, new_preconditioner


class TruncatedSolver:
    """Solves for the amplitudes of the interface modes: of one sample, or of a batch on one rank.

    It is an ``InterfaceSolver``. It holds workspace, and remembers for which states that is set
    up, but no result depends on an earlier call. Every call is collective.

    Args:
        projection: The model's elements and unknowns.
        rtol: GMRES's default tolerance, for each sample.
        batch_size: The number of samples in a batch.
    """

    def __init__(self, projection: InterfaceProjection, rtol: float, batch_size: int = 1) -> None:
        self.projection = projection
        self.rtol = rtol
        self.batch_size = batch_size
        self.structure = projection.structure
        self.comm = projection.distribution.comm
        self.operator = TruncatedOperator(projection, batch_size)
        self.groups = self.operator.groups
        self.slots = self.operator.slots
        self._krylovs = KrylovCache(self._new_krylov)
        self._set_up_for: list[LocalState] | None = None

    @cached_property
    def for_batches(self) -> "TruncatedSolver":
        """The solver for as many samples as are best solved at once. It needs one rank."""
        batch_size = costs.batch_size(self.projection)
        if batch_size == 1:
            return self
        return TruncatedSolver(self.projection, self.rtol, batch_size)

    def solve(
        self, values: Array, options: Options | None = None, rtol: float | None = None
    ) -> InterfaceSolution:
        """Find this rank's amplitudes, followed by their ghosts.

        Args:
            values: A row of parameter values for each sample.
            options: All PETSc options that apply; None stands for those of the command line.
            rtol: GMRES's tolerance for this solve alone. A batch does not take one.
        """
        states = self.operator.states(values)
        rhs = self.operator.rhs(states)
        amplitudes, steps = self._gmres(values, states, rhs, options, rtol)
        return InterfaceSolution(values, self.operator.exchange.extend(amplitudes), steps, states)

    def all_amplitudes(self, solved: InterfaceSolution) -> Array:
        """The amplitudes of all ranks, on every rank."""
        return concatenated(self.comm, solved.traces[: self.operator.exchange.held_count])

    def view(self, group_number: int, rows: Sparse) -> View:
        """The functionals ``rows @ u`` of the fields of a group, as functions of its inputs."""
        return self.operator.view(group_number, rows)

    def local(self, group_number: int, solved: InterfaceSolution) -> tuple[LocalState, Array]:
        """The state and the inputs of a group in a solution."""
        state = self.operator.state_of(group_number, solved.states)
        inputs = self.operator.inputs_of(group_number, solved.traces)
        return state, inputs

    def adjoint(self, solved: InterfaceSolution, seeds: list[InputSeed]) -> list[CouplingAdjoint]:
        """Solve ``(I - T)^T psi = seeds``; give each group's view, and psi on its outputs."""
        rhs = self.operator.from_inputs(seeds)
        psi, _ = self._gmres(solved.values, solved.states, rhs, transpose=True)
        by_group = zip(self.operator.views, self.operator.cotangents(psi), strict=True)
        return [CouplingAdjoint(view, weights) for view, weights in by_group]

    def _gmres(
        self,
        values: Array,
        states: list[LocalState],
        rhs: Array,
        options: Options | None = None,
        rtol: float | None = None,
        transpose: bool = False,
    ) -> tuple[Array, int]:
        """One run of GMRES on ``I - T`` or its transpose: the solution, and the number of steps."""
        if not self.projection.size:
            return rhs, 0
        preconditioner = self._preconditioner
        krylov = self._krylovs[options]
        if self._set_up_for is not states:
            self._set_up_for = None  # in case the set-up is interrupted
            preconditioner.set_up(states)
            self._set_up_for = states

        precondition: Action
        if transpose:
            matrix = self._transposed_matrix
            precondition = partial(preconditioner.apply, transpose=True)
        else:
            matrix = self._matrix
            precondition = preconditioner.apply

        if self.batch_size > 1:
            return self._solve_batch(krylov, matrix, precondition, rhs)
        return solve_by_gmres(krylov, matrix, precondition, rhs, rtol, self.structure, values[0])

    def _solve_batch(
        self, krylov: Krylov, matrix: Action, precondition: Action, rhs: Array
    ) -> tuple[Array, int]:
        """One run of GMRES for all samples of a batch, each of which meets the tolerance."""
        # GMRES sees one norm for all samples, so each is scaled to a solution of about size 1.
        guess = np.empty(len(rhs))
        precondition(rhs, guess)
        sizes = np.linalg.norm(guess.reshape(self.batch_size, -1), axis=1)
        scales = np.repeat(np.where(sizes > 0, sizes, 1.0), self.projection.size)

        # The batch then has the norm sqrt(samples), and one sample may have all its residual.
        rtol = krylov.rtol / np.sqrt(self.batch_size)
        scaled_solution, steps = krylov.solve(matrix, precondition, rhs / scales, rtol)
        solution = scaled_solution * scales

        rhs_sizes = np.abs(rhs.reshape(self.batch_size, -1)).max(axis=1)
        solution_sizes = np.abs(solution.reshape(self.batch_size, -1)).max(axis=1)
        if not (solution_sizes <= SINGULAR * rhs_sizes).all():
            raise ConvergenceError("a sample's system is singular")
        return solution, steps

    def _new_krylov(self, options: Options) -> Krylov:
        return new_krylov(self.comm, self.operator.exchange.held_count, self.rtol, options)

    @cached_property
    def _preconditioner(self) -> ExactInverse | CoarseCorrection:
        """The preconditioner. It also holds T, in the form that it needs."""
        return new_preconditioner(self.operator)

    @cached_property
    def _matrix(self) -> Action:
        """The shell matrix's product with ``I - T``."""
        return self._identity_minus_t(transpose=False)

    @cached_property
    def _transposed_matrix(self) -> Action:
        """The shell matrix's product with ``(I - T)^T``."""
        return self._identity_minus_t(transpose=True)

    def _identity_minus_t(self, transpose: bool) -> Action:
        """The product with ``I - T`` or its transpose, for the states that were last set up."""
        exchange = self.operator.exchange
        t_times = self._preconditioner.t.product(exchange, exchange, transpose)

        def multiply(x: Array, out: Array) -> None:
            np.subtract(x, t_times(x), out=out)

        return multiply
