"""Looking for parameter values at which coupled parts turn singular, although no part does."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.parallel import summed
from .coupler import Coupler
from .structure.part import Part
from .structure.structure import Structure

_RTOL = 1e-4  # of GMRES: only signs and orders of magnitude are wanted
_POLE = 1e4  # a response so many times its usual size is taken for a pole
_BISECTIONS = 30  # which shrink a segment by a factor of 1e9
_POINTS_ON_A_LINE = 17  # at which a line is scanned for peaks
_MOST_AXES = 4  # up to so many parameters, each also gets a line of its own
_PEAK = 1.5  # times the least on its line, from which a local maximum is looked into
_GOLDEN_SECTIONS = 24  # which shrink a segment by a factor of 1e5
_GOLDEN = (3 - 5**0.5) / 2  # the shorter share of a golden section
_INVERSE_ITERATIONS = 4  # few, since near a pole one eigenvalue dwarfs the others


def require_no_resonance(coupler: Coupler, untrained: Structure, points: Array) -> None:
    """Refuse a box inside which the interface matrix Sigma is singular. Collective.

    A simple resonance changes a sign between two of the ``points``. A double one changes none, so
    if a part can have any, the size of ``Sigma^-1`` is also followed along lines through the box.
    """
    if any(_softens(part) for part in untrained.parts):
        for start, end in _lines_through_box(coupler.structure):
            _require_bounded_inverse(coupler, start, end)
    responses = np.array([_response(coupler, point) for point in points])
    if responses.min() < 0 < responses.max():
        _require_no_pole(coupler, points[responses.argmin()], points[responses.argmax()])


def _response(coupler: Coupler, point: Array) -> float:
    """``1^T Sigma^-1 1``, which changes sign where the coupled system passes a resonance."""
    solver = coupler.schwarz
    system = solver.system_at(point)
    ones = np.ones(len(solver.operator.fixed))
    return float(summed(coupler.comm, solver.solve_for(system, ones, False, _RTOL).sum()))


def _require_no_pole(coupler: Coupler, negative: Array, positive: Array) -> None:
    """Bisect a change of the response's sign. At a zero it shrinks, and at a pole it grows."""
    usual = max(abs(_response(coupler, point)) for point in (negative, positive))
    for _ in range(_BISECTIONS):
        middle = (negative + positive) / 2
        response = _response(coupler, middle)
        if abs(response) > _POLE * usual:
            raise _resonance(coupler, middle)
        if abs(response) < 1e-3 * usual and np.allclose(negative, positive, rtol=1e-4):
            return
        if response < 0:
            negative = middle
        else:
            positive = middle


def _softens(part: Part) -> bool:
    """Whether a term takes stiffness away, as inertia does in a wave problem."""
    system = part.system
    if system is None:
        if part.body.equations is None:
            return False
        system = part.body.equations.whole()
    theta = system.operator.coefficients(system.dofs.box.corners(np.random.default_rng(0), 8))
    diagonals = system.interior.diagonals
    net = np.asarray(diagonals.sum(axis=1)).ravel()
    gross = np.asarray(abs(diagonals).sum(axis=1)).ravel()
    # The diagonal of an advection term has both signs, and that of a mass only one.
    return bool((theta * net < -0.5 * np.abs(theta) * gross).any())


def _lines_through_box(structure: Structure) -> list[tuple[Array, Array]]:
    """The ends of the box's diagonal and, with few parameters, of its axes through the centre."""
    box = structure.box
    lines = [(box.low, box.high)]
    if 1 < len(box.names) <= _MOST_AXES:
        rng = np.random.default_rng(0)
        for k in range(len(box.names)):
            start, end = box.corners(rng, 2, np.array([k]))
            lines.append((start, end))
    return lines


def _require_bounded_inverse(coupler: Coupler, start: Array, end: Array) -> None:
    """Scan a line for peaks of ``Sigma^-1``, and close in on each."""
    points = np.linspace(start, end, _POINTS_ON_A_LINE)
    sizes = np.array([_inverse_norm(coupler, point) for point in points])
    padded = np.pad(sizes, 1)
    is_local_maximum = (sizes >= padded[:-2]) & (sizes >= padded[2:])
    for i in np.flatnonzero(is_local_maximum & (sizes > _PEAK * sizes.min())).tolist():
        before = points[max(i - 1, 0)]
        after = points[min(i + 1, len(points) - 1)]
        _require_finite_peak(coupler, before, after, usual=np.median(sizes))


def _require_finite_peak(coupler: Coupler, left: Array, right: Array, usual: float) -> None:
    """Golden section search for the largest ``Sigma^-1`` between two points."""
    best = left + _GOLDEN * (right - left)
    largest_size = _inverse_norm(coupler, best)
    for _ in range(_GOLDEN_SECTIONS):
        mirrored = left + right - best
        size = _inverse_norm(coupler, mirrored)
        if size > largest_size:
            worse = best
            best = mirrored
            largest_size = size
        else:
            worse = mirrored
        if largest_size > _POLE * usual:
            raise _resonance(coupler, best)
        # The worse of the two inner points becomes the end on its side.
        if np.linalg.norm(worse - left) < np.linalg.norm(best - left):
            left = worse
        else:
            right = worse


def _inverse_norm(coupler: Coupler, point: Array) -> float:
    """The size of the largest eigenvalue of ``Sigma^-1``, roughly, by inverse iteration."""
    solver = coupler.schwarz
    system = solver.system_at(point)
    rng = np.random.default_rng(coupler.comm.rank)
    vector = rng.standard_normal(len(solver.operator.fixed))
    for _ in range(_INVERSE_ITERATIONS):
        try:
            vector = solver.solve_for(system, vector, False, _RTOL)
        except (ValueError, ConvergenceError):
            raise _resonance(coupler, point) from None
        size = float(np.sqrt(summed(coupler.comm, vector @ vector)))
        vector /= size or 1.0
    return size


def _resonance(coupler: Coupler, point: Array) -> ValueError:
    return ValueError(
        f"the coupled system turns singular near {coupler.structure.box.describe(point)}, inside "
        "the parameter box: that is a resonance, or buckling; narrow the ranges to one side of it"
    )
