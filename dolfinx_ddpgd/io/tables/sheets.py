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
from typing import TYPE_CHECKING, NamedTuple

from .numbers import cleaned

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# The size of a table, and of all that a workbook unpacks to. It also ends an endless pipe.
MOST_BYTES = 2_000_000_000

# The delimiter that stands for any run of blanks and tabs.
BLANKS = " "

# The encoding assumed for text that is no Unicode. With surrogate escapes, any code page of one
# byte survives the trip through it, so copied cells reach the results unchanged.
CODE_PAGE = "cp1252"

# The delimiters of CSV files, the likeliest first.
_DELIMITERS = (",", ";", "\t", "|")

# In characters. A file without line ends is no table, and must not be read into memory whole.
_LONGEST_LINE = 20_000_000

# The bytes or characters that are read at a time when a file is copied or scanned.
_BLOCK_SIZE = 1 << 20

# The first bytes of a file, from which its kind and its encoding are told.
_SNIFFED_BYTES = 4096

# An .xlsx workbook is a ZIP archive.
_ZIP_SIGNATURE = b"PK\x03\x04"

# An .xls workbook is an OLE compound file, and so is an encrypted .xlsx.
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# In UTF-16 up to half of a table's bytes are zero, and in other text none. This share tells them.
_ZERO_SHARE_OF_UTF16 = 1 / 8

# A line that is appended to a CSV file. It comes back as a row unless an open quote swallows it.
_END_MARKER = "end of the table"

# A cell between blanks: either in quotes, within which a quote is doubled, or a bare word.
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')

# The place between two of Fortran's fixed columns that touch, as in 1.5E+00-2.5E+00.
_BETWEEN_TOUCHING_NUMBERS = re.compile(r"(?<=\d[DdEe][+-]\d\d)(?=-[\d.]\d*\.?\d*[DdEe])")


class Row(NamedTuple):
    """A row of a table.

    Attributes:
        number: The row's number as a spreadsheet shows it, from 1.
        cells: The cells as they stand in the file.
        starts_quoted: Whether the first cell stands in quotes.
    """

    number: int
    cells: list[str]
    starts_quoted: bool = False


class Sheet(NamedTuple):
    """One way to read a file: with one delimiter, or one sheet of a workbook.

    Attributes:
        rows: Gives the rows that are not empty, from the first one at each call.
        delimiter: What separates the cells: a character, or ``BLANKS``.
        encoding: The file's encoding.
    """

    rows: Callable[[], Iterator[Row]]
    delimiter: str
    encoding: str


def open_sheets(path: str | os.PathLike[str], cleanup: ExitStack) -> list[Sheet]:
    """The ways to read a file, the likeliest first. They work until ``cleanup`` closes."""
    file = _regular_file(Path(path), cleanup)
    _require_size(file.stat().st_size)
    with file.open("rb") as stream:
        first_bytes = stream.read(_SNIFFED_BYTES)

    if first_bytes.startswith(_ZIP_SIGNATURE):
        return _workbook_sheets(file, cleanup)
    if first_bytes.startswith(_OLE_SIGNATURE):
        raise ValueError("this is an old or an encrypted workbook; save it as .xlsx or as CSV")
    return _text_sheets(file, _detect_encoding(file, first_bytes))


def _regular_file(path: Path, cleanup: ExitStack) -> Path:
    """The file itself, or a copy of what a pipe gives, since a pipe can be read only once."""
    if stat.S_ISREG(path.stat().st_mode):
        return path

    folder = Path(tempfile.mkdtemp())
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    copy_path = folder / "table"
    with path.open("rb") as pipe, copy_path.open("wb") as copy:
        while block := pipe.read(_BLOCK_SIZE):
            copy.write(block)
            _require_size(copy.tell())
    return copy_path


def _require_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"it holds more than {MOST_BYTES / 1e9:g} GB; split it into several tables"
        )


def _has_content(cells: list[str]) -> bool:
    return any(map(cleaned, cells))


# Text files


def _text_sheets(file: Path, encoding: str) -> list[Sheet]:
    """A sheet for each delimiter, and last the one whose cells stand between blanks."""
    sheets = []
    for delimiter in _DELIMITERS:
        rows = partial(_delimited_rows, file, encoding, delimiter)
        sheets.append(Sheet(rows, delimiter, encoding))
    rows = partial(_rows_between_blanks, file, encoding)
    sheets.append(Sheet(rows, BLANKS, encoding))
    return sheets


