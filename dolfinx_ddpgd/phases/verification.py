"""Trying coupled surrogates over the parameter box."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import ConvergenceError
from ..base.parallel import summed
from ..pgd.full_order import FullOrder
from ..problem.system import SeparatedSystem
from ..problem.vanishing import LoadSizes
from ..results.coupled import ByTraces, Coupled
from ..schwarz.structure.part import Part
from ..schwarz.structure.structure import Structure
from ..separated.parameters import Box
from ..separated.trials import fresh_points, neighbours
from .online import Online

_SCAN, _MOST_AXES = 17, 4  # points along a line through the box, and lines along single parameters
_MOST_LANDMARKS = 24
_BETWEEN_LANDMARKS = 2  # a margin, since each stands for a whole decade
_FEW_PLACEMENTS = 16  # with more, each trial already tries a part in many situations
_FRESH = 36  # further points at which fields are tried
_CLIMBS, _NEIGHBOURS = 2, 12  # rounds of so many points near the worst ones
_GOLDEN = (3 - 5**0.5) / 2


def worst_error(online: Online, untrained: Structure) -> tuple[float, Array]:
    """The largest estimated error at corners and samples of the box, and where it is."""
    structure, largest_trace = online.structure, 0.0

    def errors_at(points: Array) -> Array:
        nonlocal largest_trace
        errors, sizes = np.zeros((2, len(points)))
        for i, point in enumerate(points):
            result = online.solve(point, {})
            errors[i] = online.error(result, list(structure.shapes), often=False)
            sizes[i] = _largest_trace(result.coupled)
        largest_trace = max(largest_trace, sizes.max())
        vanishing = (errors > structure.tol) & (sizes <= 1e-3 * largest_trace)
        errors[vanishing] *= [
            _load_left(untrained, point, structure.tol / 10) for point in points[vanishing]
        ]
        return errors

    points = np.vstack([structure.trials, _at_landmarks(untrained)])
    if any(map(_softens, untrained.parts)):
        _require_no_resonance(online)
    responses = [_response(online, point) for point in points]
    if min(responses) < 0 < max(responses):
        _require_no_pole(online, points[np.argmin(responses)], points[np.argmax(responses)])
    errors = errors_at(points)
    errors[len(structure.trials) :] *= _BETWEEN_LANDMARKS
    if structure.field_names and len(structure.layout.part) <= _FEW_PLACEMENTS:
        points, errors = _searched(errors_at, structure.box, points, errors, structure.tol)
    return float(errors.max()), points[np.argmax(errors)]


def worst_field_error(online: Online, system: SeparatedSystem, enough: float) -> float:
    """The largest estimated error in the fields of a model with ports, reduced from ``system``."""
    structure = online.structure
    loads = LoadSizes(system, structure.tol / 10)

    def errors_at(points: Array) -> Array:
        found = [online.error(online.solve(p, {}), structure.field_names) for p in points]
        # Where the loads vanish, a field is round-off.
        return np.array(found) / loads.allowance(points)

    points = structure.trials
    _, errors = _searched(errors_at, system.trial_box, points, errors_at(points), enough)
    return largest(errors)


def _searched(
    errors_at: Callable[[Array], Array], box: Box, points: Array, errors: Array, enough: float
) -> tuple[Array, Array]:
    """These points and errors, with fresh points added and then neighbours of the worst.

    Modes are chosen for the unknown, and a field is worst at other points, which a dozen trials
    can miss. The search stops once it has found an error above ``enough``.
    """
    rng = np.random.default_rng(5)
    for climbs in range(_CLIMBS + 1):
        if errors.max() > enough or not box.names:
            break
        if climbs:
            more = neighbours(box, rng, points[np.argsort(-errors)[:3]], _NEIGHBOURS)
        else:
            more = fresh_points(box, rng, _FRESH)
        points, errors = np.vstack([points, more]), np.append(errors, errors_at(more))
    return points, errors


def _at_landmarks(structure: Structure) -> Array:
    """Points of the model's box at which the placements of one part stand at a landmark."""
    box, rng, found = structure.box, np.random.default_rng(3), []
    for part, members in zip(structure.parts, structure.members, strict=True):
        if isinstance(part.solver, FullOrder):
            own = part.solver.system.trial_box
            marks = own.at_landmarks(rng, _MOST_LANDMARKS, np.arange(len(own.names)))
            points = np.zeros((len(marks), len(box.names) + len(structure.layout.frozen)))
            points[:, : len(box.names)] = box.sample(rng, len(marks))
            points[:, structure.slots(members)] = marks[:, None]
            found += list(np.clip(points[:, : len(box.names)], box.low, box.high))
    spaced = found[:: 1 + len(found) // (_MOST_LANDMARKS + 1)]
    return np.reshape(spaced, (len(spaced), len(box.names)))


def _largest_trace(coupled: Coupled) -> float:
    assert isinstance(coupled, ByTraces)
    return max(largest(coupled.traces(members)) for members in coupled.structure.members)


def _load_left(structure: Structure, point: Array, tol: float) -> float:
    """1, or less where the loads cancel so nearly that the field is mostly round-off."""
    left = floor = 0.0
    for part, members in zip(structure.parts, structure.members, strict=True):
        if isinstance(part.solver, FullOrder) and len(part.solver.system.load):
            values, sizes = (
                structure.local_values(point, members),
                LoadSizes(part.solver.system, tol),
            )
            left, floor = (
                max(left, largest(sizes.actual(values))),
                max(floor, largest(sizes.floor(values))),
            )
    return min(left / floor, 1.0) if floor else 1.0


def _response(online: Online, point: Array) -> float:
    """``1^T Sigma^-1 1``, which changes sign where the coupled system passes a resonance."""
    system, ones = online.schwarz.system_at(point), np.ones(len(online.schwarz.operator.fixed))
    return float(summed(online.comm, online.schwarz.solve_for(system, ones, False, 1e-4).sum()))


def _require_no_pole(online: Online, negative: Array, positive: Array) -> None:
    """Close in on a change of sign: at a zero the response shrinks, at a pole it grows."""
    start = max(abs(_response(online, point)) for point in (negative, positive))
    for _ in range(30):
        middle = (negative + positive) / 2
        response = _response(online, middle)
        if abs(response) > 1e4 * start:
            raise _resonance(online, middle)
        if abs(response) < 1e-3 * start and np.allclose(negative, positive, rtol=1e-4):
            return
        negative, positive = (middle, positive) if response < 0 else (negative, middle)


def _softens(part: Part) -> bool:
    """Whether a term takes stiffness away, as inertia does in a wave problem."""
    if not isinstance(part.solver, FullOrder):
        equations = part.body.equations
        return equations is not None and _softens(Part(part.body, FullOrder(equations.whole())))
    system = part.solver.system
    theta = system.operator.coefficients(system.dofs.box.corners(np.random.default_rng(0), 8))
    diagonals = system.interior.diagonals
    net, gross = (np.asarray(d.sum(axis=1)).ravel() for d in (diagonals, abs(diagonals)))
    # The diagonal of an advection term has both signs, and that of a mass only one.
    return bool((theta * net < -0.5 * np.abs(theta) * gross).any())


def _require_no_resonance(online: Online) -> None:
    """Look along lines through the box for a point at which ``Sigma^-1`` grows without bound.

    A double resonance changes no determinant's sign, so only its size shows it.
    """
    box, rng = online.structure.box, np.random.default_rng(0)
    lines = [(box.low, box.high)]
    for k in range(len(box.names) if 1 < len(box.names) <= _MOST_AXES else 0):
        ends = box.corners(rng, 2, np.array([k]))
        lines.append((ends[0], ends[1]))
    for start, end in lines:
        points = np.linspace(start, end, _SCAN)
        sizes = np.array([_inverse_norm(online, point) for point in points])
        padded = np.pad(sizes, 1)
        peaks = (sizes >= padded[:-2]) & (sizes >= padded[2:]) & (sizes > 1.5 * sizes.min())
        for i in np.flatnonzero(peaks).tolist():
            _climb(online, points[max(i - 1, 0)], points[min(i + 1, _SCAN - 1)], np.median(sizes))


def _climb(online: Online, left: Array, right: Array, typical: float) -> None:
    """Golden section search for the largest ``Sigma^-1`` between two points."""
    best = left + _GOLDEN * (right - left)
    most = _inverse_norm(online, best)
    for _ in range(24):
        trial = left + right - best
        size = _inverse_norm(online, trial)
        if size > most:
            best, trial, most = trial, best, size
        if most > 1e4 * typical:
            raise _resonance(online, best)
        if np.linalg.norm(trial - left) < np.linalg.norm(best - left):
            left = trial
        else:
            right = trial


def _inverse_norm(online: Online, point: Array) -> float:
    """The largest eigenvalue of ``Sigma^-1``, roughly, by inverse iteration."""
    solver, comm = online.schwarz, online.comm
    system = solver.system_at(point)
    vector = np.random.default_rng(comm.rank).standard_normal(len(solver.operator.fixed))
    for _ in range(4):
        try:
            vector = solver.solve_for(system, vector, False, 1e-4)
        except (ValueError, ConvergenceError):
            raise _resonance(online, point) from None
        size = float(np.sqrt(summed(comm, vector @ vector)))
        vector /= size or 1.0
    return size


def _resonance(online: Online, point: Array) -> ValueError:
    return ValueError(
        f"the coupled system turns singular near {online.structure.box.describe(point)}, inside "
        "the parameter box: that is a resonance, or buckling; narrow the ranges to one side of it"
    )
