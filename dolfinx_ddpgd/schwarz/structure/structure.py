"""The description of a coupled model, as arrays. It is the same on every rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Sparse, grouped, offsets
from ...problem.equations import Equations
from ...problem.outputs import UNKNOWN, Extreme, Outputs
from ...separated.parameters import Box, Parameter
from ...space.grid import Grid
from .part import Part


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the N placements lie, and what they are given.

    Attributes:
        names: Of the placements.
        part: The part of each.
        rotation: ``(N, gdim, gdim)``. A local point x lies at ``rotation @ x + shift``.
        shift: ``(N, gdim)``.
        slots: For each local parameter, its place among the model's values followed by
            ``frozen``. Shape ``(N, most parameters)``.
        frozen: The values of frozen parameters.
        fixed: Rows of (placement, position among its interface dofs) with a prescribed value.
        fixed_values: Those values, in the part's own axes.
    """

    names: tuple[str, ...]
    part: Array
    rotation: Array
    shift: Array
    slots: Array
    frozen: Array
    fixed: Array
    fixed_values: Array

    @classmethod
    def in_place(cls, names: tuple[str, ...], dim: int, slots: Array) -> "Layout":
        """Each part once, where it lies, with nothing frozen or fixed."""
        count = len(names)
        unturned, unmoved = np.tile(np.eye(dim), (count, 1, 1)), np.zeros((count, dim))
        none_fixed = np.zeros((0, 2), np.int64), np.zeros(0)
        return cls(names, np.arange(count), unturned, unmoved, slots, np.zeros(0), *none_fixed)

    def place(self, placements: Array | int, points: Array) -> Array:
        """Local ``(..., n, gdim)`` points in the model's coordinates."""
        turned = points @ np.swapaxes(self.rotation[placements], -1, -2)
        return turned + self.shift[placements][..., None, :]

    def unplace(self, placements: Array | int, points: Array) -> Array:
        """The inverse of ``place``."""
        return (points - self.shift[placements][..., None, :]) @ self.rotation[placements]

    @cached_property
    def noise(self) -> float:
        """The round-off in a point that has been placed."""
        return 4e-15 * float(np.abs(self.shift).max())


@dataclass(frozen=True, eq=False)
class Restriction:
    """The paper's R: ``traces[positions]`` of one part are ``weights @ u`` of its neighbour.

    A free interface takes its values from its own placement, by a Jacobi step on its own rows of
    the problem. ``weights`` then has further columns, for the residual at each interface dof.
    """

    positions: Array
    weights: Sparse

    def reading(self, values: Array, readable: int) -> Sparse:
        """``weights`` on only these sorted ones of the giver's ``readable`` values."""
        arrays = self.weights.data, self.weights.indices, self.weights.indptr
        return Sparse(arrays, shape=(len(self.positions), readable))[:, values]


