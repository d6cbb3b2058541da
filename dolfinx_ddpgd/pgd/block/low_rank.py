"""Low-rank factors of block PGD's restricted modes, for a ``LowRankResponse``.

A later mode has a small amplitude, so few terms of its SVD matter. The right factors stay in the
mode's row space, so constants and rigid motions are still reproduced exactly.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, join
from ...base.parallel import one_thread
from ..responses import LowRankFactors

# With this many times more functionals than terms, the terms share most of their left factors.
# Compressing those once more makes a whole field 2 to 3 times as fast.
_MANY_FUNCTIONALS = 2


class FactoredModes(NamedTuple):
    """The modes as a fixed matrix and R terms of rank one.

    Attributes:
        factors: The matrices of the terms.
        mode_of_term: The mode whose phi weights each term, shape ``(R,)``.
    """

    factors: LowRankFactors
    mode_of_term: Array


def factor_modes(modes: Array, amplitudes: Array, negligible: float) -> FactoredModes:
    """Factor each mode after the fixed one by a truncated SVD.

    Args:
        modes: The restricted modes, shape ``(M, r, c)``.
        amplitudes: The largest ``|phi|`` of each mode.
        negligible: A term is dropped if it adds no more than this to any functional, for interface
            values of at most 1.
    """
    mode_count, functional_count, trace_count = modes.shape
    lefts = [np.zeros((0, functional_count))]
    rights = [np.zeros((0, trace_count))]
    owners = []
    for m in range(1, mode_count):
        left, right = _truncated_svd(modes[m], negligible / max(amplitudes[m], 1e-300))
        lefts.append(left.T)
        rights.append(right)
        owners.append(np.full(len(right), m))
    left_rows = np.vstack(lefts)
    right_rows = np.vstack(rights)
    mode_of_term = join(owners)

    middle = None
    term_count = len(mode_of_term)
    if term_count and functional_count > _MANY_FUNCTIONALS * term_count:
        # Each left factor is judged at the largest weight that it can get.
        largest_weights = amplitudes[mode_of_term] * np.abs(right_rows).sum(axis=1)
        weighted = left_rows * largest_weights[:, None]
        shared, combinations = _truncated_svd(weighted.T, negligible)
        left_rows = shared.T
        middle = combinations.T / largest_weights[:, None]

    outer = np.vstack([modes[0].T, left_rows])
    factors = LowRankFactors(inner=right_rows.T.copy(), outer=outer, middle=middle)
    return FactoredModes(factors, mode_of_term)


def _truncated_svd(matrix: Array, negligible: float) -> tuple[Array, Array]:
    """``left @ right``: the SVD without the terms whose max norm, as operators, is negligible."""
    with one_thread():
        left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    # The operator norm of s u v^T between max norms is s max|u| sum|v|.
    left_norms = np.abs(left).max(axis=0, initial=0.0)
    right_norms = np.abs(right).sum(axis=1)
    kept = singular_values * left_norms * right_norms > negligible
    return left[:, kept] * singular_values[kept], right[kept]
