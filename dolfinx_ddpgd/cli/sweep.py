"""``ddpgd sweep``: the samples of a table, or drawn ones, are solved and written piece by piece."""

import argparse
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..base.arguments import labelled, whole_number
from ..base.arrays import Array
from ..base.parallel import broadcast, collective_errors
from ..base.progress import progress_bar
from ..io.tables.results import results_table
from ..io.tables.samples import Dialect, Piece, Table
from ..separated.parameters import Box
from .arguments import WORLD, coupled_model, held_values, require_output, tell

DESIGNS = {
    "grid": "so many values of each parameter that is not held, in all combinations",
    "lhs": "a Latin hypercube of so many samples",
    "sobol": "so many samples of a scrambled Sobol sequence",
}
_MOST_DRAWN = 10**8  # values, which are held in memory
_BETWEEN_WRITES = 0.5  # seconds of work, the most that an interrupt loses


class _Source(NamedTuple):
    """Samples of the parameters that are not held. See ``Table``."""

    total: int
    pieces: Iterator[Piece]
    copied: tuple[str, ...] = ()
    dialect: Dialect = Dialect()


def sweep(options: argparse.Namespace) -> None:
    """Solve for every row of a table, or for drawn samples, and write them with their outputs."""
    model = coupled_model(options.model)
    box = Box(model.parameters)
    tables = [word for word in options.values if "=" not in word or os.path.exists(word)]
    held = held_values([word for word in options.values if word not in tables], box)
    designs = [name for name in DESIGNS if getattr(options, name) is not None]
    if len(tables) + len(designs) != 1:
        raise ValueError("sweep takes one table of samples, or one of --grid, --lhs and --sobol")
    model.sweep(box.centre[:0])  # a model without outputs says so
    require_output(options.output, "table", options.model, *tables)
    varied = Box([p for p in box.parameters if p.name not in held])
    if not varied.names:
        raise ValueError("every parameter is held, so there is nothing to sweep; use ddpgd solve")

    def complete(values: Array) -> Array:
        return box.read(dict(zip(varied.names, values.T, strict=True)) | held, many=True)

    with ExitStack() as cleanup:
        source, table = _Source(0, iter(())), None
        with collective_errors(WORLD):
            if WORLD.rank == 0:
                if tables:
                    source = _from_table(tables[0], varied, held, options.decimal, cleanup)
                else:
                    source = _drawn(designs[0], getattr(options, designs[0]), varied, options.seed)
                names = [labelled(p.name, p.unit) for p in box.parameters]
                names += model.output_names
                opened = results_table(options.output, source.dialect, source.copied, names)
                table = cleanup.enter_context(opened)
        wanted = None if options.output else False  # a bar would mix with the rows
        bar = cleanup.enter_context(progress_bar(wanted, WORLD, "sweep", "samples", source.total))
        pieces = _paced(source.pieces)
        while True:
            with collective_errors(WORLD):
                piece = next(pieces, None)
                values = None if piece is None else complete(piece.values)
            if (values := broadcast(WORLD, values, 0)) is None:
                break
            outputs = model.sweep(values, progress=False).values()
            with collective_errors(WORLD):
                if table is not None and piece is not None:
                    table.add(piece.copied, np.column_stack([values, *outputs]))
            bar.update(len(values))


def _from_table(
    path: str, varied: Box, held: dict[str, float], decimal: str | None, cleanup: ExitStack
) -> _Source:
    table = Table(path, varied.parameters, (), decimal, cleanup)
    table.require_no_column(held)
    for note in table.notes:
        tell("note", note)
    return _Source(table.count, table.pieces(), tuple(table.copied), table.dialect)


def _drawn(design: str, size: int, varied: Box, seed: int) -> _Source:
    """Samples that are uniform in each parameter's own scale."""
    from scipy.stats import qmc  # slow to import

    arity = len(varied.names)
    size = whole_number(size, f"--{design}", 2 if design == "grid" else 1)
    count = size**arity if design == "grid" else size
    if count * arity > _MOST_DRAWN:
        raise ValueError(
            f"--{design} {size} asks for more than {_MOST_DRAWN // arity:,} samples of {arity} "
            "parameters; draw fewer, or hold some parameters with name=value"
        )
    if design == "grid":
        fractions = np.indices([size] * arity).reshape(arity, -1).T / (size - 1)
    else:
        engine = qmc.LatinHypercube if design == "lhs" else qmc.Sobol
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            fractions = engine(arity, seed=whole_number(seed, "--seed", 0)).random(count)
    return _Source(count, iter([Piece(varied.at(fractions), [])]))


def _paced(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """The same rows, in pieces that grow until the caller takes a moment over each."""
    size = WORLD.size
    for values, copied in pieces:
        start = 0
        while start < len(values):
            started, rows = time.perf_counter(), slice(start, start + size)
            yield Piece(values[rows], copied[rows])
            start += size
            if time.perf_counter() - started < _BETWEEN_WRITES / 2:
                size = min(2 * size, max(len(values), size))
