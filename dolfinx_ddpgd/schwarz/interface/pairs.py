"""Each kind of pair's block of the interface matrix, and samples of what that block leaves out.

This is not in the paper. The preconditioner and interface truncation both start from it.

D is the block of Sigma on the unknowns of a pair, at the centre of the parameter box. Multiplied by
the inverses of all those blocks, the interface system reads

    Lambda = T(mu) Lambda + D^-1 R d,    T = I - D^-1 Sigma(mu).

T holds what is left: a pair's coupling to the other interfaces of its two placements, and the
change of its block with the parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...base.arrays import Array, Sparse, grouped, selection
from ...pgd.protocol import LocalSolver, View
from ..structure.part import Part
from ..structure.structure import Restriction, Structure
from .pairing import NO_LINK, SIDES, Pairing
from .system import read_dofs

DEPENDENT_MOTION = 1e-8  # relative singular value below which a rigid motion repeats the others
_NO_RESTRICTION = Restriction(np.zeros(0, np.int64), Sparse((0, 0)))


@dataclass(frozen=True)
class PairBlock:
    """The inverted block of one kind of pair. Its d unknowns are side 0's, then side 1's.

    Attributes:
        restrictions: For each side, the number of the restriction by which it takes its values,
            or ``NO_LINK``.
        positions: For each side, where its unknowns stand among its part's interface dofs.
        inverse: ``D^-1``, of shape ``(d, d)``.
    """

    restrictions: list[int]
    positions: list[Array]
    inverse: Array

    @property
    def size(self) -> int:
        """The number d of unknowns."""
        return len(self.inverse)

    def unknowns_of(self, side: int) -> slice:
        """The unknowns of one side, among those of the pair."""
        return _unknowns_of(self.positions, side)


class ResponseSamples(NamedTuple):
    """An affine map from a part's c interface values to r numbers, at some parameter values.

    Attributes:
        matrices: The linear part, ``(samples, r, c)``.
        loads: What the part's loads give with zero interface values, ``(samples, r)``.
    """

    matrices: Array
    loads: Array


class SampledPair(NamedTuple):
    """A kind of pair, with samples of its rows of T and of ``D^-1 R d``.

    Attributes:
        block: The pair's inverted block.
        rigid_motions: An orthonormal basis of the constants or rigid motions on its d unknowns.
        parts: The part on each side.
        shares: For each side, what that placement adds to the pair's d unknowns, as a function of
            all the placement's interface values.
    """

    block: PairBlock
    rigid_motions: Array
    parts: Array
    shares: list[ResponseSamples]


def sample_pairs(
    structure: Structure, pairing: Pairing, points_for: Callable[[Part, int], Array]
) -> Iterator[SampledPair]:
    """Invert the block of each kind of pair in turn, and sample its rows of T.

    Args:
        structure: The model.
        pairing: The model's pairs.
        points_for: From a part and the number of its dofs that R reads, gives the parameter values
            to sample, as rows. The first row is the centre of the box.
    """
    read = read_dofs(structure)
    readings = []
    for part, dofs in zip(structure.parts, read, strict=True):
        points = points_for(part, len(dofs))
        readings.append(_sample_dofs(part, dofs, points))

    for _, alike in grouped(pairing.kind):
        placements = pairing.ends[alike[0]]
        restrictions = pairing.restrictions[alike[0]].tolist()
        parts = structure.layout.part[placements]

        positions = []
        taken = []
        for side in SIDES:
            giver = parts[1 - side]
            restriction = _restriction(structure, restrictions[side])
            weights = restriction.reading(read[giver], structure.parts[giver].readable)
            positions.append(restriction.positions)
            taken.append(_restricted(weights, readings[giver]))

        is_free_interface = placements[0] == placements[1]
        inverse = _inverse_or_identity(_take_out_block(positions, taken, is_free_interface))
        block = PairBlock(restrictions, positions, inverse)
        shares = [_share_of(block, side, taken[1 - side]) for side in SIDES]
        rigid_motions = _rigid_motions(structure, placements, positions)
        yield SampledPair(block, rigid_motions, parts, shares)


def sample_view(view: View, solver: LocalSolver, row_count: int, points: Array) -> ResponseSamples:
    """The affine map of a view with so many functionals, at each row of parameter values."""
    matrices = np.empty((len(points), row_count, len(solver.dofs.interface)))
    loads = np.empty((len(points), row_count))
    for i, point in enumerate(points):
        state = solver.state(point[None])
        view.matrices(state, slice(None), matrices[i : i + 1])
        view.bind(state).evaluate(None, loads[i : i + 1])
    return ResponseSamples(matrices, loads)


def rows_of_t(
    structure: Structure, part: Part, block: PairBlock, side: int, modes: Array
) -> Sparse:
    """One placement's share of a pair's rows of ``Z^T T``, as functionals of its field.

    Since ``Sigma = I - R H``,

        Z^T T = Z^T (I - D^-1) + Z^T D^-1 R H.

    The first term reads the placement's own interface values, and the second the values that it
    gives to its partner.

    Args:
        structure: The model.
        part: The placement's part.
        block: The pair's block.
        side: The placement's side of the pair.
        modes: Z, of shape ``(d, k)``.

    Returns:
        A matrix of shape ``(k, part.readable)``.
    """
    through_inverse = modes.T @ block.inverse

    interface_dofs = part.solver.dofs.interface[block.positions[side]]
    weights = (modes.T - through_inverse)[:, block.unknowns_of(side)]
    rows = Sparse(weights) @ selection(interface_dofs, part.readable)

    partner = 1 - side
    if block.restrictions[partner] != NO_LINK:
        restriction = structure.links.restrictions[block.restrictions[partner]]
        to_partner = restriction.reading(np.arange(part.readable), part.readable)
        rows += Sparse(through_inverse[:, block.unknowns_of(partner)]) @ to_partner
    return rows


def _unknowns_of(positions: list[Array], side: int) -> slice:
    """The unknowns of one side of a pair whose sides have these interface dofs."""
    first_of_side_1 = len(positions[0])
    if side == 0:
        return slice(first_of_side_1)
    return slice(first_of_side_1, None)


def _restriction(structure: Structure, number: int) -> Restriction:
    """The restriction of this number; one without rows for ``NO_LINK``."""
    if number == NO_LINK:
        return _NO_RESTRICTION
    return structure.links.restrictions[number]


def _sample_dofs(part: Part, dofs: Array, points: Array) -> ResponseSamples:
    """H and d on some of a part's dofs, at each row of parameter values."""
    view = part.coupling_view(selection(dofs, part.readable))
    return sample_view(view, part.solver, len(dofs), points)


