"""The meshes on which a model's solutions live, and where their copies lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, join, offsets
from ..problem.floating import Gauge
from ..problem.one_mesh import OneMesh
from ..problem.outputs import UNKNOWN, Extreme, Outputs
from ..separated.parameters import Box
from ..space.boxes import Boxes
from ..space.dof_layout import DofLayout
from ..space.frames import Frames, frames_in_place
from ..space.grid import Grid
from .meshes import PlacedMesh
from .solutions import Functionals, NodalSolution


class Origin(NamedTuple):
    """The user's space that was decomposed, and the grid's numbers for this rank's points.

    Attributes:
        space: The DOLFINx space.
        nodes: The grid's node for each of the space's nodes.
        vertices: The grid's vertex for each of its mesh's points.
    """

    space: Any
    nodes: Array
    vertices: Array


@dataclass(frozen=True, eq=False)
class Charts:
    """The shapes that a domain's placements have at some parameter values.

    Attributes:
        grids: The distinct shapes, each in the coordinates of its own mesh.
        of_placement: The shape of each placement.
        frames: Where the placements lie.
    """

    grids: list[Grid]
    of_placement: Array
    frames: Frames

    def candidates(self, points: Array) -> tuple[Array, Array]:
        """The pairs of a point and a placement that may hold it, sorted by point."""
        if len(self.frames) == 1:
            return np.arange(len(points)), np.zeros(len(points), np.int64)
        return self._boxes.holding(points)

    @cached_property
    def _boxes(self) -> Boxes:
        bounds = np.array([grid.bounds for grid in self.grids])[self.of_placement]
        return self.frames.bounding_boxes(low=bounds[:, 0], high=bounds[:, 1])


class Domain:
    """All meshes of a model, with their copies. Nothing here is collective.

    A model of subdomains has a mesh for each part, and a copy for each placement. A decomposed
    model has one copy of one mesh, whether or not it is cut into parts to be solved.

    Args:
        box: The model's parameters.
        frames: Where the placements lie.
        meshes: The meshes, in the order in which ``frames.part`` numbers them.
        extremes: The outputs that are extremes over all placements.
        find_hidden_cells: Finds, by placement, the cells that a neighbour covers too.
        is_decomposed: Whether it is the user's own one mesh. Its outputs then have plain names,
            and ``State.function`` can move it.
    """

    def __init__(
        self,
        box: Box,
        frames: Frames,
        meshes: Sequence[PlacedMesh],
        extremes: tuple[Extreme, ...] = (),
        find_hidden_cells: Callable[[], dict[int, Array]] = dict,
        is_decomposed: bool = False,
    ) -> None:
        self.box = box
        self.frames = frames
        self.meshes = meshes
        self.extremes = extremes
        self.is_decomposed = is_decomposed
        self._find_hidden_cells = find_hidden_cells

    @classmethod
    def decomposed(cls, box: Box, grid: Grid, outputs: Outputs, gauge: Gauge | None) -> "Domain":
        """The domain of a model that ``decompose`` made."""
        every_parameter = np.arange(len(box.names))
        frames = frames_in_place(("whole",), grid.dim, every_parameter[None])
        mesh = PlacedMesh(0, "whole", grid, outputs, box, frames, gauge)
        return cls(box, frames, [mesh], is_decomposed=True)

    @classmethod
    def of_one_mesh(cls, box: Box, mesh: OneMesh) -> "Domain":
        """The domain of a model that is not cut into parts."""
        return cls.decomposed(box, mesh.grid, mesh.outputs, mesh.gauge)

    @property
    def dof_layout(self) -> DofLayout:
        """How the dofs lie on the nodes. It is the same in all meshes."""
        return self.meshes[0].grid.dof_layout

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.dof_layout.dim

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The array shapes of the unknown's value and of every field's, by name."""
        shapes: dict[str, tuple[int, ...]] = {}
        for mesh in self.meshes:
            for name, shape in mesh.shapes.items():
                if shapes.setdefault(name, shape) != shape:
                    raise ValueError(
                        f'field "{name}" has shape {shape} in one part, and {shapes[name]} in '
                        "another; rename one"
                    )
        return shapes

    @property
    def field_names(self) -> list[str]:
        """The names of the derived fields."""
        return [name for name in self.shapes if name != UNKNOWN]

    @cached_property
    def starts(self) -> Array:
        """Where each placement's dofs start, if those of all are laid end to end."""
        dof_counts = np.array([mesh.dof_count for mesh in self.meshes])
        return offsets(dof_counts[self.frames.part])

    @cached_property
    def moves(self) -> bool:
        """Whether the parameters change the shape of any mesh."""
        return any(mesh.grid.motion is not None for mesh in self.meshes)

    @property
    def cracked(self) -> bool:
        """Whether the unknown may have two values at one point."""
        return any(mesh.grid.cracked for mesh in self.meshes)

    @cached_property
    def hidden_cells(self) -> dict[int, Array]:
        """By placement, the cells that files and plots leave to a neighbour."""
        return self._find_hidden_cells()

    def shape_parameters(self, placements: Array | None = None) -> Array:
        """The model's parameters that move the cells of these placements, by default of any."""
        slots = []
        for mesh in self.meshes:
            if mesh.grid.motion is not None:
                of_copies = mesh.slots[:, mesh.grid.motion.coefficients.used]
                if placements is not None:
                    of_copies = of_copies[np.isin(mesh.placements, placements)]
                slots.append(of_copies)
        moving = np.unique(join(slots))
        return moving[moving < len(self.box.names)]  # the others are frozen

    def charts(self, values: Array | None) -> Charts:
        """The placements' shapes at these parameter values; without any, the meshes at rest."""
        if values is None or not self.moves:
            return self._charts_at_rest
        grids: list[Grid] = []
        of_placement = np.empty(len(self.frames), np.int64)
        for mesh in self.meshes:
            if mesh.grid.motion is None:
                of_copies = [mesh.grid]  # which all copies share
            else:
                own_values = mesh.own_values(values, mesh.copies)
                of_copies = [mesh.grid.moved(point) for point in own_values]
            of_placement[mesh.placements] = len(grids) + np.arange(len(of_copies))
            grids += of_copies
        return Charts(grids, of_placement, self.frames)

    def as_matrix(self, functionals: Functionals, count: int) -> Sparse:
        """The matrix of ``count`` functionals. Its columns are all placements' dofs, end to end."""
        columns = self.starts[functionals.placement] + functionals.dof
        shape = (count, self.starts[-1])
        return Sparse((functionals.weight, (functionals.row, columns)), shape=shape)

    def dof_values(self, solution: NodalSolution) -> Array:
        """The dofs of all placements of a solution, end to end."""
        expansion = solution.expansion()
        if expansion is not None:
            return expansion.span.field(expansion.coordinates)
        values = np.empty(self.starts[-1])
        for mesh in self.meshes:
            dofs = self.starts[mesh.placements, None] + np.arange(mesh.dof_count)
            values[dofs] = mesh.read(solution, mesh.all_dofs(), mesh.copies)
        return values

    @cached_property
    def _charts_at_rest(self) -> Charts:
        return Charts([mesh.grid for mesh in self.meshes], self.frames.part, self.frames)
