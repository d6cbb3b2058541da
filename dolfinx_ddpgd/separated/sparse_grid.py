"""Interpolation of a vector on a dimension-adaptive sparse grid of Leja points.

The method is that of Gerstner and Griebel, "Dimension-adaptive tensor-product quadrature" (2003).
The grid grows from one point, the *anchor*, by *blocks*. A block has a level for some parameters,
and holds the tensor product of the points that those levels add; other parameters stay at the
anchor. The *surplus* at a point is what the blocks below it fail to explain. The grid grows beyond
the blocks with the largest surpluses.

Each surplus is filed under the set of parameters that it varies with, and every such set is
compressed on its own. An entry therefore depends only on the parameters that really change it.
"""

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from ..base.arrays import Array, Sparse, largest
from ..linalg.basis import OrthonormalBasis
from .chebyshev import ChebyshevSeries
from .coefficients import Coefficients
from .factors import Factor
from .leja import FIRST_POINT, LEVEL_COUNT, hierarchical_basis, indices_of_level, leja_points
from .parameters import Box, Parameter, at_fractions, spans_decades
from .scanning import GOOD, TINY, Sampler, Scale, error_at, with_value
from .separated import Separated

# A pair (parameter, level) for each parameter that the block varies, sorted. The anchor's is ().
Block = tuple[tuple[int, int], ...]
# A point of a block: its index in the Leja sequence, for each parameter that the block varies.
Node = tuple[int, ...]

# A relative error of the entries that no tolerance can use.
HOPELESS = 1e-2
# An entry's relative change below this is round-off of the assembly.
_NOISE = 1e-12
# The surplus beyond which the grid does not grow. A level's surplus is the error before that
# level, and so far above the error that is left.
_TARGET = 1e-11
# The surplus that will do once the samples are many.
_ROUGH_TARGET = 2e-7
# The number of samples, each an assembly, after which the rough target holds.
_MANY_SAMPLES = 600
# The number of samples after which the grid stops growing.
_MOST_SAMPLES = 6000


def anchor(box: Box) -> Array:
    """The first point of a sparse grid. No symmetry of a range makes a factor vanish there."""
    values = [_first_value(parameter, spans_decades(parameter)) for parameter in box.parameters]
    return np.array(values)


def _first_value(parameter: Parameter, log: bool) -> float:
    """A parameter's value at the first Leja point."""
    return _values_at(parameter, np.array([FIRST_POINT]), log)[0]


def _values_at(parameter: Parameter, coordinates: Array, log: bool) -> Array:
    """A parameter's values at coordinates in [-1, 1]."""
    return at_fractions(parameter, (1 + coordinates) / 2, log)


def _parameters_of(block: Block) -> tuple[int, ...]:
    return tuple(k for k, _ in block)


def _along(k: int, level: int) -> Block:
    """The block that varies parameter k alone."""
    return ((k, level),)


def _step(block: Block, k: int, by: int) -> Block:
    """The block whose level of parameter k is higher ``by`` so many."""
    levels = dict(block)
    levels[k] = levels.get(k, 0) + by
    return tuple(sorted((j, level) for j, level in levels.items() if level > 0))


class _Surpluses:
    """The surpluses of the blocks that vary one set of parameters, in a basis of their own.

    Attributes:
        support: The entries that any surplus reaches, sorted.
        basis: Spans the surpluses, on the support.
        nodes: The node of each surplus.
        weights: Each surplus in the basis, ``(len(nodes), len(basis))``.
    """

    def __init__(self) -> None:
        self.support = np.zeros(0, np.int64)
        self.basis = OrthonormalBasis(0)
        self.nodes: list[Node] = []
        self.weights = np.zeros((0, 0))

    def add(self, nodes: list[Node], surpluses: Array, negligible: float) -> None:
        """Add a block's surpluses, a row for each node, less their ``negligible`` directions."""
        self._extend_support(surpluses)
        surpluses = surpluses.take(self.support, axis=1)
        new_vectors = self.basis.extend(surpluses, negligible)
        earlier_weights = np.pad(self.weights, ((0, 0), (0, len(new_vectors))))
        self.weights = np.vstack([earlier_weights, self.basis.coordinates(surpluses)])
        self.nodes += nodes

    def _extend_support(self, surpluses: Array) -> None:
        reached = np.maximum(surpluses.max(axis=0), -surpluses.min(axis=0)) > _NOISE
        reached[self.support] = True
        support = np.flatnonzero(reached)
        if len(support) == len(self.support):
            return
        vectors = np.zeros((len(self.basis), len(support)))
        vectors[:, support.searchsorted(self.support)] = self.basis.vectors
        self.support = support
        self.basis = OrthonormalBasis(len(support))
        self.basis.append(vectors)

    def interpolate(self, coordinates: list[Array]) -> Array:
        """What these surpluses add at n points, shape ``(n, len(support))``.

        ``coordinates`` has, for each parameter of the set, the points' coordinates in [-1, 1].
        """
        polynomials = np.ones((len(coordinates[0]), len(self.nodes)))
        for t, indices in zip(coordinates, np.array(self.nodes).T, strict=True):
            basis = hierarchical_basis(indices.max())
            polynomials *= chebyshev.chebvander(t, len(basis) - 1) @ basis[:, indices]
        return (polynomials @ self.weights) @ self.basis.vectors

    def vectors(self, entry_sizes: Array) -> Sparse:
        """The basis as whole vectors, each entry multiplied by its size."""
        packed = Sparse(self.basis.vectors * entry_sizes[self.support])
        columns = self.support[packed.indices]
        shape = (len(self.basis), len(entry_sizes))
        return Sparse((packed.data, columns, packed.indptr), shape=shape)


