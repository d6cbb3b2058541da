"""The compression of a separated solution, which the paper applies after enrichment (Section 5).

Greedy modes are not orthogonal, so some are redundant. Compression is a second PGD, of the problem
``x = tensor``: a least-squares projection that takes the best mode of rank one from what is left,
again and again (Modesto, Zlotnik and Huerta, 2015). With one parameter this is the truncated SVD.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, product
from .tensor import Tensor

# The sweeps of alternating least squares are cheap, since they work on M x M matrices.
_MOST_SWEEPS = 60
# The sweeps end once the best amplitude changes by less than this share.
_SETTLED = 1e-5
# Stands in for a norm of zero in a division.
_TINY = 1e-300


class _RankOne(NamedTuple):
    """A mode of rank one: its amplitude, and its factor of norm 1 in each dimension."""

    amplitude: float
    factors: list[Array]


def compress(tensor: Tensor, tol: float) -> Tensor:
    """Approximate a tensor with fewer modes, or return it as it is if that takes more.

    The last mode that is kept is the first whose amplitude is at most ``tol`` times that of mode 0.
    """
    count = len(tensor)
    if count < 2:
        return tensor

    # Each dimension is written in an orthonormal basis of its M factors. Norms stay the same, and
    # the sizes of the mesh and of the grids drop out of the work. Space is the first dimension.
    bases = []
    remainder = []
    for factors in (tensor.space, *tensor.factors):
        basis, coordinates = np.linalg.qr(factors.T)
        bases.append(basis.T)
        remainder.append(coordinates.T)

    amplitudes = []
    for _ in range(count):
        mode = _best_rank_one(remainder)
        amplitudes.append(mode.amplitude)
        remainder = _subtract(remainder, mode)
        if mode.amplitude <= tol * amplitudes[0]:
            # After the tensor's own modes, the remainder holds the new ones with a minus sign.
            in_space, *on_grids = (coordinates[count:] for coordinates in remainder)
            space_basis, *grid_bases = bases
            tables = [new @ basis for new, basis in zip(on_grids, grid_bases, strict=True)]
            return Tensor(-in_space @ space_basis, tables)
    return tensor


def _subtract(tables: list[Array], mode: _RankOne) -> list[Array]:
    """A separated tensor less one mode, which is appended with a negative amplitude."""
    in_space, *on_grids = mode.factors
    new_rows = [-mode.amplitude * in_space, *on_grids]
    return [np.vstack([table, row]) for table, row in zip(tables, new_rows, strict=True)]


def _best_rank_one(tables: list[Array]) -> _RankOne:
    """The best approximation of rank one to the tensor whose modes are the rows of ``tables``.

    With two dimensions the SVD gives it. With more, alternating least squares finds only a local
    optimum, so it starts from each of the tensor's modes at once, and the best result is taken.
    """
    if len(tables) == 2:
        in_space, on_grid = tables
        left, singular_values, right = np.linalg.svd(in_space.T @ on_grid)
        return _RankOne(float(singular_values[0]), [left[:, 0], right[0]])

    # For each dimension: a column for each start, and its inner products with the tensor's modes.
    candidates = [(table / np.linalg.norm(table, axis=1, keepdims=True)).T for table in tables]
    overlaps = [table @ columns for table, columns in zip(tables, candidates, strict=True)]
    amplitudes = np.zeros(len(tables[0]))
    for _ in range(_MOST_SWEEPS):
        best_before = amplitudes.max()
        for k, table in enumerate(tables):
            held = product(overlaps[:k] + overlaps[k + 1 :])
            columns = table.T @ held
            amplitudes = np.linalg.norm(columns, axis=0)
            candidates[k] = columns / np.maximum(amplitudes, _TINY)
            overlaps[k] = table @ candidates[k]
        if abs(amplitudes.max() - best_before) <= _SETTLED * amplitudes.max():
            break
    best = amplitudes.argmax()
    return _RankOne(float(amplitudes[best]), [columns[:, best] for columns in candidates])
