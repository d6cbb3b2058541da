"""The online solve with ports: the reduced system behind the shell matrix and the KSP."""

from functools import cached_property

import numpy as np

from ...base.arrays import Array, selection
from ...base.errors import ConvergenceError
from ...base.petsc import MPI, Options
from ...pgd.protocol import View
from ...problem.outputs import Outputs
from ...reduced.basis import ReducedBasis, State
from ...separated.coefficients import Coefficients
from .krylov import Krylov, Krylovs, new_krylov
from .protocol import InterfaceSolution

_RTOL = 1e-10  # the preconditioner is exact, so one step reaches this
_PRINTING = ("monitor", "view", "converged_reason")
_NO_TRACES = np.zeros(0)


class PortSolver:
    """Every rank solves the whole reduced system: it is too small to share.

    Args:
        modes: The trained problem.
        outputs: Its outputs.
        quiet: Whether to drop PETSc's printing options, because another rank prints.
    """

    def __init__(self, modes: ReducedBasis, outputs: Outputs, quiet: bool) -> None:
        self.modes, self._system, self._quiet = modes, modes.system, quiet
        self._krylovs = Krylovs(self._krylov)
        terms, dirichlet = outputs.terms, modes.dofs.dirichlet
        # All coefficients are evaluated in one call, which costs hardly more than each would.
        each = [
            s.coefficients for s in (self._system.operator, self._system.load, dirichlet, terms)
        ]
        self._coefficients = Coefficients.stacked(len(modes.dofs.parameters), each)
        ends = np.cumsum([0, *map(len, each)]).tolist()
        self._theta, self._beta, self._gamma, self._weights = map(slice, ends, ends[1:])
        self._of_unknowns = modes.projected(terms.vectors[:, modes.order])
        self._of_boundary = (terms.vectors @ dirichlet.vectors.T).toarray()
        self._pushed = bool(self._of_boundary.any())
        self._outputs, self._owner, self._count = outputs, outputs.owner, len(outputs.names)

    def solve(self, values: Array, options: Options | None) -> tuple[InterfaceSolution, Array]:
        """The solution, and the outputs; those at moving points are left 0."""
        point = values[None]
        coefficients = self._coefficients(point)[0]
        unknowns, steps = self._system.rhs(coefficients[self._beta]), 0
        if len(unknowns):
            matrix = self.modes.matrix(coefficients[self._theta], values)

            def multiply(vector: Array, out: Array) -> None:
                out[:] = matrix.multiply(vector)

            def precondition(vector: Array, out: Array) -> None:
                out[:] = matrix.solve(vector)

            try:
                unknowns, steps = self._krylovs[options].solve(multiply, precondition, unknowns)
            except ConvergenceError as error:
                where = self.modes.dofs.box.describe(values)
                raise ConvergenceError(f"at {where}: {error}") from None
        terms = self._of_unknowns @ unknowns
        if self._outputs.constants is not None:
            terms += self._outputs.constants
        if self._pushed:
            terms += self._of_boundary @ coefficients[self._gamma]
        outputs = np.bincount(self._owner, terms * coefficients[self._weights], self._count)
        solved = InterfaceSolution(values, _NO_TRACES, steps, [State(point, unknowns[None])])
        return solved, outputs.astype(float, copy=False)

    def outputs_of(self, state: State) -> Array:
        """The linear outputs for a batch of samples, a row for each."""
        terms = self._terms_of(state) * self._outputs.terms.coefficients(state.values)
        return terms @ selection(self._owner, self._count)

    def gradients_of(self, state: State, output: int) -> Array:
        """The derivatives of a linear output, a row for each sample."""
        coefficients, own = self._outputs.terms.coefficients, self._owner == output
        weights = own * coefficients(state.values)
        explicit = coefficients.pull_back(state.values, own * self._terms_of(state))
        return explicit + self._view.sensitivity(state, _NO_TRACES, weights)

    def _terms_of(self, state: State) -> Array:
        terms = np.empty((len(state.values), len(self._owner)))
        self._view.bind(state).evaluate(None, terms)
        return terms if self._outputs.constants is None else terms + self._outputs.constants

    @cached_property
    def _view(self) -> View:
        return self.modes.view(self._outputs.terms.vectors)

    def _krylov(self, options: Options) -> Krylov:
        if self._quiet:
            options = {k: v for k, v in options.items() if not any(w in k for w in _PRINTING)}
        return new_krylov(MPI.COMM_SELF, self._system.size, _RTOL, options)
