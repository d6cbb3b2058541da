"""Numbers in cells, with either decimal mark, grouped thousands, or Fortran's exponents."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# 1.5D+02, and 1.5-102, whose exponent of three digits has pushed its letter out.
_FORTRAN = re.compile(
    r"([+-]?\d*\.\d*\d)(?:[dD]([+-]?\d+)|([+-]\d{3}))|([+-]?\d+\.?)[dD]([+-]?\d+)", re.ASCII
)
_GROUP = {".": "[, \u00a0\u202f'\u2019]", ",": "[. \u00a0\u202f'\u2019]"}
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({g}\d{{3}})+") for mark, g in _GROUP.items()}
_INVISIBLE = re.compile("[\u200b-\u200f\ufeff\x1a]")


def cleaned(cell: str) -> str:
    """A cell without blanks at its ends, and without the characters that no editor shows."""
    return _INVISIBLE.sub("", cell).strip()


def parsed(text: str, decimal: str) -> float | None:
    """The number in a cell, given its decimal mark; or None."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    text = cleaned(text).removeprefix("'").replace("\u2212", "-")
    whole, mark, rest = text.partition(decimal)
    if _GROUPED[decimal].fullmatch(whole):
        whole = re.sub(_GROUP[decimal], "", whole)
    if "." in whole + rest:
        return None
    plain = whole + "." * bool(mark) + rest
    if fortran := _FORTRAN.fullmatch(plain):
        plain = "e".join(filter(None, fortran.groups()))
    return float(plain) if _PLAIN.fullmatch(plain) else None


def is_number(text: str) -> bool:
    """Whether a cell is a number with one decimal mark or the other."""
    return parsed(text, ".") is not None or parsed(text, ",") is not None


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> str:
    """The mark that some cells, each with its place, show. ``1.234`` alone shows none."""
    doubt = ""
    for where, text in cells:
        point, comma = parsed(text, "."), parsed(text, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        # Programs that separate by commas or blanks do not group thousands with points.
        if point != comma and ("," in text or delimiter not in ", ") and not doubt:
            doubt = f'{where}: "{text}" could be {point:g} or {comma:g}'
    if doubt:
        raise ValueError(f"{doubt}; pass --decimal . or --decimal ,")
    return "," if delimiter == ";" else "."


def not_a_number(where: str, text: str, decimal: str) -> ValueError:
    """The error for a cell that ``parsed`` does not take."""
    if not cleaned(text):
        return ValueError(f"{where} is empty")
    hint = f' with the decimal mark "{decimal}" of the other cells' * is_number(text)
    return ValueError(f'{where}: "{cleaned(text):.60}" is not a number{hint}')
