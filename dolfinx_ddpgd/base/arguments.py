"""Reading a caller's numbers, and naming things in messages.

The argument ``what`` of a reader names the value. Each error message starts with it.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Array


def finite_number(value: Any, what: str) -> float:
    """``value`` as a finite float, or an error that starts with ``what``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not _is_real(value):
        raise TypeError(f"{what} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{what} is {value}; pass a finite number, not NaN or infinity")
    return float(value)


def whole_number(value: Any, what: str, least: int) -> int:
    """``value`` as an integer of at least ``least``, or an error that starts with ``what``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{what} must be at least {least}, not {value}")
    return int(value)


def fraction(value: Any, what: str) -> float:
    """``value`` as a tolerance, strictly between 0 and 1."""
    number = finite_number(value, what)
    if not 0 < number < 1:
        raise ValueError(f"{what} must lie between 0 and 1, not {value}")
    return number


def real_array(values: Any, what: str) -> Array:
    """``values`` as a new array of floats; text and complex numbers are refused."""
    if np.ma.is_masked(values):
        raise ValueError(f"{what} have masked entries; fill them in, or leave them out")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{what} must be numbers in rows of equal length") from None
    if array.dtype.kind not in "iuf" and not _holds_real_objects(array):
        raise TypeError(f"{what} must be real numbers, not {values!r:.80}")
    return array.astype(float)


def _holds_real_objects(array: Array) -> bool:
    """Whether an array holds real numbers as Python objects, as a data frame's column may."""
    if array.dtype != object or not array.size:
        return False
    return all(_is_real(entry) for entry in array.flat)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def labelled(name: str, unit: str) -> str:
    """``k [W/m/K]`` for the head of a column or for an axis."""
    return f"{name} [{unit}]" if unit else name


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names in quotes for a message, cut short after ``most`` of them."""
    if not len(names):
        return "none"
    text = ", ".join(f'"{name}"' for name in names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text
