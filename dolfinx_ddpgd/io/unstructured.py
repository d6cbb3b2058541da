"""A solution's patches as the one grid that VTK's files and pyvista take."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, offsets
from ..results.patches import Patch

Shapes = Mapping[str, tuple[int, ...]]


class CellType(NamedTuple):
    """XDMF's name and its number in a mixed mesh, VTK's number, and their order of corners."""

    name: str
    xdmf: int
    vtk: int
    order: list[int]


# These three are by (simplex, corners), or by corners.
_TYPES = {
    (True, 2): CellType("Polyline", 2, 3, [0, 1]),
    (True, 3): CellType("Triangle", 4, 5, [0, 1, 2]),
    (True, 4): CellType("Tetrahedron", 6, 10, [0, 1, 2, 3]),
    (False, 4): CellType("Quadrilateral", 5, 9, [0, 1, 3, 2]),
    (False, 8): CellType("Hexahedron", 9, 12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
# The corners that span a cell's axes from its first, and the order that turns it inside out.
_AXES = {(True, 3): [1, 2], (True, 4): [1, 2, 3], (False, 4): [1, 2], (False, 8): [1, 2, 4]}
_MIRRORED = {3: [0, 2, 1], 4: [0, 2, 1, 3], 8: [0, 2, 1, 3, 4, 6, 5, 7]}


class Unstructured(NamedTuple):
    """Points in three dimensions, and blocks of cells of one type."""

    points: Array
    blocks: list[tuple[CellType, Array]]

    @classmethod
    def of(cls, patches: list[Patch]) -> "Unstructured":
        """The cells of all patches."""
        if not any(len(patch.cells) for patch in patches):
            raise ValueError("these parts have no cells to write; use Solution.at on their nodes")
        points, blocks = np.vstack([patch.points for patch in patches]), []
        for patch, start in zip(patches, offsets([len(p.points) for p in patches]), strict=False):
            kind = _TYPES[patch.simplex, patch.cells.shape[1]]
            blocks.append((kind, _oriented(patch)[:, kind.order].astype(np.int64) + start))
        return cls(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), blocks)

    @property
    def types(self) -> Array:
        """VTK's number for each cell."""
        return np.concatenate([np.full(len(cells), kind.vtk) for kind, cells in self.blocks])


def point_data(patches: list[Patch], shapes: Shapes) -> dict[str, Array]:
    """Each field, a row for each point. VTK's vectors have 3 components, and its tensors 9."""
    data = {}
    for name in patches[0].fields:
        values, shape = np.vstack([patch.fields[name] for patch in patches]), shapes[name]
        if shape in ((2,), (2, 2)):
            values = np.pad(values.reshape(-1, *shape), ((0, 0), *[(0, 1)] * len(shape)))
        data[name] = values.reshape(len(values), -1)
    return data


def to_pyvista(patches: list[Patch], shapes: Shapes) -> Any:
    """See ``Solution.to_pyvista``."""
    try:
        import pyvista
    except ImportError as error:
        raise ImportError(
            "to_pyvista needs pyvista: `pip install pyvista`, or the extra `pyvista`"
        ) from error
    mesh = Unstructured.of(patches)
    counted = [np.insert(cells, 0, cells.shape[1], axis=1).ravel() for _, cells in mesh.blocks]
    grid = pyvista.UnstructuredGrid(
        np.concatenate(counted), mesh.types.astype(np.uint8), mesh.points
    )
    for name, values in point_data(patches, shapes).items():
        grid.point_data[name] = values[:, 0] if values.shape[1] == 1 else values
    return grid


def _oriented(patch: Patch) -> Array:
    """A patch's cells, each with a positive volume, as VTK's integrals and normals need them."""
    corners = patch.cells.shape[1]
    axes = _AXES.get((patch.simplex, corners), [])
    if len(axes) != patch.points.shape[1]:
        return patch.cells
    edges = patch.points[patch.cells[:, axes]] - patch.points[patch.cells[:, :1]]
    inside_out = np.linalg.det(edges) < 0
    return np.where(inside_out[:, None], patch.cells[:, _MIRRORED[corners]], patch.cells)
