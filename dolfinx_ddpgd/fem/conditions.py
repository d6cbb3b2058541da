"""Dirichlet conditions: checking them, the dofs that they hold, and their values."""

from typing import Any

from dolfinx import fem

from ..base.arrays import Array
from .compat import condition_dofs, condition_is_on
from .quantities import Quantity
from .separation import Separator
from .space import Numbering
from .targets import ConditionKey


def checked_conditions(bcs: Any, space: fem.FunctionSpace, who: str) -> list[fem.DirichletBC]:
    """A user's Dirichlet conditions, one or several, on ``space`` or on its components."""
    if isinstance(bcs, fem.DirichletBC):
        bcs = [bcs]
    conditions = list(bcs or ())
    for bc in conditions:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(
                f"{who}: bcs must hold fem.DirichletBC objects, not {type(bc).__name__}"
            )
        if not condition_is_on(bc, space):
            raise ValueError(
                f"{who}: a boundary condition is on another function space than a; build it on "
                "that space, or on one of its components with V.sub(i)"
            )
    return conditions


def held_dofs(bcs: list[fem.DirichletBC], numbering: Numbering) -> Array:
    """Whether each of the grid's dofs has one of these conditions. Collective."""
    marks = fem.Function(numbering.space).x
    for bc in bcs:
        marks.array[condition_dofs(bc)] = 1
    return numbering.vector(marks.array) > 0


def separated_boundary_values(bcs: list[fem.DirichletBC], separator: Separator) -> Quantity:
    """The prescribed values, as a vector over the grid's dofs that is 0 elsewhere. Collective."""
    numbering = separator.numbering
    local_values = fem.Function(numbering.space).x.array

    def read(_: Array) -> Array:
        local_values[:] = 0
        for bc in bcs:
            bc.set(local_values)
        return numbering.vector(local_values)

    keys = [ConditionKey(number) for number in range(len(bcs))]
    suspects = separator.parameters_changing(keys)
    return separator.vector(read, suspects, "a boundary value")
