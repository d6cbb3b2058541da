"""The overlapping Schwarz system ``Sigma(mu) Lambda = R d(mu)``, with ``Sigma = I - R H(mu)``.

Lambda holds the values on all interfaces. ``H Lambda + d`` are the parts' fields, and the
restriction R reads each interface's values from the neighbours that overlap it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, Sparse, from_entries, grouped, join, selection
from ...base.parallel import collective_errors
from ...pgd.protocol import Response
from ..structure.structure import Structure
from .distribution import Distribution
from .ghosts import Ghosted


def read_dofs(structure: Structure) -> list[Array]:
    """For each part, the values that any link reads from any of its placements."""
    links = structure.links
    read: list[list[Array]] = [[] for _ in structure.parts]
    for kind, members in grouped(links.kind):
        source = structure.layout.part[links.source[members[0]]]
        read[source].append(links.restrictions[kind].weights.indices)
    return [np.unique(join(dofs)) for dofs in read]


class SchwarzOperator:
    """What no parameter changes of the system: R, and each part's modes on the rows that R reads.

    It acts on this rank's share of Lambda. Fixed interface dofs keep their place there, with a row
    of the identity. Every call is collective.

    Attributes:
        views: For each group, its part restricted to the dofs that neighbours read.
        fixed: The prescribed values, zero elsewhere.
    """

    def __init__(self, structure: Structure, distribution: Distribution) -> None:
        self.structure, self.distribution = structure, distribution
        self.groups, owned = distribution.groups, distribution.owned
        layout, links = structure.layout, structure.links
        self.solvers = [structure.parts[group.part].solver for group in self.groups]
        self.slots = [structure.slots(group.members) for group in self.groups]
        # The columns of R are the dofs that anybody reads, placement after placement.
        read = read_dofs(structure)
        start, counts = distribution.number(np.array([len(dofs) for dofs in read])[layout.part])
        rows, columns, weights = [], [], []
        mine = np.flatnonzero(distribution.rank[links.target] == distribution.comm.rank)
        for kind, members in grouped(links.kind[mine]):
            targets, sources = links.target[mine[members]], links.source[mine[members]]
            restriction = links.restrictions[kind]
            entries = restriction.weights.tocoo()
            rows.append(distribution.start[targets, None] + restriction.positions[entries.row])
            columns.append(
                start[sources, None] + read[layout.part[sources[0]]].searchsorted(entries.col)
            )
            weights.append(np.tile(entries.data, len(members)))
        share = distribution.share(counts)
        self._read = Ghosted(distribution.comm, share.start, share.stop, join(columns))
        self._restriction: Sparse = from_entries(
            [join(rows) - owned.start],
            [self._read.local(join(columns))],
            weights,
            (owned.stop - owned.start, len(self._read.array)),
        )
        self._transposed = self._restriction.T
        self.views, self._spans = [], []
        for group in self.groups:
            part, dofs = structure.parts[group.part], read[group.part]
            self.views.append(
                part.coupling_view(selection(dofs, part.readable), len(group.members))
            )
            first = start[group.members[0]] - share.start
            self._spans.append(slice(first, first + len(dofs) * len(group.members)))
        self._blocks = self._split(self._read.owned)
        fixed = np.zeros(distribution.counts.sum())
        fixed[distribution.start[layout.fixed[:, 0]] + layout.fixed[:, 1]] = layout.fixed_values
        self.fixed = fixed[owned].copy()
        self._x = np.zeros(len(self.fixed))
        self._x_blocks = [group.block(self._x) for group in self.groups]

    def at(self, values: Array, states: list[Any] | None = None) -> "InterfaceSystem":
        """The system at the model's parameter values, whose ``states`` may be known already."""
        if states is None:
            every = np.concatenate([values, self.structure.layout.frozen])
            pairs = zip(self.solvers, self.slots, strict=True)
            with collective_errors(self.distribution.comm):
                states = [solver.state(every[slots]) for solver, slots in pairs]
        responses = [view.bind(state) for view, state in zip(self.views, states, strict=True)]
        return InterfaceSystem(self, values, states, responses)

    def restricted_fields(self, responses: list[Response], traces: Array | None) -> Array:
        """``R (H traces + d)``. ``None`` stands for zero traces."""
        for group, response, block in zip(self.groups, responses, self._blocks, strict=True):
            response.evaluate(None if traces is None else group.block(traces), block)
        return self._restriction @ self._read.spread()

    def restricted_changes(self, responses: list[Response], change: Array) -> Array:
        """``R H change``."""
        self._x[:] = change
        for own, response, block in zip(self._x_blocks, responses, self._blocks, strict=True):
            response.apply(own, block)
        return self._restriction @ self._read.spread()

    def cotangents(self, x: Array) -> list[Array]:
        """``R^T x`` for each group, shaped like the functionals of its view."""
        return self._split(self._read.collect(self._transposed @ x))

    def _split(self, read: Array) -> list[Array]:
        pairs = zip(self.groups, self._spans, strict=True)
        return [read[span].reshape(len(group.members), -1) for group, span in pairs]


@dataclass(frozen=True, eq=False)
class InterfaceSystem:
    """The Schwarz system at one point of the parameter box. It is a value, which a solver takes.

    Attributes:
        operator: What all points share.
        values: The model's parameter values.
        states: For each group of placements, its parametric modes at those values.
        responses: For each group, its H and d on the dofs that neighbours read.
    """

    operator: SchwarzOperator
    values: Array
    states: list[Any]
    responses: list[Response]

    def residual(self, traces: Array | None) -> Array:
        """What the neighbours' fields give each interface dof, less what it has.

        Without ``traces`` this is ``R d``, the right-hand side of the interface system.
        """
        given = self.operator.restricted_fields(self.responses, traces)
        return given if traces is None else given + self.operator.fixed - traces

    def apply(self, x: Array, out: Array) -> None:
        """``out = Sigma x``."""
        np.subtract(x, self.operator.restricted_changes(self.responses, x), out=out)

    def apply_transpose(self, x: Array, out: Array) -> None:
        """``out = Sigma^T x``."""
        each = zip(self.operator.groups, self.responses, self.operator.cotangents(x), strict=True)
        for group, response, cotangent in each:
            np.subtract(group.block(x), response.apply_transpose(cotangent), out=group.block(out))
