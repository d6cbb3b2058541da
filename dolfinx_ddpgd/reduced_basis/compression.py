"""The fewest modes that do what a rich space does: a POD of its solutions, block by block."""

import numpy as np

from ..base.arrays import Array, join, offsets, real_rows
from ..base.parallel import broadcast, concatenated
from ..base.rows import peaks
from ..reduced.basis import ReducedBasis, RegionModes
from ..separated.trials import fresh_points, neighbours
from .cases import Cases
from .space import Projection, ReducedSpace, galerkin_system

_SOLUTIONS = 160  # at least so many enter the POD
_TESTS = 96  # fresh points at which a truncation is tried
_CLIMBS = 2  # rounds in a row in which their worst ones' neighbours must pass too
_SLACK = 1.4  # times the allowed error that those neighbours may have
_SPARE = 30  # spare modes are down to so many times smaller than the last working one
_FEWEST_SPARES = 3
_CHUNK = 32  # fields that are held at a time
_GATHERED = 16  # modes that the ranks put together at a time


def compress(space: ReducedSpace, cases: Cases, allowed: float) -> ReducedBasis:
    """The model whose solutions differ from the space's by the relative error ``allowed``.

    Collective. The model is whole on every rank.
    """
    rng, box = np.random.default_rng(6), cases.box
    rotations, amplitudes = _pod(space, cases, rng)
    trial = _Truncations(space, cases, rotations, amplitudes)
    trial.add(np.vstack([box.corners(rng, 32), fresh_points(box, rng, _TESTS)]))
    count, climbs = trial.fewest(0, allowed), 0
    while climbs < _CLIMBS:
        worst = trial.points[np.argsort(-trial.errors(count))[:6]]
        trial.add(neighbours(box, rng, worst, _TESTS // 2))
        climbs += 1
        if trial.errors(count).max() > _SLACK * allowed and count < len(amplitudes):
            count, climbs = trial.fewest(count, allowed), 0
    working = trial.first(count)
    kept = amplitudes > amplitudes[working].min(initial=np.inf) / _SPARE
    kept |= working | (trial.first(count + _FEWEST_SPARES) & (amplitudes > 0))
    number, regions, comm = np.cumsum(kept) - 1, [], space.system.comm
    for region, projection in zip(space.partition.regions, space.projections, strict=True):
        unknowns = trial.starts[projection.blocks] + projection.ranks
        order = join(np.flatnonzero(mask[unknowns]) for mask in (working, kept & ~working))
        weights = _rotation_of(projection, rotations)[order]
        dofs = concatenated(comm, space.system.rows.own[region.dofs[region.owned]])
        modes = np.empty((len(weights), len(dofs)))
        for start in range(0, len(modes), _GATHERED):
            own = (weights[start : start + _GATHERED] @ projection.modes)[:, region.owned]
            modes[start : start + _GATHERED] = concatenated(comm, own.T).T
        regions.append(RegionModes(dofs, number[unknowns[order]], modes))
    system = trial.rotated.restricted(kept)
    return ReducedBasis(space.system.dofs, tuple(regions), system, working[kept])


def _pod(space: ReducedSpace, cases: Cases, rng: np.random.Generator) -> tuple[list[Array], Array]:
    """For each block its POD modes, as rows of weights; and the most that each adds to a field."""
    # A complex solution counts twice, and costs many times as much.
    count = max(_SOLUTIONS, int((0.3 if cases.harmonic else 3) * space.counts.max()))
    # Random points alone lack the rare directions, and a model would need all modes to have those.
    points = np.vstack([fresh_points(cases.box, rng, count), *space.hard_points])
    unknowns = cases.solve(space.reduced, points)[0]
    # The modes are nearly orthonormal, so this is about the root mean square of each field.
    typical = np.linalg.norm(unknowns, axis=1) / np.sqrt(max(space.system.shape[0], 1))
    unknowns = real_rows(unknowns / cases.sizes(points, typical)[:, None])
    rotations, amplitudes = [], []
    for block, weights in enumerate(np.split(unknowns, offsets(space.counts)[1:-1], axis=1)):
        rotation = broadcast(space.system.comm, np.linalg.svd(weights, full_matrices=False)[2])
        amplitude = peaks(rotation @ weights.T) * space.peaks(block, rotation)
        rotations.append(rotation)
        amplitudes.append(amplitude)
    return rotations, broadcast(space.system.comm, join(amplitudes, float))


def _rotation_of(projection: Projection, rotations: list[Array]) -> Array:
    """The POD modes of a region's blocks, as rows of weights of its modes."""
    rotation = np.zeros((len(projection.blocks),) * 2)
    for block in np.unique(projection.blocks):
        own = np.flatnonzero(projection.blocks == block)
        rotation[np.ix_(own, own)] = rotations[block]
    return rotation


class _Truncations:
    """Tries models of the POD modes with the largest amplitudes against the whole space."""

    def __init__(
        self, space: ReducedSpace, cases: Cases, rotations: list[Array], amplitudes: Array
    ) -> None:
        self._space, self._cases, self._rotations = space, cases, rotations
        self.starts = offsets(space.counts)
        self._place = np.argsort(np.argsort(-amplitudes, kind="stable"))
        turned = []
        for projection in space.projections:
            rotation = _rotation_of(projection, rotations)
            matrices, loads = rotation @ projection.matrices @ rotation.T, projection.loads
            turned.append(projection._replace(matrices=matrices, loads=loads @ rotation.T))
        self.rotated = galerkin_system(space.system, space.partition, turned, space.definite)
        self.points = np.zeros((0, len(cases.box.names)))
        self._exact, self._scale = np.zeros((0, len(amplitudes))), np.zeros(0)
        self._known: dict[int, tuple[Array, Array]] = {}

    def first(self, count: int) -> Array:
        """Whether each mode is among so many of the largest."""
        return self._place < count

    def add(self, points: Array) -> None:
        """More points to try."""
        exact = self._cases.solve(self._space.reduced, points)[0]
        self.points, self._exact = np.vstack([self.points, points]), np.vstack([self._exact, exact])
        self._scale = np.append(self._scale, self._cases.sizes(points, self._peaks(exact)))

    def errors(self, count: int, enough: float = np.inf) -> Array:
        """Those of so many modes at the points, in their order, until one is above ``enough``."""
        kept, (errors, signs) = self.first(count), self._known.get(count, np.zeros((2, 0)))
        system = self.rotated.restricted(kept)
        while len(errors) < len(self.points) and errors.max(initial=0.0) <= enough:
            chunk = slice(len(errors), len(errors) + _CHUNK)
            unknowns = np.zeros_like(self._exact[chunk])
            unknowns[:, kept], new_signs = self._cases.solve(system, self.points[chunk])
            for rotation, start in zip(self._rotations, self.starts, strict=False):
                block = slice(start, start + len(rotation))
                unknowns[:, block] = unknowns[:, block] @ rotation
            missed = self._peaks(unknowns - self._exact[chunk]) / self._scale[chunk]
            # Between two points at which the determinant's sign differs, the model has a pole.
            signs = np.append(signs, new_signs)
            first = signs[np.isnan(signs).argmin()]
            regular = np.isnan(new_signs) | (new_signs == first)
            errors = np.append(errors, np.where(regular, missed, np.inf))
        self._known[count] = errors, signs
        return errors

    def fewest(self, failing: int, allowed: float) -> int:
        """The number of modes above ``failing`` that first passes, to a few percent."""
        passing = len(self._place)
        while passing - failing > max(1, passing // 30):
            middle = (failing + passing) // 2
            if self.errors(middle, allowed).max() <= allowed:
                passing = middle
            else:
                failing = middle
        return passing

    def _peaks(self, unknowns: Array) -> Array:
        rows = self._space.system.rows
        chunks = np.split(unknowns, range(_CHUNK, len(unknowns), _CHUNK))
        return join((rows.peaks(self._space.fields(chunk)) for chunk in chunks), float)
