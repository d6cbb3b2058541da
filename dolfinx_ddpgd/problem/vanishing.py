"""Where a load all but vanishes, the solution is round-off, and has no relative error to meet."""

import numpy as np

from ..base.arrays import Array
from .system import SeparatedSystem

_SKETCH = 32  # random functionals that measure a load; unlike a Gram matrix they keep all digits
_ROUND_OFF = 1e-14


class LoadSizes:
    """The size of a system's load, and the size below which that is mostly round-off.

    Each row counts by what it does to the solution, so that a penalty does not outweigh the rest.

    Args:
        system: Whose load it is.
        tol: The relative error that is wanted of the solutions.
    """

    def __init__(self, system: SeparatedSystem, tol: float) -> None:
        self._coefficients, self._tol = system.load.coefficients, tol
        centre = system.operator.coefficients(system.dofs.box.centre)[0]
        stiffness = np.abs(centre @ system.interior.diagonals)
        stiffness = np.where(stiffness > 0, stiffness, stiffness.max(initial=1e-300))
        rng, load = np.random.default_rng(0), system.load.fastest
        functionals = (rng.standard_normal(len(stiffness)) / stiffness for _ in range(_SKETCH))
        self._sketches = np.column_stack([load @ functional for functional in functionals])
        self._norms = np.linalg.norm(self._sketches, axis=1)

    def actual(self, points: Array) -> Array:
        """The load's size at each point."""
        return np.linalg.norm(self._coefficients(points) @ self._sketches, axis=1)

    def floor(self, points: Array) -> Array:
        """The size of a load that is small but real, at each point."""
        return self._coefficients.least(points, self._tol) @ self._norms

    def allowance(self, points: Array) -> Array:
        """1, or how many times smaller than the floor the load is.

        It is infinite where the load is zero, or nothing but the round-off of terms that cancel.
        """
        actual, gross = self.actual(points), self._coefficients.gross(points) @ self._norms
        real = actual > _ROUND_OFF * gross
        ratio = self.floor(points) / np.where(real, actual, 1.0)
        return np.where(real, np.maximum(ratio, 1.0), np.inf)
