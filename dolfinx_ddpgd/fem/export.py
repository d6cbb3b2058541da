"""A DOLFINx problem, exported once as separated terms and plain arrays."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..base.arguments import listed, real_array
from ..base.arrays import Array, join
from ..base.errors import call_user
from ..base.progress import progress_bar
from ..problem.checks import check_mass
from ..problem.equations import Equations
from ..problem.outputs import Outputs
from ..space.grid import Grid
from .assembly import VectorAssembler
from .equalities import equality_notes
from .fields import CheckedField, checked_fields, exported_field
from .flaws import assess
from .forms import CheckedForm, checked, checked_conditions, sides
from .inputs import frozen_items, order_notes, survey
from .matrices import separated_matrices
from .outputs import Setting, exported_outputs, held_dofs
from .separation import Quantity, Separator
from .space import Numbering
from .targets import MESH, Targets

SPREAD_FROM = 100_000  # dofs from which no rank holds all rows of a problem with ports


@dataclass(frozen=True)
class Forms:
    """The arguments of ``decompose`` or ``Subdomain`` that define a problem, as they were given."""

    a: Any
    L: Any
    bcs: Any
    parameters: Any
    outputs: Any
    entity_maps: Any
    fields: Any
    mass: Any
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
    fields: dict[str, CheckedField]
    mass: CheckedForm | None

    @classmethod
    def of(cls, problem: Forms, space: Any, who: str) -> "_Forms":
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
        mass = form(problem.mass, 2, "mass")
        if mass is None and problem.mass is not None:
            raise ValueError(
                f"{who}: mass is zero, but must be positive; leave it out if the problem is steady"
            )
        bcs, fields = (
            checked_conditions(problem.bcs, space, who),
            checked_fields(problem.fields, space, who),
        )
        return cls(a, L, functionals, bcs, fields, mass)

    @property
    def untouched(self) -> list[Any]:
        forms = self.a, self.L, self.mass, *self.outputs.values()
        return [f.untouched for f in forms if f is not None] + [
            f.form for f in self.fields.values()
        ]


def export(
    problem: Forms,
    numbering: Numbering,
    interfaces: Mapping[str, Array],
    who: str,
    may_spread: bool = False,
) -> Export:
    """Separate a problem's operator, loads, boundary values, outputs and shape. Collective.

    ``interfaces`` holds the dofs that neighbours will prescribe. With ``may_spread``, each rank
    keeps only its own rows of a large problem's matrices.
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
        notes += equality_notes(forms.untouched, separator)

        # The operator. The sizes of its rows tell how much an entry of a load matters.
        by_rows = may_spread and comm.size > 1 and len(numbering.dofs) >= SPREAD_FROM
        matrices = separated_matrices(
            forms.a, forms.mass, separator, problem.entity_maps, by_rows, cleanup
        )
        operator, mass = matrices.operator, matrices.mass
        vectors = VectorAssembler(numbering, problem.entity_maps, matrices.stiffness)
        load = separator.form(forms.L, vectors, "the load")
        dirichlet = _boundary_values(separator, forms.bcs)
        grid, motion = _with_motion(separator, problem.geometry)
        weights = {
            name: separator.form(form, vectors, f'output "{name}"')
            for name, form in forms.outputs.items()
        }

        moved = grid.motion
        if forms.fields and problem.geometry is not None:  # derivatives are on the forms' own mesh
            moved = _with_motion(separator, None)[0].motion
        fields = [exported_field(name, f, separator, moved) for name, f in forms.fields.items()]

        # What the errors of all that do to a solution.
        equations = Equations(
            targets.box.parameters,
            matrices.pattern,
            operator.separated,
            load.separated,
            held_dofs(forms.bcs, numbering),
            dirichlet.separated,
            frozen=frozen_items(forms.untouched, targets, inputs),
            mass=mass.separated if mass else None,
            distribution=matrices.distribution,
        )
        others = motion | {f'output "{name}"': quantity for name, quantity in weights.items()}
        others |= {f'field "{field.name}"': quantity for field, quantity, _ in fields}
        notes += [note for field in fields for note in field.notes]
        others |= {"the mass": mass} if mass else {}
        interface = np.unique(join(interfaces.values()))
        equations, flaws = assess(equations, grid, interface, (operator, load, dirichlet), others)

    if by_rows and equations.distribution is None:
        equations = equations.distributed(numbering.distribution)
    check_mass(equations, who)

    def volumes() -> Array:
        test = ufl.TestFunction(space)
        components = [test[i] for i in range(len(test))] if test.ufl_shape else [test]
        return vectors.of(sum(components) * ufl.dx(space.mesh))()

    separated = {name: quantity.separated for name, quantity in weights.items()}
    setting = Setting(equations, grid, numbering, interfaces, tuple(f.field for f in fields), who)
    outputs = exported_outputs(problem.outputs or {}, separated, setting)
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


def _require_all_read(result: Export, who: str) -> None:
    equations = result.equations
    read = [equations.operator, equations.load, equations.dirichlet, result.outputs.terms]
    read += [result.grid.motion] if result.grid.motion is not None else []
    read += [equations.mass] if equations.mass is not None else []
    read += [field.table for field in result.outputs.fields]
    used = set(join(separated.coefficients.used for separated in read).tolist())
    if idle := [p.name for k, p in enumerate(equations.parameters) if k not in used]:
        raise ValueError(
            f"{who}: parameter {listed(idle)} changes nothing: no form, boundary condition or "
            "output reads its target; use that very Constant in a form, or drop the parameter"
        )
