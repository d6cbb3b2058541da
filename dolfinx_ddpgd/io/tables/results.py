"""Writing results row by row, so that none is lost, in a form that spreadsheets open safely."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO

from ...base.arrays import Array
from ..files import put_in_place, require_writable
from .names import name_key
from .numbers import is_number
from .samples import Dialect
from .sheets import CODE_PAGE

# The start of a cell that a spreadsheet would run as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]\s*\S|[\t\r]")

# A name that a spreadsheet would turn into a value.
_NUMBER_OR_DATE = re.compile(
    r"""
      [\d\s.,:/e%+-]*\d[\d\s.,:/%]*  # 1e3, 50%, 1/2, 12:30
    | true|false
    | (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d+
    """,
    re.IGNORECASE | re.VERBOSE,
)

# Of a table's name, this much goes into that of the unfinished file. File systems allow 255 bytes.
_LONGEST_STEM = 200


class ResultsTable:
    """A CSV table that is being written: the copied columns, and then columns of numbers.

    Args:
        file: A stream of text, to which the header is written at once.
        dialect: The dialect of the samples.
        copied_names: The names of the columns that are copied from the samples.
        number_names: The names of the columns of numbers.

    Attributes:
        count: The number of rows of values so far.
    """

    def __init__(
        self,
        file: IO[str],
        dialect: Dialect,
        copied_names: Sequence[str],
        number_names: Sequence[str],
    ) -> None:
        self.count = 0
        self._file = file
        self._decimal = dialect.decimal
        self._writer = csv.writer(file, delimiter=dialect.delimiter, lineterminator="\n")
        self._writer.writerow(_header_row(copied_names, number_names, dialect.encoding))

    def add(self, copied: Sequence[list[str]], numbers: Array) -> None:
        """Append rows, and flush them to the file.

        Args:
            copied: The copied cells of each row. It may be empty if no column is copied.
            numbers: Shape ``(rows, columns)``. They are written with all their digits.
        """
        if not copied:
            copied = [[]] * len(numbers)
        for copied_cells, row in zip(copied, numbers.tolist(), strict=True):
            number_cells = [repr(number).replace(".", self._decimal) for number in row]
            self._writer.writerow([*map(_without_formula, copied_cells), *number_cells])
        self._file.flush()
        self.count += len(numbers)


def require_table_path(path: str | os.PathLike[str]) -> None:
    """Refuse, before the work, a name under which no table can be written."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise ValueError(f'cannot write the workbook "{path}"; name a .csv file')
    require_writable(path, "a table")
    if suffix in (".h5", ".hdf5"):
        raise ValueError(f'cannot write a table as "{path}"; name a .csv file')


def results_table(
    path: str | None, dialect: Dialect, copied_names: Sequence[str], number_names: Sequence[str]
) -> AbstractContextManager[ResultsTable]:
    """A table on standard output, or in a file that takes the place of ``path`` once it is whole.

    If the work ends early, the rows so far are kept, and no earlier table is overwritten.
    """
    if path is None:
        return _table_on_standard_output(dialect, copied_names, number_names)
    return _table_in_file(path, dialect, copied_names, number_names)


@contextmanager
def _table_on_standard_output(
    dialect: Dialect, copied_names: Sequence[str], number_names: Sequence[str]
) -> Iterator[ResultsTable]:
    """A table in a code page goes out in it, and any other in UTF-8, whatever the locale."""
    if not hasattr(sys.stdout, "buffer"):  # a notebook's stream, for one, takes only text
        yield ResultsTable(sys.stdout, dialect, copied_names, number_names)
        return

    sys.stdout.flush()
    encoding = dialect.encoding.removesuffix("-sig")  # a pipe gets no byte-order mark
    stream = io.TextIOWrapper(sys.stdout.buffer, encoding, errors="surrogateescape")
    try:
        yield ResultsTable(stream, dialect, copied_names, number_names)
    finally:
        stream.detach()  # or it would close standard output when it is collected


@contextmanager
def _table_in_file(
    path: str, dialect: Dialect, copied_names: Sequence[str], number_names: Sequence[str]
) -> Iterator[ResultsTable]:
    """A table that grows in a file beside ``path``, and is renamed at the end."""
    encoding = dialect.encoding
    if encoding == "utf-8" and not "".join(number_names).isascii():
        encoding = "utf-8-sig"  # Excel takes a file for UTF-8 only if it has a byte-order mark

    final = Path(os.path.realpath(path))
    unfinished = _unused_partial_path(final)
    table = None
    try:
        with unfinished.open("x", encoding=encoding, errors="surrogateescape", newline="") as file:
            table = ResultsTable(file, dialect, copied_names, number_names)
            yield table
    except BaseException:  # Ctrl-C too
        if table is not None and table.count:
            _keep_rows_so_far(unfinished, final, table.count)
        else:
            unfinished.unlink(missing_ok=True)
        raise
    put_in_place(unfinished, final)


def _unused_partial_path(final: Path) -> Path:
    """The first of ``name.partial``, ``name.partial1``, ... that no earlier run has left."""
    name = f"{final.name[:_LONGEST_STEM]}.partial"
    path = final.with_name(name)
    number = 0
    while path.exists():
        number += 1
        path = final.with_name(f"{name}{number}")
    return path


def _keep_rows_so_far(unfinished: Path, final: Path, row_count: int) -> None:
    """Give an unfinished table its final name if that is free, and say where the table is."""
    kept = unfinished
    if not final.exists():
        kept = unfinished.replace(final)
    print(f'ddpgd: stopped early; the first {row_count} rows are in "{kept}"', file=sys.stderr)


def _header_row(
    copied_names: Sequence[str], number_names: Sequence[str], encoding: str
) -> list[str]:
    number_keys = {name_key(name) for name in number_names}
    cells = []
    for name in copied_names:
        cell = _without_formula(name)
        if name_key(name) in number_keys:
            cell += " (input)"  # an earlier sweep's column must not pass for the result
        cells.append(cell)

    for name in number_names:
        if encoding == CODE_PAGE:  # which lacks Greek letters, for example
            name = name.encode(CODE_PAGE, "backslashreplace").decode(CODE_PAGE)
        cells.append(_marked_as_text(name))
    return cells


def _without_formula(cell: str) -> str:
    """A copied cell as it came, but with an apostrophe if it would run as a formula."""
    if not _FORMULA.match(cell):
        return cell
    if is_number(cell.rstrip("% ")):  # -3 and +5 % only start like formulas
        return cell
    return "'" + cell


def _marked_as_text(name: str) -> str:
    """A name, with an apostrophe if a spreadsheet would read a formula, a number or a date."""
    if _FORMULA.match(name) or _NUMBER_OR_DATE.fullmatch(name):
        return "'" + name
    return name
