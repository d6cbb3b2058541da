"""The truncated interface system ``(I - T) x = b`` for the amplitudes x of the interface modes.

A batch of samples is solved as one block diagonal system, with a block for each sample. Each
sample's unknowns follow those of the one before. A batch needs one rank.
"""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ...base.arrays import Array, Sparse, grouped, join
from ...base.ghosts import GhostExchange
from ...base.parallel import collective_errors
from ...pgd.protocol import LocalSolver, LocalState, ProjectableView, View
from ..interface.distribution import BlockNumbering
from ..interface.protocol import InputSeed
from .element_sum import ElementGroup, ElementSum, GroupMatrices
from .elements import InterfaceProjection, PlacementElement


class _PartParameters(NamedTuple):
    """A part's solver, and where the parameters of each member of its groups stand."""

    solver: LocalSolver
    slots: Array


class TruncatedOperator:
    """What the truncated systems at all parameter values share.

    It acts on this rank's share of the amplitudes. Calls that take or give such a share are
    collective, and so are construction and ``states``.

    Args:
        projection: The model's elements and unknowns.
        batch_size: The number of samples in a batch.

    Attributes:
        groups: This rank's placements, element by element.
        slots: For each group, where its members' parameters stand among all samples' values.
        constant: For each group, whether no parameter changes its matrix.
        read: For each group, the unknowns that each member reads, a row for each.
        owned: This rank's unknowns.
        exchange: Extends this rank's unknowns by the others that its placements see.
    """

    def __init__(self, projection: InterfaceProjection, batch_size: int) -> None:
        self.projection = projection
        self.batch_size = batch_size
        self.structure = projection.structure
        self.distribution = projection.distribution

        self.groups: list[ElementGroup] = []
        self.slots: list[Array] = []
        self._parts: list[_PartParameters] = []
        elements = projection.elements
        part_of_element = np.array([element.surroundings.part for element in elements])
        for part, indices in grouped(part_of_element):
            self._add_groups(part, [elements[index] for index in indices])
        parts = [self.structure.parts[group.part] for group in self.groups]
        self.constant = [not part.solver.dofs.parameters for part in parts]

        self.read: list[Array] = []
        for group in self.groups:
            in_first_sample = projection.own_amplitudes(group.element, group.placements)
            self.read.append(self.in_all_samples(in_first_sample, projection.size))
        self._written = self.unknowns_of_pairs(projection.amplitudes)
        self.owned = self.owned_of(projection.amplitudes)
        # A placement writes to both sides of its pairs, which includes all that it reads.
        comm = self.distribution.comm
        self.exchange = GhostExchange.of_range(comm, self.owned, join(self._written))
        self._read_positions = [self.exchange.positions(table) for table in self.read]
        self._written_positions = [self.exchange.positions(table) for table in self._written]

        # Only groups with loads or prescribed values add to the right-hand side.
        self._rhs_views: dict[int, View] = {}
        for group_number, group in enumerate(self.groups):
            if group.fixed_amplitudes.size or parts[group_number].has_data:
                element = group.element
                fixed_modes = element.surroundings.fixed_modes
                self._rhs_views[group_number] = element.view.projected(element.test, fixed_modes)

    def in_all_samples(self, numbers: Array, size: int) -> Array:
        """Repeat each row of numbers for each sample, shifted by ``size`` from one to the next."""
        count, width = numbers.shape
        shifts = size * np.arange(self.batch_size)
        shifted = numbers[:, None, :] + shifts[:, None]
        return shifted.reshape(count * self.batch_size, width)

    def unknowns_of_pairs(self, numbering: BlockNumbering) -> list[Array]:
        """For each group, the entries of all pairs of each member, in a numbering by pair."""
        tables = []
        for group in self.groups:
            pairs = self.distribution.pairing.pairs_of(group.placements)
            tables.append(self.in_all_samples(numbering.entries_of(pairs), numbering.size))
        return tables

    def owned_of(self, numbering: BlockNumbering) -> slice:
        """This rank's entries of a vector that has this numbering in each sample."""
        return slice(
            self.batch_size * numbering.owned.start, self.batch_size * numbering.owned.stop
        )

    def states(self, values: Array) -> list[LocalState]:
        """The parametric modes of this rank's parts, from a row of values for each sample."""
        frozen = self.structure.layout.frozen
        if len(frozen):
            values = np.hstack([values, np.tile(frozen, (len(values), 1))])
        with collective_errors(self.distribution.comm):
            return [solver.state(values.take(slots)) for solver, slots in self._parts]

    def state_of(self, group_number: int, states: list[LocalState]) -> LocalState:
        """The state of the members of a group, cut from that of their part."""
        group = self.groups[group_number]
        of_part = states[group.state_index]
        # Only block PGD is truncated, so this is a ``BlockState``.
        return of_part.of(group.state_rows)  # type: ignore[attr-defined]

    def rhs(self, states: list[LocalState]) -> Array:
        """The right-hand side b: what the loads and the prescribed values give the amplitudes."""
        total = np.zeros(self.exchange.size)
        for group_number, view in self._rhs_views.items():
            positions = self._written_positions[group_number]
            fixed_amplitudes = self.groups[group_number].fixed_amplitudes
            shares = np.empty(positions.shape)
            response = view.bind(self.state_of(group_number, states))
            response.evaluate(fixed_amplitudes if fixed_amplitudes.size else None, shares)
            total += np.bincount(positions.ravel(), shares.ravel(), len(total))
        return self.exchange.collect(total)

    def t_to_apply(self) -> ElementSum:
        """T, with one matrix for all members of a group that has no parameters."""
        return ElementSum(self._terms_of_t(share_constant=True))

    def t_to_factorise(self) -> ElementSum:
        """T, with a matrix for each member, and with the entries and the pattern of ``T - I``."""
        return ElementSum(self._terms_of_t(share_constant=False), self.owned)

    def view(self, group_number: int, rows: Sparse) -> View:
        """The functionals ``rows @ u`` of the fields of a group, as functions of its inputs."""
        group = self.groups[group_number]
        view = cast(ProjectableView, self.structure.parts[group.part].solver.view(rows))
        return view.projected(np.eye(rows.shape[0]), group.element.inputs)

    @cached_property
    def views(self) -> list[View]:
        """For each group, the view from its element's inputs to its outputs."""
        elements = [group.element for group in self.groups]
        return [element.view.projected(element.test, element.inputs) for element in elements]

    def inputs_of(self, group_number: int, amplitudes: Array) -> Array:
        """The inputs of each member of a group, from this rank's amplitudes and their ghosts."""
        own_amplitudes = amplitudes[self._read_positions[group_number]]
        fixed_amplitudes = self.groups[group_number].fixed_amplitudes
        if fixed_amplitudes.size:
            return np.hstack([own_amplitudes, fixed_amplitudes])
        return own_amplitudes

    def from_inputs(self, seeds: list[InputSeed]) -> Array:
        """Derivatives by the amplitudes, summed from those by the inputs of some groups.

        This is the transpose of ``inputs_of``.
        """
        total = np.zeros(self.exchange.size)
        for group_number, by_inputs in seeds:
            positions = self._read_positions[group_number]
            by_own_amplitudes = by_inputs[:, : positions.shape[1]]
            total += np.bincount(positions.ravel(), by_own_amplitudes.ravel(), len(total))
        return self.exchange.collect(total)

    def cotangents(self, x: Array) -> list[Array]:
        """For each group, the entries of the vector x to which each member's outputs add."""
        extended = self.exchange.extend(x)
        return [extended[positions] for positions in self._written_positions]

    def _add_groups(self, part: int, elements: list[PlacementElement]) -> None:
        """Add a group for each of one part's elements that has placements on this rank."""
        structure = self.structure
        values_per_sample = len(structure.parameters) + len(structure.layout.frozen)
        slots = []
        first_row = 0
        for element in elements:
            surroundings = element.surroundings
            is_local = self.distribution.rank[surroundings.members] == self.distribution.comm.rank
            if not is_local.any():
                continue
            placements = surroundings.members[is_local]
            members = np.repeat(placements, self.batch_size)
            fixed_amplitudes = surroundings.fixed_amplitudes[is_local]
            group = ElementGroup(
                part=part,
                element=element,
                placements=placements,
                members=members,
                state_index=len(self._parts),
                state_rows=slice(first_row, first_row + len(members)),
                fixed_amplitudes=np.repeat(fixed_amplitudes, self.batch_size, axis=0),
            )
            self.groups.append(group)
            slots.append(self.in_all_samples(structure.slots(placements), values_per_sample))
            first_row += len(members)

        # One state serves all the part's groups, so its parametric modes take one call.
        if slots:
            self.slots += slots
            self._parts.append(_PartParameters(structure.parts[part].solver, np.vstack(slots)))

    def _terms_of_t(self, share_constant: bool) -> list[GroupMatrices]:
        """Each group's small matrices of T."""
        return [
            GroupMatrices(
                group,
                left=group.element.test,
                right=group.element.trial,
                rows=self._written[group_number],
                columns=self.read[group_number],
                shared=share_constant and self.constant[group_number],
            )
            for group_number, group in enumerate(self.groups)
        ]
