"""The names of columns as people write them: in any case, with units, or behind a comment mark."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .numbers import cleaned
from .sheets import BLANKS

# What opens a comment in the files of NumPy and gnuplot (#), MATLAB (%), Fortran (!) and C (//).
COMMENT_MARK = re.compile(r"(?:[#%!]+|//)\s*")

_NAME_WITH_UNIT = re.compile(
    r"""
    (.+?) \s*
    (?: \[(.*)\]                      # k [W/m]
      | \((.*)\)                      # k (W/m)
      | \{(.*)\}                      # k {W/m}
      | (?:,[ ]|[ ]/[ ]|[ ]in[ ])(.+) # "k, W/m", "k / W/m" and "k in W/m"
    )
    """,
    re.VERBOSE,
)

# No unit is looked for in a longer cell, since the time of that search grows with its square.
_LONGEST_LABEL = 200

# The closing bracket of each opening one.
_BRACKETS = {"[": "]", "(": ")", "{": "}"}

# What may stand between the names that a comment lists.
_BETWEEN_NAMES = re.compile(r"[\s,;:|\"']+")


class ColumnLabel(NamedTuple):
    """A header's cell, taken apart.

    Attributes:
        key: The ``name_key`` of the name.
        unit: The unit behind the name, or an empty string.
    """

    key: str
    unit: str


def bare_name(cell: str) -> str:
    """A name without the apostrophe by which a spreadsheet marks text."""
    return cleaned(cell).removeprefix("'")


def name_key(name: str) -> str:
    """A name without what does not tell names apart: case, character width, and runs of blanks."""
    folded = unicodedata.normalize("NFKC", bare_name(name)).casefold()
    return " ".join(folded.split())


def read_label(cell: str, known_keys: set[str]) -> ColumnLabel:
    """The name and the unit in a header's cell. A known name is never split, brackets or not."""
    whole_cell = ColumnLabel(name_key(cell), unit="")
    if whole_cell.key in known_keys or len(cell) > _LONGEST_LABEL:
        return whole_cell
    match = _NAME_WITH_UNIT.fullmatch(cleaned(cell))
    if match is None:
        return whole_cell
    name, *unit_in_each_form = match.groups(default="")
    return ColumnLabel(name_key(name), unit="".join(unit_in_each_form))


def header_cells(cells: list[str], delimiter: str, known_keys: set[str]) -> list[str]:
    """A row's cells as a header: without a comment mark, and each unit in the cell of its name."""
    cells = _without_comment_mark(cells, delimiter, known_keys)
    if delimiter == BLANKS:
        return _with_units_joined(cells)
    return cells


def _without_comment_mark(cells: list[str], delimiter: str, known_keys: set[str]) -> list[str]:
    """The cells of a row that may be a commented header, such as ``# k, s``."""
    first, *others = cells
    text = cleaned(first)
    mark = COMMENT_MARK.match(text)
    if mark is None or name_key(first) in known_keys:
        return cells

    after_mark = text[mark.end() :]
    if delimiter == BLANKS and not after_mark:
        return others
    if delimiter == BLANKS or read_label(after_mark, known_keys).key in known_keys:
        return [after_mark, *others]
    return cells  # the mark may be part of a name, as in "# of run"


def _with_units_joined(words: list[str]) -> list[str]:
    """Make one cell of the words ``k``, ``[W/(m`` and ``K)]``, which blanks have cut apart."""
    cells: list[str] = []
    for word in words:
        opens_bracket = word[:1] in _BRACKETS
        if cells and (opens_bracket or _has_open_bracket(cells[-1])):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells


def _has_open_bracket(text: str) -> bool:
    return any(text.count(opening) > text.count(closing) for opening, closing in _BRACKETS.items())


def order_in_comment(cells: list[str], names: Sequence[str]) -> list[str]:
    """The names in the order in which a comment lists them, as ``# columns: 1 k, 2 s`` does.

    The result is empty unless the comment holds each name once, and no other word.
    """
    name_of_key = {name_key(name): name for name in names}
    if len(name_of_key) < len(names):
        return []  # the keys do not tell these names apart

    comment = " ".join(cells).lstrip("#%!/ ")
    listed_keys = []
    for word in _BETWEEN_NAMES.split(comment):
        key = name_key(word)
        if key and not key.isdigit() and key != "columns":
            listed_keys.append(key)

    if sorted(listed_keys) != sorted(name_of_key):
        return []
    return [name_of_key[key] for key in listed_keys]
