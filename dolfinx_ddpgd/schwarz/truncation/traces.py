"""The values of all interface dofs, from the amplitudes of a truncated solve.

The interface modes hold only what the rest of the structure sees of an interface. One more step
``Lambda = T Lambda + D^-1 R d`` gives all that reaches it, as in Sloan's iterated Galerkin method.
"""

import numpy as np

from ...base.arrays import Array
from .elements import InterfaceProjection, PlacementElement

_FEW_PLACEMENTS = 0.02  # the share of all below which only their neighbours are evaluated


class WholeTraces:
    """A function from n placements of one part to their ``(n, c)`` interface values.

    Args:
        projection: The model's elements and unknowns.
        values: The parameter values of the solve.
        amplitudes: The amplitudes of all ranks.
    """

    def __init__(self, projection: InterfaceProjection, values: Array, amplitudes: Array) -> None:
        self._projection = projection
        self._pairing = projection.distribution.pairing
        self._values = values
        self._amplitudes = amplitudes
        self._on_all_pairs: Array | None = None

    def __call__(self, placements: Array) -> Array:
        projection = self._projection
        widths = projection.structure.widths
        are_few = len(placements) < _FEW_PLACEMENTS * len(widths)
        if are_few and self._on_all_pairs is None:
            evaluated = self._pairing.pairs_touching(placements)
            on_pairs = self._on_pairs(evaluated)
        else:
            evaluated = np.arange(len(self._pairing.kind))
            on_pairs = self.on_all_pairs()

        traces = np.empty((len(placements), widths[placements[0]]))
        for element, rows, fixed_amplitudes in projection.by_element(placements):
            surroundings = element.surroundings
            traces[rows] = fixed_amplitudes @ surroundings.fixed_modes.T
            pairs = self._pairing.pairs_of(placements[rows])
            for (kind, side), pair in zip(surroundings.roles, pairs.T, strict=True):
                block = projection.truncation.pairs[kind].block
                on_both_sides = on_pairs[evaluated.searchsorted(pair), : block.size]
                on_own_side = on_both_sides[:, block.unknowns_of(side)]
                traces[rows[:, None], block.positions[side]] = on_own_side
        return traces

    def on_all_pairs(self) -> Array:
        """The interface values of every pair, a row for each, padded with zeros."""
        if self._on_all_pairs is None:
            self._on_all_pairs = self._on_pairs(np.arange(len(self._pairing.kind)))
        return self._on_all_pairs

    def _on_pairs(self, wanted: Array) -> Array:
        """The interface values of some pairs, as padded rows: the sum of both sides' shares."""
        projection = self._projection
        sizes = [pair.block.size for pair in projection.truncation.pairs]

        # The two placements also add to other pairs. One further row takes that, and is dropped.
        count = len(wanted)
        row_of_pair = np.full(len(self._pairing.kind), count)
        row_of_pair[wanted] = np.arange(count)
        total = np.zeros((count + 1, max(sizes, default=0)))

        givers = np.unique(self._pairing.ends[wanted])
        for element, rows, fixed_amplitudes in projection.by_element(givers):
            placements = givers[rows]
            sizes_by_role = [sizes[role.kind] for role in element.surroundings.roles]
            shares = np.empty((len(placements), sum(sizes_by_role)))
            self._evaluate_shares(element, placements, fixed_amplitudes, shares)

            pairs = self._pairing.pairs_of(placements)
            first = 0
            for size, pair in zip(sizes_by_role, pairs.T, strict=True):
                total[row_of_pair[pair], :size] += shares[:, first : first + size]
                first += size
        return total[:count]

    def _evaluate_shares(
        self, element: PlacementElement, placements: Array, fixed_amplitudes: Array, out: Array
    ) -> None:
        """Write what some placements of an element add to the interface values of their pairs."""
        structure = self._projection.structure
        solver = structure.parts[element.surroundings.part].solver
        state = solver.state(structure.local_values(self._values, placements))
        own_amplitudes = self._amplitudes[self._projection.own_amplitudes(element, placements)]
        inputs = np.hstack([own_amplitudes, fixed_amplitudes])
        element.untruncated_view.bind(state).evaluate(inputs, out)
