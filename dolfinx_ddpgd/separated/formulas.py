"""Scalar functions of several parameters that do not split, such as one over a determinant."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..base.arrays import Array


class Operation(NamedTuple):
    """A function, and its derivative by each operand, given the operands and then its value."""

    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] = lambda *_: ()

    @property
    def arity(self) -> int:
        """The number of operands."""
        return 3 if self.value is np.where else getattr(self.value, "nin", 2)


# The names are part of the file format.
OPERATIONS = {
    "sum": Operation(operator.add, lambda a, b, y: (1.0, 1.0)),
    "product": Operation(operator.mul, lambda a, b, y: (b, a)),
    "division": Operation(np.divide, lambda a, b, y: (1 / b, -y / b)),
    "power": Operation(
        np.float_power, lambda a, b, y: (b * a ** (b - 1), scipy.special.xlogy(y, a))
    ),
    "abs": Operation(np.abs, lambda a, y: (np.sign(a),)),
    "sqrt": Operation(np.sqrt, lambda a, y: (0.5 / y,)),
    "exp": Operation(np.exp, lambda a, y: (y,)),
    "ln": Operation(np.log, lambda a, y: (1 / a,)),
    "erf": Operation(scipy.special.erf, lambda a, y: (2 / np.sqrt(np.pi) * np.exp(-a * a),)),
    "cos": Operation(np.cos, lambda a, y: (-np.sin(a),)),
    "sin": Operation(np.sin, lambda a, y: (np.cos(a),)),
    "tan": Operation(np.tan, lambda a, y: (1 + y * y,)),
    "cosh": Operation(np.cosh, lambda a, y: (np.sinh(a),)),
    "sinh": Operation(np.sinh, lambda a, y: (np.cosh(a),)),
    "tanh": Operation(np.tanh, lambda a, y: (1 - y * y,)),
    "acos": Operation(np.arccos, lambda a, y: (-1 / np.sin(y),)),
    "asin": Operation(np.arcsin, lambda a, y: (1 / np.cos(y),)),
    "atan": Operation(np.arctan, lambda a, y: (1 / (1 + a * a),)),
    "atan2": Operation(np.arctan2, lambda a, b, y: (b / (a * a + b * b), -a / (a * a + b * b))),
    "minvalue": Operation(np.minimum, lambda a, b, y: (a <= b, a > b)),
    "maxvalue": Operation(np.maximum, lambda a, b, y: (a >= b, a < b)),
    "conditional": Operation(np.where, lambda on, a, b, y: (0.0, on, np.logical_not(on))),
    "lt": Operation(np.less),
    "le": Operation(np.less_equal),
    "gt": Operation(np.greater),
    "ge": Operation(np.greater_equal),
    "eq": Operation(np.equal),
    "ne": Operation(np.not_equal),
    "andcondition": Operation(np.logical_and),
    "orcondition": Operation(np.logical_or),
    "notcondition": Operation(np.logical_not),
}


@dataclass(frozen=True, eq=False)
class Formula:
    """Arithmetic as a list of steps. It is data, so that a file needs no code.

    A step reads earlier entries of a list that starts with the arguments and the numbers, and
    appends its result. The last result is the formula's value.

    Attributes:
        numbers: The literal numbers.
        operations: The name of each step's operation.
        operands: The entries that each step reads.
    """

    numbers: Array
    operations: tuple[str, ...]
    operands: tuple[tuple[int, ...], ...]

    def __post_init__(self) -> None:
        if unknown := set(self.operations) - set(OPERATIONS):
            raise ValueError(f"a formula has the unknown operation {unknown.pop()!r}")

    def __call__(self, *arguments: Array) -> Array:
        """Its values, for arguments of one shape."""
        with np.errstate(all="ignore"):  # as in the branch that a condition does not take
            return np.asarray(self._entries(arguments)[-1], float)

    def slopes(self, *arguments: Array) -> Array:
        """Its derivative by each argument, as rows, by the chain rule from the last step back."""
        with np.errstate(all="ignore"):
            entries = self._entries(arguments)
            by_entry = np.zeros((len(entries), *arguments[0].shape))
            by_entry[-1] = 1
            steps = enumerate(zip(self.operations, self.operands, strict=True))
            for step, (name, operands) in reversed(list(steps)):
                result = len(arguments) + len(self.numbers) + step
                outer = by_entry[result]
                inner = OPERATIONS[name].slopes(*(entries[i] for i in operands), entries[result])
                for i, slope in zip(operands, inner, strict=False):
                    by_entry[i] += np.where(outer != 0, outer * slope, 0.0)
        return by_entry[: len(arguments)]

    def _entries(self, arguments: tuple[Array, ...]) -> list[Any]:
        entries = [*arguments, *self.numbers]
        for name, operands in zip(self.operations, self.operands, strict=True):
            entries.append(OPERATIONS[name].value(*[entries[i] for i in operands]))
        return entries
