"""``ddpgd simulate``: a table of inputs over time, to a table, a picture or a series of fields."""

import argparse
import warnings
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..base.arguments import labelled
from ..base.arrays import Array
from ..base.parallel import broadcast, collective_errors
from ..history import History
from ..io.tables.results import results_table
from ..io.tables.samples import Dialect, Table
from ..model import Model
from ..separated.parameters import Box, Parameter
from .arguments import load_model, tables_and_values
from .output import (
    FIELD_SUFFIXES,
    PICTURE_SUFFIXES,
    WORLD,
    OutputKind,
    print_message,
    require_output,
    save_picture,
    suffix_of,
)

# The names that the column of times may have, unless a parameter has that name.
_TIME_NAMES = ("time", "t")

# The table reads the times as a parameter, which needs a finite range. This one holds any time.
_LARGEST_TIME = 1e300


class _LoadHistory(NamedTuple):
    """The inputs of a run, from a whole table and from the command line.

    Attributes:
        times: The time of each row.
        values: For each parameter, by name, a value at each time, or one value for all times.
        copied_names: The names of the columns that are only copied to the results.
        copied: The cells of those columns in each row.
        dialect: How the results should be written.
    """

    times: Array
    values: dict[str, Array | float]
    copied_names: list[str]
    copied: list[list[str]]
    dialect: Dialect


def simulate(options: argparse.Namespace) -> None:
    """Follow inputs over time, which a table gives beside a column "time"."""
    model = load_model(options.model)
    box = Box(model.parameters)
    tables, held = tables_and_values(options.values, box)
    if len(tables) != 1:
        raise ValueError('simulate takes one table, with a column "time" and one for each input')
    kind = _output_kind(options.output)
    require_output(options.output, kind, inputs=[options.model, *tables])
    if options.every < 1:
        raise ValueError(f"--every must be at least 1, not {options.every}")
    if kind is not OutputKind.FIELD_SERIES and not model.output_names:
        raise ValueError("the model has no outputs; write its fields with -o series.xdmf")

    inputs_on_root = None
    with collective_errors(WORLD):
        if WORLD.rank == 0:
            inputs_on_root = _read_inputs(tables[0], box, held, options.decimal)
    inputs: _LoadHistory = broadcast(WORLD, inputs_on_root, root=0)

    history = _run(model, inputs, _initial_state(options.initial))
    written_rows = slice(None, None, options.every)
    if kind is OutputKind.FIELD_SERIES:
        history[written_rows].write(options.output)
        return
    with collective_errors(WORLD):
        if WORLD.rank == 0:
            if kind is OutputKind.PICTURE:
                save_picture(history[written_rows].plot(), options.output)
            else:
                _write_table(options.output, box, inputs, history, written_rows)


def _output_kind(path: str | None) -> OutputKind:
    suffix = suffix_of(path)
    if suffix in PICTURE_SUFFIXES:
        return OutputKind.PICTURE
    if suffix in FIELD_SUFFIXES:
        return OutputKind.FIELD_SERIES
    return OutputKind.TABLE


def _initial_state(text: str) -> float | str:
    """The argument ``initial`` of ``Model.simulate`` that ``--initial`` stands for."""
    if text == "steady":
        return text
    try:
        return float(text)
    except ValueError:
        raise ValueError(f'--initial must be a number or steady, not "{text}"') from None


def _read_inputs(path: str, box: Box, held: dict[str, float], decimal: str | None) -> _LoadHistory:
    """Read a table with a column of times, and one for each parameter that is not held."""
    needed = [p for p in box.parameters if p.name not in held]
    taken_names = {name.lower() for name in box.names}
    time_names = [name for name in _TIME_NAMES if name not in taken_names]
    time_parameters = [Parameter(name, -_LARGEST_TIME, _LARGEST_TIME) for name in time_names]
    with ExitStack() as cleanup:
        table = Table(path, needed, time_parameters, decimal, cleanup)
        pieces = list(table.pieces())

    time_column_count = len(table.box.names) - len(needed)
    if time_column_count != 1:
        choices = " or ".join(f'"{name}"' for name in time_names)
        raise ValueError(f'"{path}" needs one column of times, named {choices}')
    table.require_no_column(held)
    for note in table.notes:
        print_message("note", note)

    numbers = np.vstack([piece.values for piece in pieces])
    *input_columns, times = numbers.T  # the needed parameters come first
    values: dict[str, Array | float] = {}
    for parameter, column in zip(needed, input_columns, strict=True):
        # Parameters that may not change during a run can still have a column, of one value.
        is_constant = np.ptp(column) == 0
        values[parameter.name] = column[0] if is_constant else column
    values.update(held)

    copied = [cells for piece in pieces for cells in piece.copied]
    return _LoadHistory(times, values, table.copied_names, copied, table.dialect)


def _run(model: Model, inputs: _LoadHistory, initial: float | str) -> History:
    """Simulate, and print the warnings as the command's own messages. Collective."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        history = model.simulate(inputs.values, inputs.times, initial=initial)
    for warning in caught:
        print_message("warning", warning.message)
    return history


def _write_table(
    path: str | None, box: Box, inputs: _LoadHistory, history: History, rows: slice
) -> None:
    """Write these rows of a run: the copied columns, the time, all parameters, and the outputs."""
    written = history[rows]
    names = ["time"]
    columns = [written.times]
    for parameter in box.parameters:
        at_all_times = np.broadcast_to(inputs.values[parameter.name], len(history))
        names.append(labelled(parameter.name, parameter.unit))
        columns.append(at_all_times[rows])
    for name, values in written.outputs.items():
        names.append(name)
        columns.append(values)

    with results_table(path, inputs.dialect, inputs.copied_names, names) as table:
        table.add(inputs.copied[rows], np.column_stack(columns))
