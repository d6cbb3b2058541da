"""What is asked of a solution: linear outputs, derived fields, and their extremes."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import listed
from ..base.arrays import Array
from ..outputs import Max, Min
from ..separated.separated import Separated
from ..space.dof_layout import DofLayout
from ..space.element import Element

# The name of the unknown among the names of the fields.
UNKNOWN = "u"


@dataclass(frozen=True, eq=False)
class Field:
    """A field that is affine in the unknown, such as a stress: ``table @ (1, u, grad u, ...)``.

    Attributes:
        name: The name that the user gave.
        shape: The shape of the field's value at a point.
        order: The order of the highest derivative that the field reads.
        element: The table is known at this element's points in each cell. Where it differs among
            them, the field is interpolated.
        kinds: For each cell and each of those points, the number of its matrix in the table.
        table: For each kind a matrix, flattened. It has a row for each of the field's values. The
            columns are 1 and then, for each component of u, its value and its derivatives.
        motion: The vertices on which derivatives are taken, if the parameters move them.
    """

    name: str
    shape: tuple[int, ...]
    order: int
    element: Element
    kinds: Array
    table: Separated
    motion: Separated | None

    @property
    def size(self) -> int:
        """The number of the field's values at a point."""
        return math.prod(self.shape)


def shape_of(field: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape of the field that a caller names, which must be among ``shapes``."""
    if not isinstance(field, str) or field not in shapes:
        raise ValueError(
            f'unknown field "{field!s:.60}"; there are {listed(list(shapes))}, and others are '
            "defined with fields="
        )
    return shapes[field]


class Measure(NamedTuple):
    """The scalar that stands for a field's flattened value v: ``matrix @ v``, or the norm of that.

    Attributes:
        matrix: Shape ``(rows, size)``. It has one row, unless the measure is a norm.
        is_norm: Whether the Euclidean norm is taken.
        label: The measure's name in a plot.
    """

    matrix: Array
    is_norm: bool
    label: str

    def __call__(self, values: Array) -> Array:
        """The measure of each flattened value along the last axis."""
        mapped = values @ self.matrix.T
        if self.is_norm:
            return np.sqrt(np.einsum("...i,...i", mapped, mapped))
        return mapped[..., 0]

    def slope(self, value: Array) -> Array:
        """The gradient of the measure at one flattened value. A norm's is taken as 0 at 0."""
        if not self.is_norm:
            return self.matrix[0]
        # The gradient of |M v| is M^T M v / |M v|.
        norm = float(self(value))
        return (self.matrix @ value) @ self.matrix / (norm or 1.0)


def measure(name: str, shape: tuple[int, ...], component: Any) -> Measure:
    """The measure that a caller's ``component`` asks for, of the field ``name`` of this shape.

    ``component`` is an index, a tuple of indices, or ``"von_mises"``. None stands for the value of
    a scalar field, and for the norm of any other.
    """
    if component is None:
        size = math.prod(shape)
        if size > 1:
            return Measure(np.eye(size), is_norm=True, label=f"|{name}|")
        return Measure(np.eye(size), is_norm=False, label=name)
    if not isinstance(component, str):
        return _one_entry(name, shape, component)
    if component != "von_mises" or shape not in ((2, 2), (3, 3)):
        raise ValueError(
            f'component="{component}", but "{name}" has shape {shape}; pass indices, or '
            '"von_mises" for a 2 x 2 or 3 x 3 tensor'
        )
    return Measure(_von_mises_matrix(dim=shape[0]), is_norm=True, label=f"von Mises {name}")


def _one_entry(name: str, shape: tuple[int, ...], component: Any) -> Measure:
    """The measure that picks the entry with a caller's indices. A scalar has the one entry 0."""
    indices = tuple(component) if isinstance(component, tuple | list) else (component,)
    lengths = shape or (1,)
    size = math.prod(shape)
    if len(indices) != len(lengths) or not all(map(_is_index, indices, lengths)):
        extent = f"{size} components" if len(shape) < 2 else f"shape {shape}"
        raise ValueError(f"component={component}, but the field has {extent}")
    entry = np.ravel_multi_index(indices, lengths)
    label = f"{name}[{', '.join(map(str, indices))}]" if shape else name
    return Measure(np.eye(size)[[entry]], is_norm=False, label=label)


def _is_index(index: Any, length: int) -> bool:
    """Whether a caller's value is an index into an axis of this length."""
    return isinstance(index, Integral) and 0 <= int(index) < length


def _von_mises_matrix(dim: int) -> Array:
    """The matrix M for which ``|M s|`` is the von Mises stress ``sqrt(3/2) |dev s|``.

    The tensor s is flattened. One in the plane is a plane stress: its third row and column are 0.
    """
    unit_tensors = np.zeros((dim * dim, 3, 3))
    unit_tensors[:, :dim, :dim] = np.eye(dim * dim).reshape(-1, dim, dim)
    traces = np.trace(unit_tensors, axis1=1, axis2=2)
    deviators = unit_tensors - traces[:, None, None] * np.eye(3) / 3
    return np.sqrt(1.5) * deviators.reshape(-1, 9).T


@dataclass(frozen=True, eq=False)
class Extreme:
    """An output that is the largest or the smallest value of a field.

    Attributes:
        name: The output's name.
        sign: 1 for the largest, -1 for the smallest.
        field: The field's name.
        component: The indices of one entry, ``"von_mises"``, or None for the value or its norm.
        cells: The cells to look in; None for all.
    """

    name: str
    sign: int
    field: str
    component: tuple[int, ...] | str | None
    cells: Array | None

    @classmethod
    def of(
        cls, name: str, output: Max | Min, shapes: dict[str, tuple[int, ...]], cells: Array | None
    ) -> "Extreme":
        """A caller's output, checked against the shapes of the fields."""
        field = UNKNOWN if output.field is None else output.field
        component = output.component
        try:
            measure(field, shape_of(field, shapes), component)
        except ValueError as fault:
            raise ValueError(f'output "{name}": {fault}') from None
        if component is not None and not isinstance(component, str):
            component = tuple(np.ravel(component).tolist())
        sign = 1 if isinstance(output, Max) else -1
        return cls(name, sign, field, component, cells)


@dataclass(frozen=True, eq=False)
class Outputs:
    """The outputs and the fields of a problem.

    A linear output i is the sum of the terms t with ``owner[t] == i``. Each is a coefficient times
    the sum of a functional of the dofs and a constant.

    Attributes:
        names: The names of the outputs. A vector has one for each component.
        terms: The functionals, with their coefficients.
        owner: The output of each term.
        components: For each output, its component of a vector that turns with the part, or -1.
        points: For each output, its point. A point in cells that move with the parameters has no
            terms, and is looked up in the physical shape after each solve.
        moving: For each output, whether it is a point in such cells.
        constants: The constant of each term; None if all are zero.
        rates: In time, what the same outputs gain from the unknown's rate of change.
        extremes: The outputs that are extremes. They have no terms.
        fields: The derived fields.
    """

    names: tuple[str, ...]
    terms: Separated
    owner: Array
    components: Array
    points: Array
    moving: Array
    constants: Array | None = None
    rates: "Outputs | None" = None
    extremes: tuple[Extreme, ...] = ()
    fields: tuple[Field, ...] = ()

    @classmethod
    def none(cls, arity: int, size: int, dim: int) -> "Outputs":
        """No outputs, for ``arity`` parameters, ``size`` dofs and ``dim`` coordinates."""
        return cls(
            names=(),
            terms=Separated.sum(arity, size, []),
            owner=np.zeros(0, np.int64),
            components=np.zeros(0, np.int64),
            points=np.zeros((0, dim)),
            moving=np.zeros(0, bool),
        )

    def linear(self) -> "Outputs":
        """The linear terms alone, without all that a decomposed model evaluates on its mesh."""
        nothing_moves = np.zeros_like(self.moving)
        return replace(self, moving=nothing_moves, rates=None, extremes=(), fields=())

    def shapes(self, dof_layout: DofLayout) -> dict[str, tuple[int, ...]]:
        """The shape of the unknown's value, and of each field's, by name."""
        of_fields = {field.name: field.shape for field in self.fields}
        return {UNKNOWN: dof_layout.value_shape} | of_fields
