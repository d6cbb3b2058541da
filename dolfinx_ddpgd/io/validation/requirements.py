"""The requirements from which the checks of records are made.

Each takes the name of a field in the file format, and raises ``FieldMismatch`` with that name.
"""

import dataclasses
import functools
import math
import types
import typing
from typing import Any

import numpy as np
import scipy.sparse

from ...base.arrays import Array, Sparse
from ...pgd.protocol import LocalSolver
from ...separated.separated import Separated

# The length of each axis of an array. None stands for any length.
Shape = tuple[int | None, ...]


class FieldMismatch(ValueError):
    """A field does not fit the rest of its record. The message is the field's name."""


def require(condition: object, field: str) -> None:
    """Require that a condition on a field is true."""
    if not condition:
        raise FieldMismatch(field)


def require_shape(array: Array, field: str, shape: Shape, kind: str = "f") -> None:
    """Require an array of this shape and, unless it is empty, of this ``dtype.kind``."""
    require(array.ndim == len(shape), field)
    require(array.dtype.kind == kind or not array.size, field)
    for wanted, length in zip(shape, array.shape, strict=True):
        require(wanted is None or wanted == length, field)


def require_indices(
    array: Array, field: str, bound: int, shape: Shape = (None,), least: int = 0
) -> None:
    """Require an array of this shape, of integers from ``least`` up to but without ``bound``."""
    require(array.dtype.kind == "i", field)
    require_shape(array, field, shape, kind="i")
    if array.size:
        require(least <= array.min() and array.max() < bound, field)


def require_distinct_indices(array: Array, field: str, bound: int) -> None:
    """Require a vector of indices below ``bound``, of which no two are equal."""
    require_indices(array, field, bound)
    require(np.bincount(array, minlength=1).max() <= 1, field)


def require_rising(points: Array, field: str) -> None:
    """Require a vector of two or more real numbers that rise strictly."""
    require_shape(points, field, (None,))
    require(len(points) > 1 and (np.diff(points) > 0).all(), field)


def require_terms(separated: Separated, field: str, arity: int, size: int) -> None:
    """Require a vector of length ``size`` that depends on ``arity`` parameters."""
    require(separated.coefficients.arity == arity, field)
    require(separated.vectors.shape[1] == size, field)


def require_annotated_types(record: object) -> None:
    """Require that each field of a dataclass has its annotated type, and only finite numbers."""
    record_class: Any = type(record)
    for field, annotation in _annotations(record_class).items():
        require(_has_type(getattr(record, field), annotation), field)


@functools.cache
def _annotations(record_class: Any) -> dict[str, Any]:
    """The annotated type of each field of a dataclass."""
    hints = typing.get_type_hints(record_class)
    return {field.name: hints[field.name] for field in dataclasses.fields(record_class)}


def _has_type(value: Any, annotation: Any) -> bool:
    """Whether a value is of an annotated type. All items of a tuple are of one type."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_has_type(value, option) for option in arguments)
    if origin is tuple:
        item_type = arguments[0]
        return isinstance(value, tuple) and all(_has_type(item, item_type) for item in value)
    if annotation == Array:
        return isinstance(value, np.ndarray) and _is_finite(value)
    if annotation is Sparse:
        return scipy.sparse.issparse(value) and _is_finite(value.data)
    if annotation is float:
        return type(value) in (int, float) and math.isfinite(value)
    if annotation is LocalSolver:
        # Of all records, only the local solvers have this method of the protocol.
        return hasattr(value, "refined")
    return type(value) is annotation


def _is_finite(array: Array) -> bool:
    """Whether an array holds neither NaN nor infinity. Its sum tells that without a copy."""
    return array.dtype.kind != "f" or bool(np.isfinite(array.sum()))
