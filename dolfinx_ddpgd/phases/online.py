"""The online phase: from parameter values to the coupled solution, its outputs and its error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, join, largest
from ..base.parallel import Comm, collective_errors, lasting
from ..base.petsc import MPI, Options, options_for
from ..problem.outputs import UNKNOWN
from ..reduced.basis import ReducedBasis
from ..results import moving
from ..results.coupled import ByModes, ByTraces, Coupled
from ..results.derived import distance
from ..results.extremes import Extremes, Peak
from ..results.fields import FieldMap, Origin
from ..results.meshes import PlacedMesh
from ..results.outputs import OutputMap, OutputNames
from ..results.spans import PortSpan
from ..schwarz.interface.distribution import Distribution
from ..schwarz.interface.krylov import PREFIX, is_preconditioned
from ..schwarz.interface.ports import PortSolver
from ..schwarz.interface.protocol import Coupling, InterfaceSolution
from ..schwarz.interface.solver import SchwarzSolver
from ..schwarz.interface.system import SchwarzOperator
from ..schwarz.structure.regions import gathered, is_spread
from ..schwarz.structure.structure import Structure
from ..schwarz.truncation.calibration import truncated_solver
from ..schwarz.truncation.solver import TruncatedSolver
from ..schwarz.truncation.traces import WholeTraces

_BATCH = 256  # placements whose fields are held at a time
_ROUGHLY = 1e-3  # the tolerance of GMRES for a correction that is only to be measured


class Result(NamedTuple):
    """One solve.

    Attributes:
        solved: This rank's share of it.
        coupled: The whole of it.
        outputs: The linear outputs.
        solver: That of overlapping parts.
    """

    solved: InterfaceSolution
    coupled: Coupled
    outputs: Array
    solver: Coupling | None = None


class Online:
    """A model on its ranks. What solves share is made when it is first needed.

    Args:
        structure: The model.
        comm: Its ranks.
        origin: For a decomposed model, where it came from.
    """

    def __init__(self, structure: Structure, comm: Comm, origin: Origin | None) -> None:
        self.structure, self.comm, self.origin = structure, lasting(comm), origin
        trained = isinstance(structure.parts[0].solver, ReducedBasis)
        self.has_ports = trained and structure.regions is not None
        self._like: SchwarzSolver | None = None
        self._output_maps: dict[Coupling, OutputMap] = {}

    def solve(self, values: Array, options: Options | None) -> Result:
        """Couple the surrogates at these parameter values. Collective."""
        self.require_steady_state()
        options = options_for(PREFIX, options)
        if self.has_ports:
            with collective_errors(self.comm):
                solved, outputs = self.ports.solve(values, options)
            return Result(solved, ByModes(values, solved.states[0], self.span), outputs)

        solver: Coupling
        if is_preconditioned(options) and self.reduced is not None:
            # Steps 1 and 2 below, on a few modes of each interface.
            solver, solved = self.reduced, self.reduced.solve(values[None], options)
            amplitudes = self.reduced.all_amplitudes(solved)
            coupled = self.of_amplitudes(values, amplitudes)
        else:
            # 1. Evaluate the local surrogates' parametric modes, which gives the interface system.
            solver, system = self.schwarz, self.schwarz.system_at(values)
            # 2. Solve it for the interface values Lambda, by GMRES.
            solved = self.schwarz.solve(system, options)
            coupled = self._gathered(solved)
        # 3. The local solutions follow from Lambda. Only the outputs' rows of them are formed now.
        return Result(solved, coupled, self.output_map(solver).evaluate(solved)[0], solver)

    def require_steady_state(self) -> None:
        """Refuse a problem in time that has none."""
        if reason := self.structure.no_steady_state:
            raise ValueError(
                f"there is no steady state: {reason}, as in an insulated body; use simulate, or "
                "add a Dirichlet or Robin condition that never vanishes"
            )

    def outputs(self, coupled: Coupled, linear: Array) -> tuple[Array, dict[int, Peak]]:
        """All outputs, given the linear ones; and the extremes among them."""
        if self.output_names.moving:
            moving.fill_in(linear, self.output_names, self.field_map, coupled)
        peaks = self.extremes.peaks(coupled) if self.output_names.extremes else {}
        for number, peak in peaks.items():
            linear[number] = peak.value
        return linear, peaks

    def gradient(self, result: Result, output: int) -> Array:
        """The derivatives of an output, from one adjoint solve. Collective."""
        if self.has_ports and self.comm.size > 1:
            with collective_errors(self.comm):
                return self.alone.gradient(result, output)
        if not self.output_names.is_linear(output):
            coupled = result.coupled
            if output in self.output_names.moving:
                entries, explicit = moving.linearised(
                    *self.output_names.moving[output], self.field_map, coupled
                )
            else:
                entries, explicit = self.extremes.linearised(
                    self.extremes.peaks(coupled, output)[output], coupled
                )
            return (
                explicit
                + self.output_map(self.schwarz).gradient_of(self._unreduced(result), entries)[0]
            )
        if result.solver is None:
            return self.ports.gradients_of(result.solved.states[0], output)[0]
        return self.output_map(result.solver).gradient(result.solved, output)[0]

    def error(self, result: Result, names: Sequence[str], often: bool = True) -> float:
        """How far the spare modes, coupled anew, move the worst of these fields. Collective.

        With ``often``, the unknown is the one that ``Solution.function`` builds, from factors that
        drop a tenth of the local tolerance and take time to set up.
        """
        if self.has_ports and self.comm.size > 1:
            with collective_errors(self.comm):
                return self.alone.error(result, names, often)
        refined, solved = self._refined, self._unreduced(result)
        system = refined.schwarz.system_at(solved.values)
        better = refined._gathered(refined.schwarz.solve(system, {}, solved.traces, _ROUGHLY))
        errors = [0.0]
        for name in names:
            with collective_errors(self.comm):
                if name == UNKNOWN:
                    gap = self._distance(result.coupled, better, often)
                else:
                    gap = distance(name, self.meshes, result.coupled, refined.meshes, better)
            difference, size = np.max(self.comm.allgather(gap), axis=0)
            errors.append(float(difference / size if size else 0.0))
        return max(errors) + max(part.solver.dofs.separation_error for part in self.structure.parts)

    def _distance(self, coupled: Coupled, better: Coupled, often: bool) -> tuple[float, float]:
        """On this rank's placements, the max norms of the unknown's change and of the unknown."""
        difference = size = 0.0
        for group in self.schwarz.groups:
            own = self.field_map.owned(group.part)
            for start in range(0, len(group.members), _BATCH):
                members = group.members[start : start + _BATCH]
                field = self._refined.field_map.fields(members, better)[:, own]
                size = max(size, largest(field))
                field -= self.field_map.fields(members, coupled, often)[:, own]
                difference = max(difference, largest(field))
        return difference, size

    def complete(self) -> "Online":
        """The model with all rows of its matrices on every rank. Collective."""
        return self._complete if is_spread(self.structure) else self

    @cached_property
    def _complete(self) -> "Online":
        return self.with_structure(gathered(self.structure))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle may travel to any process, so it comes back on one rank."""
        return _on_one_rank, (self.structure,)

    def __deepcopy__(self, _: Any) -> "Online":
        return self.with_structure(self.structure)  # which never changes

    def with_structure(self, structure: Structure) -> "Online":
        """The same problem on the same ranks, with other parts."""
        return Online(structure, self.comm, self.origin)

    @cached_property
    def alone(self) -> "Online":
        """The whole model on this rank, for samples that the ranks share out."""
        return Online(self.structure, MPI.COMM_SELF, self.origin)

    @cached_property
    def schwarz(self) -> SchwarzSolver:
        """The solver of the paper's system, with an unknown for each interface dof."""
        return SchwarzSolver(SchwarzOperator(self.structure, self._distribution), self._like)

    @cached_property
    def reduced(self) -> TruncatedSolver | None:
        """That of the same system on reduced ports, if the parts allow it and it pays."""
        return truncated_solver(self._distribution)

    @cached_property
    def _distribution(self) -> Distribution:
        return Distribution(self.structure, self.comm)

    @cached_property
    def ports(self) -> PortSolver:
        (part,) = self.structure.parts
        assert isinstance(part.solver, ReducedBasis)
        return PortSolver(part.solver, part.body.outputs, quiet=self.comm.rank > 0)

    @cached_property
    def output_names(self) -> OutputNames:
        return OutputNames(self.structure)

    def output_map(self, solver: Coupling) -> OutputMap:
        if solver not in self._output_maps:
            self._output_maps[solver] = OutputMap(solver, self.output_names)
        return self._output_maps[solver]

    @cached_property
    def field_map(self) -> FieldMap:
        return FieldMap(self.structure)

    @cached_property
    def meshes(self) -> list[PlacedMesh]:
        return PlacedMesh.all_of(self.field_map)

    @cached_property
    def extremes(self) -> Extremes:
        return Extremes(self.field_map, self.meshes, self.output_names)

    @cached_property
    def span(self) -> PortSpan:
        return PortSpan(self.ports.modes)

    @cached_property
    def transfer(self) -> Any:
        from ..fem.functions import Transfer

        return Transfer(self.field_map, self.meshes, self.origin)

    @cached_property
    def _refined(self) -> "Online":
        """The model with its spare modes."""
        with collective_errors(self.comm):
            parts = tuple(replace(p, solver=p.solver.refined()) for p in self.structure.parts)
        refined = Online(replace(self.structure, parts=parts), self.comm, None)
        refined._like = self.schwarz
        return refined

    def of_amplitudes(self, values: Array, amplitudes: Array) -> Coupled:
        """The solution that has these amplitudes on all reduced ports."""
        assert self.reduced is not None
        traces = WholeTraces(self.reduced.projection, values, amplitudes)
        return ByTraces(values, self.structure, traces)

    def _gathered(self, solved: InterfaceSolution) -> Coupled:
        whole = self._distribution.gather(solved.traces)
        return ByTraces(solved.values, self.structure, partial(self._distribution.traces, whole))

    def _unreduced(self, result: Result) -> InterfaceSolution:
        """The same solution, as one of the paper's system."""
        coupled = result.coupled
        if not isinstance(result.solver, TruncatedSolver) or not isinstance(coupled, ByTraces):
            return result.solved
        traces = join((coupled.traces(group.members) for group in self.schwarz.groups), float)
        states = self.schwarz.system_at(coupled.values).states
        return InterfaceSolution(coupled.values, traces, result.solved.iterations, states)


def _on_one_rank(structure: Structure) -> Online:
    return Online(structure, MPI.COMM_SELF, None)
