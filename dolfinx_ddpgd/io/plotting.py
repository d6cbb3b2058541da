"""Drawing with matplotlib: a field along a line, in 2D or on a surface; outputs over time.

Names and units are drawn with ``parse_math=False``, since they may hold $ or a backslash.
"""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arguments import finite_number
from ..base.arrays import Array
from ..problem.outputs import UNKNOWN, Measure
from ..results.patches import Patch
from ..separated.parameters import Parameter

try:
    import matplotlib.pyplot as plt
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, LineCollection
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
except ImportError as error:
    raise ImportError(
        "plots need matplotlib: `pip install matplotlib`, or the extra `plot`"
    ) from error

# The corners of the faces of a tetrahedron.
_TETRAHEDRON_FACES = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]

# The corners of the faces of a hexahedron. Both are in tensor-product order, as in DOLFINx.
_HEXAHEDRON_FACES = [
    [0, 1, 2, 3],
    [4, 5, 6, 7],
    [0, 1, 4, 5],
    [2, 3, 6, 7],
    [0, 2, 4, 6],
    [1, 3, 5, 7],
]

# The two triangles of a quadrilateral, whose diagonal runs from corner 0 to corner 3.
_QUADRILATERAL_HALVES = [[0, 1, 3], [0, 3, 2]]

# A mesh's extent along an axis is round-off if it is below this share of its largest extent.
_NEGLIGIBLE_EXTENT = 1e-9

# In inches, the width of a new figure, which fills that of a page.
_FIGURE_WIDTH = 6.8

# The values of more parameters would not fit in two lines above the axes.
_MOST_CAPTIONED = 4

# Up to this many inputs get a panel each. More share one, which keeps the figure on a page.
_MOST_INPUT_PANELS = 2

# Up to this many outputs get a panel each. More share one.
_MOST_OUTPUT_PANELS = 6

# A longer legend would hide the curves of its panel.
_MOST_LEGEND_ENTRIES = 12


class _PlotStyle(enum.Enum):
    """How a scalar is shown, which depends on the mesh."""

    GRAPH = enum.auto()  # as a curve, for segments along one coordinate axis
    PLANE = enum.auto()  # by colour, on triangles or segments in 2D
    SPACE = enum.auto()  # by colour, on triangles or segments in 3D axes


class Picture:
    """One scalar of a solution in a pair of axes. Another solution can take its place.

    Args:
        name: The name of the field.
        measure: Takes the field's values to the scalar that is shown.
        deformed: Points move by this multiple of the unknown, if it is not None.

    Attributes:
        axes: The axes that hold the picture, once it is drawn.
        artist: The matplotlib artist that shows the scalar, once it is drawn.
    """

    def __init__(self, name: str, measure: Measure, deformed: float | None) -> None:
        self._name = name
        self._measure = measure
        self._deformation_scale = 0.0
        if deformed is not None:
            self._deformation_scale = finite_number(deformed, "deformed (a scale)")
        self.axes: Any = None
        self.artist: Any = None
        self._colour_bar: Colorbar | None = None

    def draw(self, patches: list[Patch], ax: Axes | None) -> Figure:
        """Draw in these axes, or in those of a new figure, and return the figure."""
        self._cells = _drawn_cells(patches)
        extent = np.ptp(self._points(patches), axis=0)
        self._style = _choose_style(self._cells, extent)
        self._graph_axis = int(extent.argmax())

        if ax is None:
            ax = _new_axes(self._style, extent)
        elif self._style is _PlotStyle.SPACE and ax.name != "3d":
            raise ValueError('a 3D model needs axes with projection="3d"')
        self.axes = ax

        self.update(patches)
        self._add_labels()
        return self.axes.figure

    def update(self, patches: list[Patch]) -> None:
        """Show another solution of the same model, in place of the one that is drawn."""
        points = self._points(patches)
        values = np.vstack([patch.fields[self._name] for patch in patches])
        scalar = self._measure(values)
        # A field is NaN on the parts that do not define it.
        is_defined = np.isfinite(scalar[self._cells]).all(axis=1)
        cells = self._cells[is_defined]

        is_redrawn = self.artist is not None
        if is_redrawn:
            self.artist.remove()
            self.axes.ignore_existing_data_limits = True  # the shape may have shrunk

        if self._style is _PlotStyle.GRAPH:
            # Each new curve would take the next colour of the cycle.
            colour = "C0" if is_redrawn else None
            positions = points[:, self._graph_axis]
            self.artist = _draw_graph(self.axes, positions, cells, scalar, colour)
            return

        if self._style is _PlotStyle.SPACE:
            self.artist = _draw_in_space(self.axes, points, cells, scalar)
        else:
            self.artist = _draw_in_plane(self.axes, points, cells, scalar)
        self.artist.set_clim(np.nanmin(scalar), np.nanmax(scalar))
        if self._colour_bar is not None:
            self._colour_bar.update_normal(self.artist)

    def _points(self, patches: list[Patch]) -> Array:
        """The points of all patches, shape ``(points, dim)``, on the deformed shape if asked."""
        points = np.vstack([patch.points for patch in patches])
        if not self._deformation_scale:
            return points
        displacement = np.vstack([patch.fields[UNKNOWN] for patch in patches])
        if displacement.shape != points.shape:
            raise ValueError(
                f"deformed needs a displacement, but the unknown has {displacement.shape[1]} "
                f"components in {points.shape[1]}D"
            )
        return points + self._deformation_scale * displacement

    def _add_labels(self) -> None:
        """Name the axes, and the scalar on the vertical axis or on a colour bar."""
        ax = self.axes
        if self._style is _PlotStyle.GRAPH:
            ax.set_xlabel("xyz"[self._graph_axis])
            ax.set_ylabel(self._measure.label, parse_math=False)
            return

        ax.set(xlabel="x", ylabel="y")
        gap = 0.1 if self._style is _PlotStyle.SPACE else 0.05  # the z axis needs room for labels
        colour_bar = ax.figure.colorbar(self.artist, ax=ax, shrink=0.8, pad=gap)
        colour_bar.set_label(self._measure.label, parse_math=False)
        self._colour_bar = colour_bar


