"""Separating a vector that can only be sampled, such as a matrix assembled on a moving mesh.

The vector is interpolated on a dimension-adaptive sparse grid of Leja points. Each surplus is
filed under the set of parameters that it varies with, and every such set is compressed on its
own. An entry therefore depends only on the parameters that really change it.
"""

import functools
import itertools

import numpy as np
from numpy.polynomial import chebyshev

from ..base.arrays import Array, Sparse, largest
from ..base.errors import ConvergenceError
from ..linalg.pod import new_directions
from .chebyshev import ChebyshevSeries
from .coefficients import Coefficients, Factor
from .parameters import Box, Parameter, at_fractions, spans_decades
from .scanning import GOOD, Hints, Miss, Sampler, Scale, amplitude, error_at
from .separated import Separated

Block = tuple[tuple[int, int], ...]  # (parameter, level) for each parameter that it varies

# Where each level of points starts in the Leja sequence.
_LEVELS = [0, 1, 2, 4, 6, 9, 12, 16, *range(20, 60, 6), *range(64, 128, 12), *range(136, 300, 24)]
_LEVELS += range(328, 530, 48)
_NOISE = 1e-12  # an entry's change below this is round-off of the assembly
# A level's surplus is the error before that level, and so far above the error that is left.
_TARGET, _ROUGH_TARGET = 1e-11, 2e-7
# The samples after which the rough target will do, and after which the search ends.
_MANY, _TOO_MANY = 600, 6000
HOPELESS = 1e-2  # an error of the entries that no tolerance can use


def anchor(box: Box) -> Array:
    """A point at which no symmetry of a range makes a factor vanish."""
    return np.array(
        [at_fractions(p, (1 + _leja()[:1]) / 2, spans_decades(p))[0] for p in box.parameters]
    )


def separate_by_sampling(
    sample: Sampler, box: Box, varied: list[int], scale_of: Scale, hints: Hints
) -> tuple[Separated, Miss]:
    """Separate ``sample(values)`` in the ``varied`` parameters, and try it on fresh samples."""
    if hints.level:
        size = amplitude(sample, box, anchor(box), varied)
        level, miss = separate_by_sampling(
            lambda values: sample(values) / size(values[None])[0],
            box,
            varied,
            scale_of,
            Hints(hints.witnesses),
        )
        return level.times(size), miss
    rng = np.random.default_rng(7)
    typical = np.vstack([box.corners(rng, 2), box.sample(rng, 4), *hints.witnesses])
    grid = _SparseGrid(sample, box, varied, scale_of, typical)
    for witness, k in itertools.product(hints.witnesses, varied):
        grid.pursue(k, witness[k])
    for attempt in range(4):
        grid.refine()
        separated = grid.separated()
        fresh = [box.corners(rng, 4, np.array(varied)), box.sample(rng, 8), *hints.witnesses]
        misses = [Miss(grid.error(separated, point), point) for point in np.vstack(fresh)]
        miss = max(misses, key=lambda miss: miss.error)
        if miss.error < GOOD or attempt == 3 or not grid.widen(miss.error):
            break
    return separated, miss


def without_formulas(separated: Separated, box: Box) -> Separated:
    """The same vector from one-parameter factors alone, as collocation grids need it."""
    if not separated.coefficients.formulas:
        return separated
    sizes = np.abs(separated.coefficients(box.centre)[0]) @ abs(separated.vectors)
    sizes = np.maximum(sizes, 1e-6 * sizes.max())
    varied = separated.coefficients.used.tolist()
    sampled, miss = separate_by_sampling(
        lambda values: separated(values[None])[0], box, varied, Scale(lambda _: sizes), Hints()
    )
    if miss.error > HOPELESS / 10:
        raise ConvergenceError(
            f"the forms are no sum of products of one-parameter factors: the best is off "
            f"by {miss.error:.1e} at {box.describe(miss.point)}; leave method out"
        )
    return sampled


@functools.cache
def _leja() -> Array:
    candidates = np.cos(np.linspace(0, np.pi, 8193))
    points = [0.1380711874576983]
    distance = np.ones_like(candidates)
    while len(points) < _LEVELS[-1]:
        distance *= 2 * np.abs(candidates - points[-1])
        points.append(candidates[distance.argmax()])
    return np.array(points)


@functools.cache
def _basis(level: int) -> Array:
    """Chebyshev series of each point's Lagrange polynomial on the points up to its own level."""
    start, end = _LEVELS[level : level + 2]
    series = np.zeros((end, end))
    series[:, start:] = np.linalg.inv(chebyshev.chebvander(_leja()[:end], end - 1))[:, start:]
    if level:
        series[:start, :start] = _basis(level - 1)
    return series


