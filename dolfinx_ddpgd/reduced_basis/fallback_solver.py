"""The policy of training's real solves: multigrid until it fails, and then a direct solver."""

import time
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.petsc import Options
from ..problem.factorisation import Factorisation
from ..problem.multigrid import Multigrid
from ..problem.system import SeparatedSystem
from ..space.dof_layout import DofLayout

# About so many right-hand sides are substituted at a time, which bounds the solver's workspace.
_RHS_AT_A_TIME = 32


class FallbackSolver:
    """Solves with ``sum_q theta_q A_q``, by multigrid if that is wanted and works, else directly.

    Each of the two solvers is made at its first use, and keeps its last matrix. Calls are
    collective.

    Args:
        system: Whose ``A_q`` are summed.
        options: For the KSP of a direct solve.
        near_null_space: The constants or rigid motions on the free dofs, as rows.
        dof_layout: Tells multigrid which dofs share a node.
        watchful: Whether to refuse a symmetric matrix whose inertia differs from the last one's.

    Attributes:
        wants_multigrid: Whether to try multigrid. It is false until the caller sets it.
        multigrid_failed: Whether multigrid was tried, and did not converge.
        refactorisation_seconds: The time of each factorisation but the first, which includes the
            symbolic analysis.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        options: Options | None,
        near_null_space: Array,
        dof_layout: DofLayout,
        watchful: bool = True,
    ) -> None:
        self._system = system
        self._options = options
        self._near_null_space = near_null_space
        self._dof_layout = dof_layout
        self._watchful = watchful
        self.wants_multigrid = False
        self.multigrid_failed = False
        self.refactorisation_seconds: list[float] = []
        self._multigrid: Multigrid | None = None
        self._factorisation: Factorisation | None = None
        self._factorised_theta: Array | None = None

    @property
    def uses_multigrid(self) -> bool:
        """Whether the next solve tries multigrid."""
        return self.wants_multigrid and not self.multigrid_failed

    def solve(
        self, theta: Array, point: Array, rhs: Array, rtol: float, transpose: bool = False
    ) -> Array:
        """The solution for each real row of ``rhs``.

        Args:
            theta: The coefficients of the matrix.
            point: The parameter values that an error names.
            rhs: Shape ``(n, own dofs)``.
            rtol: The relative error that multigrid may leave.
            transpose: Whether to solve with the transpose. Multigrid's matrices are symmetric.
        """
        if self.uses_multigrid:
            try:
                return self._multigrid_for(theta).solve_many(rhs, rtol)
            except ConvergenceError:  # as for thin plates, or an indefinite matrix
                self.multigrid_failed = True
                self.free_multigrid()
        factorisation = self.factorise(theta, point)
        chunks = np.array_split(rhs, max(len(rhs) // _RHS_AT_A_TIME, 1))
        return np.vstack([factorisation.solve_many(chunk, transpose) for chunk in chunks])

    def factorise(self, theta: Array, point: Array) -> Factorisation:
        """The direct solver, with the factors of the matrix for these coefficients."""
        if self._factorisation is None:
            self._factorisation = Factorisation(
                self._system, self._options, many=True, watchful=self._watchful
            )
        started = time.perf_counter()
        self._factorisation.update(theta, point)
        seconds = time.perf_counter() - started

        last_theta = self._factorised_theta
        if last_theta is not None and not np.array_equal(theta, last_theta):
            self.refactorisation_seconds.append(seconds)
        self._factorised_theta = theta
        return self._factorisation

    def free_multigrid(self) -> None:
        """Drop the coarse grids. A later solve builds them again."""
        self._multigrid = None

    def for_block(self, theta: Array, dofs: Array) -> "FallbackSolver":
        """A solver for the rows and columns ``dofs`` of the matrix for these coefficients.

        Its system has that block as its only term, with the coefficient 1.
        """
        system = self._system
        matrix = system.interior.at(theta)[dofs][:, dofs]
        block_dofs = replace(system.dofs, free=system.dofs.free[dofs])
        distribution = None if system.distribution is None else system.distribution[dofs]
        block = SeparatedSystem.of_matrix(matrix, block_dofs, distribution)

        near_null_space = self._near_null_space[:, dofs]
        solver = FallbackSolver(
            block, self._options, near_null_space, self._dof_layout, watchful=False
        )
        solver.wants_multigrid = self.wants_multigrid
        return solver

    def _multigrid_for(self, theta: Array) -> Multigrid:
        if self._multigrid is None:
            block_size = self._dof_layout.block_size(self._system.dofs.free)
            self._multigrid = Multigrid(self._system, self._near_null_space, block_size)
        self._multigrid.update(theta)
        return self._multigrid
