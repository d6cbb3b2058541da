"""What the parameters do to the arrays that forms read: constants, functions and the mesh.

Looking at these arrays is much cheaper than assembling. It tells which parameters can reach a
form at all, and often how: a callable that fills a material's cells adds one term.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base.arrays import Array, largest
from ..base.parallel import Comm, concatenated
from ..base.petsc import MPI
from ..separated.chebyshev import fit_series
from ..separated.factors import Factor
from ..separated.scanning import scan_points
from ..separated.separated import Separated
from ..separated.sparse_grid import anchor
from .targets import ArrayKey, ConditionKey, Targets

_ROUND_OFF = 1e-12  # the relative error up to which terms count as an array's exact separation
_WITNESSES = 9  # of a fitted series; few, as each runs all callables, and a scan checks the result


@dataclass(frozen=True)
class Input:
    """An array that parameters change.

    Attributes:
        array: This rank's entries, as DOLFINx holds them.
        parameters: The numbers of the parameters that change it.
        terms: This rank's entries as a constant plus one term for each of those parameters. None
            if the array is no such sum.
    """

    array: Array
    parameters: list[int]
    terms: Separated | None


def survey_inputs(
    targets: Targets,
    arrays: Mapping[ArrayKey, Array],
    comm: Comm,
) -> dict[ArrayKey, Input]:
    """Find which of these arrays the parameters change, and how. The targets are borrowed.

    Each parameter is first moved alone, which suggests a sum of terms for each array. A scan of the
    box then tests those sums. Collective.
    """
    box = targets.box
    base_point = anchor(box)
    targets.set(base_point)
    watched = {
        key: _WatchedArray(array, targets, base_point, comm) for key, array in arrays.items()
    }
    if not watched or not box.names:
        return {}

    (inner_point,) = box.sample(np.random.default_rng(3), 1)
    for k in range(len(box.names)):
        values = np.array([box.low[k], box.high[k], inner_point[k]])
        _vary_alone(k, values, base_point, targets, watched)
    for array in watched.values():
        array.sum_terms()

    # All parameters move at once here, which shows what they do together, and narrow features.
    for point in scan_points(box):
        targets.set(point)
        for array in watched.values():
            array.test_at(point)

    changing = {key: array for key, array in watched.items() if array.parameters}
    # Functions of a mixed space share their memory, so one cannot be set without the others.
    read_by_forms = [arrays[key] for key in changing if not isinstance(key, ConditionKey)]
    with_terms = not _share_memory(read_by_forms, comm)
    return {key: array.as_input(with_terms) for key, array in changing.items()}


class _WatchedArray:
    """Follows one array while the parameters move, and guesses its separated terms.

    It is made with the targets set to ``base_point``. Reading the array is collective.

    Attributes:
        base: All ranks' entries at the base point.
        parameters: The parameters that have been seen to change the array.
    """

    def __init__(self, array: Array, targets: Targets, base_point: Array, comm: Comm) -> None:
        self._array = array
        self._targets = targets
        self._base_point = base_point
        self._arity = len(base_point)
        self._comm = comm

        self.base = self.read()
        self.parameters: list[int] = []
        sizes = comm.allgather(array.size)
        self._start = sum(sizes[: comm.rank])
        self._end = self._start + array.size

        # Both are None once the array is known to be no sum of terms in single parameters.
        self._single_terms: list[Separated] | None = []
        self._sum: Separated | None = None

    def read(self) -> Array:
        """A copy of all ranks' current entries."""
        return concatenated(self._comm, self._array.flatten())

    def has_changed(self) -> bool:
        """Whether the current entries differ from ``base`` on any rank."""
        local_base = self.base[self._start : self._end]
        differs = not np.array_equal(self._array.ravel(), local_base)
        return self._comm.allreduce(differs, MPI.LOR)

    def add_parameter(self, k: int, values: Array, samples: Array) -> None:
        """Record that parameter ``k`` changes the array: to a row of ``samples`` at each value."""
        self.parameters.append(k)
        if self._single_terms is None:
            return
        term = self._single_term(k, values, samples)
        if term is None:
            self._single_terms = None
        else:
            self._single_terms.append(term)

    def sum_terms(self) -> None:
        """Add up the parameters' terms, and the constant with which they give ``base``."""
        if not self.parameters or self._single_terms is None:
            return
        size = len(self.base)
        varying = Separated.sum(self._arity, size, self._single_terms)
        constant = self.base - varying(self._base_point[None])[0]
        # Where a callable overwrites an entry there is no constant, and round-off must make none.
        constant[np.abs(constant) <= _ROUND_OFF * np.abs(self.base)] = 0
        constant_term = Separated.term(self._arity, constant)
        self._sum = Separated.sum(self._arity, size, [constant_term, varying])

    def test_at(self, point: Array) -> None:
        """Give up what the array contradicts, with the targets set to this point."""
        if not self.parameters:
            if self.has_changed():  # no parameter does that alone, so any may take part
                self.parameters = list(range(self._arity))
        elif self._sum is not None and not _agrees(self._sum, point, self.read()):
            self._sum = None

    def as_input(self, with_terms: bool) -> Input:
        """What has been learnt of the array, for this rank's entries."""
        if self._sum is None or not with_terms:
            return Input(self._array, self.parameters, None)
        local_vectors = self._sum.vectors[:, np.arange(self._start, self._end)]
        terms = Separated(self._sum.coefficients, local_vectors)
        return Input(self._array, self.parameters, terms)

    def _single_term(self, k: int, values: Array, samples: Array) -> Separated | None:
        """What parameter ``k`` adds to the array, if that is one vector times a function of it."""
        if not np.isfinite(samples).all():
            return None
        reached = np.flatnonzero((samples != self.base).any(axis=0))
        samples = np.vstack([samples, self.base])[:, reached]
        values = np.append(values, self._base_point[k])

        factor = Factor(k)
        slope = _common_slope(samples, values)
        if slope is None:
            # The array is not affine in the parameter. It may be so in its own liveliest entry,
            # and then that entry is the function.
            pivot = np.ptp(samples, axis=0).argmax()
            slope = _common_slope(samples, samples[:, pivot])
            if slope is None:
                return None
            try:
                factor = self._entry_as_factor(reached[pivot], k)
            except ValueError:
                return None  # sampling the assembled forms will say what is wrong

        vector = np.zeros(len(self.base))
        vector[reached] = slope
        return Separated.term(self._arity, vector, (factor,))

    def _entry_as_factor(self, entry: int, k: int) -> Factor:
        """One entry of the array, as a Chebyshev series in parameter ``k``."""
        parameter = self._targets.box.parameters[k]
        function = partial(self._entry_along, entry, k)
        return Factor(k, fit_series(function, parameter, "", _WITNESSES))

    def _entry_along(self, entry: int, k: int, values: Array) -> Array:
        """One entry of the array, at each of these values of parameter ``k``."""
        entries = np.empty(len(values))
        for i, value in enumerate(values):
            self._targets.set(_with_value(self._base_point, k, value))
            entries[i] = self.read()[entry]
        return entries


