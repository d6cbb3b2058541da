"""The scalar factors that coefficients are products of."""

from collections.abc import Sequence
from typing import NamedTuple

from .chebyshev import ChebyshevSeries
from .formulas import Formula


class Factor(NamedTuple):
    """A function of one parameter.

    Attributes:
        parameter: The number of the parameter.
        function: The series that holds the function, or None for the parameter itself.
        column: Which function of the series it is.
    """

    parameter: int
    function: ChebyshevSeries | None = None
    column: int = 0

    @property
    def parameters(self) -> tuple[int, ...]:
        """The parameters that the factor reads."""
        return (self.parameter,)

    def renumbered(self, new: dict[int, int]) -> "Factor":
        """The factor after each parameter k has become ``new[k]``."""
        return self._replace(parameter=new[self.parameter])


class JointFactor(NamedTuple):
    """A formula, applied to several parameters."""

    parameters: tuple[int, ...]
    formula: Formula

    def renumbered(self, new: dict[int, int]) -> "JointFactor":
        """The factor after each parameter k has become ``new[k]``."""
        return self._replace(parameters=tuple(new[k] for k in self.parameters))


Product = tuple[Factor | JointFactor, ...]


def parameters_of(factors: Product) -> list[int]:
    """The parameters that a product reads, with repeats."""
    return [k for factor in factors for k in factor.parameters]


class TableLayout:
    """The column of each factor of some products, in the table of ``Coefficients``.

    Formulas and series get their columns in the order of their first use.

    Attributes:
        joint_columns: The column of each joint factor.
        series_starts: The first column of each series, with the parameter that it takes.
    """

    def __init__(self, arity: int, products: Sequence[Product]) -> None:
        factors = [factor for factors in products for factor in factors]
        width = 1 + arity

        self.joint_columns: dict[JointFactor, int] = {}
        for factor in factors:
            if isinstance(factor, JointFactor) and factor not in self.joint_columns:
                self.joint_columns[factor] = width
                width += 1

        self.series_starts: dict[tuple[int, ChebyshevSeries], int] = {}
        for factor in factors:
            if isinstance(factor, Factor) and factor.function is not None:
                key = (factor.parameter, factor.function)
                if key not in self.series_starts:
                    self.series_starts[key] = width
                    width += factor.function.count

    def column(self, factor: Factor | JointFactor) -> int:
        """The column that holds a factor's value."""
        if isinstance(factor, JointFactor):
            return self.joint_columns[factor]
        if factor.function is None:
            return 1 + factor.parameter
        return self.series_starts[factor.parameter, factor.function] + factor.column
