"""``ddpgd sweep``: the samples of a table, or drawn ones, are solved and written piece by piece.

Rank 0 reads or draws the samples and writes the results. All ranks solve.
"""

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..base.arguments import labelled, whole_number
from ..base.arrays import Array
from ..base.parallel import broadcast, collective_errors
from ..base.progress import progress_bar
from ..io.tables.results import ResultsTable, results_table
from ..io.tables.samples import Dialect, Piece, Table
from ..model import Model
from ..separated.parameters import Box
from .arguments import load_model, tables_and_values
from .output import WORLD, OutputKind, print_message, require_output

# The ways to draw samples. Each is an option, with this text in --help.
DESIGNS = {
    "grid": "so many values of each parameter that is not held, in all combinations",
    "lhs": "a Latin hypercube of so many samples",
    "sobol": "so many samples of a scrambled Sobol sequence",
}

# Drawn values are all held in memory, and this many take 800 MB.
_MOST_DRAWN_VALUES = 10**8

# The work between two writes, which is the most that an interrupt loses.
_SECONDS_BETWEEN_WRITES = 0.5


class _SampleSource(NamedTuple):
    """Samples of the parameters that are not held.

    Attributes:
        total: The number of samples.
        pieces: The samples, in order.
        copied_names: The names of the columns that are only copied to the results.
        dialect: How the results should be written.
    """

    total: int
    pieces: Iterator[Piece]
    copied_names: Sequence[str] = ()
    dialect: Dialect = Dialect()


def sweep(options: argparse.Namespace) -> None:
    """Solve for every row of a table, or for drawn samples, and write them with their outputs."""
    model = load_model(options.model)
    box = Box(model.parameters)
    tables, held = tables_and_values(options.values, box)
    designs = [design for design in DESIGNS if getattr(options, design) is not None]
    if len(tables) + len(designs) != 1:
        raise ValueError("sweep takes one table of samples, or one of --grid, --lhs and --sobol")

    no_samples = np.empty((0, len(box.names)))
    model.sweep(no_samples)  # a model without outputs refuses even this, before a table is read
    require_output(options.output, OutputKind.TABLE, inputs=[options.model, *tables])
    varied = Box([p for p in box.parameters if p.name not in held])
    if not varied.names:
        raise ValueError("every parameter is held, so there is nothing to sweep; use ddpgd solve")

    with ExitStack() as cleanup:
        # The other ranks keep these: no samples, and no table of results.
        source = _SampleSource(total=0, pieces=iter(()))
        results = None
        with collective_errors(WORLD):
            if WORLD.rank == 0:
                if tables:
                    source = _read_samples(tables[0], varied, held, options.decimal, cleanup)
                else:
                    (design,) = designs
                    source = _draw_samples(design, getattr(options, design), varied, options.seed)
                results = _open_results(options.output, model, source, cleanup)

        # On standard output a bar would mix with the rows. None leaves it to the terminal.
        show_bar = None if options.output else False
        pieces = _with_held_values(_paced(source.pieces), box, varied, held)
        with progress_bar(show_bar, WORLD, "sweep", "samples", source.total) as bar:
            while solved := _solve_next_piece(model, pieces, results):
                bar.update(solved)


def _solve_next_piece(model: Model, pieces: Iterator[Piece], results: ResultsTable | None) -> int:
    """Solve and write rank 0's next piece. Return its number of rows, 0 at the end. Collective."""
    with collective_errors(WORLD):
        piece = next(pieces, None)
    values = broadcast(WORLD, None if piece is None else piece.values, root=0)
    if values is None:
        return 0

    outputs = model.sweep(values, progress=False)
    with collective_errors(WORLD):
        if results is not None and piece is not None:
            numbers = np.column_stack([values, *outputs.values()])
            results.add(piece.copied, numbers)
    return len(values)


def _open_results(
    path: str | None, model: Model, source: _SampleSource, cleanup: ExitStack
) -> ResultsTable:
    """Begin the table of results: the copied columns, all parameters, and then the outputs."""
    names = [labelled(p.name, p.unit) for p in model.parameters]
    names.extend(model.output_names)
    table = results_table(path, source.dialect, source.copied_names, names)
    return cleanup.enter_context(table)


def _read_samples(
    path: str, varied: Box, held: dict[str, float], decimal: str | None, cleanup: ExitStack
) -> _SampleSource:
    """The samples in a table, which is checked whole before any is solved."""
    table = Table(path, needed=varied.parameters, optional=(), decimal=decimal, cleanup=cleanup)
    table.require_no_column(held)
    for note in table.notes:
        print_message("note", note)
    return _SampleSource(table.count, table.pieces(), table.copied_names, table.dialect)


def _draw_samples(design: str, size: int, varied: Box, seed: int) -> _SampleSource:
    """The samples of one of the ``DESIGNS``, uniform in each parameter's own scale."""
    dimension = len(varied.names)
    if design == "grid":
        size = whole_number(size, "--grid", 2)  # both ends of each range
        count = size**dimension
    else:
        size = whole_number(size, f"--{design}", 1)
        count = size

    most_samples = _MOST_DRAWN_VALUES // dimension
    if count > most_samples:
        raise ValueError(
            f"--{design} {size} asks for more than {most_samples:,} samples of {dimension} "
            "parameters; draw fewer, or hold some parameters with name=value"
        )

    if design == "grid":
        fractions = _unit_grid(size, dimension)
    else:
        fractions = _unit_samples(design, count, dimension, whole_number(seed, "--seed", 0))
    all_samples = Piece(varied.at(fractions), copied=[])
    return _SampleSource(count, iter([all_samples]))


def _unit_grid(size: int, dimension: int) -> Array:
    """A regular grid on the unit cube, ``(size**dimension, dimension)``, the last axis fastest."""
    indices = np.indices([size] * dimension).reshape(dimension, -1)
    return indices.T / (size - 1)


def _unit_samples(design: str, count: int, dimension: int, seed: int) -> Array:
    """A Latin hypercube or Sobol points in the unit cube, shape ``(count, dimension)``."""
    from scipy.stats import qmc  # slow to import

    sampler = qmc.LatinHypercube if design == "lhs" else qmc.Sobol
    with warnings.catch_warnings():
        # SciPy warns if the number of Sobol points is no power of two.
        warnings.filterwarnings("ignore", "The balance properties")
        return sampler(dimension, seed=seed).random(count)


def _with_held_values(
    pieces: Iterator[Piece], box: Box, varied: Box, held: dict[str, float]
) -> Iterator[Piece]:
    """Pieces with a column for each parameter of ``box``, from pieces of the varied ones."""
    for piece in pieces:
        columns = dict(zip(varied.names, piece.values.T, strict=True))
        values = box.read(columns | held, many=True)
        yield Piece(values, piece.copied)


def _paced(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Cut pieces into smaller ones, which take the caller at most a moment each.

    Large pieces are solved faster, but their results are written later. So the size starts at one
    row for each rank, and doubles as long as a doubled piece would be done in time.
    """
    size = WORLD.size
    for piece in pieces:
        row_count = len(piece.values)
        start = 0
        while start < row_count:
            stop = start + size
            started = time.perf_counter()
            yield Piece(piece.values[start:stop], piece.copied[start:stop])
            seconds = time.perf_counter() - started

            start = stop
            if 2 * seconds < _SECONDS_BETWEEN_WRITES and size < row_count:
                size = min(2 * size, row_count)