class _Surpluses:
    """The surpluses of one set of parameters, in an orthonormal basis on the entries they reach."""

    def __init__(self) -> None:
        self.support = np.zeros(0, np.int64)
        self.basis = np.zeros((0, 0))
        self.nodes: list[tuple[int, ...]] = []
        self.weights = np.zeros((0, 0))

    def add(self, nodes: list[tuple[int, ...]], surpluses: Array, negligible: float) -> None:
        reached = np.maximum(surpluses.max(axis=0), -surpluses.min(axis=0)) > _NOISE
        reached[self.support] = True
        support = np.flatnonzero(reached)
        if len(support) > len(self.support):
            wider = np.zeros((len(self.basis), len(support)))
            wider[:, support.searchsorted(self.support)] = self.basis
            self.support, self.basis = support, wider
        surpluses = surpluses.take(support, axis=1)
        known = surpluses @ self.basis.T
        new = new_directions(self.basis, surpluses - known @ self.basis, negligible)
        if len(new):
            self.basis = np.vstack([self.basis, new])
        self.nodes += nodes
        padded = np.pad(self.weights, ((0, 0), (0, len(new))))
        self.weights = np.vstack([padded, np.hstack([known, surpluses @ new.T])])


class _SparseGrid:
    def __init__(
        self,
        sample: Sampler,
        box: Box,
        varied: list[int],
        scale_of: Scale,
        typical: Array,
    ) -> None:
        self.sample, self.box, self.varied = sample, box, varied
        self.anchor = anchor(box)
        self.base = sample(self.anchor)
        top = functools.reduce(np.maximum, map(scale_of, map(sample, typical)), scale_of(self.base))
        self.scale = np.maximum(top, np.full(len(self.base), 1e-300))
        self.scale_of = scale_of.floored(top)
        self.log = {k: self._wants_log(k) for k in varied}
        self.groups: dict[tuple[int, ...], _Surpluses] = {}
        self.sizes: dict[Block, float] = {(): 1.0}  # the largest surplus of each block
        self.open: set[Block] = set()  # blocks whose successors have not been looked at
        self.count = 0
        self.stuck = False
        for k, level in itertools.product(varied, (1, 2)):
            self._add(((k, level),))

    def refine(self) -> None:
        """Follow the largest surplus, along single parameters first, since that is cheap."""
        while not self.stuck and self.count < _TOO_MANY:
            target = _TARGET if self.count < _MANY else _ROUGH_TARGET
            waiting = [b for b in self.open if self.sizes[b] > target]
            if not waiting:
                break
            block = max(waiting, key=lambda b: (len(b) == 1, self.sizes[b], b))
            self.open.remove(block)
            self._expand(block, [k for k, _ in block] if len(block) == 1 else self.varied)
            if len(block) == 1 and not any(len(b) == 1 for b in waiting if b != block):
                self._start_pairs()

    def widen(self, error: float) -> bool:
        """After a failed check, look past surpluses that vanished by chance. False if no use."""
        unresolved = max((self.sizes[b] for b in self._frontier()), default=0.0)
        if self.stuck or self.count >= _TOO_MANY or error < 100 * unresolved:
            return False
        for block in list(self.sizes):
            if self.count < _TOO_MANY:
                self._expand(block, self.varied, everywhere=True)
        return True

    def pursue(self, k: int, value: float) -> None:
        """Add points along one parameter until they explain the vector at this value of it."""
        point = np.where(np.arange(len(self.anchor)) == k, value, self.anchor)
        for level in range(1, len(_LEVELS) - 1):
            if ((k, level),) not in self.sizes:
                if self.error(self.separated(), point) < GOOD:
                    break
                self._add(((k, level),))

    def error(self, separated: Separated, point: Array) -> float:
        return error_at(point, self.sample, separated, self.scale_of)

    def separated(self) -> Separated:
        arity, size = len(self.anchor), len(self.base)
        series = {k: self._series(k) for k in self.varied}
        terms = [Separated.term(arity, self.base)]
        for parameters, group in self.groups.items():
            products = [
                tuple(Factor(k, series[k], i) for k, i in zip(parameters, node, strict=True))
                for node in group.nodes
            ]
            packed = Sparse(group.basis * self.scale[group.support])
            vectors = Sparse(
                (packed.data, group.support[packed.indices], packed.indptr),
                shape=(len(group.basis), size),
            )
            terms.append(Separated(Coefficients.of(arity, products, group.weights), vectors))
        return Separated.sum(arity, size, terms)

    def _frontier(self) -> list[Block]:
        """The blocks beyond which nothing is known along one of their own parameters."""
        return [b for b in self.sizes if any(_step(b, k, 1) not in self.sizes for k, _ in b)]

    def _start_pairs(self) -> None:
        if not any(len(b) == 1 and self.sizes[b] > _TARGET for b in self.open):
            for k in self.varied:
                self._expand(((k, 1),), self.varied)

    def _expand(self, block: Block, along: list[int], everywhere: bool = False) -> None:
        for k in along:
            successor = _step(block, k, 1)
            if dict(successor)[k] + 1 >= len(_LEVELS):
                self.stuck |= self.sizes[block] > HOPELESS
            elif successor not in self.sizes and (
                everywhere or k in dict(block) or self._interact(block, k)
            ):
                self._add(successor)

    def _interact(self, block: Block, k: int) -> bool:
        """Whether a block's surplus may change with one more parameter."""
        mine = tuple(j for j, _ in block)
        needed = [mine, *(tuple(sorted({*mine, k} - {j})) for j in mine)]
        if not all(key in self.groups for key in needed):
            return False
        common = self.groups[mine].support
        for key in needed[1:]:
            common = np.intersect1d(common, self.groups[key].support, assume_unique=True)
        return len(common) > 0

    def _add(self, block: Block) -> None:
        for k, _ in block:
            if _step(block, k, -1) not in self.sizes:
                self._add(_step(block, k, -1))
        parameters = tuple(k for k, _ in block)
        nodes = list(itertools.product(*(range(_LEVELS[n], _LEVELS[n + 1]) for _, n in block)))
        where = _leja()[np.array(nodes)]
        points = np.tile(self.anchor, (len(nodes), 1))
        for k, t in zip(parameters, where.T, strict=True):
            points[:, k] = at_fractions(self.box.parameters[k], (1 + t) / 2, self.log[k])
        surpluses = np.array([(self.sample(point) - self.base) / self.scale for point in points])
        for key, group in self.groups.items():
            if set(key) <= set(parameters):
                known = np.ones((len(nodes), len(group.nodes)))
                for k, indices in zip(key, np.array(group.nodes).T, strict=True):
                    series = _basis(self._top_level(indices.max()))
                    values = chebyshev.chebvander(where[:, parameters.index(k)], len(series) - 1)
                    known *= values @ series[:, indices]
                explained = (known @ group.weights) @ group.basis
                for surplus, row in zip(surpluses, explained, strict=True):
                    surplus[group.support] -= row  # row by row is much faster in NumPy
        self.count += len(nodes)
        self.sizes[block] = largest(surpluses)
        self.open.add(block)
        if self.sizes[block] > _NOISE:
            # Directions far below what the search still follows would only add terms.
            negligible = _NOISE if self.count < _MANY else _ROUGH_TARGET / 100
            self.groups.setdefault(parameters, _Surpluses()).add(nodes, surpluses, negligible)

    @staticmethod
    def _top_level(node: int) -> int:
        return int(np.searchsorted(_LEVELS, node, "right")) - 1

    def _series(self, k: int) -> ChebyshevSeries:
        nodes = [n[key.index(k)] for key, g in self.groups.items() if k in key for n in g.nodes]
        p = self.box.parameters[k]
        # In the logarithm if the points are, and either way the anchor is the first point.
        ends = np.log([p.low, p.high]) if self.log[k] else np.array([p.low, p.high])
        return ChebyshevSeries(
            self.log[k], ends, _basis(self._top_level(max(nodes, default=0)))[None]
        )

    def _wants_log(self, k: int) -> bool:
        """A wide range is best taken by decades, unless the vector is a quadratic in it."""
        p: Parameter = self.box.parameters[k]
        if not spans_decades(p):
            return False
        third = np.zeros_like(self.base)
        for weight, value in zip((1, -3, 3, -1), np.linspace(p.low, p.high, 4), strict=True):
            third += weight * self.sample(
                np.where(np.arange(len(self.anchor)) == k, value, self.anchor)
            )
        if largest(third / self.scale) > _NOISE:
            return True
        self.anchor[k] = at_fractions(p, (1 + _leja()[:1]) / 2, False)[0]
        self.base = self.sample(self.anchor)
        return False


def _step(block: Block, k: int, by: int) -> Block:
    levels = dict(block)
    levels[k] = levels.get(k, 0) + by
    return tuple(sorted((j, level) for j, level in levels.items() if level))
