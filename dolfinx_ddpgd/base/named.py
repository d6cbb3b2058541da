"""Values that carry their own names, and so must not be read by position."""

import keyword
import re
from collections.abc import Sequence
from typing import Any

from .errors import warn_user

# The names under which DataFrame.itertuples and DataFrame.to_records add the frame's index.
_INDEX_NAMES = ("Index", "index")
# A name that only counts: "0" of a data frame, "f0" of NumPy, "_0" of a named tuple.
_COUNTING_NAME = r"[_f]?\d+"


def by_name(values: Any, wanted: Sequence[str]) -> Any:
    """A mapping from name to value or to column, or None if ``values`` has no names.

    It takes mappings, named tuples, structured arrays, data frames and labelled arrays, their
    rows, and lists of such rows. Names that are nothing like those ``wanted`` are only labels.
    """
    if hasattr(values, "keys"):
        return values

    fields = _fields(values)
    if fields is not None:
        for name in _INDEX_NAMES:
            if name not in wanted:
                fields.pop(name, None)
        names = [str(name) for name in fields]
        if _share_a_name(names, wanted):
            return fields
        _check_labels(names, wanted)
        return None

    if not isinstance(values, list | tuple) or not values:
        return None
    if isinstance(values[0], int | float):
        return None
    return _as_columns([by_name(row, wanted) for row in values])


def _fields(values: Any) -> dict[str, Any] | None:
    """The named parts of a record or a table that is no mapping, or None if it is neither."""
    if hasattr(values, "_fields"):  # a named tuple
        return dict(zip(values._fields, values, strict=True))

    if hasattr(values, "dims") and hasattr(values, "coords") and values.dims:  # xarray
        last_axis = values.dims[-1]
        labels = values.coords[last_axis].values.tolist()
        return {label: values.values[..., i] for i, label in enumerate(labels)}

    dtype = getattr(values, "dtype", None)
    names = (
        getattr(dtype, "names", None)  # NumPy
        or getattr(values, "column_names", None)  # Arrow
        or getattr(values, "columns", None)  # Polars
    )
    if names is None:
        return None
    return {name: values[name] for name in names}


def _share_a_name(names: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether any name is a wanted one, in upper or lower case."""
    folded = {name.casefold() for name in names}
    return any(name.casefold() in folded for name in wanted)


def _as_columns(rows: list[Any]) -> dict[str, list[Any]] | None:
    """One mapping to columns, from a mapping for each row. None stands for "without names"."""
    if all(row is None for row in rows):
        return None
    first = rows[0]
    for row in rows:
        if row is None or set(row.keys()) != set(first.keys()):
            raise ValueError(
                "the rows of values do not all have the same names; give each the same"
            )
    names = list(first.keys())
    return {name: [row[name] for row in rows] for name in names}


def _check_labels(labels: list[str], wanted: Sequence[str]) -> None:
    """Warn of values with other names than the parameters': they may stand in another order."""
    if len(wanted) < 2:
        return
    if not all(re.fullmatch(_COUNTING_NAME, label) for label in labels):
        warn_user(
            f"the values' names {labels!r:.100} are not the parameters', so they are read in the "
            f"model's order, {list(wanted)!r:.100}; rename them, or pass a plain array"
        )
        return

    # A named tuple replaces a name that no field can have by "_0", "_1", ...
    was_renamed = "_" in labels[0]
    impossible = [name for name in wanted if not _can_name_a_field(name)]
    if was_renamed and impossible:
        raise ValueError(
            "these values have lost their names, since a named tuple cannot have such fields as "
            f'{impossible[0]!r}; pass the data frame itself, or its to_dict("records")'
        )


def _can_name_a_field(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")
