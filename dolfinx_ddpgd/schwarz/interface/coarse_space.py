"""The coarse space of the two-level preconditioner: a few modes of each kind of pair.

The modes are the rigid motions, and the leading left singular vectors of the pair's rows of
``T = I - D^-1 Sigma`` over a few parameter values: what the first level leaves most of. A model of
the seconds of a solve decides how many are kept. No parameter changes the result.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, join
from ...linalg import costs
from ...pgd.full_order import FullOrder
from ..structure.part import Part
from ..structure.structure import Structure
from .pairing import Pairing
from .pairs import PairBlock, SampledPair, sample_pairs

# A model of a solve's seconds, fitted on one core to the lattices of the benchmarks.
_PER_STEP = 8e-5  # the calls of one GMRES step
_PER_RESPONSE_ENTRY = 8e-10  # of the placements' dense matrices, in one step
_PER_SMALL_FLOP = 8e-10  # in the small fronts of the coarse factorisation
_PER_LARGE_FLOP = 1e-10  # in its widest front
_SET_UP_PER_UNKNOWN = 1.3e-6  # forming a coarse unknown's rows of G and of E
_STEP_PER_UNKNOWN = 3e-7  # a coarse unknown's work in one step

_TYPICAL_RTOL = 1e-7  # for which the steps are counted
_WEAKEST_OMITTED = 1e-4  # the strength that counts as omitted when every mode is kept
_THRESHOLDS = (0.45, 0.3, 0.2, 0.1, 0.05, 0.02, 0.005)  # the strengths that are tried as a cut-off

_CORNERS = 4  # that are drawn to sample T, and the most that are used for each parameter
_CHEAP_SAMPLE = 1e6  # free dofs times rows up to which an untrained part is sampled at corners
_SMALL_BLOCK = 64  # unknowns up to which one dense product beats two thin ones


class RankedModes(NamedTuple):
    """Orthonormal modes of a pair, the strongest first.

    Attributes:
        modes: The modes, as columns.
        strengths: The singular value of each. Rigid motions have infinity, so they are always kept.
    """

    modes: Array
    strengths: Array


class LowRankInverse(NamedTuple):
    """The thin factors of ``D^-1 = I + left @ right.T``, each of shape ``(d, r)``."""

    left: Array
    right: Array


class AnalysedPair(NamedTuple):
    """What the preconditioner keeps of one kind of pair.

    Attributes:
        block: The inverted block, for the first level.
        coarse_modes: The pair's block of Z, with orthonormal columns, ``(d, k)``.
        low_rank: The factors of ``block.inverse``, if those are cheaper to apply.
    """

    block: PairBlock
    coarse_modes: Array
    low_rank: LowRankInverse | None

    @property
    def coarse_size(self) -> int:
        """The number k of coarse modes."""
        return int(self.coarse_modes.shape[1])


def analyse_pairs(structure: Structure, pairing: Pairing) -> list[AnalysedPair]:
    """Invert the block and pick the coarse modes of each kind of pair."""
    blocks = []
    candidates = []
    for sampled in sample_pairs(structure, pairing, _centre_and_corners):
        blocks.append(sampled.block)
        candidates.append(leading_modes(sampled.rigid_motions, _samples_side_by_side(sampled)))

    strengths = [ranked.strengths for ranked in candidates]
    threshold = _cheapest_threshold(structure, pairing, strengths)

    pairs = []
    for block, ranked in zip(blocks, candidates, strict=True):
        coarse_modes, _ = np.linalg.qr(ranked.modes[:, ranked.strengths > threshold])
        # An error of the inverse that is well below the omitted modes costs GMRES no step.
        low_rank = _low_rank_inverse(block, negligible=threshold / 10)
        if low_rank is not None:
            # G must be formed with the very inverse that the first level applies.
            inverse = np.eye(block.size) + low_rank.left @ low_rank.right.T
            block = PairBlock(block.restrictions, block.positions, inverse)
        pairs.append(AnalysedPair(block, coarse_modes, low_rank))
    return pairs


def leading_modes(rigid_motions: Array, columns: Array) -> RankedModes:
    """The orthonormal ``rigid_motions``, then the left singular vectors of the rest of ``columns``.

    The singular vectors come from the Gram matrix. That is fast for a wide matrix, and accurate for
    the strong modes, which alone are used.
    """
    size, rigid_count = rigid_motions.shape
    rest = columns - rigid_motions @ (rigid_motions.T @ columns)
    rising_squares, rising_vectors = np.linalg.eigh(rest @ rest.T)

    count = size - rigid_count
    squares = rising_squares[::-1][:count]
    vectors = rising_vectors[:, ::-1][:, :count]
    singular_values = np.sqrt(np.maximum(squares, 0))
    strengths = np.append(np.full(rigid_count, np.inf), singular_values)
    return RankedModes(np.hstack([rigid_motions, vectors]), strengths)


def _centre_and_corners(part: Part, read_count: int) -> Array:
    """The parameter values at which T is sampled, for a part of which R reads so many dofs."""
    dofs = part.solver.dofs
    box = dofs.box
    if isinstance(part.solver, FullOrder) and len(dofs.free) * read_count >= _CHEAP_SAMPLE:
        return box.centre
    corners = box.corners(np.random.default_rng(0), _CORNERS)
    return np.vstack([box.centre, corners[: _CORNERS * len(box.names)]])


def _samples_side_by_side(sampled: SampledPair) -> Array:
    """All samples of a pair's rows of T, scaled so that singular values are root mean squares."""
    columns: list[Array] = []
    for share in sampled.shares:
        columns.extend(share.matrices / np.sqrt(len(share.matrices)))
    return np.hstack(columns)


