"""Writing results row by row, so that none is lost, in a form that spreadsheets open safely."""

import csv
import io
import itertools
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ...base.arrays import Array
from ..files import put_in_place, require_writable
from .header import key
from .numbers import is_number
from .samples import Dialect
from .sheets import CODE_PAGE

_FORMULA = re.compile(r"\s*[=+\-@]\s*\S|[\t\r]")
_NUMBER_OR_DATE = re.compile(
    r"(?i)[\d\s.,:/e%+-]*\d[\d\s.,:/%]*|true|false"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d+"
)


class ResultsTable:
    """The copied columns, and then columns of numbers.

    Args:
        file: Open for text.
        dialect: That of the samples.
        copied: The names of the copied columns.
        names: Those of the numbers.

    Attributes:
        count: The rows of values so far.
    """

    def __init__(
        self, file: IO[str], dialect: Dialect, copied: Sequence[str], names: Sequence[str]
    ) -> None:
        self._file, self._decimal, self.count = file, dialect.decimal, 0
        self._writer = csv.writer(file, delimiter=dialect.delimiter, lineterminator="\n")
        taken = set(map(key, names))  # an earlier sweep's column must not pass for the result
        others = [_inert(name) + " (input)" * (key(name) in taken) for name in copied]
        if dialect.encoding == CODE_PAGE:
            names = [name.encode(CODE_PAGE, "backslashreplace").decode(CODE_PAGE) for name in names]
        self._writer.writerow([*others, *map(_as_text, names)])

    def add(self, copied: Sequence[list[str]], numbers: Array) -> None:
        """Append rows. They are on disk when this returns."""
        self._writer.writerows(
            [*map(_inert, cells), *(repr(x).replace(".", self._decimal) for x in row)]
            for cells, row in zip(copied or [[]] * len(numbers), numbers.tolist(), strict=True)
        )
        self._file.flush()
        self.count += len(numbers)


def require_table_path(path: str | os.PathLike[str]) -> None:
    """Refuse, before the work, a name under which no table can be written."""
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError(f'cannot write the workbook "{path}"; name a .csv file')
    require_writable(path, "a table")
    if Path(path).suffix.lower() in (".h5", ".hdf5"):
        raise ValueError(f'cannot write a table as "{path}"; name a .csv file')


@contextmanager
def results_table(
    path: str | None, dialect: Dialect, copied: Sequence[str], names: Sequence[str]
) -> Iterator[ResultsTable]:
    """A table on standard output, or in a file that takes the place of ``path`` once it is whole.

    If the work ends early, the rows so far are kept, and no earlier table is overwritten.
    """
    if path is None:
        with _standard_output(dialect) as stream:
            yield ResultsTable(stream, dialect, copied, names)
        return
    encoding = dialect.encoding
    if encoding == "utf-8" and not "".join(names).isascii():
        encoding = "utf-8-sig"
    final = Path(os.path.realpath(path))
    unused = (final.with_name(f"{final.name[:200]}.partial{n or ''}") for n in itertools.count())
    partial, table = next(name for name in unused if not name.exists()), None
    try:
        with partial.open("x", encoding=encoding, errors="surrogateescape", newline="") as file:
            yield (table := ResultsTable(file, dialect, copied, names))
    except BaseException:
        if table is not None and table.count:
            kept = partial if final.exists() else partial.replace(final)
            print(
                f'ddpgd: stopped early; the first {table.count} rows are in "{kept}"',
                file=sys.stderr,
            )
        else:
            partial.unlink(missing_ok=True)
        raise
    put_in_place(partial, final)


@contextmanager
def _standard_output(dialect: Dialect) -> Iterator[IO[str]]:
    """A table in a code page goes out in it, and any other in UTF-8, whatever the locale."""
    if not hasattr(sys.stdout, "buffer"):
        yield sys.stdout
        return
    sys.stdout.flush()
    encoding = dialect.encoding.removesuffix("-sig")
    stream = io.TextIOWrapper(sys.stdout.buffer, encoding, "surrogateescape")
    try:
        yield stream
    finally:
        stream.detach()


def _inert(cell: str) -> str:
    """A copied cell as it came, but with an apostrophe if it would run as a formula."""
    runs = _FORMULA.match(cell) and not is_number(cell.rstrip("% "))
    return "'" + cell if runs else cell


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a name as a formula, a number or a date."""
    return "'" + name if _FORMULA.match(name) or _NUMBER_OR_DATE.fullmatch(name) else name