class SparseGrid:
    """A growing interpolant of a vector. It starts with two levels along each varied parameter.

    Args:
        sample: The vector.
        box: The parameters.
        varied: The parameters on which the vector may depend.
        scale_of: The sizes against which errors count.
        typical_points: Points that show how large each entry gets.
    """

    def __init__(
        self, sample: Sampler, box: Box, varied: list[int], scale_of: Scale, typical_points: Array
    ) -> None:
        self._sample = sample
        self._box = box
        self._varied = varied
        self._anchor = anchor(box)
        self._at_anchor = sample(self._anchor)

        typical_vectors = itertools.chain([self._at_anchor], map(sample, typical_points))
        top = scale_of.largest_over(typical_vectors)
        self._scale_of = scale_of.floored(top)
        # Surpluses are divided by these sizes.
        self._entry_sizes = np.maximum(top, np.full(len(self._at_anchor), TINY))

        # Whether each parameter's points are spaced in its logarithm.
        self._log: dict[int, bool] = {}
        for k in varied:
            self._choose_spacing(k)

        self._surpluses: dict[tuple[int, ...], _Surpluses] = {}  # by their set of parameters
        self._largest_surplus: dict[Block, float] = {(): 1.0}  # of every block of the grid
        self._active: set[Block] = set()  # the blocks whose successors have not been looked at
        self._sample_count = 0
        self._stuck = False  # whether the last level of a parameter has left a hopeless surplus
        for k in varied:
            self._add(_along(k, 1))
            self._add(_along(k, 2))

    def _choose_spacing(self, k: int) -> None:
        """Take a wide range by decades, unless the vector is a quadratic in that parameter."""
        parameter = self._box.parameters[k]
        if not spans_decades(parameter):
            self._log[k] = False
            return
        third_difference = np.zeros_like(self._at_anchor)
        values = np.linspace(parameter.low, parameter.high, 4)
        for weight, value in zip((1, -3, 3, -1), values, strict=True):
            third_difference += weight * self._sample(with_value(self._anchor, k, value))
        self._log[k] = largest(third_difference / self._entry_sizes) > _NOISE
        if not self._log[k]:
            # The anchor was placed by decades, and must remain the first point.
            self._anchor[k] = _first_value(parameter, log=False)
            self._at_anchor = self._sample(self._anchor)

    # Growing.

    def refine(self) -> None:
        """Follow the largest surplus, along single parameters first, since that is cheap."""
        while not self._stuck and self._sample_count < _MOST_SAMPLES:
            target = _TARGET if self._sample_count < _MANY_SAMPLES else _ROUGH_TARGET
            waiting = [block for block in self._active if self._largest_surplus[block] > target]
            if not waiting:
                return
            on_axes = [block for block in waiting if len(block) == 1]
            # The block itself breaks a tie, so that the order of a set decides nothing.
            chosen = max(
                on_axes or waiting, key=lambda block: (self._largest_surplus[block], block)
            )
            self._active.remove(chosen)

            if not on_axes:
                self._add_successors(chosen, self._varied)
                continue
            self._add_successors(chosen, list(_parameters_of(chosen)))
            if len(on_axes) == 1 and self._axes_are_resolved():
                # Start on the pairs of parameters.
                for k in self._varied:
                    self._add_successors(_along(k, 1), self._varied)

    def widen(self, error: float) -> bool:
        """After a check has found this error, look past surpluses that vanished by chance.

        Returns:
            False if that is of no use, and nothing was added.
        """
        if self._stuck or self._sample_count >= _MOST_SAMPLES:
            return False
        # An error near the outermost surpluses is what the grid expects. Nothing was overlooked.
        outermost = [self._largest_surplus[block] for block in self._frontier()]
        if error < 100 * max(outermost, default=0.0):
            return False
        for block in list(self._largest_surplus):
            if self._sample_count < _MOST_SAMPLES:
                self._add_successors(block, self._varied, everywhere=True)
        return True

    def pursue(self, k: int, value: float) -> None:
        """Add levels along one parameter until they explain the vector at this value of it."""
        point = with_value(self._anchor, k, value)
        for level in range(1, LEVEL_COUNT):
            if self._has(_along(k, level)):
                continue
            if self.error(self.separated(), point) < GOOD:
                return
            self._add(_along(k, level))

    def _has(self, block: Block) -> bool:
        return block in self._largest_surplus

    def _axes_are_resolved(self) -> bool:
        """Whether no active block of a single parameter has a surplus above the target."""
        on_axes = [block for block in self._active if len(block) == 1]
        return not any(self._largest_surplus[block] > _TARGET for block in on_axes)

    def _frontier(self) -> list[Block]:
        """The blocks beyond which nothing is known along one of their own parameters."""
        frontier = []
        for block in self._largest_surplus:
            successors = [_step(block, k, 1) for k in _parameters_of(block)]
            if not all(map(self._has, successors)):
                frontier.append(block)
        return frontier

    def _add_successors(self, block: Block, along: list[int], everywhere: bool = False) -> None:
        """Add the blocks that are one level higher in one of the parameters ``along``.

        A parameter that the block does not vary is tried only if they may interact, or if
        ``everywhere`` is set.
        """
        levels = dict(block)
        for k in along:
            is_last_level = levels.get(k, 0) + 1 == LEVEL_COUNT
            if is_last_level:
                if self._largest_surplus[block] > HOPELESS:
                    self._stuck = True
                continue
            successor = _step(block, k, 1)
            if self._has(successor):
                continue
            if everywhere or k in levels or self._may_interact(block, k):
                self._add(successor)

    def _may_interact(self, block: Block, k: int) -> bool:
        """Whether a block's surplus may change with one more parameter.

        An entry can depend on a set of parameters jointly only if it depends on each subset that
        lacks one of them.
        """
        joint = sorted([*_parameters_of(block), k])
        supports = []
        for subset in itertools.combinations(joint, len(joint) - 1):
            if subset not in self._surpluses:
                return False
            supports.append(self._surpluses[subset].support)
        common = supports[0]
        for support in supports[1:]:
            common = np.intersect1d(common, support, assume_unique=True)
        return len(common) > 0

    def _add(self, block: Block) -> None:
        """Sample a block and file its surpluses, after any missing block below it."""
        parameters = _parameters_of(block)
        for k in parameters:
            predecessor = _step(block, k, -1)
            if not self._has(predecessor):
                self._add(predecessor)

        indices = [indices_of_level(level) for _, level in block]
        nodes = list(itertools.product(*indices))
        surpluses = self._surpluses_at(parameters, nodes)
        self._sample_count += len(nodes)
        self._largest_surplus[block] = largest(surpluses)
        self._active.add(block)

        if self._largest_surplus[block] > _NOISE:
            # Directions far below what the search still follows would only add terms.
            negligible = _NOISE if self._sample_count < _MANY_SAMPLES else _ROUGH_TARGET / 100
            filed = self._surpluses.setdefault(parameters, _Surpluses())
            filed.add(nodes, surpluses, negligible)

    def _surpluses_at(self, parameters: tuple[int, ...], nodes: list[Node]) -> Array:
        """The samples at a block's nodes less the interpolant, relative to the entries' sizes."""
        coordinates = dict(zip(parameters, leja_points()[np.array(nodes)].T, strict=True))
        points = np.tile(self._anchor, (len(nodes), 1))
        for k in parameters:
            points[:, k] = _values_at(self._box.parameters[k], coordinates[k], self._log[k])

        surpluses = np.empty((len(nodes), len(self._at_anchor)))
        for surplus, point in zip(surpluses, points, strict=True):
            surplus[:] = (self._sample(point) - self._at_anchor) / self._entry_sizes

        for subset, filed in self._surpluses.items():
            # The polynomials of any other parameter vanish at the anchor.
            if set(subset) <= set(parameters):
                explained = filed.interpolate([coordinates[k] for k in subset])
                for surplus, row in zip(surpluses, explained, strict=True):
                    surplus[filed.support] -= row  # row by row is much faster in NumPy
        return surpluses

    # The result.

    def separated(self) -> Separated:
        """The interpolant: the vector at the anchor, and terms for each set of parameters."""
        arity = len(self._anchor)
        series = {k: self._series(k) for k in self._varied}
        summands = [Separated.term(arity, self._at_anchor)]
        for parameters, filed in self._surpluses.items():
            products = []
            for node in filed.nodes:
                pairs = zip(parameters, node, strict=True)
                products.append(tuple(Factor(k, series[k], index) for k, index in pairs))
            coefficients = Coefficients.of(arity, products, filed.weights)
            summands.append(Separated(coefficients, filed.vectors(self._entry_sizes)))
        return Separated.sum(arity, len(self._at_anchor), summands)

    def error(self, separated: Separated, point: Array) -> float:
        """The largest relative error of an interpolant's entries at one point."""
        return error_at(point, self._sample, separated, self._scale_of)

    def _series(self, k: int) -> ChebyshevSeries:
        """The basis polynomials of parameter k, up to the highest level that has a surplus."""
        last_index = 0
        for parameters, filed in self._surpluses.items():
            if k in parameters:
                axis = parameters.index(k)
                last_index = max(last_index, *(node[axis] for node in filed.nodes))
        parameter = self._box.parameters[k]
        ends = np.array([parameter.low, parameter.high])
        if self._log[k]:
            ends = np.log(ends)
        return ChebyshevSeries(self._log[k], ends, hierarchical_basis(last_index)[None])
