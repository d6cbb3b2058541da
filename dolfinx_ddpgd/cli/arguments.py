"""What the commands share: reading a model and ``name=value`` words, and checking an output."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..base.arguments import listed
from ..base.parallel import Comm, collective_errors
from ..base.petsc import MPI
from ..io import paraview
from ..io.files import replacing, require_writable
from ..io.tables.results import require_table_path
from ..model import Model, load
from ..separated.parameters import Box

PICTURES = (".png", ".pdf", ".svg")
FIELDS = (".xdmf", ".vtu", ".pvd")
WORLD = MPI.COMM_WORLD


def say(text: str) -> None:
    """Print on one rank."""
    if WORLD.rank == 0:
        print(text)


def tell(kind: str, text: object) -> None:
    """Print a note, a warning or an error on one rank, apart from the results."""
    if WORLD.rank == 0:
        print(f"ddpgd: {kind}: {text}", file=sys.stderr)


def coupled_model(path: str, comm: Comm = WORLD) -> Model:
    """The model in a file."""
    model = load(path, comm=comm)
    if not isinstance(model, Model):
        raise ValueError(
            f'"{path}" holds one part, not a coupled model; place it in a Model in Python, and '
            "save that"
        )
    return model


def named_values(words: Sequence[str]) -> dict[str, float]:
    """``k=3 s=0.3``."""
    values: dict[str, float] = {}
    for word in words:
        name, _, text = word.rpartition("=")
        try:
            value = float(text)
        except ValueError:
            name = ""
        if not name:
            raise ValueError(f'"{word}" is not name=number; write, for example, k1=0.3')
        if name in values:
            raise ValueError(f'parameter "{name}" is given twice')
        values[name] = value
    return values


def held_values(words: Sequence[str], box: Box) -> dict[str, float]:
    """The same for some of a model's parameters, checked against their ranges."""
    held = named_values(words)
    if unknown := [name for name in held if name not in box.names]:
        raise ValueError(
            f"unknown parameter {listed(unknown)}; the model takes {listed(box.names)}"
        )
    Box([p for p in box.parameters if p.name in held]).read(held)
    return held


def drawing(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of ``plot``. A component is written ``von_mises``, ``1`` or ``0,1``."""
    component = options.component
    if component is not None and component.replace(",", "").isdecimal():
        component = tuple(int(index) for index in component.split(",") if index)
    return {"field": options.field, "component": component, "deformed": options.deformed}


def suffix(path: str | None) -> str:
    """That of an output, if there is one."""
    return Path(path or "").suffix.lower()


def require_output(path: str | None, kind: str, *inputs: str) -> None:
    """Find out before the work whether a file can be written. Collective.

    ``kind`` is ``"table"``, ``"picture"``, ``"field"`` or ``"series"``.
    """
    with collective_errors(WORLD):
        if path is None or WORLD.rank > 0:
            return
        for given in inputs:
            if os.path.exists(path) and os.path.exists(given) and os.path.samefile(path, given):
                raise ValueError(f'-o would overwrite the input "{given}"; choose another name')
        if kind == "table":
            require_table_path(path)
        elif kind in ("field", "series"):
            paraview.require_path(path, series=kind == "series")
        else:
            from ..io import plotting  # noqa: F401 - it says if matplotlib is missing

            require_writable(path, "a picture")


def save_picture(figure: Any, path: str) -> None:
    """Write it atomically."""
    with replacing(path) as temporary:
        figure.savefig(temporary, format=suffix(path)[1:], dpi=150)
