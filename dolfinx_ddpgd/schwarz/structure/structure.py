"""The description of a model of parts, as arrays. It is the same on every rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Sparse, grouped, offsets
from ...problem.equations import Equations
from ...problem.floating import Gauge
from ...problem.outputs import Extreme, Outputs
from ...problem.report import Timing
from ...separated.check_points import check_points
from ...separated.parameters import Box, Parameter
from ...space.dof_layout import DofLayout
from ...space.frames import Frames, frames_in_place
from ...space.grid import Grid
from .part import Part


@dataclass(frozen=True, eq=False)
class Layout(Frames):
    """The frames of the placements, and the interface values that are prescribed.

    Attributes:
        fixed: Rows of (placement, position among its interface dofs) with a prescribed value.
        fixed_values: The prescribed values, in the part's own axes.
    """

    fixed: Array
    fixed_values: Array

    @classmethod
    def in_place(cls, names: tuple[str, ...], dim: int, slots: Array) -> "Layout":
        """Each part once, where it lies, with nothing frozen or fixed."""
        frames = frames_in_place(names, dim, slots)
        return cls(**vars(frames), fixed=np.zeros((0, 2), np.int64), fixed_values=np.zeros(0))


@dataclass(frozen=True, eq=False)
class Restriction:
    """The paper's R: ``traces[positions]`` of one part are ``weights @ u`` of its neighbour.

    A free interface takes its values from its own placement, by a Jacobi step on its own rows of
    the problem. ``weights`` then has further columns, for the residual at each interface dof.
    """

    positions: Array
    weights: Sparse

    def reading(self, columns: Array, readable: int) -> Sparse:
        """Some sorted columns of the weights, once those are widened to ``readable`` columns."""
        arrays = (self.weights.data, self.weights.indices, self.weights.indptr)
        widened = Sparse(arrays, shape=(len(self.positions), readable))
        return widened[:, columns]


@dataclass(frozen=True, eq=False)
class Links:
    """Who takes interface values from whom. Links that are alike share their restriction.

    Attributes:
        target: The placement that takes.
        source: The placement that gives.
        kind: The number of each link's restriction.
        restrictions: The distinct restrictions.
    """

    target: Array
    source: Array
    kind: Array
    restrictions: tuple[Restriction, ...]


@dataclass(frozen=True, eq=False)
class CutMesh:
    """The one mesh that ``decompose`` cut into overlapping parts.

    Attributes:
        grid: The mesh.
        outputs: The problem's outputs. Each part holds its share of the terms.
        part: For each dof, the part that owns it.
        dof: The dof's number in that part.
        gauge: If the problem floats: how its parts' field becomes that of zero mean.
        equations: The whole problem, if it has a mass.
    """

    grid: Grid
    outputs: Outputs
    part: Array
    dof: Array
    gauge: Gauge | None = None
    equations: Equations | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """A model of overlapping parts.

    Attributes:
        parameters: The model-wide parameters.
        parts: The distinct parts.
        layout: The placements of the parts.
        links: The neighbours.
        cut_mesh: If the parts were cut from one mesh, that mesh.
        tol: What ``Model.train`` was asked for, or 0.
        timing: What ``Model.train`` measured, if it made this model.
        coupling_tol: The tolerance of the coupling, if it must be tighter than ``tol``.
        extremes: The outputs over all placements.
        no_steady_state: For a problem in time that has no steady state, the reason in words.
        truncation: What ``Model.train`` found for the interfaces of placed parts: the strength
            down to which modes are kept, which is 0 if they stay whole, and GMRES's tolerance.
    """

    parameters: tuple[Parameter, ...]
    parts: tuple[Part, ...]
    layout: Layout
    links: Links
    cut_mesh: CutMesh | None
    tol: float
    timing: Timing | None = None
    coupling_tol: float = 0.0
    extremes: tuple[Extreme, ...] = ()
    no_steady_state: str = ""
    truncation: tuple[float, ...] = ()

    @cached_property
    def box(self) -> Box:
        """The ranges of the parameters."""
        return Box(self.parameters)

    @cached_property
    def trials(self) -> Array:
        """The parameter values at which the coupling is checked: corners, then samples."""
        return check_points(self.box)

    @cached_property
    def members(self) -> list[Array]:
        """The placements of each part."""
        return [members for _, members in grouped(self.layout.part)]

    @cached_property
    def widths(self) -> Array:
        """The number of interface dofs of each placement."""
        of_parts = np.array([len(part.solver.dofs.interface) for part in self.parts])
        return of_parts[self.layout.part]

    @cached_property
    def starts(self) -> Array:
        """Where each placement's dofs start, if those of all are laid end to end."""
        of_parts = np.array([part.solver.dofs.size for part in self.parts])
        return offsets(of_parts[self.layout.part])

    @property
    def has_mass(self) -> bool:
        """Whether the model is a problem in time."""
        if self.cut_mesh is not None:
            return self.cut_mesh.equations is not None
        equations = [part.body.equations for part in self.parts]
        return all(of_part is not None and of_part.mass is not None for of_part in equations)

    @property
    def time_scales(self) -> tuple[float, ...]:
        """The shortest and the longest time that all parts were trained for, if any."""
        trained = [part.time_scales for part in self.parts if part.time_scales]
        if not trained:
            return ()
        shortest, longest = zip(*trained, strict=True)
        return max(shortest), min(longest)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.layout.shift.shape[1]

    @property
    def dof_layout(self) -> DofLayout:
        """How the dofs lie on the nodes. It is the same in all parts."""
        return self.parts[0].body.grid.dof_layout

    @cached_property
    def centres(self) -> Array:
        """The middle of each placement."""
        of_parts = np.array([part.body.grid.vertices.mean(axis=0) for part in self.parts])
        placements = np.arange(len(self.layout))
        return self.layout.place(placements, of_parts[self.layout.part, None])[:, 0]

    def part_at(self, placement: int) -> Part:
        """The part of a placement."""
        return self.parts[self.layout.part[placement]]

    def slots(self, placements: Array) -> Array:
        """Where each parameter of n placements of one part stands among the model's values.

        The frozen values follow the model's. The result has shape ``(n, P)``.
        """
        count = len(self.part_at(placements[0]).solver.dofs.parameters)
        return self.layout.slots[placements, :count]

    def local_values(self, values: Array, placements: Array) -> Array:
        """The ``(n, P)`` parameter values of some placements of one part."""
        return self.layout.with_frozen(values)[self.slots(placements)]
