"""Separating a vector that can only be sampled, such as a matrix assembled on a moving mesh.

The vector is interpolated on a sparse grid, which is widened until fresh samples agree with it.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from .parameters import Box
from .scanning import GOOD, Hints, Miss, Sampler, Scale, amplitude, worst_of
from .separated import Separated
from .sparse_grid import HOPELESS, SparseGrid, anchor

# How often a grid that fails on fresh samples is widened. Each time multiplies its samples.
_MOST_WIDENINGS = 3


def separate_by_sampling(
    sample: Sampler, box: Box, varied: list[int], scale_of: Scale, hints: Hints
) -> tuple[Separated, Miss]:
    """Separate a vector in the ``varied`` parameters, and try the result on fresh samples.

    Returns:
        The separated vector, and its worst error at those samples.
    """
    if hints.normalise:
        return _separate_normalised(sample, box, varied, scale_of, hints)

    rng = np.random.default_rng(7)
    typical_points = np.vstack([box.corners(rng, 2), box.sample(rng, 4), *hints.witnesses])
    grid = SparseGrid(sample, box, varied, scale_of, typical_points)
    for witness in hints.witnesses:
        for k in varied:
            grid.pursue(k, witness[k])

    widenings = 0
    while True:
        grid.refine()
        separated = grid.separated()
        corners = box.corners(rng, 4, np.array(varied))
        fresh_points = np.vstack([corners, box.sample(rng, 8), *hints.witnesses])
        miss = worst_of(Miss(grid.error(separated, point), point) for point in fresh_points)
        if miss.error < GOOD or widenings == _MOST_WIDENINGS:
            return separated, miss
        if not grid.widen(miss.error):
            return separated, miss
        widenings += 1


def _separate_normalised(
    sample: Sampler, box: Box, varied: list[int], scale_of: Scale, hints: Hints
) -> tuple[Separated, Miss]:
    """Separate a vector divided by its amplitude, so that its small values keep their digits."""
    size = amplitude(sample, box, anchor(box), varied)

    def sample_normalised(point: Array) -> Array:
        return sample(point) / size(point[None])[0]

    other_hints = replace(hints, normalise=False)
    normalised, miss = separate_by_sampling(sample_normalised, box, varied, scale_of, other_hints)
    return normalised.times(size), miss


def without_formulas(separated: Separated, box: Box) -> Separated:
    """A separated vector made of one-parameter factors alone, as collocation grids need it."""
    if not separated.coefficients.formulas:
        return separated

    def sample(point: Array) -> Array:
        return separated(point[None])[0]

    # An entry's error counts against its terms at the centre, unless they all but vanish there.
    sizes = np.abs(separated.coefficients(box.centre)[0]) @ abs(separated.vectors)
    sizes = np.maximum(sizes, 1e-6 * sizes.max())
    varied = separated.coefficients.used.tolist()
    sampled, miss = separate_by_sampling(sample, box, varied, Scale(lambda _: sizes), Hints())
    if miss.error > HOPELESS / 10:
        raise ConvergenceError(
            f"the forms are no sum of products of one-parameter factors: the best is off "
            f"by {miss.error:.1e} at {box.describe(miss.point)}; leave method out"
        )
    return sampled
