"""Array types and the few index operations that NumPy lacks."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]
Sparse: TypeAlias = scipy.sparse.csr_matrix

# The inverse golden ratio. The fractional parts of its multiples fill [0, 1) evenly.
_GOLDEN_SECTION = 0.6180339887


def offsets(sizes: Any) -> Array:
    """Where consecutive blocks of these sizes start, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(starts: Array, sizes: Array) -> Array:
    """``concatenate([arange(a, a + n) for a, n in zip(starts, sizes)])``, without the loop."""
    bounds = offsets(sizes)
    shifts = starts - bounds[:-1]
    return np.repeat(shifts, sizes) + np.arange(bounds[-1])


def join(arrays: Iterable[Array], dtype: type = np.int64) -> Array:
    """All entries of the arrays in one vector. Without arrays it is empty, of type ``dtype``."""
    vectors = [np.ravel(array) for array in arrays]
    return np.concatenate([np.zeros(0, dtype), *vectors])


def blocks(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive views of a vector, with these shapes."""
    views = []
    start = 0
    for shape in shapes:
        stop = start + int(np.prod(shape))
        views.append(flat[start:stop].reshape(shape))
        start = stop
    return views


def grouped(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct label, in rising order, with the positions that carry it."""
    if not len(labels):
        return
    order = np.argsort(labels, kind="stable")
    changes = np.flatnonzero(np.diff(labels[order])) + 1
    for members in np.split(order, changes):
        yield int(labels[members[0]]), members


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The position of the first row of each kind, and every row's kind. Equal rows share a kind."""
    _, first, kind = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, kind.ravel()


def equal_supports(matrix: Sparse) -> Array:
    """A label for each row, shared by the rows that have entries in the same columns."""
    # Each column gets a random key. A row's hash is the sum of its keys, modulo 2**64.
    rng = np.random.default_rng(0)
    keys = rng.integers(2**63, size=matrix.shape[1], dtype=np.uint64)
    running_sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(keys[matrix.indices])])
    hashes = np.diff(running_sums[matrix.indptr])
    _, labels = np.unique(hashes, return_inverse=True)
    return labels


def unroll(rows: Array, width: int) -> Array:
    """The positions of these rows' entries in a flattened table of ``width`` columns."""
    row_starts = np.asarray(rows)[:, None] * width
    return (row_starts + np.arange(width)).ravel()


def selection(columns: Array, size: int) -> Sparse:
    """The matrix that picks ``columns`` from a vector of length ``size``."""
    count = len(columns)
    row_starts = np.arange(count + 1)
    return Sparse((np.ones(count), columns, row_starts), shape=(count, size))


def sparse_row(vector: Array) -> Sparse:
    """A vector as a matrix of one row. SciPy's own way takes several times the memory."""
    columns = np.flatnonzero(vector)
    row_starts = [0, len(columns)]
    return Sparse((vector[columns], columns, row_starts), shape=(1, len(vector)))


def from_entries(
    rows: Iterable[Array], columns: Iterable[Array], values: Iterable[Array], shape: tuple[int, int]
) -> Sparse:
    """A sparse matrix from pieces of its coordinate lists. Repeated entries add up."""
    return Sparse((join(values, float), (join(rows), join(columns))), shape=shape)


def product(arrays: Iterable[Array]) -> Array:
    """The entrywise product of one array or more."""
    return functools.reduce(operator.mul, arrays)


def largest(array: Array) -> float:
    """The max norm, which is 0 for an empty array. It makes no copy, as ``abs`` would."""
    highest = array.max(initial=0.0)
    lowest = array.min(initial=0.0)
    return float(max(highest, -lowest))


def real_rows(rows: Array) -> Array:
    """Real rows as they are; of complex rows, the real parts above the imaginary parts."""
    if np.iscomplexobj(rows):
        return np.vstack([rows.real, rows.imag])
    return rows


def by_real_map(linear: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a real linear map of rows to rows that may be complex."""
    images = linear(real_rows(rows))
    if not np.iscomplexobj(rows):
        return images
    count = len(rows)
    return images[:count] + 1j * images[count:]


def checksum(array: Array) -> float:
    """A sum that depends on the sign and place of each entry. Unlike a hash, it is continuous."""
    flat = np.ravel(array)
    # No term is negative, so nothing cancels: a positive entry counts thrice, a negative one once.
    terms = 2 * np.abs(flat) + flat
    # Each place gets a weight of its own, between 1 and 2.
    weights = 1 + (np.arange(len(flat)) * _GOLDEN_SECTION) % 1
    return float(terms @ weights)
