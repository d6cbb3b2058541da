"""Exporting outputs: linear forms, points, reactions and extremes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..base.arguments import listed
from ..base.arrays import Array, Sparse, join
from ..base.parallel import collective_errors
from ..outputs import Max, Min, Reaction
from ..problem.equations import Equations
from ..problem.outputs import Extreme, Field, Outputs
from ..separated.separated import Separated
from ..space.grid import Grid, format_point
from ..space.rigid import read_vector
from .forms import checked_conditions
from .space import Numbering


class _Row(NamedTuple):
    """One output. See ``Outputs``."""

    name: str
    terms: Separated
    component: int = -1
    point: Array | None = None
    moving: bool = False
    constants: Array | None = None
    rates: Separated | None = None


class Setting(NamedTuple):
    """What outputs refer to: the problem, its mesh, its interfaces' dofs, its fields, its name."""

    equations: Equations
    grid: Grid
    numbering: Numbering
    interfaces: Mapping[str, Array]
    fields: tuple[Field, ...]
    who: str


def exported_outputs(
    given: Mapping[str, Any], forms: Mapping[str, Separated], at: Setting
) -> Outputs:
    """A caller's outputs, of which the linear ``forms`` have been separated. Collective."""
    arity, size = len(at.equations.parameters), len(at.equations.constrained)
    none = Outputs.none(arity, size, at.grid.dim)
    shapes = none.shapes(at.grid.components) | {field.name: field.shape for field in at.fields}
    rows, extremes = [], []
    for name, output in given.items():
        if name in forms:
            rows.append(_Row(name, forms[name]))
        elif isinstance(output, Max | Min):
            rows.append(_Row(name, none.terms))
            cells = _cells(output.cells, at.numbering, f'{at.who}: output "{name}"')
            extremes.append(Extreme.of(name, output, shapes, cells))
        elif isinstance(output, Reaction):
            rows += _reaction(name, output.support, at)
        else:
            rows += _point(name, output, at)
    names = tuple(row.name for row in rows)
    if twice := [name for i, name in enumerate(names) if name in names[:i]]:
        raise ValueError(f"{at.who}: two outputs are named {listed(twice)}; rename one")

    def collected(terms: list[Separated], **more: Any) -> Outputs:
        return Outputs(
            names,
            Separated.sum(arity, size, terms),
            join(np.full(len(some), i) for i, some in enumerate(terms)),
            np.array([row.component for row in rows], np.int64),
            np.array([np.zeros(at.grid.dim) if r.point is None else r.point for r in rows]).reshape(
                -1, at.grid.dim
            ),
            np.array([row.moving for row in rows], bool),
            **more,
        )

    constants = join(
        (np.zeros(len(r.terms)) if r.constants is None else r.constants for r in rows), float
    )
    rates = [row.rates or none.terms for row in rows]
    return collected(
        [row.terms for row in rows],
        constants=constants if constants.any() else None,
        rates=collected(rates) if any(rates) else None,
        extremes=tuple(extremes),
        fields=at.fields,
    )


def held_dofs(bcs: list[Any], numbering: Numbering) -> Array:
    """Whether each dof has one of these conditions."""
    marks = fem.Function(numbering.space).x
    for bc in bcs:
        # dof_indices has moved to the Python class only in later versions.
        marks.array[getattr(bc, "_cpp_object", bc).dof_indices()[0]] = 1
    return numbering.vector(marks.array) > 0


def _point(name: str, given: Any, at: Setting) -> list[_Row]:
    grid, rows = at.grid, []
    point = read_vector(given, grid.dim, f'{at.who}: output "{name}" (a linear form or a point)')
    weights, outside = grid.locate(point[None])
    moving = grid.motion is not None and bool(outside[0] > 0 or grid.moves(weights.indices))
    if outside[0] > 0 and not moving:
        raise ValueError(
            f'{at.who}: the point {format_point(point)} of output "{name}" lies outside the mesh'
        )
    for component in range(grid.components):
        vector = np.zeros(len(at.equations.constrained))
        vector[weights.indices * grid.components + component] = 0 if moving else weights.data
        label = name if grid.components == 1 else f"{name}[{component}]"
        terms = Separated.term(len(at.equations.parameters), vector)
        rows.append(_Row(label, terms, component, point, moving))
    return rows


def _reaction(name: str, support: Any, at: Setting) -> list[_Row]:
    """The rows of ``M du/dt + A u - b``, summed over a support's dofs of each component."""
    equations, components = at.equations, at.grid.components
    held = _support(support, at, f'{at.who}: output "{name}"')
    component_of = np.arange(len(held)) % components
    is_vector, rows = len(np.unique(component_of[held])) > 1, []
    for component in range(components) if is_vector else [-1]:
        weights = 1.0 * (held & (component_of == component) if is_vector else held)
        forces, sums = equations.weighted_rows(weights), equations.load.vectors @ weights
        loads = equations.load.terms(np.flatnonzero(sums))
        loads = Separated(loads.coefficients, Sparse(loads.vectors.shape))
        rows.append(
            _Row(
                f"{name}[{component}]" if is_vector else name,
                Separated.sum(len(equations.parameters), len(held), [forces, loads]),
                component,
                constants=np.append(np.zeros(len(forces)), -sums[sums != 0]),
                rates=None
                if equations.mass is None
                else equations.weighted_rows(weights, mass=True),
            )
        )
    return rows


def _support(support: Any, at: Setting, what: str) -> Array:
    constrained = at.equations.constrained
    if isinstance(support, str):
        if support not in at.interfaces:
            raise ValueError(
                f'{what} names the unknown interface "{support}"; pass a Dirichlet condition, or '
                f"one of the interfaces, which are {listed(list(at.interfaces))}"
            )
        return np.isin(np.arange(len(constrained)), at.interfaces[support]) & ~constrained
    if not isinstance(support, fem.DirichletBC):
        raise TypeError(
            f"{what}: Reaction takes one fem.DirichletBC or an interface's name, not "
            f"{type(support).__name__}"
        )
    held = held_dofs(checked_conditions([support], at.numbering.space, what), at.numbering)
    if not held.any() or not constrained[held].all():
        raise ValueError(f"{what}: the condition is empty, or is none of bcs; pass one of those")
    return held


def _cells(given: Any, numbering: Numbering, what: str) -> Array | None:
    """The grid's numbers of the cells that the ranks name."""
    if given is None:
        return None
    topology = numbering.mesh.topology
    index_map, cells = topology.index_map(topology.dim), np.asarray(given)
    marks = np.zeros(index_map.size_local + index_map.num_ghosts, np.int8)
    with collective_errors(numbering.comm):
        if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iu"):
            raise TypeError(f"{what}: cells must be cell indices, as tags.find(3) gives them")
        if cells.size and not 0 <= cells.min() <= cells.max() < len(marks):
            raise ValueError(f"{what}: cells must lie between 0 and {len(marks) - 1}")
    marks[cells.astype(np.int64)] = 1
    found = np.flatnonzero(numbering.by_cell(marks))
    if not len(found):
        raise ValueError(f"{what}: cells is empty; check the tag that selects them")
    return found
