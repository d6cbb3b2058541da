"""A function of space and of some parameters, in the separated form of PGD."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...base.arrays import Array


@dataclass(frozen=True)
class Tensor:
    """``sum_m space[m] (x) factors[0][m] (x) factors[1][m] ...``, a sum of M modes of rank one.

    In the paper's notation ``space[m]`` is the spatial mode ``U^m``, and the product of the factors
    is the parametric mode ``phi^m``, which pointwise collocation discretises.

    Attributes:
        space: The spatial modes, shape ``(M, free)``.
        factors: For each parametric dimension, the values on its grid, shape ``(M, points)``.
    """

    space: Array
    factors: Sequence[Array]

    def __len__(self) -> int:
        return len(self.space)

    def scaled(self, scales: Sequence[Array]) -> "Tensor":
        """The tensor with each dimension's factors multiplied by a function on its grid."""
        factors = [factor * scale for factor, scale in zip(self.factors, scales, strict=True)]
        return Tensor(self.space, factors)
