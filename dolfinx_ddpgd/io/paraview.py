"""Writing a field for ParaView, without DOLFINx."""

import base64
import os
from pathlib import Path
from xml.sax.saxutils import escape

import h5py
import numpy as np

from ..base.arrays import Array, offsets
from ..results.patches import Patch
from .files import replacing, require_writable

# By (simplex, corners): XDMF's name, XDMF's number in a mixed mesh, VTK's number, their order.
_CELLS = {
    (True, 2): ("Polyline", 2, 3, [0, 1]),
    (True, 3): ("Triangle", 4, 5, [0, 1, 2]),
    (True, 4): ("Tetrahedron", 6, 10, [0, 1, 2, 3]),
    (False, 4): ("Quadrilateral", 5, 9, [0, 1, 3, 2]),
    (False, 8): ("Hexahedron", 9, 12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
# The corners that span a cell's axes from its first, and the order that turns it inside out.
_AXES = {(True, 3): [1, 2], (True, 4): [1, 2, 3], (False, 4): [1, 2], (False, 8): [1, 2, 4]}
_MIRRORED = {3: [0, 2, 1], 4: [0, 2, 1, 3], 8: [0, 2, 1, 3, 4, 6, 5, 7]}
_Cells = list[tuple[tuple[bool, int], Array]]


def require_path(path: str | os.PathLike[str]) -> None:
    """Refuse a name under which no field can be written."""
    path = Path(path)
    if path.suffix.lower() not in (".xdmf", ".vtu"):
        raise ValueError(f'cannot write "{path}": the name must end in .xdmf or .vtu')
    require_writable(path)
    if path.suffix.lower() == ".xdmf":
        require_writable(_heavy(path), f'writing "{path}"')


def write(path: str | os.PathLike[str], patches: list[Patch]) -> None:
    """Write ``.xdmf`` with its ``.h5``, or ``.vtu``. Higher orders are cut into linear cells."""
    path = Path(path)
    require_path(path)
    if not any(len(patch.cells) for patch in patches):
        raise ValueError("these parts have no cells to write; use Solution.at on their nodes")
    points = np.vstack([patch.points for patch in patches])
    values = np.vstack([patch.values for patch in patches])
    if values.shape[1] == 2:  # ParaView's vectors have three components
        values = np.pad(values, ((0, 0), (0, 1)))
    cells = []
    for patch, start in zip(patches, offsets([len(p.points) for p in patches]), strict=False):
        kind = patch.simplex, patch.cells.shape[1]
        cells.append((kind, _oriented(patch)[:, _CELLS[kind][3]].astype(np.int64) + start))
    writer = _xdmf if path.suffix.lower() == ".xdmf" else _vtu
    writer(path, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), cells, values)


def _oriented(patch: Patch) -> Array:
    """A patch's cells, each with a positive volume, as VTK's integrals and normals need them."""
    corners = patch.cells.shape[1]
    axes = _AXES.get((patch.simplex, corners), [])
    if len(axes) != patch.points.shape[1]:
        return patch.cells
    edges = patch.points[patch.cells[:, axes]] - patch.points[patch.cells[:, :1]]
    inside_out = np.linalg.det(edges) < 0
    return np.where(inside_out[:, None], patch.cells[:, _MIRRORED[corners]], patch.cells)


def _heavy(path: Path) -> Path:
    """The file of an XDMF file's arrays. Readers cut its name at a colon, and strip blanks."""
    return path.with_name(path.stem.strip().replace(":", "%3A") + ".h5")


def _xdmf(path: Path, points: Array, cells: _Cells, values: Array) -> None:
    heavy = _heavy(path)
    count, kinds = sum(len(block) for _, block in cells), {kind for kind, _ in cells}
    if len(kinds) == 1:
        topology = np.vstack([block for _, block in cells])
        shape = f'TopologyType="{_CELLS[kinds.pop()][0]}" NodesPerElement="{topology.shape[1]}"'
    else:
        tagged = [np.insert(block, 0, _CELLS[kind][1], axis=1).ravel() for kind, block in cells]
        topology, shape = np.concatenate(tagged), 'TopologyType="Mixed"'
    # VTK reads scalars and vectors from XDMF, so any other field is written by components.
    fields = {"u": values}
    if values.shape[1] not in (1, 3):
        fields = {f"u_{i}": column[:, None] for i, column in enumerate(values.T)}
    arrays = {"topology": topology, "geometry": points} | fields

    def item(name: str) -> str:
        array = arrays[name]
        return (
            f'<DataItem Dimensions="{" ".join(map(str, array.shape))}" Precision="8" Format="HDF" '
            f'NumberType="{"Int" if name == "topology" else "Float"}">'
            f"{escape(heavy.name)}:/{name}</DataItem>"
        )

    attributes = "".join(
        f'<Attribute Name="{name}" AttributeType="{"Scalar" if field.shape[1] == 1 else "Vector"}" '
        f'Center="Node">{item(name)}</Attribute>\n'
        for name, field in fields.items()
    )
    with replacing(path) as light, replacing(heavy) as temporary:
        with h5py.File(temporary, "w") as file:
            for name, array in arrays.items():
                file[name] = array
        light.write_text(
            '<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>\n'
            '<Grid Name="mesh" GridType="Uniform">\n'
            f'<Topology {shape} NumberOfElements="{count}">{item("topology")}</Topology>\n'
            f'<Geometry GeometryType="XYZ">{item("geometry")}</Geometry>\n'
            f"{attributes}</Grid>\n</Domain></Xdmf>\n",
            encoding="utf-8",
        )


def _vtu(path: Path, points: Array, cells: _Cells, values: Array) -> None:
    def item(name: str, array: Array) -> str:
        kind, dtype = ("Float64", "<f8") if array.dtype.kind == "f" else ("Int64", "<i8")
        data = array.astype(dtype).tobytes()
        text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
        width = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
        return f'<DataArray type="{kind}" Name="{name}"{width} format="binary">{text}</DataArray>\n'

    sizes = np.concatenate([np.full(len(block), kind[1]) for kind, block in cells])
    types = np.concatenate([np.full(len(block), _CELLS[kind][2]) for kind, block in cells])
    corners = np.concatenate([block.ravel() for _, block in cells])
    with replacing(path) as temporary:
        temporary.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64"><UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(sizes)}">\n'
            f"<Points>{item('points', points)}</Points>\n<Cells>{item('connectivity', corners)}"
            f"{item('offsets', np.cumsum(sizes))}{item('types', types)}</Cells>\n"
            f"<PointData>{item('u', values)}</PointData>\n</Piece></UnstructuredGrid></VTKFile>\n"
        )
