"""The scalar factors that are taken out of a form, from UFL expressions to plain data."""

import re
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ..separated.chebyshev import fit_series
from ..separated.factors import Factor, JointFactor
from ..separated.formulas import OPERATIONS, Formula
from ..separated.parameters import Box
from .targets import Targets

# A formula is cheap to evaluate, so many points are searched for a NaN or an infinity.
_CHECKED_CORNERS = 256
_CHECKED_POINTS = 1024


@dataclass(frozen=True)
class ScalarFactor:
    """A UFL expression that is one number for the whole mesh, such as ``1 / (1 + nu)``.

    Attributes:
        expression: Arithmetic on constants and numbers.
        constants: The parameters' constants that it reads, in the order of the parameters.
    """

    expression: c.Expr
    constants: tuple[fem.Constant, ...]

    def resolved(self, targets: Targets) -> Factor | JointFactor:
        """The factor as data: a Chebyshev series in one parameter, or a formula in several.

        Raises:
            ValueError: If the factor is not finite all over the box.
        """
        box = targets.box
        parameters = [targets.constants[constant] for constant in self.constants]
        if self.expression is self.constants[0]:  # the parameter itself
            return Factor(parameters[0])

        formula = self.formula()
        label = self._label([box.names[k] for k in parameters])
        if len(parameters) == 1:
            (k,) = parameters
            return Factor(k, fit_series(formula, box.parameters[k], label))
        _require_finite(formula, box, parameters, label)
        return JointFactor(tuple(parameters), formula)

    def formula(self) -> Formula:
        """The expression as steps of arithmetic. Other constants keep their current values."""
        variables = set(self.constants)
        numbers = []
        steps = []
        for node in unique_post_traversal(self.expression):
            if node.ufl_operands:
                steps.append(node)
            elif node not in variables:
                numbers.append(node)

        # A step names its operands by their places in this list.
        nodes = [*self.constants, *numbers, *steps]
        place_of = {node: place for place, node in enumerate(nodes)}
        operands = []
        for step in steps:
            operands.append(tuple(place_of[operand] for operand in step.ufl_operands))

        values = np.array([float(number) for number in numbers])
        operations = tuple(_operation(step) for step in steps)
        return Formula(values, operations, tuple(operands))

    def _label(self, names: list[str]) -> str:
        """The expression for a message, with these names in the place of its constants."""
        label = str(self.expression)
        for constant, name in zip(self.constants, names, strict=True):
            plain_name = name.replace("\\", "")  # re.sub would read a backslash as an escape
            label = re.sub(rf"\b{constant}\b", plain_name, label)
        return f"{label:.80}"


def is_arithmetic(node: c.Expr) -> bool:
    """Whether a node, its operands apart, can be a step or a number of a formula."""
    if node.ufl_operands:
        return _operation(node) in OPERATIONS
    if not isinstance(node, c.Constant | c.RealValue | c.Zero):
        return False
    return not node.ufl_shape and not node.ufl_free_indices


def _operation(node: c.Expr) -> str:
    """The name of a UFL operator in ``OPERATIONS``."""
    return type(node).__name__.lower()


def _require_finite(formula: Formula, box: Box, parameters: list[int], label: str) -> None:
    """Refuse a formula in these parameters that is NaN or infinite at a trial point."""
    rng = np.random.default_rng(0)
    corners = box.corners(rng, _CHECKED_CORNERS, np.array(parameters))
    points = np.vstack([corners, box.trials(rng, _CHECKED_POINTS)])
    is_finite = np.isfinite(formula(*points.T[parameters]))
    if not is_finite.all():
        where = box.describe(points[is_finite.argmin()], parameters)
        raise ValueError(
            f"the coefficient {label} is NaN or infinite at "
            f"{where}; narrow the ranges or change the form"
        )
