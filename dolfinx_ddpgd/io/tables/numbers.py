"""Numbers in cells, with either decimal mark, grouped thousands, or Fortran's exponents."""

import re
from collections.abc import Iterable

# A number that float() reads. It would also take "nan", "1_0" and the digits of other scripts.
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# In each form, the two groups that match are the mantissa and the exponent.
_FORTRAN = re.compile(
    r"""
      ([+-]?\d*\.\d*\d) [dD] ([+-]?\d+)  # 1.5D+02
    | ([+-]?\d*\.\d*\d) ([+-]\d{3})      # 1.5-102: three digits have pushed the letter out
    | ([+-]?\d+\.?) [dD] ([+-]?\d+)      # 15D1 and 15.D1
    """,
    re.ASCII | re.VERBOSE,
)

# For each decimal mark, what may stand between thousands: the other mark, a blank, an apostrophe.
_THOUSANDS_SEPARATOR = {
    ".": "[, \u00a0\u202f'\u2019]",
    ",": "[. \u00a0\u202f'\u2019]",
}

# For each decimal mark, a whole number in groups of three digits, such as 12,345,678.
_GROUPED_DIGITS = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+")
    for mark, separator in _THOUSANDS_SEPARATOR.items()
}

# Blanks of no width, marks of the direction of writing, a byte-order mark, and DOS's end of file.
_INVISIBLE = re.compile("[\u200b-\u200f\ufeff\x1a]")


def cleaned(cell: str) -> str:
    """A cell without blanks at its ends, and without the characters that no editor shows."""
    return _INVISIBLE.sub("", cell).strip()


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a cell with this decimal mark, or None if the cell holds none."""
    if decimal == "." and _PLAIN.fullmatch(cell):  # most cells need no repair, which is slow
        return float(cell)

    text = cleaned(cell).removeprefix("'")  # a spreadsheet's mark of a cell that is text
    text = text.replace("\N{MINUS SIGN}", "-")

    integer_part, mark, fraction = text.partition(decimal)
    if _GROUPED_DIGITS[decimal].fullmatch(integer_part):
        integer_part = re.sub(_THOUSANDS_SEPARATOR[decimal], "", integer_part)
    if "." in integer_part or "." in fraction:
        return None  # float() would take this point for the decimal mark, which it is not
    text = f"{integer_part}.{fraction}" if mark else integer_part

    fortran = _FORTRAN.fullmatch(text)
    if fortran:
        mantissa, exponent = filter(None, fortran.groups())
        text = f"{mantissa}e{exponent}"

    if not _PLAIN.fullmatch(text):
        return None
    return float(text)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with one decimal mark or the other."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> str:
    """The decimal mark of a table, from the first cell that only one mark makes a number of.

    ``1.234`` is a number with either mark. If only such cells hold a mark, the user must decide.

    Args:
        cells: The place of each cell, for a message, and its text.
        delimiter: What separates the table's cells.
    """
    # Programs that separate cells by commas or blanks do not group thousands with points.
    points_may_group = delimiter not in (",", " ")
    first_doubt = None
    for place, text in cells:
        with_point = parse_number(text, ".")
        with_comma = parse_number(text, ",")
        if with_point == with_comma:
            continue
        if with_comma is None:
            return "."
        if with_point is None:
            return ","
        is_ambiguous = points_may_group or "," in text
        if is_ambiguous and first_doubt is None:
            first_doubt = f'{place}: "{text}" could be {with_point:g} or {with_comma:g}'

    if first_doubt is not None:
        raise ValueError(f"{first_doubt}; pass --decimal . or --decimal ,")
    # Spreadsheets separate cells by semicolons in countries that write decimal commas.
    return "," if delimiter == ";" else "."


def not_a_number(place: str, cell: str, decimal: str) -> ValueError:
    """The error for a cell in which ``parse_number`` finds no number."""
    text = cleaned(cell)
    if not text:
        return ValueError(f"{place} is empty")
    message = f'{place}: "{text:.60}" is not a number'
    if is_number(cell):
        message += f' with the decimal mark "{decimal}" of the other cells'
    return ValueError(message)
