"""Trying coupled surrogates over the parameter box. The coupling can amplify their errors."""

import numpy as np

from ..base.arrays import Array, largest
from ..problem.vanishing import LoadSizes
from ..results.differences import search_field_errors
from ..separated.search import WorstPointSearch
from .coupler import CoupledSolution, Coupler
from .resonances import require_no_resonance
from .structure.structure import Structure

_MOST_LANDMARKS = 24
_BETWEEN_LANDMARKS = 2  # a margin, since each landmark stands for a whole decade
_FEW_PLACEMENTS = 16  # with more, each trial already tries a part in many situations
_VANISHING = 1e-3  # share of the largest solution below which the loads may have cancelled


def worst_error(coupler: Coupler, untrained: Structure) -> tuple[float, Array]:
    """The largest estimated error at corners and samples of the box, and its point. Collective."""
    structure = coupler.structure
    points = np.vstack([structure.trials, _at_landmarks(untrained)])
    require_no_resonance(coupler, untrained, points)

    errors_at = _EstimatedErrors(coupler, untrained)
    errors = errors_at(points)
    errors[len(structure.trials) :] *= _BETWEEN_LANDMARKS
    search = WorstPointSearch(structure.box, np.random.default_rng(5))
    search.record(points, errors)
    if coupler.outputs.domain.field_names and len(structure.layout) <= _FEW_PLACEMENTS:
        search_field_errors(search, errors_at, enough=structure.tol)
    return search.worst_error, search.worst_point


class _EstimatedErrors:
    """Estimates the error of the worst field at points of the box.

    Where the loads cancel, the solution is round-off, and its relative error is discounted.
    """

    def __init__(self, coupler: Coupler, untrained: Structure) -> None:
        self._coupler = coupler
        self._untrained = untrained
        self._largest_trace = 0.0  # of all solutions so far

    def __call__(self, points: Array) -> Array:
        coupler = self._coupler
        tol = coupler.structure.tol
        names = list(coupler.outputs.domain.shapes)
        errors = np.zeros(len(points))
        sizes = np.zeros(len(points))
        for i, point in enumerate(points):
            solution = coupler.solve(point, {})
            errors[i] = solution.error_estimate(names, often=False)
            sizes[i] = self._largest_trace_of(solution)
        self._largest_trace = max(self._largest_trace, sizes.max())

        is_tiny = sizes <= _VANISHING * self._largest_trace
        for i in np.flatnonzero((errors > tol) & is_tiny).tolist():
            errors[i] *= _share_of_load_left(self._untrained, points[i], tol / 10)
        return errors

    def _largest_trace_of(self, solution: CoupledSolution) -> float:
        traces = solution.local_solutions.traces
        return max(largest(traces(members)) for members in self._coupler.structure.members)


def _at_landmarks(structure: Structure) -> Array:
    """Points of the model's box at which all placements of one part stand at a landmark."""
    box = structure.box
    parameter_count = len(box.names)
    rng = np.random.default_rng(3)
    points = []
    for part, members in zip(structure.parts, structure.members, strict=True):
        if part.system is None:
            continue
        own_box = part.system.trial_box
        landmarks = own_box.at_landmarks(rng, _MOST_LANDMARKS, np.arange(len(own_box.names)))
        by_slot = structure.layout.with_frozen(box.sample(rng, len(landmarks)))
        by_slot[:, structure.slots(members)] = landmarks[:, None]
        points += list(np.clip(by_slot[:, :parameter_count], box.low, box.high))
    stride = 1 + len(points) // (_MOST_LANDMARKS + 1)
    kept = points[::stride]
    return np.reshape(kept, (len(kept), parameter_count))


def _share_of_load_left(structure: Structure, point: Array, tol: float) -> float:
    """1, or less where the loads cancel so nearly that the solution is mostly round-off."""
    actual = 0.0
    floor = 0.0
    for part, members in zip(structure.parts, structure.members, strict=True):
        if part.system is not None and len(part.system.load):
            values = structure.local_values(point, members)
            sizes = LoadSizes(part.system, tol)
            actual = max(actual, largest(sizes.actual(values)))
            floor = max(floor, largest(sizes.floor(values)))
    return min(actual / floor, 1.0) if floor else 1.0
