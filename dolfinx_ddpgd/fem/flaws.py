"""What the errors of sampling do to solutions and outputs, and the warnings about that.

An error in an output's vector is an error of that output. But an error in the entries of the
operator or the load may be amplified, or damped, on its way to the solution. So its effect is
measured by a solve, at the point of the box where it is largest.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse
from ..base.errors import ConvergenceError
from ..base.parallel import summed
from ..problem.equations import Equations
from ..problem.factorisation import Factorisation, SingularError
from ..problem.multigrid import Multigrid
from ..problem.system import Dofs, SeparatedSystem
from ..separated.parameters import Box
from ..separated.scanning import Miss
from ..space.grid import Grid
from .quantities import Quantity

_NOTICEABLE = 1e-7  # a relative error that begins to count beside the default tol of 1e-6
_NOTICEABLE_WHERE_FAINT = 1e-5  # more is tolerated of a quantity where it all but vanishes
_MOST_FACTORISED_ENTRIES = 5_000_000  # a larger 3D matrix is not factorised for this alone
_TRIAL_RTOL = 1e-6  # of the solve that shows whether multigrid converges
_MULTIGRID_RTOL = 1e-13  # close to round-off, since small differences are to be measured


class SystemQuantities(NamedTuple):
    """The separated quantities that determine a steady solution."""

    operator: Quantity
    load: Quantity
    boundary_values: Quantity


class _Error(NamedTuple):
    """A relative error, the parameter to blame, and what messages call the thing that has it."""

    size: float
    parameter: str
    carrier: str


class _FaintError(NamedTuple):
    """A relative error at a point where the thing that has it all but vanishes."""

    size: float
    point: Array
    carrier: str


def assess_flaws(
    equations: Equations,
    grid: Grid,
    interface: Array,
    system: SystemQuantities,
    others: dict[str, Quantity],
) -> tuple[Equations, list[str]]:
    """The equations with their separation error, and what the user must be told.

    The targets are borrowed. Collective.

    Args:
        equations: The separated problem.
        grid: The problem's mesh.
        interface: The dofs that neighbours will prescribe.
        system: The quantities of the steady system.
        others: The outputs, fields, geometry and mass, by what messages call them.
    """
    errors = [_Error(0.0, "", "")]
    faint_errors = []

    def record(quantity: Quantity, carrier: str, size_of: Callable[[Miss], float]) -> None:
        if quantity.flaw is not None:
            miss, parameter = quantity.flaw
            errors.append(_Error(size_of(miss), parameter, carrier))
        if quantity.faint_flaw is None:
            return
        miss, parameter = quantity.faint_flaw
        if quantity is system.operator:  # a small operator gives a large solution, so this counts
            errors.append(_Error(size_of(miss), parameter, carrier))
        elif miss.error > _NOTICEABLE:
            faint_errors.append(_FaintError(size_of(miss), miss.point, carrier))

    solution_errors = _SolutionErrors(equations, grid, interface, system)
    for quantity in system:
        record(quantity, "a solution", solution_errors.caused_by)
    for carrier, quantity in others.items():
        record(quantity, carrier, lambda miss: miss.error)

    worst = max(errors)
    notes = _notes(worst, faint_errors, Box(equations.parameters))
    return replace(equations, separation_error=worst.size, roughest=worst.parameter), notes


def _notes(worst: _Error, faint_errors: list[_FaintError], box: Box) -> list[str]:
    """The warnings about the errors that are large enough to matter."""
    notes = []
    for faint in faint_errors:
        # An error that is not well above the overall one needs no warning of its own.
        if faint.size > max(_NOTICEABLE_WHERE_FAINT, 10 * worst.size):
            amount = f"about {faint.size:.0e}" if faint.size < 1 else "more than 1"
            notes.append(
                f"{faint.carrier} all but vanishes at {box.describe(faint.point)}, and there "
                f"carries a relative error of {amount}, which tol and error_estimate leave out; "
                "if such small values matter, narrow the range"
            )
    if worst.size > _NOTICEABLE:
        notes.append(
            f'the forms are not smooth in parameter "{worst.parameter}", or span too many decades, '
            f"so {worst.carrier} carries a relative error of about {worst.size:.0e}, even untrained"
        )
    return notes


class _LoadCases(NamedTuple):
    """A linear system for two cases, as rows: the problem's data alone, and interface values alone.

    Attributes:
        matrix: The operator's rows of the free dofs, with all columns.
        loads: The loads on the free dofs.
        solutions: The values of all dofs. The free ones are zero until they are solved for.
    """

    matrix: Sparse
    loads: Array
    solutions: Array


class _SolutionErrors:
    """Measures how far a solution with the separated terms is from one with the exact vectors.

    Measuring is collective, and needs the targets borrowed.
    """

    def __init__(
        self,
        equations: Equations,
        grid: Grid,
        interface: Array,
        system: SystemQuantities,
    ) -> None:
        self._equations = equations
        self._grid = grid
        self._system = system
        self._free = ~equations.constrained
        self._driven = interface[self._free[interface]]  # a Dirichlet condition wins over these
        self._free[self._driven] = False
        self._measured: dict[bytes, float] = {}

    def caused_by(self, miss: Miss) -> float:
        """The relative error of a solution at the point where one of the quantities is off."""
        key = miss.point.tobytes()
        if key not in self._measured:
            self._measured[key] = self._measure(miss.point)
        error = self._measured[key]
        if not error and self._equations.mass is not None:
            return miss.error  # without a steady state there is no solve to measure it by
        # A small load's solution counts against a larger one, as the load's own error does.
        return error * miss.share

    def _measure(self, point: Array) -> float:
        """The relative difference, in the max norm, of the two solutions at one point."""
        exact = self._cases(*(quantity.exact(point) for quantity in self._system))
        separated = self._cases(*(quantity.separated(point[None])[0] for quantity in self._system))
        free = self._free
        try:
            solve = self._inverse(exact.matrix)
            exact.solutions[:, free] = solve(self._residuals(exact))
            # To first order, the difference is the response to the separated terms' residual.
            separated.solutions[:, free] = exact.solutions[:, free]
            separated.solutions[:, free] += solve(self._residuals(separated))
        except (SingularError, ConvergenceError):
            return 0.0  # the checks that follow the export report a singular operator

        gaps = np.abs(exact.solutions - separated.solutions).max(axis=1)
        sizes = np.abs(exact.solutions).max(axis=1)
        return float((gaps / np.maximum(sizes, 1e-300)).max())

    def _cases(self, entries: Array, load: Array, boundary_values: Array) -> _LoadCases:
        """The two load cases for these values of the system's quantities."""
        pattern = self._equations.pattern
        matrix = Sparse((entries, pattern.indices, pattern.indptr), pattern.shape)
        loads = np.array([load, np.zeros_like(load)])
        solutions = np.array([boundary_values, self._interface_values()])
        return _LoadCases(matrix[self._free], loads[:, self._free], solutions)

    def _interface_values(self) -> Array:
        """Values that rise across the part, on the dofs that neighbours prescribe; else zero."""
        grid = self._grid
        points = grid.nodes[grid.dof_layout.node_of(self._driven)]
        values = np.zeros(len(self._free))
        values[self._driven] = np.ptp(grid.nodes) + points.sum(axis=1)
        return values

    def _residuals(self, cases: _LoadCases) -> Array:
        """The residual of each case on the free dofs, summed over the ranks that hold rows."""
        return cases.loads - summed(self._equations.comm, cases.solutions @ cases.matrix.T)

    def _inverse(self, matrix: Sparse) -> Callable[[Array], Array]:
        """Solves with the free columns of a matrix, for whole right-hand sides as rows."""
        equations = self._equations
        dofs = Dofs(
            name="",
            parameters=equations.parameters,
            free=np.flatnonzero(self._free),
            interface=np.zeros(0, np.int64),
            dirichlet=equations.dirichlet,
            separation_error=0.0,
            roughest="",
        )
        distribution = None
        if equations.distribution is not None:
            distribution = equations.distribution[self._free]
        system = SeparatedSystem.of_matrix(matrix[:, self._free], dofs, distribution)
        solve_own_rows = _solver(system, self._grid)

        def solve(right_hand_sides: Array) -> Array:
            solutions = solve_own_rows(right_hand_sides[:, system.rows.own])
            return system.rows.gathered(solutions)

        return solve


