"""Checking that a user's field, such as a flux or a stress, is affine in the unknown."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ..problem.outputs import UNKNOWN
from .forms import lowered

# Operators that are affine in all their operands together.
_AFFINE_OPERATORS = (
    c.Sum,
    c.Indexed,
    c.ComponentTensor,
    c.IndexSum,
    c.ListTensor,
    c.Grad,
    c.Variable,
)


class CheckedField(NamedTuple):
    """A field that is affine in the unknown and its first two derivatives.

    Attributes:
        expression: The field, with its derivatives expanded.
        order: The order of the highest derivative of the unknown that its values need.
        form: A form that reads the same constants and functions. It is never assembled.
        may_have_pole: Whether the field divides by a coordinate, as the hoop strain ``u[0] / r``
            does. Its limit on the axis is then a derivative of the unknown.
    """

    expression: c.Expr
    order: int
    form: ufl.Form
    may_have_pole: bool


def checked_fields(fields: Any, space: fem.FunctionSpace, who: str) -> dict[str, CheckedField]:
    """The ``fields`` argument of a problem on ``space``, checked."""
    if fields is None:
        return {}
    is_mapping = isinstance(fields, Mapping)
    if not is_mapping or not all(isinstance(name, str) and name for name in fields):
        raise TypeError(f"{who}: fields must be a dictionary {{name: UFL expression}}")
    if UNKNOWN in fields:
        raise ValueError(f'{who}: "{UNKNOWN}" names the unknown; give the field another name')

    checked = {}
    for name, field in fields.items():
        checked[name] = _checked_field(field, space, f'{who}: field "{name}"')
    return checked


def _checked_field(field: Any, space: fem.FunctionSpace, what: str) -> CheckedField:
    if not isinstance(field, c.Expr) or isinstance(field, c.Condition) or field.ufl_free_indices:
        raise TypeError(
            f"{what} must be a UFL expression without a measure or a free index, such as "
            f"-k * grad(u), not {type(field).__name__}"
        )
    expression = lowered(field)
    order = _derivative_order(expression, space, what)
    form = ufl.inner(expression, expression) * ufl.dx(space.mesh)
    if order is None:
        return CheckedField(expression, 0, form, may_have_pole=False)
    if order > 2:
        raise ValueError(f"{what} reads more than second derivatives of the unknown")

    may_have_pole = any(map(_divides_by_coordinate, unique_post_traversal(expression)))
    if may_have_pole:
        order = max(order, 1)
    return CheckedField(expression, order, form, may_have_pole)


def _derivative_order(expression: c.Expr, space: fem.FunctionSpace, what: str) -> int | None:
    """The order of the highest derivative of the unknown in a field; None if it reads no unknown.

    Raises:
        ValueError: If the field is not affine in the unknown, or has no values in cells.
    """
    orders: dict[c.Expr, int] = {}  # of the nodes that read the unknown
    for node in unique_post_traversal(expression):
        _require_value_in_cells(node, space, what)
        if isinstance(node, c.Argument):
            orders[node] = 0
            continue
        reads_unknown = [operand in orders for operand in node.ufl_operands]
        if not any(reads_unknown):
            continue
        if not _is_affine(node, reads_unknown):
            raise ValueError(
                f"{what} is not affine in the unknown; pass the stress or the flux itself, and "
                'take its magnitude or component="von_mises" where you use it'
            )
        orders[node] = max(orders.get(operand, 0) for operand in node.ufl_operands)
        if isinstance(node, c.Grad):
            orders[node] += 1
    return orders.get(expression)


def _require_value_in_cells(node: c.Expr, space: fem.FunctionSpace, what: str) -> None:
    """Refuse a node that a solution does not determine in the cells of its mesh."""
    if isinstance(node, c.Argument) and node != ufl.TrialFunction(space):
        raise ValueError(f"{what} must be written in the trial function of a, and no other")
    if isinstance(node, c.Restricted | c.GeometricFacetQuantity):
        raise ValueError(f"{what} reads a facet, but a field has its values in cells")
    if isinstance(node, c.Coefficient) and node.function_space.mesh is not space.mesh:
        raise ValueError(f"{what} reads a Function on another mesh; interpolate it")


def _is_affine(node: c.Expr, reads_unknown: list[bool]) -> bool:
    """Whether a node is affine in the operands that are marked as reading the unknown."""
    if isinstance(node, c.Product):
        return not all(reads_unknown)
    if isinstance(node, c.Division):
        _, in_denominator = reads_unknown
        return not in_denominator
    if isinstance(node, c.Conditional):
        in_condition, _, _ = reads_unknown
        return not in_condition
    return isinstance(node, _AFFINE_OPERATORS)


def _divides_by_coordinate(node: c.Expr) -> bool:
    """Whether a node is a quotient whose denominator reads the spatial coordinates."""
    if not isinstance(node, c.Division):
        return False
    _, denominator = node.ufl_operands
    return any(isinstance(part, c.SpatialCoordinate) for part in unique_post_traversal(denominator))
