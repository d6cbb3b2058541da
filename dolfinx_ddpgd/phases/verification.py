"""Trying coupled surrogates over the parameter box."""

import numpy as np

from ..base.arrays import Array, largest
from ..base.parallel import (
    summed,
)
from ..local.full_order import FullOrder
from ..structure.structure import Structure
from .online import Online


def worst_error(online: Online, untrained: Structure) -> tuple[float, Array]:
    """The largest estimated error at corners and samples of the box, and where it is."""
    points = online.structure.trials
    errors, sizes, responses = [], [], []
    for point in points:
        result = online.solve(point, {})
        errors.append(online.error(result, often=False))
        sizes.append(largest(result.coupled.traces))
        responses.append(_response(online, point))
    if min(responses) < 0 < max(responses):
        _require_no_pole(online, points[np.argmin(responses)], points[np.argmax(responses)])
    for i in np.flatnonzero(np.array(errors) > online.structure.tol):
        if sizes[i] <= 1e-3 * max(sizes):
            errors[i] *= _load_left(untrained, points[i], online.structure.tol / 10)
    return max(errors), points[np.argmax(errors)]


def _load_left(structure: Structure, point: Array, tol: float) -> float:
    """1, or less where the loads cancel so nearly that the field is mostly round-off."""
    left = floor = 0.0
    for part, members in zip(structure.parts, structure.members, strict=True):
        if isinstance(part.solver, FullOrder) and len(load := part.solver.system.load):
            values = np.unique(structure.local_values(point, members), axis=0)
            left = max(left, largest(load(values)))
            floor = max(floor, largest(load.coefficients.least(values, tol) @ abs(load.vectors)))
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
            raise ValueError(
                f"the coupled system turns singular near {online.structure.box.describe(middle)}, "
                "inside the parameter box; narrow the ranges to one side of that"
            )
        if abs(response) < 1e-3 * start and np.allclose(negative, positive, rtol=1e-4):
            return
        negative, positive = (middle, positive) if response < 0 else (negative, middle)
