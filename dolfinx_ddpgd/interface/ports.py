"""The online solve with ports: the reduced system behind the shell matrix and the KSP."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.petsc import MPI, Options
from ..pgd.ports.modes import PortModes, State
from ..separated.coefficients import Coefficients
from ..structure.part import Outputs
from .krylov import Krylov, Krylovs
from .solver import InterfaceSolution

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

    def __init__(self, modes: PortModes, outputs: Outputs, quiet: bool) -> None:
        self._modes, self._system, self._quiet = modes, modes.system, quiet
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
        self._owner, self._count = outputs.owner, len(outputs.names)

    def solve(self, values: Array, options: Options | None) -> tuple[InterfaceSolution, Array]:
        """The solution, and the outputs; those at moving points are left 0."""
        point = values[None]
        coefficients = self._coefficients(point)[0]
        unknowns, steps = self._system.rhs(coefficients[self._beta]), 0
        if len(unknowns):
            matrix = self._modes.matrix(coefficients[self._theta], values)

            def multiply(vector: Array, out: Array) -> None:
                out[:] = matrix.multiply(vector)

            def precondition(vector: Array, out: Array) -> None:
                out[:] = matrix.solve(vector)

            try:
                unknowns, steps = self._krylovs[options].solve(multiply, precondition, unknowns)
            except ConvergenceError as error:
                where = self._modes.dofs.box.describe(values)
                raise ConvergenceError(f"at {where}: {error}") from None
        terms = self._of_unknowns @ unknowns
        if self._pushed:
            terms += self._of_boundary @ coefficients[self._gamma]
        outputs = np.bincount(self._owner, terms * coefficients[self._weights], self._count)
        solved = InterfaceSolution(values, _NO_TRACES, steps, [State(point, unknowns[None])])
        return solved, outputs.astype(float, copy=False)

    def _krylov(self, options: Options) -> Krylov:
        if self._quiet:
            options = {k: v for k, v in options.items() if not any(w in k for w in _PRINTING)}
        return Krylov(MPI.COMM_SELF, self._system.size, _RTOL, options)
