"""``ddpgd simulate``: a table of inputs over time, to a table, a picture or a series of fields."""

import argparse
import os
import warnings
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import labelled
from ..base.arrays import Array
from ..base.parallel import broadcast, collective_errors
from ..io.tables.results import results_table
from ..io.tables.samples import Dialect, Table
from ..separated.parameters import Box, Parameter
from . import arguments
from .arguments import FIELDS, PICTURES, WORLD, coupled_model, held_values, require_output, tell

_TIME = ("time", "t")  # the names of its column


class _Inputs(NamedTuple):
    """A whole table: its times, its other columns by name, and what is only copied."""

    times: Array
    values: dict[str, Any]
    copied_names: list[str]
    copied: list[list[str]]
    dialect: Dialect


def simulate(options: argparse.Namespace) -> None:
    """Follow inputs over time, which a table gives beside a column "time"."""
    model = coupled_model(options.model)
    box = Box(model.parameters)
    tables = [word for word in options.values if "=" not in word or os.path.exists(word)]
    held = held_values([word for word in options.values if word not in tables], box)
    if len(tables) != 1:
        raise ValueError('simulate takes one table, with a column "time" and one for each input')
    suffix = arguments.suffix(options.output)
    kind = "picture" if suffix in PICTURES else "series" if suffix in FIELDS else "table"
    require_output(options.output, kind, options.model, *tables)
    if options.every < 1:
        raise ValueError(f"--every must be at least 1, not {options.every}")
    if kind != "series" and not model.output_names:
        raise ValueError("the model has no outputs; write its fields with -o series.xdmf")
    with collective_errors(WORLD):
        inputs = _read(tables[0], box, held, options.decimal) if WORLD.rank == 0 else None
    inputs = broadcast(WORLD, inputs, 0)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        whole = model.simulate(
            inputs.values | held, inputs.times, initial=_initial(options.initial)
        )
    for warning in caught:
        tell("warning", warning.message)
    history = whole[:: options.every]
    if kind == "series":
        history.write(options.output)
        return
    with collective_errors(WORLD):
        if WORLD.rank == 0 and kind == "picture":
            arguments.save_picture(history.plot(), options.output)
        elif WORLD.rank == 0:
            names = ["time", *(labelled(p.name, p.unit) for p in box.parameters), *history.outputs]
            given = (
                np.broadcast_to((inputs.values | held)[name], len(whole)) for name in box.names
            )
            columns = [
                history.times,
                *(column[:: options.every] for column in given),
                *history.outputs.values(),
            ]
            with results_table(options.output, inputs.dialect, inputs.copied_names, names) as table:
                table.add(inputs.copied[:: options.every], np.column_stack(columns))


def _initial(text: str) -> float | str:
    try:
        return text if text == "steady" else float(text)
    except ValueError:
        raise ValueError(f'--initial must be a number or steady, not "{text}"') from None


def _read(path: str, box: Box, held: dict[str, float], decimal: str | None) -> _Inputs:
    needed = [p for p in box.parameters if p.name not in held]
    clocks = [
        Parameter(name, -1e300, 1e300) for name in _TIME if name not in map(str.lower, box.names)
    ]
    with ExitStack() as cleanup:
        table = Table(path, needed, clocks, decimal, cleanup)
        pieces = list(table.pieces())
    if len(table.box.names) != len(needed) + 1:
        names = " or ".join(f'"{clock.name}"' for clock in clocks)
        raise ValueError(f'"{path}" needs one column of times, named {names}')
    table.require_no_column(held)
    for note in table.notes:
        tell("note", note)
    *columns, times = np.vstack([piece.values for piece in pieces]).T
    values = {
        p.name: column if np.ptp(column) else column[0]
        for p, column in zip(needed, columns, strict=True)
    }
    return _Inputs(
        times,
        values,
        table.copied,
        [row for piece in pieces for row in piece.copied],
        table.dialect,
    )
