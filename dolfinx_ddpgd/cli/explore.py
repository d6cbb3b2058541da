"""A window in which sliders move a field, with the outputs beside them."""

import functools
import math
import textwrap
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.errors import ConvergenceError
from ..io.plotting import Picture, plt
from ..model import Model
from ..problem.outputs import UNKNOWN, measure
from ..separated.parameters import Parameter

MOST_SLIDERS, _MOST_OUTPUTS = 20, 8


class Explorer:
    """The figure, with a slider for each parameter.

    Args:
        model: A model on one rank.
        start: Starting values. If the parameters are too many for the window, those named here
            get the sliders first. The others start in the middle of their range.
        field: See ``Solution.plot``, as for the next two.
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float],
        field: str | None = None,
        component: Any = None,
        deformed: float | None = None,
    ) -> None:
        from matplotlib.widgets import Slider

        domain = model._domain
        self._model = model
        self.values = dict(zip(domain.box.names, domain.box.centre[0], strict=True)) | dict(start)
        solution = model.solve(self.values)
        shown = list(model.parameters)
        if len(shown) > MOST_SLIDERS:
            shown = sorted(shown, key=lambda p: p.name not in start)[:MOST_SLIDERS]
        self.figure = plt.figure("ddpgd explore", figsize=(10, 5.6), clear=True)
        self._axes = self.figure.add_axes(
            (0.05, 0.1, 0.56, 0.8), projection="3d" if domain.dim == 3 else None
        )
        name, shape = solution._field(field)
        self._names, self._picture = (
            [name] * (name != UNKNOWN),
            Picture(name, measure(name, shape, component), deformed),
        )
        self._picture.draw(solution._patches(self._names), self._axes)
        lines = min(len(model.output_names), _MOST_OUTPUTS + 1)
        self.outputs = self.figure.text(0.68, 0.04, "", va="bottom", fontsize=9, parse_math=False)
        self.sliders = {}
        step = min(0.07, (0.84 - 0.03 * lines) / max(len(shown), 1))
        for i, p in enumerate(shown):
            axes = self.figure.add_axes((0.74, 0.88 - step * i, 0.14, 0.03))
            low, high, value = (_position(p, x) for x in (p.low, p.high, self.values[p.name]))
            self.sliders[p.name] = slider = Slider(axes, "", low, high, valinit=value)
            slider.label.set(text=p.name, parse_math=False)  # a name may hold $ or a backslash
            slider.valtext.set(text=f"{self.values[p.name]:.4g} {p.unit}", parse_math=False)
            slider.on_changed(functools.partial(self._moved, p))
        if len(shown) < len(model.parameters):
            note = f"{len(shown)} of {len(model.parameters)} parameters; name others to get theirs"
            self.figure.text(0.68, 0.95, note, fontsize=8)
        self._redraw()

    def _moved(self, parameter: Parameter, position: float) -> None:
        value = 10**position if parameter.scale == "log" else position
        self.values[parameter.name] = value = float(np.clip(value, parameter.low, parameter.high))
        self.sliders[parameter.name].valtext.set_text(f"{value:.4g} {parameter.unit}")
        self._redraw()

    @property
    def field(self) -> Any:
        """What shows the field."""
        return self._picture.artist

    def _redraw(self) -> None:
        begun = time.perf_counter()
        try:
            solution = self._model.solve(self.values)
            outputs = list(solution.outputs.items())
        except (ValueError, ConvergenceError) as error:
            self.field.set_visible(False)
            self.outputs.set_text("")
            self._axes.set_title(textwrap.fill(str(error), 90), fontsize=8, parse_math=False)
        else:
            patches = solution._patches(self._names)
            self._axes.set_title(f"{1e3 * (time.perf_counter() - begun):.1f} ms", fontsize=10)
            self._picture.update(patches)
            lines = [f"{name} = {value:.5g}" for name, value in outputs[:_MOST_OUTPUTS]]
            lines += [f"and {len(outputs) - len(lines)} more"] * (len(outputs) > len(lines))
            self.outputs.set_text("\n".join(lines))
        self.figure.canvas.draw_idle()


def _position(parameter: Parameter, value: float) -> float:
    return math.log10(value) if parameter.scale == "log" else value


def open_window(model: Model, start: Mapping[str, float], **drawing: Any) -> None:
    """Open the window, and return when it is closed."""
    explorer = Explorer(model, start, **drawing)
    if explorer.figure.canvas.required_interactive_framework is None and not any(
        name in plt.get_backend().lower() for name in ("webagg", "nbagg", "ipympl")
    ):
        raise ValueError(
            "explore needs a screen and a matplotlib backend with windows, such as Tk or Qt; "
            "without them, use `ddpgd solve ... -o field.png`"
        )
    plt.show()
