"""The preconditioner's ingredients for each kind of neighbouring pair. No parameter enters them.

The unknowns of a pair are the values that its two placements take from each other. Their block
B of the interface matrix is inverted at the centre of the parameter box. What is left, F, is
the coupling to the placements' other interfaces and the change of B with the parameters. The
coarse modes are the rigid motions and the leading left singular vectors of ``B^-1 F``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...base.arrays import Array, Sparse, grouped, join, selection
from ...linalg import costs
from ...pgd.full_order import FullOrder
from ...pgd.protocol import LocalSolver, View
from ...space.rigid import field_rotation, rigid_motions
from ..structure.part import Part
from ..structure.structure import Restriction, Structure
from .distribution import Distribution, Neighbours
from .system import read_dofs

# A model of a solve's seconds, fitted on one core to the lattices of the benchmarks.
_PER_STEP = 8e-5  # the calls of one GMRES step
_PER_RESPONSE_ENTRY = 8e-10
_PER_SMALL_FLOP, _PER_LARGE_FLOP = 8e-10, 1e-10
_SET_UP_PER_UNKNOWN, _STEP_PER_UNKNOWN = 1.3e-6, 3e-7  # of the coarse space
_TYPICAL_RTOL = 1e-7
_THRESHOLDS = 0.45, 0.3, 0.2, 0.1, 0.05, 0.02, 0.005

_SMALL_BLOCK = 64  # unknowns up to which one dense product beats two thin ones
_CHEAP_SAMPLE = 1e6  # free dofs times rows up to which an untrained part is sampled at corners
_NOTHING = Restriction(np.zeros(0, np.int64), Sparse((0, 0)))


@dataclass(frozen=True)
class Pair:
    """One kind of pair. Its d unknowns are those of the first placement, then the second's.

    Attributes:
        links: The restriction by which each of the two takes values, or -1.
        positions: For each, those unknowns' places among its interface dofs.
        inverse: ``B^-1``, shape ``(d, d)``.
        modes: Orthonormal coarse modes, ``(d, k)``.
        update: If it is cheaper so, ``inverse = I + update[0] @ update[1].T``: shape ``(2, d, r)``.
    """

    links: tuple[int, int]
    positions: tuple[Array, ...]
    inverse: Array
    modes: Array
    update: Array | None = None

    def side(self, which: int) -> slice:
        """The unknowns of one of the two placements."""
        split = len(self.positions[0])
        return slice(split, None) if which else slice(split)


class SampledPair(NamedTuple):
    """A kind of pair whose modes are its rigid motions, and what its two placements give it.

    Attributes:
        pair: That pair.
        parts: The part of each of the two.
        far: For each, samples of ``B^-1 F`` on its interface dofs: shape ``(samples, d, c)``.
        data: For each, samples of what its loads give the pair: shape ``(samples, d)``.
    """

    pair: Pair
    parts: Array
    far: list[Array]
    data: list[Array]


def sample_pairs(
    structure: Structure, neighbours: Neighbours, points_for: Callable[[Part, int], Array]
) -> Iterator[SampledPair]:
    """Invert the block of every kind of pair.

    ``points_for(part, number of values read)`` gives the points of the samples, the centre first.
    """
    read = read_dofs(structure)
    samples = [
        _samples(part, values, points_for(part, len(values)))
        for part, values in zip(structure.parts, read, strict=True)
    ]
    for _, members in grouped(neighbours.kind):
        placements, links = neighbours.ends[members[0]], neighbours.links[members[0]]
        parts = structure.layout.part[placements]
        positions, taken = [], []
        for link, giver in zip(links, parts[::-1], strict=True):
            restriction = structure.links.restrictions[link] if link >= 0 else _NOTHING
            weights = restriction.reading(read[giver], structure.parts[giver].readable)
            positions.append(restriction.positions)
            taken.append(np.array([weights @ sample for sample in samples[giver]]))
        inverse, given = _split(positions, taken, placements[0] == placements[1])
        rigid = _rigid_motions(structure, placements, positions)
        pair = Pair((int(links[0]), int(links[1])), (*positions,), inverse, rigid)
        yield SampledPair(pair, parts, [g[:, :, :-1] for g in given], [g[:, :, -1] for g in given])


def leading_modes(rigid: Array, far: Array) -> tuple[Array, Array]:
    """Orthonormal rigid motions, then the left singular vectors of ``far``; and their strengths."""
    far = far - rigid @ (rigid.T @ far)
    squares, vectors = np.linalg.eigh(far @ far.T)
    count = len(rigid) - rigid.shape[1]
    strengths = np.sqrt(np.maximum(squares[::-1][:count], 0))
    return np.hstack([rigid, vectors[:, ::-1][:, :count]]), np.append(
        np.full(rigid.shape[1], np.inf), strengths
    )


def rows_of_g(structure: Structure, part: Part, pair: Pair, side: int) -> Sparse:
    """One placement's share of a pair's rows of ``G = Z^T (I - B^-1 Sigma)``, as functionals.

    ``G = Z^T (I - B^-1) + Z^T B^-1 R H``. The first term reads the placement's own interface
    values, and the second the values that it gives to its partner.
    """
    partner, smoothed = 1 - side, pair.modes.T @ pair.inverse
    own_traces = selection(part.solver.dofs.interface[pair.positions[side]], part.readable)
    rows = Sparse((pair.modes.T - smoothed)[:, pair.side(side)]) @ own_traces
    if pair.links[partner] >= 0:
        restriction = structure.links.restrictions[pair.links[partner]]
        given = restriction.reading(np.arange(part.readable), part.readable)
        rows += Sparse(smoothed[:, pair.side(partner)]) @ given
    return rows


def analyse_pairs(structure: Structure, distribution: Distribution) -> list[Pair]:
    """Invert the block and pick the coarse modes of every kind of pair."""
    pairs, strengths = [], []
    for sampled in sample_pairs(structure, distribution.pairs, _centre_and_corners):
        far = np.hstack([sample / np.sqrt(len(side)) for side in sampled.far for sample in side])
        modes, strength = leading_modes(sampled.pair.modes, far)
        pairs.append(replace(sampled.pair, modes=modes))
        strengths.append(strength)
    threshold = _cheapest_threshold(structure, distribution, strengths)
    return [
        _low_rank(
            replace(pair, modes=np.linalg.qr(pair.modes[:, s > threshold])[0]), threshold / 10
        )
        for pair, s in zip(pairs, strengths, strict=True)
    ]


def _low_rank(pair: Pair, negligible: float) -> Pair:
    """Only smooth values cross a wide overlap, so a large inverse is nearly the identity."""
    size = len(pair.inverse)
    if size <= _SMALL_BLOCK:
        return pair
    left, sizes, right = np.linalg.svd(pair.inverse - np.eye(size))
    rank = int((sizes > negligible).sum())
    if rank > size / 4:
        return pair
    update = np.array([left[:, :rank] * sizes[:rank], right[:rank].T])
    return replace(pair, inverse=np.eye(size) + update[0] @ update[1].T, update=update)


def _centre_and_corners(part: Part, read: int) -> Array:
    box = part.solver.dofs.box
    if isinstance(part.solver, FullOrder) and len(part.solver.dofs.free) * read >= _CHEAP_SAMPLE:
        return box.centre
    return np.vstack([box.centre, box.corners(np.random.default_rng(0), 4)[: 4 * len(box.names)]])


def sampled_maps(view: View, solver: LocalSolver, rows: int, points: Array) -> Array:
    """At each point, a view's matrix, with its response to the loads as a last column."""
    width = len(solver.dofs.interface)
    maps, matrix, data = (
        np.empty((len(points), rows, width + 1)),
        np.empty((1, rows, width)),
        np.empty((1, rows)),
    )
    for point, both in zip(points, maps, strict=True):
        state = solver.state(point[None])
        view.matrices(state, slice(None), matrix)
        view.bind(state).evaluate(None, data)
        both[:, :width], both[:, width] = matrix[0], data[0]
    return maps


