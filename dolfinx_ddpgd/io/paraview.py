"""Writing fields for ParaView, at one moment or as a series in time, without DOLFINx."""

import base64
import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import h5py
import numpy as np

from ..base.arrays import Array
from ..results.patches import Patch
from .files import replacing, require_writable
from .unstructured import Shapes, Unstructured, point_data

Frames = Iterable[tuple[float | None, list[Patch]]]
_ATTRIBUTES = {1: "Scalar", 3: "Vector", 9: "Tensor"}
_MARK = "arrays_of_xdmf"  # an attribute of the HDF5 files that are written here


def require_path(path: str | os.PathLike[str], series: bool = False) -> None:
    """Refuse a name under which no field, or no series, can be written."""
    path, other = Path(path), ".pvd" if series else ".vtu"
    if path.suffix.lower() not in (".xdmf", other):
        raise ValueError(f'cannot write "{path}": the name must end in .xdmf or {other}')
    require_writable(path)
    if path.suffix.lower() == ".xdmf":
        heavy = _heavy(path)
        require_writable(heavy, f'writing "{path}"')
        if heavy.is_file() and heavy.stat().st_size and not (path.exists() or _is_ours(heavy)):
            raise ValueError(
                f'writing "{path}" would overwrite "{heavy}", which holds other data; choose '
                "another name"
            )


def _is_ours(heavy: Path) -> bool:
    try:
        with h5py.File(heavy, "r") as file:
            return _MARK in file.attrs
    except OSError:
        return False


def write(path: str | os.PathLike[str], patches: list[Patch], shapes: Shapes) -> None:
    """Write ``.xdmf`` with its ``.h5``, or ``.vtu``. Higher orders are cut into linear cells."""
    require_path(path)
    if Path(path).suffix.lower() == ".xdmf":
        _xdmf(Path(path), [(None, patches)], shapes)
    else:
        _vtu(Path(path), Unstructured.of(patches), point_data(patches, shapes))


def write_series(path: str | os.PathLike[str], frames: Frames, shapes: Shapes) -> None:
    """Write ``.xdmf`` with its ``.h5``, or ``.pvd`` with a folder of ``.vtu`` files."""
    require_path(path, series=True)
    path = Path(path)
    if path.suffix.lower() == ".xdmf":
        _xdmf(path, frames, shapes)
        return
    folder, mesh, lines = path.with_name(f"{path.stem}_steps"), None, []
    folder.mkdir(exist_ok=True)
    for step, (time, patches) in enumerate(frames):
        mesh = mesh or Unstructured.of(patches)
        _vtu(folder / f"{step:06}.vtu", mesh, point_data(patches, shapes))
        lines.append(
            f'<DataSet timestep="{time}" file={quoteattr(f"{folder.name}/{step:06}.vtu")}/>\n'
        )
    with replacing(path) as temporary:
        temporary.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0"><Collection>\n'
            f"{''.join(lines)}</Collection></VTKFile>\n",
            encoding="utf-8",
        )


def _heavy(path: Path) -> Path:
    """The file of an XDMF file's arrays. Readers cut its name at a colon, and strip blanks."""
    return path.with_name(path.stem.strip().replace(":", "%3A") + ".h5")


def _xdmf(path: Path, frames: Frames, shapes: Shapes) -> None:
    heavy, mesh, grids, timed = _heavy(path), "", [], False
    with replacing(path) as light, replacing(heavy) as temporary:
        with h5py.File(temporary, "w") as file:
            file.attrs[_MARK] = True
            item = partial(_item, file, heavy.name)
            for step, (time, patches) in enumerate(frames):
                mesh, timed = mesh or _mesh(Unstructured.of(patches), item), time is not None
                lines = ['<Grid Name="mesh" GridType="Uniform">', mesh]
                lines += [f'<Time Value="{time}"/>'] * timed
                for i, (name, values) in enumerate(_readable(point_data(patches, shapes)).items()):
                    kind = f'AttributeType="{_ATTRIBUTES[values.shape[1]]}" Center="Node"'
                    stored = item(f"field{i}_{step}", values)
                    lines.append(f"<Attribute Name={quoteattr(name)} {kind}>{stored}</Attribute>")
                grids += [*lines, "</Grid>"]
        if timed:
            series = '<Grid Name="series" GridType="Collection" CollectionType="Temporal">'
            grids = [series, *grids, "</Grid>"]
        head, tail = '<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>', "</Domain></Xdmf>\n"
        light.write_text("\n".join([head, *grids, tail]), encoding="utf-8")


def _item(file: h5py.File, file_name: str, name: str, array: Array) -> str:
    """Store an array, and return what refers to it."""
    file[name], kind = array, "Float" if array.dtype.kind == "f" else "Int"
    return (
        f'<DataItem Dimensions="{" ".join(map(str, array.shape))}" Precision="8" Format="HDF" '
        f'NumberType="{kind}">{escape(file_name)}:/{name}</DataItem>'
    )


def _mesh(mesh: Unstructured, item: Callable[[str, Array], str]) -> str:
    described, topology = _topology(mesh)
    return (
        f"<Topology {described}>{item('topology', topology)}</Topology>\n"
        f'<Geometry GeometryType="XYZ">{item("geometry", mesh.points)}</Geometry>'
    )


def _topology(mesh: Unstructured) -> tuple[str, Array]:
    """XDMF's attributes of a mesh's cells, and their array."""
    count = f'NumberOfElements="{sum(len(cells) for _, cells in mesh.blocks)}"'
    if len({kind.name for kind, _ in mesh.blocks}) > 1:
        tagged = [np.insert(cells, 0, kind.xdmf, axis=1).ravel() for kind, cells in mesh.blocks]
        return f'TopologyType="Mixed" {count}', np.concatenate(tagged)
    cells = np.vstack([cells for _, cells in mesh.blocks])
    return (
        f'TopologyType="{mesh.blocks[0][0].name}" NodesPerElement="{cells.shape[1]}" {count}',
        cells,
    )


def _readable(data: dict[str, Array]) -> dict[str, Array]:
    """VTK reads scalars, vectors and tensors from XDMF, so any other field goes by components."""
    found = {}
    for name, values in data.items():
        if values.shape[1] in _ATTRIBUTES:
            found[name] = values
        else:
            found |= {f"{name}_{i}": column[:, None] for i, column in enumerate(values.T)}
    return found


def _vtu(path: Path, mesh: Unstructured, data: dict[str, Array]) -> None:
    def item(name: str, array: Array) -> str:
        kind, dtype = ("Float64", "<f8") if array.dtype.kind == "f" else ("Int64", "<i8")
        raw = array.astype(dtype).tobytes()
        text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
        width = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
        head = f'<DataArray type="{kind}" Name={quoteattr(name)}{width} format="binary">'
        return f"{head}{text}</DataArray>\n"

    sizes = np.concatenate([np.full(len(cells), cells.shape[1]) for _, cells in mesh.blocks])
    corners = np.concatenate([cells.ravel() for _, cells in mesh.blocks])
    fields = "".join(item(name, values) for name, values in data.items())
    with replacing(path) as temporary:
        temporary.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64"><UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(sizes)}">\n'
            f"<Points>{item('points', mesh.points)}</Points>\n"
            f"<Cells>{item('connectivity', corners)}"
            f"{item('offsets', np.cumsum(sizes))}{item('types', mesh.types)}</Cells>\n"
            f"<PointData>{fields}</PointData>\n</Piece></UnstructuredGrid></VTKFile>\n",
            encoding="utf-8",
        )
