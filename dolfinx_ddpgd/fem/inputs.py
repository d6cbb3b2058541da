"""What the parameters do to the arrays that forms read: constants, functions and the mesh.

Looking at these arrays is much cheaper than assembling. It tells which parameters can reach a
form at all, and often how: a callable that fills a material's cells adds one term.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arguments import listed
from ..base.arrays import Array, largest
from ..base.parallel import Comm, concatenated
from ..base.petsc import MPI
from ..separated.chebyshev import fit_series
from ..separated.coefficients import Factor
from ..separated.sampling import anchor
from ..separated.scanning import scan_points
from ..separated.separated import Separated
from .targets import Targets

_ROUND_OFF = 1e-12
_WITNESSES = 9  # few, because each calls all callables, and the scan checks the result


@dataclass(frozen=True)
class Input:
    """An array that parameters change.

    Attributes:
        array: This rank's entries, as DOLFINx holds them.
        parameters: Those that change it.
        terms: These entries, if they are a constant plus one term for each parameter.
    """

    array: Array
    parameters: list[int]
    terms: Separated | None


class _Watch:
    """Follows one array. Every call is collective."""

    def __init__(self, array: Array, comm: Comm) -> None:
        self.array, self._comm = array, comm
        self.base = self.read()
        self.parameters: list[int] = []
        self.terms: list[Separated] | None = []
        sizes = comm.allgather(array.size)
        start = sum(sizes[: comm.rank])
        self.own = np.arange(start, start + array.size)

    def read(self) -> Array:
        """All ranks' entries."""
        return concatenated(self._comm, self.array.flatten())

    def changed(self) -> bool:
        own = self.base[self.own[0] : self.own[-1] + 1] if len(self.own) else self.own
        return self._comm.allreduce(not np.array_equal(self.array.ravel(), own), MPI.LOR)


def survey(targets: Targets, arrays: Mapping[Any, Array], comm: Comm) -> dict[Any, Input]:
    """Those of the arrays that change, by the same keys. The targets are borrowed. Collective."""
    box, centre = targets.box, anchor(targets.box)
    targets.set(centre)
    watches = {key: _Watch(array, comm) for key, array in arrays.items()}
    if not watches or not len(centre):
        return {}
    inner = box.sample(np.random.default_rng(3), 1)[0]
    for k in range(len(centre)):
        values = np.array([box.low[k], box.high[k], inner[k]])
        seen: list[dict[Any, Array]] = []
        for value in values:
            targets.set(np.where(np.arange(len(centre)) == k, value, centre))
            seen.append({key: w.read() for key, w in watches.items() if w.changed()})
        for key, watch in watches.items():
            if any(key in found for found in seen):
                watch.parameters.append(k)
                samples = np.array([found.get(key, watch.base) for found in seen])
                _add_term(watch, targets, k, values, samples)
    sums = {key: _with_constant(w, centre) for key, w in watches.items() if w.parameters}
    # All parameters move at once here, which shows what they do together, and narrow features.
    for point in scan_points(box):
        targets.set(point)
        for key, watch in watches.items():
            if not watch.parameters and watch.changed():
                watch.parameters, sums[key] = list(range(len(centre))), None
            elif (terms := sums.get(key)) is not None and not _agrees(terms, point, watch.read()):
                sums[key] = None
    # Functions of a mixed space share their memory, so one cannot be set without the others.
    read_by_forms = [arrays[key] for key in sums if not isinstance(key, int)]  # no conditions
    pairs = itertools.combinations(read_by_forms, 2)
    shared = comm.allreduce(any(np.may_share_memory(*pair) for pair in pairs), MPI.LOR)
    inputs = {}
    for key, terms in sums.items():
        own = None
        if terms is not None and not shared:
            own = Separated(terms.coefficients, terms.vectors[:, watches[key].own])
        inputs[key] = Input(arrays[key], watches[key].parameters, own)
    return inputs


