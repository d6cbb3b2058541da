"""Reading a separated problem from another finite element code's matrices."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arguments import real_array
from ..base.arrays import Array, Sparse
from ..base.errors import call_user
from ..problem.equations import Equations
from ..problem.outputs import Outputs
from ..problem.system import on_one_pattern
from ..separated.chebyshev import fit_series
from ..separated.factors import Factor
from ..separated.parameters import Parameter
from ..separated.separated import Separated
from ..space.grid import Grid

# The coefficient of a term is the product of these functions, each of one parameter.
Functions = Mapping[Parameter, Callable[[Array], Array]]

# A sum of matrices or of vectors, PETSc's or SciPy's and NumPy's, each with its coefficient.
Terms = Sequence[tuple[Any, Functions]]


class ImportedProblem(NamedTuple):
    """A part that was given by its matrices.

    Attributes:
        equations: The separated operator, load and Dirichlet values.
        grid: The nodes, without cells.
        outputs: An empty set of outputs.
        interface_dofs: The dofs of each interface, by name.
    """

    equations: Equations
    grid: Grid
    outputs: Outputs
    interface_dofs: dict[str, Array]


def read_matrices(
    operator: Terms,
    load: Terms,
    points: ArrayLike,
    interfaces: Mapping[str, Any],
    dirichlet: Mapping[int, float],
    who: str,
) -> ImportedProblem:
    """Check the arguments of ``Subdomain.from_matrices``, and bring them into separated form.

    Args:
        operator: The terms of the matrix, without boundary conditions.
        load: The terms of the right-hand side.
        points: The nodes, shape ``(nodes, gdim)``.
        interfaces: The dof indices of each interface, by name.
        dirichlet: The value of each constrained dof, by index.
        who: The part's name in messages.
    """
    parameters = _parameters_of([*operator, *load], who)
    matrices = [_as_sparse(matrix) for matrix, _ in operator]
    nodes = real_array(points, f"{who}: points")
    dof_count = _dof_count(matrices, nodes, who)

    # On one sparsity pattern, each matrix is a vector of entries, as each load is.
    pattern, entries = on_one_pattern(matrices)
    operator_functions = [functions for _, functions in operator]
    operator_terms = list(zip(entries, operator_functions, strict=True))

    constrained = np.zeros(dof_count, bool)
    boundary_values = np.zeros(dof_count)
    if dirichlet:
        dirichlet_dofs = _checked_dofs(dirichlet.keys(), dof_count, f"{who}: dirichlet")
        constrained[dirichlet_dofs] = True
        boundary_values[dirichlet_dofs] = list(dirichlet.values())

    equations = Equations(
        parameters=parameters,
        pattern=pattern,
        operator=_separated_sum(operator_terms, pattern.nnz, parameters, who),
        load=_separated_sum(load, dof_count, parameters, who),
        constrained=constrained,
        dirichlet=_separated_sum([(boundary_values, {})], dof_count, parameters, who),
    )
    interface_dofs = {
        name: _checked_dofs(indices, dof_count, f'{who}: interface "{name}"')
        for name, indices in interfaces.items()
    }
    grid = Grid.cloud(nodes, components=dof_count // len(nodes))
    outputs = Outputs.none(len(parameters), dof_count, grid.dim)
    return ImportedProblem(equations, grid, outputs, interface_dofs)


def _parameters_of(terms: Terms, who: str) -> tuple[Parameter, ...]:
    """The parameters of these terms, in the order in which they first appear."""
    with_repeats = [parameter for _, functions in terms for parameter in functions]
    parameters = tuple(dict.fromkeys(with_repeats))
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise TypeError(f"{who}: each term must be (matrix or vector, {{Parameter: function}})")
    names = {parameter.name for parameter in parameters}
    if len(names) < len(parameters):
        raise ValueError(f"{who}: two different parameters have one name; rename one")
    return parameters


def _as_sparse(matrix: Any) -> Sparse:
    """A sequential PETSc matrix, or anything that SciPy takes for a matrix, in CSR form."""
    is_petsc = hasattr(matrix, "getValuesCSR")
    if not is_petsc:
        return Sparse(matrix)
    indptr, indices, values = matrix.getValuesCSR()
    row_count = len(indptr) - 1
    _, column_count = matrix.size
    return Sparse((values, indices, indptr), shape=(row_count, column_count))


def _dof_count(matrices: list[Sparse], nodes: Array, who: str) -> int:
    """The one size of the square matrices, which must give each node equally many dofs."""
    shapes = [matrix.shape for matrix in matrices]
    dof_count = matrices[0].shape[0] if matrices else 0
    are_square_and_alike = set(shapes) == {(dof_count, dof_count)}
    if not are_square_and_alike or nodes.ndim != 2 or dof_count % len(nodes) != 0:
        raise ValueError(
            f"{who}: the matrices have shapes {shapes} and the points {nodes.shape}; "
            "pass square matrices of one size, and (nodes, gdim) points"
        )
    return dof_count


def _checked_dofs(indices: Iterable[int], dof_count: int, subject: str) -> Array:
    """A user's dof indices as an array. ``subject`` opens the message that refuses them."""
    dofs = np.array(list(indices))
    are_integers = dofs.size > 0 and dofs.dtype.kind in "iu"
    if not are_integers or dofs.min() < 0 or dofs.max() >= dof_count:
        raise ValueError(f"{subject} is empty, or not dof indices from 0 to {dof_count - 1}")
    return dofs


def _separated_sum(
    terms: Terms, length: int, parameters: tuple[Parameter, ...], who: str
) -> Separated:
    """The sum of vectors of this length, with a Chebyshev series for each of their functions."""
    separated_terms = []
    for vector, functions in terms:
        entries = _checked_vector(vector, length, who)
        factors = []
        for parameter, function in functions.items():
            description = f'of "{parameter.name}" in {who}'
            series = fit_series(partial(call_user, function), parameter, description)
            factors.append(Factor(parameters.index(parameter), series))
        separated_terms.append(Separated.term(len(parameters), entries, tuple(factors)))
    return Separated.sum(len(parameters), length, separated_terms)


def _checked_vector(vector: Any, length: int, who: str) -> Array:
    """The finite entries of a PETSc vector, or of anything that NumPy takes for an array."""
    values = getattr(vector, "array_r", vector)
    entries = real_array(values, f"{who}: a term").ravel()
    if len(entries) != length or not np.isfinite(entries).all():
        raise ValueError(f"{who}: a term holds NaN, or has not {length} entries")
    return entries
