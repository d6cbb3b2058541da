"""Tables of samples as spreadsheets save them, and tables of results that they open safely."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..parameters import Box, listed
from .storage import replacing

_DELIMITERS = ",;\t|"
_END = "end of the table"  # a last line, which an open quote swallows
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
Row = tuple[int, list[str]]  # its number as a spreadsheet shows it, and its cells


@dataclass(frozen=True)
class Samples:
    """A table of parameter values.

    Attributes:
        values: ``(n, P)``, in the order of the model's parameters.
        others: The columns that name no parameter, such as a label, as pairs of name and cells.
        delimiter: The table's.
        decimal: Its decimal mark.
    """

    values: Array
    others: list[tuple[str, list[str]]]
    delimiter: str
    decimal: str


def read_samples(path: str | os.PathLike[str], box: Box, decimal: str | None = None) -> Samples:
    """Read a table, or raise ``ValueError`` with the row and column of its fault."""
    try:
        delimiter, header, rows, columns = _find_header(
            _decoded(Path(path).read_bytes()), box.names
        )
        if not rows:
            raise ValueError("there are no rows of values under the header")
        named = max((j + 1 for j, name in enumerate(header) if name), default=0)
        for number, cells in rows:
            # A spreadsheet pads all rows alike; only then is a cell under no name meant.
            width = len(header) if len(cells) == len(header) else named
            if any(cells[width:]):
                raise ValueError(
                    f"row {number} has {len(cells)} cells, but the header names {named}; "
                    "put decimal commas in quotes, or separate the cells by semicolons"
                )
            cells += [""] * (len(header) - len(cells))
        texts = [
            (f'row {number}, column {_letter(j)} ("{header[j]}")', cells[j])
            for number, cells in rows
            for j in columns
        ]
        decimal = decimal or _decimal_mark(texts, delimiter)
        values = np.array([_value(*cell, decimal) for cell in texts]).reshape(
            len(rows), len(columns)
        )
        outside = np.flatnonzero(~box.holds(values))
        if len(outside):
            (where, text), k = texts[outside[0]], outside[0] % len(columns)
            raise ValueError(
                f"{where}: {text} is outside the range [{box.low[k]:g}, {box.high[k]:g}]"
            )
    except (ValueError, csv.Error) as error:
        raise ValueError(f'"{path}": {error}') from None
    rest = [j for j in range(len(header)) if j not in columns]
    others = [(header[j], [cells[j] for _, cells in rows]) for j in rest]
    return Samples(values, [(n, c) for n, c in others if n or any(c)], delimiter, decimal)


def write_results(names: Sequence[str], samples: Samples, outputs: Mapping[str, Array]) -> str:
    """The samples with their outputs, in the dialect in which the samples came."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=samples.delimiter, lineterminator="\n")
    taken = set(map(_key, outputs))  # an earlier sweep's column must not pass for the result
    others = [name + " (input)" * (_key(name) in taken) for name, _ in samples.others]
    writer.writerow(map(_as_text, [*others, *names, *outputs]))
    for i, row in enumerate(np.column_stack([samples.values, *outputs.values()]).tolist()):
        kept = [cells[i] for _, cells in samples.others]
        labels = [c if _parsed(c, samples.decimal) is not None else _as_text(c) for c in kept]
        writer.writerow(labels + [repr(x).replace(".", samples.decimal) for x in row])
    return text.getvalue()


def save_results(path: str | os.PathLike[str], text: str) -> None:
    """Write atomically. Excel takes a file for UTF-8 only if it has a byte-order mark."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a name as a formula, a number or a date."""
    risky = re.match(r"\s*[=+\-@]|[\t\r]|[\d\s.,:/eE%+-]*\d[\d\s.,:/%]*$|(?i:true|false)$", name)
    month = re.fullmatch(
        r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d+", name
    )
    return "'" + name if risky or month else name


