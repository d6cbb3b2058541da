"""Exporting outputs: linear forms, points, reactions and extremes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..base.arguments import listed
from ..base.arrays import Array, Sparse, join
from ..outputs import Max, Min, Reaction
from ..problem.equations import Equations
from ..problem.outputs import UNKNOWN, Extreme, Field, Outputs
from ..separated.separated import Separated
from ..space.grid import Grid, format_point
from ..space.rigid import read_vector
from .conditions import checked_conditions, held_dofs
from .entities import grid_cells
from .space import Numbering

_NO_COMPONENT = -1  # of an output that is no component of a vector, and so never turns


@dataclass(frozen=True)
class OutputContext:
    """The exported problem to which outputs refer.

    Attributes:
        equations: The separated system.
        grid: The mesh, with its motion.
        numbering: The numbering of the space.
        interfaces: The dofs of each interface.
        fields: The derived fields.
        who: Starts each message.
    """

    equations: Equations
    grid: Grid
    numbering: Numbering
    interfaces: Mapping[str, Array]
    fields: tuple[Field, ...]
    who: str

    @property
    def arity(self) -> int:
        """The number of parameters."""
        return len(self.equations.parameters)

    @property
    def dof_count(self) -> int:
        """The number of dofs, the constrained ones included."""
        return len(self.equations.constrained)

    def sum_of(self, functionals: list[Separated]) -> Separated:
        """All terms of these functionals of the dofs, of which there may be none."""
        return Separated.sum(self.arity, self.dof_count, functionals)

    def subject(self, name: str) -> str:
        """The start of a message about one output."""
        return f'{self.who}: output "{name}"'


@dataclass(frozen=True)
class _ScalarOutput:
    """One number that a model reports. A vector output has one for each component.

    Attributes:
        name: The key of the number.
        terms: The separated functional of the dofs.
        component: The component of a vector that turns with its part.
        point: Where the unknown is evaluated, for an output that is a point.
        moving: Whether the cells at that point move. It then has no terms.
        constants: What each term adds to its functional's value.
        rates: The separated functional of the dofs' rates of change.
    """

    name: str
    terms: Separated
    component: int = _NO_COMPONENT
    point: Array | None = None
    moving: bool = False
    constants: Array | None = None
    rates: Separated | None = None


def exported_outputs(
    outputs: Mapping[str, Any],
    form_terms: Mapping[str, Separated],
    context: OutputContext,
) -> Outputs:
    """A user's outputs as data. Collective.

    Args:
        outputs: The ``outputs`` argument.
        form_terms: The separated vector of each output that is a linear form.
        context: The exported problem.
    """
    scalars = []
    extremes = []
    for name, output in outputs.items():
        if name in form_terms:
            scalars.append(_ScalarOutput(name, form_terms[name]))
        elif isinstance(output, Max | Min):
            scalars.append(_ScalarOutput(name, context.sum_of([])))
            extremes.append(_extreme(name, output, context))
        elif isinstance(output, Reaction):
            scalars += _reactions(name, output, context)
        else:
            scalars += _point_values(name, output, context)
    _require_distinct_names(scalars, context.who)

    return replace(
        _linear_outputs(scalars, context),
        constants=_constants(scalars),
        rates=_rate_outputs(scalars, context),
        extremes=tuple(extremes),
        fields=context.fields,
    )


def _require_distinct_names(scalars: list[_ScalarOutput], who: str) -> None:
    """Refuse a name such as ``tip[0]`` beside a vector output ``tip``."""
    names = [scalar.name for scalar in scalars]
    repeated = [name for i, name in enumerate(names) if name in names[:i]]
    if repeated:
        raise ValueError(f"{who}: two outputs are named {listed(repeated)}; rename one")


def _linear_outputs(scalars: list[_ScalarOutput], context: OutputContext) -> Outputs:
    """The outputs' names, terms and points, collected in arrays."""
    owners = []
    points = np.zeros((len(scalars), context.grid.dim))
    for i, scalar in enumerate(scalars):
        owners.append(np.full(len(scalar.terms), i))
        if scalar.point is not None:
            points[i] = scalar.point
    return Outputs(
        names=tuple(scalar.name for scalar in scalars),
        terms=context.sum_of([scalar.terms for scalar in scalars]),
        owner=join(owners),
        components=np.array([scalar.component for scalar in scalars], np.int64),
        points=points,
        moving=np.array([scalar.moving for scalar in scalars], bool),
    )


def _constants(scalars: list[_ScalarOutput]) -> Array | None:
    """The constant of each term of all outputs; None if all are zero."""
    pieces = []
    for scalar in scalars:
        if scalar.constants is None:
            pieces.append(np.zeros(len(scalar.terms)))
        else:
            pieces.append(scalar.constants)
    constants = join(pieces, float)
    return constants if constants.any() else None


