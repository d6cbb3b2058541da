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
from ..space.element import Element

UNKNOWN = "u"  # its name beside those of the fields


@dataclass(frozen=True, eq=False)
class Field:
    """A field that is affine in the unknown, such as a stress: ``table @ (1, u, grad u, ...)``.

    Attributes:
        name: The user's.
        shape: That of its value at a point.
        order: That of the highest derivative that it reads.
        element: The table is known at this element's points in each cell. Where it differs among
            them, the field is interpolated.
        kinds: For each cell and each of those points, its place in the table.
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
        """The number of its values at a point."""
        return math.prod(self.shape)


class Measure(NamedTuple):
    """The scalar that stands for a field's values v: ``matrix @ v``, or the norm of that."""

    matrix: Array
    is_norm: bool
    label: str

    def __call__(self, values: Array) -> Array:
        """For flattened values along the last axis."""
        mapped = values @ self.matrix.T
        return np.sqrt(np.einsum("...i,...i", mapped, mapped)) if self.is_norm else mapped[..., 0]

    def slope(self, value: Array) -> Array:
        """Its derivative by one flattened value."""
        if not self.is_norm:
            return self.matrix[0]
        return (self.matrix @ value) @ self.matrix / (float(self(value)) or 1.0)


def measure(name: str, shape: tuple[int, ...], component: Any) -> Measure:
    """A caller's ``component`` of a field of this shape."""
    every = np.eye(math.prod(shape))
    if component is None:
        return Measure(every, len(every) > 1, f"|{name}|" if len(every) > 1 else name)
    if isinstance(component, str):
        if component != "von_mises" or shape not in ((2, 2), (3, 3)):
            raise ValueError(
                f'component="{component}", but "{name}" has shape {shape}; pass indices, or '
                '"von_mises" for a 2 x 2 or 3 x 3 tensor'
            )
        # A plane stress is one whose third row and column are zero.
        tensors = np.pad(every.reshape(-1, *shape), ((0, 0), *[(0, 3 - shape[0])] * 2))
        deviators = tensors - np.trace(tensors, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
        return Measure(np.sqrt(1.5) * deviators.reshape(-1, 9).T, True, f"von Mises {name}")
    index = tuple(component) if isinstance(component, tuple | list) else (component,)
    sizes = shape or (1,)
    if len(index) != len(sizes) or not all(
        isinstance(i, Integral) and 0 <= int(i) < size for i, size in zip(index, sizes, strict=True)
    ):
        has = f"{len(every)} components" if len(shape) < 2 else f"shape {shape}"
        raise ValueError(f"component={component}, but the field has {has}")
    label = f"{name}[{', '.join(map(str, index))}]" if shape else name
    return Measure(every[[np.ravel_multi_index(index, sizes)]], False, label)


@dataclass(frozen=True, eq=False)
class Extreme:
    """An output that is the largest or the smallest value of a field.

    Attributes:
        name: The output's.
        sign: 1 for the largest, -1 for the smallest.
        field: The field's name.
        component: See ``measure``.
        cells: Those to look in; None for all.
    """

    name: str
    sign: int
    field: str
    component: tuple[int, ...] | str | None
    cells: Array | None

    @classmethod
    def of(
        cls, name: str, given: Max | Min, shapes: dict[str, tuple[int, ...]], cells: Array | None
    ) -> "Extreme":
        """A caller's output, checked against the shapes of the fields."""
        field, component = UNKNOWN if given.field is None else given.field, given.component
        try:
            measure(field, shape_of(field, shapes), component)
        except ValueError as fault:
            raise ValueError(f'output "{name}": {fault}') from None
        if component is not None and not isinstance(component, str):
            component = tuple(np.ravel(component).tolist())
        return cls(name, 1 if isinstance(given, Max) else -1, field, component, cells)


def shape_of(field: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """That of a field that a caller names."""
    if not isinstance(field, str) or field not in shapes:
        raise ValueError(
            f'unknown field "{field!s:.60}"; there are {listed(list(shapes))}, and others are '
            "defined with fields="
        )
    return shapes[field]


@dataclass(frozen=True, eq=False)
class Outputs:
    """The outputs and the fields of a problem.

    A linear output i is the sum of the terms t with ``owner[t] == i``. Each is a coefficient times
    the sum of a functional of the dofs and a constant.

    Attributes:
        names: Of the outputs. A vector has one for each component.
        terms: The functionals, with their coefficients.
        owner: The output of each term.
        components: For each output, its component of a vector that turns with the part, or -1.
        points: For each output, its point. A point in cells that move with the parameters has no
            terms, and is looked up in the physical shape after each solve.
        moving: Whether it is such a point.
        constants: That of each term; None if all are zero.
        rates: In time, what the same outputs gain from the unknown's rate of change.
        extremes: The outputs that are extremes. They have no terms.
        fields: The fields.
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
        """No outputs of a part with so many parameters, dofs and coordinates."""
        empty = np.zeros(0, np.int64)
        return cls((), Separated.sum(arity, size, []), empty, empty, np.zeros((0, dim)), empty > 0)

    def linear(self) -> "Outputs":
        """Without all that a decomposed model evaluates on its whole mesh."""
        return replace(self, moving=self.moving & False, rates=None, extremes=(), fields=())

    def shapes(self, components: int) -> dict[str, tuple[int, ...]]:
        """Those of an unknown with so many components, and of the fields."""
        own = (components,) if components > 1 else ()
        return {UNKNOWN: own} | {field.name: field.shape for field in self.fields}
