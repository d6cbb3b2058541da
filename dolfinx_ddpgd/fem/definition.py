"""The arguments that define a problem, as the user passed them and checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from .conditions import checked_conditions
from .field_expressions import CheckedField, checked_fields
from .forms import CheckedForm, checked_form, split_residual


@dataclass(frozen=True)
class Forms:
    """The arguments of ``decompose`` or ``Subdomain`` that define a problem, unchecked."""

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
class CheckedProblem:
    """A problem's forms, conditions and fields, checked. A form that is zero is None.

    Attributes:
        a: The operator's form.
        L: The load's form.
        mass: The mass form, for a problem in time.
        output_forms: The outputs that are linear forms.
        bcs: The Dirichlet conditions.
        fields: The derived fields.
    """

    a: CheckedForm
    L: CheckedForm | None
    mass: CheckedForm | None
    output_forms: dict[str, CheckedForm | None]
    bcs: list[fem.DirichletBC]
    fields: dict[str, CheckedField]

    @property
    def all_forms(self) -> list[ufl.Form]:
        """The forms as the user wrote them, and for each field one that reads the same data."""
        checked = [self.a, self.L, self.mass, *self.output_forms.values()]
        forms = [form.untouched for form in checked if form is not None]
        return forms + [field.form for field in self.fields.values()]


def checked_problem(problem: Forms, space: fem.FunctionSpace, who: str) -> CheckedProblem:
    """Check the forms, conditions and fields of a problem on ``space``."""

    def check(form: Any, what: str, rank: int) -> CheckedForm | None:
        return checked_form(form, space, rank, problem.entity_maps, f"{who}: {what}")

    outputs = {} if problem.outputs is None else problem.outputs
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise TypeError(f"{who}: outputs must be a dictionary {{name: linear form or point}}")
    if problem.geometry is not None and not callable(problem.geometry):
        raise TypeError(f"{who}: geometry must be a function of (x, values)")

    left = problem.a
    right = problem.L
    if right is None:
        left, right = split_residual(problem.a)
    a = check(left, "a", rank=2)
    L = check(right, "L", rank=1)
    if a is None:
        raise ValueError(f"{who}: a is zero, so the system is singular")

    output_forms = {}
    for name, output in outputs.items():
        # An expression or a compiled form was meant as a form, and is refused with a remedy.
        if isinstance(output, ufl.BaseForm | ufl.classes.Expr | fem.Form):
            output_forms[name] = check(output, f'output "{name}"', rank=1)

    mass = check(problem.mass, "mass", rank=2)
    if mass is None and problem.mass is not None:
        raise ValueError(
            f"{who}: mass is zero, but must be positive; leave it out if the problem is steady"
        )

    bcs = checked_conditions(problem.bcs, space, who)
    fields = checked_fields(problem.fields, space, who)
    return CheckedProblem(a, L, mass, output_forms, bcs, fields)
