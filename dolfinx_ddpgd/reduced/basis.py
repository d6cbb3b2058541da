"""A reduced basis: its modes, the system projected on them, and the fields that they give."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, grouped, join, offsets
from ..problem.factorisation import SingularError
from ..problem.system import Dofs
from ..separated.separated import Separated
from .system import ReducedSystem


@dataclass(frozen=True, eq=False)
class RegionModes:
    """The reduced basis on the dofs that one region owns.

    Attributes:
        dofs: The owned dofs, by their places among the free ones.
        unknowns: The unknown of each mode: the ports' and the interior's, the spare ones last.
        modes: ``(unknowns, dofs)``.
    """

    dofs: Array
    unknowns: Array
    modes: Array

    def restricted(self, kept: Array) -> "RegionModes":
        """The modes of the unknowns for which ``kept`` is true. They must come first here."""
        count = int(kept[self.unknowns].sum())
        new_number = np.cumsum(kept) - 1
        return RegionModes(self.dofs, new_number[self.unknowns[:count]], self.modes[:count])


@dataclass(frozen=True, eq=False)
class ReducedMass:
    """What a problem in time adds to the reduced system.

    Attributes:
        system: The matrix ``V^T M V``, and the load ``-V^T M g`` of the boundary values g.
        uniform: ``V^T M 1``, the heat that a uniform state of 1 stores.
    """

    system: ReducedSystem
    uniform: Separated


class _Homes(NamedTuple):
    """For each dof, the region that owns it and its place there; -1 for a Dirichlet dof."""

    region: Array
    place: Array


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The modes V of one mesh, and its problem projected on them.

    A solve uses only the working modes. The others are spare: solving with all of them gives a
    much better solution, against which the error is estimated. That is a hierarchical error
    estimator.

    The basis is a ``Span``. A solution's coordinates are the unknowns of the working modes, then
    the coefficients of the boundary values' terms, and last the weight of a uniform field of 1.
    Only the initial state of a run has that weight: no mode holds a uniform state exactly.

    Attributes:
        dofs: The split of the degrees of freedom. There is no interface.
        regions: The modes, region by region.
        with_spares: The reduced system of all modes.
        working: For each unknown of that system, whether a solve uses it.
        mass: The mass on all modes, if they were trained for a problem in time.
    """

    dofs: Dofs
    regions: tuple[RegionModes, ...]
    with_spares: ReducedSystem
    working: Array
    mass: ReducedMass | None = None

    @cached_property
    def system(self) -> ReducedSystem:
        """The reduced system of the working modes."""
        return self.with_spares.restricted(self.working)

    @cached_property
    def working_regions(self) -> list[RegionModes]:
        """The working modes, region by region."""
        return [region.restricted(self.working) for region in self.regions]

    @cached_property
    def mode_coordinates(self) -> slice:
        """The place of the working modes' unknowns among a solution's coordinates."""
        return slice(self.system.size)

    @cached_property
    def boundary_coordinates(self) -> slice:
        """The place of the boundary values' coefficients among a solution's coordinates."""
        return slice(self.system.size, self.system.size + len(self.dofs.dirichlet))

    @property
    def nbytes(self) -> int:
        """The memory of the modes and of the reduced matrices."""
        of_modes = sum(region.modes.nbytes for region in self.regions)
        return of_modes + int(self.with_spares.operator.vectors.data.nbytes)

    def refined(self) -> "ReducedBasis":
        """The basis in which the spare modes work too."""
        return replace(self, working=np.ones_like(self.working))

    def solve(self, values: Array) -> Array:
        """The unknowns at ``(n, P)`` parameter values, a row for each."""
        rhs = self.system.rhs(self.system.load.coefficients(values))
        return self._solve_each(values, rhs, transpose=False)

    def coordinates(self, values: Array, unknowns: Array) -> Array:
        """The coordinates of steady solutions, a row for each row of values and of unknowns."""
        boundary = self.dofs.dirichlet.coefficients(values)
        uniform = np.zeros((len(values), 1))
        return np.hstack([unknowns, boundary, uniform])

    def sensitivity(self, values: Array, unknowns: Array, functionals: Array) -> Array:
        """The derivatives of ``functionals @ coordinates`` by the parameters, row by row.

        With ``A x = b`` and the adjoint solution ``A^T z = l``, ``d(l x) = z (db - dA x)``.
        """
        system = self.system
        of_unknowns = functionals[:, self.mode_coordinates]
        of_boundary = functionals[:, self.boundary_coordinates]
        adjoints = self._solve_each(values, of_unknowns, transpose=True)
        by_theta = -system.energies(adjoints, unknowns)
        by_beta = adjoints @ system.load_terms.T
        return (
            system.operator.coefficients.pull_back(values, by_theta)
            + system.load.coefficients.pull_back(values, by_beta)
            + self.dofs.dirichlet.coefficients.pull_back(values, of_boundary)
        )

    def singular_at(self, point: Array) -> SingularError:
        """The error for parameter values at which the reduced matrix cannot be factorised."""
        return SingularError(
            f"the operator is singular, or no longer positive, at {self.dofs.box.describe(point)}; "
            "narrow the ranges, and train again"
        )

    def field(self, coordinates: Array) -> Array:
        """The values of all dofs of one combination."""
        boundary = coordinates[self.boundary_coordinates]
        uniform = coordinates[-1]
        field = boundary @ self.dofs.dirichlet.vectors + uniform
        field[self.dofs_by_region] += self.free_values(coordinates)
        return field

    def free_values(self, unknowns: Array, out: Array | None = None) -> Array:
        """``V @ unknowns``, in the order of ``dofs_by_region``."""
        if out is None:
            out = np.empty(len(self.dofs_by_region))
        for region, run in zip(self.working_regions, self._runs, strict=True):
            np.matmul(unknowns[region.unknowns], region.modes, out=out[run])
        return out

    def block(self, dofs: Array) -> tuple[Array, Array]:
        """The numbers of the coordinates that reach some dofs, and their vectors there, as rows."""
        place = self._homes.place[dofs]
        columns_of_regions = {
            self.working_regions[number]: columns
            for number, columns in grouped(self._homes.region[dofs])
            if number >= 0
        }
        unknowns = np.unique(join(region.unknowns for region in columns_of_regions))
        modes = np.zeros((len(unknowns), len(dofs)))
        for region, columns in columns_of_regions.items():
            rows = unknowns.searchsorted(region.unknowns)
            modes[np.ix_(rows, columns)] = region.modes[:, place[columns]]

        boundary = self.dofs.dirichlet.by_entry[:, dofs].toarray()
        uniform = np.ones(len(dofs))
        later_numbers = self.system.size + np.arange(len(boundary) + 1)
        return np.append(unknowns, later_numbers), np.vstack([modes, boundary, uniform])

    def project(self, functionals: Sparse) -> Array:
        """Functionals of the dofs as functionals of the coordinates, a row for each."""
        of_free_dofs = functionals[:, self.dofs_by_region].tocsc()
        of_unknowns = np.zeros((functionals.shape[0], self.system.size))
        for region, run in zip(self.working_regions, self._runs, strict=True):
            of_region = of_free_dofs[:, run]
            read = np.flatnonzero(np.diff(of_region.indptr))
            of_unknowns[:, region.unknowns] += of_region[:, read] @ region.modes[:, read].T
        of_boundary = (functionals @ self.dofs.dirichlet.vectors.T).toarray()
        of_uniform = np.asarray(functionals.sum(axis=1))
        return np.hstack([of_unknowns, of_boundary, of_uniform])

    @cached_property
    def dofs_by_region(self) -> Array:
        """The free dofs, region after region."""
        return self.dofs.free[join(region.dofs for region in self.regions)]

    def _solve_each(self, values: Array, rhs: Array, transpose: bool) -> Array:
        theta = self.system.operator.coefficients(values)
        solutions = self.system.solve_each(theta, rhs, transpose)
        has_failed = np.isnan(solutions).any(axis=1)
        if has_failed.any():
            raise self.singular_at(values[has_failed.argmax()])
        return solutions

    @cached_property
    def _runs(self) -> list[slice]:
        """Each region's place in ``dofs_by_region``."""
        starts = offsets([len(region.dofs) for region in self.regions]).tolist()
        return list(map(slice, starts, starts[1:]))

    @cached_property
    def _homes(self) -> _Homes:
        homes = _Homes(region=np.full(self.dofs.size, -1), place=np.full(self.dofs.size, -1))
        for number, region in enumerate(self.regions):
            dofs = self.dofs.free[region.dofs]
            homes.region[dofs] = number
            homes.place[dofs] = np.arange(len(dofs))
        return homes
