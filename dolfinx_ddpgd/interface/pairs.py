"""The preconditioner's ingredients for each kind of neighbouring pair. No parameter enters them.

The unknowns of a pair are the values that its two placements take from each other. Their block
B of the interface matrix is inverted at the centre of the parameter box. What is left, F, is
the coupling to the placements' other interfaces and the change of B with the parameters. The
coarse modes are the free motions and the leading left singular vectors of ``B^-1 F``.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..base.arrays import Array, grouped, join, selection
from ..geometry.rigid import field_rotation, free_motions
from ..local.full_order import FullOrder
from ..local.protocol import LocalSolver
from ..structure.structure import Structure
from .arrangement import Arrangement
from .operator import read_dofs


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


def analyse_pairs(structure: Structure, arrangement: Arrangement) -> list[Pair]:
    """Invert the block and pick the coarse modes of every kind of pair."""
    ends, link_kinds, kind = arrangement.pairs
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
        rigid = _free_motions(structure, placements, positions)
        far -= rigid @ (rigid.T @ far)
        squares, vectors = np.linalg.eigh(far @ far.T)
        count = len(inverse) - rigid.shape[1]
        modes = np.hstack([rigid, vectors[:, ::-1][:, :count]])
        pairs.append(Pair((int(links[0]), int(links[1])), (*positions,), inverse, modes))
        strength = np.sqrt(np.maximum(squares[::-1][:count], 0))
        strengths.append(np.concatenate([np.full(rigid.shape[1], np.inf), strength]))
    threshold = _cheapest_threshold(structure, arrangement, strengths)
    return [
        _low_rank(
            replace(pair, modes=np.linalg.qr(pair.modes[:, s > threshold])[0]), threshold / 10
        )
        for pair, s in zip(pairs, strengths, strict=True)
    ]


def _low_rank(pair: Pair, negligible: float) -> Pair:
    """Only smooth values cross a wide overlap, so a large inverse is nearly the identity."""
    size = len(pair.inverse)
    if size <= 64:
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
    if not isinstance(solver, FullOrder) or len(solver.dofs.free) * len(dofs) < 1e6:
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


def _free_motions(structure: Structure, placements: Array, positions: list[Array]) -> Array:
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
        motions = turn.T @ free_motions((x - middle) / size, components)
        rows.append(motions[np.arange(len(at)), part.interface_components[at]])
    return scipy.linalg.orth(np.vstack(rows), 1e-8)


def _cheapest_threshold(
    structure: Structure, arrangement: Arrangement, strengths: list[Array]
) -> float:
    """The singular value above which the pairs keep their modes, to make a solve cheapest.

    GMRES gains about half the strongest omitted singular value in a step, while the coarse
    factorisation grows with the cube of the modes. The times are a rough model, in seconds.
    """
    ends, _, kind = arrangement.pairs
    solvers = [part.solver for part in structure.parts]
    sparse = [len(s.system.indices) if isinstance(s, FullOrder) else 0 for s in solvers]
    solve = 5e-9 * np.array(sparse)[structure.layout.part]
    step = 8e-5 + 8e-10 * (structure.widths**2.0).sum() + solve.sum()
    every = join(strengths, float)

    def seconds(threshold: float) -> float:
        sizes = np.array([(s > threshold).sum() for s in strengths], float)[kind]
        local = np.bincount(ends.ravel(), np.repeat(sizes, 2), len(solve))
        separator = sizes.sum() / len(solve) ** (1 / structure.dim)
        fronts = 8e-10 * len(solve) ** (1 / 3) * (local**3).sum() + 1e-10 * separator**3
        factorise = fronts + 1.3e-6 * sizes.sum()
        steps = 1 + np.log(1e-7) / np.log(every[every <= threshold].max(initial=1e-4) / 2)
        return float(factorise + local @ solve + steps * (step + 3e-7 * sizes.sum()))

    return min([0.45, 0.3, 0.2, 0.1, 0.05, 0.02, 0.005], key=seconds)
