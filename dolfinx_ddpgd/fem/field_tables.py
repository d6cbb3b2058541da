"""Letting DOLFINx evaluate the small matrices that take the unknown's derivatives to a field.

A field is ``table @ (1, u, grad u, ...)`` at each point of each cell. The unknown and its
derivatives are replaced by the entries of a constant. Each column of the table is then the field
for a unit value of one of those entries.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as c

from ..base.arrays import Array
from ..space.derivatives import derivative_count
from ..space.element import Element
from .compilation import compiled_expression
from .field_expressions import CheckedField
from .space import Numbering

_STEP = 2e-5  # of the way from a point to its cell's middle; FFCx would round much less away
_HUGE = 2.0**200  # a unit value beside which the field's constant part is lost in round-off
_POLE_TOLERANCE = 0.01  # relative: how closely a value at a pole halves at twice the distance


class InwardValues(NamedTuple):
    """Values one step (``near``) and two steps (``far``) from some points into their cells."""

    near: Array
    far: Array

    def limit(self) -> Array:
        """The values at the points themselves, by linear extrapolation."""
        return 2 * self.near - self.far

    def is_pole(self) -> Array:
        """Whether each value falls as the inverse of the distance from its point."""
        halves = np.abs(self.near - 2 * self.far) < _POLE_TOLERANCE * np.abs(self.near)
        return halves & (self.near != 0)


class InwardExpression:
    """Evaluates an expression just inside each cell. Compiling it is collective.

    On a border of materials each cell has its own value, which is the limit from its inside.

    Args:
        expression: What is evaluated.
        points: Points of the reference cell, shape ``(points, tdim)``.
        middle: The middle of the reference cell.
        mesh: The expression's mesh.

    Attributes:
        steps: The step inwards from each point, in the reference cell.
    """

    def __init__(self, expression: c.Expr, points: Array, middle: Array, mesh: Mesh) -> None:
        self.steps = _STEP * (middle - points)
        near_and_far = np.vstack([points + self.steps, points + 2 * self.steps])
        self._compiled = compiled_expression(expression, near_and_far, mesh.comm)
        self._mesh = mesh
        self._size = math.prod(expression.ufl_shape)

    def __call__(self, cells: Array) -> InwardValues:
        """The values in some of this rank's cells, each of shape ``(cells, points, size)``."""
        values: Array = np.zeros(0)
        if len(cells):
            values = self._compiled.eval(self._mesh, cells)
        values = values.reshape(len(cells), 2, len(self.steps), self._size)
        near, far = values.swapaxes(0, 1)
        return InwardValues(near, far)


class FieldTables:
    """Evaluates a field's tables at an element's points, for the targets' current values.

    Making one compiles the field, which is collective.

    Attributes:
        element: The element at whose points the tables are evaluated.
        column_count: The number of a table's columns. The first is the field's constant part.
            Then follow, for each component of the unknown, its value and its derivatives.
        may_have_pole: Whether the field divides by a coordinate.
    """

    def __init__(self, field: CheckedField, numbering: Numbering, element: Element) -> None:
        mesh = numbering.mesh
        components = numbering.grid.dof_layout.components
        self._dim = numbering.grid.dim
        per_component = derivative_count(self._dim, field.order)

        # This constant stands in for the unknown and its derivatives.
        self._derivatives = fem.Constant(mesh, np.zeros(components * per_component))
        entries = np.arange(components * per_component).reshape(components, per_component)
        self._value_columns = 1 + entries[:, 0]

        self.element = element
        self.column_count = 1 + entries.size
        self.may_have_pole = field.may_have_pole

        stand_ins = self._stand_ins(ufl.TrialFunction(numbering.space), field.order, entries)
        expression = ufl.replace(field.expression, stand_ins)
        middle = element.points.mean(axis=0)
        self._expression = InwardExpression(expression, element.points, middle, mesh)
        self._jacobian = None
        if field.may_have_pole:
            self._jacobian = InwardExpression(ufl.Jacobian(mesh), element.points, middle, mesh)

    def __call__(self, cells: Array) -> Array:
        """The tables in some of this rank's cells, shape ``(cells, points, size, columns)``."""
        columns = self._columns(cells)
        tables = columns.limit()
        if self._jacobian is not None and len(cells):
            steps = _physical_steps(self._jacobian, cells)
            self._add_slopes_at_poles(tables, columns, steps)
        return tables

    def unit_responses(self, cells: Array) -> Iterator[InwardValues]:
        """The field for a zero unknown, and then for a huge value of each derivative in turn."""
        units = _HUGE * np.eye(self.column_count)[:, 1:]
        for unit in units:
            self._derivatives.value = unit
            yield self._expression(cells)

    def _columns(self, cells: Array) -> InwardValues:
        """The tables one step and two steps inside some cells."""
        constant, *responses = self.unit_responses(cells)
        near = _table_of(constant.near, [response.near for response in responses])
        far = _table_of(constant.far, [response.far for response in responses])
        return InwardValues(near, far)

    def _add_slopes_at_poles(self, tables: Array, columns: InwardValues, steps: Array) -> None:
        """Add to the tables what the unknown's gradient contributes at a pole.

        After a step s inwards the unknown is ``u + s . grad u``. With a coefficient ``near`` after
        one step and ``far`` after two, the extrapolated field gains
        ``2 near s . grad u - far 2 s . grad u``. That vanishes with the step, except at a pole.
        """
        for column in self._value_columns:
            near = columns.near[..., column, None]
            far = columns.far[..., column, None]
            is_pole = InwardValues(near, far).is_pole()
            gradient_columns = slice(column + 1, column + 1 + self._dim)
            tables[..., gradient_columns] += 2 * (near - far) * is_pole * steps

    def _stand_ins(self, unknown: c.Argument, order: int, entries: Array) -> dict[c.Expr, c.Expr]:
        """For the unknown and each gradient up to ``order``, a tensor of the constant's entries."""
        stand_ins = {}
        derivative = unknown
        start = 0
        for k in range(order + 1):
            end = start + self._dim**k
            block = entries[:, start:end].reshape(derivative.ufl_shape)
            stand_ins[derivative] = self._tensor_of(block)
            derivative = c.Grad(derivative)
            start = end
        return stand_ins

    def _tensor_of(self, entries: Array) -> c.Expr:
        """The UFL tensor that holds these entries of the constant."""
        if not entries.ndim:
            return self._derivatives[int(entries)]
        return ufl.as_tensor([self._tensor_of(np.asarray(row)) for row in entries])


def _table_of(constant: Array, responses: list[Array]) -> Array:
    """The columns of a table along a last axis, from the field's responses to huge units."""
    slopes = [(response - constant) / _HUGE for response in responses]
    return np.stack([constant, *slopes], axis=-1)


def _physical_steps(jacobian: InwardExpression, cells: Array) -> Array:
    """The steps inwards in physical coordinates, shape ``(cells, points, 1, gdim)``."""
    point_count, tdim = jacobian.steps.shape
    matrices = jacobian(cells).limit().reshape(len(cells), point_count, -1, tdim)
    steps = matrices @ jacobian.steps[..., None]
    return steps.swapaxes(2, 3)
