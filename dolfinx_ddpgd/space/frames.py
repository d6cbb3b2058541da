"""Where the copies of some meshes lie in a model, and which parameters each copy reads."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from .boxes import Boxes


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of N placements. A placement is one copy of a part's mesh.

    Attributes:
        names: The name of each placement.
        part: The number of the part that each is a copy of.
        rotation: ``(N, gdim, gdim)``. A point x of the part lies at ``rotation @ x + shift``.
        shift: ``(N, gdim)``.
        slots: For each parameter of the part, its place among the model's values followed by
            ``frozen``. Shape ``(N, most parameters)``.
        frozen: The values of the parameters that a placement freezes.
    """

    names: tuple[str, ...]
    part: Array
    rotation: Array
    shift: Array
    slots: Array
    frozen: Array

    def __len__(self) -> int:
        return len(self.names)

    def place(self, placements: Array | int, points: Array) -> Array:
        """Take ``(..., n, gdim)`` points of a part to the model's coordinates."""
        turned = points @ np.swapaxes(self.rotation[placements], -1, -2)
        return turned + self.shift[placements][..., None, :]

    def unplace(self, placements: Array | int, points: Array) -> Array:
        """Take ``(..., n, gdim)`` points of the model to a part's own coordinates."""
        return (points - self.shift[placements][..., None, :]) @ self.rotation[placements]

    @cached_property
    def noise(self) -> float:
        """The round-off in a point that has been placed."""
        return 4e-15 * float(np.abs(self.shift).max())

    def with_frozen(self, values: Array) -> Array:
        """The model's values, ``(..., P)``, followed by the frozen ones: what ``slots`` index."""
        if not len(self.frozen):
            return values
        frozen = np.broadcast_to(self.frozen, (*values.shape[:-1], len(self.frozen)))
        return np.concatenate([values, frozen], axis=-1)

    def bounding_boxes(self, low: Array, high: Array) -> Boxes:
        """The boxes of all placements in the model, from ``(N, gdim)`` corners in their parts."""
        is_high = np.array(list(itertools.product([False, True], repeat=low.shape[1])))
        own_corners = np.where(is_high, high[:, None], low[:, None])
        corners = self.place(np.arange(len(low)), own_corners)
        return Boxes(corners.min(axis=1) - self.noise, corners.max(axis=1) + self.noise)


def frames_in_place(names: tuple[str, ...], dim: int, slots: Array) -> Frames:
    """The frames of parts that stand once each, where their meshes lie, with nothing frozen."""
    count = len(names)
    return Frames(
        names=names,
        part=np.arange(count),
        rotation=np.tile(np.eye(dim), (count, 1, 1)),
        shift=np.zeros((count, dim)),
        slots=slots,
        frozen=np.zeros(0),
    )
