"""How much stiffer the operator is at a point than at the centre of the box, by its diagonal."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.parallel import broadcast
from ..linalg.scaling import relative_diagonals
from .training_set import TrainingSet

# The rows whose diagonal entries are watched. A sample will do, since the result only guides.
_MOST_ROWS = 5000
# With advection a diagonal entry may pass through zero, and callers divide by the ratio.
_LEAST_RATIO = 1e-30


class RatioRange(NamedTuple):
    """The least and the largest ratio over all rows, at each of some points."""

    least: Array
    most: Array


class Stiffening:
    """The ratios of the operator's diagonal at points of the box to that at its centre.

    They tell how well the operator at the centre stands in for another.

    Args:
        training_set: The operators.
        centre_theta: The coefficients at the centre of its box.
    """

    def __init__(self, training_set: TrainingSet, centre_theta: Array) -> None:
        self._training_set = training_set
        # The system keeps one row from each group whose diagonal entries scale together.
        diagonals = training_set.system.relative_diagonals
        stride = 1 + diagonals.shape[1] // _MOST_ROWS
        self._diagonals = relative_diagonals(diagonals[:, ::stride], centre_theta)

    def at(self, points: Array) -> RatioRange:
        """The range of the ratios at each point. Collective."""
        ratios = np.abs(self._training_set.real_theta(points) @ self._diagonals)
        if ratios.size == 0:
            ratios = np.ones((len(points), 1))
        ratios = np.maximum(ratios, _LEAST_RATIO)
        extremes = RatioRange(least=ratios.min(axis=1), most=ratios.max(axis=1))
        return broadcast(self._training_set.system.comm, extremes)