def _solver(system: SeparatedSystem, grid: Grid) -> Callable[[Array], Array]:
    """Solves with a system's one matrix, for right-hand sides as rows over this rank's dofs."""
    if not system.interior.diagonals.nnz:
        raise SingularError
    theta = np.ones(1)
    if _suits_multigrid(system, grid):
        near_null_space = grid.near_null_space()[system.dofs.free].T
        multigrid = Multigrid(system, near_null_space, block_size=1)
        multigrid.update(theta)
        if _converges(multigrid):
            return partial(multigrid.solve_many, rtol=_MULTIGRID_RTOL)

    factorisation = Factorisation(system)
    factorisation.update(theta, check=False)
    return factorisation.solve_many


def _suits_multigrid(system: SeparatedSystem, grid: Grid) -> bool:
    """Whether a matrix is symmetric, and too dear to factorise. Collective."""
    if grid.element.dim != 3:
        return False
    entry_count = summed(system.comm, len(system.indices))
    return bool(entry_count > _MOST_FACTORISED_ENTRIES and system.symmetric)


def _converges(multigrid: Multigrid) -> bool:
    """Whether multigrid solves for a uniform load. Collective."""
    uniform_load = np.ones((1, len(multigrid.system.rows.own)))
    try:
        multigrid.solve_many(uniform_load, _TRIAL_RTOL)
    except ConvergenceError:
        return False
    return True
