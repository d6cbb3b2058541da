"""Values that carry their own names, and so must not be read by position."""

from collections.abc import Sequence
from typing import Any


def by_name(values: Any, wanted: Sequence[str]) -> Any:
    """A mapping from name to value or to column, or None if ``values`` has no names.

    It takes mappings, named tuples, structured arrays, data frames and labelled arrays, their
    rows, and lists of such rows. Names of which none is ``wanted`` are only labels.
    """
    if hasattr(values, "keys"):
        return values
    named = _fields(values)
    if named is not None:
        if "Index" not in wanted:
            named.pop("Index", None)  # of DataFrame.itertuples
        return named if any(name in named for name in wanted) else None
    if not isinstance(values, list | tuple) or not values or isinstance(values[0], int | float):
        return None
    rows = [by_name(row, wanted) for row in values]
    if all(row is None for row in rows):
        return None
    if any(row is None or set(row.keys()) != set(rows[0].keys()) for row in rows):
        raise ValueError("the rows of values do not all have the same names; give each the same")
    return {name: [row[name] for row in rows] for name in list(rows[0].keys())}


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
