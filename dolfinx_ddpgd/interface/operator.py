"""The interface operator ``Sigma = I - R H(mu)`` of the paper, without its matrix."""

from typing import Any

import numpy as np

from ..base.arrays import Array, Sparse, from_entries, grouped, join, selection
from ..local.protocol import Response
from ..structure.structure import Structure
from .arrangement import Arrangement
from .ghosts import Ghosted


def read_dofs(structure: Structure) -> list[Array]:
    """For each part, the dofs that any neighbour of any of its placements reads."""
    links = structure.links
    read: list[list[Array]] = [[] for _ in structure.parts]
    for kind, members in grouped(links.kind):
        source = structure.layout.part[links.source[members[0]]]
        read[source].append(links.restrictions[kind].weights.indices)
    return [np.unique(join(dofs)) for dofs in read]


class InterfaceOperator:
    """Acts on this rank's share of the interface vector. Every call is collective.

    Fixed interface dofs keep their place in the vector, with a row of the identity.

    Attributes:
        views: For each group, its part restricted to the dofs that neighbours read.
        fixed: The prescribed values, zero elsewhere.
    """

    def __init__(self, structure: Structure, arrangement: Arrangement) -> None:
        self.groups, owned = arrangement.groups, arrangement.owned
        layout, links = structure.layout, structure.links
        read = read_dofs(structure)
        start, counts = arrangement.number(np.array([len(dofs) for dofs in read])[layout.part])
        rows, columns, weights = [], [], []
        mine = np.flatnonzero(arrangement.rank[links.target] == arrangement.comm.rank)
        for kind, members in grouped(links.kind[mine]):
            targets, sources = links.target[mine[members]], links.source[mine[members]]
            restriction = links.restrictions[kind]
            entries = restriction.weights.tocoo()
            rows.append(arrangement.start[targets, None] + restriction.positions[entries.row])
            columns.append(
                start[sources, None] + read[layout.part[sources[0]]].searchsorted(entries.col)
            )
            weights.append(np.tile(entries.data, len(members)))
        share = arrangement.share(counts)
        self._read = Ghosted(arrangement.comm, share.start, share.stop, join(columns))
        self._restriction: Sparse = from_entries(
            [join(rows) - owned.start],
            [self._read.local(join(columns))],
            weights,
            (owned.stop - owned.start, len(self._read.array)),
        )
        self._transposed = self._restriction.T
        self.views, self._spans = [], []
        for group in self.groups:
            solver, dofs = structure.parts[group.part].solver, read[group.part]
            self.views.append(solver.view(selection(dofs, solver.dofs.size), len(group.members)))
            first = start[group.members[0]] - share.start
            self._spans.append(slice(first, first + len(dofs) * len(group.members)))
        self._blocks = self._split(self._read.owned)
        fixed = np.zeros(arrangement.counts.sum())
        fixed[arrangement.start[layout.fixed[:, 0]] + layout.fixed[:, 1]] = layout.fixed_values
        self.fixed = fixed[owned].copy()
        self._x = np.zeros(len(self.fixed))
        self._x_blocks = [group.block(self._x) for group in self.groups]
        self._responses: list[Response] = []

    def bind(self, states: list[Any]) -> None:
        """Set the parameter values. Not collective."""
        self._responses = []  # frees the old matrices before the new ones are made
        self._responses = [view.bind(state) for view, state in zip(self.views, states, strict=True)]

    def residual(self, traces: Array | None) -> Array:
        """What the neighbours' fields give each interface dof, less what it has."""
        for group, response, block in zip(self.groups, self._responses, self._blocks, strict=True):
            response.evaluate(None if traces is None else group.block(traces), block)
        given = self._restriction @ self._read.spread()
        return given if traces is None else given + self.fixed - traces

    def apply(self, x: Array, out: Array) -> None:
        """``out = Sigma x``."""
        self._x[:] = x
        for change, response, block in zip(
            self._x_blocks, self._responses, self._blocks, strict=True
        ):
            response.apply(change, block)
        np.subtract(x, self._restriction @ self._read.spread(), out=out)

    def apply_transpose(self, x: Array, out: Array) -> None:
        """``out = Sigma^T x``."""
        cotangents = self.cotangents(x)
        for group, response, cotangent in zip(
            self.groups, self._responses, cotangents, strict=True
        ):
            np.subtract(group.block(x), response.apply_transpose(cotangent), out=group.block(out))

    def cotangents(self, x: Array) -> list[Array]:
        """``R^T x`` for each group, shaped like the functionals of its view."""
        return self._split(self._read.collect(self._transposed @ x))

    def _split(self, read: Array) -> list[Array]:
        pairs = zip(self.groups, self._spans, strict=True)
        return [read[span].reshape(len(group.members), -1) for group, span in pairs]
