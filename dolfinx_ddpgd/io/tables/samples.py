"""A table of parameter values. All of it is checked first, and it is then read again in pieces."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from ...base.arguments import listed
from ...base.arrays import Array
from ...separated.parameters import Box, Parameter
from .header import COMMENT, find_header, key, mentioned
from .numbers import cleaned, decimal_mark, is_number, not_a_number, parsed
from .sheets import CODE_PAGE, Row, open_sheets

_CELLS = 20_000  # that are held at a time
_SPREADSHEET_ERROR = re.compile(r"#+|#[^\s\da-z]+0?[!?]?")  # such as #N/A, which is no comment


class Dialect(NamedTuple):
    """How results are written, so that the program that wrote the samples reads them."""

    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"


class Piece(NamedTuple):
    """Some rows: their ``(n, P)`` values, and the cells of each that are only copied."""

    values: Array
    copied: list[list[str]]


class Table:
    """Raises ``ValueError`` with the row and column of any fault.

    Args:
        path: A text file or a workbook.
        needed: The parameters that must have a column.
        optional: Those that may have one.
        decimal: The decimal mark, if the caller knows it.
        cleanup: Closes what stays open.

    Attributes:
        box: The parameters that have a column.
        count: The number of rows of values.
        copied: The names of the other columns.
        dialect: For the results.
        notes: What the user should be told of how the table was read.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        needed: Sequence[Parameter],
        optional: Sequence[Parameter],
        decimal: str | None,
        cleanup: ExitStack,
    ) -> None:
        self._path = path
        with self._named_errors():
            sheets = open_sheets(path, cleanup)
            self._header = header = find_header(
                sheets, *([p.name for p in some] for some in (needed, optional))
            )
            self.box = Box([p for p in (*needed, *optional) if p.name in header.columns])
            self._columns = [header.columns[name] for name in self.box.names]
            self._decimal = decimal or decimal_mark(self._cells(), header.sheet.delimiter)
            self.count, filled, is_ascii = self._check()
        others = set(range(len(header.cells))) - set(self._columns)
        self._others = sorted(j for j in others if j in filled or cleaned(header.cells[j]))
        self.copied = [header.cells[j] for j in self._others]
        delimiter = header.sheet.delimiter
        if delimiter == " ":
            delimiter = "," if self._decimal == "." else ";"
        # Excel takes a file for UTF-8 only if it has a byte-order mark.
        encoding = "utf-8" if is_ascii and "".join(self.copied).isascii() else "utf-8-sig"
        encoding = CODE_PAGE if header.sheet.encoding == CODE_PAGE else encoding
        self.dialect, self.notes = Dialect(delimiter, self._decimal, encoding), self._notes()

    def pieces(self) -> Iterator[Piece]:
        """All rows of values, in order."""
        with self._named_errors():
            for rows in self._batches():
                yield Piece(self._values(rows), [[r.cells[j] for j in self._others] for r in rows])

    def require_no_column(self, held: Iterable[str]) -> None:
        """A parameter that is held at one value may not have a column too."""
        keys = set(map(key, held))
        if both := [name for name in self.copied if key(name) in keys]:
            raise ValueError(
                f'"{both[0]}" is held, but "{self._path}" has a column for it too; drop one'
            )

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            text = str(error).encode(errors="replace").decode()
            raise ValueError(f'"{self._path}": {text}') from None

    def _notes(self) -> list[str]:
        if not self._header.given:
            order = listed(self._header.cells)
            return [f'"{self._path}" has no header, so its columns are taken as {order}']
        notes = []
        for p in self.box.parameters:
            unit = self._header.units.get(p.name, "-")
            if unit != "-" and key(unit) != key(p.unit):
                ours = f"but the model takes {p.unit}" if p.unit else "and the model names no unit"
                notes.append(
                    f'the table gives "{p.name}" in {unit:.40}, {ours}; nothing is converted'
                )
        return notes

    def _check(self) -> tuple[int, set[int], bool]:
        """The number of rows, the columns that hold anything, and whether all is ASCII."""
        count, filled, is_ascii = 0, set(), True
        for rows in self._batches():
            count += len(self._values(rows))
            for j, column in enumerate(zip(*(row.cells for row in rows), strict=True)):
                text = "".join(column)
                filled |= {j} if cleaned(text) else set()
                is_ascii &= j in self._columns or text.isascii()
        if not count:
            raise ValueError("there are no rows of values under the header")
        return count, filled, is_ascii

    def _batches(self) -> Iterator[list[Row]]:
        rows = self._rows()
        while batch := list(itertools.islice(rows, 1 + _CELLS // len(self._header.cells))):
            yield batch

    def _rows(self) -> Iterator[Row]:
        """The rows of values, each with one cell for each column."""
        header, width = self._header, len(self._header.cells)
        named = max(j + 1 for j, name in enumerate(header.cells) if cleaned(name))
        ends_in_a_copy = named - 1 not in self._columns
        short, last_is_text, last_is_number = None, False, False
        for row in header.sheet.rows():
            cells = row.cells
            if row.number < header.first_row or cells == header.repeated:
                continue
            if self._is_comment(cells):
                self._require_same_order(row)
                continue
            if len(cells) != width:
                # An empty cell too many is harmless, unless the row may have slipped into it.
                slipped = len(cells) > width and ends_in_a_copy and is_number(cells[named - 1])
                if slipped or any(map(cleaned, cells[named:])) or len(cells) <= max(self._columns):
                    raise self._misaligned(row, named)
                short = short or (row if len(cells) < named else None)
                row = row._replace(cells=(cells + [""] * width)[:width])
            elif ends_in_a_copy and not last_is_number and cleaned(cells[named - 1]):
                last_is_text, last_is_number = True, is_number(cells[named - 1])
            yield row
        # A row may leave out a last remark. Were that a number, any cell might be the missing one.
        if short is not None and (last_is_number or not last_is_text):
            raise self._misaligned(short, named)

    def _is_comment(self, cells: list[str]) -> bool:
        first = cells[0].strip()
        if not COMMENT.match(first):
            return False
        if len(cells) != len(self._header.cells):
            return True
        if 0 in self._columns:
            return not _SPREADSHEET_ERROR.fullmatch(first)
        return not any(is_number(cells[j]) for j in self._columns)  # "#1" may be a label

    def _require_same_order(self, comment: Row) -> None:
        """Files that were joined have a commented header each."""
        names = [cleaned(name) for name in self._header.cells]
        if mentioned(comment.cells, names) not in ([], names):
            raise ValueError(
                f"row {comment.number} names the columns in another order than the rows above "
                "have; give all rows one order"
            )

    def _misaligned(self, row: Row, named: int) -> ValueError:
        remedy = "give every row one cell for each column"
        if len(row.cells) > named and self._header.sheet.delimiter == ",":
            remedy = "put decimal commas in quotes, or separate the cells by semicolons"
        elif len(row.cells) == named + 1:
            remedy += ", and name a first column of row names too"
        first = "the header names" if self._header.given else "the first row has"
        return ValueError(
            f"row {row.number} has {len(row.cells)} cells, but {first} {named}; {remedy}"
        )

    def _cells(self) -> Iterator[tuple[str, str]]:
        for row in self._rows():
            yield from ((self._place(row, j), cleaned(row.cells[j])) for j in self._columns)

    def _values(self, rows: list[Row]) -> Array:
        numbers = [parsed(row.cells[j], self._decimal) for row in rows for j in self._columns]
        values = np.array(numbers, float).reshape(len(rows), -1)
        for i, k in np.argwhere(~self.box.holds(values))[:1]:
            where, text = self._place(rows[i], self._columns[k]), rows[i].cells[self._columns[k]]
            if np.isnan(values[i, k]):
                raise not_a_number(where, text, self._decimal)
            bounds = f"[{self.box.low[k]:g}, {self.box.high[k]:g}]"
            raise ValueError(f"{where}: {cleaned(text):.60} is outside the range {bounds}")
        return values

    def _place(self, row: Row, column: int) -> str:
        name = cleaned(self._header.cells[column])
        return f'row {row.number}, column {_letter(column)} ("{name}")'


def _letter(column: int) -> str:
    return (_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
