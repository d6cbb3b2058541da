"""The choice among factorisations, corrections and multigrid for the solves of training.

It rests on a fixed model of the costs, so that every run and every rank chooses alike.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg import costs
from ..linalg.solver import Effort
from .stiffening import Stiffening
from .training_set import TrainingSet

# A problem of a few parameters typically takes so many snapshots.
_TYPICAL_SNAPSHOTS = 50
# With corrections it takes so many substitutions, and so many factorisations.
_TYPICAL_CORRECTIONS = 400
_FACTORISATIONS_WITH_CORRECTIONS = 4
# The factorisation at the centre serves the whole box only up to so many parameters of the
# operator, and while no row stiffens so many times more than another.
_MOST_PARAMETERS = 6
_MOST_CONTRAST = 300.0
# The corners at which that contrast is measured: all of those of so many parameters.
_CORNERS = 2**_MOST_PARAMETERS


@dataclass(frozen=True)
class SolverPlan:
    """How training solves the full-order problems.

    Attributes:
        multigrid: Whether CG with multigrid takes the place of factorisations.
        corrections: Whether the one factorisation at the centre of the box is to precondition
            all points, because substitutions are so much cheaper than factorisations.
        solve_seconds: The modelled time of one full-order solve.
        correction_seconds: The modelled time of one correction.
    """

    multigrid: bool
    corrections: bool
    solve_seconds: float
    correction_seconds: float


def plain_plan(entries: int) -> SolverPlan:
    """A factorisation for each snapshot, of a matrix of which only the entries are counted."""
    seconds = costs.factorisation_seconds(entries)
    return SolverPlan(
        multigrid=False, corrections=False, solve_seconds=seconds, correction_seconds=seconds
    )


def cheapest_plan(
    training_set: TrainingSet,
    stiffening: Stiffening,
    entries: int,
    effort: Effort,
    most_factor_bytes: float,
) -> SolverPlan:
    """The plan under which a typical training takes the least time. Collective.

    Args:
        training_set: The problems to solve.
        stiffening: Of their operators.
        entries: The number of entries of the matrix, on all ranks together.
        effort: What a factorisation of the matrix takes.
        most_factor_bytes: The size of a factor beyond which multigrid is taken at any cost.
    """
    system = training_set.system
    factorisation = costs.factorisation_seconds(entries, effort.flops)
    correction = costs.correction_seconds(effort.entries, system.shape[0])
    multigrid_solve = costs.multigrid_seconds(entries)

    # The seconds of a whole training in each way.
    by_factorisations = _TYPICAL_SNAPSHOTS * factorisation
    by_corrections = np.inf
    if len(system.operator) == 1:  # all operators are multiples of one matrix
        by_factorisations = factorisation + _TYPICAL_SNAPSHOTS * correction
    elif _centre_serves_all(training_set, stiffening):
        by_corrections = _FACTORISATIONS_WITH_CORRECTIONS * factorisation
        by_corrections += _TYPICAL_CORRECTIONS * correction
    by_multigrid = _TYPICAL_SNAPSHOTS * multigrid_solve

    multigrid_is_faster = by_multigrid < min(by_factorisations, by_corrections)
    factor_is_too_large = effort.nbytes > most_factor_bytes
    multigrid = system.symmetric and (multigrid_is_faster or factor_is_too_large)
    # Corrections may fail to converge, and so must promise to halve the time.
    corrections = not multigrid and by_corrections < by_factorisations / 2
    solve_seconds = multigrid_solve if multigrid else factorisation
    return SolverPlan(multigrid, corrections, solve_seconds, correction)


def _centre_serves_all(training_set: TrainingSet, stiffening: Stiffening) -> bool:
    """Whether the operator at the centre of the box preconditions all others well. Collective."""
    varied = training_set.system.operator.coefficients.used
    if len(varied) > _MOST_PARAMETERS:
        return False
    corners = training_set.box.corners(np.random.default_rng(0), _CORNERS, varied)
    ratios = stiffening.at(corners)
    return bool((ratios.most <= _MOST_CONTRAST * ratios.least).all())
