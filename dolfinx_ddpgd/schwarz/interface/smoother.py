"""The preconditioner's first level: the inverse of each pair's block of the Schwarz matrix."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, blocks, grouped, join
from .distribution import Distribution
from .ghosts import Ghosted
from .pairs import Pair

# A kind of pair gets a NumPy call of its own if it has so many members, or so large a matrix.
# For the others that call would cost more than their arithmetic, so they share one.
_MANY_MEMBERS, _LARGE_MATRIX = 7, 128**2


class _Kind(NamedTuple):
    """Pairs that are alike: the factors of their inverse, and their ``(pairs, d)`` unknowns."""

    factors: list[Array]
    unknowns: Array


class _Batch(NamedTuple):
    """Pairs that one matrix product serves: ``(matrices, pairs to each matrix, d)`` unknowns.

    The values are rows, so a single factor is the transposed inverse. Two are the thin factors
    of the inverse less the identity.
    """

    factors: list[Array]
    unknowns: Array


def _kind(pair: Pair, unknowns: Array) -> _Kind:
    if pair.update is None:
        return _Kind([pair.inverse.T], unknowns)
    left, right = pair.update
    return _Kind([right, left.T], unknowns)


def _sharing_a_matrix(kind: _Kind) -> _Batch:
    return _Batch([factor[None].copy() for factor in kind.factors], kind.unknowns[None])


def _stacked(kinds: list[_Kind]) -> _Batch:
    """Each pair with its own copy of its matrices."""
    by_pair = [kind.factors for kind in kinds for _ in kind.unknowns]
    unknowns = np.vstack([kind.unknowns for kind in kinds])
    return _Batch([np.array(stack) for stack in zip(*by_pair, strict=True)], unknowns[:, None])


def _batches(kinds: list[_Kind]) -> list[_Batch]:
    batches = []
    rare: dict[tuple[tuple[int, ...], ...], list[_Kind]] = {}
    for kind in kinds:
        entries = sum(factor.size for factor in kind.factors)
        if len(kind.unknowns) >= _MANY_MEMBERS or entries > _LARGE_MATRIX:
            batches.append(_sharing_a_matrix(kind))
        else:
            shapes = tuple(factor.shape for factor in kind.factors)
            rare.setdefault(shapes, []).append(kind)
    return batches + [_stacked(of_one_shape) for of_one_shape in rare.values()]


class PairSmoother:
    """``B^-1``. A pair that two ranks share is inverted by both, which saves an exchange."""

    def __init__(self, distribution: Distribution, pairs: list[Pair]) -> None:
        ends, kind_of_pair = distribution.pairs.ends, distribution.pairs.kind
        near = np.flatnonzero((distribution.rank[ends] == distribution.comm.rank).any(axis=1))
        kinds = []
        for k, members in grouped(kind_of_pair[near]):
            starts = distribution.start[ends[near[members]]]
            sides = [starts[:, side, None] + pairs[k].positions[side] for side in (0, 1)]
            kinds.append(_kind(pairs[k], np.hstack(sides)))
        batches = _batches(kinds)

        # Values are gathered batch after batch into one buffer, and scattered back from another.
        numbers, owned = join(batch.unknowns for batch in batches), distribution.owned
        self._ghosted = Ghosted(distribution.comm, owned.start, owned.stop, numbers)
        self._gather = self._ghosted.local(numbers)
        # Fixed dofs belong to no pair, and read a zero at the end of the second buffer.
        self._in, self._out = np.zeros(len(numbers)), np.zeros(len(numbers) + 1)
        scatter = np.full(len(self._ghosted.array), len(numbers))
        scatter[self._gather] = np.arange(len(numbers))
        self._scatter = scatter[: owned.stop - owned.start]
        shapes = [batch.unknowns.shape for batch in batches]
        factors = [batch.factors for batch in batches]
        self._products = list(
            zip(factors, blocks(self._in, shapes), blocks(self._out, shapes), strict=True)
        )

    def apply(self, x: Array, out: Array, transpose: bool) -> None:
        """``out = B^-1 x``, or the same with the transpose."""
        # With mode="clip", NumPy writes straight into the buffer.
        self._ghosted.extend(x).take(self._gather, out=self._in, mode="clip")
        for factors, given, result in self._products:
            if transpose:
                factors = [factor.swapaxes(1, 2) for factor in factors[::-1]]
            if len(factors) == 1:
                np.matmul(given, factors[0], out=result)
            else:
                np.add(given @ factors[0] @ factors[1], given, out=result)
        self._out.take(self._scatter, out=out, mode="clip")
