"""The engine of an untrained model of one mesh. Each solve factorises the whole problem."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.parallel import broadcast, collective_errors
from ..base.petsc import MPI, Options, options_for
from ..problem.full_order import FullOrderSolver
from ..problem.one_mesh import FullOrderModel
from ..problem.restraint import require_steady_state
from ..results.domain import Domain
from ..results.linear import LinearOutputs
from ..results.solutions import DofSelection, Functionals, NodalSolution, SteadySolution
from ..schwarz.interface.krylov import PREFIX, new_krylov
from ..schwarz.structure.part import Part
from ..schwarz.structure.uncut import uncut_part, uncut_structure
from ..transient.assembly import Assembled
from ..transient.krylov import FullOrderSource
from ..transient.simulation import Simulation, tolerance_of_runs
from .basis_training import train_reduced_model
from .engine import Engine, PartInUse
from .overlapping import SchwarzEngine
from .settings import Settings
from .summary import describe_regions

_ANY_RTOL = 1e-6  # of a KSP that never solves


class FullOrderEngine(Engine[FullOrderModel]):
    """Solves one mesh exactly, and trains it. On several ranks, rank 0 alone factorises."""

    def train(self, settings: Settings) -> Engine[Any]:
        settings.require_mass(self.has_mass)
        if self.model.mesh.regions.demanded:
            settings.require_no_method()
        if settings.method is None:
            return train_reduced_model(self.model, self.comm, self.origin, settings)
        # The paper's methods train parts, so the mesh becomes one subdomain without interfaces.
        one_subdomain = uncut_structure(self.gathered().model)
        return SchwarzEngine(one_subdomain, self.comm, self.origin).train(settings)

    def solve(self, values: Array, options: Options | None) -> SteadySolution:
        require_steady_state(self.no_steady_state)
        options = options_for(PREFIX, options)
        field = None
        with collective_errors(self.comm):
            if options:  # no KSP needs them here, but making one refuses those that PETSc would
                new_krylov(MPI.COMM_SELF, 0, _ANY_RTOL, options)
            if self.comm.rank == 0:
                field = self.solver.solve(values)
        return _FullOrderSolution(self, _StoredSolution(values, broadcast(self.comm, field)))

    def sensitivity(self, solution: "_StoredSolution", functional: Array) -> Array:
        """The derivatives of ``functional @ u`` by the parameters. Collective."""
        derivatives = None
        with collective_errors(self.comm):
            if self.comm.rank == 0:
                derivatives = self.solver.sensitivity(solution.values, solution.field, functional)
        return np.asarray(broadcast(self.comm, derivatives))

    @cached_property
    def solver(self) -> FullOrderSolver:
        """Keeps the analysis of the matrix, and its last factorisation."""
        return FullOrderSolver(self.model.system)

    @cached_property
    def linear_outputs(self) -> LinearOutputs:
        """Adds the functionals of a solution up to the outputs."""
        (mesh,) = self.domain.meshes
        return LinearOutputs.of_mesh(mesh, self.outputs.names)

    def _make_simulation(self) -> Simulation:
        assert self.model.equations is not None
        tol = tolerance_of_runs(0.0, self.domain)
        source = FullOrderSource(Assembled(self.domain, [self.model.equations]), tol)
        return Simulation(self.outputs, source, tol, self.time_scales, self.no_steady_state)

    def _make_domain(self) -> Domain:
        return Domain.of_one_mesh(self.model.system.dofs.box, self.model.mesh)

    def gathered(self) -> Engine[FullOrderModel]:
        return self._gathered if self.model.is_distributed else self

    @cached_property
    def _gathered(self) -> "FullOrderEngine":
        return FullOrderEngine(self.model.gathered(), self.comm, self.origin)

    @property
    def has_mass(self) -> bool:
        return self.model.equations is not None

    @property
    def no_steady_state(self) -> str:
        return self.model.mesh.no_steady_state

    def parts(self) -> list[PartInUse]:
        return [PartInUse(uncut_part(self.model), placements=1)]

    def parts_to_place(self) -> list[Part]:
        if self.model.is_distributed:
            raise ValueError(
                "this untrained model is spread over the ranks, and has no parts; train it"
            )
        return super().parts_to_place()

    def headline(self) -> list[str]:
        size = self.model.system.dofs.size
        regions = describe_regions(self.model.mesh.regions)
        return [
            f"Model in {self.domain.dim}D: {size} dofs, to be trained as {regions}",
            "Untrained: it is solved in one piece",
        ]


class _StoredSolution(NodalSolution):
    """The values of all dofs of one mesh."""

    def __init__(self, values: Array, field: Array) -> None:
        self.values = values
        self.field = field

    def read(self, selection: DofSelection, placements: Array, out: Array) -> None:
        out[0] = self.field[selection.dofs]


class _FullOrderSolution(SteadySolution):
    """The finite element solution of one mesh at one point."""

    nodal: _StoredSolution

    def __init__(self, engine: FullOrderEngine, nodal: _StoredSolution) -> None:
        self._engine = engine
        self.nodal = nodal
        self.iterations = 0
        outputs = engine.linear_outputs
        self._functionals = (outputs.terms.vectors @ nodal.field)[None, None]
        coefficients = outputs.terms.coefficients(nodal.values[None])
        (self.linear_outputs,) = outputs(self._functionals, coefficients)

    def output_gradient(self, output: int) -> Array:
        outputs = self._engine.linear_outputs
        partials = outputs.derivatives(output, self._functionals, self.nodal.values[None])
        (by_dof,) = partials.by_functional @ outputs.terms.vectors
        return partials.by_parameter[0] + self._engine.sensitivity(self.nodal, by_dof)

    def functional_gradient(self, functional: Functionals) -> Array:
        by_dof = np.bincount(functional.dof, functional.weight, len(self.nodal.field))
        return self._engine.sensitivity(self.nodal, by_dof)

    def error_estimate(self, names: Sequence[str]) -> float:
        """The error of separating the forms, which is the only one that there is."""
        return self._engine.model.system.dofs.separation_error