def _drawn_cells(patches: list[Patch]) -> Array:
    """The segments or triangles of all patches, whose points are numbered patch after patch."""
    blocks = []
    first_point = 0
    for patch in patches:
        if len(patch.cells):
            blocks.append(_segments_or_triangles(patch) + first_point)
        first_point += len(patch.points)
    if not blocks:
        raise ValueError("these parts have no cells to draw; use Solution.at on their nodes")
    return np.vstack(blocks)


def _segments_or_triangles(patch: Patch) -> Array:
    """The segments or triangles that show a patch. Of a solid, only the surface is shown."""
    cells = patch.cells
    if cells.shape[1] == 8:
        cells = _surface_faces(patch, _HEXAHEDRON_FACES)
    elif cells.shape[1] == 4 and patch.simplex:
        cells = _surface_faces(patch, _TETRAHEDRON_FACES)

    are_quadrilaterals = cells.shape[1] == 4
    if are_quadrilaterals:
        return cells[:, _QUADRILATERAL_HALVES].reshape(-1, 3)
    return cells


def _surface_faces(patch: Patch, faces_of_a_cell: list[list[int]]) -> Array:
    """The faces that belong to only one of a patch's cells, shape ``(faces, corners)``."""
    corner_count = len(faces_of_a_cell[0])
    faces = patch.cells[:, faces_of_a_cell].reshape(-1, corner_count)
    # Neighbouring cells may have points of their own, so a face is known by its sorted spots.
    face_keys = np.sort(patch.spots[faces], axis=1)
    _, first_face, cell_counts = np.unique(face_keys, axis=0, return_index=True, return_counts=True)
    return faces[first_face[cell_counts == 1]]


def _are_segments(cells: Array) -> bool:
    return cells.shape[1] == 2


def _choose_style(cells: Array, extent: Array) -> _PlotStyle:
    """The style for these drawn cells, whose points have this extent along each axis."""
    spanned_axes = np.count_nonzero(extent > _NEGLIGIBLE_EXTENT * extent.max())
    if _are_segments(cells) and spanned_axes == 1:
        return _PlotStyle.GRAPH
    if len(extent) == 3:
        return _PlotStyle.SPACE
    return _PlotStyle.PLANE


def _new_axes(style: _PlotStyle, extent: Array) -> Axes:
    """The axes of a new figure. For a plane mesh, the figure takes the mesh's proportions."""
    height = 4.8  # inches, matplotlib's default
    if style is _PlotStyle.PLANE:
        # Beside the colour bar the mesh is about 5 inches wide, and the labels below need 0.8.
        mesh_height = 5 * extent[1] / extent[0]
        height = float(np.clip(0.8 + mesh_height, 2.2, 6))
    figure = plt.figure(figsize=(_FIGURE_WIDTH, height), layout="constrained")
    projection = "3d" if style is _PlotStyle.SPACE else None
    return figure.add_subplot(projection=projection)


