"""Problems that nothing holds, but whose load balances: pure Neumann, or pure traction.

Their solution is fixed up to a constant or a rigid motion. A few dofs are pinned to make the
system regular, and the motion is then taken out again, so that the solution has zero mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..base.arrays import Array, Sparse
from ..base.parallel import broadcast, summed
from ..separated.parameters import Box
from ..separated.separated import Separated
from ..space.grid import Grid
from .equations import Equations
from .outputs import Outputs
from .restraint import ROUND_OFF

_BALANCED = 1e-6  # share of the load; quadrature leaves about so much of one that balances exactly


@dataclass(frozen=True, eq=False)
class Gauge:
    """What makes a floating problem's solution unique: it is ``u - (weights @ u) @ null_space``.

    Attributes:
        null_space: The constants or rigid motions that are free, ``(k, dofs)``.
        weights: The functionals that give a field's mean share of each.
    """

    null_space: Array
    weights: Array

    def without_mean(self, functionals: Separated) -> Separated:
        """Functionals that give for any field what these give for its part of zero mean."""
        dense = functionals.vectors.toarray()
        of_mean = dense @ self.null_space.T @ self.weights
        return replace(functionals, vectors=Sparse(dense - of_mean))


def held_by_its_mean(
    equations: Equations, grid: Grid, outputs: Outputs, volumes: Callable[[], Array]
) -> tuple[Equations, Outputs, Gauge | None]:
    """The pinned problem and its gauge, if it floats and balances; else the problem as it is.

    ``volumes`` gives the integral of each basis function. Collective.
    """
    null_space = _null_space_of_balanced_problem(equations, grid)
    if null_space is None:
        return equations, outputs, None

    integrals = null_space * volumes()
    gauge = Gauge(null_space, np.linalg.solve(integrals @ null_space.T, integrals))
    # Column pivoting picks the dofs that tell the motions apart best.
    _, pivots = scipy.linalg.qr(null_space, mode="r", pivoting=True)
    pinned = np.zeros(len(equations.constrained), bool)
    pinned[pivots[: len(null_space)]] = True
    # What quadrature leaves of the net load is spread evenly, or it would pile up at the pins.
    equations = replace(equations, constrained=pinned, load=gauge.without_mean(equations.load))
    outputs = replace(outputs, terms=gauge.without_mean(outputs.terms))
    return equations, outputs, gauge


def _null_space_of_balanced_problem(equations: Equations, grid: Grid) -> Array | None:
    """The free motions as rows, if there are any and the load does no work on them."""
    if equations.constrained.any() or not len(equations.load) or grid.motion is not None:
        return None
    if equations.mass is not None:  # the mean is then that of the initial state
        return None
    box = Box(equations.parameters)
    rng = np.random.default_rng(0)
    null_space = _null_space(equations, grid, np.vstack([box.centre, box.corners(rng, 4)]))
    everywhere = np.vstack([box.corners(rng, 64), box.sample(rng, 64)])
    if len(null_space) and _balances(equations.load, null_space, everywhere):
        return null_space
    return None


def _null_space(equations: Equations, grid: Grid, points: Array) -> Array:
    """The constants and rigid motions, as rows, that A and A^T annihilate at all these points."""
    comm = equations.comm
    pattern = equations.pattern
    motions = scipy.linalg.orth(grid.near_null_space(), 1e-10)
    for entries in equations.operator.one_by_one(points):
        matrix = Sparse((entries, pattern.indices, pattern.indptr), pattern.shape)
        row_sizes = summed(comm, abs(matrix) @ np.ones(pattern.shape[0]))
        forces_on_both_sides = summed(comm, [matrix @ motions, matrix.T @ motions])
        relative_forces = forces_on_both_sides / np.maximum(row_sizes, 1e-300)[:, None]
        _, sizes, axes = np.linalg.svd(np.vstack(list(relative_forces)), full_matrices=False)
        motions = motions @ broadcast(comm, axes[sizes < ROUND_OFF]).T
        if not motions.size:
            break
    return motions.T


def _balances(load: Separated, null_space: Array, points: Array) -> bool:
    """Whether the load does no work on any field of the null space, at all these points."""
    reach = np.abs(null_space).max(axis=0)
    net_work = np.empty(len(points))
    gross_work = np.empty(len(points))
    for i, vector in enumerate(load.one_by_one(points)):
        net_work[i] = np.abs(null_space @ vector).max()
        gross_work[i] = reach @ np.abs(vector)
    # Where the load all but vanishes, its round-off counts against its size elsewhere.
    sizes = np.maximum(gross_work, _BALANCED * gross_work.max())
    return bool((net_work <= _BALANCED * sizes).all())
