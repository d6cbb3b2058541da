"""What the errors of sampling do to solutions and outputs, and the warnings about that."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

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
from .separation import Quantity

_LARGE = 5_000_000  # entries from which a 3D matrix is not factorised for this alone


def assess(
    equations: Equations,
    grid: Grid,
    interface: Array,
    system: tuple[Quantity, Quantity, Quantity],
    others: dict[str, Quantity],
) -> tuple[Equations, list[str]]:
    """The equations with their separation error, and what the user must be told.

    Args:
        equations: The separated problem.
        grid: Its mesh.
        interface: The dofs that neighbours will prescribe.
        system: The operator, the load and the boundary values.
        others: The outputs and the geometry, by what messages call them.
    """
    effects: dict[bytes, float] = {}

    def effect(miss: Miss) -> float:
        key = miss.point.tobytes()
        if key not in effects:
            exact = [quantity.exact(miss.point) for quantity in system]
            effects[key] = _effect(equations, grid, interface, miss.point, *exact)
        # Without a steady state there is no solve to measure that by.
        return effects[key] * miss.share if effects[key] or equations.mass is None else miss.error

    counted, faint = [(0.0, "", "")], []
    for what, quantity in [*(("a solution", q) for q in system), *others.items()]:
        measure = (lambda miss: miss.error) if what in others else effect
        if quantity.flaw:
            counted.append((measure(quantity.flaw[0]), quantity.flaw[1], what))
        if quantity.faint and quantity is system[0]:
            counted.append((measure(quantity.faint[0]), quantity.faint[1], what))
        elif quantity.faint and quantity.faint[0].error > 1e-7:
            faint.append((measure(quantity.faint[0]), quantity.faint[0].point, what))
    error, roughest, carrier = max(counted)
    notes = [
        f"{what} all but vanishes at {Box(equations.parameters).describe(point)}, and there "
        f"carries a relative error of {f'about {size:.0e}' if size < 1 else 'more than 1'}, "
        "which tol and error_estimate leave out; if such small values matter, narrow the range"
        for size, point, what in faint
        if size > max(1e-5, 10 * error)
    ]
    if error > 1e-7:
        notes.append(
            f'the forms are not smooth in parameter "{roughest}", or span too many decades, so '
            f"{carrier} carries a relative error of about {error:.0e}, even untrained"
        )
    return replace(equations, separation_error=error, roughest=roughest), notes


def _effect(
    equations: Equations,
    grid: Grid,
    interface: Array,
    point: Array,
    *exact: Array,
) -> float:
    """How much the solution at ``point`` differs between exact and separated terms."""
    pattern, free = equations.pattern, ~equations.constrained
    driven = interface[free[interface]]
    free[driven] = False
    separated = [
        s(point[None])[0] for s in (equations.operator, equations.load, equations.dirichlet)
    ]

    def posed(entries: Array, load: Array, values: Array) -> tuple[Sparse, Array, Array]:
        """Two cases, as rows: the data alone, and interface values that rise across the part."""
        fields = np.array([values, np.zeros_like(values)])
        fields[1, driven] = np.ptp(grid.nodes) + grid.nodes[driven // grid.components].sum(axis=1)
        matrix = Sparse((entries, pattern.indices, pattern.indptr), pattern.shape)[free]
        return matrix, np.array([load, np.zeros_like(load)])[:, free], fields

    matrix, loads, fields = posed(*exact)
    rough_matrix, rough_loads, rough = posed(*separated)
    dofs = Dofs(
        "", equations.parameters, np.flatnonzero(free), driven[:0], equations.dirichlet, 0, ""
    )
    comm, distribution = (
        equations.comm,
        None if equations.distribution is None else equations.distribution[free],
    )
    try:
        system = SeparatedSystem.of_matrix(matrix[:, free], dofs, distribution)
        inverse = _solver(system, grid)

        def solve(rhs: Array) -> Array:
            return system.rows.gathered(inverse(rhs[:, system.rows.own]))

        fields[:, free] = rough[:, free] = solve(loads - summed(comm, fields @ matrix.T))
        # To first order, the difference is the response to the residual of the separated terms.
        rough[:, free] += solve(rough_loads - summed(comm, rough @ rough_matrix.T))
    except (SingularError, ConvergenceError):
        return 0.0  # singular, which the checks that follow report
    errors = np.abs(fields - rough).max(axis=1)
    return float((errors / np.maximum(np.abs(fields).max(axis=1), 1e-300)).max())


def _solver(system: SeparatedSystem, grid: Grid) -> Callable[[Array], Array]:
    """The inverse of a system's one matrix, for rows of right-hand sides."""
    if not system.interior.diagonals.nnz:
        raise SingularError
    if (
        grid.element.dim == 3
        and summed(system.comm, len(system.indices)) > _LARGE
        and system.symmetric
    ):
        motions = grid.near_null_space()
        multigrid = Multigrid(system, motions.reshape(system.dofs.size, -1)[system.dofs.free].T, 1)
        multigrid.update(np.ones(1))
        with suppress(ConvergenceError):
            multigrid.solve_many(np.ones((1, len(system.rows.own))), 1e-6)
            return partial(multigrid.solve_many, rtol=1e-13)
    factorisation = Factorisation(system)
    factorisation.update(np.ones(1), check=False)
    return factorisation.solve_many
