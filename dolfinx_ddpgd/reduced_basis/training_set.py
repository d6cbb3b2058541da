"""The problems that a reduced basis must solve, and the size against which an error counts."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.parallel import broadcast, concatenated
from ..problem.system import SeparatedSystem
from ..problem.vanishing import LoadSizes
from ..reduced.system import ReducedSystem


class UnknownsAndSigns(NamedTuple):
    """The solutions of a reduced system at some points.

    Attributes:
        unknowns: The weight of each mode, shape ``(points, modes)``.
        signs: The sign of the matrix's determinant at each point. It is 0 where the matrix cannot
            be factorised, and NaN where it is complex.
    """

    unknowns: Array
    signs: Array


class SolutionSizes:
    """The max norm of a steady solution, boundary values included.

    Where the loads all but cancel, the solution is round-off. Its size is then raised in
    proportion, to that of a load which is small but real.

    Args:
        system: The steady problem.
        tol: The relative error that is wanted of its solutions.
    """

    def __init__(self, system: SeparatedSystem, tol: float) -> None:
        self._load_sizes = LoadSizes(system, tol)
        dirichlet = system.dofs.dirichlet
        nonzero_dofs = np.unique(dirichlet.vectors.indices)
        self._boundary_values = dirichlet.entries(nonzero_dofs)

    def __call__(self, points: Array, peaks: Array) -> Array:
        """The size at each point of a solution whose free dofs have the max norm ``peaks``.

        A solution that is zero gets an infinite size, so that no error counts there.
        """
        on_boundary = np.abs(self._boundary_values(points)).max(axis=1, initial=0.0)
        allowance = self._load_sizes.allowance(points)
        is_loaded = np.isfinite(allowance)
        inside = peaks * np.where(is_loaded, allowance, 0.0)
        sizes = np.maximum(inside, on_boundary)
        return np.where(is_loaded & (sizes > 0), sizes, np.inf)


class TrainingSet:
    """The steady problems ``sum_q theta_q A_q u = sum_r beta_r b_r``, one for each point of a box.

    No list of points is fixed in advance: training draws fresh ones from the box in each round.

    Attributes:
        system: The terms ``A_q`` and ``b_r``.
        box: The points.
        is_complex: Whether the coefficients, and so the solutions, may be complex.
    """

    is_complex = False

    def __init__(self, system: SeparatedSystem, steady_sizes: SolutionSizes) -> None:
        self.system = system
        self.box = system.trial_box
        self._steady_sizes = steady_sizes

    def theta(self, points: Array) -> Array:
        """The operator's coefficients, shape ``(points, Q)``."""
        return self.system.operator.coefficients(points)

    def real_theta(self, points: Array) -> Array:
        """The coefficients of a real operator: the true one, or else a good preconditioner."""
        return self.theta(points)

    def beta(self, points: Array) -> Array:
        """The load's coefficients, shape ``(points, R)``."""
        return self.system.load.coefficients(points)

    def sizes(self, points: Array, peaks: Array) -> Array:
        """What errors are divided by, for solutions with the max norms ``peaks``. Collective."""
        return broadcast(self.system.comm, self._steady_sizes(points, peaks))

    def solve_reduced(self, reduced: ReducedSystem, points: Array) -> UnknownsAndSigns:
        """Solve a Galerkin projection of these problems. Collective: the ranks share the points."""
        comm = self.system.comm
        own_theta = np.array_split(self.theta(points), comm.size)[comm.rank]
        own_beta = np.array_split(self.beta(points), comm.size)[comm.rank]
        unknowns, signs = reduced.solve_with_signs(own_theta, own_beta)
        return UnknownsAndSigns(concatenated(comm, unknowns), concatenated(comm, signs))


class Stages(NamedTuple):
    """A training set, and the pieces in which it is trained.

    Attributes:
        in_turn: The pieces. The operator at the centre of each preconditions all of that piece.
        whole: All of them together.
    """

    in_turn: list[TrainingSet]
    whole: TrainingSet