@dataclass(frozen=True, eq=False)
class Links:
    """Who takes interface values from whom. Links that are alike share their restriction.

    Attributes:
        target: The placement that takes.
        source: The placement that gives.
        kind: The restriction of each link.
        restrictions: The distinct restrictions.
    """

    target: Array
    source: Array
    kind: Array
    restrictions: tuple[Restriction, ...]


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of a mesh that are to meet at ports.

    Attributes:
        labels: The region of each cell.
        demanded: Whether the user asked for ports, with ``overlap=0``.
    """

    labels: Array
    demanded: bool


@dataclass(frozen=True)
class Timing:
    """What training a model took, and what it saves, in seconds on the machine that trained it.

    Attributes:
        training: Of ``train``.
        online: Of one solve.
        monolithic: Of one solve of the whole problem at full order.
        measured: Whether that was measured, and not estimated from the problem's size.
    """

    training: float
    online: float
    monolithic: float
    measured: bool


@dataclass(frozen=True, eq=False)
class Gauge:
    """What makes a floating problem's solution unique: it is ``u - (weights @ u) @ motions``.

    Attributes:
        motions: The constants or rigid motions that are free, ``(k, dofs)``.
        weights: The functionals that give a field's mean share of each.
    """

    motions: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """The one mesh that a decomposed model was cut from.

    Attributes:
        grid: The mesh.
        outputs: The problem's outputs. Each part holds its share of the terms.
        part: For each dof, the part that owns it.
        dof: Its number there.
        regions: If the problem is one part, to be trained with ports: its regions.
        gauge: If the problem floats: how its parts' field becomes that of zero mean.
        equations: The whole problem, if it has a mass and no reduced basis stands for it.
    """

    grid: Grid
    outputs: Outputs
    part: Array
    dof: Array
    regions: Regions | None
    gauge: Gauge | None = None
    equations: Equations | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """A model.

    Attributes:
        parameters: The model-wide parameters.
        parts: The distinct parts.
        layout: Their placements.
        links: The neighbours.
        whole: For a decomposed model, its one mesh.
        tol: What ``Model.train`` was asked for, or 0.
        timing: What ``Model.train`` measured, if it made this model.
        coupling_tol: The tolerance of the coupling, if it must be tighter than ``tol``.
        extremes: The outputs over all placements.
        no_steady_state: For a problem in time, why it has no steady state, if so.
        truncation: What ``Model.train`` found for the ports of placed parts: the strength down
            to which modes are kept, which is 0 if the ports stay whole, and GMRES's tolerance.
    """

    parameters: tuple[Parameter, ...]
    parts: tuple[Part, ...]
    layout: Layout
    links: Links
    whole: WholeMesh | None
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
        rng = np.random.default_rng(2)
        inside = 4 * min(len(self.parameters), 2)
        return np.vstack([self.box.corners(rng, 4), self.box.trials(rng, inside)])

    @cached_property
    def members(self) -> list[Array]:
        """The placements of each part."""
        return [members for _, members in grouped(self.layout.part)]

    @cached_property
    def widths(self) -> Array:
        """The number of interface dofs of each placement."""
        return np.array([len(p.solver.dofs.interface) for p in self.parts])[self.layout.part]

    @cached_property
    def starts(self) -> Array:
        """Where each placement's dofs start, if those of all are laid end to end."""
        return offsets(np.array([part.solver.dofs.size for part in self.parts])[self.layout.part])

    @property
    def regions(self) -> Regions | None:
        """Those of a problem in one piece."""
        return None if self.whole is None else self.whole.regions

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the unknown and of every field, by name."""
        shapes: dict[str, tuple[int, ...]] = {}
        for outputs in [self.whole.outputs] if self.whole else [p.body.outputs for p in self.parts]:
            for name, shape in outputs.shapes(self.components).items():
                if shapes.setdefault(name, shape) != shape:
                    raise ValueError(
                        f'field "{name}" has shape {shape} in one part, and {shapes[name]} in '
                        "another; rename one"
                    )
        return shapes

    @property
    def field_names(self) -> list[str]:
        """Those of the fields but the unknown."""
        return [name for name in self.shapes if name != UNKNOWN]

    @property
    def has_mass(self) -> bool:
        """Whether it is a problem in time."""
        if self.whole is not None:
            reduced = getattr(self.parts[0].solver, "mass", None)
            return self.whole.equations is not None or reduced is not None
        return all(p.body.equations and p.body.equations.mass is not None for p in self.parts)

    @property
    def time_scales(self) -> tuple[float, ...]:
        """The shortest and the longest time that all parts were trained for, if any."""
        trained = [part.time_scales for part in self.parts if part.time_scales]
        return (max(t[0] for t in trained), min(t[1] for t in trained)) if trained else ()

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.layout.shift.shape[1]

    @property
    def components(self) -> int:
        """The field's values at a node."""
        return self.parts[0].body.grid.components

    @cached_property
    def centres(self) -> Array:
        """The middle of each placement."""
        middles = np.array([part.body.grid.vertices.mean(axis=0) for part in self.parts])
        return self.layout.place(np.arange(len(self.widths)), middles[self.layout.part, None])[:, 0]

    def part_at(self, placement: int) -> Part:
        """The part of a placement."""
        return self.parts[self.layout.part[placement]]

    def slots(self, placements: Array) -> Array:
        """The slots of some placements of one part."""
        count = len(self.part_at(placements[0]).solver.dofs.parameters)
        return self.layout.slots[placements, :count]

    def local_values(self, values: Array, placements: Array) -> Array:
        """The ``(n, P)`` parameter values of some placements of one part."""
        return np.concatenate([values, self.layout.frozen])[self.slots(placements)]
