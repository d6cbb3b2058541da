"""Finding a table's header, or that it has none, and the column of each name."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...base.arguments import listed
from .names import (
    COMMENT_MARK,
    ColumnLabel,
    bare_name,
    header_cells,
    name_key,
    order_in_comment,
    read_label,
)
from .numbers import cleaned, is_number
from .sheets import BLANKS, Row, Sheet

# The header is looked for in this many rows. Loggers write long preambles above it.
_MOST_TOP_ROWS = 200

# After this many rows of nothing but numbers, the values have surely begun.
_MOST_NUMERIC_TOP_ROWS = 8

# Cells that are a faulty value and not a unit. Their row must be refused, and not skipped.
_FAULTY_VALUE = re.compile(
    r"""
      [+-]?(nan|inf|infinity|n/?a|null|none)
    | \#.*                      # a spreadsheet's error, such as #N/A
    | [+-]?[\d.,]*\d(?!/\D).*   # a number with something behind it, unless it is like 1/s
    """,
    re.IGNORECASE | re.VERBOSE,
)


class Header(NamedTuple):
    """Where a table's values are.

    Attributes:
        sheet: The way to read the file.
        cells: The name of each column.
        raw_cells: The header as it stands in the file. Joined files repeat it further down.
        first_row: The row number from which rows hold values.
        columns: The column of each parameter that has one, by name.
        units: The unit of each parameter for which the table gives one, by name.
        is_written: Whether the file has a header. If not, ``cells`` holds the parameters' names.
    """

    sheet: Sheet
    cells: list[str]
    raw_cells: list[str]
    first_row: int
    columns: dict[str, int]
    units: dict[str, str]
    is_written: bool


class _SheetTop(NamedTuple):
    """One way to read a file, and the first rows that it gives."""

    sheet: Sheet
    rows: list[Row]


class _HeaderCandidate(NamedTuple):
    """A row that names at least one parameter, in one way of reading the file.

    Attributes:
        sheet: The way to read the file.
        row: The row as it stands in the file.
        cells: The row's cells as the names of columns.
        named_keys: The keys of the parameters that the row names.
        rows_below: The rest of the sheet's top rows.
    """

    sheet: Sheet
    row: Row
    cells: list[str]
    named_keys: set[str]
    rows_below: list[Row]


class _HeaderMerit(NamedTuple):
    """How likely a candidate is to be the header. Each field breaks the ties of those before it.

    A title may hold the names too, and blanks also stand between the cells of many a CSV file.

    Attributes:
        parameter_cells: The number of cells that name a parameter.
        has_values_below: Whether some row below has a number under each of those cells.
        is_delimited: Whether a delimiter separates the cells, and not just blanks.
        exact_cells: The number of cells that hold a parameter's name and nothing else.
        width: The number of cells.
        earliness: Minus the row's number.
    """

    parameter_cells: int
    has_values_below: bool
    is_delimited: bool
    exact_cells: int
    width: int
    earliness: int


def find_header(sheets: list[Sheet], needed: Sequence[str], optional: Sequence[str]) -> Header:
    """The likeliest row that names all needed parameters, among all ways to read a file.

    A table of bare numbers needs no header, unless some parameters are optional.

    Args:
        sheets: The ways to read the file, the likeliest first.
        needed: The names that must have a column.
        optional: The names that may have a column.
    """
    names = [*needed, *optional]
    known_keys = {name_key(name) for name in names}
    tops = [_read_top(sheet) for sheet in sheets]

    candidates = list(_candidates(tops, known_keys))
    complete = _complete_candidates(candidates, needed)
    if complete:
        best = max(complete, key=lambda candidate: _merit(candidate, known_keys))
        return _written_header(best, names)

    if not candidates and not optional:
        for top in tops:
            header = _implied_header(top, needed)
            if header is not None:
                return header

    next(sheets[0].rows(), None)  # a file that cannot be read at all raises its own error here
    raise _missing_columns(candidates, needed, optional)


def _read_top(sheet: Sheet) -> _SheetTop:
    """The rows among which a header may stand, as far as the file can be read in this way."""
    rows = []
    numeric_rows = 0
    with suppress(ValueError):
        for row in itertools.islice(sheet.rows(), _MOST_TOP_ROWS):
            rows.append(row)
            if all(map(is_number, row.cells)):
                numeric_rows += 1
            if numeric_rows == _MOST_NUMERIC_TOP_ROWS:
                break
    return _SheetTop(sheet, rows)


def _candidates(tops: list[_SheetTop], known_keys: set[str]) -> Iterator[_HeaderCandidate]:
    """All top rows that name a parameter."""
    for sheet, rows in tops:
        for index, row in enumerate(rows):
            cells = header_cells(row.cells, sheet.delimiter, known_keys)
            keys = {read_label(cell, known_keys).key for cell in cells}
            named_keys = keys & known_keys
            if named_keys:
                yield _HeaderCandidate(sheet, row, cells, named_keys, rows[index + 1 :])


def _complete_candidates(
    candidates: list[_HeaderCandidate], needed: Sequence[str]
) -> list[_HeaderCandidate]:
    """The candidates that name all needed parameters."""
    needed_keys = {name_key(name) for name in needed}
    complete = []
    delimited_rows = set()
    for candidate in candidates:
        if not needed_keys <= candidate.named_keys:
            continue
        # Read between blanks, which is tried last, a table with tabs would lose its empty cells.
        if candidate.sheet.delimiter == BLANKS and candidate.row.number in delimited_rows:
            continue
        if len(candidate.cells) > 1:
            delimited_rows.add(candidate.row.number)
        complete.append(candidate)
    return complete


def _merit(candidate: _HeaderCandidate, known_keys: set[str]) -> _HeaderMerit:
    cells = candidate.cells
    parameter_columns = [
        column
        for column, cell in enumerate(cells)
        if read_label(cell, known_keys).key in known_keys
    ]

    def holds_values(row: Row) -> bool:
        values = row.cells[1:] if _starts_with_row_name(row, candidate) else row.cells
        if len(values) != len(cells):
            return False
        return all(is_number(values[column]) for column in parameter_columns)

    return _HeaderMerit(
        parameter_cells=len(parameter_columns),
        has_values_below=any(map(holds_values, candidate.rows_below)),
        is_delimited=candidate.sheet.delimiter != BLANKS,
        exact_cells=sum(name_key(cell) in known_keys for cell in cells),
        width=len(cells),
        earliness=-candidate.row.number,
    )


def _starts_with_row_name(row: Row, header: _HeaderCandidate) -> bool:
    """Whether a row starts with a quoted name that has no cell in the header, as R's rows do."""
    has_extra_cell = len(row.cells) == len(header.cells) + 1
    return has_extra_cell and row.starts_quoted and header.row.starts_quoted


