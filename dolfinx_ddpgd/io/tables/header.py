"""Finding a table's header, or that it has none, and the column of each name."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ...base.arguments import listed
from .numbers import cleaned, is_number
from .sheets import Row, Sheet

_MOST_TITLES = 200  # rows above the header
COMMENT = re.compile(r"(?:[#%!]+|//)\s*")
_WITH_UNIT = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\)|\{(.*)\}|(?:, | / | in )(.+))")
_NO_UNIT = re.compile(r"(?i)[+-]?(nan|inf|infinity|n/?a|null|none)|#.*|[+-]?[\d.,]*\d(?!/\D).*")
_BRACKETS = {"[": "]", "(": ")", "{": "}"}


class Header(NamedTuple):
    """Where a table's values are.

    Attributes:
        sheet: The way to read the file.
        cells: The name of each column.
        repeated: The header as it stands in the file, where it may stand again.
        first_row: The number from which rows hold values.
        columns: The column of each name that was found.
        units: What the table gives as the unit of some of those names.
        row_names: Whether each row starts with a name that has no cell in the header, as R's do.
        given: Whether the table has a header at all.
    """

    sheet: Sheet
    cells: list[str]
    repeated: list[str]
    first_row: int
    columns: dict[str, int]
    units: dict[str, str]
    row_names: bool = False
    given: bool = True


def key(name: str) -> str:
    """A name without what does not tell names apart: case, width, and blanks."""
    name = cleaned(name).removeprefix("'")
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_header(sheets: list[Sheet], needed: Sequence[str], optional: Sequence[str]) -> Header:
    """The first row that names all that is ``needed``, however the file is read for that."""
    wanted, known = set(map(key, needed)), set(map(key, [*needed, *optional]))
    tops = [(sheet, _top(sheet)) for sheet in sheets]
    candidates, nearest, delimited = [], (0, 0, wanted), set()
    for sheet, rows in tops:
        for i, row in enumerate(rows):
            cells = _header_cells(row, sheet.delimiter, known)
            present = {_split(cell, known)[0] for cell in cells} & known
            # Read between blanks, a table with tabs would lose its empty cells.
            if (
                wanted <= present
                and present
                and (sheet.delimiter != " " or row.number not in delimited)
            ):
                delimited |= {row.number} if len(cells) > 1 else set()
                candidates.append((sheet, row, cells, rows[i + 1 :]))
            if len(present) > nearest[0]:
                nearest = len(present), row.number, wanted - present
    if candidates:
        sheet, row, cells, below = max(candidates, key=lambda found: _merit(known, *found))
        return _header(sheet, row, cells, below, [*needed, *optional])
    count, number, absent = nearest
    if not count and not optional:
        for sheet, rows in tops:
            if (bare := _without_header(sheet, rows, needed)) is not None:
                return bare
    for _ in itertools.islice(sheets[0].rows(), 1):  # a file that cannot be read says why
        pass
    where = f"the header in row {number} has no column" if count else "no row names"
    missing = listed([name for name in needed or optional if key(name) in absent or not needed])
    raise ValueError(f"{where} {missing}; the table needs a column for each parameter")


def _top(sheet: Sheet) -> list[Row]:
    """The first rows, as far as they can be read in this way. Titles are not all numbers."""
    rows: list[Row] = []
    numeric = 0
    with suppress(ValueError):
        for row in itertools.islice(sheet.rows(), _MOST_TITLES):
            rows.append(row)
            numeric += all(map(is_number, row.cells))
            if numeric == 8:
                break
    return rows


def _header_cells(row: Row, delimiter: str, known: set[str]) -> list[str]:
    """A row's cells as names: without a comment's mark, and each unit with its name."""
    cells = list(row.cells)
    mark = COMMENT.match(cleaned(cells[0]))
    if mark and key(cells[0]) not in known:
        rest = cleaned(cells[0])[mark.end() :]
        if delimiter == " " and not rest:
            del cells[0]
        elif _split(rest, known)[0] in known or delimiter == " ":
            cells[0] = rest
    if delimiter != " ":
        return cells
    joined: list[str] = []
    closing = ""
    for word in cells:
        if joined and (closing or word[:1] in _BRACKETS):
            joined[-1] += " " + word
        else:
            joined.append(word)
        unclosed = [b for a, b in _BRACKETS.items() if joined[-1].count(a) > joined[-1].count(b)]
        closing = "".join(unclosed)
    return joined


def _split(cell: str, known: set[str]) -> tuple[str, str]:
    """The key of the name in a header's cell, and the unit that follows it."""
    match = None if key(cell) in known or len(cell) > 200 else _WITH_UNIT.fullmatch(cleaned(cell))
    if match is None:
        return key(cell), ""
    name, *units = match.groups()
    return key(name), "".join(filter(None, units))


