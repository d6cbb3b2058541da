"""The outputs that are neither a linear form nor a point."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from .fem.types import DirichletBC

__all__ = ["Max", "Min", "Reaction"]


@dataclass(frozen=True, eq=False)
class _Extreme:
    """The arguments that ``Max`` and ``Min`` share."""

    field: str | None = None
    _: KW_ONLY
    component: int | tuple[int, ...] | str | None = None
    cells: ArrayLike | None = None


class Max(_Extreme):
    """An output: the largest value of the unknown or of a field, over each cell's own nodes.

    Args:
        field: A key of ``fields=``; by default the unknown.
        component: An index, a tuple of indices, or ``"von_mises"``, for which a 2 x 2 tensor means
            plane stress. Without it, a vector's or a tensor's magnitude.
        cells: This rank's own cell indices, as ``tags.find(3)`` gives them; by default all.
    """


class Min(_Extreme):
    """An output: the smallest value of the unknown or of a field, over each cell's own nodes.

    Args:
        field: A key of ``fields=``; by default the unknown.
        component: An index, a tuple of indices, or ``"von_mises"``, for which a 2 x 2 tensor means
            plane stress. Without it, a vector's or a tensor's magnitude.
        cells: This rank's own cell indices, as ``tags.find(3)`` gives them; by default all.
    """


@dataclass(frozen=True, eq=False)
class Reaction:
    """An output: the force or heat that a support supplies, ``a(u, v) - L(v)`` summed over it.

    In time it includes the mass term. On a whole vector it gives ``name[0]``, ``name[1]``, ...

    Args:
        support: One of the Dirichlet conditions, or the name of a subdomain's interface.
    """

    support: "DirichletBC | str"
