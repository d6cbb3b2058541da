"""The checks of functions of the parameters, and of the separated equations made from them."""

import numpy as np

from ...base.arrays import Sparse
from ...problem.equations import Equations
from ...problem.restraint import Restraint
from ...problem.system import Dofs, SeparatedSystem
from ...separated.chebyshev import ChebyshevSeries
from ...separated.coefficients import Coefficients
from ...separated.formulas import OPERATIONS, Formula
from ...separated.separated import Separated
from .requirements import (
    require,
    require_distinct_indices,
    require_indices,
    require_rising,
    require_shape,
    require_terms,
)

# No model has this many parameters, and a file that claims them must not get the memory for them.
_ABSURD_ARITY = 10**7


def check_series(series: ChebyshevSeries) -> None:
    """A piecewise series has weights for each interval between its breaks."""
    require_rising(series.breaks, "breaks")
    require_shape(series.weights, "series", (len(series.breaks) - 1, None, None))
    require(series.weights.size, "series")


def check_formula(formula: Formula) -> None:
    """Each operation of a formula is known, and has as many operands as it takes."""
    require_shape(formula.numbers, "numbers", (None,))
    require(len(formula.operations) == len(formula.operands) > 0, "operands")
    for name, operands in zip(formula.operations, formula.operands, strict=True):
        require(len(operands) == OPERATIONS[name].arity, "operands")
        require(min(operands) >= 0, "operands")


def check_coefficients(coefficients: Coefficients) -> None:
    """Coefficients are sums of products of factors that exist, of parameters that exist."""
    arity = coefficients.arity
    formulas = coefficients.formulas
    products = coefficients.products
    require(0 <= arity < _ABSURD_ARITY, "arity")
    require_indices(coefficients.arguments, "arguments", arity, (len(coefficients.series),))

    # A factor is the number 1, a parameter, a formula, or one function of a series.
    factor_count = 1 + arity + len(formulas) + sum(series.count for series in coefficients.series)
    require_indices(products, "products", factor_count, (None, None))
    require(products.shape[1], "products")
    require_shape(coefficients.weights, "weights", (len(products), None))

    require(len(formulas) == len(coefficients.formula_arguments), "formulas")
    for formula, arguments in zip(formulas, coefficients.formula_arguments, strict=True):
        require(arguments, "formula_arguments")
        require(all(0 <= parameter < arity for parameter in arguments), "formula_arguments")
        # An operation reads the arguments, the numbers and the results of earlier operations.
        input_count = len(arguments) + len(formula.numbers)
        for step, operands in enumerate(formula.operands):
            require(max(operands) < input_count + step, "formulas")


def check_separated(separated: Separated) -> None:
    """A separated vector has one vector for each coefficient."""
    require(separated.vectors.shape[0] == len(separated.coefficients), "vectors")


def check_dofs(dofs: Dofs) -> None:
    """No dof is listed twice among the free and the interface dofs, and no parameter twice."""
    arity = len(dofs.parameters)
    require_terms(dofs.dirichlet, "dirichlet", arity, dofs.size)
    require_indices(dofs.free, "free", dofs.size)
    require_indices(dofs.interface, "interface", dofs.size)
    require_distinct_indices(np.concatenate([dofs.free, dofs.interface]), "free", dofs.size)
    require(len({parameter.name for parameter in dofs.parameters}) == arity, "parameters")
    require(dofs.separation_error >= 0, "separation_error")


def check_equations(equations: Equations) -> None:
    """The matrices of equations lie on their square pattern, and their vectors have its size."""
    pattern = equations.pattern
    size = pattern.shape[0]
    arity = len(equations.parameters)
    require(pattern.shape == (size, size), "pattern")
    require_terms(equations.operator, "operator", arity, pattern.nnz)
    require_terms(equations.load, "load", arity, size)
    require_terms(equations.dirichlet, "dirichlet", arity, size)
    require_shape(equations.constrained, "constrained", (size,), kind="b")
    if equations.mass is not None:
        require_terms(equations.mass, "mass", arity, pattern.nnz)


def check_system(system: SeparatedSystem) -> None:
    """A system's pattern is canonical CSR, with its free rows and its unconstrained columns."""
    arity = len(system.dofs.parameters)
    row_count = len(system.dofs.free)
    column_count = row_count + len(system.dofs.interface)
    indices = system.indices
    indptr = system.indptr
    require_indices(indices, "indices", column_count)
    entry_count = len(indices)
    require_indices(indptr, "indptr", entry_count + 1, (row_count + 1,))
    require(indptr[0] == 0 and indptr[-1] == entry_count, "indptr")
    require((np.diff(indptr) >= 0).all(), "indptr")
    pattern = Sparse((np.ones(entry_count), indices, indptr), (row_count, column_count))
    require(pattern.has_canonical_format, "indices")

    require_terms(system.operator, "operator", arity, entry_count)
    require_terms(system.load, "load", arity, row_count)


def check_restraint(restraint: Restraint) -> None:
    """A restraint has a stiffness for each term."""
    require_shape(restraint.stiffness, "stiffness", (len(restraint.forces),))