def _written_header(candidate: _HeaderCandidate, names: list[str]) -> Header:
    """The header that the chosen row makes, together with a row of units under it."""
    sheet = candidate.sheet
    cells = candidate.cells
    next_row = candidate.rows_below[0] if candidate.rows_below else None

    if len(cells) == 1 and sheet.delimiter == BLANKS:
        # In a single column commas are decimal, as they are between semicolons.
        sheet = sheet._replace(delimiter=";")
    if next_row is not None and cells[-1] and _starts_with_row_name(next_row, candidate):
        cells = ["", *cells]

    known_keys = {name_key(name) for name in names}
    labels = [read_label(cell, known_keys) for cell in cells]
    columns = _parameter_columns(names, cells, labels, candidate.row.number)
    units = {name: labels[column].unit for name, column in columns.items() if labels[column].unit}

    first_row = candidate.row.number + 1
    if next_row is not None:
        units_below = _units_in_row(next_row, sheet.delimiter, len(cells), columns)
        if units_below:
            units.update(units_below)
            first_row = next_row.number + 1
    return Header(sheet, cells, candidate.row.cells, first_row, columns, units, is_written=True)


def _parameter_columns(
    names: list[str], cells: list[str], labels: list[ColumnLabel], row_number: int
) -> dict[str, int]:
    """The one column of each name that the header holds."""
    columns_of_key = defaultdict(list)
    for column, label in enumerate(labels):
        columns_of_key[label.key].append(column)
    names_with_key = Counter(map(name_key, names))

    columns = {}
    for name in names:
        key = name_key(name)
        if key not in columns_of_key:
            continue
        matches = columns_of_key[key]
        if names_with_key[key] > 1:
            # "E" and "e" are two parameters, so the exact spelling decides.
            matches = [column for column in matches if bare_name(cells[column]).startswith(name)]
        # Beside a plain "k", "k (fitted)" is another quantity.
        without_unit = [column for column in matches if not labels[column].unit]
        if without_unit:
            matches = without_unit
        if len(matches) != 1:
            raise ValueError(
                f'row {row_number} has {len(matches)} columns "{name}"; it needs exactly one'
            )
        columns[name] = matches[0]
    return columns


def _units_in_row(row: Row, delimiter: str, width: int, columns: dict[str, int]) -> dict[str, str]:
    """The parameters' units by name, if the row under the header holds units; else nothing."""
    cells = row.cells
    if delimiter == BLANKS and COMMENT_MARK.fullmatch(cells[0]):
        cells = cells[1:]
    if len(cells) != width:
        return {}

    units = {}
    for name, column in columns.items():
        text = cleaned(cells[column]).removeprefix("# ")
        if _FAULTY_VALUE.fullmatch(text) or is_number(text):
            return {}
        if text:
            units[name] = text.strip("[]()")
    return units


def _implied_header(top: _SheetTop, names: Sequence[str]) -> Header | None:
    """The columns of a table that holds only comments and numbers; None for any other table.

    The columns have the order of the last comment that lists the names, or else that of ``names``.
    """
    comments = list(itertools.takewhile(_opens_with_comment_mark, top.rows))
    if len(comments) == len(top.rows):
        return None
    first = top.rows[len(comments)]
    if not all(map(is_number, first.cells)):
        return None

    width = len(first.cells)
    if width != len(names):
        if width == 1 and top.sheet.delimiter != BLANKS:
            return None  # another delimiter may cut this row into several numbers
        raise ValueError(
            f"there is no header, and row {first.number} has {width} numbers for the "
            f"{len(names)} parameters {listed(names)}; add a header that names the columns"
        )

    order = list(names)
    for comment in comments:
        order = order_in_comment(comment.cells, names) or order
    return Header(
        sheet=top.sheet,
        cells=order,
        raw_cells=[],
        first_row=first.number,
        columns={name: column for column, name in enumerate(order)},
        units={},
        is_written=False,
    )


def _opens_with_comment_mark(row: Row) -> bool:
    return COMMENT_MARK.match(cleaned(row.cells[0])) is not None


def _missing_columns(
    candidates: list[_HeaderCandidate], needed: Sequence[str], optional: Sequence[str]
) -> ValueError:
    """The error for a table in which no row names all needed parameters."""
    if candidates:
        nearest = max(candidates, key=lambda candidate: len(candidate.named_keys))
        missing = [name for name in needed if name_key(name) not in nearest.named_keys]
        fault = f"the header in row {nearest.row.number} has no column {listed(missing)}"
    else:
        fault = f"no row names {listed(list(needed or optional))}"
    return ValueError(f"{fault}; the table needs a column for each parameter")