def _rate_outputs(scalars: list[_ScalarOutput], context: OutputContext) -> Outputs | None:
    """What the outputs gain from the unknown's rate of change; None if none gains anything."""
    if not any(scalar.rates for scalar in scalars):
        return None
    no_terms = context.sum_of([])
    rates = [replace(scalar, terms=scalar.rates or no_terms) for scalar in scalars]
    return _linear_outputs(rates, context)


def _extreme(name: str, output: Max | Min, context: OutputContext) -> Extreme:
    """The largest or smallest value of a field, in the grid's cells. Collective."""
    cells = None
    if output.cells is not None:
        cells = grid_cells(output.cells, context.numbering, context.subject(name))
    shapes = {UNKNOWN: context.grid.dof_layout.value_shape}
    for field in context.fields:
        shapes[field.name] = field.shape
    return Extreme.of(name, output, shapes, cells)


def _point_values(name: str, coordinates: Any, context: OutputContext) -> list[_ScalarOutput]:
    """Each component of the unknown at a point."""
    grid = context.grid
    layout = grid.dof_layout
    point = read_vector(
        coordinates, grid.dim, f"{context.subject(name)} (a linear form or a point)"
    )
    interpolation, (distance,) = grid.locate(point[None])
    nodes = interpolation.indices
    is_outside = bool(distance > 0)
    if is_outside and grid.motion is None:
        raise ValueError(
            f'{context.who}: the point {format_point(point)} of output "{name}" lies outside the '
            "mesh"
        )
    # Where the mesh moves past the point, the point is looked up anew after each solve.
    moving = is_outside or bool(grid.moves(nodes))

    scalars = []
    for component in range(layout.components):
        functional = np.zeros(context.dof_count)
        if not moving:
            functional[layout.dof(nodes, component)] = interpolation.data
        label = f"{name}[{component}]" if layout.value_shape else name
        terms = Separated.term(context.arity, functional)
        scalars.append(_ScalarOutput(label, terms, component, point, moving))
    return scalars


def _reactions(name: str, reaction: Reaction, context: OutputContext) -> list[_ScalarOutput]:
    """The reaction of a support: a vector if it holds several components, and else a number."""
    layout = context.grid.dof_layout
    is_held = _support_dofs(reaction.support, context, context.subject(name))
    components = layout.component_of(np.arange(context.dof_count))
    held_components = np.unique(components[is_held])
    if len(held_components) <= 1:
        return [_summed_residual(name, is_held, _NO_COMPONENT, context)]

    scalars = []
    for component in range(layout.components):
        is_summed = is_held & (components == component)
        scalars.append(_summed_residual(f"{name}[{component}]", is_summed, component, context))
    return scalars


def _summed_residual(
    name: str,
    is_summed: Array,
    component: int,
    context: OutputContext,
) -> _ScalarOutput:
    """The output that is the sum of some rows of ``M du/dt + A u - b``."""
    equations = context.equations
    weights = is_summed.astype(float)
    operator_terms = equations.weighted_rows(weights)

    # A term of the load does not read the unknown: it is a zero functional, with a constant.
    load_sums = equations.load.vectors @ weights
    acting = np.flatnonzero(load_sums)
    loads = equations.load.terms(acting)
    load_terms = Separated(loads.coefficients, Sparse(loads.vectors.shape))
    constants = np.append(np.zeros(len(operator_terms)), -load_sums[acting])

    rates = None
    if equations.mass is not None:
        rates = equations.weighted_rows(weights, mass=True)
    terms = context.sum_of([operator_terms, load_terms])
    return _ScalarOutput(name, terms, component, constants=constants, rates=rates)


def _support_dofs(support: Any, context: OutputContext, what: str) -> Array:
    """Whether each dof belongs to a support: an interface, or a condition. Collective."""
    constrained = context.equations.constrained
    if isinstance(support, str):
        if support not in context.interfaces:
            raise ValueError(
                f'{what} names the unknown interface "{support}"; pass a Dirichlet condition, or '
                f"one of the interfaces, which are {listed(list(context.interfaces))}"
            )
        on_interface = np.isin(np.arange(context.dof_count), context.interfaces[support])
        return on_interface & ~constrained

    if not isinstance(support, fem.DirichletBC):
        raise TypeError(
            f"{what}: Reaction takes one fem.DirichletBC or an interface's name, not "
            f"{type(support).__name__}"
        )
    conditions = checked_conditions([support], context.numbering.space, what)
    is_held = held_dofs(conditions, context.numbering)
    if not is_held.any() or not constrained[is_held].all():
        raise ValueError(f"{what}: the condition is empty, or is none of bcs; pass one of those")
    return is_held
