"""The preconditioner's ingredients for each kind of neighbouring pair. No parameter enters them.

The unknowns of a pair are the values that its two placements take from each other. Their block
B of the interface matrix is inverted at the centre of the parameter box. What is left, F, is
the coupling to the placements' other interfaces and the change of B with the parameters. The
coarse modes are the free motions and the leading left singular vectors of ``B^-1 F``.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._arrays import Array, grouped, selection
from ..geometry.rigid import field_rotation, free_motions
from ..pgd.full_order import FullOrder
from .arrangement import Arrangement
from .operator import read_dofs
from .structure import Structure
import os


@dataclass(frozen=True)
class Pair:
    """One kind of pair. Its d unknowns are those of the first placement, then the second's.

    Attributes:
        links: The restriction by which each of the two takes values, or -1.
        positions: For each, those unknowns' places among its interface dofs.
        inverse: ``B^-1``, shape ``(d, d)``.
        modes: Orthonormal coarse modes, ``(d, k)``.
    """

    links: tuple[int, int]
    positions: tuple[Array, Array]
    inverse: Array
    modes: Array

    def side(self, which: int) -> slice:
        """The unknowns of one of the two placements."""
        split = len(self.positions[0])
        return slice(split, None) if which else slice(split)


def analyse_pairs(structure: Structure, arrangement: Arrangement) -> list[Pair]:
    """Invert the block and pick the coarse modes of every kind of pair."""
    ends, link_kinds, kind = arrangement.pairs
    read = read_dofs(structure)
    samples = [
        _samples(part.solver, dofs) for part, dofs in zip(structure.parts, read, strict=True)
    ]
    found, counts = [], []
    for _, members in grouped(kind):
        placements, links = ends[members[0]], link_kinds[members[0]]
        positions, reach = [], []
        for link, giver in zip(links, structure.layout.part[placements[::-1]], strict=True):
            if link < 0:
                positions.append(np.zeros(0, np.int64))
                reach.append(samples[giver][:, :0])
            else:
                restriction = structure.links.restrictions[link]
                positions.append(restriction.positions)
                weights = restriction.weights[:, read[giver]]
                reach.append(np.array([weights @ sample for sample in samples[giver]]))
        inverse, far = _split(positions, reach)
        rigid = _free_motions(structure, placements, positions)
        far -= rigid @ (rigid.T @ far)
        squares, vectors = np.linalg.eigh(far @ far.T)
        strength = np.sqrt(np.maximum(squares[::-1], 0))[: len(inverse) - rigid.shape[1]]
        found.append((links, positions, inverse, rigid, vectors[:, ::-1], strength))
        counts.append(len(members))
    threshold = _threshold([f[3].shape[1] for f in found], [f[5] for f in found], counts, structure)
    return [
        Pair(
            (int(links[0]), int(links[1])),
            (positions[0], positions[1]),
            inverse,
            np.linalg.qr(np.hstack([rigid, vectors[:, : (strength > threshold).sum()]]))[0],
        )
        for links, positions, inverse, rigid, vectors, strength in found
    ]


def _samples(solver, dofs: Array) -> Array:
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


def _threshold(
    rigid: list[int], strengths: list[Array], counts: list[int], structure: Structure
) -> float:
    return float(os.environ.get("TAU", 0.05))
