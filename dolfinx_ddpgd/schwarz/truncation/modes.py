"""The port modes of placed parts, by balanced truncation.

With each pair's block inverted, the Schwarz system reads ``x = F x + data``, and F is smooth on
both sides. What *reaches* a port has crossed a part, and what the rest *sees* of a port must cross
one again. A mode matters by the product of the two, so a handful do, however fine the mesh is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...base.arrays import Array, distinct_rows, grouped
from ..interface.distribution import Distribution
from ..interface.pairs import Pair, SampledPair, sample_pairs, sampled_maps
from ..structure.part import Part
from ..structure.structure import Structure

_ROUND_OFF = 1e-13
_MOST_SAMPLES = 32
_CROSSINGS = 2  # of parts, by which interface values are smoothed before they count as reaching


class Surroundings(NamedTuple):
    """Placements of one part that have the same kinds of neighbour in the same places.

    Attributes:
        part: That part's number.
        members: The placements.
        roles: ``2 * kind + side`` in each of their pairs.
        fixed: Interface values, as columns, that span their fixed ones.
        amplitudes: Each member's fixed values in terms of those.
    """

    part: int
    members: Array
    roles: list[int]
    fixed: Array
    amplitudes: Array


class Port(NamedTuple):
    """The modes of one side of one kind of pair, the strongest first.

    Attributes:
        test: Takes that side's interface values to the modes' amplitudes, ``(k, d)``.
        trial: Takes amplitudes to values that the rest cannot tell from those, ``(d, k)``.
        strengths: What is lost with each mode, relative to the field. Rigid motions have inf.
    """

    test: Array
    trial: Array
    strengths: Array


@dataclass(frozen=True)
class PortReduction:
    """The modes of all ports of a structure.

    Attributes:
        classes: All placements, by their surroundings.
        pairs: Each kind of pair, with its rigid motions as its modes.
        ports: For each role.
        far: For each kind of pair, a factor of F's range, in the amplitudes of its two ports.
        threshold: The strength down to which modes are kept.
    """

    classes: list[Surroundings]
    pairs: list[Pair]
    ports: list[Port]
    far: list[Array]
    threshold: float = 0.0

    def truncated(self, threshold: float) -> "PortReduction":
        """Without the modes that are weaker than ``threshold``."""
        kept = [port.strengths > threshold for port in self.ports]
        ports = [
            Port(p.test[k], p.trial[:, k], p.strengths[k])
            for p, k in zip(self.ports, kept, strict=True)
        ]
        far = [f[np.concatenate(kept[2 * kind : 2 * kind + 2])] for kind, f in enumerate(self.far)]
        return PortReduction(self.classes, self.pairs, ports, far, threshold)

    def test(self, kind: int) -> Array:
        """Takes a pair's interface values to the amplitudes of its two ports."""
        return block_diagonal([port.test for port in self.ports[2 * kind : 2 * kind + 2]])

    def positions(self, role: int) -> Array:
        """The places of a port among its part's interface dofs."""
        return self.pairs[role // 2].positions[role % 2]


def block_diagonal(matrices: list[Array]) -> Array:
    """As SciPy's, for any number of matrices."""
    return scipy.linalg.block_diag(np.zeros((0, 0)), *matrices)


def reduce_ports(structure: Structure, distribution: Distribution) -> PortReduction:
    """All modes that are above round-off."""
    classes = _classes(structure, distribution)
    sampled = list(sample_pairs(structure, distribution.pairs, _points))
    pairs = [s.pair for s in sampled]
    positions = [at for pair in pairs for at in pair.positions]
    having = [[c for c in classes if role in c.roles] for role in range(len(positions))]

    def reached_from(inputs: list[Array], kind: int) -> Array:
        """A factor of the range of F on a pair, given one of the values on each port."""
        columns = []
        for side, samples in enumerate(sampled[kind].far):
            around = having[2 * kind + side]
            samples = samples / np.sqrt(len(samples))
            for role in sorted({role for c in around for role in c.roles}):
                columns += list(samples[:, :, positions[role]] @ inputs[role])
        return _factor(np.hstack(columns))

    # At first any values may stand on a port, with a root mean square of 1.
    reaching = [np.sqrt(len(at)) * np.eye(len(at)) for at in positions]
    data = [_data(s, having[2 * kind : 2 * kind + 2]) for kind, s in enumerate(sampled)]
    for _ in range(_CROSSINGS):
        on_pairs = [
            np.hstack([reached_from(reaching, kind), data[kind]]) for kind in range(len(pairs))
        ]
        reaching = [
            _factor(f[p.side(side)])
            for p, f in zip(pairs, on_pairs, strict=True)
            for side in (0, 1)
        ]

    outputs = [_output_maps(part) for part in structure.parts]
    ports = []
    for role, at in enumerate(positions):
        pair, part = pairs[role // 2], sampled[role // 2].parts[role % 2]
        others = sorted({other for c in having[role] for other in c.roles})
        seen = [_as_mean(sampled[other // 2].far[other % 2][:, :, at]) for other in others]
        observed = _factor(np.vstack([*seen, outputs[part][:, at]]).T).T
        ports.append(_balanced(observed, reaching[role], pair.modes[pair.side(role % 2)]))

    trials = [port.trial for port in ports]
    tests = [
        block_diagonal([port.test for port in ports[r : r + 2]]) for r in range(0, len(ports), 2)
    ]
    return PortReduction(
        classes, pairs, ports, [t @ reached_from(trials, k) for k, t in enumerate(tests)]
    )


def _balanced(observed: Array, reaching: Array, rigid: Array) -> Port:
    """The singular vectors of ``observed @ reaching``, after the rigid motions, which stay exact.

    An amplitude is the size of what the rest sees of a mode.
    """
    left, sizes, right = np.linalg.svd(observed @ rigid, full_matrices=False)
    seen = sizes > _ROUND_OFF
    test, trial = left[:, seen].T @ observed, rigid @ right[seen].T / sizes[seen]
    rest, beyond = observed - left[:, seen] @ test, reaching - trial @ (test @ reaching)
    left, strengths, right = np.linalg.svd(rest @ beyond, full_matrices=False)
    real = strengths > _ROUND_OFF
    trial = np.hstack([trial, beyond @ right[real].T / strengths[real]])
    # In exact arithmetic this is left.T @ rest. But so, test @ trial is the identity to round-off.
    orthonormal, triangle = np.linalg.qr(observed @ trial)
    trial = trial @ np.linalg.inv(triangle)
    return Port(
        orthonormal.T @ observed, trial, np.append(np.full(seen.sum(), np.inf), strengths[real])
    )


def _factor(columns: Array) -> Array:
    """Few columns with the same singular values, and the same left singular vectors."""
    if not columns.size:
        return np.zeros((len(columns), 0))
    left, sizes, _ = np.linalg.svd(np.linalg.qr(columns.T, "r").T, full_matrices=False)
    return (left * sizes)[:, sizes > 1e-15 * sizes[0]]


def _as_mean(samples: Array) -> Array:
    """The rows of all samples, scaled so that their norm is a root mean square."""
    count, rows, columns = samples.shape
    return samples.reshape(count * rows, columns) / np.sqrt(max(count * rows, 1))


def _data(sampled: SampledPair, having: list[list[Surroundings]]) -> Array:
    """What loads and fixed values give a pair. Any load may be the largest, so each counts as 1."""
    columns = []
    for far, loads, around in zip(sampled.far, sampled.data, having, strict=True):
        peaks = np.abs(loads).max(axis=1, keepdims=True)
        columns.append((loads / np.where(peaks > 0, peaks, 1.0)).T / np.sqrt(len(loads)))
        columns += [sample @ c.fixed / np.sqrt(len(far)) for c in around for sample in far]
    return _factor(np.hstack(columns))


def _output_maps(part: Part) -> Array:
    """What a part's outputs see of its interface values, each relative to its own size."""
    functionals, points = part.body.outputs.terms.vectors, _points(part, 0)
    maps = sampled_maps(part.solver.view(functionals), part.solver, functionals.shape[0], points)
    sizes = np.abs(maps[:, :, :-1]).sum(axis=2).max(axis=0)[:, None]
    relative = maps[:, :, :-1] / np.where(sizes > 0, sizes, 1.0)
    return np.vstack(list(relative)) / np.sqrt(len(points))


def _points(part: Part, _: int) -> Array:
    """The centre, corners and samples: about as many as the part has modes."""
    box, rng = part.solver.dofs.box, np.random.default_rng(0)
    if not box.names or part.report is None:
        return box.centre
    count = min(part.report.modes, _MOST_SAMPLES)
    return np.vstack(
        [box.centre, box.corners(rng, max(count // 2, 2)), box.trials(rng, count // 2 + 2)]
    )


def _classes(structure: Structure, distribution: Distribution) -> list[Surroundings]:
    layout, roles = structure.layout, distribution.sides.roles
    label = distinct_rows(np.column_stack([layout.part, roles]))[1]
    pushed = np.flatnonzero(layout.fixed_values)
    pushed_in = dict(grouped(label[layout.fixed[pushed, 0]]))
    classes = []
    for number, members in grouped(label):
        first = members[0]
        fixed, amplitudes = np.zeros((structure.widths[first], 0)), np.zeros((len(members), 0))
        if number in pushed_in:
            rows, values = pushed[pushed_in[number]], np.zeros((len(members), len(fixed)))
            placement, position = layout.fixed[rows].T
            values[members.searchsorted(placement), position] = layout.fixed_values[rows]
            fixed = _factor(values.T)
            fixed /= np.abs(fixed).max(axis=0)
            amplitudes = values @ fixed / (fixed**2).sum(axis=0)
        own = roles[first][roles[first] >= 0].tolist()
        classes.append(Surroundings(int(layout.part[first]), members, own, fixed, amplitudes))
    return classes
