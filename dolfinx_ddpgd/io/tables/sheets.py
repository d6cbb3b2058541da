"""The rows of a text file or of a workbook's sheets. They are streamed, and can be read again."""

import codecs
import csv
import datetime
import itertools
import os
import re
import shutil
import stat
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .numbers import cleaned

MOST_BYTES = 2_000_000_000  # of a table, and of all that a workbook unpacks to
_LONGEST_LINE = 20_000_000
_BLOCK = 1 << 20
# Any code page of one byte survives the trip through this one, with surrogate escapes.
CODE_PAGE = "cp1252"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_END = "end of the table"  # a last line, which an open quote swallows
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_RUN_TOGETHER = re.compile(r"(?<=\d[DdEe][+-]\d\d)(?=-[\d.]\d*\.?\d*[DdEe])")  # Fortran's columns


class Row(NamedTuple):
    """A row that is not empty.

    Attributes:
        number: As a spreadsheet shows it.
        cells: As they stand in the file.
        quoted: Whether the first stands in quotes.
    """

    number: int
    cells: list[str]
    quoted: bool = False


class Sheet(NamedTuple):
    """One way to read a file: with one delimiter, or one sheet of a workbook.

    Attributes:
        rows: Starts at the first row each time that it is called.
        delimiter: A blank stands for any run of blanks.
        encoding: That of the file.
    """

    rows: Callable[[], Iterator[Row]]
    delimiter: str
    encoding: str


def open_sheets(path: str | os.PathLike[str], cleanup: ExitStack) -> list[Sheet]:
    """The ways to read a file, the likeliest first."""
    file = _regular_file(Path(path), cleanup)
    _require_size(file.stat().st_size)
    with file.open("rb") as raw:
        start = raw.read(4096)
    if start.startswith(b"PK\x03\x04"):
        return _workbook(file, cleanup)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or an encrypted workbook; save it as .xlsx or as CSV")
    encoding = _encoding(file, start)
    lines = partial(_lines, file, encoding)
    sheets = [Sheet(partial(_delimited, lines, mark), mark, encoding) for mark in ",;\t|"]
    return [*sheets, Sheet(partial(_between_blanks, lines), " ", encoding)]


def _require_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"it holds more than {MOST_BYTES / 1e9:g} GB; split it into several tables"
        )


def _regular_file(path: Path, cleanup: ExitStack) -> Path:
    """The file itself, or a copy of what a pipe gives, since that can be read only once."""
    if stat.S_ISREG(path.stat().st_mode):
        return path
    folder = Path(tempfile.mkdtemp())
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    with path.open("rb") as pipe, (folder / "table").open("wb") as copy:
        while block := pipe.read(_BLOCK):
            copy.write(block)
            _require_size(copy.tell())
    return folder / "table"


def _encoding(file: Path, start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if 8 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        with file.open(encoding="utf-8") as text:
            while text.read(_BLOCK):
                pass
    except UnicodeDecodeError:
        return CODE_PAGE  # a wrong guess cannot change a number; at worst a name is not found
    return "utf-8"


def _lines(file: Path, encoding: str) -> Iterator[str]:
    errors = "surrogateescape" if encoding == CODE_PAGE else "strict"
    with file.open(encoding=encoding, errors=errors) as text:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"a line has more than {_LONGEST_LINE:,} characters")
            yield line


def _delimited(lines: Callable[[], Iterator[str]], delimiter: str) -> Iterator[Row]:
    starts_quoted: list[bool] = []  # of each line of the row that is being read

    def watched() -> Iterator[str]:
        for line in itertools.chain(lines(), [_END]):
            starts_quoted.append(line.startswith('"'))
            yield line

    held, number = None, 0
    reader = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True)
    try:
        for number, cells in enumerate(reader, 1):
            if held is not None and any(map(cleaned, held.cells)):
                yield held
            held = Row(number, cells, starts_quoted[0])
            starts_quoted.clear()
    except csv.Error as error:
        if held is not None and any(map(cleaned, held.cells)):
            yield held
        if len(starts_quoted) == 1:
            raise ValueError(f"row {number + 1} cannot be read: {error}") from None
        held, number = None, number + 1
    if held is None or held.cells != [_END]:
        raise ValueError(f"row {number} opens a quote that never closes; close it")


def _between_blanks(lines: Callable[[], Iterator[str]]) -> Iterator[Row]:
    for number, line in enumerate(lines(), 1):
        words = _WORD.findall(_RUN_TOGETHER.sub(" ", line))
        cells = [bare or quoted.replace('""', '"') for quoted, bare in words]
        if any(map(cleaned, cells)):
            yield Row(number, cells, line.startswith('"'))


def _workbook(file: Path, cleanup: ExitStack) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MOST_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions
                raw = cleanup.enter_context(file.open("rb"))
                book = openpyxl.load_workbook(raw, read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets the errors of its parsers through
        raise _damaged(error) from None
    _require_size(size)
    sheets = sorted(book.worksheets, key=lambda sheet: sheet is not book.active)
    return [Sheet(partial(_of_worksheet, sheet), ",", "utf-8") for sheet in sheets]


def _of_worksheet(sheet: Any) -> Iterator[Row]:
    width = 0
    try:
        sheet.reset_dimensions()  # some programs state them wrongly
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = [_text(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            # A workbook leaves out a row's last empty cells, but none can have slipped.
            width = max(width, len(cells))
            if any(map(cleaned, cells)):
                yield Row(number, cells + [""] * (width - len(cells)))
    except Exception as error:
        raise _damaged(error) from None


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"this is no sound .xlsx workbook ({error!s:.80}); save its sheet as CSV")
