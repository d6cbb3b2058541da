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


def offsets(sizes: Any) -> Array:
    """Where consecutive blocks of these sizes start, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(starts: Array, sizes: Array) -> Array:
    """``concatenate([arange(a, a + n) for a, n in zip(starts, sizes)])``."""
    ends = offsets(sizes)
    return np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1])


def join(arrays: Iterable[Array], dtype: type = np.int64) -> Array:
    """All entries of the arrays in one vector; there may be no arrays."""
    return np.concatenate([np.zeros(0, dtype), *(np.ravel(a) for a in arrays)])


def blocks(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive views of a vector, with these shapes."""
    ends = offsets([np.prod(shape) for shape in shapes])
    return [flat[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]


def grouped(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct label, in rising order, with the positions that carry it."""
    order = np.argsort(labels, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(members):
            yield int(labels[members[0]]), members


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first row of each kind, and the kind of every row."""
    _, first, kind = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, kind.ravel()


def equal_supports(matrix: Sparse) -> Array:
    """A label for each row, shared by the rows that have entries in the same columns."""
    keys = np.random.default_rng(0).integers(2**63, size=matrix.shape[1], dtype=np.uint64)
    # Sums of random 64-bit keys, which wrap around, tell sets apart.
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(keys[matrix.indices])])
    return np.unique(np.diff(running[matrix.indptr]), return_inverse=True)[1]


def unroll(nodes: Array, components: int) -> Array:
    """The degrees of freedom of these nodes: components are stored node by node."""
    return (np.asarray(nodes)[:, None] * components + np.arange(components)).ravel()


def selection(columns: Array, size: int) -> Sparse:
    """The matrix that picks ``columns`` from a vector of length ``size``."""
    count = len(columns)
    return Sparse((np.ones(count), columns, np.arange(count + 1)), shape=(count, size))


def sparse_row(vector: Array) -> Sparse:
    """A vector as a matrix of one row. SciPy's own way takes several times the memory."""
    columns = np.flatnonzero(vector)
    return Sparse((vector[columns], columns, [0, len(columns)]), shape=(1, len(vector)))


def from_entries(
    rows: Iterable[Array], columns: Iterable[Array], values: Iterable[Array], shape: tuple[int, int]
) -> Sparse:
    """A sparse matrix from pieces of its coordinate lists. Repeated entries add up."""
    return Sparse((join(values, float), (join(rows), join(columns))), shape=shape)


def product(arrays: Iterable[Array]) -> Array:
    """The entrywise product of one array or more."""
    return functools.reduce(operator.mul, arrays)


def largest(array: Array) -> float:
    """The max norm, which is 0 for an empty array."""
    return float(max(array.max(initial=0.0), -array.min(initial=0.0)))


def real_rows(rows: Array) -> Array:
    """Real rows as they are; of complex ones, the real and then the imaginary parts."""
    return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


def by_real_map(linear: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a real linear map of rows to rows that may be complex."""
    found = linear(real_rows(rows))
    return found[: len(rows)] + 1j * found[len(rows) :] if np.iscomplexobj(rows) else found


def checksum(array: Array) -> float:
    """A sum that feels the sign and place of each entry, but round-off only as round-off."""
    flat = np.ravel(array)
    return float((2 * np.abs(flat) + flat) @ (1 + np.arange(len(flat)) * 0.6180339887 % 1))
