"""Checking a user's forms, and lowering them to the few operators that the expansion knows."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import attach_estimated_degrees
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Argument, Integral
from ufl.utils.sorting import canonicalize_metadata

from ..base.petsc import require_real
from .compilation import integrals_by_region
from .space import require_lagrange
from .targets import data_of
from .types import EntityMaps

_LINEAR_ONLY = "only linear problems are supported, written with ufl.TrialFunction and TestFunction"
_ONE_FIELD = (
    "systems of several fields are not supported; if all are Lagrange of one degree, write them "
    "as the components of one vector space"
)


class CheckedForm(NamedTuple):
    """A linear or bilinear form that the library can separate.

    Attributes:
        untouched: The form as the user wrote it. Its assembly is the reference for all checks.
        lowered: The form with its derivatives expanded and its quadrature degrees stated.
    """

    untouched: ufl.Form
    lowered: ufl.Form


def lowered(form_or_expression: Any) -> Any:
    """A form or an expression in index notation, with derivatives only of its terminals."""
    return remove_complex_nodes(expand_derivatives(form_or_expression))


def space_of(a: Any, who: str) -> fem.FunctionSpace:
    """The function space of a user's bilinear form."""
    _require_form(a, f"{who}: a")
    arguments = _arguments(a, f"{who}: a")
    if len(arguments) != 2:
        raise ValueError(
            f"{who}: a must be bilinear, but has {len(arguments)} arguments, as a nonlinear "
            f"residual does; {_LINEAR_ONLY}"
        )
    test, trial = arguments
    space = test.ufl_function_space()
    require_lagrange(space, who)
    if space != trial.ufl_function_space():
        raise ValueError(f"{who}: the trial and test functions of a must be of one space")
    return space


def split_residual(form: ufl.Form) -> tuple[ufl.Form, ufl.Form | None]:
    """The forms ``a`` and ``L`` of a residual ``a(u, v) - L(v)``.

    Any other form comes back as it is, with no load, and ``checked_form`` reports its faults.
    """
    expanded = lowered(form)
    if not _is_residual(expanded):
        return form, None
    try:
        return ufl.lhs(expanded), ufl.rhs(expanded)
    except ValueError:
        return form, None


def _is_residual(form: ufl.Form) -> bool:
    """Whether all terms of a lowered form have the test function, but it is not bilinear."""
    if form.empty() or len(form.arguments()) != 2:
        return False
    try:
        check_form_arity(form, form.arguments())
    except ArityMismatch:
        # UFL's lhs and rhs would drop terms without the test function, which must be reported.
        test, _ = form.arguments()
        untested = ufl.replace(form, {test: ufl.zero(*test.ufl_shape)})
        return bool(expand_derivatives(untested).empty())
    return False


def checked_form(
    form: Any,
    space: fem.FunctionSpace,
    rank: int,
    entity_maps: EntityMaps | None,
    what: str,
) -> CheckedForm | None:
    """A user's linear (``rank`` 1) or bilinear (2) form on ``space``; None if it is zero."""
    if form is None or isinstance(form, ufl.ZeroBaseForm):
        return None
    _require_form(form, what)
    expanded = lowered(form)
    if expanded.empty():
        return None

    _require_arguments(expanded, space, rank, what)
    _require_one_domain(expanded, what)
    if entity_maps is None:
        _require_mesh_of_space(expanded, space, what)
    _require_one_set_of_tags(form, what)
    for item in data_of(form):
        require_real(item.dtype, f"{what}: {item}")
    return CheckedForm(form, _with_quadrature_degrees(expanded))


def _require_form(form: Any, what: str) -> None:
    """Refuse anything but a UFL form, with a remedy for the common mistakes."""
    if isinstance(form, ufl.Form):
        return
    if isinstance(form, fem.Form):
        instead = "a compiled one; leave out fem.form"
    elif isinstance(form, list | tuple):
        instead = f"a list of blocks: {_ONE_FIELD}"
    elif isinstance(form, ufl.equation.Equation):
        instead = "an equation; pass its two sides, as in decompose(a, L)"
    elif isinstance(form, ufl.classes.Expr):
        instead = "an expression; multiply it by a measure, such as dx"
    elif isinstance(form, int | float):
        instead = "a number; for no load, pass None"
    else:
        instead = type(form).__name__
    raise TypeError(f"{what} must be a UFL form, not {instead}")


