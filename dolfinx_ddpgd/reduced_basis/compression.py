"""The fewest modes that do what a rich space does.

A POD orders the directions of the rich space by their importance. The leading ones become the
working modes of the model: as few as pass a comparison with the rich space all over the box.

The next ones are kept as spare modes. A solve does without them, and the change that they would
make estimates its error: this is a hierarchical error estimator.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..base.arrays import Array, join
from ..base.parallel import concatenated
from ..reduced.basis import ReducedBasis, RegionModes
from ..separated.search import WorstPointSearch
from .block_pod import BlockPod
from .region_basis import RegionBasis
from .space import ReducedSpace
from .training_set import TrainingSet

# A truncation is tried at so many corners of the box at most, and at so many fresh points.
_CORNERS = 32
_FRESH_POINTS = 96
# It must then pass so many rounds in a row, each of so many neighbours of so many worst points.
_CLIMBS = 2
_NEIGHBOURS = 48
_WORST_POINTS = 6
# The neighbours may have so many times the allowed error: the margin that is left in tol is for
# just such points.
_SLACK = 1.4
# The search for the fewest modes ends within one in so many of them.
_COUNT_RESOLUTION = 30
# Spare modes are kept down to so many times smaller than the last working one.
_SPARE_RANGE = 30
# However fast the amplitudes fall, an estimate needs a few spare modes.
_FEWEST_SPARES = 3
# The fields that are held at a time, which bounds the memory.
_FIELDS_AT_A_TIME = 32
# The modes that the ranks put together at a time. Each is whole on every rank.
_MODES_AT_A_TIME = 16


def compress(space: ReducedSpace, training_set: TrainingSet, allowed: float) -> ReducedBasis:
    """The basis whose solutions differ from the space's by the relative error ``allowed``.

    Collective. The result is whole on every rank.
    """
    rng = np.random.default_rng(6)
    pod = BlockPod(space, training_set, rng)
    count = _working_count(_Truncations(space, training_set, pod), training_set, rng, allowed)

    is_working = pod.leading(count)
    is_kept = _with_spares(pod, count)
    regions = tuple(
        _stored_modes(space, basis, pod, is_working, is_kept) for basis in space.region_bases
    )
    reduced = pod.reduced.restricted(is_kept)
    return ReducedBasis(space.system.dofs, regions, reduced, is_working[is_kept])


def _working_count(
    truncations: "_Truncations", training_set: TrainingSet, rng: np.random.Generator, allowed: float
) -> int:
    """The number of leading POD modes that pass at fresh points, and near the worst of those."""
    search = WorstPointSearch(training_set.box, rng, _WORST_POINTS)
    corners = training_set.box.corners(rng, _CORNERS)
    truncations.add_points(np.vstack([corners, search.propose_fresh(_FRESH_POINTS)]))

    count = truncations.fewest_passing(allowed, failing=0)
    while count < truncations.most_modes:
        search.restart(truncations.points, truncations.errors(count))
        errors_at = partial(truncations.errors_at_new_points, count)
        search.climb(errors_at, _CLIMBS, _NEIGHBOURS, enough=_SLACK * allowed)
        if search.worst_error <= _SLACK * allowed:
            break
        count = truncations.fewest_passing(allowed, failing=count)
    return count


def _with_spares(pod: BlockPod, working_count: int) -> Array:
    """Whether each POD mode is a working or a spare one."""
    is_working = pod.leading(working_count)
    least_working = pod.amplitudes[is_working].min(initial=np.inf)
    is_large_enough = pod.amplitudes > least_working / _SPARE_RANGE
    is_next = pod.leading(working_count + _FEWEST_SPARES) & (pod.amplitudes > 0)
    return is_working | is_large_enough | is_next


def _stored_modes(
    space: ReducedSpace, basis: RegionBasis, pod: BlockPod, is_working: Array, is_kept: Array
) -> RegionModes:
    """The kept POD modes on the dofs that a region owns, the working ones first. Collective."""
    comm = space.system.comm
    region = basis.region
    unknowns = basis.unknowns(space.block_starts)
    is_spare = is_kept & ~is_working
    order = join([np.flatnonzero(is_working[unknowns]), np.flatnonzero(is_spare[unknowns])])
    weights = pod.region_rotation(basis)[order]

    dofs = concatenated(comm, space.system.rows.own[region.dofs[region.owned]])
    modes = np.empty((len(weights), len(dofs)))
    for start in range(0, len(modes), _MODES_AT_A_TIME):
        chunk = slice(start, start + _MODES_AT_A_TIME)
        own_values = basis.combine(weights[chunk])[:, region.owned]
        modes[chunk] = concatenated(comm, own_values.T).T

    number_among_kept = np.cumsum(is_kept) - 1
    return RegionModes(dofs, number_among_kept[unknowns[order]], modes)


@dataclass
class _TrialResults:
    """What is known of one truncation at the first few points.

    Attributes:
        errors: Its relative error at each.
        signs: The sign of its determinant at each, or NaN where that is complex.
    """

    errors: Array = field(default_factory=lambda: np.zeros(0))
    signs: Array = field(default_factory=lambda: np.zeros(0))


class _Truncations:
    """Compares the models of some leading POD modes with the whole space. Calls are collective.

    Attributes:
        points: The points at which they are compared.
        most_modes: The number of all POD modes.
    """

    def __init__(self, space: ReducedSpace, training_set: TrainingSet, pod: BlockPod) -> None:
        self._space = space
        self._training_set = training_set
        self._pod = pod
        self.most_modes = len(pod.amplitudes)
        self.points = np.zeros((0, len(training_set.box.names)))
        # The whole space's unknowns at each point, and the size of that solution.
        self._references = np.zeros((0, space.size))
        self._sizes = np.zeros(0)
        self._results_by_count: dict[int, _TrialResults] = {}

    def add_points(self, points: Array) -> None:
        """Compare at these points too."""
        references = self._training_set.solve_reduced(self._space.reduced, points).unknowns
        sizes = self._training_set.sizes(points, self._field_peaks(references))
        self.points = np.vstack([self.points, points])
        self._references = np.vstack([self._references, references])
        self._sizes = np.append(self._sizes, sizes)

    def errors_at_new_points(self, count: int, points: Array) -> Array:
        """Add points, and return the error of ``count`` modes at each."""
        first_new = len(self.points)
        self.add_points(points)
        return self.errors(count)[first_new:]

    def errors(self, count: int, enough: float = np.inf) -> Array:
        """The errors of ``count`` modes at the points, in their order.

        The list may end early once it has an error above ``enough``.
        """
        results = self._results_by_count.setdefault(count, _TrialResults())
        is_used = self._pod.leading(count)
        truncated = self._pod.reduced.restricted(is_used)
        while len(results.errors) < len(self.points) and results.errors.max(initial=0.0) <= enough:
            start = len(results.errors)
            chunk = slice(start, start + _FIELDS_AT_A_TIME)
            solutions = self._training_set.solve_reduced(truncated, self.points[chunk])

            pod_weights = np.zeros_like(self._references[chunk])
            pod_weights[:, is_used] = solutions.unknowns
            differences = self._pod.as_unknowns_of_space(pod_weights) - self._references[chunk]
            errors = self._field_peaks(differences) / self._sizes[chunk]

            results.signs = np.append(results.signs, solutions.signs)
            errors[_is_beyond_a_pole(results.signs)[chunk]] = np.inf
            errors[np.isnan(errors)] = np.inf
            results.errors = np.append(results.errors, errors)
        return results.errors

    def fewest_passing(self, allowed: float, failing: int) -> int:
        """The least number of modes above ``failing`` that passes, by a rough bisection."""
        passing = self.most_modes
        while passing - failing > max(1, passing // _COUNT_RESOLUTION):
            middle = (failing + passing) // 2
            if self.errors(middle, enough=allowed).max() <= allowed:
                passing = middle
            else:
                failing = middle
        return passing

    def _field_peaks(self, unknowns: Array) -> Array:
        """The max norm of the field for each row of the space's unknowns."""
        rows = self._space.system.rows
        peaks = np.empty(len(unknowns))
        for start in range(0, len(unknowns), _FIELDS_AT_A_TIME):
            chunk = slice(start, start + _FIELDS_AT_A_TIME)
            peaks[chunk] = rows.peaks(self._space.fields(unknowns[chunk]))
        return peaks


def _is_beyond_a_pole(signs: Array) -> Array:
    """Whether each sign of a determinant differs from the first real one.

    Between two points with different signs the model has a pole, however small its errors at both.
    """
    is_real = ~np.isnan(signs)
    first_real_sign = signs[is_real.argmax()]
    return is_real & (signs != first_real_sign)
