"""The trained model with ports: its modes, and the fields and functionals that they give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse, join, offsets
from ..linalg.dense import ReducedMatrix, SingularReducedMatrix
from ..pgd.protocol import Response
from ..pgd.responses import Stacked
from ..problem.factorisation import SingularError
from ..problem.system import Dofs
from ..separated.separated import Separated
from .system import ReducedSystem


@dataclass(frozen=True, eq=False)
class RegionModes:
    """The reduced basis on the dofs that one region owns.

    Attributes:
        dofs: Those dofs, by their places among the free ones.
        unknowns: The unknown of each mode: the ports' and the interior's, the spare ones last.
        modes: ``(unknowns, dofs)``.
    """

    dofs: Array
    unknowns: Array
    modes: Array

    def restricted(self, kept: Array) -> "RegionModes":
        """For those unknowns alone for which ``kept`` is true. They must come first here."""
        count = int(kept[self.unknowns].sum())
        number = np.cumsum(kept) - 1
        return RegionModes(self.dofs, number[self.unknowns[:count]], self.modes[:count])


@dataclass(frozen=True, eq=False)
class ReducedMass:
    """What a problem in time adds to the reduced system.

    Attributes:
        system: Its matrix is ``V^T M V``, and its load ``-V^T M g`` for the boundary values g.
        uniform: ``V^T M 1``.
    """

    system: ReducedSystem
    uniform: Separated


@dataclass(frozen=True, eq=False)
class State:
    """Parameter values ``(n, P)``, and the reduced system's solution at each."""

    values: Array
    unknowns: Array


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The surrogate of a whole problem, which has no interface. See ``LocalSolver``.

    Attributes:
        dofs: The split of the degrees of freedom.
        regions: The modes.
        with_spares: The reduced system of all of them.
        working: For each of its unknowns, whether a solve uses it. The others are spare, and
            serve to estimate errors.
        mass: For all unknowns, if the modes were trained for a problem in time.
    """

    dofs: Dofs
    regions: tuple[RegionModes, ...]
    with_spares: ReducedSystem
    working: Array
    mass: ReducedMass | None = None
    linear = True

    @cached_property
    def system(self) -> ReducedSystem:
        """The reduced system that a solve uses."""
        return self.with_spares.restricted(self.working)

    @cached_property
    def basis(self) -> list[RegionModes]:
        """The modes that a solve uses."""
        return [region.restricted(self.working) for region in self.regions]

    def matrix(self, theta: Array, point: Array) -> ReducedMatrix:
        """The reduced matrix, for the coefficients at ``point``."""
        try:
            return self.system.matrix(theta)
        except SingularReducedMatrix:
            raise self._singular(point) from None

    def state(self, values: Array) -> State:
        rhs = self.system.rhs(self.system.load.coefficients(values))
        return State(values, self.solve_each(values, rhs))

    def solve_each(self, values: Array, rhs: Array, transpose: bool = False) -> Array:
        """Solve the reduced system at each row of values, for that row of ``rhs``."""
        solutions = self.system.solve_each(
            self.system.operator.coefficients(values), rhs, transpose
        )
        if np.isnan(solutions).any():
            raise self._singular(values[np.isnan(solutions).any(axis=1).argmax()])
        return solutions

    def _singular(self, point: Array) -> SingularError:
        return SingularError(
            f"the operator is singular, or no longer positive, at {self.dofs.box.describe(point)}; "
            "narrow the ranges, and train again"
        )

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> "_View":
        return _View(self, rows)

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""
        return self.with_spares.operator.vectors.data.nbytes + sum(
            r.modes.nbytes for r in self.regions
        )

    def refined(self) -> "ReducedBasis":
        return replace(self, working=np.ones_like(self.working))

    def check(self, traces: Array) -> None:
        """There are no interface values."""

    @cached_property
    def order(self) -> Array:
        """The free dofs, region by region."""
        return self.dofs.free[join(region.dofs for region in self.regions)]

    @cached_property
    def spans(self) -> list[slice]:
        """Each region's place in ``order``."""
        ends = offsets([len(region.dofs) for region in self.regions]).tolist()
        return list(map(slice, ends, ends[1:]))

    def projected(self, rows: Sparse) -> Array:
        """Functionals of the free dofs in ``order``, as functionals of the unknowns."""
        by_dof, dense = rows.tocsc(), np.zeros((rows.shape[0], self.system.size))
        for region, span in zip(self.basis, self.spans, strict=True):
            share = by_dof[:, span]
            read = np.flatnonzero(np.diff(share.indptr))
            dense[:, region.unknowns] += share[:, read] @ region.modes[:, read].T
        return dense


class _View:
    def __init__(self, solver: ReducedBasis, rows: Sparse) -> None:
        self._solver, self._free = solver, rows[:, solver.order]
        self._dirichlet = solver.dofs.dirichlet.coefficients
        self._boundary = Sparse(rows @ solver.dofs.dirichlet.vectors.T)
        self._projected = self._picked = None
        # A few functionals are projected once. Many are cheaper to read from the whole field.
        if 2 * rows.shape[0] * solver.system.size <= sum(r.modes.size for r in solver.basis):
            self._projected = solver.projected(self._free)
        elif np.diff(self._free.indptr).max(initial=0) <= 1 and (self._free.data == 1).all():
            self._picked = np.full(rows.shape[0], len(solver.order))  # a last entry that is zero
            self._picked[np.diff(self._free.indptr) > 0] = self._free.indices

    def bind(self, state: State) -> Response:
        if self._projected is not None:
            data = state.unknowns @ self._projected.T
        else:
            data = np.array([self._of_field(unknowns) for unknowns in state.unknowns])
        if self._boundary.nnz:
            data += (self._boundary @ self._dirichlet(state.values).T).T
        return Stacked(np.zeros((*data.shape, 0)), data)

    def _of_field(self, unknowns: Array) -> Array:
        solver = self._solver
        field = np.empty(len(solver.order) + 1)
        field[-1] = 0
        for region, span in zip(solver.basis, solver.spans, strict=True):
            np.matmul(unknowns[region.unknowns], region.modes, out=field[span])
        return self._free @ field[:-1] if self._picked is None else field.take(self._picked)

    def matrices(self, state: State, members: slice, out: Array) -> None:
        """Without interface dofs they are empty."""

    def sensitivity(self, state: State, traces: Array, cotangent: Array) -> Array:
        system = self._solver.system
        if self._projected is not None:
            seeds = cotangent @ self._projected
        else:
            seeds = self._solver.projected(Sparse(cotangent) @ self._free)
        adjoints = self._solver.solve_each(state.values, seeds, transpose=True)
        by_theta, by_load = (
            -system.energies(adjoints, state.unknowns),
            adjoints @ system.load_terms.T,
        )
        return (
            system.operator.coefficients.pull_back(state.values, by_theta)
            + system.load.coefficients.pull_back(state.values, by_load)
            + self._dirichlet.pull_back(state.values, cotangent @ self._boundary)
        )
