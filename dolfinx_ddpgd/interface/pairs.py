"""The preconditioner's ingredients for each kind of neighbouring pair. No parameter enters them.

The unknowns of a pair are the values that its two placements take from each other. Their block
B of the interface matrix is inverted at the centre of the parameter box. What is left, F, is
the coupling to the placements' other interfaces and the change of B with the parameters. The
coarse modes are the rigid motions and the leading left singular vectors of ``B^-1 F``.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..base.arrays import Array, grouped, join, selection
from ..geometry.rigid import field_rotation, rigid_motions
from ..local import costs
from ..local.full_order import FullOrder
from ..local.protocol import LocalSolver
from ..structure.structure import Structure
from .distribution import Distribution
from .schwarz import read_dofs

# A model of a solve's seconds, fitted on one core to the lattices of the benchmarks.
_PER_STEP = 8e-5  # the calls of one GMRES step
_PER_RESPONSE_ENTRY = 8e-10
_PER_SMALL_FLOP, _PER_LARGE_FLOP = 8e-10, 1e-10
_SET_UP_PER_UNKNOWN, _STEP_PER_UNKNOWN = 1.3e-6, 3e-7  # of the coarse space
_TYPICAL_RTOL = 1e-7
_THRESHOLDS = 0.45, 0.3, 0.2, 0.1, 0.05, 0.02, 0.005

_SMALL_BLOCK = 64  # unknowns up to which one dense product beats two thin ones
_CHEAP_SAMPLE = 1e6  # free dofs times rows up to which an untrained part is sampled at corners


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


def analyse_pairs(structure: Structure, distribution: Distribution) -> list[Pair]:
    """Invert the block and pick the coarse modes of every kind of pair."""
    ends, link_kinds, kind = distribution.pairs
    read = read_dofs(structure)
    samples = [_samples(p.solver, dofs) for p, dofs in zip(structure.parts, read, strict=True)]
    pairs, strengths = [], []
    for _, members in grouped(kind):
        placements, links = ends[members[0]], link_kinds[members[0]]
        positions, reach = [], []
        for link, giver in zip(links, structure.layout.part[placements[::-1]], strict=True):
            if link < 0:
                positions.append(np.zeros(0, np.int64))
                reach.append(samples[giver][:, :0].copy())
            else:
                restriction = structure.links.restrictions[link]
                positions.append(restriction.positions)
                weights = restriction.weights[:, read[giver]]
                reach.append(np.array([weights @ sample for sample in samples[giver]]))
        inverse, far = _split(positions, reach)
        rigid = _rigid_motions(structure, placements, positions)
        far -= rigid @ (rigid.T @ far)
        squares, vectors = np.linalg.eigh(far @ far.T)
        count = len(inverse) - rigid.shape[1]
        modes = np.hstack([rigid, vectors[:, ::-1][:, :count]])
        pairs.append(Pair((int(links[0]), int(links[1])), (*positions,), inverse, modes))
        strength = np.sqrt(np.maximum(squares[::-1][:count], 0))
        strengths.append(np.concatenate([np.full(rigid.shape[1], np.inf), strength]))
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


def _samples(solver: LocalSolver, dofs: Array) -> Array:
    """A part's map from interface values to ``dofs``: at the centre, then at some corners."""
    box = solver.dofs.box
    points = box.centre
    if not isinstance(solver, FullOrder) or len(solver.dofs.free) * len(dofs) < _CHEAP_SAMPLE:
        points = np.vstack([points, box.corners(np.random.default_rng(0), 4)[: 4 * len(box.names)]])
    view = solver.view(selection(dofs, solver.dofs.size))
    out = np.empty((len(points), len(dofs), len(solver.dofs.interface)))
    for point, matrix in zip(points, out, strict=True):
        view.matrices(solver.state(point[None]), slice(None), matrix[None])
    return out


def _split(positions: list[Array], reach: list[Array]) -> tuple[Array, Array]:
    """``B^-1`` and samples of ``B^-1 F``, from what each side takes from the other's interfaces."""
    near = [reach[side][0][:, positions[1 - side]] for side in (0, 1)]
    first, second = map(len, positions)
    block = np.block([[np.eye(first), -near[0]], [-near[1], np.eye(second)]])
    try:
        inverse = np.linalg.inv(block)
    except np.linalg.LinAlgError:
        inverse = np.eye(len(block))
    far = []
    for side, columns in enumerate((inverse[:, :first], inverse[:, first:])):
        reach[side][:, :, positions[1 - side]] -= near[side]
        far += list(columns @ reach[side] / np.sqrt(len(reach[side])))
    return inverse, np.hstack(far)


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
