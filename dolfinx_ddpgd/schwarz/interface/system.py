"""The paper's interface system, ``Sigma(mu) Lambda = R d(mu)`` with ``Sigma = I - R H(mu)``.

Section 2.3 has the system at full order, and Section 3.2 with surrogates.

Lambda holds the nodal values on the interfaces of all placements. The field of a placement is
``H Lambda + d``, and the system says that each interface has the values of the neighbour that
overlaps it.

* ``H`` is the paper's local operator ``P_i``: the solutions of the interface problems, one for each
  unit trace, combined with the weights Lambda. At full order it is ``E - A_II^-1 A_IGamma``.
* ``d`` is the solution of the data problem, the paper's ``u^{0,f}``, plus the Dirichlet lifting g.
  So ``R d`` stands for the paper's whole right-hand side, ``g_Gamma + R u^{0,f}``.
* ``R`` is the restriction of the placements' fields to their neighbours' interfaces.

Sigma is never assembled. ``InterfaceSystem.apply`` is the product that GMRES's shell matrix calls.
"""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, Sparse, blocks, from_entries, grouped, join, selection
from ...base.ghosts import GhostExchange
from ...base.parallel import collective_errors
from ...pgd.protocol import LocalState, Response, View
from ..structure.structure import Structure
from .distribution import BlockNumbering, Distribution


def read_dofs(structure: Structure) -> list[Array]:
    """For each part, the sorted dofs that R reads from any of its placements.

    A free interface also reads residuals, which are numbered after the dofs (``Part.readable``).
    """
    links = structure.links
    by_part: list[list[Array]] = [[] for _ in structure.parts]
    for kind, alike in grouped(links.kind):
        source_part = structure.layout.part[links.source[alike[0]]]
        by_part[source_part].append(links.restrictions[kind].weights.indices)
    return [np.unique(join(dofs)) for dofs in by_part]


class SchwarzOperator:
    """What the interface systems at all parameter values share: R, and the modes that R reads.

    The fields are never formed whole. Each placement evaluates only the dofs that R reads, its
    *readings*, which are the columns of R.

    The operator acts on this rank's share of Lambda. An interface dof with a prescribed value keeps
    its place there, with a row of the identity. Every call is collective.

    Attributes:
        groups: This rank's placements, part by part.
        solvers: The local solver of each group.
        slots: For each group, where its members' parameters stand among the model's values, which
            are followed by the frozen ones.
        views: For each group, its part restricted to its readings.
        fixed: This rank's share of Lambda with the prescribed values, and zero elsewhere.
    """

    def __init__(self, structure: Structure, distribution: Distribution) -> None:
        self.structure = structure
        self.distribution = distribution
        self.groups = distribution.groups
        self.solvers = [structure.parts[group.part].solver for group in self.groups]
        self.slots = [structure.slots(group.members) for group in self.groups]

        read = read_dofs(structure)
        counts_by_part = np.array([len(dofs) for dofs in read])
        counts_by_placement = counts_by_part[structure.layout.part]
        readings = distribution.number_by_placement(counts_by_placement)
        self._restriction, self._exchange = _assemble_restriction(distribution, read, readings)
        self._restriction_transposed = self._restriction.T

        self.views: list[View] = []
        self._reading_spans: list[slice] = []
        shapes = []
        for group in self.groups:
            part = structure.parts[group.part]
            dofs = read[group.part]
            count = len(group.members)
            rows = selection(dofs, part.readable)
            self.views.append(part.coupling_view(rows, count))
            first = readings.start[group.members[0]] - readings.owned.start
            self._reading_spans.append(slice(first, first + count * len(dofs)))
            shapes.append((count, len(dofs)))
        self.fixed = _prescribed_values(distribution)

        # Workspace, cut into each group's block once, since GMRES uses it in every step.
        self._readings = np.zeros(self._exchange.size)
        self._reading_blocks = blocks(self._readings, shapes)
        self._change = np.zeros(len(self.fixed))
        self._change_blocks = [group.block(self._change) for group in self.groups]

    def at(self, values: Array, states: list[LocalState] | None = None) -> "InterfaceSystem":
        """The interface system at these parameter values, whose ``states`` may be known already.

        As in the paper, the parametric modes are evaluated here, once, before GMRES starts.
        """
        if states is None:
            states = self._states(values)
        responses = [view.bind(state) for view, state in zip(self.views, states, strict=True)]
        return InterfaceSystem(self, values, states, responses)

    def restricted_fields(self, responses: list[Response], traces: Array | None) -> Array:
        """``R (H traces + d)``. ``None`` stands for zero traces."""
        by_group = zip(self.groups, responses, self._reading_blocks, strict=True)
        for group, response, readings in by_group:
            group_traces = None if traces is None else group.block(traces)
            response.evaluate(group_traces, readings)
        return self._restriction @ self._exchange.update(self._readings)

    def restricted_changes(self, responses: list[Response], change: Array) -> Array:
        """``R H change``."""
        self._change[:] = change
        by_group = zip(self._change_blocks, responses, self._reading_blocks, strict=True)
        for group_change, response, readings in by_group:
            response.apply(group_change, readings)
        return self._restriction @ self._exchange.update(self._readings)

    def cotangents(self, x: Array) -> list[Array]:
        """``R^T x``, as a block of shape ``(placements, readings)`` for each group."""
        on_readings = self._exchange.collect(self._restriction_transposed @ x)
        return [
            on_readings[span].reshape(len(group.members), -1)
            for group, span in zip(self.groups, self._reading_spans, strict=True)
        ]

    def _states(self, values: Array) -> list[LocalState]:
        """The parametric modes of each group at the model's parameter values."""
        with_frozen = np.concatenate([values, self.structure.layout.frozen])
        with collective_errors(self.distribution.comm):
            return [
                solver.state(with_frozen[slots])
                for solver, slots in zip(self.solvers, self.slots, strict=True)
            ]


