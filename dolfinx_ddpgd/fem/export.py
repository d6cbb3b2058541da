"""A DOLFINx problem, exported once as separated terms and plain arrays."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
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
from .assembly import MatrixAssembler, VectorAssembler
from .flaws import assess
from .forms import CheckedForm, checked, checked_conditions, sides
from .inputs import frozen_items, order_notes, survey
from .separation import Quantity, Separator
from .space import Numbering
from .targets import MESH, Targets


@dataclass(frozen=True)
class Problem:
    """The arguments of ``decompose`` or ``Subdomain`` that define a problem, as they were given."""

    a: Any
    L: Any
    bcs: Any
    parameters: Any
    outputs: Any
    entity_maps: Any
    geometry: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Export:
    """All that the library needs of a problem. The same on every rank of its mesh.

    Attributes:
        equations: Its separated system.
        grid: Its mesh.
        outputs: Its outputs.
        volumes: Assembles the integral of each basis function. Collective.
    """

    equations: Equations
    grid: Grid
    outputs: Outputs
    volumes: Callable[[], Array]


@dataclass(frozen=True)
class _Forms:
    """A problem's forms and conditions, checked. A form that is zero is None."""

    a: CheckedForm
    L: CheckedForm | None
    outputs: dict[str, CheckedForm | None]
    bcs: list[Any]

    @classmethod
    def of(cls, problem: Problem, space: Any, who: str) -> "_Forms":
        def form(given: Any, rank: int, what: str) -> CheckedForm | None:
            return checked(given, space, rank, problem.entity_maps, f"{who}: {what}")

        outputs = {} if problem.outputs is None else problem.outputs
        if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
            raise TypeError(f"{who}: outputs must be a dictionary {{name: linear form or point}}")
        if problem.geometry is not None and not callable(problem.geometry):
            raise TypeError(f"{who}: geometry must be a function of (x, values)")
        left, right = sides(problem.a, problem.L)
        a, L = form(left, 2, "a"), form(right, 1, "L")
        if a is None:
            raise ValueError(f"{who}: a is zero, so the system is singular")
        functionals = {
            name: form(output, 1, f'output "{name}"')
            for name, output in outputs.items()
            if isinstance(output, ufl.BaseForm | ufl.classes.Expr | fem.Form)
        }
        return cls(a, L, functionals, checked_conditions(problem.bcs, space, who))

    @property
    def untouched(self) -> list[Any]:
        return [f.untouched for f in (self.a, self.L, *self.outputs.values()) if f is not None]


def export(problem: Problem, numbering: Numbering, interface: Array, who: str) -> Export:
    """Separate a problem's operator, loads, boundary values, outputs and shape. Collective.

    ``interface`` holds the dofs that neighbours will prescribe.
    """
    space, comm, targets = numbering.space, numbering.comm, Targets(problem.parameters, who)
    forms = _Forms.of(problem, space, who)
    arrays = targets.reachable(space.mesh, forms.untouched, forms.bcs)
    with (
        targets.borrowed(space.mesh, arrays.values()),
        progress_bar(None, comm, "separating", "assemblies") as bar,
        ExitStack() as cleanup,
    ):
        # What the parameters change.
        notes = order_notes(targets, arrays, comm, who)
        inputs = survey(targets, arrays, comm)
        separator = Separator(targets, inputs, numbering, who, bar)

        # The operator. The sizes of its rows tell how much an entry of a load matters.
        matrices = MatrixAssembler(forms.a.untouched, numbering, problem.entity_maps, cleanup)
        operator = separator.form(forms.a, matrices, "the operator")
        stiffness = matrices.row_sizes(operator.separated(targets.box.centre)[0])
        vectors = VectorAssembler(numbering, problem.entity_maps, stiffness)

        load = separator.form(forms.L, vectors, "the load")
        dirichlet = _boundary_values(separator, forms.bcs)
        grid, motion = _with_motion(separator, problem.geometry)
        weights = {
            name: separator.form(form, vectors, f'output "{name}"')
            for name, form in forms.outputs.items()
        }

        # What the errors of all that do to a solution.
        equations = Equations(
            targets.box.parameters,
            matrices.pattern,
            operator.separated,
            load.separated,
            _constrained(forms.bcs, numbering),
            dirichlet.separated,
            frozen=frozen_items(forms.untouched, targets, inputs),
        )
        others = motion | {f'output "{name}"': quantity for name, quantity in weights.items()}
        equations, flaws = assess(equations, grid, interface, (operator, load, dirichlet), others)

    def volumes() -> Array:
        test = ufl.TestFunction(space)
        components = [test[i] for i in range(len(test))] if test.ufl_shape else [test]
        return vectors.of(sum(components) * ufl.dx(space.mesh))()

    separated = {name: quantity.separated for name, quantity in weights.items()}
    outputs = _outputs(problem.outputs or {}, separated, grid, separator.arity, who)
    result = Export(equations, grid, outputs, volumes)
    _require_all_read(result, who)
    if zero := [name for name, terms in separated.items() if not len(terms)]:
        notes.append(f"output {listed(zero)} is always zero; check its measure's tags")
    for note in notes + flaws:
        warnings.warn(f"{who}: {note}", stacklevel=3)
    return result


def _boundary_values(separator: Separator, bcs: list[Any]) -> Quantity:
    work = fem.Function(separator.numbering.space).x.array

    def read(_: Array) -> Array:
        work[:] = 0
        for bc in bcs:
            bc.set(work)
        return separator.numbering.vector(work)

    return separator.vector(read, separator.reaching(range(len(bcs))), "a boundary value")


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
