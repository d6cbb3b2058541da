"""Scalings of a matrix's rows by its diagonal.

The rows of one matrix can differ by many orders of magnitude: steel beside rubber, or a penalty
beside either. A residual divided by the diagonal is about the error that it causes, in any row.
"""

import numpy as np

from ..base.arrays import Array

# A Galerkin matrix loses as many digits as its basis mixes stiff and soft rows. It can spare six.
_HARMLESS_CONTRAST = 1e6


def row_scales(diagonal: Array) -> Array:
    """A positive size for each row: that of its diagonal entry, or the largest where that is 0."""
    sizes = np.abs(diagonal)
    largest = sizes.max(initial=0.0)
    return np.where(sizes > 0, sizes, largest or 1.0)


def energy_weights(diagonal: Array) -> Array:
    """The weights of an inner product that mimics the matrix's own. The softest row has 1."""
    scales = row_scales(diagonal)
    return scales / scales.min(initial=np.inf)


def penalty_weights(diagonal: Array) -> Array:
    """The weights of an inner product that is Euclidean but for very stiff rows, as a penalty's.

    Those rows weigh just so much more that a Galerkin matrix sees a harmless contrast.
    """
    sizes = np.abs(diagonal)
    softest = sizes[sizes > 0].min(initial=np.inf)
    return np.maximum(sizes / (_HARMLESS_CONTRAST * softest), 1.0)


def relative_diagonals(diagonals: Array, theta: Array) -> Array:
    """The terms' diagonals, each row of the matrix divided by its diagonal entry at ``theta``.

    Other coefficients times the result say how much stiffer each row is with them. Rows whose
    entry at ``theta`` is zero are left out.

    Args:
        diagonals: Shape ``(terms, rows)``.
        theta: The coefficients of the terms at the reference point.
    """
    reference = theta @ diagonals
    nonzero = reference != 0
    return diagonals[:, nonzero] / reference[nonzero]
