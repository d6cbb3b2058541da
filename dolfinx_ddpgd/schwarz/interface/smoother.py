"""The preconditioner's first level, ``D^-1``: block Jacobi, with a block for each pair."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, blocks, grouped, join
from ...base.ghosts import GhostExchange
from .coarse_space import AnalysedPair
from .distribution import Distribution
from .pairing import SIDES

# A kind of pair gets a NumPy call of its own if it has many members or a large matrix. For the
# others that call would cost more than their arithmetic, so they share one.
_MANY_MEMBERS = 7
_LARGE_MATRIX = 128**2  # entries


class _PairBatch(NamedTuple):
    """Pairs that one stacked matrix product serves: m matrices, each for n pairs of d unknowns.

    Attributes:
        factors: The matrices that multiply a pair's values, a row, from the right. Either there is
            one stack, of ``D^-T``; or there are two, of the thin factors of ``D^-T - I``.
        unknowns: The pairs' entries in the interface vector, ``(m, n, d)``.
    """

    factors: list[Array]
    unknowns: Array


class PairSmoother:
    """Applies ``D^-1`` to this rank's share of the interface vector. Every call is collective.

    A pair that two ranks share is inverted by both, which saves an exchange.
    """

    def __init__(self, distribution: Distribution, pairs: list[AnalysedPair]) -> None:
        batches = _merge_rare_kinds(_batch_for_each_kind(distribution, pairs))
        unknowns = join(batch.unknowns for batch in batches)
        owned = distribution.interface.owned
        self._exchange = GhostExchange.of_range(distribution.comm, owned, unknowns)

        # Values are gathered batch after batch into one buffer, and scattered back from another.
        # Fixed dofs belong to no pair, and read a zero at the end of the second buffer.
        count = len(unknowns)
        self._inputs = np.zeros(count)
        self._results = np.zeros(count + 1)
        self._gather = self._exchange.positions(unknowns)
        place_in_results = np.full(self._exchange.size, count)
        place_in_results[self._gather] = np.arange(count)
        self._scatter = place_in_results[: self._exchange.held_count]

        shapes = [batch.unknowns.shape for batch in batches]
        factors = [batch.factors for batch in batches]
        inputs = blocks(self._inputs, shapes)
        results = blocks(self._results, shapes)
        self._products = list(zip(factors, inputs, results, strict=True))

    def apply(self, x: Array, out: Array, transpose: bool = False) -> None:
        """``out = D^-1 x``, or ``out = D^-T x`` with ``transpose``."""
        # With mode="clip", NumPy writes straight into the buffer.
        self._exchange.extend(x).take(self._gather, out=self._inputs, mode="clip")
        for factors, inputs, results in self._products:
            if transpose:
                factors = [factor.swapaxes(1, 2) for factor in reversed(factors)]
            if len(factors) == 1:
                np.matmul(inputs, factors[0], out=results)
            else:
                narrowing, widening = factors
                np.add(inputs @ narrowing @ widening, inputs, out=results)
        self._results.take(self._scatter, out=out, mode="clip")


def _batch_for_each_kind(distribution: Distribution, pairs: list[AnalysedPair]) -> list[_PairBatch]:
    """The pairs that have a placement on this rank, with one matrix for all those of a kind."""
    pairing = distribution.pairing
    end_is_local = distribution.rank[pairing.ends] == distribution.comm.rank
    local_pairs = np.flatnonzero(end_is_local.any(axis=1))

    batches = []
    for kind, alike in grouped(pairing.kind[local_pairs]):
        pair = pairs[kind]
        starts = distribution.interface.start[pairing.ends[local_pairs[alike]]]
        by_side = [starts[:, side, None] + pair.block.positions[side] for side in SIDES]
        if pair.low_rank is None:
            factors = [pair.block.inverse.T]
        else:
            factors = [pair.low_rank.right, pair.low_rank.left.T]
        stacks_of_one = [factor[None].copy() for factor in factors]
        batches.append(_PairBatch(stacks_of_one, np.hstack(by_side)[None]))
    return batches


def _merge_rare_kinds(kinds: list[_PairBatch]) -> list[_PairBatch]:
    """Keep the batches that repay a call of their own, and merge the others by their shapes."""
    batches = []
    rare_by_shape: dict[tuple[tuple[int, ...], ...], list[_PairBatch]] = {}
    for kind in kinds:
        _, members, _ = kind.unknowns.shape
        entries = sum(factor.size for factor in kind.factors)
        if members >= _MANY_MEMBERS or entries > _LARGE_MATRIX:
            batches.append(kind)
        else:
            shapes = tuple(factor.shape for factor in kind.factors)
            rare_by_shape.setdefault(shapes, []).append(kind)
    return batches + [_merged(rare) for rare in rare_by_shape.values()]


def _merged(kinds: list[_PairBatch]) -> _PairBatch:
    """One batch of several kinds, in which each pair has its own copy of its matrices."""
    unknowns_by_kind = [kind.unknowns[0] for kind in kinds]
    members = [len(unknowns) for unknowns in unknowns_by_kind]
    factors = [
        np.repeat(np.concatenate(factor_by_kind), members, axis=0)
        for factor_by_kind in zip(*(kind.factors for kind in kinds), strict=True)
    ]
    return _PairBatch(factors, np.vstack(unknowns_by_kind)[:, None])
