"""A window in which sliders move a 2D field."""

import functools
import math
import textwrap
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.errors import ConvergenceError
from ..io.plotting import flattened, plt
from ..model import Model
from ..parameters import Parameter
from ..results.patches import patches

MOST_SLIDERS = 20


class Explorer:
    """The figure, with a slider for each parameter.

    Args:
        model: A 2D model on one rank.
        start: Starting values. If the parameters are too many for the window, those named here
            get the sliders first. The others start in the middle of their range.
    """

    def __init__(self, model: Model, start: Mapping[str, float]) -> None:
        from matplotlib.widgets import Slider

        structure = model._online.structure
        if structure.dim != 2:
            raise ValueError(
                f"explore draws 2D fields, but this model is {structure.dim}D; use "
                "`ddpgd solve ... -o field.xdmf` and open that in ParaView"
            )
        self._model = model
        self.values = dict(zip(structure.box.names, structure.box.centre[0], strict=True)) | dict(
            start
        )
        solution = model.solve(self.values)
        shown = list(model.parameters)
        if len(shown) > MOST_SLIDERS:
            shown = sorted(shown, key=lambda p: p.name not in start)[:MOST_SLIDERS]
        self.figure = plt.figure("ddpgd explore", figsize=(10, 5.6), clear=True)
        self._axes = self.figure.add_axes((0.07, 0.1, 0.56, 0.8))
        solution.plot(ax=self._axes)
        self.field: Any = self._axes.collections[0]
        self._bar = self.field.colorbar
        self.sliders = {}
        step = min(0.07, 0.84 / max(len(shown), 1))
        for i, p in enumerate(shown):
            axes = self.figure.add_axes((0.74, 0.88 - step * i, 0.17, 0.03))
            low, high, value = (_position(p, x) for x in (p.low, p.high, self.values[p.name]))
            self.sliders[p.name] = slider = Slider(axes, "", low, high, valinit=value)
            slider.label.set(text=p.name, parse_math=False)  # a name may hold $ or a backslash
            slider.valtext.set_text(f"{self.values[p.name]:.4g}")
            slider.on_changed(functools.partial(self._moved, p))
        if len(shown) < len(model.parameters):
            note = f"{len(shown)} of {len(model.parameters)} parameters; name others to get theirs"
            self.figure.text(0.68, 0.95, note, fontsize=8)
        self._redraw()

    def _moved(self, parameter: Parameter, position: float) -> None:
        value = 10**position if parameter.scale == "log" else position
        self.values[parameter.name] = value = float(np.clip(value, parameter.low, parameter.high))
        self.sliders[parameter.name].valtext.set_text(f"{value:.4g}")
        self._redraw()

    def _redraw(self) -> None:
        field_map, begun = self._model._online.field_map, time.perf_counter()
        try:
            solution = self._model.solve(self.values)
        except (ValueError, ConvergenceError) as error:
            self.field.set_visible(False)
            self._axes.set_title(textwrap.fill(str(error), 90), fontsize=8, parse_math=False)
            return
        points, cells, scalar, _ = flattened(patches(field_map, solution._coupled), None)
        seconds = time.perf_counter() - begun
        if field_map.moves:
            self.field.remove()
            self.field = self._axes.tripcolor(*points.T, cells, scalar, shading="gouraud")
            low, high = points.min(axis=0), points.max(axis=0)
            self._axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        self.field.set(array=scalar, clim=(scalar.min(), scalar.max()), visible=True)
        self._bar.update_normal(self.field)
        outputs = [f"{name} = {value:.5g}" for name, value in list(solution.outputs.items())[:3]]
        self._axes.set_title(
            ", ".join([*outputs, f"{1e3 * seconds:.1f} ms"]), fontsize=10, parse_math=False
        )
        self.figure.canvas.draw_idle()


def _position(parameter: Parameter, value: float) -> float:
    return math.log10(value) if parameter.scale == "log" else value


def open_window(model: Model, start: Mapping[str, float]) -> None:
    """Open the window, and return when it is closed."""
    explorer = Explorer(model, start)
    if explorer.figure.canvas.required_interactive_framework is None and not any(
        name in plt.get_backend().lower() for name in ("webagg", "nbagg", "ipympl")
    ):
        raise ValueError(
            "explore needs a screen and a matplotlib backend with windows, such as Tk or Qt; "
            "without them, use `ddpgd solve ... -o field.png`"
        )
    plt.show()
