"""Values that carry their own names, and so must not be read by position."""

import keyword
import re
import warnings
from collections.abc import Sequence
from typing import Any


def by_name(values: Any, wanted: Sequence[str]) -> Any:
    """A mapping from name to value or to column, or None if ``values`` has no names.

    It takes mappings, named tuples, structured arrays, data frames and labelled arrays, their
    rows, and lists of such rows. Names that are nothing like those ``wanted`` are only labels.
    """
    if hasattr(values, "keys"):
        return values
    named = _fields(values)
    if named is not None:
        for index in {"Index", "index"} - set(wanted):  # of DataFrame.itertuples and to_records
            named.pop(index, None)
        if {str(name).casefold() for name in named} & {name.casefold() for name in wanted}:
            return named
        _check_labels(list(map(str, named)), wanted)
        return None
    if not isinstance(values, list | tuple) or not values or isinstance(values[0], int | float):
        return None
    rows = [by_name(row, wanted) for row in values]
    if all(row is None for row in rows):
        return None
    if any(row is None or set(row.keys()) != set(rows[0].keys()) for row in rows):
        raise ValueError("the rows of values do not all have the same names; give each the same")
    return {name: [row[name] for row in rows] for name in list(rows[0].keys())}


def _check_labels(labels: list[str], wanted: Sequence[str]) -> None:
    """Several values with other names than the parameters' may well stand in another order."""
    if len(wanted) < 2:
        return
    if not all(re.fullmatch(r"[_f]?\d+", label) for label in labels):
        warnings.warn(
            f"the values' names {labels!r:.100} are not the parameters', so they are read in the "
            f"model's order, {list(wanted)!r:.100}; rename them, or pass a plain array",
            stacklevel=6,
        )
    elif "_" in labels[0] and any(map(_is_no_field, wanted)):
        raise ValueError(
            "these values have lost their names, since a named tuple cannot have such fields as "
            f"{next(filter(_is_no_field, wanted))!r}; pass the data frame itself, or "
            'its to_dict("records")'
        )


def _is_no_field(name: str) -> bool:
    return not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_")


def _fields(values: Any) -> dict[str, Any] | None:
    if hasattr(values, "_fields"):  # a named tuple
        return dict(zip(values._fields, values, strict=True))
    if hasattr(values, "dims") and hasattr(values, "coords") and values.dims:  # xarray's
        labels = values.coords[values.dims[-1]].values.tolist()
        return {label: values.values[..., i] for i, label in enumerate(labels)}
    names = getattr(getattr(values, "dtype", None), "names", None)  # NumPy's
    names = names or getattr(values, "column_names", None)  # Arrow's
    names = names or getattr(values, "columns", None)  # Polars'
    return None if names is None else {name: values[name] for name in names}