def order_notes(targets: Targets, arrays: Mapping[Any, Array], comm: Comm, who: str) -> list[str]:
    """A warning, if the callables give something else when they run backwards. Collective.

    Raises:
        ValueError: If what they give depends on the values that they were called with before.
    """
    if not targets.callables:
        return []
    point, *earlier = targets.box.sample(np.random.default_rng(9), 3)

    def state(before: Array, backwards: bool = False) -> list[Array]:
        targets.set(before, backwards)
        targets.set(point, backwards)
        return [array.copy() for array in arrays.values()]

    def differ(first: list[Array], second: list[Array]) -> bool:
        pairs = zip(first, second, strict=True)
        alike = all(
            np.allclose(a, b, 1e-9, 1e-13 * largest(np.nan_to_num(a)), True) for a, b in pairs
        )
        return comm.allreduce(not alike, MPI.LOR)

    names = listed([targets.box.names[k] for k in targets.callables])
    forwards = state(earlier[0])
    if differ(forwards, state(earlier[1])):
        raise ValueError(
            f"{who}: what the callables of {names} set depends on their earlier calls, so it is no "
            "function of the parameters. If one reads what another sets, change their order in "
            "the dictionary; and let none draw random numbers or keep a running value"
        )
    try:
        matters = len(targets.callables) > 1 and differ(forwards, state(earlier[0], True))
    except Exception:  # one of them needs another to run first
        matters = True
    note = (
        f"the order of the callables of {names} matters: one reads or overwrites what another "
        "sets. They run once each, in the order of the dictionary; check that this is meant"
    )
    return [note] if matters else []


def frozen_items(
    forms: list[Any], targets: Targets, inputs: Mapping[Any, Input]
) -> tuple[str, ...]:
    """The constants and functions that forms read and no parameter changes, for a summary."""
    read = dict.fromkeys(i for form in forms for i in (*form.constants(), *form.coefficients()))
    return tuple(_described(i) for i in read if i not in targets.constants and i not in inputs)


def _described(item: Any) -> str:
    if hasattr(item, "x"):
        element = item.function_space.ufl_element()
        family = "DG" if getattr(element, "discontinuous", False) else element.family_name
        return f'Function "{item.name}" in {family}{element.embedded_superdegree}'
    numbers = ", ".join(f"{number:.6g}" for number in np.ravel(item.value)[:9])
    return f"Constant ({numbers})" if item.ufl_shape else f"Constant {numbers}"


def _add_term(watch: _Watch, targets: Targets, k: int, values: Array, samples: Array) -> None:
    """Note what parameter k adds, if that is one vector times a function of it."""
    if watch.terms is None or not np.isfinite(samples).all():
        watch.terms = None
        return
    centre = anchor(targets.box)
    reached = np.flatnonzero((samples != watch.base).any(axis=0))
    samples, values = np.vstack([samples, watch.base])[:, reached], np.append(values, centre[k])
    pivot = np.ptp(samples, axis=0).argmax()

    def explained_by(levels: Array) -> Array | None:
        low, high = levels.argmin(), levels.argmax()
        slope = (samples[high] - samples[low]) / (levels[high] - levels[low])
        gap = samples[low] + np.outer(levels - levels[low], slope) - samples
        return slope if largest(gap) <= _ROUND_OFF * largest(samples) else None

    def at_pivot(points: Array) -> Array:
        levels = np.empty(len(points))
        for i, value in enumerate(points):
            targets.set(np.where(np.arange(len(centre)) == k, value, centre))
            levels[i] = watch.read()[reached[pivot]]
        return levels

    factor, slope = Factor(k), explained_by(values)
    if slope is None and (slope := explained_by(samples[:, pivot])) is not None:
        try:
            factor = Factor(k, fit_series(at_pivot, targets.box.parameters[k], "", _WITNESSES))
        except ValueError:
            slope = None  # sampling the assembled forms will say what is wrong
    if slope is None:
        watch.terms = None
        return
    vector = np.zeros(len(watch.base))
    vector[reached] = slope
    watch.terms.append(Separated.term(len(centre), vector, (factor,)))


def _with_constant(watch: _Watch, centre: Array) -> Separated | None:
    if watch.terms is None:
        return None
    varying = Separated.sum(len(centre), len(watch.base), watch.terms)
    constant = watch.base - varying(centre[None])[0]
    # Where a callable overwrites an entry there is no constant, and round-off must not make one.
    constant[np.abs(constant) <= _ROUND_OFF * np.abs(watch.base)] = 0
    terms = [Separated.term(len(centre), constant), varying]
    return Separated.sum(len(centre), len(watch.base), terms)


def _agrees(terms: Separated, point: Array, exact: Array) -> bool:
    gap = np.abs(terms(point[None])[0] - exact)
    off = np.flatnonzero(~(gap <= _ROUND_OFF * np.abs(exact)))
    # Entries in which terms cancel are judged by the size of those terms.
    sizes = np.abs(terms.coefficients(point[None])[0]) @ abs(terms.by_entry[:, off])
    return bool((gap[off] <= _ROUND_OFF / 10 * sizes).all())
