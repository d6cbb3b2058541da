"""The engine of a model of overlapping parts: the paper's method."""

import time
from functools import cached_property

from ..base.arrays import Array
from ..base.petsc import Options
from ..problem.report import Timing
from ..results.domain import Domain
from ..results.solutions import SteadyBatch, SteadySolution
from ..schwarz.coupler import Coupler
from ..schwarz.in_time import assembled_in_time
from ..schwarz.structure.domains import domain_of
from ..schwarz.structure.structure import Structure
from ..transient.krylov import FullOrderSource
from ..transient.simulation import Simulation, tolerance_of_runs
from .coupled_training import TrainedStructure, train_coupled
from .engine import Engine, PartInUse
from .settings import Settings
from .timing import estimated_monolithic_seconds, record_timing, slower_than_direct

# A batch costs the same however few samples it holds. Below this share, single solves are faster.
_FILLED = 0.25


class SchwarzEngine(Engine[Structure]):
    """Couples subdomains and their PGD surrogates by overlapping Schwarz."""

    @cached_property
    def coupler(self) -> Coupler:
        """The online phase."""
        return Coupler(self.model, self.outputs, self.comm)

    def train(self, settings: Settings) -> "SchwarzEngine":
        started = time.perf_counter()
        settings.require_mass(self.has_mass)
        engine = self._engine_of(train_coupled(self.model, self.comm, settings))
        record_timing(engine, started, estimated_monolithic_seconds(self.model), is_measured=False)
        return engine

    def _engine_of(self, trained: TrainedStructure) -> "SchwarzEngine":
        """An engine that starts with the solvers which the trials of training have set up."""
        engine = SchwarzEngine(trained.structure, self.comm, self.origin)
        engine.coupler = trained.coupler
        engine.outputs = trained.coupler.outputs
        engine.domain = trained.coupler.outputs.domain
        return engine

    def solve(self, values: Array, options: Options | None) -> SteadySolution:
        return self.coupler.solve(values, options)

    def batch_size(self, remaining: int) -> int:
        if remaining < 2:
            return 1
        size = self.coupler.batch_size
        return min(size, remaining) if remaining >= _FILLED * size else 1

    def solve_batch(self, samples: Array) -> SteadyBatch:
        return self.coupler.solve_batch(samples)

    def _make_simulation(self) -> Simulation:
        of_parts = [part.report.tol for part in self.model.parts if part.report]
        tol = tolerance_of_runs(self.model.tol or min(of_parts, default=0.0), self.domain)
        source = FullOrderSource(assembled_in_time(self.model, self.domain), tol)
        return Simulation(self.outputs, source, tol, self.time_scales, self.no_steady_state)

    def _make_domain(self) -> Domain:
        return domain_of(self.model)

    @property
    def has_mass(self) -> bool:
        return self.model.has_mass

    @property
    def no_steady_state(self) -> str:
        return self.model.no_steady_state

    @property
    def time_scales(self) -> tuple[float, ...]:
        return self.model.time_scales

    @property
    def timing(self) -> Timing | None:
        return self.model.timing

    def parts(self) -> list[PartInUse]:
        parts_and_members = zip(self.model.parts, self.model.members, strict=True)
        return [PartInUse(part, len(members)) for part, members in parts_and_members]

    def headline(self) -> list[str]:
        structure = self.model
        unknowns = structure.widths.sum() - len(structure.layout.fixed)
        trained = sum(part.report is not None for part in structure.parts)
        untrained = len(structure.parts) - trained
        to_tol = f" to tol={structure.tol:g}" if structure.tol else ""
        megabytes = sum(part.solver.nbytes for part in structure.parts) / 1e6
        return [
            f"Model in {structure.dim}D: {len(structure.layout)} placements, "
            f"{unknowns} interface unknowns, coupled by overlapping Schwarz",
            f"{trained} parts trained{to_tol}, {untrained} at full order; "
            f"{megabytes:.1f} MB of modes",
        ]

    def lack_of_gain(self) -> str:
        structure = self.model
        if all(part.report is None for part in structure.parts):
            fault = "reduced nothing: every part has too many parameters, and stays at full order"
        else:
            fault = slower_than_direct(self.timing)
        if not fault:
            return ""
        if structure.cut_mesh is None:
            remedy = (
                "use parts with fewer interface nodes, or decompose the whole mesh without parts"
            )
        elif len(structure.parts) == 1:
            remedy = "leave parts and method out, to get a reduced basis"
        else:
            remedy = "leave parts out, or pass overlap=0, to get a reduced basis"
        return f"{fault}; {remedy}"