def _samples(part: Part, values: Array, points: Array) -> Array:
    view = part.coupling_view(selection(values, part.readable))
    return sampled_maps(view, part.solver, len(values), points)


def _split(positions: list[Array], taken: list[Array], alone: bool) -> tuple[Array, list[Array]]:
    """``B^-1``, and samples of ``B^-1 F`` by the side that gives, from what each side takes.

    A free interface is a pair of a placement with itself, whose first side alone has unknowns.
    """
    sides = slice(len(positions[0])), slice(len(positions[0]), None)
    block = np.eye(len(positions[0]) + len(positions[1]))
    for side, samples in enumerate(taken):
        facing = side if alone else 1 - side
        near = samples[0][:, positions[facing]]
        block[sides[side], sides[facing]] -= near
        samples[:, :, positions[facing]] -= near
    try:
        inverse = np.linalg.inv(block)
    except np.linalg.LinAlgError:
        inverse = np.eye(len(block))
    return inverse, [inverse[:, sides[1 - giver]] @ taken[1 - giver] for giver in (0, 1)]


def _rigid_motions(structure: Structure, placements: Array, positions: list[Array]) -> Array:
    """An orthonormal basis of the constants, or rigid motions, on a pair's unknowns."""
    layout, components = structure.layout, structure.components
    parts = [structure.part_at(p) for p in placements]
    sides = list(zip(placements, parts, positions, strict=True))
    points = [layout.place(p, part.interface_points[at]) for p, part, at in sides]
    middle = np.vstack(points).mean(axis=0)
    size = np.ptp(np.vstack(points), axis=0).max() or 1.0
    rows = []
    for (p, part, at), x in zip(sides, points, strict=True):
        turn = field_rotation(layout.rotation[p], components)
        motions = turn.T @ rigid_motions((x - middle) / size, components)
        rows.append(motions[np.arange(len(at)), part.interface_components[at]])
    return scipy.linalg.orth(np.vstack(rows), 1e-8)


