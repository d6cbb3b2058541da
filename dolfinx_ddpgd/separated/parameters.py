"""Parameters: their ranges, their grids, and samples of the box that they span."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.arguments import finite_number, listed, real_array, whole_number
from ..base.arrays import Array
from ..base.named import by_name

__all__ = ["Parameter"]

Values: TypeAlias = Mapping[str, ArrayLike] | ArrayLike  # by name, or in order

# Linear interpolation on this many points is far below the paper's thresholds.
_DEFAULT_POINTS = 2001
_AT_LANDMARKS = 0.2  # share of the trials, in each of two draws


@dataclass(frozen=True)
class Parameter:
    """A named scalar that ranges over ``[low, high]``.

    Args:
        name: The key of its value in ``Model.solve``.
        low: Its smallest value.
        high: Its largest value.
        scale: ``"log"`` for a range over decades, else ``"linear"``.
        points: The number of collocation points of ``Nodal`` and ``Clustered``, uniform in
            ``scale``, between which their modes are interpolated linearly. ``None`` leaves the
            grid to the library. Block PGD picks its own points and does not interpolate.
        unit: A label for summaries, plots and tables. Nothing is converted.
    """

    name: str
    low: float
    high: float
    _: KW_ONLY
    scale: str = "linear"
    points: int | None = None
    unit: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"a parameter's name must be a string, not {self.name!r}")
        if not self.name:
            raise ValueError("a parameter's name must not be empty")
        who = f'parameter "{self.name}"'
        object.__setattr__(self, "low", finite_number(self.low, f"{who}: low"))
        object.__setattr__(self, "high", finite_number(self.high, f"{who}: high"))
        if self.low >= self.high:
            raise ValueError(
                f"{who}: the range [{self.low:g}, {self.high:g}] is reversed or empty; "
                "pass low < high"
            )
        if self.scale not in ("linear", "log"):
            raise ValueError(f'{who}: scale must be "linear" or "log", not {self.scale!r}')
        if self.scale == "log" and self.low <= 0:
            raise ValueError(f'{who}: scale="log" needs low > 0, not {self.low:g}')
        if not isinstance(self.unit, str):
            raise TypeError(f"{who}: unit must be a string, not {self.unit!r}")
        if self.points is not None:
            object.__setattr__(self, "points", whole_number(self.points, f"{who}: points", 2))


def at_fractions(parameter: Parameter, fractions: Array, log: bool | None = None) -> Array:
    """The values at these fractions of the range, in the parameter's scale unless ``log`` says."""
    low, high = parameter.low, parameter.high
    if parameter.scale == "log" if log is None else log:
        values = low * (high / low) ** fractions
    else:
        values = low * (1 - fractions) + high * fractions
    return np.where(fractions >= 1, high, np.clip(values, low, high))


def spans_decades(parameter: Parameter) -> bool:
    """Whether the range is positive and wide, whatever scale was declared."""
    return parameter.low > 0 and parameter.high > 4 * parameter.low


def collocation_grid(parameter: Parameter) -> Array:
    """The points at which ``Nodal`` and ``Clustered`` know their parametric modes."""
    if parameter.points is not None:
        return at_fractions(parameter, np.linspace(0, 1, parameter.points))
    return at_fractions(parameter, np.linspace(0, 1, _DEFAULT_POINTS), spans_decades(parameter))


