"""Reading the dofs of a steady solution of a reduced basis."""

from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse
from ..results.solutions import DofSelection, Expansion, NodalSolution
from .basis import ReducedBasis


class ReducedNodal(NodalSolution):
    """The unknown ``V x + g(mu)``, for the reduced system's solution x. It is never stored."""

    def __init__(self, basis: ReducedBasis, values: Array, unknowns: Array) -> None:
        self.values = values
        self.unknowns = unknowns
        self._basis = basis

    def read(self, selection: DofSelection, placements: Array, out: Array) -> None:
        basis = self._basis
        reader = selection.prepared(basis, lambda: _reader(basis, selection.dofs))
        reader.write(self._coordinates, out[0])

    def expansion(self) -> Expansion:
        return Expansion(self._basis, self._coordinates)

    @cached_property
    def _coordinates(self) -> Array:
        return self._basis.coordinates(self.values[None], self.unknowns[None])[0]


class _FewDofs:
    """Keeps a copy of the modes at the dofs, so that a reading costs nothing else."""

    def __init__(self, basis: ReducedBasis, dofs: Array) -> None:
        self._numbers, self._vectors = basis.block(dofs)

    def write(self, coordinates: Array, out: Array) -> None:
        np.matmul(coordinates[self._numbers], self._vectors, out=out)


class _ManyDofs:
    """Forms the whole field, and picks the dofs from it."""

    def __init__(self, basis: ReducedBasis, dofs: Array) -> None:
        self._basis = basis
        self._free_count = len(basis.dofs_by_region)
        # A dof with a Dirichlet condition picks a zero that follows the free values.
        place_of_dof = np.full(basis.dofs.size, self._free_count)
        place_of_dof[basis.dofs_by_region] = np.arange(self._free_count)
        self._places = place_of_dof[dofs]

        boundary = Sparse(basis.dofs.dirichlet.by_entry[:, dofs].T)
        self._with_boundary_value = np.flatnonzero(np.diff(boundary.indptr))
        self._boundary = boundary[self._with_boundary_value]

    def write(self, coordinates: Array, out: Array) -> None:
        free_values = np.empty(self._free_count + 1)
        free_values[-1] = 0.0
        self._basis.free_values(coordinates, out=free_values)
        free_values.take(self._places, out=out, mode="clip")  # the default mode copies twice
        if self._boundary.nnz:
            of_boundary = coordinates[self._basis.boundary_coordinates]
            out[self._with_boundary_value] += self._boundary @ of_boundary


def _reader(basis: ReducedBasis, dofs: Array) -> _FewDofs | _ManyDofs:
    """Copy the modes at the dofs if that takes at most half the memory of all modes."""
    entries_of_all_modes = sum(region.modes.size for region in basis.working_regions)
    if 2 * len(dofs) * basis.system.size <= entries_of_all_modes:
        return _FewDofs(basis, dofs)
    return _ManyDofs(basis, dofs)
