"""Products of many small matrices, each with its own vector, in one call of NumPy."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.arrays import Array

PreparedProduct = Callable[[], object]

PADDING = -1  # in place of the number of an unknown, where a matrix is smaller than its stack


def prepared_product(
    matrices: Array, vectors: Array, out: Array, transpose: bool = False
) -> PreparedProduct:
    """A call that sets ``out[p] = matrices[p] @ vectors[p]`` from what the arrays then hold.

    The views that NumPy needs are made here, once. In a step of GMRES they would cost as much as
    the arithmetic.

    Args:
        matrices: Of shape ``(n, r, c)``; or ``(1, r, c)`` for one matrix that serves all n vectors.
        vectors: Of shape ``(n, c)``.
        out: A contiguous array of shape ``(n, r)``.
        transpose: Whether to multiply by the transposed matrices, with r and c exchanged.
    """
    if len(matrices) == 1:
        # The vectors are rows, so the matrix multiplies them from the right.
        from_right = matrices[0] if transpose else matrices[0].T
        return partial(np.dot, vectors, from_right, out)
    if transpose:
        return partial(np.matmul, vectors[:, None, :], matrices, out[:, None, :])
    return partial(np.matmul, matrices, vectors[:, :, None], out[:, :, None])


def stack_padded(tables: list[Array]) -> Array:
    """Stack tables of the numbers of unknowns, and fill up the shorter rows with ``PADDING``."""
    width = max(table.shape[1] for table in tables)
    padded = []
    for table in tables:
        missing = width - table.shape[1]
        padded.append(np.pad(table, ((0, 0), (0, missing)), constant_values=PADDING))
    return np.vstack(padded)
