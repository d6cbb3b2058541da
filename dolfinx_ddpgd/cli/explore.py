"""A window in which sliders move a field, with the outputs beside them.

Places and sizes in the window are fractions of its width and height, from the lower left corner.
"""

import functools
import math
import textwrap
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import ConvergenceError
from ..io.plotting import Picture, plt
from ..model import Model
from ..problem.outputs import UNKNOWN, measure
from ..separated.parameters import Parameter

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.widgets import Slider

# More sliders than this would overlap.
_MOST_SLIDERS = 20

# The outputs that are listed by name. More would leave the sliders no room.
_MOST_OUTPUTS = 8

# The field fills the left of the window: left, bottom, width and height.
_FIELD_RECTANGLE = (0.05, 0.1, 0.56, 0.8)

# The left edge of the text in the column on the right.
_TEXT_LEFT = 0.68

# The height of the column on the right, which the sliders share with the outputs below them.
_COLUMN_HEIGHT = 0.84

# The height of a slider, and of a line of text.
_LINE_HEIGHT = 0.03

# Few sliders stay together at the top, this far apart.
_WIDEST_SLIDER_SPACING = 0.07

# The backends that show a figure in a browser, and so need no framework for windows.
_BROWSER_BACKENDS = ("webagg", "nbagg", "ipympl")


class Explorer:
    """A figure of a field, with a slider for each parameter and a list of the outputs.

    Text is drawn with ``parse_math=False`` throughout, since a name may hold $ or a backslash.

    Args:
        model: A model on one rank.
        start: Starting values. The other parameters start in the middle of their range. If the
            parameters are too many for the window, those named here get the sliders first.
        field: The name of the field to draw; by default the unknown.
        component: An index, a tuple of indices, or ``"von_mises"``; by default the magnitude.
        deformed: Moves each point by this multiple of the unknown, which is a displacement.

    Attributes:
        values: The present value of each parameter, by name.
        figure: The window's figure.
        sliders: The slider of each parameter that has one, by name.
        outputs: The text that lists the outputs.
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float],
        field: str | None = None,
        component: int | tuple[int, ...] | str | None = None,
        deformed: float | None = None,
    ) -> None:
        self._model = model
        box = model._domain.box
        self.values = dict(zip(box.names, box.centre[0], strict=True))
        self.values.update(start)
        solution = model.solve(self.values)

        self.figure = plt.figure("ddpgd explore", figsize=(10, 5.6), clear=True)
        projection = "3d" if model._domain.dim == 3 else None
        self._axes = self.figure.add_axes(_FIELD_RECTANGLE, projection=projection)

        name, shape = solution._field(field)
        self._derived_fields = [] if name == UNKNOWN else [name]
        self._picture = Picture(name, measure(name, shape, component), deformed)
        self._picture.draw(solution._patches(self._derived_fields), self._axes)

        self.outputs = self.figure.text(
            _TEXT_LEFT, 0.04, "", va="bottom", fontsize=9, parse_math=False
        )
        self.sliders: dict[str, Slider] = {}
        self._add_sliders(start)
        self._redraw()

    @property
    def field(self) -> "Artist":
        """The matplotlib artist that shows the field."""
        return self._picture.artist

    def _add_sliders(self, start: Mapping[str, float]) -> None:
        """Stack the sliders from the top, in the room that the list of outputs leaves."""
        parameters = list(self._model.parameters)
        shown = parameters
        if len(parameters) > _MOST_SLIDERS:
            named_first = sorted(parameters, key=lambda p: p.name not in start)
            shown = named_first[:_MOST_SLIDERS]

        # One line more says how many outputs are left out.
        output_lines = min(len(self._model.output_names), _MOST_OUTPUTS + 1)
        room = _COLUMN_HEIGHT - _LINE_HEIGHT * output_lines
        spacing = min(_WIDEST_SLIDER_SPACING, room / max(len(shown), 1))
        for row, parameter in enumerate(shown):
            self.sliders[parameter.name] = self._slider(parameter, below_top=spacing * row)

        if len(shown) < len(parameters):
            note = f"{len(shown)} of {len(parameters)} parameters; name others to get theirs"
            self.figure.text(_TEXT_LEFT, 0.95, note, fontsize=8)

    def _slider(self, parameter: Parameter, below_top: float) -> "Slider":
        """A parameter's slider, with its name on the left and its value on the right."""
        from matplotlib.widgets import Slider

        value = self.values[parameter.name]
        axes = self.figure.add_axes((0.74, 0.88 - below_top, 0.14, _LINE_HEIGHT))
        slider = Slider(
            axes,
            label="",
            valmin=_slider_position(parameter, parameter.low),
            valmax=_slider_position(parameter, parameter.high),
            valinit=_slider_position(parameter, value),
        )
        slider.label.set(text=parameter.name, parse_math=False)
        slider.valtext.set(text=_value_text(parameter, value), parse_math=False)
        slider.on_changed(functools.partial(self._on_slider_moved, parameter))
        return slider

    def _on_slider_moved(self, parameter: Parameter, position: float) -> None:
        value = _slider_value(parameter, position)
        self.values[parameter.name] = value
        self.sliders[parameter.name].valtext.set_text(_value_text(parameter, value))
        self._redraw()

    def _redraw(self) -> None:
        """Solve at the present values. Show the result and its time, or why there is none."""
        started = time.perf_counter()
        try:
            solution = self._model.solve(self.values)
            outputs = dict(solution.outputs)
        except (ValueError, ConvergenceError) as error:
            self._show_error(error)
        else:
            patches = solution._patches(self._derived_fields)
            milliseconds = 1e3 * (time.perf_counter() - started)
            self._axes.set_title(f"{milliseconds:.1f} ms", fontsize=10)
            self._picture.update(patches)
            self.outputs.set_text(_outputs_text(outputs))
        self.figure.canvas.draw_idle()

    def _show_error(self, error: Exception) -> None:
        """Hide the field and the outputs, which belong to other values, and show the error."""
        self.field.set_visible(False)
        self.outputs.set_text("")
        message = textwrap.fill(str(error), width=90)
        self._axes.set_title(message, fontsize=8, parse_math=False)