def _detect_encoding(file: Path, first_bytes: bytes) -> str:
    for mark, encoding in _ENCODING_OF_MARK.items():
        if first_bytes.startswith(mark):
            return encoding

    if first_bytes.count(0) > _ZERO_SHARE_OF_UTF16 * len(first_bytes):
        # The high byte of an ASCII character is zero, and little-endian puts it second.
        zeros_first = first_bytes[0::2].count(0)
        zeros_second = first_bytes[1::2].count(0)
        return "utf-16-le" if zeros_second > zeros_first else "utf-16-be"

    if _is_utf8(file):
        return "utf-8"
    return CODE_PAGE  # a wrong guess cannot change a number; at worst a name is not found


def _is_utf8(file: Path) -> bool:
    try:
        with file.open(encoding="utf-8") as text:
            while text.read(_BLOCK_SIZE):
                pass
    except UnicodeDecodeError:
        return False
    return True


def _lines(file: Path, encoding: str) -> Iterator[str]:
    errors = "surrogateescape" if encoding == CODE_PAGE else "strict"
    with file.open(encoding=encoding, errors=errors) as text:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"a line has more than {_LONGEST_LINE:,} characters")
            yield line


def _delimited_rows(file: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    """The rows of a CSV file.

    The ``csv`` module does not say whether a cell was quoted, nor that a quote is still open at
    the end of the file. So the lines are watched on their way to it, and a marker follows the last.
    """
    # For each line of the row that is being read, whether it starts with a quote.
    line_starts_quoted: list[bool] = []

    def watched_lines() -> Iterator[str]:
        for line in itertools.chain(_lines(file, encoding), [_END_MARKER]):
            line_starts_quoted.append(line.startswith('"'))
            yield line

    reader = csv.reader(watched_lines(), delimiter=delimiter, skipinitialspace=True)
    # Each row is held back until the next has been read, since the last one is the marker.
    held_back = Row(0, [])
    try:
        for number, cells in enumerate(reader, 1):
            if _has_content(held_back.cells):
                yield held_back
            held_back = Row(number, cells, line_starts_quoted[0])
            line_starts_quoted.clear()
    except csv.Error as error:
        if _has_content(held_back.cells):
            yield held_back
        failed_row = held_back.number + 1
        if len(line_starts_quoted) == 1:
            raise ValueError(f"row {failed_row} cannot be read: {error}") from None
        # A cell has run on over many lines, until it passed the module's limit on its size.
        raise _unclosed_quote(failed_row) from None

    if held_back.cells != [_END_MARKER]:
        raise _unclosed_quote(held_back.number)


def _unclosed_quote(row_number: int) -> ValueError:
    return ValueError(f"row {row_number} opens a quote that never closes; close it")


def _rows_between_blanks(file: Path, encoding: str) -> Iterator[Row]:
    """The rows of a file whose cells are separated by any runs of blanks and tabs."""
    for number, line in enumerate(_lines(file, encoding), 1):
        separated = _BETWEEN_TOUCHING_NUMBERS.sub(" ", line)
        words = _QUOTED_OR_BARE.findall(separated)
        cells = [bare or quoted.replace('""', '"') for quoted, bare in words]
        if _has_content(cells):
            yield Row(number, cells, line.startswith('"'))


# Workbooks


def _workbook_sheets(file: Path, cleanup: ExitStack) -> list[Sheet]:
    """The sheets of an .xlsx workbook, first the one that was open when it was saved."""
    import openpyxl

    _require_size(_unpacked_size(file))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            stream = cleanup.enter_context(file.open("rb"))
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets the errors of its parsers through
        raise _damaged_workbook(error) from None

    worksheets = sorted(book.worksheets, key=lambda worksheet: worksheet is not book.active)
    return [
        Sheet(partial(_worksheet_rows, worksheet), delimiter=",", encoding="utf-8")
        for worksheet in worksheets
    ]


def _unpacked_size(file: Path) -> int:
    try:
        with zipfile.ZipFile(file) as archive:
            return sum(member.file_size for member in archive.infolist())
    except Exception as error:
        raise _damaged_workbook(error) from None


def _worksheet_rows(worksheet: "Worksheet") -> Iterator[Row]:
    """The rows of one sheet of a workbook, each at least as wide as the rows above it."""
    width = 0
    try:
        worksheet.reset_dimensions()  # some programs state them wrongly
        for number, values in enumerate(worksheet.iter_rows(values_only=True), 1):
            cells = [_cell_text(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            width = max(width, len(cells))
            if _has_content(cells):
                # A workbook leaves out a row's last empty cells, but none can have slipped.
                padding = [""] * (width - len(cells))
                yield Row(number, cells + padding)
    except Exception as error:
        raise _damaged_workbook(error) from None


def _cell_text(value: object) -> str:
    """A workbook's value as a CSV file would hold it."""
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())  # a workbook stores a date as its midnight
    return str(value)


def _damaged_workbook(error: Exception) -> ValueError:
    return ValueError(f"this is no sound .xlsx workbook ({error!s:.80}); save its sheet as CSV")