def _vary_alone(
    k: int,
    values: Array,
    base_point: Array,
    targets: Targets,
    watched: Mapping[ArrayKey, _WatchedArray],
) -> None:
    """Give parameter ``k`` these values, and tell each array that changes about it."""
    changes: list[dict[ArrayKey, Array]] = []
    for value in values:
        targets.set(_with_value(base_point, k, value))
        changes.append({key: array.read() for key, array in watched.items() if array.has_changed()})

    for key, array in watched.items():
        if any(key in changed for changed in changes):
            samples = np.array([changed.get(key, array.base) for changed in changes])
            array.add_parameter(k, values, samples)


def _with_value(point: Array, k: int, value: float) -> Array:
    """A copy of a point, with another value of parameter ``k``."""
    moved = point.copy()
    moved[k] = value
    return moved


def _common_slope(samples: Array, levels: Array) -> Array | None:
    """The slope for which ``samples[i] = constant + levels[i] * slope``; None if there is none."""
    low = levels.argmin()
    high = levels.argmax()
    slope = (samples[high] - samples[low]) / (levels[high] - levels[low])
    gap = samples[low] + np.outer(levels - levels[low], slope) - samples
    if largest(gap) <= _ROUND_OFF * largest(samples):
        return slope
    return None


def _agrees(terms: Separated, point: Array, exact: Array) -> bool:
    """Whether terms give each entry of an array at one point, but for round-off."""
    gap = np.abs(terms(point[None])[0] - exact)
    is_close = gap <= _ROUND_OFF * np.abs(exact)  # which a NaN is not
    doubtful = np.flatnonzero(~is_close)

    # Entries in which terms cancel are judged, more strictly, by the size of those terms.
    weights = np.abs(terms.coefficients(point[None])[0])
    term_sizes = weights @ abs(terms.by_entry[:, doubtful])
    return bool((gap[doubtful] <= _ROUND_OFF / 10 * term_sizes).all())


def _share_memory(arrays: list[Array], comm: Comm) -> bool:
    """Whether any two of these arrays may overlap, on any rank. Collective."""
    pairs = itertools.combinations(arrays, 2)
    overlap = any(np.may_share_memory(*pair) for pair in pairs)
    return comm.allreduce(overlap, MPI.LOR)