class Box:
    """The product of some parameters' ranges. A point of it is a row of values.

    Args:
        parameters: Those parameters.
        landmarks: Values that trials must visit often, as rows, with NaN where any will do.
    """

    def __init__(self, parameters: Sequence[Parameter], landmarks: Array | None = None) -> None:
        self.parameters = tuple(parameters)
        self.landmarks = np.zeros((0, len(parameters))) if landmarks is None else landmarks
        self.names = [p.name for p in parameters]
        self.low = np.array([p.low for p in parameters])
        self.high = np.array([p.high for p in parameters])
        # Round-off in a caller's own grid, such as exp(log(high)) or high - width, is no mistake.
        round_off = 1e-13 * np.maximum(np.abs(self.low), np.abs(self.high))
        self._least = self.low - np.minimum(
            round_off, 1e-9 * np.abs(self.low) + (self.low == 0) * round_off
        )
        self._most = self.high + np.minimum(
            round_off, 1e-9 * np.abs(self.high) + (self.high == 0) * round_off
        )

    def at(self, fractions: Array, by_decades: bool = False) -> Array:
        """The points at these fractions of each range, shape ``(n, P)``."""
        values = np.empty(fractions.shape)
        for k, p in enumerate(self.parameters):
            values[:, k] = at_fractions(
                p, fractions[:, k], (by_decades and spans_decades(p)) or None
            )
        return values

    @property
    def centre(self) -> Array:
        """A typical point, shape ``(1, P)``."""
        return self.at(np.full((1, len(self.names)), 0.5), by_decades=True)

    def corners(self, rng: np.random.Generator, most: int, varied: Array | None = None) -> Array:
        """All corners if there are at most ``most``, else the two extreme and random ones."""
        varied = np.arange(len(self.names)) if varied is None else varied
        if 2 ** len(varied) <= most:
            high = np.array(list(itertools.product([False, True], repeat=len(varied))), bool)
        else:
            high = rng.random((most, len(varied))) < 0.5
            high[0], high[1] = False, True
        values = np.repeat(self.centre, len(high), axis=0)
        values[:, varied] = np.where(high, self.high[varied], self.low[varied])
        return values

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """A Latin hypercube that crowds towards the faces, where approximations are worst.

        Every other point takes a wide positive range by decades, so neither end is missed.
        """
        shape = (count, len(self.names))
        strata = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / count
        fractions = (1 - np.cos(np.pi * strata)) / 2
        return np.vstack([self.at(fractions[::2], by_decades=True), self.at(fractions[1::2])])

    def trials(self, rng: np.random.Generator, count: int) -> Array:
        """Samples in which some parameters are zero, as when a large load is switched off."""
        points, may = self.sample(rng, count), (self.low <= 0) & (self.high >= 0)
        if may.any():
            points = np.where(may & (rng.random(points.shape) < 0.25), 0.0, points)
        return self.with_landmarks(rng, points)

    def with_landmarks(self, rng: np.random.Generator, points: Array) -> Array:
        """Move some points to a landmark, and a few of them to two, of different parameters."""
        for _ in range(2 if len(self.landmarks) else 0):
            marks = rng.choice(self.landmarks, len(points))
            moved = rng.random((len(points), 1)) < _AT_LANDMARKS
            points = np.where(moved & ~np.isnan(marks), marks, points)
        return points

    def at_landmarks(self, rng: np.random.Generator, most: int, varied: Array) -> Array:
        """Points at a fair share of those landmarks that give a value to a ``varied`` parameter."""
        marks = self.landmarks[~np.isnan(self.landmarks[:, varied]).all(axis=1)]
        if not len(marks):
            return marks
        marks = marks[:: max(2, math.ceil(len(marks) / most))]
        return np.where(np.isnan(marks), self.sample(rng, len(marks)), marks)

    def describe(self, point: Array, varied: Any = None) -> str:
        """``k = 3, h = 0.5`` for a message."""
        shown = list(range(len(self.names)) if varied is None else varied)
        words = [f"{self.names[k]} = {point[k]:.6g}" for k in shown[:8]]
        return ", ".join(words + ["..."] * (len(shown) > 8)) or "any parameter values"

    def holds(self, values: Array) -> Array:
        """Whether each value lies in its parameter's range, or misses it by round-off."""
        inside = (values >= self._least) & (values <= self._most)
        if not inside.all():
            with np.errstate(over="ignore"):  # a bound may have passed through single precision
                for bound in (self.low, self.high):
                    inside |= np.isfinite(values) & (values == bound.astype(np.float32))
        return inside

    def read(self, values: Any, many: bool = False) -> Array:
        """A caller's values, by name or in order, as one checked point or as ``(n, P)`` points."""
        count = len(self.names)
        if (named := by_name(values, self.names)) is not None:
            array = self._by_name(named, many)
        else:
            array = real_array(values, "parameter values")
            if array.ndim == many and (count == 1 or (many and not array.size)):
                array = array.reshape(len(array) if many else -1, count)[slice(None) if many else 0]
        if array.ndim != 1 + many or array.shape[-1] != count:
            raise ValueError(
                f"expected {'rows of ' if many else ''}{count} values, for {listed(self.names)}, "
                f"but got shape {array.shape}"
            )
        inside = self.holds(array)
        if not inside.all():
            *row, k = np.argwhere(~inside)[0]
            value = float(array[(*row, k)])
            raise ValueError(
                (f"sample {row[0]}: " if many else "")
                + f'parameter "{self.names[k]}" is {"NaN" if math.isnan(value) else value}, '
                f"outside its range [{self.low[k]:g}, {self.high[k]:g}]; "
                "pass a value inside, or train with a wider range"
            )
        return np.minimum(np.maximum(array, self.low), self.high)

    def _by_name(self, values: Mapping[str, Any], many: bool) -> Array:
        keys = list(values.keys())
        if len(keys) != len(self.names) or not all(name in values for name in self.names):
            if any(isinstance(key, Parameter) for key in keys):
                raise TypeError("values are keyed by name, not by Parameter; use parameter.name")
            known = set(self.names)
            unknown = [key for key in keys if key not in known]
            missing = [name for name in self.names if name not in values]
            faults = [f"unknown parameter {listed(unknown)}"] * bool(unknown)
            faults += [f"missing parameter {listed(missing)}"] * bool(missing)
            raise ValueError(f"{'; '.join(faults)}; the model takes {listed(self.names)}")
        given = [values[name] for name in self.names]
        if not many and all(isinstance(value, float) for value in given):
            return np.array(given, float)
        columns = [
            real_array(value, f'the values of "{name}"')
            for name, value in zip(self.names, given, strict=True)
        ]
        shapes = {column.shape for column in columns} - {()}
        if len(shapes) > many or any(len(shape) > 1 for shape in shapes):
            found = {name: c.shape for name, c in zip(self.names, columns, strict=True) if c.ndim}
            wanted = "1D arrays of one length" if many else "one number (sweep takes arrays)"
            raise ValueError(f"each parameter needs {wanted}, but the shapes are {found!r:.200}")
        array = np.array(np.broadcast_arrays(*columns)).T
        return np.atleast_2d(array) if many else array
