"""A solution's patches as the one grid that VTK's files and pyvista take."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..results.patches import Patch

if TYPE_CHECKING:
    import pyvista

# The shape of each field's value at a point, by the field's name.
Shapes = Mapping[str, tuple[int, ...]]


class CellType(NamedTuple):
    """A linear cell, as XDMF and VTK know it.

    A patch numbers the corners of a cell as DOLFINx does, which is in tensor-product order for
    quadrilaterals and hexahedra. XDMF and VTK go round each face.

    Attributes:
        xdmf_name: XDMF's name of the type.
        xdmf_code: XDMF's number for the type in a mesh of mixed cells.
        vtk_code: VTK's number for the type.
        vtk_order: A patch's corners in the order of VTK and XDMF.
        axis_corners: The corners at the ends of the cell's axes, which start at corner 0. A cell
            that needs no orientation has none.
        mirrored_order: The order of a patch's corners that swaps the first two axes, and so turns
            the cell inside out.
    """

    xdmf_name: str
    xdmf_code: int
    vtk_code: int
    vtk_order: list[int]
    axis_corners: list[int]
    mirrored_order: list[int]


_INTERVAL = CellType(
    xdmf_name="Polyline",
    xdmf_code=2,
    vtk_code=3,
    vtk_order=[0, 1],
    axis_corners=[],
    mirrored_order=[],
)
_TRIANGLE = CellType(
    xdmf_name="Triangle",
    xdmf_code=4,
    vtk_code=5,
    vtk_order=[0, 1, 2],
    axis_corners=[1, 2],
    mirrored_order=[0, 2, 1],
)
_TETRAHEDRON = CellType(
    xdmf_name="Tetrahedron",
    xdmf_code=6,
    vtk_code=10,
    vtk_order=[0, 1, 2, 3],
    axis_corners=[1, 2, 3],
    mirrored_order=[0, 2, 1, 3],
)
_QUADRILATERAL = CellType(
    xdmf_name="Quadrilateral",
    xdmf_code=5,
    vtk_code=9,
    vtk_order=[0, 1, 3, 2],
    axis_corners=[1, 2],
    mirrored_order=[0, 2, 1, 3],
)
_HEXAHEDRON = CellType(
    xdmf_name="Hexahedron",
    xdmf_code=9,
    vtk_code=12,
    vtk_order=[0, 1, 3, 2, 4, 5, 7, 6],
    axis_corners=[1, 2, 4],
    mirrored_order=[0, 2, 1, 3, 4, 6, 5, 7],
)

# The simplices, by their number of corners.
_SIMPLICES = {2: _INTERVAL, 3: _TRIANGLE, 4: _TETRAHEDRON}

# The tensor-product cells, by their number of corners.
_TENSOR_PRODUCT_CELLS = {4: _QUADRILATERAL, 8: _HEXAHEDRON}


class CellBlock(NamedTuple):
    """Cells of one type.

    Attributes:
        cell_type: The type of all these cells.
        cells: The points of each cell in VTK's order, shape ``(cells, corners)``.
    """

    cell_type: CellType
    cells: Array

    @property
    def corner_count(self) -> int:
        """The number of corners of a cell."""
        return self.cells.shape[1]

    def prefixed_cells(self, prefix: int) -> Array:
        """The points of all cells in one vector, with this number before those of each cell."""
        return np.insert(self.cells, 0, prefix, axis=1).ravel()


class Unstructured(NamedTuple):
    """An unstructured grid.

    Attributes:
        points: The coordinates, shape ``(points, 3)`` in any dimension.
        blocks: The cells, a block for each patch.
    """

    points: Array
    blocks: list[CellBlock]

    @classmethod
    def from_patches(cls, patches: list[Patch]) -> "Unstructured":
        """The grid of all patches, whose points are numbered one patch after another."""
        if not any(len(patch.cells) for patch in patches):
            raise ValueError("these parts have no cells to write; use Solution.at on their nodes")

        blocks = []
        first_point = 0
        for patch in patches:
            blocks.append(_cell_block(patch, first_point))
            first_point += len(patch.points)

        points = np.vstack([patch.points for patch in patches])
        missing_axes = 3 - points.shape[1]
        points = np.pad(points, [(0, 0), (0, missing_axes)])
        return cls(points, blocks)

    def vtk_codes(self) -> Array:
        """VTK's number for the type of each cell."""
        codes = [np.full(len(block.cells), block.cell_type.vtk_code) for block in self.blocks]
        return np.concatenate(codes)


def point_data(patches: list[Patch], shapes: Shapes) -> dict[str, Array]:
    """Each field by name, with a row for each point of the patches' ``Unstructured`` grid.

    VTK's vectors have 3 components and its tensors 9, so those of a plane are filled with zeros.
    """
    fields = {}
    for name in patches[0].fields:
        values = np.vstack([patch.fields[name] for patch in patches])
        if shapes[name] == (2,):
            values = np.pad(values, [(0, 0), (0, 1)])
        elif shapes[name] == (2, 2):
            values = np.pad(values.reshape(-1, 2, 2), [(0, 0), (0, 1), (0, 1)])
        fields[name] = values.reshape(len(values), -1)
    return fields


def to_pyvista(patches: list[Patch], shapes: Shapes) -> "pyvista.UnstructuredGrid":
    """The patches as one pyvista grid, with all their fields at its points."""
    try:
        import pyvista
    except ImportError as error:
        raise ImportError(
            "to_pyvista needs pyvista: `pip install pyvista`, or the extra `pyvista`"
        ) from error

    mesh = Unstructured.from_patches(patches)
    cells = np.concatenate([block.prefixed_cells(block.corner_count) for block in mesh.blocks])
    cell_types = mesh.vtk_codes().astype(np.uint8)
    grid = pyvista.UnstructuredGrid(cells, cell_types, mesh.points)
    for name, values in point_data(patches, shapes).items():
        is_scalar = values.shape[1] == 1
        grid.point_data[name] = values[:, 0] if is_scalar else values
    return grid


def _cell_block(patch: Patch, first_point: int) -> CellBlock:
    """A patch's cells in a grid in which its points are numbered from ``first_point``."""
    types_by_corners = _SIMPLICES if patch.simplex else _TENSOR_PRODUCT_CELLS
    cell_type = types_by_corners[patch.cells.shape[1]]
    cells = _oriented_cells(patch, cell_type)[:, cell_type.vtk_order]
    return CellBlock(cell_type, cells.astype(np.int64) + first_point)


def _oriented_cells(patch: Patch, cell_type: CellType) -> Array:
    """A patch's cells, each with a positive volume, as VTK's integrals and normals need them."""
    cells = patch.cells
    points = patch.points
    if len(cell_type.axis_corners) != points.shape[1]:
        return cells  # a line, or a surface in space, has no signed volume

    axes = points[cells[:, cell_type.axis_corners]] - points[cells[:, :1]]
    inside_out = np.linalg.det(axes) < 0
    mirrored = cells[:, cell_type.mirrored_order]
    return np.where(inside_out[:, None], mirrored, cells)
