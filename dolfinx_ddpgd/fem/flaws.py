"""What the errors of sampling do to solutions and outputs, and the warnings about that."""

from dataclasses import replace

import numpy as np
import scipy.sparse.linalg

from ..base.arrays import Array, Sparse
from ..geometry.grid import Grid
from ..local.system import Equations
from ..parameters import Box
from ..separated.scanning import Miss
from .separation import Quantity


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
        return effects[key] * miss.share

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
    approximate = [
        s(point[None])[0] for s in (equations.operator, equations.load, equations.dirichlet)
    ]
    solutions = []
    for entries, load, values in (exact, approximate):
        rows = Sparse((entries, pattern.indices, pattern.indptr), pattern.shape)[free]
        # Two cases: the data alone, and interface values that rise across the part.
        fields = np.column_stack([values, np.zeros_like(values)])
        fields[driven, 1] = np.ptp(grid.nodes) + grid.nodes[driven // grid.components].sum(axis=1)
        rhs = np.column_stack([load, np.zeros_like(load)])[free] - rows @ fields
        try:
            fields[free] = scipy.sparse.linalg.splu(rows[:, free].tocsc()).solve(rhs)
        except RuntimeError:
            return 0.0  # singular, which the checks that follow report
        solutions.append(fields)
    errors = np.abs(solutions[0] - solutions[1]).max(axis=0)
    return float((errors / np.maximum(np.abs(solutions[0]).max(axis=0), 1e-300)).max())
