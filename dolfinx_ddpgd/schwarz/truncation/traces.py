"""All interface values of a placement, from the amplitudes of a reduced solve.

The modes hold only what the rest of the structure sees of a port. One more step ``x = F x + data``
gives what reaches it, as in Sloan's iterated Galerkin method.
"""

import itertools
from functools import cached_property

import numpy as np

from ...base.arrays import Array, offsets
from .elements import Projection

_FEW = 0.02  # of the placements: for so few, only their neighbours are evaluated


class WholeTraces:
    """A function from placements of one part to their ``(n, c)`` interface values."""

    def __init__(self, projection: Projection, values: Array, amplitudes: Array) -> None:
        self._projection, self._values, self._amplitudes = projection, values, amplitudes
        self._sides, self._pairs = projection.distribution.sides, projection.distribution.pairs

    def __call__(self, placements: Array) -> Array:
        projection, sides = self._projection, self._sides
        if len(placements) < _FEW * len(sides.pairs) and "of_all_pairs" not in vars(self):
            pairs = np.setdiff1d(sides.pairs[placements], -1)
            on_pairs = self._of_pairs(pairs)
        else:
            pairs, on_pairs = np.arange(len(self._pairs.kind)), self.of_all_pairs
        traces = np.empty((len(placements), projection.structure.widths[placements[0]]))
        for element, rows, places in projection.by_element(placements):
            surroundings = element.surroundings
            traces[rows] = surroundings.amplitudes[places] @ surroundings.fixed.T
            for slot, role in enumerate(surroundings.roles):
                pair = projection.reduction.pairs[role // 2]
                own = on_pairs[
                    pairs.searchsorted(sides.pairs[placements[rows], slot]), : len(pair.inverse)
                ]
                traces[rows[:, None], pair.positions[role % 2]] = own[:, pair.side(role % 2)]
        return traces

    @cached_property
    def of_all_pairs(self) -> Array:
        """A row for each pair, padded with zeros."""
        return self._of_pairs(np.arange(len(self._pairs.kind)))

    def _of_pairs(self, pairs: Array) -> Array:
        projection, structure = self._projection, self._projection.structure
        lengths = np.array([len(pair.inverse) for pair in projection.reduction.pairs], np.int64)
        row_of = np.full(len(self._pairs.kind), len(pairs))  # a last row takes what is not wanted
        row_of[pairs] = np.arange(len(pairs))
        total = np.zeros((len(pairs) + 1, lengths.max(initial=0)))
        givers = np.unique(self._pairs.ends[pairs])
        for element, rows, places in projection.by_element(givers):
            members, surroundings = givers[rows], element.surroundings
            state = structure.parts[surroundings.part].solver.state(
                structure.local_values(self._values, members)
            )
            ports = self._amplitudes[projection.of_ports(element, members)]
            ends = offsets(lengths[np.array(surroundings.roles) // 2])
            shares = np.empty((len(members), ends[-1]))
            element.whole_traces.bind(state).evaluate(
                np.hstack([ports, surroundings.amplitudes[places]]), shares
            )
            for slot, (start, end) in enumerate(itertools.pairwise(ends)):
                total[row_of[self._sides.pairs[members, slot]], : end - start] += shares[
                    :, start:end
                ]
        return total[:-1]