def _decoded(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook; save its sheet as CSV")
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # A wrong guess cannot change a number; at worst a name is not found.
        return raw.decode("cp1252", "replace")


def _clean(cell: str) -> str:
    return re.sub("[\u200b-\u200f\ufeff\x1a]", "", unicodedata.normalize("NFC", cell)).strip()


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find_header(text: str, names: list[str]) -> tuple[str, list[str], list[Row], list[int]]:
    """The delimiter, the header, the rows under it, and the column of each parameter.

    The header is the first row that names every parameter, whichever delimiter that takes.
    """
    wanted, best = {_key(name) for name in names}, (0, 0, [""])
    found, unclosed = [], {}
    for delimiter in _DELIMITERS:
        lines = io.StringIO(f"{text}\n{_END}", newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(n, [_clean(cell) for cell in cells]) for n, cells in enumerate(reader, 1)]
        rows = [(n, cells) for n, cells in rows if any(cells)]
        last, end = rows.pop()
        unclosed[delimiter] = last if end != [_END] else None
        for i, (number, cells) in enumerate(rows[:50]):
            header = [cell.removeprefix("'") for cell in cells]
            count = len(wanted & set(map(_key, header)))
            if count == len(wanted):
                body = [row for row in rows[i + 1 :] if row[1] != cells]
                found.append((max(len(cells), 1), delimiter, number, header, body))
                break
            best = max(best, (count, -number, header))
    if not found:
        missing = [name for name in names if _key(name) not in map(_key, best[2])]
        where = f"the header in row {-best[1]} has no column" if best[0] else "no row names"
        raise ValueError(f"{where} {listed(missing)}; the table needs a column for each parameter")
    width, delimiter, number, header, body = max(found, key=lambda choice: choice[0])
    if unclosed[delimiter]:
        raise ValueError(f"row {unclosed[delimiter]} opens a quote that never closes; close it")
    if width == 1 and any(len(cells) > 1 and any(cells[1:]) for _, cells in body):
        _, delimiter, number, header, body = found[-1]  # one column: its commas are decimal
        delimiter = ";"
    columns = []
    for name in names:
        alike = [j for j, cell in enumerate(header) if _key(cell) == _key(name)]
        if len(wanted) < len(names) and sum(_key(n) == _key(name) for n in names) > 1:
            alike = [j for j in alike if header[j] == name]  # "E" and "e" are two parameters
        if len(alike) != 1:
            raise ValueError(
                f'row {number} has {len(alike)} columns "{name}"; it needs exactly one'
            )
        columns.append(alike[0])
    return delimiter, header, body, columns


def _parsed(text: str, decimal: str) -> float | None:
    """The number in a cell, given its decimal mark; thousands may be grouped."""
    text = text.removeprefix("'").replace("\u2212", "-").strip()
    whole, mark, rest = text.partition(decimal)
    group = "[" + ("," if decimal == "." else ".") + " \u00a0\u202f'\u2019]"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+", whole):
        whole = re.sub(group, "", whole)
    plain = whole + "." * bool(mark) + rest
    return float(plain) if "." not in whole + rest and _PLAIN.fullmatch(plain) else None


def _decimal_mark(cells: list[tuple[str, str]], delimiter: str) -> str:
    """The mark that the cells show. ``1.234`` alone could be read both ways, so it shows none."""
    readings = [(where, text, _parsed(text, "."), _parsed(text, ",")) for where, text in cells]
    for _, _, point, comma in readings:
        if (point is None) != (comma is None):
            return "." if comma is None else ","
    for where, text, point, comma in readings:
        if point != comma and ("," in text or delimiter != ","):
            raise ValueError(
                f'{where}: "{text}" could be {point:g} or {comma:g}; '
                "pass --decimal . or --decimal ,"
            )
    return "," if delimiter == ";" else "."


def _value(where: str, text: str, decimal: str) -> float:
    value = _parsed(text, decimal)
    if value is None:
        other = _parsed(text, "," if decimal == "." else ".") is not None
        hint = f' with the decimal mark "{decimal}" of the other cells' * other
        raise ValueError(
            f'{where}: "{text}" is not a number{hint}' if text else f"{where} is empty"
        )
    return value


def _letter(column: int) -> str:
    return (_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
