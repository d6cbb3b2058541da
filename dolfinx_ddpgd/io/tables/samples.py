"""A table of parameter values. All of it is checked first, and it is then read again in pieces."""

import itertools
import os
import string
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from ...base.arguments import listed
from ...base.arrays import Array
from ...separated.parameters import Box, Parameter
from .body import TableBody
from .header import find_header
from .names import name_key
from .numbers import cleaned, decimal_mark, not_a_number, parse_number
from .sheets import BLANKS, CODE_PAGE, Row, open_sheets

# The cells that are held at a time, so that the memory does not grow with the table.
_CELLS_IN_A_PIECE = 20_000

# What tables write as the unit of a pure number.
_NO_UNIT = "-"


class Dialect(NamedTuple):
    """How results are written, so that the program that wrote the samples reads them."""

    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"


class Piece(NamedTuple):
    """Consecutive rows of samples.

    Attributes:
        values: The parameters' values, shape ``(rows, parameters)``.
        copied: For each row, the other cells, which are only copied to the results.
    """

    values: Array
    copied: list[list[str]]


class _TableSurvey(NamedTuple):
    """What one pass over all rows of values has shown.

    Attributes:
        row_count: The number of rows.
        filled_columns: The copied columns that hold anything.
        is_ascii: Whether all copied cells are ASCII.
    """

    row_count: int
    filled_columns: set[int]
    is_ascii: bool