def open_window(model: Model, start: Mapping[str, float], **plot_arguments: Any) -> None:
    """Open an ``Explorer`` in a window, and return when that is closed."""
    explorer = Explorer(model, start, **plot_arguments)
    has_windows = explorer.figure.canvas.required_interactive_framework is not None
    backend = plt.get_backend().lower()
    uses_browser = any(name in backend for name in _BROWSER_BACKENDS)
    if not has_windows and not uses_browser:
        raise ValueError(
            "explore needs a screen and a matplotlib backend with windows, such as Tk or Qt; "
            "without them, use `ddpgd solve ... -o field.png`"
        )
    plt.show()


def _slider_position(parameter: Parameter, value: float) -> float:
    """Where a slider stands for a value: at its logarithm, if the parameter's scale is that."""
    return math.log10(value) if parameter.scale == "log" else value


def _slider_value(parameter: Parameter, position: float) -> float:
    """The value for which a slider stands. Round-off never takes it out of the range."""
    value = 10**position if parameter.scale == "log" else position
    return float(np.clip(value, parameter.low, parameter.high))


def _value_text(parameter: Parameter, value: float) -> str:
    return f"{value:.4g} {parameter.unit}"


def _outputs_text(outputs: Mapping[str, float]) -> str:
    """A line for each of the first outputs, and one that counts the others."""
    listed_names = list(outputs)[:_MOST_OUTPUTS]
    lines = [f"{name} = {outputs[name]:.5g}" for name in listed_names]
    left_out = len(outputs) - len(listed_names)
    if left_out:
        lines.append(f"and {left_out} more")
    return "\n".join(lines)
