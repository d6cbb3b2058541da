"""The paper's local parametric problems, in the separated form that the greedy solver takes.

All have the operator ``A(mu)``, and differ in their right-hand sides:

- The data problem (Section 3.1.1) has ``b(mu)``: the loads and the lifted Dirichlet values.
- An interface problem with reduced dimensionality (Section 3.1.2) has ``B(mu) e_j``, the load of
  the unit trace at interface dof j.
- A problem with active interface parameters (Section 4.1) has ``sum_j Lambda_j B(mu) e_j`` over a
  cluster of interface dofs. Each Lambda_j is one more parametric dimension, after those of mu.

A problem is named by its cluster: no dof for the data problem, and one dof for a unit trace.
"""

import numpy as np

from ...base.arrays import Array
from ...base.petsc import Options
from ...problem.checks import check_corners
from ...problem.factorisation import Factorisation
from ...problem.system import SeparatedSystem
from ...separated.parameters import Parameter, spans_decades
from ...separated.sampling import without_formulas
from .greedy import GreedySolution, solve_greedily
from .tensor import Tensor

# The cluster of the data problem, in which no interface dof is active.
DATA_PROBLEM = np.zeros(0, np.int64)


class LocalProblems:
    """The data problem and the interface problems of one part, on the collocation grids.

    Args:
        system: The part's equations.
        grids: The collocation points of each parameter.
        active_grid: The collocation points of an active interface parameter; ``None`` if the
            interface problems have unit traces.
        options: PETSc's options for the solves in space.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        grids: list[Array],
        active_grid: Array | None,
        options: Options | None,
    ) -> None:
        self._system = _fully_separated(system)
        self._grids = grids
        self._active_grid = active_grid
        self._factorisation = Factorisation(self._system, options, watchful=True)
        check_corners(self._factorisation)
        # For each parameter, its factor of each of the operator's J products: (J, points).
        self._operator = self._system.operator.coefficients.on_grids(grids)
        # With the roots of the quadrature weights in the factors, plain sums are integrals.
        self._root_weights = [
            np.sqrt(_quadrature_weights(parameter, grid))
            for parameter, grid in zip(system.dofs.parameters, grids, strict=True)
        ]

    def solve(
        self, cluster: Array, enrichment_tol: float, compression_tol: float
    ) -> GreedySolution:
        """The separated solution of the problem whose interface dofs are ``cluster``."""
        rhs = self._interface_load(cluster) if len(cluster) else self._data_load()

        # Active interface parameters have equal weights, and the operator does not depend on them.
        active_factors = rhs.factors[len(self._grids) :]
        ones = [np.ones(factors.shape[1]) for factors in active_factors]
        product_count = len(self._system.operator.coefficients.weights)
        operator = self._operator + [np.tile(row, (product_count, 1)) for row in ones]

        weighted, count = solve_greedily(
            self._factorisation,
            operator,
            rhs.scaled(self._root_weights + ones),
            self._first_guesses(cluster),
            enrichment_tol,
            compression_tol,
        )
        inverse_roots = [1 / root for root in self._root_weights]
        return GreedySolution(weighted.scaled(inverse_roots + ones), count)

    def _data_load(self) -> Tensor:
        """The right-hand side ``b(mu)`` of the data problem."""
        beta = self._system.load.coefficients
        return Tensor(beta.weights @ self._system.load_terms, beta.on_grids(self._grids))

    def _interface_load(self, cluster: Array) -> Tensor:
        """``sum_j Lambda_j B(mu) e_j`` over a cluster, where a unit trace has ``Lambda_j = 1``.

        It has a mode for each pair of one of the operator's products and a dof that it reaches.
        """
        system = self._system
        by_term = np.array([term[:, cluster].toarray().T for term in system.trace_terms])
        weights = system.operator.coefficients.weights
        by_product = np.tensordot(weights, by_term, 1)  # (J, cluster, free)
        products, places = np.nonzero(by_product.any(axis=2))

        factors = [table[products] for table in self._operator]
        if self._active_grid is not None:
            for place in range(len(cluster)):
                # A mode is linear in the value of its own dof, and constant in the others.
                is_of_this_dof = places[:, None] == place
                factors.append(np.where(is_of_this_dof, self._active_grid, 1.0))
        return Tensor(by_product[products, places], factors)

    def _first_guesses(self, cluster: Array) -> list[list[Array]]:
        """Guesses of a mode's parametric factors, from which the alternating directions start."""
        # A ramp in each parameter, since a constant is orthogonal to data that is odd.
        ramps = [root * np.linspace(0.5, 1.5, len(root)) for root in self._root_weights]
        grid = self._active_grid
        if grid is None or not len(cluster):
            return [ramps]

        # The solution is affine in a cluster's values, so each gets a guess that is linear in it
        # alone. Modes that mix them would leave products of interface values that are not there.
        linear = grid - grid.mean()
        constant = np.ones(len(grid))
        guesses = []
        for place in range(len(cluster)):
            active_factors = [constant] * len(cluster)
            active_factors[place] = linear
            guesses.append(ramps + active_factors)
        # The solution in the middle of the bounds needs a guess too, unless the middle is zero.
        if grid[0] != -grid[-1]:
            guesses.append(ramps + [constant] * len(cluster))
        return guesses


def _fully_separated(system: SeparatedSystem) -> SeparatedSystem:
    """The system with every coefficient as a sum of products of functions of one parameter."""
    box = system.dofs.box
    operator = without_formulas(system.operator, box)
    load = without_formulas(system.load, box)
    return SeparatedSystem(system.dofs, system.indptr, system.indices, operator, load)


def _quadrature_weights(parameter: Parameter, grid: Array) -> Array:
    """The weights of a parameter's collocation points, which sum to about 1.

    A wide positive range counts half by length and half by decades, which is an addition to the
    paper. By length alone, the tolerances would give up the lowest decade, which has few points.
    """
    by_length = np.gradient(grid) / np.ptp(grid)
    if not spans_decades(parameter):
        return by_length
    logarithms = np.log(grid)
    by_decades = np.gradient(logarithms) / np.ptp(logarithms)
    return (by_length + by_decades) / 2
