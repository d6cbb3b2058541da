"""Each kind of placement as a small element: a matrix from its ports to those of its pairs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.linalg

from ...base.arrays import Array, grouped, offsets, selection
from ...pgd.protocol import ProjectableView
from ..interface.distribution import Distribution
from ..interface.pairs import leading_modes, rows_of_g
from ..interface.system import read_dofs
from ..structure.structure import Structure
from .modes import PortReduction, Surroundings, block_diagonal


class Maps:
    """What the elements of all truncations share: each part's view, and each role's rows of F."""

    def __init__(self, structure: Structure, reduction: PortReduction) -> None:
        self.views: list[ProjectableView] = []
        self.widths: list[int] = []
        self.rows: dict[int, Array] = {}
        for index, (part, read) in enumerate(
            zip(structure.parts, read_dofs(structure), strict=True)
        ):
            values = np.union1d(read, part.solver.dofs.interface)
            self.views.append(
                cast(ProjectableView, part.coupling_view(selection(values, part.readable)))
            )
            self.widths.append(len(values))
            for role in {role for c in reduction.classes if c.part == index for role in c.roles}:
                pair = reduction.pairs[role // 2]
                every_mode = replace(pair, modes=np.eye(len(pair.inverse)))
                rows = rows_of_g(structure, part, every_mode, role % 2)
                self.rows[role] = rows[:, values].toarray()


class Element:
    """The placements of one class.

    Its inputs are the amplitudes of its own ports, and then those of its fixed values. Its
    outputs are its shares of the amplitudes of both ports of each of its pairs.

    Attributes:
        trial: Takes the ports' amplitudes to interface values.
        inputs: The same for all its inputs.
        test: Takes its part's view to its outputs.
    """

    def __init__(self, surroundings: Surroundings, reduction: PortReduction, maps: Maps) -> None:
        self.surroundings, self.view = surroundings, maps.views[surroundings.part]
        roles = surroundings.roles
        self._none = np.zeros((0, maps.widths[surroundings.part]))
        self._rows = [maps.rows[role] for role in roles]
        ends = offsets([len(reduction.ports[role].strengths) for role in roles])
        self.trial = np.zeros((len(surroundings.fixed), ends[-1]))
        for role, start, end in zip(roles, ends, ends[1:], strict=False):
            self.trial[reduction.positions(role), start:end] = reduction.ports[role].trial
        self.inputs = np.hstack([self.trial, surroundings.fixed])
        self.test = np.vstack([self._none, *(reduction.test(r // 2) @ maps.rows[r] for r in roles)])

    @cached_property
    def whole_traces(self) -> ProjectableView:
        """From its inputs to its shares of all interface values of its pairs."""
        return self.view.projected(np.vstack([self._none, *self._rows]), self.inputs)


class Projection:
    """A structure's elements for one truncation, and the numbers of its unknowns.

    A pair's unknowns are the amplitudes of its two ports. It belongs to the lower of its two
    ranks, and pairs are numbered by rank.

    Attributes:
        elements: One for each class.
        counts: The modes of each role.
        start: The first unknown of each pair.
        size: The number of unknowns.
    """

    def __init__(self, distribution: Distribution, reduction: PortReduction, maps: Maps) -> None:
        self.distribution, self.reduction = distribution, reduction
        self.structure = distribution.structure
        self.elements = [Element(c, reduction, maps) for c in reduction.classes]
        self.counts = np.array([len(port.strengths) for port in reduction.ports], np.int64)
        self._element_of = np.empty(len(distribution.rank), np.int64)
        for e, surroundings in enumerate(reduction.classes):
            self._element_of[surroundings.members] = e
        ends = distribution.pairs.ends
        self.owner = distribution.rank[ends].min(axis=1)
        self.order = np.argsort(self.owner, kind="stable")
        self.sizes = self.counts.reshape(-1, 2).sum(axis=1)
        self.start, self.by_rank = self.numbered(self.sizes)
        self.size = int(self.by_rank.sum())

    def by_element(self, placements: Array) -> Iterator[tuple[Element, Array, Array]]:
        """Each element of some placements, with their places in that list and among its members."""
        for e, rows in grouped(self._element_of[placements]):
            element = self.elements[e]
            yield element, rows, element.surroundings.members.searchsorted(placements[rows])

    def numbered(self, sizes: Array) -> tuple[Array, Array]:
        """For so many unknowns to each kind of pair: each pair's first, and each rank's total."""
        of_pairs = sizes[self.distribution.pairs.kind]
        start = np.empty(len(of_pairs), np.int64)
        start[self.order] = offsets(of_pairs[self.order])[:-1]
        by_rank = np.bincount(self.owner, of_pairs, self.distribution.comm.size)
        return start, by_rank.astype(np.int64)

    def of_pairs(self, element: Element, members: Array, start: Array, sizes: Array) -> Array:
        """In such a numbering, the unknowns of all pairs of some placements: a row for each."""
        roles = np.array(element.surroundings.roles, np.int64)
        return self._numbers(members, start, np.zeros_like(roles), sizes[roles // 2])

    def of_ports(self, element: Element, members: Array) -> Array:
        """The unknowns of the placements' own ports: a row for each."""
        roles = np.array(element.surroundings.roles, np.int64)
        skipped = np.where(roles % 2, self.counts[roles - 1], 0)
        return self._numbers(members, self.start, skipped, self.counts[roles])

    def _numbers(self, members: Array, start: Array, skipped: Array, counts: Array) -> Array:
        slot = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(slot)) - offsets(counts)[slot] + skipped[slot]
        return start[self.distribution.sides.pairs[members][:, slot]] + within

    @cached_property
    def coarse_modes(self) -> list[tuple[Array, Array]]:
        """For each kind of pair, orthonormal modes of its amplitudes, with their strengths."""
        reduction, modes = self.reduction, []
        for kind, (pair, far) in enumerate(zip(reduction.pairs, reduction.far, strict=True)):
            rigid = reduction.test(kind) @ pair.modes
            modes.append(
                leading_modes(scipy.linalg.orth(rigid, 1e-8) if rigid.size else rigid[:, :0], far)
            )
        return modes

    def coarse_maps(self, element: Element, counts: Array) -> tuple[Array, Array]:
        """For so many coarse modes of each kind: Z^T on an element's outputs, Z on its ports."""
        both, own = [], []
        for role in element.surroundings.roles:
            modes = self.coarse_modes[role // 2][0][:, : counts[role // 2]]
            first = self.counts[role - role % 2]
            both.append(modes)
            own.append(modes[first:] if role % 2 else modes[:first])
        return block_diagonal(both).T, block_diagonal(own)
