"""Drawing with matplotlib: a field along a line, in 2D or on a surface; outputs over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arguments import finite_number
from ..base.arrays import Array, offsets
from ..problem.outputs import UNKNOWN, Measure
from ..results.patches import Patch
from ..separated.parameters import Parameter

try:
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
except ImportError as error:
    raise ImportError(
        "plots need matplotlib: `pip install matplotlib`, or the extra `plot`"
    ) from error

_TRIANGLES = {3: [[0, 1, 2]], 4: [[0, 1, 3], [0, 3, 2]]}
_FACES = {
    4: [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 4, 5], [2, 3, 6, 7], [0, 2, 4, 6], [1, 3, 5, 7]],
}


_MOST_CAPTIONED, _MOST_PANELS = 4, 8


class Picture:
    """One scalar of a solution in a pair of axes. Another solution can take its place.

    Args:
        name: The field's.
        measure: Takes it to the scalar.
        deformed: The factor of the unknown by which points move, if any.

    Attributes:
        axes: Once it is drawn, those that hold it.
        artist: And what shows the scalar.
    """

    def __init__(self, name: str, measure: Measure, deformed: float | None) -> None:
        self._name, self._measure = name, measure
        self._scale = 0.0 if deformed is None else finite_number(deformed, "deformed (a scale)")
        self.axes: Any = None
        self.artist: Any = None
        self._bar: Any = None

    def draw(self, patches: list[Patch], ax: Any) -> Any:
        """Draw in these axes, or in those of a new figure, and return the figure."""
        starts = offsets([len(patch.points) for patch in patches])
        drawn = [
            _drawn(p) + start for p, start in zip(patches, starts, strict=False) if len(p.cells)
        ]
        if not drawn:
            raise ValueError("these parts have no cells to draw; use Solution.at on their nodes")
        self._cells, points = np.vstack(drawn), self._points(patches)
        extent = np.ptp(points, axis=0)
        spanned = np.flatnonzero(extent > 1e-9 * extent.max())
        self._along = spanned[0] if self._cells.shape[1] == 2 and len(spanned) == 1 else None
        self._spatial = points.shape[1] == 3 and self._along is None
        if ax is None:
            flat = self._along is None and not self._spatial
            height = float(np.clip(0.8 + 5 * extent[1] / extent[0], 2.2, 6)) if flat else 4.8
            figure = plt.figure(figsize=(6.8, height), layout="constrained")
            ax = figure.add_subplot(projection="3d" if self._spatial else None)
        elif self._spatial and ax.name != "3d":
            raise ValueError('a 3D model needs axes with projection="3d"')
        self.axes = ax
        self.update(patches)
        if self._along is None:
            ax.set(xlabel="x", ylabel="y")
            self._bar = ax.figure.colorbar(
                self.artist, ax=ax, shrink=0.8, pad=0.1 if self._spatial else 0.05
            )
            self._bar.set_label(self._measure.label, parse_math=False)
        else:
            ax.set_xlabel("xyz"[self._along])
            ax.set_ylabel(self._measure.label, parse_math=False)
        return ax.figure

    def update(self, patches: list[Patch]) -> None:
        """Show another solution of the same model."""
        points = self._points(patches)
        scalar = self._measure(np.vstack([patch.fields[self._name] for patch in patches]))
        if self.artist is not None:
            self.artist.remove()
            self.axes.ignore_existing_data_limits = True
        cells = self._cells[np.isfinite(scalar[self._cells]).all(axis=1)]
        if self._along is not None:
            gap = np.full((len(cells), 1), np.nan)
            x, y = (np.hstack([v[cells], gap]).ravel() for v in (points[:, self._along], scalar))
            (self.artist,) = self.axes.plot(x, y, **({"color": "C0"} if self.artist else {}))
            return
        self.artist = (self._in_space if self._spatial else self._in_plane)(points, cells, scalar)
        self.artist.set_clim(np.nanmin(scalar), np.nanmax(scalar))
        if self._bar is not None:
            self._bar.update_normal(self.artist)

    def _points(self, patches: list[Patch]) -> Array:
        points = np.vstack([patch.points for patch in patches])
        if not self._scale:
            return points
        displacement = np.vstack([patch.fields[UNKNOWN] for patch in patches])
        if displacement.shape != points.shape:
            raise ValueError(
                f"deformed needs a displacement, but the unknown has {displacement.shape[1]} "
                f"components in {points.shape[1]}D"
            )
        return points + self._scale * displacement

    def _in_plane(self, points: Array, cells: Array, scalar: Array) -> Any:
        ax = self.axes
        if cells.shape[1] == 2:  # each segment of a network in one colour
            artist = ax.add_collection(
                LineCollection(list(points[cells]), linewidth=3, array=scalar[cells].mean(axis=1))
            )
            ax.autoscale_view()
        else:
            artist = ax.tripcolor(
                *points.T, cells, np.nan_to_num(scalar), shading="gouraud", rasterized=True
            )
            ax.margins(0)
        ax.set_aspect("equal")
        return artist

    def _in_space(self, points: Array, cells: Array, scalar: Array) -> Any:
        ax, extent = self.axes, np.ptp(points, axis=0)
        if cells.shape[1] == 3:
            artist = Poly3DCollection(points[cells], antialiased=False, linewidth=0)
        else:
            artist = Line3DCollection(list(points[cells]), linewidth=3)
        artist.set_array(scalar[cells].mean(axis=1))
        ax.add_collection3d(artist)
        ax.auto_scale_xyz(*points.T, had_data=False)
        ax.set_box_aspect(np.maximum(extent, 0.05 * extent.max()), zoom=0.9)
        ax.locator_params(nbins=4)
        ax.set_zlabel("z")
        return artist


def _drawn(patch: Patch) -> Array:
    """The segments or triangles that show a patch: of solid cells, those on the surface."""
    cells = patch.cells
    if cells.shape[1] == 2:
        return cells
    if cells.shape[1] == 8 or (patch.simplex and cells.shape[1] == 4):
        faces = cells[:, _FACES[cells.shape[1]]]
        faces = faces.reshape(-1, faces.shape[2])
        _, first, counts = np.unique(
            np.sort(patch.spots[faces]), axis=0, return_index=True, return_counts=True
        )
        cells = faces[first[counts == 1]]
    return cells[:, _TRIANGLES[cells.shape[1]]].reshape(-1, 3)


def caption(ax: Any, parameters: Sequence[Parameter], values: Array) -> None:
    """Name the values above untitled axes, if they are few and have units."""
    if (
        any(p.unit for p in parameters)
        and len(parameters) <= _MOST_CAPTIONED
        and not ax.get_title()
    ):
        words = [
            f"{p.name} = {x:.4g} {p.unit}".strip() for p, x in zip(parameters, values, strict=True)
        ]
        lines = [", ".join(words[i : i + 2]) for i in range(0, len(words), 2)]  # axes may be narrow
        ax.set_title("\n".join(lines), fontsize=9, parse_math=False)


def curves(times: Array, inputs: dict[str, Array], outputs: dict[str, Array]) -> Any:
    """A figure with a panel for each of a few inputs and outputs. Many share one."""

    def panels(some: dict[str, Array], most: int) -> list[dict[str, Array]]:
        return [some] if len(some) > most else [{name: curve} for name, curve in some.items()]

    every = panels(inputs, 2) + panels(outputs, _MOST_PANELS - 2)
    figure, axes = plt.subplots(
        len(every),
        sharex=True,
        squeeze=False,
        figsize=(6.8, 1 + 1.6 * len(every)),
        layout="constrained",
    )
    for (ax,), panel in zip(axes, every, strict=True):
        for name, curve in panel.items():
            ax.plot(times, curve, label=name, linewidth=1, color="grey" if name in inputs else None)
        ax.grid(alpha=0.3)
        if len(panel) == 1:
            ax.set_ylabel(next(iter(panel)), parse_math=False)
        elif len(panel) <= 12:
            for text in ax.legend(fontsize=8).get_texts():
                text.set_parse_math(False)
    axes[-1, 0].set_xlabel("time")
    return figure