def _restricted(weights: Sparse, readings: ResponseSamples) -> ResponseSamples:
    """``R H`` and ``R d`` for one link, from H and d on the dofs that its ``weights`` read."""
    matrices = np.array([weights @ matrix for matrix in readings.matrices])
    loads = np.array([weights @ load for load in readings.loads])
    return ResponseSamples(matrices, loads)


def _take_out_block(
    positions: list[Array], taken: list[ResponseSamples], is_free_interface: bool
) -> Array:
    """Split a pair's rows of Sigma into ``D - F(mu)``. Return D, and leave F in ``taken``.

    Args:
        positions: For each side, where its unknowns stand among its part's interface dofs.
        taken: For each side, samples of ``R H`` on the giver's interface dofs, the first at the
            centre of the box. They are changed in place.
        is_free_interface: Whether a side takes its values from itself, and not from its partner.
    """
    block = np.eye(sum(len(of_side) for of_side in positions))
    for side in SIDES:
        giver = side if is_free_interface else 1 - side
        matrices = taken[side].matrices
        at_centre = matrices[0][:, positions[giver]]
        block[_unknowns_of(positions, side), _unknowns_of(positions, giver)] -= at_centre
        matrices[:, :, positions[giver]] -= at_centre
    return block


def _inverse_or_identity(block: Array) -> Array:
    """The inverse of a block. A singular one is left to GMRES, which says what is wrong."""
    try:
        return np.linalg.inv(block)
    except np.linalg.LinAlgError:
        return np.eye(len(block))


def _share_of(block: PairBlock, side: int, to_partner: ResponseSamples) -> ResponseSamples:
    """One side's share of ``T = D^-1 F`` and of ``D^-1 R d``, from what it gives its partner."""
    inverse = block.inverse[:, block.unknowns_of(1 - side)]
    return ResponseSamples(inverse @ to_partner.matrices, to_partner.loads @ inverse.T)


def _rigid_motions(structure: Structure, placements: Array, positions: list[Array]) -> Array:
    """An orthonormal basis of the constants, or rigid motions, on a pair's unknowns."""
    layout = structure.layout
    parts = [structure.part_at(placement) for placement in placements]
    points = [
        layout.place(placements[side], parts[side].interface_points[positions[side]])
        for side in SIDES
    ]
    # About the pair's middle and in units of its size, rotations are as large as translations.
    all_points = np.vstack(points)
    middle = all_points.mean(axis=0)
    extent = np.ptp(all_points, axis=0).max() or 1.0

    rows = []
    for side in SIDES:
        dof_layout = parts[side].body.grid.dof_layout
        in_model_axes = dof_layout.rigid_motions((points[side] - middle) / extent)
        rotation = dof_layout.value_rotation(layout.rotation[placements[side]])
        in_part_axes = rotation.T @ in_model_axes
        components = parts[side].interface_components[positions[side]]
        rows.append(in_part_axes[np.arange(len(components)), components])
    return scipy.linalg.orth(np.vstack(rows), DEPENDENT_MOTION)
