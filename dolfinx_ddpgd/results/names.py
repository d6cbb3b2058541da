"""The names and numbers of a model's outputs."""

from typing import NamedTuple

import numpy as np

from ..base.arguments import listed
from ..base.arrays import Array
from ..problem.outputs import Outputs
from .domain import Domain


class MovingPoint(NamedTuple):
    """An output that is one component of the unknown at a point past which the mesh moves."""

    point: Array
    component: int


class OutputNames:
    """Numbers the outputs: placement after placement, and last the extremes over all of them.

    Attributes:
        names: ``"placement.output"``, or the plain names of a decomposed problem.
        first: The number of each placement's first output.
        moving: The points in a moving mesh, by their outputs' numbers.
        extremes: The numbers of the outputs that are extremes.
    """

    def __init__(self, domain: Domain) -> None:
        frames = domain.frames
        self.names: list[str] = []
        self.first = np.zeros(len(frames), np.int64)
        self.moving: dict[int, MovingPoint] = {}
        self.extremes: set[int] = set()

        has_outputs = np.array([len(mesh.outputs.names) > 0 for mesh in domain.meshes])
        for placement in np.flatnonzero(has_outputs[frames.part]).tolist():
            outputs = domain.meshes[frames.part[placement]].outputs
            prefix = "" if domain.is_decomposed else f"{frames.names[placement]}."
            self.first[placement] = len(self.names)
            self._add(prefix, outputs, frames.place(placement, outputs.points))
        for extreme in domain.extremes:
            self.extremes.add(len(self.names))
            self.names.append(extreme.name)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def all_linear(self) -> bool:
        """Whether every output is a fixed functional of the unknown."""
        return not self.moving and not self.extremes

    def is_linear(self, output: int) -> bool:
        """Whether the output with this number is a fixed functional of the unknown."""
        return output not in self.moving and output not in self.extremes

    def number(self, name: str) -> int:
        """The number of an output that a caller names."""
        if name not in self.names:
            raise ValueError(f'unknown output "{name}"; the model has {listed(self.names)}')
        return self.names.index(name)

    def _add(self, prefix: str, outputs: Outputs, points: Array) -> None:
        first = len(self.names)
        for output in np.flatnonzero(outputs.moving).tolist():
            component = int(outputs.components[output])
            self.moving[first + output] = MovingPoint(points[output], component)
        for extreme in outputs.extremes:
            self.extremes.add(first + outputs.names.index(extreme.name))
        self.names += [prefix + name for name in outputs.names]
