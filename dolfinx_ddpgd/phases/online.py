"""What a model keeps between solves. Each piece is made when it is first needed."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array, largest
from ..base.parallel import Comm, together
from ..base.petsc import MPI, Options
from ..interface.engine import Engine, Solved
from ..interface.ports import PortSolver
from ..pgd.ports.modes import PortModes
from ..results.fields import Atlas, Coupled
from ..results.outputs import Catalogue, OutputMap
from ..structure.structure import Structure

_BATCH = 256  # placements whose fields are held at a time


class Online:
    """A structure on a communicator.

    Args:
        structure: The model.
        comm: Its ranks.
        origin: For a decomposed model, the user's space and its nodes in the grid.
    """

    def __init__(self, structure: Structure, comm: Comm, origin: tuple[Any, Array] | None) -> None:
        self.structure, self.comm, self.origin = structure, comm, origin
        self._like: Engine | None = None

    def with_structure(self, structure: Structure) -> "Online":
        """The same problem on the same ranks, with other parts."""
        return Online(structure, self.comm, self.origin)

    @cached_property
    def has_ports(self) -> bool:
        """Whether this is one problem, trained with ports."""
        trained = isinstance(self.structure.parts[0].solver, PortModes)
        return trained and self.structure.regions is not None

    @cached_property
    def ports(self) -> PortSolver:
        (part,) = self.structure.parts
        assert isinstance(part.solver, PortModes)
        return PortSolver(part.solver, part.body.outputs, quiet=self.comm.rank > 0)

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.structure, self.comm, self._like)

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.structure)

    @cached_property
    def outputs(self) -> OutputMap:
        return OutputMap(self.engine, self.catalogue)

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.structure)

    @cached_property
    def transfer(self) -> Any:
        from ..fem.functions import Transfer

        return Transfer(self.atlas, self.origin)

    @cached_property
    def alone(self) -> "Online":
        """The whole model on this rank, for samples that the ranks share out."""
        return Online(self.structure, MPI.COMM_SELF, self.origin)

    @cached_property
    def _refined(self) -> "Online":
        """The model with its spare modes."""
        with together(self.comm):
            parts = tuple(replace(p, solver=p.solver.refined()) for p in self.structure.parts)
        refined = Online(replace(self.structure, parts=parts), self.comm, None)
        refined._like = self.engine
        return refined

    def solve(self, values: Array, options: Options | None) -> tuple[Solved, Coupled, Array]:
        """This rank's share of the solution, the whole of it, and the outputs. Collective."""
        if self.has_ports:
            with together(self.comm):
                solved, outputs = self.ports.solve(values, options)
            return solved, Coupled(values, solved.traces, None, solved.states[0]), outputs
        solved = self.engine.solve(values, options)
        return solved, self._gathered(solved), self.outputs.evaluate(solved)

    def all_outputs(self, coupled: Coupled, outputs: Array) -> Array:
        """The outputs, with those at points in a moving mesh filled in."""
        moving = self.catalogue.moving
        if moving:
            points, components = (np.array(column) for column in zip(*moving.values(), strict=True))
            field = self.atlas.probe(points, coupled.values)(coupled).reshape(len(points), -1)
            outputs[list(moving)] = field[np.arange(len(points)), components]
        return outputs

    def gradient(self, solved: Solved, coupled: Coupled, output: int) -> Array:
        """The derivatives of an output. Collective."""
        if self.has_ports and self.comm.size > 1:
            with together(self.comm):
                return self.alone.gradient(solved, coupled, output)
        if output not in self.catalogue.moving:
            return self.outputs.gradient(solved, output)
        point, component = self.catalogue.moving[output]
        entries = self.atlas.locate(point[None], coupled.values)
        mine = entries._replace(weight=entries.weight * (entries.row == component))
        gradient = self.outputs.gradient_of(solved, mine)
        # The mesh also slides under the point, at fixed nodal values.
        box = self.structure.box
        for k in self.atlas.movers(entries.placement):
            ends = np.tile(coupled.values, (2, 1))
            step = 1e-6 * (box.high[k] - box.low[k])
            ends[:, k] = np.clip(ends[:, k] + [-step, step], box.low[k], box.high[k])
            before, after = (self.atlas.probe(point[None], end)(coupled)[component] for end in ends)
            gradient[k] += (after - before) / (ends[1, k] - ends[0, k])
        return gradient

    def error(self, solved: Solved, coupled: Coupled, often: bool = True) -> float:
        """How far the spare modes, coupled anew, move the field. Collective.

        With ``often``, the field is the one that ``Solution.function`` builds, from factors that
        drop a tenth of the local tolerance and take time to set up.
        """
        if self.has_ports and self.comm.size > 1:
            with together(self.comm):
                return self.alone.error(solved, coupled, often)
        refined = self._refined
        better = refined._gathered(refined.engine.solve(solved.values, {}, solved.traces, 1e-3))
        difference = size = 0.0
        with together(self.comm):
            for group in self.engine.groups:
                for start in range(0, len(group.members), _BATCH):
                    members = group.members[start : start + _BATCH]
                    own = self.atlas.owned(group.part)
                    field = refined.atlas.fields(members, better)[:, own]
                    size = max(size, largest(field))
                    field -= self.atlas.fields(members, coupled, often)[:, own]
                    difference = max(difference, largest(field))
        difference, size = np.max(self.comm.allgather((difference, size)), axis=0)
        separation = max(part.solver.dofs.separation_error for part in self.structure.parts)
        return float(difference / size if size else 0.0) + separation

    def _gathered(self, solved: Solved) -> Coupled:
        arrangement = self.engine.arrangement
        return Coupled(solved.values, arrangement.gather(solved.traces), arrangement)
