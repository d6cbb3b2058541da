"""The steady finite element solution of a system without interfaces, and its adjoint."""

from functools import cached_property

import numpy as np

from ..base.arrays import Array
from .factorisation import Factorisation
from .system import SeparatedSystem


class FullOrderSolver:
    """Solves a system that one rank holds whole. It keeps the last factorisation."""

    def __init__(self, system: SeparatedSystem) -> None:
        self._system = system

    def solve(self, values: Array) -> Array:
        """The values of all dofs at one point of the box."""
        dofs = self._system.dofs
        (field,) = dofs.dirichlet(values[None])
        (load,) = self._system.load(values[None])
        field[dofs.free] = self._solve(values, load, transpose=False)
        return field

    def sensitivity(self, values: Array, field: Array, functional: Array) -> Array:
        """The derivatives of ``functional @ u`` by the parameters, for the solution ``field``.

        With ``A u = b`` on the free dofs and the adjoint solution ``A^T z = l``, the free dofs
        give ``z (db - dA u)``. The boundary values add their own derivatives.
        """
        system = self._system
        free = system.dofs.free
        dirichlet = system.dofs.dirichlet
        adjoint = self._solve(values, functional[free], transpose=True)
        free_values = field[free]
        by_theta = np.array([-adjoint @ (term @ free_values) for term in system.interior_terms])
        by_beta = system.load.vectors @ adjoint
        by_boundary_term = dirichlet.vectors @ functional

        point = values[None]
        (derivatives,) = (
            system.operator.coefficients.pull_back(point, by_theta[None])
            + system.load.coefficients.pull_back(point, by_beta[None])
            + dirichlet.coefficients.pull_back(point, by_boundary_term[None])
        )
        return derivatives

    def _solve(self, values: Array, rhs: Array, transpose: bool) -> Array:
        if not len(rhs):  # Dirichlet conditions hold every dof
            return rhs
        (theta,) = self._system.operator.coefficients(values[None])
        self._factorisation.update(theta, values)
        return self._factorisation.solve(rhs, transpose)

    @cached_property
    def _factorisation(self) -> Factorisation:
        return Factorisation(self._system)
