"""The interface modes of placed parts, by balanced truncation.

With each pair's block inverted, the interface system reads ``Lambda = T Lambda + D^-1 R d``, and T
is smooth on both sides. What *reaches* an interface has crossed a part, and what the rest *sees* of
an interface must cross one again. A mode matters by the product of the two, so a handful do,
however fine the mesh is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...base.arrays import Array
from ..interface.pairing import SIDES, Pairing, Role
from ..interface.pairs import PairBlock
from ..structure.structure import Structure
from .gramians import InterfaceGramians
from .surroundings import Surroundings, classify_placements

_ROUND_OFF = 1e-13  # the strength of a mode, relative to the field, below which it is noise


class InterfaceModes(NamedTuple):
    """The k modes on the s unknowns of one side of one kind of pair, the strongest first.

    Attributes:
        test: The matrix that takes the side's interface values to amplitudes, ``(k, s)``.
        trial: The matrix that takes amplitudes back to values, ``(s, k)``. The rest of the
            structure cannot tell those from the original ones.
        strengths: What is lost with each mode, relative to the field. Rigid motions have infinity.
    """

    test: Array
    trial: Array
    strengths: Array

    @property
    def size(self) -> int:
        """The number k of modes."""
        return len(self.strengths)

    def only(self, kept: Array) -> "InterfaceModes":
        """The modes that a mask keeps."""
        return InterfaceModes(self.test[kept], self.trial[:, kept], self.strengths[kept])


@dataclass(frozen=True)
class PairModes:
    """The interface modes of one kind of pair. Its amplitudes are side 0's, then side 1's.

    Attributes:
        block: The pair's inverted block, on its d interface dofs.
        rigid_motions: An orthonormal basis of the constants or rigid motions on those dofs.
        sides: The modes of each side.
        range_of_t: Columns that span the amplitudes that T gives the pair, to scale.
    """

    block: PairBlock
    rigid_motions: Array
    sides: list[InterfaceModes]
    range_of_t: Array

    @property
    def size(self) -> int:
        """The number of amplitudes on both sides."""
        return sum(modes.size for modes in self.sides)

    def amplitudes_of(self, side: int) -> slice:
        """The amplitudes of one side, among those of the pair."""
        first = 0 if side == 0 else self.sides[0].size
        return slice(first, first + self.sides[side].size)

    def test(self) -> Array:
        """The matrix that takes the pair's d interface values to its amplitudes."""
        return _test_of_pair(self.sides)

    def truncated(self, threshold: float) -> "PairModes":
        """The pair with only the modes that are stronger than ``threshold``."""
        kept = [modes.strengths > threshold for modes in self.sides]
        sides = [self.sides[side].only(kept[side]) for side in SIDES]
        return replace(self, sides=sides, range_of_t=self.range_of_t[np.concatenate(kept)])


@dataclass(frozen=True)
class InterfaceTruncation:
    """The interface modes of a whole structure.

    Attributes:
        classes: All placements, by their surroundings.
        pairs: The modes of each kind of pair.
        threshold: The strength down to which modes are kept.
    """

    classes: list[Surroundings]
    pairs: list[PairModes]
    threshold: float = 0.0

    def truncated(self, threshold: float) -> "InterfaceTruncation":
        """The truncation that keeps only the modes that are stronger than ``threshold``."""
        pairs = [pair.truncated(threshold) for pair in self.pairs]
        return InterfaceTruncation(self.classes, pairs, threshold)


def block_diagonal(matrices: list[Array]) -> Array:
    """The block diagonal matrix of any number of matrices; of none, it has shape ``(0, 0)``."""
    return scipy.linalg.block_diag(np.zeros((0, 0)), *matrices)


def find_interface_modes(structure: Structure, pairing: Pairing) -> InterfaceTruncation:
    """All interface modes of a structure that are stronger than round-off."""
    classes = classify_placements(structure, pairing)
    gramians = InterfaceGramians(structure, pairing, classes)

    modes = {}
    for role, reachable in gramians.reachable().items():
        sampled = gramians.pairs[role.kind]
        rigid_motions = sampled.rigid_motions[sampled.block.unknowns_of(role.side)]
        modes[role] = balanced_modes(gramians.observable(role), reachable, rigid_motions)

    trials = {role: of_role.trial for role, of_role in modes.items()}
    pairs = []
    for kind, sampled in enumerate(gramians.pairs):
        sides = [modes[Role(kind, side)] for side in SIDES]
        range_of_t = _test_of_pair(sides) @ gramians.range_of_t(kind, trials)
        pairs.append(PairModes(sampled.block, sampled.rigid_motions, sides, range_of_t))
    return InterfaceTruncation(classes, pairs)


def _test_of_pair(sides: list[InterfaceModes]) -> Array:
    """The matrix that takes the interface values of both sides of a pair to their amplitudes."""
    return block_diagonal([modes.test for modes in sides])


def balanced_modes(observable: Array, reachable: Array, rigid_motions: Array) -> InterfaceModes:
    """The rigid motions, and then the modes of balanced truncation by the square-root method.

    Balanced truncation is Moore's (IEEE Trans. Automat. Control 26, 1981). The strengths are the
    Hankel singular values: those of ``observable @ reachable``, once the rigid motions are taken
    out of both. The modes are scaled so that an amplitude is the size of what is observed of it.

    Args:
        observable: A factor of the observability Gramian, with functionals of s values as rows.
        reachable: A factor of the reachability Gramian, with s values in each column.
        rigid_motions: Columns that every truncation keeps exactly, as far as they are observed.
    """
    # The rigid motions, combined so that what is observed of them is orthonormal.
    left, sizes, right = np.linalg.svd(observable @ rigid_motions, full_matrices=False)
    is_seen = sizes > _ROUND_OFF
    seen_of_rigid = left[:, is_seen]
    rigid_test = seen_of_rigid.T @ observable
    rigid_trial = rigid_motions @ right[is_seen].T / sizes[is_seen]

    # Balance what they leave.
    observable_rest = observable - seen_of_rigid @ rigid_test
    reachable_rest = reachable - rigid_trial @ (rigid_test @ reachable)
    _, strengths, right = np.linalg.svd(observable_rest @ reachable_rest, full_matrices=False)
    is_significant = strengths > _ROUND_OFF
    strengths = strengths[is_significant]
    other_trial = reachable_rest @ right[is_significant].T / strengths

    # The left singular vectors would give the same test functionals in exact arithmetic. Taken from
    # a QR decomposition, they make test @ trial the identity to round-off, for weak modes too.
    trial = np.hstack([rigid_trial, other_trial])
    orthonormal, triangle = np.linalg.qr(observable @ trial)
    return InterfaceModes(
        test=orthonormal.T @ observable,
        trial=trial @ np.linalg.inv(triangle),
        strengths=np.append(np.full(is_seen.sum(), np.inf), strengths),
    )
