"""Checking a user's forms, and lowering them to the few operators that the expansion knows."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import attach_estimated_degrees
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.utils.sorting import canonicalize_metadata

from ..base.petsc import require_real
from .compat import by_region
from .space import require_lagrange

_LINEAR_ONLY = "only linear problems are supported, written with ufl.TrialFunction and TestFunction"


_ONE_FIELD = (
    "systems of several fields are not supported; if all are Lagrange of one degree, write them "
    "as the components of one vector space"
)


class CheckedForm(NamedTuple):
    """A form as the user wrote it, and lowered: derivatives expanded, quadrature degrees stated."""

    untouched: Any
    lowered: Any


def space_of(a: Any, who: str) -> Any:
    """The function space of a bilinear form."""
    _require_form(a, f"{who}: a")
    arguments = _arguments(a, f"{who}: a")
    if len(arguments) != 2:
        raise ValueError(
            f"{who}: a must be bilinear, but has {len(arguments)} arguments, as a nonlinear "
            f"residual does; {_LINEAR_ONLY}"
        )
    test, trial = (argument.ufl_function_space() for argument in arguments)
    require_lagrange(test, who)
    if test != trial:
        raise ValueError(f"{who}: the trial and test functions of a must be of one space")
    return test


def sides(a: Any, L: Any) -> tuple[Any, Any]:
    """The two forms. A residual ``a(u, v) - L(v)`` that comes without a load is split."""
    if L is not None:
        return a, L
    expanded = remove_complex_nodes(expand_derivatives(a))
    if expanded.empty() or len(expanded.arguments()) != 2:
        return a, L
    try:
        check_form_arity(expanded, expanded.arguments())
    except ArityMismatch:
        test = expanded.arguments()[0]
        untested = expand_derivatives(ufl.replace(expanded, {test: ufl.zero(*test.ufl_shape)}))
        # UFL would drop terms without the test function, and they must be reported.
        if untested.empty():
            with suppress(ValueError):
                return ufl.lhs(expanded), ufl.rhs(expanded)
    return a, L


def checked(form: Any, space: Any, rank: int, entity_maps: Any, what: str) -> CheckedForm | None:
    """A linear or bilinear form on ``space``; None if it is zero."""
    if form is None or isinstance(form, ufl.ZeroBaseForm):
        return None
    _require_form(form, what)
    lowered = remove_complex_nodes(expand_derivatives(form))
    if lowered.empty():
        return None
    _require_arguments(lowered, space, rank, what)
    _require_one_domain(lowered, space, entity_maps, what)
    _require_one_set_of_tags(form, what)
    for item in (*form.constants(), *form.coefficients()):
        require_real(item.dtype, f"{what}: {item}")
    return CheckedForm(form, _with_degrees(lowered))


def _require_arguments(form: Any, space: Any, rank: int, what: str) -> None:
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
        raise ValueError(
            f"{what} is nonlinear, or has a term without the {'trial or ' * (rank == 2)}test "
            f"function ({error!s:.80}); {_LINEAR_ONLY}"
        ) from None


def _require_one_domain(form: Any, space: Any, entity_maps: Any, what: str) -> None:
    own = space.mesh.ufl_domain()
    if len(form.ufl_domains()) > 1:
        raise ValueError(
            f"{what} integrates over several meshes, which DOLFINx does not assemble; integrate "
            "over the parent mesh alone, with tags for the submesh's cells"
        )
    if entity_maps is None and form.ufl_domains() != (own,):
        raise ValueError(
            f"{what} integrates over another mesh than that of its space; if one is a submesh of "
            "the other, pass entity_maps= as to fem.form"
        )
    if entity_maps is None and any(
        f.function_space.mesh.ufl_domain() != own for f in form.coefficients()
    ):
        raise ValueError(
            f"{what} reads a Function on another mesh than that of its space; if one is a submesh "
            "of the other, pass entity_maps= as to fem.form, and else interpolate it"
        )


def _require_one_set_of_tags(form: Any, what: str) -> None:
    """DOLFINx takes the tags of a type of integral from the first, and refuses any others."""
    for by_type in form.subdomain_data().values():
        for kind, tags in by_type.items():
            if any(other is not None and other is not tags[0] for other in tags):
                raise ValueError(
                    f"{what} has {kind.replace('_', ' ')} integrals with different subdomain_data, "
                    "which DOLFINx does not assemble; merge the tags into one MeshTags, and give "
                    "that to every measure of this type in the form"
                )


def _with_degrees(form: Any) -> Any:
    """The form with the quadrature degrees that FFCx would choose for it written in.

    UFL's estimate counts factors such as ``k**0.8``, so taking those out would change the rule.
    Integrals over one region with equal metadata share the highest of their degrees.
    """
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for integral in by_region(form):
        metadata = canonicalize_metadata(integral.metadata())
        key = integral.integral_type(), integral.subdomain_id(), metadata
        groups.setdefault(key, []).append(integral)
    integrals = []
    for group in groups.values():
        metadata = group[0].metadata()
        if metadata.get("quadrature_degree", -1) < 0:
            scaled = apply_integral_scaling(attach_estimated_degrees(ufl.Form(group))).integrals()
            degree = max(np.max(i.metadata()["estimated_polynomial_degree"]) for i in scaled)
            # The second key keeps UFL from merging these with integrals that state that degree.
            metadata = metadata | {"quadrature_degree": int(degree), "estimated": 1}
        integrals += [integral.reconstruct(metadata=metadata) for integral in group]
    return ufl.Form(integrals)


def checked_conditions(bcs: Any, space: Any, who: str) -> list[Any]:
    """Dirichlet conditions on ``space`` or on its components."""
    bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(
                f"{who}: bcs must hold fem.DirichletBC objects, not {type(bc).__name__}"
            )
        # DOLFINx gives a condition's space unwrapped, so only the wrapped object can be asked.
        theirs = getattr(bc.function_space, "_cpp_object", bc.function_space)
        if not space._cpp_object.contains(theirs):
            raise ValueError(
                f"{who}: a boundary condition is on another function space than a; build it on "
                "that space, or on one of its components with V.sub(i)"
            )
    return bcs


def _require_form(form: Any, what: str) -> None:
    if isinstance(form, ufl.Form):
        return
    instead = f"not {type(form).__name__}"
    if isinstance(form, fem.Form):
        instead = "not a compiled one; leave out fem.form"
    elif isinstance(form, list | tuple):
        instead = f"not a list of blocks: {_ONE_FIELD}"
    elif isinstance(form, ufl.equation.Equation):
        instead = "not an equation; pass its two sides, as in decompose(a, L)"
    elif isinstance(form, ufl.classes.Expr):
        instead = "not an expression; multiply it by a measure, such as dx"
    elif isinstance(form, int | float):
        instead = "not a number; for no load, pass None"
    raise TypeError(f"{what} must be a UFL form, {instead}")


def _arguments(form: Any, what: str) -> tuple[Any, ...]:
    try:
        arguments = tuple(form.arguments())
    except ValueError as error:
        raise ValueError(f"{what} is no valid form ({error!s:.80}); {_LINEAR_ONLY}") from None
    if any(argument.part() is not None for argument in arguments):
        raise ValueError(f"{what} is on a MixedFunctionSpace: {_ONE_FIELD}")
    return arguments