@dataclass(frozen=True, eq=False)
class InterfaceSystem:
    """The interface system at one point of the parameter box. Every call is collective.

    Attributes:
        operator: What the systems at all points share.
        values: The model's parameter values.
        states: For each group of placements, its parametric modes at those values.
        responses: For each group, its H and d on the dofs that R reads.
    """

    operator: SchwarzOperator
    values: Array
    states: list[LocalState]
    responses: list[Response]

    def residual(self, traces: Array | None) -> Array:
        """What the neighbours' fields give each interface dof, less what it has.

        Without ``traces`` this is ``R d``, the right-hand side of the interface system.
        """
        from_neighbours = self.operator.restricted_fields(self.responses, traces)
        if traces is None:
            return from_neighbours
        return from_neighbours + self.operator.fixed - traces

    def apply(self, x: Array, out: Array) -> None:
        """``out = Sigma x = x - R H x``."""
        np.subtract(x, self.operator.restricted_changes(self.responses, x), out=out)

    def apply_transpose(self, x: Array, out: Array) -> None:
        """``out = Sigma^T x = x - H^T R^T x``."""
        cotangents = self.operator.cotangents(x)
        by_group = zip(self.operator.groups, self.responses, cotangents, strict=True)
        for group, response, cotangent in by_group:
            pulled_back = response.apply_transpose(cotangent)
            np.subtract(group.block(x), pulled_back, out=group.block(out))


def _assemble_restriction(
    distribution: Distribution, read: list[Array], readings: BlockNumbering
) -> tuple[Sparse, GhostExchange]:
    """This rank's rows of R, and the exchange of the readings on which they act. Collective.

    Args:
        distribution: The placements' ranks.
        read: For each part, the dofs that R reads.
        readings: The numbering of those dofs over all placements.
    """
    structure = distribution.structure
    links = structure.links
    interface = distribution.interface
    target_is_local = distribution.rank[links.target] == distribution.comm.rank
    incoming = np.flatnonzero(target_is_local)

    rows = []
    columns = []
    weights = []
    for kind, alike in grouped(links.kind[incoming]):
        targets = links.target[incoming[alike]]
        sources = links.source[incoming[alike]]
        restriction = links.restrictions[kind]
        entries = restriction.weights.tocoo()
        source_dofs = read[structure.layout.part[sources[0]]]
        # Links of one kind have the same entries, each link in its own rows and columns.
        row_in_target = restriction.positions[entries.row]
        column_in_source = source_dofs.searchsorted(entries.col)
        rows.append(interface.start[targets, None] + row_in_target)
        columns.append(readings.start[sources, None] + column_in_source)
        weights.append(np.tile(entries.data, len(alike)))

    exchange = GhostExchange.of_range(distribution.comm, readings.owned, join(columns))
    local_rows = join(rows) - interface.owned.start
    local_columns = exchange.positions(join(columns))
    shape = (interface.owned_size, exchange.size)
    matrix = from_entries([local_rows], [local_columns], weights, shape)
    return matrix, exchange


def _prescribed_values(distribution: Distribution) -> Array:
    """This rank's share of the interface vector that has the fixed values, and zero elsewhere."""
    layout = distribution.structure.layout
    interface = distribution.interface
    placement, position = layout.fixed.T
    whole = np.zeros(interface.size)
    whole[interface.start[placement] + position] = layout.fixed_values
    return whole[interface.owned].copy()
