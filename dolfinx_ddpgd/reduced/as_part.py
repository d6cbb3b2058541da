"""A reduced basis as a part without interfaces, which can be saved and placed like any other."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse
from ..pgd.protocol import Response
from ..pgd.responses import ExplicitResponse
from ..problem.system import Dofs
from .basis import ReducedBasis


class _Solved(NamedTuple):
    """The parameter values of some placements, and the reduced system's solution for each."""

    values: Array
    unknowns: Array


@dataclass(frozen=True, eq=False)
class ReducedPart:
    """Lets the coupling of parts see a reduced basis as a ``LocalSolver``."""

    basis: ReducedBasis

    linear = True

    @property
    def dofs(self) -> Dofs:
        return self.basis.dofs

    @property
    def nbytes(self) -> int:
        return self.basis.nbytes

    def state(self, values: Array) -> _Solved:
        return _Solved(values, self.basis.solve(values))

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_ReducedView":
        return _ReducedView(self.basis, rows)

    def refined(self) -> "ReducedPart":
        return ReducedPart(self.basis.refined())

    def check(self, traces: Array) -> None:
        """Accept the interface values, of which there are none."""


class _ReducedView:
    """Some functionals of the field of a reduced basis."""

    def __init__(self, basis: ReducedBasis, functionals: Sparse) -> None:
        self._basis = basis
        self._functionals = functionals
        # Projecting more functionals than there are unknowns would be much like copying the modes.
        are_few = functionals.shape[0] <= basis.system.size
        self._projected = basis.project(functionals) if are_few else None

    def bind(self, state: _Solved) -> Response:
        coordinates = self._basis.coordinates(state.values, state.unknowns)
        if self._projected is not None:
            data = coordinates @ self._projected.T
        else:
            data = np.array([self._functionals @ self._basis.field(row) for row in coordinates])
        by_interface_dof = np.zeros((*data.shape, 0))
        return ExplicitResponse(by_interface_dof, data)

    def matrices(self, state: _Solved, members: slice, out: Array) -> None:
        """Write nothing: without interface dofs the matrices are empty."""

    def sensitivity(self, state: _Solved, traces: Array, cotangent: Array) -> Array:
        by_coordinate = self._basis.project(Sparse(cotangent) @ self._functionals)
        return self._basis.sensitivity(state.values, state.unknowns, by_coordinate)
