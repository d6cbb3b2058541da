"""The few points of a box at which every trained model is checked first."""

import numpy as np

from ..base.arrays import Array
from .parameters import Box


def check_points(box: Box) -> Array:
    """Up to four corners, then four samples for one parameter or eight for more. Seeded."""
    rng = np.random.default_rng(2)
    sample_count = 4 * min(len(box.names), 2)
    return np.vstack([box.corners(rng, 4), box.trials(rng, sample_count)])
