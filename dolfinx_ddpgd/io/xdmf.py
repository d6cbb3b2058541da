"""XDMF 3: an XML file that describes grids and fields, and an HDF5 file with their arrays."""

from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import h5py
import numpy as np

from ..base.arrays import Array
from ..results.patches import Patch
from .files import replacing, require_writable
from .unstructured import Shapes, Unstructured, point_data

# The kinds of field that VTK reads from XDMF, by their number of components.
_ATTRIBUTE_TYPES = {1: "Scalar", 3: "Vector", 9: "Tensor"}

# An attribute that marks the HDF5 files written here, which may be written again.
_ARRAYS_MARK = "arrays_of_xdmf"


class _XdmfArrays:
    """The HDF5 file of an XDMF file, while it is written.

    Args:
        file: The open file, which may still have a temporary name.
        final_name: The name by which the XML refers to the file.
    """

    def __init__(self, file: h5py.File, final_name: str) -> None:
        self._file = file
        self._final_name = final_name
        file.attrs[_ARRAYS_MARK] = True

    def store(self, name: str, array: Array) -> str:
        """Store an array of 8-byte numbers, and return the XML element that refers to it."""
        self._file[name] = array
        dimensions = " ".join(map(str, array.shape))
        number_type = "Float" if array.dtype.kind == "f" else "Int"
        return (
            f'<DataItem Dimensions="{dimensions}" Precision="8" Format="HDF" '
            f'NumberType="{number_type}">{escape(self._final_name)}:/{name}</DataItem>'
        )


def require_arrays_path(path: Path) -> None:
    """Refuse an XDMF file whose HDF5 file cannot be written, or would replace unrelated data."""
    arrays_path = _arrays_path(path)
    require_writable(arrays_path, f'writing "{path}"')

    holds_data = arrays_path.is_file() and arrays_path.stat().st_size > 0
    if not holds_data:
        return
    # If the XDMF file exists, the two are a pair, which is replaced as a whole.
    if not path.exists() and not _has_arrays_mark(arrays_path):
        raise ValueError(
            f'writing "{path}" would overwrite "{arrays_path}", which holds other data; choose '
            "another name"
        )


def write_xdmf(
    path: Path, frames: Iterable[tuple[float | None, list[Patch]]], shapes: Shapes
) -> None:
    """Write an XDMF file and its HDF5 file.

    Args:
        path: The XDMF file.
        frames: Each time with its patches. A steady field is one frame, whose time is None.
        shapes: The shape of each field's value.
    """
    arrays_path = _arrays_path(path)
    with replacing(path) as temporary_xml, replacing(arrays_path) as temporary_arrays:
        with h5py.File(temporary_arrays, "w") as file:
            arrays = _XdmfArrays(file, arrays_path.name)
            grid_lines = _store_frames(arrays, frames, shapes)
        lines = [
            '<?xml version="1.0"?>',
            '<Xdmf Version="3.0"><Domain>',
            *grid_lines,
            "</Domain></Xdmf>\n",
        ]
        temporary_xml.write_text("\n".join(lines), encoding="utf-8")


def _arrays_path(path: Path) -> Path:
    """The HDF5 file beside an XDMF file. Readers cut its name at a colon, and strip blanks."""
    stem = path.stem.strip().replace(":", "%3A")
    return path.with_name(f"{stem}.h5")


def _has_arrays_mark(arrays_path: Path) -> bool:
    try:
        with h5py.File(arrays_path, "r") as file:
            return _ARRAYS_MARK in file.attrs
    except OSError:
        return False


def _store_frames(
    arrays: _XdmfArrays, frames: Iterable[tuple[float | None, list[Patch]]], shapes: Shapes
) -> list[str]:
    """Store the mesh once and the fields of each frame, and return the XML of their grids."""
    lines = []
    mesh_lines = None
    is_series = False
    for step, (time, patches) in enumerate(frames):
        if mesh_lines is None:
            mesh_lines = _store_mesh(arrays, Unstructured.from_patches(patches))
        lines.append('<Grid Name="mesh" GridType="Uniform">')
        lines.extend(mesh_lines)
        if time is not None:
            is_series = True
            lines.append(f'<Time Value="{time}"/>')
        lines.extend(_store_fields(arrays, point_data(patches, shapes), step))
        lines.append("</Grid>")

    if not is_series:
        return lines
    return [
        '<Grid Name="series" GridType="Collection" CollectionType="Temporal">',
        *lines,
        "</Grid>",
    ]


def _store_mesh(arrays: _XdmfArrays, mesh: Unstructured) -> list[str]:
    """Store the cells and the points, and return the XML elements that describe them."""
    blocks = mesh.blocks
    type_names = {block.cell_type.xdmf_name for block in blocks}
    if len(type_names) == 1:
        (type_name,) = type_names
        cells = np.vstack([block.cells for block in blocks])
        cell_type = f'TopologyType="{type_name}" NodesPerElement="{cells.shape[1]}"'
    else:
        coded_blocks = [block.prefixed_cells(block.cell_type.xdmf_code) for block in blocks]
        cells = np.concatenate(coded_blocks)
        cell_type = 'TopologyType="Mixed"'

    cell_count = sum(len(block.cells) for block in blocks)
    topology = arrays.store("topology", cells)
    geometry = arrays.store("geometry", mesh.points)
    return [
        f'<Topology {cell_type} NumberOfElements="{cell_count}">{topology}</Topology>',
        f'<Geometry GeometryType="XYZ">{geometry}</Geometry>',
    ]


def _store_fields(arrays: _XdmfArrays, fields: dict[str, Array], step: int) -> list[str]:
    """Store the fields of one frame, and return an XML element for each."""
    lines = []
    for number, (name, values) in enumerate(_readable_fields(fields).items()):
        attribute_type = _ATTRIBUTE_TYPES[values.shape[1]]
        # The user's name may hold a slash, so HDF5 gets a number in its place.
        data_item = arrays.store(f"field{number}_{step}", values)
        lines.append(
            f'<Attribute Name={quoteattr(name)} AttributeType="{attribute_type}" Center="Node">'
            f"{data_item}</Attribute>"
        )
    return lines


def _readable_fields(fields: dict[str, Array]) -> dict[str, Array]:
    """The fields, with each that is no scalar, vector or tensor split into its components."""
    readable = {}
    for name, values in fields.items():
        if values.shape[1] in _ATTRIBUTE_TYPES:
            readable[name] = values
            continue
        for component, column in enumerate(values.T):
            readable[f"{name}_{component}"] = column[:, None]
    return readable
