"""Problems that nothing holds, but whose load balances: pure Neumann, or pure traction.

Their solution is fixed up to a constant or a rigid motion. A few dofs are pinned to make the
system regular, and the motion is then taken out again, so that the solution has zero mean.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from ...base.arrays import Array, Sparse
from ...base.parallel import broadcast, summed
from ...problem.equations import Equations
from ...problem.outputs import Outputs
from ...separated.parameters import Box
from ...separated.separated import Separated
from ...space.grid import Grid
from ...space.rigid import rigid_motions
from .part import centred
from .structure import Gauge

_NO_FORCE = 1e-14  # of a row's entries, as in the check that something holds a structure
_BALANCED = 1e-6  # of the load; quadrature leaves about so much of one that balances exactly


def held_by_its_mean(
    equations: Equations, grid: Grid, outputs: Outputs, volumes: Callable[[], Array]
) -> tuple[Equations, Outputs, Gauge | None]:
    """The pinned problem and its gauge, if it floats and balances; else the problem as it is.

    ``volumes`` gives the integral of each basis function, and is collective.
    """
    if equations.constrained.any() or not len(equations.load) or grid.motion is not None:
        return equations, outputs, None
    if equations.mass is not None:  # its mean is then that of the initial state
        return equations, outputs, None
    box, rng = Box(equations.parameters), np.random.default_rng(0)
    motions = _free_motions(equations, grid, np.vstack([box.centre, box.corners(rng, 4)]))
    everywhere = np.vstack([box.corners(rng, 64), box.sample(rng, 64)])
    if not len(motions) or not _balances(equations.load, motions, everywhere):
        return equations, outputs, None

    weighted = motions * volumes()
    gauge = Gauge(motions, np.linalg.solve(weighted @ motions.T, weighted))
    pinned = np.zeros(len(equations.constrained), bool)
    pinned[scipy.linalg.qr(motions, mode="r", pivoting=True)[1][: len(motions)]] = True
    # What quadrature leaves of the net load is spread evenly, or it would pile up at the pins.
    equations = replace(equations, constrained=pinned, load=_blind_to(gauge, equations.load))
    return equations, replace(outputs, terms=_blind_to(gauge, outputs.terms)), gauge


def _free_motions(equations: Equations, grid: Grid, points: Array) -> Array:
    """The constants and rigid motions, as rows, that are null on both sides of the matrix."""
    pattern = equations.pattern
    every = rigid_motions(centred(grid, grid.nodes), grid.components).reshape(pattern.shape[0], -1)
    motions = scipy.linalg.orth(every, 1e-10)
    for entries in equations.operator.one_by_one(points):
        matrix = Sparse((entries, pattern.indices, pattern.indptr), pattern.shape)
        rows = summed(equations.comm, abs(matrix) @ np.ones(pattern.shape[0]))
        both_sides = summed(equations.comm, [matrix @ motions, matrix.T @ motions])
        forces = np.vstack(list(both_sides / np.maximum(rows, 1e-300)[:, None]))
        _, sizes, axes = np.linalg.svd(forces, full_matrices=False)
        motions = motions @ broadcast(equations.comm, axes[sizes < _NO_FORCE]).T
        if not motions.size:
            break
    return motions.T


def _balances(load: Separated, motions: Array, points: Array) -> bool:
    """Whether the load does no work on any of the motions, at all these points."""
    reach = np.abs(motions).max(axis=0)
    net, gross = np.array(
        [(np.abs(motions @ b).max(), reach @ np.abs(b)) for b in load.one_by_one(points)]
    ).T
    return bool((net <= _BALANCED * np.maximum(gross, _BALANCED * gross.max())).all())


def _blind_to(gauge: Gauge, functionals: Separated) -> Separated:
    """Functionals that give for any field what these give for its part of zero mean."""
    dense = functionals.vectors.toarray()
    return replace(functionals, vectors=Sparse(dense - dense @ gauge.motions.T @ gauge.weights))
