"""A DOLFINx problem, exported once as separated terms and plain arrays."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..base.arrays import Array, join
from ..base.errors import call_user
from ..base.progress import progress_bar
from ..geometry.grid import Grid, format_point
from ..geometry.rigid import read_vector
from ..local.system import Equations
from ..parameters import listed, real_array
from ..separated.separated import Separated
from ..structure.part import Outputs
from .flaws import assess
from .forms import checked_conditions, lowered
from .inputs import survey
from .separation import Quantity, Separator
from .space import Numbering
from .targets import MESH, Targets


@dataclass(frozen=True)
class Export:
    """All that the library needs of a problem. The same on every rank of its mesh."""

    equations: Equations
    grid: Grid
    outputs: Outputs


def export(
    a: Any,
    L: Any,
    numbering: Numbering,
    bcs: Any,
    parameters: Any,
    outputs: Mapping[str, Any] | None,
    geometry: Callable[..., Any] | None,
    interface: Array,
    who: str,
) -> Export:
    """Separate a problem's operator, loads, boundary values, outputs and shape. Collective.

    ``interface`` holds the dofs that neighbours will prescribe.
    """
    space, targets = numbering.space, Targets(parameters, who)
    outputs = {} if outputs is None else outputs
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise TypeError(f"{who}: outputs must be a dictionary {{name: linear form or point}}")
    if geometry is not None and not callable(geometry):
        raise TypeError(f"{who}: geometry must be a function of (x, values)")
    a, L = lowered(a, space, 2, f"{who}: a"), lowered(L, space, 1, f"{who}: L")
    if a is None:
        raise ValueError(f"{who}: a is zero, so the system is singular")
    functionals = {
        name: lowered(output, space, 1, f'{who}: output "{name}"')
        for name, output in outputs.items()
        if isinstance(output, ufl.BaseForm | ufl.classes.Expr | fem.Form)
    }
    bcs = checked_conditions(bcs, space, who)
    forms = [form for form in (a, L, *functionals.values()) if form is not None]
    size, arity = len(numbering.dofs), len(targets.box.names)
    nothing = Quantity(Separated.sum(arity, size, []), lambda _: np.zeros(size))
    work = fem.Function(space).x.array

    def boundary_values(_: Array) -> Array:
        work[:] = 0
        for bc in bcs:
            bc.set(work)
        return numbering.vector(work)

    arrays = targets.reachable(space.mesh, forms, bcs)
    with (
        targets.borrowed(space.mesh, arrays.values()),
        progress_bar(None, numbering.comm, "separating", "assemblies") as bar,
    ):
        separator = Separator(targets, survey(targets, arrays, numbering.comm), numbering, who, bar)
        operator, assembler = separator.form(a, "the operator")
        load = nothing if L is None else separator.form(L, "the load")[0]
        prescribing = separator.reaching(range(len(bcs)))
        dirichlet = separator.vector(boundary_values, prescribing, "a boundary value")
        grid, motion = _with_motion(separator, geometry)
        weights = {
            name: nothing if form is None else separator.form(form, f'output "{name}"')[0]
            for name, form in functionals.items()
        }
        equations = Equations(
            targets.box.parameters,
            assembler.pattern,
            operator.separated,
            load.separated,
            _constrained(bcs, numbering),
            dirichlet.separated,
        )
        equations, notes = assess(
            equations,
            grid,
            interface,
            (operator, load, dirichlet),
            motion | {f'output "{name}"': quantity for name, quantity in weights.items()},
        )
    separated = {name: quantity.separated for name, quantity in weights.items()}
    result = Export(equations, grid, _outputs(outputs, separated, grid, separator.arity, who))
    _require_all_read(result, who)
    if zero := [name for name, terms in separated.items() if not len(terms)]:
        notes.append(f"output {listed(zero)} is always zero; check its measure's tags")
    for note in notes:
        warnings.warn(f"{who}: {note}", stacklevel=4)
    return result


def _constrained(bcs: list[Any], numbering: Numbering) -> Array:
    """Whether each dof has a condition."""
    marks = fem.Function(numbering.space).x
    for bc in bcs:
        # dof_indices has moved to the Python class only in later versions.
        marks.array[getattr(bc, "_cpp_object", bc).dof_indices()[0]] = 1
    return numbering.vector(marks.array) > 0


def _with_motion(
    separator: Separator, geometry: Callable[..., Any] | None
) -> tuple[Grid, dict[str, Quantity]]:
    """The grid, with its shape if callables move it or ``geometry`` maps it; and that, by name."""
    numbering, targets = separator.numbering, separator.targets
    grid = numbering.grid
    if geometry is None and not targets.callables:
        return grid, {}

    def physical(values: Array) -> Array:
        points = numbering.vertices()
        if geometry is None:
            return points.ravel()
        padded = np.pad(points.T, ((0, 3 - grid.dim), (0, 0)))
        by_name = dict(zip(targets.box.names, values.tolist(), strict=True))
        mapped = real_array(
            call_user(geometry, padded, by_name), f"{separator.who}: geometry's result"
        )
        if mapped.shape not in (padded.shape, points.T.shape):
            raise ValueError(
                f"{separator.who}: geometry must return shape {padded.shape}, not {mapped.shape}"
            )
        return mapped[: grid.dim].T.ravel()

    movers = separator.reaching([MESH]) if geometry is None else list(range(separator.arity))
    shape = separator.vector(physical, movers, "the geometry")
    motion = shape.separated
    at_rest = np.array_equal(motion(targets.box.centre)[0], grid.vertices.ravel())
    if not at_rest or len(motion.coefficients.used):
        grid = replace(grid, motion=motion)
    return grid, {"the geometry": shape}


def _outputs(
    outputs: Mapping[str, Any], forms: dict[str, Separated], grid: Grid, arity: int, who: str
) -> Outputs:
    size = len(grid.nodes) * grid.components
    rows: list[tuple[str, Separated, int, Array, bool]] = []
    for name, output in outputs.items():
        if name in forms:
            rows.append((name, forms[name], -1, np.zeros(grid.dim), False))
            continue
        point = read_vector(output, grid.dim, f'{who}: output "{name}" (a linear form or a point)')
        weights, outside = grid.locate(point[None])
        moving = grid.motion is not None and (outside[0] > 0 or grid.moves(weights.indices))
        if outside[0] > 0 and not moving:
            raise ValueError(
                f'{who}: the point {format_point(point)} of output "{name}" lies outside the mesh'
            )
        for component in range(grid.components):
            vector = np.zeros(size)
            vector[weights.indices * grid.components + component] = 0 if moving else weights.data
            label = name if grid.components == 1 else f"{name}[{component}]"
            rows.append((label, Separated.term(arity, vector), component, point, moving))
    names, terms, components, points, movings = zip(*rows, strict=True) if rows else ((),) * 5
    return Outputs(
        names,
        Separated.sum(arity, size, terms),
        join(np.full(len(term), i) for i, term in enumerate(terms)),
        np.array(components, np.int64),
        np.array(points).reshape(-1, grid.dim),
        np.array(movings, bool),
    )


def _require_all_read(result: Export, who: str) -> None:
    equations = result.equations
    read = [equations.operator, equations.load, equations.dirichlet, result.outputs.terms]
    read += [result.grid.motion] if result.grid.motion is not None else []
    used = set(join(separated.coefficients.used for separated in read).tolist())
    if idle := [p.name for k, p in enumerate(equations.parameters) if k not in used]:
        raise ValueError(
            f"{who}: parameter {listed(idle)} changes nothing: no form, boundary condition or "
            "output reads its target; use that very Constant in a form, or drop the parameter"
        )
