"""Growing an orthonormal basis by a proper orthogonal decomposition. Vectors are rows."""

import numpy as np
import scipy.linalg

from .arrays import Array


def new_directions(basis: Array, rest: Array, negligible: float) -> Array:
    """The POD modes of what ``basis`` has left of some vectors, orthonormal to it.

    A mode is dropped if it adds no more than ``negligible`` to any entry of any of the vectors.
    """
    if len(basis) == basis.shape[1] or not np.abs(rest).max(initial=0.0) > negligible:
        return basis[:0]
    orthonormal, triangle = scipy.linalg.qr(rest.T, mode="economic", check_finite=False)
    left, sizes, right = np.linalg.svd(triangle, full_matrices=False)
    directions = left.T @ orthonormal.T
    peaks = sizes * np.abs(right).max(axis=1) * np.abs(directions).max(axis=1)
    directions = directions[peaks > negligible]
    # Where little was left, round-off has turned the directions back towards the basis. Those
    # that lie mostly in it are nothing but round-off.
    directions -= (directions @ basis.T) @ basis
    squares, turns = np.linalg.eigh(directions @ directions.T)
    real = squares > 0.25
    return (turns[:, real] / np.sqrt(squares[real])).T @ directions