def _arguments(form: ufl.Form, what: str) -> tuple[Argument, ...]:
    """The test function of a form and, if it has one, its trial function."""
    try:
        arguments = tuple(form.arguments())
    except ValueError as error:
        raise ValueError(f"{what} is no valid form ({error!s:.80}); {_LINEAR_ONLY}") from None
    if any(argument.part() is not None for argument in arguments):
        raise ValueError(f"{what} is on a MixedFunctionSpace: {_ONE_FIELD}")
    return arguments


def _require_arguments(form: ufl.Form, space: fem.FunctionSpace, rank: int, what: str) -> None:
    """Refuse a form unless it is linear in ``rank`` arguments, all on ``space``."""
    arguments = _arguments(form, what)
    if not arguments:
        raise ValueError(
            f"{what} must be a linear form in the test function, but has 0 arguments; write the "
            "test function v where the solution stands, as in v * dx"
        )
    if len(arguments) != rank:
        kind = "linear form in the test function" if rank == 1 else "bilinear form"
        raise ValueError(f"{what} must be a {kind}, but has {len(arguments)} arguments")
    if any(argument.ufl_function_space() != space for argument in arguments):
        raise ValueError(f"{what} is on another function space than a; use the same test function")
    try:
        check_form_arity(form, arguments)
    except ArityMismatch as error:
        missing = "test" if rank == 1 else "trial or test"
        raise ValueError(
            f"{what} is nonlinear, or has a term without the {missing} "
            f"function ({error!s:.80}); {_LINEAR_ONLY}"
        ) from None


def _require_one_domain(form: ufl.Form, what: str) -> None:
    if len(form.ufl_domains()) > 1:
        raise ValueError(
            f"{what} integrates over several meshes, which DOLFINx does not assemble; integrate "
            "over the parent mesh alone, with tags for the submesh's cells"
        )


def _require_mesh_of_space(form: ufl.Form, space: fem.FunctionSpace, what: str) -> None:
    """Refuse a form that involves another mesh than its space's, which takes entity maps."""
    domain = space.mesh.ufl_domain()
    if form.ufl_domains() != (domain,):
        raise ValueError(
            f"{what} integrates over another mesh than that of its space; if one is a submesh of "
            "the other, pass entity_maps= as to fem.form"
        )
    for function in form.coefficients():
        if function.function_space.mesh.ufl_domain() != domain:
            raise ValueError(
                f"{what} reads a Function on another mesh than that of its space; if one is a "
                "submesh of the other, pass entity_maps= as to fem.form, and else interpolate it"
            )


def _require_one_set_of_tags(form: ufl.Form, what: str) -> None:
    """DOLFINx takes the tags of a type of integral from the first, and refuses any others."""
    for tags_by_type in form.subdomain_data().values():
        for integral_type, all_tags in tags_by_type.items():
            if all(tags is None or tags is all_tags[0] for tags in all_tags):
                continue
            kind = integral_type.replace("_", " ")
            raise ValueError(
                f"{what} has {kind} integrals with different subdomain_data, "
                "which DOLFINx does not assemble; merge the tags into one MeshTags, and give "
                "that to every measure of this type in the form"
            )


def _with_quadrature_degrees(form: ufl.Form) -> ufl.Form:
    """The form with the quadrature degrees that FFCx would choose for it written in.

    UFL's estimate counts factors such as ``k**0.8``, so taking those out would change the rule.
    Integrals over one region with equal metadata share the highest of their degrees.
    """
    groups: dict[Any, list[Integral]] = defaultdict(list)
    for integral in integrals_by_region(form):
        rule = canonicalize_metadata(integral.metadata())
        groups[integral.integral_type(), integral.subdomain_id(), rule].append(integral)

    integrals = []
    for group in groups.values():
        metadata = group[0].metadata()
        degree_is_stated = metadata.get("quadrature_degree", -1) >= 0
        if not degree_is_stated:
            # The second key keeps UFL from merging these with integrals that state that degree.
            metadata = metadata | {"quadrature_degree": _estimated_degree(group), "estimated": 1}
        for integral in group:
            integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _estimated_degree(integrals: list[Integral]) -> int:
    """UFL's estimate of the highest degree of these integrands, times the cells' Jacobian."""
    estimated = attach_estimated_degrees(ufl.Form(integrals))
    degrees = []
    for integral in apply_integral_scaling(estimated).integrals():
        # A tensor-product cell may have a degree for each direction.
        degrees.append(np.max(integral.metadata()["estimated_polynomial_degree"]))
    return int(max(degrees))