class Table:
    """A file of samples, with a column for each parameter and any others beside them.

    Making one checks the whole file, and raises ``ValueError`` with the row and column of a fault.

    Args:
        path: A text file or a workbook.
        needed: The parameters that must have a column.
        optional: The parameters that may have a column.
        decimal: The decimal mark, if the caller knows it.
        cleanup: Takes over what must stay open while the table is read.

    Attributes:
        box: The parameters that have a column, the needed ones first.
        count: The number of rows of values.
        copied_names: The names of the other columns, which are copied to the results.
        dialect: How the results should be written.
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
        with self._errors_naming_the_file():
            sheets = open_sheets(path, cleanup)
            header = find_header(sheets, [p.name for p in needed], [p.name for p in optional])
            self._header = header
            self._body = TableBody(header)
            self.box = Box([p for p in (*needed, *optional) if p.name in header.columns])
            self._parameter_columns = [header.columns[name] for name in self.box.names]
            self._decimal = decimal or decimal_mark(self._parameter_cells(), header.sheet.delimiter)
            survey = self._check_all_rows()

        self.count = survey.row_count
        # A column with neither a name nor content comes from a stray delimiter, and is dropped.
        self._copied_columns = [
            column
            for column in self._other_columns()
            if column in survey.filled_columns or cleaned(header.cells[column])
        ]
        self.copied_names = self._copied_cells(header.cells)
        self.dialect = self._dialect_of_results(survey)
        self.notes = self._notes()

    def pieces(self) -> Iterator[Piece]:
        """All rows of values, in order."""
        with self._errors_naming_the_file():
            for rows in self._batches():
                values = self._checked_values(rows)
                copied = [self._copied_cells(row.cells) for row in rows]
                yield Piece(values, copied)

    def require_no_column(self, held: Iterable[str]) -> None:
        """Refuse a column for any of these parameters, which are held at one value."""
        held_keys = {name_key(name) for name in held}
        for name in self.copied_names:
            if name_key(name) in held_keys:
                raise ValueError(
                    f'"{name}" is held, but "{self._path}" has a column for it too; drop one'
                )

    @contextmanager
    def _errors_naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            # A quoted cell may hold bytes that its code page lacks, which cannot be printed.
            printable = str(error).encode(errors="replace").decode()
            raise ValueError(f'"{self._path}": {printable}') from None

    def _other_columns(self) -> list[int]:
        """The columns that hold no parameter."""
        all_columns = set(range(len(self._header.cells)))
        return sorted(all_columns - set(self._parameter_columns))

    def _copied_cells(self, cells: list[str]) -> list[str]:
        return [cells[column] for column in self._copied_columns]

    def _batches(self) -> Iterator[list[Row]]:
        """The rows of values, as many at a time as make a piece."""
        batch_size = 1 + _CELLS_IN_A_PIECE // len(self._header.cells)
        rows = self._body.rows()
        while batch := list(itertools.islice(rows, batch_size)):
            yield batch

    def _parameter_cells(self) -> Iterator[tuple[str, str]]:
        """The place and the text of each cell in the parameters' columns."""
        for row in self._body.rows():
            for column in self._parameter_columns:
                yield self._place(row, column), cleaned(row.cells[column])

    def _check_all_rows(self) -> _TableSurvey:
        """Read every value once, so that a fault in the last row is found before any work."""
        other_columns = self._other_columns()
        row_count = 0
        filled_columns = set()
        is_ascii = True
        for rows in self._batches():
            self._checked_values(rows)
            row_count += len(rows)
            for column in other_columns:
                text = "".join([row.cells[column] for row in rows])
                if cleaned(text):
                    filled_columns.add(column)
                if not text.isascii():
                    is_ascii = False

        if not row_count:
            raise ValueError("there are no rows of values under the header")
        return _TableSurvey(row_count, filled_columns, is_ascii)

    def _checked_values(self, rows: list[Row]) -> Array:
        """The parameters' values, shape ``(rows, parameters)``, each a number within its range."""
        numbers = [
            parse_number(row.cells[column], self._decimal)
            for row in rows
            for column in self._parameter_columns
        ]
        # None becomes NaN, which lies in no range.
        values = np.array(numbers, float).reshape(len(rows), -1)
        faults = np.argwhere(~self.box.holds(values))
        if len(faults):
            index, parameter = faults[0]
            raise self._bad_value(rows[index], parameter)
        return values

    def _bad_value(self, row: Row, parameter: int) -> ValueError:
        """The error for a parameter's cell that holds no number, or one outside the range."""
        column = self._parameter_columns[parameter]
        place = self._place(row, column)
        cell = row.cells[column]
        if parse_number(cell, self._decimal) is None:
            return not_a_number(place, cell, self._decimal)
        low = self.box.low[parameter]
        high = self.box.high[parameter]
        return ValueError(f"{place}: {cleaned(cell):.60} is outside the range [{low:g}, {high:g}]")

    def _place(self, row: Row, column: int) -> str:
        """A cell's place for a message, such as ``row 7, column B ("k")``."""
        name = cleaned(self._header.cells[column])
        return f'row {row.number}, column {_column_letters(column)} ("{name}")'

    def _dialect_of_results(self, survey: _TableSurvey) -> Dialect:
        sheet = self._header.sheet

        delimiter = sheet.delimiter
        if delimiter == BLANKS:  # copied cells and names may hold blanks, so the results are CSV
            delimiter = "," if self._decimal == "." else ";"

        if sheet.encoding == CODE_PAGE:
            encoding = CODE_PAGE
        elif survey.is_ascii and "".join(self.copied_names).isascii():
            encoding = "utf-8"
        else:
            encoding = "utf-8-sig"  # Excel takes a file for UTF-8 only if it has a byte-order mark
        return Dialect(delimiter, self._decimal, encoding)

    def _notes(self) -> list[str]:
        """Notes on an order of columns that was assumed, or on units other than the model's."""
        if not self._header.is_written:
            order = listed(self._header.cells)
            return [f'"{self._path}" has no header, so its columns are taken as {order}']

        notes = []
        for parameter in self.box.parameters:
            unit = self._header.units.get(parameter.name, _NO_UNIT)
            if unit == _NO_UNIT or name_key(unit) == name_key(parameter.unit):
                continue
            if parameter.unit:
                contrast = f"but the model takes {parameter.unit}"
            else:
                contrast = "and the model names no unit"
            notes.append(
                f'the table gives "{parameter.name}" in {unit:.40}, {contrast}; '
                "nothing is converted"
            )
        return notes


def _column_letters(column: int) -> str:
    """A spreadsheet's name of a column: A for 0, Z for 25, AA for 26."""
    alphabet = string.ascii_uppercase
    rounds, letter = divmod(column, len(alphabet))
    if not rounds:
        return alphabet[letter]
    return _column_letters(rounds - 1) + alphabet[letter]
