"""What the commands print, and the checks on the file that ``-o`` names. Rank 0 does both."""

import enum
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..base.parallel import collective_errors
from ..base.petsc import MPI
from ..io import paraview
from ..io.files import replacing, require_writable
from ..io.tables.results import require_table_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The ranks that run a command together.
WORLD = MPI.COMM_WORLD

# The suffixes of the files that matplotlib writes.
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")

# The suffixes of the files for ParaView.
FIELD_SUFFIXES = (".xdmf", ".vtu", ".pvd")

# It makes a figure about a thousand pixels wide.
_DOTS_PER_INCH = 150


class OutputKind(enum.Enum):
    """What a command writes to the file that ``-o`` names."""

    TABLE = enum.auto()
    PICTURE = enum.auto()
    FIELD = enum.auto()
    FIELD_SERIES = enum.auto()


def print_result(text: str) -> None:
    """Print to standard output, on rank 0."""
    if WORLD.rank == 0:
        print(text)


def print_message(severity: str, text: object) -> None:
    """Print a ``"note"``, a ``"warning"`` or an ``"error"`` to standard error, on rank 0."""
    if WORLD.rank == 0:
        print(f"ddpgd: {severity}: {text}", file=sys.stderr)


def suffix_of(path: str | None) -> str:
    """An output's suffix in lower case. It is empty if there is no output."""
    if path is None:
        return ""
    return Path(path).suffix.lower()


def require_output(path: str | None, kind: OutputKind, inputs: Sequence[str]) -> None:
    """Refuse, before the work, an output that cannot be written or that is an input. Collective."""
    with collective_errors(WORLD):
        if path is not None and WORLD.rank == 0:
            _require_no_input(path, inputs)
            _require_writable_as(path, kind)


def _require_no_input(path: str, inputs: Sequence[str]) -> None:
    if not os.path.exists(path):
        return
    for input_path in inputs:
        if os.path.exists(input_path) and os.path.samefile(path, input_path):
            raise ValueError(f'-o would overwrite the input "{input_path}"; choose another name')


def _require_writable_as(path: str, kind: OutputKind) -> None:
    if kind is OutputKind.TABLE:
        require_table_path(path)
    elif kind is OutputKind.FIELD:
        paraview.require_path(path)
    elif kind is OutputKind.FIELD_SERIES:
        paraview.require_path(path, series=True)
    else:
        from ..io import plotting  # noqa: F401 - the import says so if matplotlib is missing

        require_writable(path, "a picture")


def save_picture(figure: "Figure", path: str) -> None:
    """Write a figure in the format of the path's suffix. A failure leaves an older file whole."""
    file_format = suffix_of(path).removeprefix(".")
    with replacing(path) as temporary:
        figure.savefig(temporary, format=file_format, dpi=_DOTS_PER_INCH)
