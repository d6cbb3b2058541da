"""Parameters: their ranges, their grids, and samples of the box that they span."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.arguments import finite_number, listed, real_array, whole_number
from ..base.arrays import Array
from ..base.named import by_name

__all__ = ["Parameter"]

Values: TypeAlias = Mapping[str, ArrayLike] | ArrayLike  # by name, or in order

# The error of linear interpolation on this many points is far below the paper's thresholds.
_DEFAULT_POINTS = 2001
# The chance that a trial moves to a landmark, in each of two draws.
_CHANCE_OF_A_LANDMARK = 0.2
# The chance that a trial sets a parameter to zero, if its range allows that.
_CHANCE_OF_ZERO = 0.25
# The number of parameters whose values a message shows.
_MOST_DESCRIBED = 8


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
        # The class is frozen, so the checked values are set past its guard.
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
            points = whole_number(self.points, f"{who}: points", least=2)
            object.__setattr__(self, "points", points)


def at_fractions(parameter: Parameter, fractions: Array, log: bool | None = None) -> Array:
    """The values at these fractions of a parameter's range.

    ``log`` says whether the fractions are of the logarithm. By default the parameter's scale does.
    """
    if log is None:
        log = parameter.scale == "log"
    low = parameter.low
    high = parameter.high
    if log:
        ratio = high / low
        values = low * ratio**fractions
    else:
        values = low * (1 - fractions) + high * fractions
    # Round-off must neither leave the range nor miss its end.
    return np.where(fractions >= 1, high, np.clip(values, low, high))


def spans_decades(parameter: Parameter) -> bool:
    """Whether the range is positive and wide, whatever scale was declared."""
    return parameter.low > 0 and parameter.high > 4 * parameter.low


def collocation_grid(parameter: Parameter) -> Array:
    """The points at which ``Nodal`` and ``Clustered`` know their parametric modes."""
    if parameter.points is not None:
        return at_fractions(parameter, np.linspace(0, 1, parameter.points))
    fractions = np.linspace(0, 1, _DEFAULT_POINTS)
    return at_fractions(parameter, fractions, log=spans_decades(parameter))


class Box:
    """The product of P parameters' ranges. A point of it is a row of P values.

    Args:
        parameters: The parameters, in the order of a point's values.
        landmarks: Values that trials must visit often, as rows, with NaN where any will do.
    """

    def __init__(self, parameters: Sequence[Parameter], landmarks: Array | None = None) -> None:
        self.parameters = tuple(parameters)
        self.landmarks = np.zeros((0, len(parameters))) if landmarks is None else landmarks
        self.names = [parameter.name for parameter in parameters]
        self.low = np.array([parameter.low for parameter in parameters])
        self.high = np.array([parameter.high for parameter in parameters])

        magnitudes = np.maximum(np.abs(self.low), np.abs(self.high))
        self._least_accepted = self.low - _slack(self.low, magnitudes)
        self._most_accepted = self.high + _slack(self.high, magnitudes)

    # Points of the box.

    def at(self, fractions: Array, by_decades: bool = False) -> Array:
        """The points at these fractions of each range, shape ``(n, P)``.

        With ``by_decades``, a wide positive range counts as logarithmic, whatever its scale.
        """
        points = np.empty(fractions.shape)
        for k, parameter in enumerate(self.parameters):
            log = parameter.scale == "log" or (by_decades and spans_decades(parameter))
            points[:, k] = at_fractions(parameter, fractions[:, k], log)
        return points

    @property
    def centre(self) -> Array:
        """The middle of each range, shape ``(1, P)``; the geometric mean of a log or wide range."""
        halves = np.full((1, len(self.names)), 0.5)
        return self.at(halves, by_decades=True)

    def corners(self, rng: np.random.Generator, most: int, varied: Array | None = None) -> Array:
        """All corners if there are at most ``most``, else the two extreme ones and random ones.

        Parameters that are not among ``varied`` stay at the centre.
        """
        if varied is None:
            varied = np.arange(len(self.names))
        if 2 ** len(varied) <= most:
            choices = itertools.product([False, True], repeat=len(varied))
            at_high_end = np.array(list(choices), bool)
        else:
            at_high_end = rng.random((most, len(varied))) < 0.5
            at_high_end[0] = False
            at_high_end[1] = True
        points = np.repeat(self.centre, len(at_high_end), axis=0)
        points[:, varied] = np.where(at_high_end, self.high[varied], self.low[varied])
        return points

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """A Latin hypercube that crowds towards the faces, where approximations are worst.

        Half of the points take a wide positive range by decades, so neither end is missed.
        """
        shape = (count, len(self.names))
        strata = rng.random(shape).argsort(axis=0)  # a random permutation in each column
        uniform = (strata + rng.random(shape)) / count
        fractions = (1 - np.cos(np.pi * uniform)) / 2  # as dense as Chebyshev points
        by_decades = self.at(fractions[::2], by_decades=True)
        as_declared = self.at(fractions[1::2])
        return np.vstack([by_decades, as_declared])

    def trials(self, rng: np.random.Generator, count: int) -> Array:
        """Samples that also visit the landmarks, and zero, as when a large load is switched off."""
        points = self.sample(rng, count)
        may_be_zero = (self.low <= 0) & (self.high >= 0)
        if may_be_zero.any():
            drawn = rng.random(points.shape) < _CHANCE_OF_ZERO
            points = np.where(may_be_zero & drawn, 0.0, points)
        return self.with_landmarks(rng, points)

    def with_landmarks(self, rng: np.random.Generator, points: Array) -> Array:
        """Move some points to a landmark, and a few of them to two, of different parameters."""
        if not len(self.landmarks):
            return points
        for _ in range(2):
            landmarks = rng.choice(self.landmarks, len(points))
            moves = rng.random((len(points), 1)) < _CHANCE_OF_A_LANDMARK
            points = np.where(moves & ~np.isnan(landmarks), landmarks, points)
        return points

    def at_landmarks(self, rng: np.random.Generator, most: int, varied: Array) -> Array:
        """Points at up to ``most`` of the landmarks that give a value to a ``varied`` parameter."""
        is_free = np.isnan(self.landmarks[:, varied])
        landmarks = self.landmarks[~is_free.all(axis=1)]
        if not len(landmarks):
            return landmarks
        # Neighbouring landmarks are alike, so every other one is enough.
        stride = max(2, math.ceil(len(landmarks) / most))
        landmarks = landmarks[::stride]
        samples = self.sample(rng, len(landmarks))
        return np.where(np.isnan(landmarks), samples, landmarks)

    def describe(self, point: Array, varied: Iterable[int] | None = None) -> str:
        """``k = 3, h = 0.5`` for a message: the ``varied`` parameters, or by default all."""
        shown = list(range(len(self.names)) if varied is None else varied)
        if not shown:
            return "any parameter values"
        words = [f"{self.names[k]} = {point[k]:.6g}" for k in shown[:_MOST_DESCRIBED]]
        if len(shown) > _MOST_DESCRIBED:
            words.append("...")
        return ", ".join(words)

    # A caller's values.

    def holds(self, values: Array) -> Array:
        """Whether each value lies in its parameter's range, or misses it by round-off."""
        inside = (values >= self._least_accepted) & (values <= self._most_accepted)
        if inside.all():
            return inside
        # An end of a range may have passed through single precision.
        with np.errstate(over="ignore"):
            for end in (self.low, self.high):
                inside |= np.isfinite(values) & (values == end.astype(np.float32))
        return inside

    def read(self, values: Any, many: bool = False) -> Array:
        """A caller's values, by name or in order, checked and clipped into the box.

        Returns:
            One point, shape ``(P,)``; or with ``many``, points, shape ``(n, P)``.
        """
        named = by_name(values, self.names)
        if named is None:
            array = self._read_in_order(values, many)
        else:
            array = self._read_by_name(named, many)

        expected_axes = 2 if many else 1
        if array.ndim != expected_axes or array.shape[-1] != len(self.names):
            rows_of = "rows of " if many else ""
            raise ValueError(
                f"expected {rows_of}{len(self.names)} values, for {listed(self.names)}, "
                f"but got shape {array.shape}"
            )

        # This is on the path of every solve: np.clip is slower, and most values need no change.
        clipped = np.minimum(np.maximum(array, self.low), self.high)
        if (clipped != array).any():
            self._require_inside(array)
        return clipped

    def _require_inside(self, array: Array) -> None:
        """Refuse the first value of a point, or of rows of points, that is outside its range."""
        points = np.atleast_2d(array)
        outside = np.argwhere(~self.holds(points))
        if not len(outside):
            return
        row, k = outside[0]
        value = float(points[row, k])
        shown = "NaN" if math.isnan(value) else value
        where = f"sample {row}: " if array.ndim == 2 else ""
        raise ValueError(
            f'{where}parameter "{self.names[k]}" is {shown}, '
            f"outside its range [{self.low[k]:g}, {self.high[k]:g}]; "
            "pass a value inside, or train with a wider range"
        )

    def _read_in_order(self, values: Any, many: bool) -> Array:
        """Values without names as an array. The axis of a single parameter may be left out."""
        array = real_array(values, "parameter values")
        count = len(self.names)
        if not many:
            if array.ndim == 0 and count == 1:
                return array.reshape(1)
        elif array.ndim == 1 and (count == 1 or not array.size):
            return array.reshape(len(array), count)
        return array

    def _read_by_name(self, values: Mapping[str, Any], many: bool) -> Array:
        """A number or a column for each name as an array. A number holds for all rows."""
        keys = list(values.keys())
        if len(keys) != len(self.names) or not all(name in values for name in self.names):
            raise self._wrong_names(values)
        in_order = [values[name] for name in self.names]
        if not many and all(isinstance(value, float) for value in in_order):
            return np.array(in_order, float)

        columns = {}
        for name, value in zip(self.names, in_order, strict=True):
            columns[name] = real_array(value, f'the values of "{name}"')
        _check_shapes(columns, many)
        array = np.array(np.broadcast_arrays(*columns.values())).T
        return np.atleast_2d(array) if many else array

    def _wrong_names(self, values: Mapping[str, Any]) -> Exception:
        """The error for values whose names are not exactly the parameters'."""
        keys = list(values.keys())
        if any(isinstance(key, Parameter) for key in keys):
            return TypeError("values are keyed by name, not by Parameter; use parameter.name")
        known = set(self.names)
        unknown = [key for key in keys if key not in known]
        missing = [name for name in self.names if name not in values]
        faults = []
        if unknown:
            faults.append(f"unknown parameter {listed(unknown)}")
        if missing:
            faults.append(f"missing parameter {listed(missing)}")
        return ValueError(f"{'; '.join(faults)}; the model takes {listed(self.names)}")


def _slack(ends: Array, magnitudes: Array) -> Array:
    """How far a value may lie beyond these ends of ranges whose values have these magnitudes.

    Round-off in a caller's own grid, such as exp(log(high)) or high - width, is no mistake.
    """
    round_off = 1e-13 * magnitudes
    # The small end of a range over many decades must still keep nine digits.
    return np.where(ends == 0, round_off, np.minimum(round_off, 1e-9 * np.abs(ends)))


def _check_shapes(columns: dict[str, Array], many: bool) -> None:
    """Refuse anything but numbers and, if ``many``, vectors of one length."""
    shapes = {name: column.shape for name, column in columns.items() if column.ndim}
    if not shapes:
        return
    distinct = set(shapes.values())
    if many and len(distinct) == 1 and len(distinct.pop()) == 1:
        return
    wanted = "1D arrays of one length" if many else "one number (sweep takes arrays)"
    raise ValueError(f"each parameter needs {wanted}, but the shapes are {shapes!r:.200}")