def _low_rank_inverse(block: PairBlock, negligible: float) -> LowRankInverse | None:
    """The truncated SVD of ``D^-1 - I``, if applying it takes at most half the arithmetic.

    Only smooth values cross a wide overlap, so a large inverse is nearly the identity.
    """
    if block.size <= _SMALL_BLOCK:
        return None
    left, singular_values, right = np.linalg.svd(block.inverse - np.eye(block.size))
    rank = np.count_nonzero(singular_values > negligible)
    if rank > block.size / 4:
        return None
    return LowRankInverse(left[:, :rank] * singular_values[:rank], right[:rank].T.copy())


def _cheapest_threshold(structure: Structure, pairing: Pairing, strengths: list[Array]) -> float:
    """The strength above which the pairs keep their modes, so that a solve is cheapest.

    More modes save steps of GMRES, while the coarse factorisation grows with their cube.

    Args:
        structure: The model.
        pairing: The model's pairs.
        strengths: For each kind of pair, the strengths of all its modes.
    """
    placement_count = len(structure.widths)
    substitutions = _substitution_seconds(structure)
    responses = _PER_RESPONSE_ENTRY * (structure.widths**2.0).sum()
    fine_step = _PER_STEP + responses + substitutions.sum()
    all_strengths = join(strengths, float)

    def seconds(threshold: float) -> float:
        modes_by_kind = np.array([(of_kind > threshold).sum() for of_kind in strengths], float)
        modes_by_pair = modes_by_kind[pairing.kind]
        modes_by_end = np.repeat(modes_by_pair, 2)
        modes_by_placement = np.bincount(pairing.ends.ravel(), modes_by_end, placement_count)
        unknowns = modes_by_pair.sum()

        set_up = _coarse_factorisation_seconds(modes_by_placement, unknowns, structure.dim)
        # At full order, each of a placement's rows of G takes one substitution.
        set_up += float(modes_by_placement @ substitutions)

        # A step shrinks the residual to about half the strongest omitted singular value.
        omitted = all_strengths[all_strengths <= threshold]
        contraction = omitted.max(initial=_WEAKEST_OMITTED) / 2
        steps = 1 + np.log(_TYPICAL_RTOL) / np.log(contraction)
        return float(set_up + steps * (fine_step + _STEP_PER_UNKNOWN * unknowns))

    return min(_THRESHOLDS, key=seconds)


def _substitution_seconds(structure: Structure) -> Array:
    """For each placement, the seconds of one full-order substitution; 0 for a surrogate."""
    entries = np.zeros(len(structure.parts))
    for index, part in enumerate(structure.parts):
        if isinstance(part.solver, FullOrder):
            entries[index] = len(part.solver.system.indices)
    return costs.SUBSTITUTION_PER_ENTRY * entries[structure.layout.part]


def _coarse_factorisation_seconds(modes_by_placement: Array, unknowns: float, dim: int) -> float:
    """The seconds to form the coarse matrix, and to factorise it by nested dissection."""
    placement_count = len(modes_by_placement)
    # The small fronts are about one placement's size, on a slowly growing number of levels.
    levels = placement_count ** (1 / 3)
    small_fronts = _PER_SMALL_FLOP * levels * (modes_by_placement**3).sum()
    # The widest front is one slice through the structure.
    widest_front = unknowns / placement_count ** (1 / dim)
    return float(small_fronts + _PER_LARGE_FLOP * widest_front**3 + _SET_UP_PER_UNKNOWN * unknowns)
