"""The online phase: from parameter values to the coupled solution, its outputs and its error."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..base.parallel import Comm, lasting, together
from ..base.petsc import MPI, Options
from ..interface.distribution import Distribution
from ..interface.ports import PortSolver
from ..interface.schwarz import SchwarzOperator
from ..interface.solver import InterfaceSolution, SchwarzSolver
from ..pgd.ports.modes import PortModes
from ..results import moving
from ..results.fields import Coupled, FieldMap, Origin
from ..results.outputs import OutputMap, OutputNames
from ..structure.structure import Structure

_BATCH = 256  # placements whose fields are held at a time
_ROUGHLY = 1e-3  # the tolerance of GMRES for a correction that is only to be measured


class Result(NamedTuple):
    """One solve: this rank's share, the whole of it, and the outputs but those at moving points."""

    solved: InterfaceSolution
    coupled: Coupled
    outputs: Array


class Online:
    """A model on its ranks. What solves share is made when it is first needed.

    Args:
        structure: The model.
        comm: Its ranks.
        origin: For a decomposed model, where it came from.
    """

    def __init__(self, structure: Structure, comm: Comm, origin: Origin | None) -> None:
        self.structure, self.comm, self.origin = structure, lasting(comm), origin
        trained = isinstance(structure.parts[0].solver, PortModes)
        self.has_ports = trained and structure.regions is not None
        self._like: SchwarzSolver | None = None

    def solve(self, values: Array, options: Options | None) -> Result:
        """Couple the surrogates at these parameter values. Collective."""
        if self.has_ports:
            with together(self.comm):
                solved, outputs = self.ports.solve(values, options)
            return Result(solved, Coupled(values, solved.traces, None, solved.states[0]), outputs)
        # 1. Evaluate the local surrogates' parametric modes, which gives the interface system.
        system = self.schwarz.system_at(values)
        # 2. Solve it for the interface values Lambda, by GMRES.
        solved = self.schwarz.solve(system, options)
        # 3. The local solutions follow from Lambda. Only the outputs' rows of them are formed now.
        return Result(solved, self._gathered(solved), self.output_map.evaluate(solved))

    def outputs(self, result: Result) -> Array:
        """All outputs."""
        if self.output_names.moving:
            moving.fill_in(result.outputs, self.output_names, self.field_map, result.coupled)
        return result.outputs

    def gradient(self, result: Result, output: int) -> Array:
        """The derivatives of an output, from one adjoint solve. Collective."""
        if self.has_ports and self.comm.size > 1:
            with together(self.comm):
                return self.alone.gradient(result, output)
        if output not in self.output_names.moving:
            return self.output_map.gradient(result.solved, output)
        point, component = self.output_names.moving[output]
        maps = self.output_map, self.field_map
        return moving.gradient(point, component, *maps, result.solved, result.coupled)

    def error(self, result: Result, often: bool = True) -> float:
        """How far the spare modes, coupled anew, move the field. Collective.

        With ``often``, the field is the one that ``Solution.function`` builds, from factors that
        drop a tenth of the local tolerance and take time to set up.
        """
        if self.has_ports and self.comm.size > 1:
            with together(self.comm):
                return self.alone.error(result, often)
        refined, solved = self._refined, result.solved
        system = refined.schwarz.system_at(solved.values)
        better = refined._gathered(refined.schwarz.solve(system, {}, solved.traces, _ROUGHLY))
        difference = size = 0.0
        with together(self.comm):
            for group in self.schwarz.operator.groups:
                own = self.field_map.owned(group.part)
                for start in range(0, len(group.members), _BATCH):
                    members = group.members[start : start + _BATCH]
                    field = refined.field_map.fields(members, better)[:, own]
                    size = max(size, largest(field))
                    field -= self.field_map.fields(members, result.coupled, often)[:, own]
                    difference = max(difference, largest(field))
        difference, size = np.max(self.comm.allgather((difference, size)), axis=0)
        separation = max(part.solver.dofs.separation_error for part in self.structure.parts)
        return float(difference / size if size else 0.0) + separation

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
        distribution = Distribution(self.structure, self.comm)
        return SchwarzSolver(SchwarzOperator(self.structure, distribution), self._like)

    @cached_property
    def ports(self) -> PortSolver:
        (part,) = self.structure.parts
        assert isinstance(part.solver, PortModes)
        return PortSolver(part.solver, part.body.outputs, quiet=self.comm.rank > 0)

    @cached_property
    def output_names(self) -> OutputNames:
        return OutputNames(self.structure)

    @cached_property
    def output_map(self) -> OutputMap:
        return OutputMap(self.schwarz, self.output_names)

    @cached_property
    def field_map(self) -> FieldMap:
        return FieldMap(self.structure)

    @cached_property
    def transfer(self) -> Any:
        from ..fem.functions import Transfer

        return Transfer(self.field_map, self.origin)

    @cached_property
    def _refined(self) -> "Online":
        """The model with its spare modes."""
        with together(self.comm):
            parts = tuple(replace(p, solver=p.solver.refined()) for p in self.structure.parts)
        refined = Online(replace(self.structure, parts=parts), self.comm, None)
        refined._like = self.schwarz
        return refined

    def _gathered(self, solved: InterfaceSolution) -> Coupled:
        distribution = self.schwarz.operator.distribution
        return Coupled(solved.values, distribution.gather(solved.traces), distribution)


def _on_one_rank(structure: Structure) -> Online:
    return Online(structure, MPI.COMM_SELF, None)
