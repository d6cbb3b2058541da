"""Fresh points at which a reduced model is tried, and the size against which its error counts."""

import numpy as np

from ...base.arrays import Array
from ...local.system import SeparatedSystem
from ...local.vanishing import LoadSizes
from ...parameters import Box


def fresh_points(box: Box, rng: np.random.Generator, count: int) -> Array:
    """Corners, points on faces and edges, and inner points, a third each, in that turn."""
    points = rng.permutation(box.trials(rng, count))
    share_at_ends = np.resize([1.0, 0.5, 0.0], count)[:, None]
    ends = np.where(rng.random(points.shape) < 0.5, box.low, box.high)
    return np.where(rng.random(points.shape) < share_at_ends, ends, points)


def neighbours(box: Box, rng: np.random.Generator, points: Array, count: int) -> Array:
    """Points like these, among which to climb towards the largest error.

    Half have a few values drawn anew, and half lie a short way towards a fresh point.
    """
    near, fresh = np.resize(points, (count, points.shape[1])), fresh_points(box, rng, count)
    near, arity = rng.permutation(near), max(points.shape[1], 1)
    redrawn = np.where(rng.random(near.shape) < max(1 / arity, 0.1), fresh, near)
    nudged = near + 0.2 * rng.random((count, 1)) ** 2 * (fresh - near)
    return np.where(np.arange(count)[:, None] % 2, redrawn, np.clip(nudged, box.low, box.high))


class Sizes:
    """The max norm of a solution, boundary values included.

    Where the loads all but cancel, the solution is round-off. Its size is then raised in
    proportion, to that of a load which is small but real.
    """

    def __init__(self, system: SeparatedSystem, tol: float) -> None:
        self._loads = LoadSizes(system, tol)
        dirichlet = system.dofs.dirichlet
        self._dirichlet = dirichlet.entries(np.unique(dirichlet.vectors.indices))

    def __call__(self, points: Array, peaks: Array) -> Array:
        """For solutions whose free dofs reach ``peaks``. Infinite where the solution is zero."""
        boundary = np.abs(self._dirichlet(points)).max(axis=1, initial=0.0)
        with np.errstate(invalid="ignore"):  # zero times infinity, where there is no load at all
            sizes = np.fmax(peaks * self._loads.allowance(points), boundary)
        return np.where(sizes > 0, sizes, np.inf)


def peaks(fields: Array) -> Array:
    """The max norm of each row."""
    return np.maximum(fields.max(axis=1, initial=0.0), -fields.min(axis=1, initial=0.0))
