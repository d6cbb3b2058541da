"""Where a load all but vanishes, the solution is round-off, and has no relative error to meet."""

import numpy as np

from ..base.arrays import Array
from ..linalg.scaling import row_scales
from .system import SeparatedSystem

# A load is measured by so many random functionals. Unlike a Gram matrix, they keep all digits.
_SKETCH_SIZE = 32
# A sum that is smaller than this share of its terms is their round-off.
_ROUND_OFF = 1e-14


class LoadSizes:
    """The size of a system's load, and the size below which a load is mostly round-off.

    Each row of the load is divided by the matrix's diagonal. It then counts by what it does to the
    solution, and a penalty does not outweigh the rest. Points are the rows of an array.

    Args:
        system: Whose load it is.
        tol: The relative error that is wanted of the solutions.
    """

    def __init__(self, system: SeparatedSystem, tol: float) -> None:
        self._coefficients = system.load.coefficients
        self._tol = tol
        scales = row_scales(system.central_diagonal)
        rng = np.random.default_rng(0)
        self._term_sketches = np.empty((len(system.load), _SKETCH_SIZE))
        for column in self._term_sketches.T:
            functional = rng.standard_normal(len(scales)) / scales
            column[:] = system.load.fastest @ functional
        self._term_sizes = np.linalg.norm(self._term_sketches, axis=1)

    def actual(self, points: Array) -> Array:
        """The load's size at each point."""
        return np.linalg.norm(self._coefficients(points) @ self._term_sketches, axis=1)

    def floor(self, points: Array) -> Array:
        """The size of a load that is small but real, at each point."""
        return self._coefficients.least(points, self._tol) @ self._term_sizes

    def allowance(self, points: Array) -> Array:
        """The factor by which the relative error at each point may exceed the tolerance.

        It is 1, or how many times smaller than the floor the load is. It is infinite where the
        load is zero, or nothing but the round-off of terms that cancel.
        """
        actual = self.actual(points)
        without_cancellation = self._coefficients.gross(points) @ self._term_sizes
        is_real = actual > _ROUND_OFF * without_cancellation
        shortfall = self.floor(points) / np.where(is_real, actual, 1.0)
        return np.where(is_real, np.maximum(shortfall, 1.0), np.inf)