def _cheapest_threshold(
    structure: Structure, distribution: Distribution, strengths: list[Array]
) -> float:
    """The singular value above which the pairs keep their modes, to make a solve cheapest.

    GMRES gains about half the strongest omitted singular value in a step, while the coarse
    factorisation grows with the cube of the modes.
    """
    ends, kind = distribution.pairs.ends, distribution.pairs.kind
    placements, solvers = len(structure.widths), [part.solver for part in structure.parts]
    entries = [len(s.system.indices) if isinstance(s, FullOrder) else 0 for s in solvers]
    substitution = costs.SUBSTITUTION_PER_ENTRY * np.array(entries)[structure.layout.part]
    responses = _PER_RESPONSE_ENTRY * (structure.widths**2.0).sum()
    step = _PER_STEP + responses + substitution.sum()
    every = join(strengths, float)

    def seconds(threshold: float) -> float:
        by_pair = np.array([(s > threshold).sum() for s in strengths], float)[kind]
        by_placement = np.bincount(ends.ravel(), np.repeat(by_pair, 2), placements)
        unknowns = by_pair.sum()
        # Nested dissection: small fronts on a few levels, and one widest separator.
        small_fronts = _PER_SMALL_FLOP * placements ** (1 / 3) * (by_placement**3).sum()
        separator = unknowns / placements ** (1 / structure.dim)
        factorise = small_fronts + _PER_LARGE_FLOP * separator**3 + _SET_UP_PER_UNKNOWN * unknowns
        gain = every[every <= threshold].max(initial=1e-4) / 2
        steps = 1 + np.log(_TYPICAL_RTOL) / np.log(gain)
        set_up = factorise + by_placement @ substitution
        return float(set_up + steps * (step + _STEP_PER_UNKNOWN * unknowns))

    return min(_THRESHOLDS, key=seconds)
