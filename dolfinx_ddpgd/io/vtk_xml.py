"""VTK's XML formats: ``.vtu`` for one grid with its fields, and ``.pvd`` for a series of them."""

import base64
from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ..base.arrays import Array
from ..results.patches import Patch
from .files import replacing
from .unstructured import Shapes, Unstructured, point_data


def write_vtu(path: Path, mesh: Unstructured, fields: dict[str, Array]) -> None:
    """Write a grid with fields at its points, each of shape ``(points, components)``."""
    blocks = mesh.blocks
    connectivity = np.concatenate([block.cells.ravel() for block in blocks])
    cell_sizes = np.concatenate([np.full(len(block.cells), block.corner_count) for block in blocks])
    cell_ends = np.cumsum(cell_sizes)

    with replacing(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0"?>\n')
        file.write(
            '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64"><UnstructuredGrid>\n'
        )
        file.write(
            f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(cell_sizes)}">\n'
        )

        file.write("<Points>")
        file.write(_data_array("points", mesh.points))
        file.write("</Points>\n")

        file.write("<Cells>")
        file.write(_data_array("connectivity", connectivity))
        file.write(_data_array("offsets", cell_ends))
        file.write(_data_array("types", mesh.vtk_codes()))
        file.write("</Cells>\n")

        file.write("<PointData>")
        for name, values in fields.items():
            file.write(_data_array(name, values))
        file.write("</PointData>\n")

        file.write("</Piece></UnstructuredGrid></VTKFile>\n")


def write_pvd(path: Path, frames: Iterable[tuple[float, list[Patch]]], shapes: Shapes) -> None:
    """Write a ``.vtu`` for each time into a folder beside ``path``, and list them in ``path``."""
    folder = path.with_name(f"{path.stem}_steps")
    folder.mkdir(exist_ok=True)

    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="Collection" version="1.0"><Collection>',
    ]
    mesh = None
    for step, (time, patches) in enumerate(frames):
        if mesh is None:
            mesh = Unstructured.from_patches(patches)
        file_name = f"{step:06}.vtu"
        write_vtu(folder / file_name, mesh, point_data(patches, shapes))
        relative_path = quoteattr(f"{folder.name}/{file_name}")
        lines.append(f'<DataSet timestep="{time}" file={relative_path}/>')
    lines.append("</Collection></VTKFile>\n")

    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines), encoding="utf-8")


def _data_array(name: str, array: Array) -> str:
    """An array as an XML element, in VTK's inline binary form.

    That form is Base64 of the number of bytes, followed by the bytes. The file's head declares
    both to be little-endian, and the number to be a ``UInt64``.
    """
    if array.dtype.kind == "f":
        vtk_type = "Float64"
        payload = array.astype("<f8").tobytes()
    else:
        vtk_type = "Int64"
        payload = array.astype("<i8").tobytes()
    byte_count = len(payload).to_bytes(8, "little")
    text = base64.b64encode(byte_count + payload).decode()

    attributes = f'type="{vtk_type}" Name={quoteattr(name)}'
    if array.ndim > 1:
        attributes += f' NumberOfComponents="{array.shape[1]}"'
    return f'<DataArray {attributes} format="binary">{text}</DataArray>\n'
