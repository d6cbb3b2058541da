"""Reading and checking a run's times and inputs, which are the parameter values at those times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arguments import listed, real_array
from ..base.arrays import Array
from ..base.named import by_name
from ..separated.parameters import Box


def read_times(argument: Any) -> Array:
    """A caller's times as an array. They never fall; a repeated time marks a jump."""
    times = real_array(argument, "times")
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError(f"times must be a 1D array of finite numbers, not {argument!r:.60}")
    backwards = np.flatnonzero(np.diff(times) < 0)
    if backwards.size:
        i = backwards[0]
        raise ValueError(
            f"times go backwards, from {times[i]:g} to {times[i + 1]:g} at index {i + 1}; sort "
            "them, and repeat a time for a jump"
        )
    return times


def read_inputs(box: Box, argument: Any, time_count: int, constant: Array) -> Array:
    """A caller's parameter values at each time, shape ``(time_count, P)``.

    Args:
        box: The parameters and their ranges.
        argument: Values by name, each a number or one for each time; one point; or rows of points.
        time_count: The number of times.
        constant: The indices of the parameters that may not change during a run.
    """
    named = by_name(argument, box.names)
    if named is None:
        names_of_series = set()
        has_rows = np.ndim(real_array(argument, "parameter values")) == 2
    else:
        names_of_series = _names_of_series(box, named, time_count)
        has_rows = True
    values = np.atleast_2d(box.read(argument, many=has_rows and bool(box.names)))
    if len(values) not in (1, time_count):
        raise ValueError(f"there are {len(values)} rows of values for {time_count} times")

    # A table has to repeat a constant in every row. Only in a dictionary is a series a mistake
    # even if its values are equal.
    meant_to_change = names_of_series if isinstance(argument, Mapping) else set()
    _require_constant(box, values, constant, meant_to_change)
    return np.ascontiguousarray(np.broadcast_to(values, (time_count, len(box.names))))


def _names_of_series(box: Box, named: Any, time_count: int) -> set[str]:
    """The parameters that have a value for each time. All others must have one number."""
    names = set()
    for name in box.names:
        if name not in named:
            continue
        shape = np.shape(real_array(named[name], f'the values of "{name}"'))
        if shape == (time_count,):
            names.add(name)
        elif shape != ():
            raise ValueError(
                f'"{name}" has shape {shape}, but there are {time_count} times; pass one number, '
                "or one for each time"
            )
    return names


def _require_constant(box: Box, values: Array, constant: Array, meant_to_change: set[str]) -> None:
    """Refuse a run in which a parameter of the operator or of the mass changes."""
    changing = []
    for k in constant:
        name = box.names[k]
        if name in meant_to_change or np.ptp(values[:, k]) > 0:
            changing.append(name)
    if changing:
        raise ValueError(
            f"parameter {listed(changing)} changes the operator or the mass, so it must be one "
            "number in a run; start a new run from history[-1] where it changes"
        )
