"""The problems that a reduced basis must solve, and the size against which an error counts."""

import numpy as np

from ..base.arrays import Array, offsets
from ..base.parallel import broadcast, concatenated
from ..problem.system import SeparatedSystem
from ..problem.vanishing import LoadSizes
from ..reduced.system import ReducedSystem


class Sizes:
    """The max norm of a steady solution, boundary values included.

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
        allowance = self._loads.allowance(points)
        loaded = np.isfinite(allowance)
        sizes = np.maximum(peaks * np.where(loaded, allowance, 0.0), boundary)
        return np.where(loaded & (sizes > 0), sizes, np.inf)


class Cases:
    """A steady problem for each point of a box.

    Attributes:
        system: The separated terms.
        box: The points.
        harmonic: Whether the coefficients, and so the fields, may be complex.
    """

    harmonic = False

    def __init__(self, system: SeparatedSystem, sizes: Sizes) -> None:
        self.system, self.box, self._sizes = system, system.trial_box, sizes

    def theta(self, points: Array) -> Array:
        """The operator's coefficients."""
        return self.system.operator.coefficients(points)

    def real_theta(self, points: Array) -> Array:
        """Those of a real operator that is the same, or else a good preconditioner."""
        return self.theta(points)

    def beta(self, points: Array) -> Array:
        """The load's coefficients."""
        return self.system.load.coefficients(points)

    def sizes(self, points: Array, peaks: Array) -> Array:
        """See ``Sizes``. Collective."""
        return broadcast(self.system.comm, self._sizes(points, peaks))

    def solve(self, reduced: ReducedSystem, points: Array) -> tuple[Array, Array]:
        """See ``ReducedSystem.solve``. Collective: the ranks share the points."""
        comm = self.system.comm
        ends = offsets([len(some) for some in np.array_split(points, comm.size)])
        mine = slice(*ends[comm.rank : comm.rank + 2])
        unknowns, signs = reduced.solve(self.theta(points)[mine], self.beta(points)[mine])
        return concatenated(comm, unknowns), concatenated(comm, signs)
