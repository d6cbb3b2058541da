"""The engine of a trained model of one mesh: a reduced basis."""

from functools import cached_property, partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.petsc import MPI, Options, options_for
from ..linalg.dense import DenseSolver
from ..problem.report import Timing
from ..problem.restraint import require_steady_state
from ..reduced.as_part import ReducedPart
from ..reduced.dynamics import ReducedSource
from ..reduced.model import ReducedModel
from ..reduced.steady import SteadySolver
from ..results.domain import Domain
from ..results.solutions import SteadyBatch, SteadySolution
from ..schwarz.interface.krylov import PREFIX, Krylov, KrylovCache, new_krylov
from ..schwarz.structure.part import Part
from ..schwarz.structure.uncut import body_of
from ..transient.simulation import Simulation, tolerance_of_runs
from .engine import Engine, PartInUse
from .settings import Settings
from .summary import describe_regions
from .timing import slower_than_direct

_BATCH_FLOPS = 3e8  # of a batch of a sweep: a moment, so that progress shows
_MOST_SAMPLES = 2000  # in a batch
_RTOL = 1e-10  # of the KSP; its preconditioner is exact, so one step reaches this
_PRINTING_OPTIONS = ("monitor", "view", "converged_reason")


class ReducedEngine(Engine[ReducedModel]):
    """Solves the reduced system: directly, or through a KSP if there are PETSc options for it."""

    def train(self, settings: Settings) -> "ReducedEngine":
        """The model as it is: it keeps no full-order matrices, so it cannot be trained further."""
        settings.require_mass(self.has_mass)
        if self.model.mesh.regions.demanded:
            settings.require_no_method()
        tol = self.model.report.tol
        if settings.tol < tol:
            raise ConvergenceError(
                f"this model was trained to tol={tol:g}, and cannot reach tol={settings.tol:g}; "
                "train the model that decompose gave"
            )
        if settings.time_scales and not self._covers(*settings.time_scales):
            raise ConvergenceError(
                f"this model was trained for time_scales={self.time_scales}, and cannot reach "
                "others; train the model that decompose gave"
            )
        return ReducedEngine(self.model, self.comm, self.origin)

    def solve(self, values: Array, options: Options | None) -> SteadySolution:
        require_steady_state(self.model.mesh.no_steady_state)
        options = options_for(PREFIX, options)
        if options:
            return self._solver.solve(values, partial(self._solve_by_ksp, options))
        return self._solver.solve(values)

    def batch_size(self, remaining: int) -> int:
        affordable = _BATCH_FLOPS / (self.model.basis.system.flops + 1)
        return int(np.clip(affordable, 1, min(remaining, _MOST_SAMPLES)))

    def solve_batch(self, samples: Array) -> SteadyBatch:
        return self._solver.solve_batch(samples)

    def _make_simulation(self) -> Simulation:
        tol = tolerance_of_runs(self.model.report.tol, self.domain)
        source = ReducedSource(self.model.basis, self.time_scales)
        return Simulation(self.outputs, source, tol, self.time_scales, self.no_steady_state)

    def _make_domain(self) -> Domain:
        return Domain.of_one_mesh(self.model.basis.dofs.box, self.model.mesh)

    method_in_time = "from the reduced system"

    @property
    def has_mass(self) -> bool:
        return self.model.basis.mass is not None

    @property
    def no_steady_state(self) -> str:
        return self.model.mesh.no_steady_state

    @property
    def time_scales(self) -> tuple[float, ...]:
        return self.model.time_scales

    @property
    def timing(self) -> Timing | None:
        return self.model.timing

    def parts(self) -> list[PartInUse]:
        model = self.model
        solver = ReducedPart(model.basis)
        part = Part(body_of(model.mesh), solver, model.report, time_scales=model.time_scales)
        return [PartInUse(part, placements=1)]

    def headline(self) -> list[str]:
        basis = self.model.basis
        report = self.model.report
        regions = self.model.mesh.regions
        method = "a reduced basis"
        if regions.count > 1:
            method = "substructuring, with a reduced basis for each region and port"
        size = f"{basis.nbytes / 1e6:.1f} MB of modes"
        return [
            f"Model in {self.domain.dim}D: {basis.dofs.size} dofs in {describe_regions(regions)}; "
            + method,
            f"Trained to tol={report.tol:g}: {report.modes} unknowns, {size}",
        ]

    def lack_of_gain(self) -> str:
        modes = self.model.report.modes
        unknowns = len(self.model.basis.dofs.free)
        if 2 * modes > unknowns:
            fault = f"reduced next to nothing: it needs {modes} modes for {unknowns} unknowns"
        else:
            fault = slower_than_direct(self.timing)
        if not fault:
            return ""
        remedy = "raise tol or narrow the ranges; a problem this small may need no surrogate"
        if self.model.mesh.regions.demanded:
            remedy = f"leave parts out, so that the library chooses the regions; or {remedy}"
        return f"{fault}; {remedy}"

    def _covers(self, shortest: float, longest: float) -> bool:
        trained_shortest, trained_longest = self.time_scales
        return trained_shortest <= shortest and longest <= trained_longest

    @cached_property
    def _solver(self) -> SteadySolver:
        return SteadySolver(self.model.basis, self.outputs, self.comm)

    def _solve_by_ksp(self, options: Options, matrix: DenseSolver, rhs: Array) -> tuple[Array, int]:
        """GMRES on a shell matrix, with the factorisation as its preconditioner."""

        def multiply(vector: Array, out: Array) -> None:
            out[:] = matrix.multiply(vector)

        def precondition(vector: Array, out: Array) -> None:
            out[:] = matrix.solve(vector)

        return self._krylovs[options].solve(multiply, precondition, rhs)

    @cached_property
    def _krylovs(self) -> KrylovCache:
        return KrylovCache(self._new_krylov)

    def _new_krylov(self, options: Options) -> Krylov:
        if self.comm.rank > 0:  # every rank solves the whole system, and rank 0 prints
            options = {key: value for key, value in options.items() if not _prints(key)}
        return new_krylov(MPI.COMM_SELF, self.model.basis.system.size, _RTOL, options)


def _prints(option: str) -> bool:
    return any(word in option for word in _PRINTING_OPTIONS)