def _merit(
    known: set[str], sheet: Sheet, row: Row, cells: list[str], below: list[Row]
) -> tuple[int, ...]:
    """A title may hold the names too, and blanks also stand between the cells of a CSV file."""
    named = [j for j, cell in enumerate(cells) if _split(cell, known)[0] in known]

    def fits(values: Row) -> bool:
        shift = _starts_with_a_name(values, cells, row)
        found = values.cells[shift:]
        return len(found) == len(cells) and all(is_number(found[j]) for j in named)

    exact = sum(key(cell) in known for cell in cells)
    return len(named), any(map(fits, below)), sheet.delimiter != " ", exact, len(cells), -row.number


def _starts_with_a_name(values: Row, cells: list[str], header: Row) -> bool:
    return header.quoted and values.quoted and len(values.cells) == len(cells) + 1


def _header(sheet: Sheet, row: Row, cells: list[str], below: list[Row], names: list[str]) -> Header:
    known = set(map(key, names))
    if len(cells) == 1 and sheet.delimiter == " ":
        sheet = sheet._replace(delimiter=";")  # one column: its commas are decimal
    row_names = bool(below) and _starts_with_a_name(below[0], cells, row) and bool(cells[-1])
    cells = [""] * row_names + cells
    keys, units = zip(*(_split(cell, known) for cell in cells), strict=True)
    places: dict[str, list[int]] = {}
    for j, name in enumerate(keys):
        places.setdefault(name, []).append(j)
    columns = {}
    for name in (name for name in names if key(name) in places):
        alike = places[key(name)]
        if len(known) < len(names) and sum(key(other) == key(name) for other in names) > 1:
            # "E" and "e" are two parameters.
            alike = [j for j in alike if cleaned(cells[j]).removeprefix("'").startswith(name)]
        if len(alike) > 1:  # "k (fitted)" beside "k" is another quantity
            alike = [j for j in alike if not units[j]] or alike
        if len(alike) != 1:
            raise ValueError(
                f'row {row.number} has {len(alike)} columns "{name}"; it needs exactly one'
            )
        columns[name] = alike[0]
    found = {name: units[j] for name, j in columns.items() if units[j]}
    first_row = row.number + 1
    if below and (in_row := _units_in(below[0], sheet.delimiter, len(cells), columns)):
        first_row, found = below[0].number + 1, found | in_row
    return Header(sheet, cells, row.cells, first_row, columns, found, row_names)


def _units_in(row: Row, delimiter: str, width: int, columns: dict[str, int]) -> dict[str, str]:
    """The units in the row under the header, if that is what it holds."""
    cells = row.cells
    if delimiter == " " and COMMENT.fullmatch(cells[0]):
        cells = cells[1:]
    if len(cells) != width:
        return {}
    texts = {name: cleaned(cells[j]).removeprefix("# ") for name, j in columns.items()}
    if any(_NO_UNIT.fullmatch(text) or is_number(text) for text in texts.values()):
        return {}
    return {name: text.strip("[]()") for name, text in texts.items() if text}


def _without_header(sheet: Sheet, rows: list[Row], names: Sequence[str]) -> Header | None:
    """A table of nothing but comments and numbers, as many in a row as there are names."""
    values = [row for row in rows if not COMMENT.match(cleaned(row.cells[0]))]
    if not values or not all(map(is_number, values[0].cells)):
        return None
    first = values[0]
    if len(first.cells) != len(names):
        if len(first.cells) == 1 and sheet.delimiter != " ":
            return None
        raise ValueError(
            f"there is no header, and row {first.number} has {len(first.cells)} numbers for the "
            f"{len(names)} parameters {listed(names)}; add a header that names the columns"
        )
    comments = [row for row in rows if row.number < first.number]
    orders = [order for row in comments if (order := mentioned(row.cells, names))]
    names = orders[-1] if orders else names
    columns = {name: j for j, name in enumerate(names)}
    return Header(sheet, list(names), [], first.number, columns, {}, given=False)


def mentioned(cells: list[str], names: Sequence[str]) -> list[str]:
    """The names in the order of a comment that lists each once and little else; or none."""
    words = [key(word) for word in re.split(r"[\s,;:|\"']+", " ".join(cells).lstrip("#%!/ "))]
    words = [word for word in words if word and not word.isdigit() and word != "columns"]
    by_key = {key(name): name for name in names}
    if len(by_key) < len(names) or sorted(words) != sorted(by_key):
        return []
    return [by_key[word] for word in words]
