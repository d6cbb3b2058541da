"""Each class of placements as a small element, and the numbering of the truncated unknowns.

T is a sum over the placements, as a stiffness matrix is a sum over finite elements. A placement
reads the amplitudes on its own side of each of its pairs, and adds to the amplitudes on both sides.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg

from ...base.arrays import Array, grouped, selection
from ...pgd.protocol import ProjectableView
from ..interface.coarse_space import RankedModes, leading_modes
from ..interface.distribution import Distribution, side_by_side
from ..interface.pairing import Role
from ..interface.pairs import DEPENDENT_MOTION, rows_of_t
from ..interface.system import read_dofs
from ..structure.structure import Structure
from .modes import InterfaceTruncation, PairModes
from .surroundings import Surroundings


class PartRowsOfT(NamedTuple):
    """One part's share of T before any truncation, which the elements of all truncations use.

    Attributes:
        view: The part, restricted to the dofs that T reads: those of R, and its interface dofs.
        size: The number of those dofs.
        rows: For each role that the part has, the matrix from those dofs to the placement's share
            of all d interface values of the pair.
    """

    view: ProjectableView
    size: int
    rows: dict[Role, Array]


def rows_of_t_by_part(structure: Structure, truncation: InterfaceTruncation) -> list[PartRowsOfT]:
    """Each part's share of T. It does not depend on which modes ``truncation`` keeps."""
    roles_by_part: list[set[Role]] = [set() for _ in structure.parts]
    for surroundings in truncation.classes:
        roles_by_part[surroundings.part].update(surroundings.roles)

    by_part = []
    for part, read, roles in zip(structure.parts, read_dofs(structure), roles_by_part, strict=True):
        dofs = np.union1d(read, part.solver.dofs.interface)
        view = cast(ProjectableView, part.coupling_view(selection(dofs, part.readable)))
        rows = {}
        for role in roles:
            block = truncation.pairs[role.kind].block
            on_all_dofs = rows_of_t(structure, part, block, role.side, np.eye(block.size))
            rows[role] = on_all_dofs[:, dofs].toarray()
        by_part.append(PartRowsOfT(view, len(dofs), rows))
    return by_part


class PlacementElement:
    """The placements of one class, as a map between amplitudes.

    The *inputs* of a placement are the amplitudes on its own side of each of its pairs, and then
    those of its prescribed values. Its *outputs* are its shares of the amplitudes on both sides of
    each of its pairs. With the matrix H(mu) of ``view``, its share of T is ``test @ H @ trial``.

    Attributes:
        surroundings: The placements.
        view: Their part, restricted to the dofs that T reads.
        trial: The matrix from a placement's own amplitudes to its interface values.
        inputs: The matrix from all its inputs to its interface values.
        test: The matrix from the functionals of ``view`` to its outputs.
    """

    def __init__(
        self, surroundings: Surroundings, truncation: InterfaceTruncation, part: PartRowsOfT
    ) -> None:
        self.surroundings = surroundings
        self.view = part.view
        self._part = part

        width = len(surroundings.fixed_modes)
        trials = [np.zeros((width, 0))]
        tests = [np.zeros((0, part.size))]
        for role in surroundings.roles:
            pair = truncation.pairs[role.kind]
            modes = pair.sides[role.side]
            on_all_interfaces = np.zeros((width, modes.size))
            on_all_interfaces[pair.block.positions[role.side]] = modes.trial
            trials.append(on_all_interfaces)
            tests.append(pair.test() @ part.rows[role])
        self.trial = np.hstack(trials)
        self.inputs = np.hstack([self.trial, surroundings.fixed_modes])
        self.test = np.vstack(tests)

    @cached_property
    def untruncated_view(self) -> ProjectableView:
        """The view from a placement's inputs to its shares of all interface values of its pairs."""
        rows = [self._part.rows[role] for role in self.surroundings.roles]
        return self.view.projected(np.vstack(rows), self.inputs)


class ElementMembers(NamedTuple):
    """The placements of one element, among some that were asked for.

    Attributes:
        element: The element.
        rows: Where its placements stand among those that were asked for.
        fixed_amplitudes: The amplitudes of their prescribed values, a row for each.
    """

    element: PlacementElement
    rows: Array
    fixed_amplitudes: Array


class InterfaceProjection:
    """A structure's elements for one truncation, and the numbers of its unknowns.

    Args:
        distribution: The placements' ranks.
        truncation: The interface modes.
        parts: Each part's share of T.

    Attributes:
        elements: One for each class of placements.
        amplitudes: The numbering of the unknowns, with a block for each pair.
        size: The number of unknowns.
    """

    def __init__(
        self, distribution: Distribution, truncation: InterfaceTruncation, parts: list[PartRowsOfT]
    ) -> None:
        self.distribution = distribution
        self.structure = distribution.structure
        self.truncation = truncation

        self.elements: list[PlacementElement] = []
        self._element_of = np.empty(len(distribution.rank), np.int64)
        for index, surroundings in enumerate(truncation.classes):
            part = parts[surroundings.part]
            self.elements.append(PlacementElement(surroundings, truncation, part))
            self._element_of[surroundings.members] = index

        sizes = np.array([pair.size for pair in truncation.pairs], np.int64)
        self.amplitudes = distribution.number_by_pair(sizes)
        self.size = self.amplitudes.size

    def by_element(self, placements: Array) -> Iterator[ElementMembers]:
        """Sort some placements by their elements."""
        for index, rows in grouped(self._element_of[placements]):
            element = self.elements[index]
            surroundings = element.surroundings
            places = surroundings.members.searchsorted(placements[rows])
            yield ElementMembers(element, rows, surroundings.fixed_amplitudes[places])

    def own_amplitudes(self, element: PlacementElement, placements: Array) -> Array:
        """The unknowns on the own sides of some placements of an element, a row for each."""
        roles = element.surroundings.roles
        spans = [self.truncation.pairs[kind].amplitudes_of(side) for kind, side in roles]
        within_pair = np.array([span.start for span in spans], np.int64)
        lengths = np.array([span.stop - span.start for span in spans], np.int64)
        pairs = self.distribution.pairing.pairs_of(placements)
        return side_by_side(self.amplitudes.start[pairs] + within_pair, lengths)

    @cached_property
    def coarse_candidates(self) -> list[RankedModes]:
        """For each kind of pair, orthonormal vectors of amplitudes from which Z is chosen."""
        return [_coarse_candidates(pair) for pair in self.truncation.pairs]


def _coarse_candidates(pair: PairModes) -> RankedModes:
    """A pair's rigid motions and then the leading vectors of T's range, in its amplitudes."""
    rigid_motions = pair.test() @ pair.rigid_motions
    if rigid_motions.size:
        basis = scipy.linalg.orth(rigid_motions, DEPENDENT_MOTION)
    else:
        basis = np.zeros((pair.size, 0))
    return leading_modes(basis, pair.range_of_t)
