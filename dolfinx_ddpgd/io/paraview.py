"""Writing fields for ParaView, at one moment or as a series in time, without DOLFINx."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..results.patches import Patch
from . import vtk_xml, xdmf
from .files import require_writable
from .unstructured import Shapes, Unstructured, point_data


def require_path(path: str | os.PathLike[str], series: bool = False) -> None:
    """Refuse, before the work, a name under which no field, or no series, can be written."""
    path = Path(path)
    vtk_suffix = ".pvd" if series else ".vtu"
    if path.suffix.lower() not in (".xdmf", vtk_suffix):
        raise ValueError(f'cannot write "{path}": the name must end in .xdmf or {vtk_suffix}')
    require_writable(path)
    if _is_xdmf(path):
        xdmf.require_arrays_path(path)


def write(path: str | os.PathLike[str], patches: list[Patch], shapes: Shapes) -> None:
    """Write the fields of one moment: ``.xdmf`` with its ``.h5``, or ``.vtu``."""
    path = Path(path)
    require_path(path)
    if _is_xdmf(path):
        xdmf.write_xdmf(path, [(None, patches)], shapes)
    else:
        mesh = Unstructured.from_patches(patches)
        vtk_xml.write_vtu(path, mesh, point_data(patches, shapes))


def write_series(
    path: str | os.PathLike[str], frames: Iterable[tuple[float, list[Patch]]], shapes: Shapes
) -> None:
    """Write a series in time: ``.xdmf`` with its ``.h5``, or ``.pvd`` with a folder of ``.vtu``.

    Args:
        path: The file that ParaView opens.
        frames: Each time with its patches, read one by one. All get the mesh of the first.
        shapes: The shape of each field's value.
    """
    path = Path(path)
    require_path(path, series=True)
    if _is_xdmf(path):
        xdmf.write_xdmf(path, frames, shapes)
    else:
        vtk_xml.write_pvd(path, frames, shapes)


def _is_xdmf(path: Path) -> bool:
    return path.suffix.lower() == ".xdmf"
