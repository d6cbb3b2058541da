"""Checking a user's forms, and lowering them to the few operators that the expansion knows."""

from typing import Any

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
from .space import require_lagrange

_LINEAR_ONLY = "only linear problems are supported, written with ufl.TrialFunction and TestFunction"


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


def lowered(form: Any, space: Any, rank: int, what: str) -> Any:
    """A linear or bilinear form on ``space``, with derivatives expanded; None if it is zero."""
    if form is None or isinstance(form, ufl.ZeroBaseForm):
        return None
    _require_form(form, what)
    form = remove_complex_nodes(expand_derivatives(form))
    if form.empty():
        return None
    arguments = _arguments(form, what)
    if [argument.number() for argument in arguments] != list(range(rank)) and not (
        rank == len(arguments) == 1
    ):
        raise ValueError(
            f"{what} must be a linear form in the test function, but has {len(arguments)} arguments"
        )
    if any(argument.ufl_function_space() != space for argument in arguments):
        raise ValueError(f"{what} is on another function space than a; use the same test function")
    if form.ufl_domains() != (space.mesh.ufl_domain(),):
        raise ValueError(f"{what} integrates over another mesh than that of its space")
    try:
        check_form_arity(form, arguments)
    except ArityMismatch as error:
        raise ValueError(
            f"{what} is nonlinear, or has a term without the {'trial or ' * (rank == 2)}test "
            f"function ({error!s:.80}); {_LINEAR_ONLY}"
        ) from None
    for item in (*form.constants(), *form.coefficients()):
        require_real(item.dtype, f"{what}: {item}")
    return _with_degrees(form)


def _with_degrees(form: Any) -> Any:
    """The form with the quadrature degrees that FFCx would choose for it written in.

    UFL's estimate counts factors such as ``k**0.8``, so taking those out would change the rule.
    Integrals over one region with equal metadata share the highest of their degrees.
    """
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for integral in form.integrals():
        regions, metadata = integral.subdomain_id(), canonicalize_metadata(integral.metadata())
        for region in regions if isinstance(regions, tuple) else (regions,):
            key = integral.integral_type(), region, metadata
            groups.setdefault(key, []).append(integral.reconstruct(subdomain_id=region))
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
    elif isinstance(form, ufl.classes.Expr):
        instead = "not an expression; multiply it by a measure, such as dx"
    elif isinstance(form, int | float):
        instead = "not a number; for no load, pass None"
    raise TypeError(f"{what} must be a UFL form, {instead}")


def _arguments(form: Any, what: str) -> tuple[Any, ...]:
    try:
        return tuple(form.arguments())
    except ValueError as error:
        raise ValueError(f"{what} is no valid form ({error!s:.80}); {_LINEAR_ONLY}") from None
