"""A DOLFINx problem, exported once as separated terms and plain arrays."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from ..base.arguments import listed
from ..base.arrays import Array, join
from ..base.errors import warn_user
from ..base.progress import progress_bar
from ..problem.checks import check_mass
from ..problem.equations import Equations
from ..problem.outputs import Outputs
from ..space.grid import Grid
from .assembly import VectorAssembler
from .callables import order_notes
from .conditions import held_dofs, separated_boundary_values
from .definition import CheckedProblem, Forms, checked_problem
from .equalities import equality_notes
from .fields import ExportedField, exported_field
from .flaws import SystemQuantities, assess_flaws
from .frozen import frozen_items
from .geometry import GEOMETRY, SeparatedShape, mapped_shape, mesh_shape
from .inputs import survey_inputs
from .matrices import ProblemMatrices, separated_matrices
from .outputs import OutputContext, exported_outputs
from .quantities import Quantity
from .separation import Separator
from .space import Numbering
from .targets import Targets

DISTRIBUTED_FROM = 100_000  # dofs from which the rows of a reduced basis's matrices are distributed


@dataclass(frozen=True)
class Export:
    """All that the library needs of a problem. Every rank of the mesh has it.

    Attributes:
        equations: The separated system.
        grid: The mesh.
        outputs: The outputs and the derived fields.
        volumes: Assembles the integral of each basis function. Collective.
    """

    equations: Equations
    grid: Grid
    outputs: Outputs
    volumes: Callable[[], Array]


@dataclass(frozen=True)
class _SeparatedProblem:
    """Each piece of a problem that depends on the parameters, separated.

    Attributes:
        matrices: The operator and the mass.
        load: The right-hand side.
        boundary_values: The values of the Dirichlet conditions.
        shape: The physical shape of the mesh.
        output_forms: The vector of each output that is a linear form.
        fields: The derived fields.
        vector_assembler: Assembles further linear forms.
    """

    matrices: ProblemMatrices
    load: Quantity
    boundary_values: Quantity
    shape: SeparatedShape
    output_forms: dict[str, Quantity]
    fields: list[ExportedField]
    vector_assembler: VectorAssembler

    def steady_system(self) -> SystemQuantities:
        """The quantities that determine a steady solution."""
        return SystemQuantities(self.matrices.operator, self.load, self.boundary_values)

    def other_quantities(self) -> dict[str, Quantity]:
        """The quantities outside the steady system, by what messages call them."""
        quantities = {}
        if self.shape.vertices is not None:
            quantities[GEOMETRY] = self.shape.vertices
        for name, quantity in self.output_forms.items():
            quantities[f'output "{name}"'] = quantity
        for exported in self.fields:
            quantities[f'field "{exported.field.name}"'] = exported.quantity
        if self.matrices.mass is not None:
            quantities["the mass"] = self.matrices.mass
        return quantities


def export(
    problem: Forms,
    numbering: Numbering,
    interfaces: Mapping[str, Array],
    who: str,
    may_distribute: bool = False,
) -> Export:
    """Separate a problem's operator, loads, boundary values, outputs and shape. Collective.

    The user's constants, functions and mesh are changed meanwhile, and put back afterwards.

    Args:
        problem: The user's arguments.
        numbering: The numbering of the problem's space.
        interfaces: The dofs of each interface, which neighbours will prescribe.
        who: Starts each message.
        may_spread: Whether each rank may keep only its own rows of a large problem's matrices.
    """
    comm = numbering.comm
    targets = Targets(problem.parameters, who)
    checked = checked_problem(problem, numbering.space, who)
    arrays = targets.reachable_arrays(numbering.mesh, checked.all_forms, checked.bcs)
    distributed = may_distribute and comm.size > 1 and len(numbering.dofs) >= DISTRIBUTED_FROM

    with (
        targets.borrowed(comm, arrays.values()),
        progress_bar(None, comm, "separating", "assemblies") as bar,
        ExitStack() as cleanup,
    ):
        # Find what the parameters change.
        notes = order_notes(targets, arrays.values(), comm, who)
        inputs = survey_inputs(targets, arrays, comm)
        separator = Separator(targets, inputs, numbering, who, bar)
        notes += equality_notes(checked.all_forms, separator)

        # Separate all that.
        separated = _separated_problem(problem, checked, separator, distributed, cleanup)
        for exported in separated.fields:
            notes += exported.notes
        grid = separated.shape.grid

        # Measure what the errors of the separation do to a solution.
        equations, flaw_notes = assess_flaws(
            _equations(separated, checked, separator),
            grid,
            np.unique(join(interfaces.values())),
            separated.steady_system(),
            separated.other_quantities(),
        )

    if distributed and equations.distribution is None:  # a matrix had to be sampled whole
        equations = equations.distributed(numbering.row_distribution())
    check_mass(equations, who)

    fields = tuple(exported.field for exported in separated.fields)
    context = OutputContext(equations, grid, numbering, interfaces, fields, who)
    output_terms = {name: form.separated for name, form in separated.output_forms.items()}
    outputs = exported_outputs(problem.outputs or {}, output_terms, context)
    _require_all_parameters_read(equations, grid, outputs, who)

    always_zero = [name for name, terms in output_terms.items() if not len(terms)]
    if always_zero:
        notes.append(f"output {listed(always_zero)} is always zero; check its measure's tags")
    for note in notes + flaw_notes:
        warn_user(f"{who}: {note}")

    volumes = partial(_basis_integrals, numbering.space, separated.vector_assembler)
    return Export(equations, grid, outputs, volumes)


def _separated_problem(
    problem: Forms,
    checked: CheckedProblem,
    separator: Separator,
    distributed: bool,
    cleanup: ExitStack,
) -> _SeparatedProblem:
    """Separate each piece of a problem. The targets are borrowed. Collective."""
    # The operator is first: the sizes of its rows tell how much an entry of a load matters.
    matrices = separated_matrices(
        checked.a,
        checked.mass,
        separator,
        problem.entity_maps,
        distributed,
        cleanup,
    )
    assembler = VectorAssembler(separator.numbering, problem.entity_maps, matrices.row_sizes)
    load = separator.form(checked.L, assembler, "the load")
    boundary_values = separated_boundary_values(checked.bcs, separator)

    if problem.geometry is None:
        shape = mesh_shape(separator)
    else:
        shape = mapped_shape(problem.geometry, separator)

    output_forms = {}
    for name, form in checked.output_forms.items():
        output_forms[name] = separator.form(form, assembler, f'output "{name}"')

    # A field's derivatives are taken on the forms' own mesh, and not on its image.
    motion = shape.grid.motion
    if checked.fields and problem.geometry is not None:
        motion = mesh_shape(separator).grid.motion
    fields = []
    for name, field in checked.fields.items():
        fields.append(exported_field(name, field, separator, motion))

    return _SeparatedProblem(
        matrices,
        load,
        boundary_values,
        shape,
        output_forms,
        fields,
        assembler,
    )


def _equations(
    separated: _SeparatedProblem,
    checked: CheckedProblem,
    separator: Separator,
) -> Equations:
    """The equations of a separated problem, still without their separation error. Collective."""
    matrices = separated.matrices
    return Equations(
        separator.targets.box.parameters,
        matrices.pattern,
        matrices.operator.separated,
        separated.load.separated,
        held_dofs(checked.bcs, separator.numbering),
        separated.boundary_values.separated,
        frozen=frozen_items(checked.all_forms, separator.targets, separator.inputs),
        mass=None if matrices.mass is None else matrices.mass.separated,
        distribution=matrices.distribution,
    )


def _basis_integrals(space: fem.FunctionSpace, assembler: VectorAssembler) -> Array:
    """The integral of each basis function, summed over its components. Collective."""
    test = ufl.TestFunction(space)
    integrand = test
    if test.ufl_shape:
        integrand = sum(test[i] for i in range(len(test)))
    assemble = assembler.compile(integrand * ufl.dx(space.mesh))
    return assemble()


def _require_all_parameters_read(
    equations: Equations,
    grid: Grid,
    outputs: Outputs,
    who: str,
) -> None:
    """Refuse a parameter on which nothing depends: its target is most likely the wrong one."""
    quantities = [
        equations.operator,
        equations.load,
        equations.dirichlet,
        equations.mass,
        grid.motion,
        outputs.terms,
        *(field.table for field in outputs.fields),
    ]
    used = set()
    for quantity in quantities:
        if quantity is not None:
            used.update(quantity.coefficients.used.tolist())

    idle = [parameter.name for k, parameter in enumerate(equations.parameters) if k not in used]
    if idle:
        raise ValueError(
            f"{who}: parameter {listed(idle)} changes nothing: no form, boundary condition or "
            "output reads its target; use that very Constant in a form, or drop the parameter"
        )
