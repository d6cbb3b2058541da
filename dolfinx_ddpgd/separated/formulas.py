"""Scalar functions of several parameters that do not split, such as one over a determinant."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..base.arrays import Array


class Operation(NamedTuple):
    """One kind of step of a formula.

    Attributes:
        arity: The number of operands.
        value: Takes the operands.
        slopes: Takes the operands and then the value, and gives the derivative by each operand.
            It is None for a condition, whose value is true or false.
    """

    arity: int
    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] | None = None


# In the functions and the table below, a and b are the operands, and y is the value.


def _power_slopes(a: Any, b: Any, y: Any) -> tuple[Any, Any]:
    """The derivatives of ``y = a^b`` by a and by b."""
    by_base = b * a ** (b - 1)
    by_exponent = scipy.special.xlogy(y, a)  # y ln(a), but 0 where y is 0
    return by_base, by_exponent


def _atan2_slopes(a: Any, b: Any, y: Any) -> tuple[Any, Any]:
    """The derivatives of ``y = atan2(a, b)`` by a and by b."""
    squared_radius = a * a + b * b
    return b / squared_radius, -a / squared_radius


def _conditional_slopes(condition: Any, a: Any, b: Any, y: Any) -> tuple[Any, Any, Any]:
    """The derivatives of ``y = a if condition else b`` by the condition, by a and by b."""
    return 0.0, condition, np.logical_not(condition)


# The names are part of the file format. A slope that is true or false counts as 1 or 0.
OPERATIONS = {
    "sum": Operation(2, operator.add, lambda a, b, y: (1.0, 1.0)),
    "product": Operation(2, operator.mul, lambda a, b, y: (b, a)),
    "division": Operation(2, np.divide, lambda a, b, y: (1 / b, -y / b)),
    "power": Operation(2, np.float_power, _power_slopes),
    "abs": Operation(1, np.abs, lambda a, y: (np.sign(a),)),
    "sqrt": Operation(1, np.sqrt, lambda a, y: (0.5 / y,)),
    "exp": Operation(1, np.exp, lambda a, y: (y,)),
    "ln": Operation(1, np.log, lambda a, y: (1 / a,)),
    "erf": Operation(1, scipy.special.erf, lambda a, y: (2 / np.sqrt(np.pi) * np.exp(-a * a),)),
    "cos": Operation(1, np.cos, lambda a, y: (-np.sin(a),)),
    "sin": Operation(1, np.sin, lambda a, y: (np.cos(a),)),
    "tan": Operation(1, np.tan, lambda a, y: (1 + y * y,)),
    "cosh": Operation(1, np.cosh, lambda a, y: (np.sinh(a),)),
    "sinh": Operation(1, np.sinh, lambda a, y: (np.cosh(a),)),
    "tanh": Operation(1, np.tanh, lambda a, y: (1 - y * y,)),
    "acos": Operation(1, np.arccos, lambda a, y: (-1 / np.sin(y),)),
    "asin": Operation(1, np.arcsin, lambda a, y: (1 / np.cos(y),)),
    "atan": Operation(1, np.arctan, lambda a, y: (1 / (1 + a * a),)),
    "atan2": Operation(2, np.arctan2, _atan2_slopes),
    "minvalue": Operation(2, np.minimum, lambda a, b, y: (a <= b, a > b)),
    "maxvalue": Operation(2, np.maximum, lambda a, b, y: (a >= b, a < b)),
    "conditional": Operation(3, np.where, _conditional_slopes),
    "lt": Operation(2, np.less),
    "le": Operation(2, np.less_equal),
    "gt": Operation(2, np.greater),
    "ge": Operation(2, np.greater_equal),
    "eq": Operation(2, np.equal),
    "ne": Operation(2, np.not_equal),
    "andcondition": Operation(2, np.logical_and),
    "orcondition": Operation(2, np.logical_or),
    "notcondition": Operation(1, np.logical_not),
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
        unknown = set(self.operations) - set(OPERATIONS)
        if unknown:
            raise ValueError(f"a formula has the unknown operation {unknown.pop()!r}")

    def __call__(self, *arguments: Array) -> Array:
        """The formula's values, for arguments of one shape."""
        # The branch that a condition does not take may divide by zero.
        with np.errstate(all="ignore"):
            entries = self._entries(arguments)
        return np.asarray(entries[-1], float)

    def slopes(self, *arguments: Array) -> Array:
        """The formula's derivative by each argument, as rows, by reverse-mode differentiation."""
        first_result = len(arguments) + len(self.numbers)
        with np.errstate(all="ignore"):
            entries = self._entries(arguments)
            # The derivative of the last entry by each entry.
            by_entry = np.zeros((len(entries), *arguments[0].shape))
            by_entry[-1] = 1
            for step in reversed(range(len(self.operations))):
                operation = OPERATIONS[self.operations[step]]
                if operation.slopes is None:
                    continue
                operands = self.operands[step]
                result = first_result + step
                inputs = [entries[i] for i in operands]
                slopes = operation.slopes(*inputs, entries[result])
                by_result = by_entry[result]
                for operand, slope in zip(operands, slopes, strict=True):
                    # A branch that is not taken adds nothing, even if its slope is NaN.
                    by_entry[operand] += np.where(by_result != 0, by_result * slope, 0.0)
        return by_entry[: len(arguments)]

    def _entries(self, arguments: tuple[Array, ...]) -> list[Any]:
        """The arguments, the numbers, and the result of every step."""
        entries = [*arguments, *self.numbers]
        for name, operands in zip(self.operations, self.operands, strict=True):
            inputs = [entries[i] for i in operands]
            entries.append(OPERATIONS[name].value(*inputs))
        return entries
