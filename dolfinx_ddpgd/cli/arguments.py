"""Reading the words that several commands take: a model, ``name=value``, and what to draw."""

import argparse
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..base.arguments import listed
from ..base.parallel import Comm
from ..model import Model, load
from ..separated.parameters import Box
from .output import WORLD


class TablesAndValues(NamedTuple):
    """The words of a command that takes tables and ``name=value`` in any order.

    Attributes:
        tables: The paths of the tables.
        held: The value of each parameter that is held, by name.
    """

    tables: list[str]
    held: dict[str, float]


def load_model(path: str, comm: Comm = WORLD) -> Model:
    """The model in a file. A file that holds a single part is refused. Collective."""
    model = load(path, comm=comm)
    if not isinstance(model, Model):
        raise ValueError(
            f'"{path}" holds one part, not a coupled model; place it in a Model in Python, and '
            "save that"
        )
    return model


def named_values(words: Sequence[str]) -> dict[str, float]:
    """The values of words such as ``k=3`` and ``s=0.3``, by name."""
    values = {}
    for word in words:
        name, _, number = word.rpartition("=")  # a name may hold "=" itself
        if not name or not _is_float(number):
            raise ValueError(f'"{word}" is not name=number; write, for example, k1=0.3')
        if name in values:
            raise ValueError(f'parameter "{name}" is given twice')
        values[name] = float(number)
    return values


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def tables_and_values(words: Sequence[str], box: Box) -> TablesAndValues:
    """Sort words into tables and held values, and check those values against the box."""
    tables = []
    assignments = []
    for word in words:
        if "=" not in word or os.path.exists(word):  # a file may be named "k=3.csv"
            tables.append(word)
        else:
            assignments.append(word)

    held = named_values(assignments)
    unknown = [name for name in held if name not in box.names]
    if unknown:
        raise ValueError(
            f"unknown parameter {listed(unknown)}; the model takes {listed(box.names)}"
        )
    held_box = Box([p for p in box.parameters if p.name in held])
    held_box.read(held)  # refuses a value outside its range
    return TablesAndValues(tables, held)


def plot_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of ``Solution.plot`` that the options stand for."""
    return {
        "field": options.field,
        "component": _component(options.component),
        "deformed": options.deformed,
    }


def _component(text: str | None) -> tuple[int, ...] | str | None:
    """The indices in ``1`` or ``0,1``. A name, such as ``von_mises``, stays as it is."""
    if text is None or not text.replace(",", "").isdecimal():
        return text
    return tuple(int(index) for index in text.split(",") if index)
