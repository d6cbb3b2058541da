"""Drawing a field with matplotlib: a curve along a line, a map in 2D, the surface in 3D."""

from typing import Any

import numpy as np

from ..base.arrays import Array, offsets
from ..results.patches import Patch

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


def flattened(patches: list[Patch], component: int | None) -> tuple[Array, Array, Array, str]:
    """The points, the segments or triangles to draw, the scalar at each point, and its label."""
    points = np.vstack([patch.points for patch in patches])
    values = np.vstack([patch.values for patch in patches])
    if component is not None and component not in range(values.shape[1]):
        raise ValueError(f"component={component}, but the field has {values.shape[1]} components")
    if values.shape[1] == 1:
        scalar, label = values[:, 0], "u"
    elif component is None:
        scalar, label = np.linalg.norm(values, axis=1), "|u|"
    else:
        scalar, label = values[:, component], f"u[{component}]"
    starts = offsets([len(patch.points) for patch in patches])
    drawn = [_drawn(p) + start for p, start in zip(patches, starts, strict=False) if len(p.cells)]
    if not drawn:
        raise ValueError("these parts have no cells to draw; use Solution.at on their nodes")
    return points, np.vstack(drawn), scalar, label


def _drawn(patch: Patch) -> Array:
    cells = patch.cells
    if cells.shape[1] == 2:
        return cells
    if cells.shape[1] == 8 or (patch.simplex and cells.shape[1] == 4):
        faces = cells[:, _FACES[cells.shape[1]]]
        faces = faces.reshape(-1, faces.shape[2])
        _, first, counts = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
        cells = faces[first[counts == 1]]
    return cells[:, _TRIANGLES[cells.shape[1]]].reshape(-1, 3)


def plot(patches: list[Patch], ax: Any, component: int | None) -> Any:
    """See ``Solution.plot``."""
    points, cells, scalar, label = flattened(patches, component)
    extent = np.ptp(points, axis=0)
    spanned = np.flatnonzero(extent > 1e-9 * extent.max())
    is_curve = cells.shape[1] == 2 and len(spanned) == 1
    spatial = points.shape[1] == 3 and not is_curve
    if ax is None:
        height = 4.8
        if not is_curve and not spatial:
            height = float(np.clip(0.8 + 5 * extent[1] / extent[0], 2.2, 6))
        figure = plt.figure(figsize=(6.8, height), layout="constrained")
        ax = figure.add_subplot(projection="3d" if spatial else None)
    if is_curve:
        gap = np.full((len(cells), 1), np.nan)
        along = np.hstack([points[cells, spanned[0]], gap])
        ax.plot(along.ravel(), np.hstack([scalar[cells], gap]).ravel())
        ax.set(xlabel="xyz"[spanned[0]], ylabel=label)
        return ax.figure

    ax.set(xlabel="x", ylabel="y")
    if spatial or cells.shape[1] == 2:  # each triangle, or each segment of a network, in one colour
        if cells.shape[1] == 3:
            artist = Poly3DCollection(points[cells], antialiased=False, linewidth=0)
        else:
            segments = list(points[cells])
            artist = (Line3DCollection if spatial else LineCollection)(segments, linewidth=3)
        artist.set_array(scalar[cells].mean(axis=1))
        artist.set_clim(scalar.min(), scalar.max())
    if spatial:
        ax.add_collection3d(artist)
        ax.auto_scale_xyz(*points.T)
        ax.set_box_aspect(np.maximum(extent, 0.05 * extent.max()), zoom=0.9)
        ax.locator_params(nbins=4)
        ax.set_zlabel("z")
    elif cells.shape[1] == 2:
        ax.add_collection(artist)
        ax.autoscale_view()
        ax.set_aspect("equal")
    else:
        artist = ax.tripcolor(*points.T, cells, scalar, shading="gouraud", rasterized=True)
        ax.set_aspect("equal")
        ax.margins(0)
    ax.figure.colorbar(artist, ax=ax, label=label, shrink=0.8)
    return ax.figure