def _draw_graph(
    ax: Axes, positions: Array, segments: Array, scalar: Array, colour: str | None
) -> Artist:
    """Draw the scalar over one coordinate, as one line that a NaN breaks after each segment."""
    breaks = np.full((len(segments), 1), np.nan)
    x = np.hstack([positions[segments], breaks]).ravel()
    y = np.hstack([scalar[segments], breaks]).ravel()
    (line,) = ax.plot(x, y, color=colour)
    return line


def _draw_in_plane(ax: Axes, points: Array, cells: Array, scalar: Array) -> Collection:
    """Draw triangles in interpolated colours, or each segment of a network in one colour."""
    artist: Collection
    if _are_segments(cells):
        segment_means = scalar[cells].mean(axis=1)
        artist = LineCollection(list(points[cells]), linewidth=3, array=segment_means)
        ax.add_collection(artist)
        ax.autoscale_view()
    else:
        x, y = points.T
        # Rasterized, a fine mesh keeps a PDF or an SVG small.
        artist = ax.tripcolor(
            x, y, cells, np.nan_to_num(scalar), shading="gouraud", rasterized=True
        )
        ax.margins(0)
    ax.set_aspect("equal")
    return artist


def _draw_in_space(ax: Any, points: Array, cells: Array, scalar: Array) -> Collection:
    """Draw each triangle or segment in one colour, in 3D axes with the mesh's proportions."""
    if _are_segments(cells):
        artist = Line3DCollection(list(points[cells]), linewidth=3)
    else:
        # Antialiasing would show the seams between the triangles.
        artist = Poly3DCollection(points[cells], antialiased=False, linewidth=0)
    artist.set_array(scalar[cells].mean(axis=1))
    ax.add_collection3d(artist)

    x, y, z = points.T
    ax.auto_scale_xyz(x, y, z, had_data=False)
    extent = np.ptp(points, axis=0)
    thinnest_side = 0.05 * extent.max()  # so that the box of a flat mesh does not collapse
    ax.set_box_aspect(np.maximum(extent, thinnest_side), zoom=0.9)
    ax.locator_params(nbins=4)
    ax.set_zlabel("z")
    return artist


def caption(ax: Axes, parameters: Sequence[Parameter], values: Array) -> None:
    """Name the parameters' values above untitled axes, if they are few and some have units."""
    has_units = any(parameter.unit for parameter in parameters)
    if not has_units or len(parameters) > _MOST_CAPTIONED or ax.get_title():
        return

    entries = [
        f"{parameter.name} = {value:.4g} {parameter.unit}".strip()
        for parameter, value in zip(parameters, values, strict=True)
    ]
    # Two entries in a line, since the axes may be narrow.
    lines = [", ".join(entries[start : start + 2]) for start in range(0, len(entries), 2)]
    ax.set_title("\n".join(lines), fontsize=9, parse_math=False)


def curves(times: Array, inputs: dict[str, Array], outputs: dict[str, Array]) -> Figure:
    """A figure of panels over one axis of time: the inputs in grey, and the outputs below them."""
    panels = _panels(inputs, _MOST_INPUT_PANELS) + _panels(outputs, _MOST_OUTPUT_PANELS)
    height = 1 + 1.6 * len(panels)  # inches, of which the first is for the axis of time
    figure, grid_of_axes = plt.subplots(
        len(panels),
        sharex=True,
        squeeze=False,
        figsize=(_FIGURE_WIDTH, height),
        layout="constrained",
    )
    axes = grid_of_axes.ravel()

    for ax, panel in zip(axes, panels, strict=True):
        for name, curve in panel.items():
            colour = "grey" if name in inputs else None
            ax.plot(times, curve, label=name, linewidth=1, color=colour)
        ax.grid(alpha=0.3)
        _name_curves(ax, list(panel))
    axes[-1].set_xlabel("time")
    return figure


def _panels(named_curves: dict[str, Array], most_panels: int) -> list[dict[str, Array]]:
    """The curves of each panel: one each if they are few, and else all in one panel."""
    if len(named_curves) > most_panels:
        return [named_curves]
    return [{name: curve} for name, curve in named_curves.items()]


def _name_curves(ax: Axes, names: list[str]) -> None:
    """Name a single curve on the vertical axis, and several in a legend."""
    if len(names) == 1:
        ax.set_ylabel(names[0], parse_math=False)
    elif len(names) <= _MOST_LEGEND_ENTRIES:
        legend = ax.legend(fontsize=8)
        for text in legend.get_texts():
            text.set_parse_math(False)
