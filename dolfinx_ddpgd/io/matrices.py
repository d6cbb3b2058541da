"""Reading a separated problem from another finite element code's matrices."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base.arguments import real_array
from ..base.arrays import Array, Sparse
from ..base.errors import call_user
from ..problem.equations import Equations
from ..problem.outputs import Outputs
from ..problem.system import on_one_pattern
from ..separated.chebyshev import fit_series
from ..separated.coefficients import Factor
from ..separated.parameters import Parameter
from ..separated.separated import Separated
from ..space.grid import Grid

Terms = Sequence[tuple[Any, Mapping[Parameter, Any]]]


def read_matrices(
    operator: Terms,
    load: Terms,
    points: Any,
    interfaces: Mapping[str, Any],
    dirichlet: Mapping[int, float],
    who: str,
) -> tuple[Equations, Grid, Outputs, dict[str, Array]]:
    """See ``Subdomain.from_matrices``."""
    parameters = tuple(dict.fromkeys(p for _, factors in (*operator, *load) for p in factors))
    if not all(isinstance(p, Parameter) for p in parameters):
        raise TypeError(f"{who}: each term must be (matrix or vector, {{Parameter: function}})")
    if len({p.name for p in parameters}) < len(parameters):
        raise ValueError(f"{who}: two different parameters have one name; rename one")
    matrices = [_sparse(matrix) for matrix, _ in operator]
    points = real_array(points, f"{who}: points")
    size = matrices[0].shape[0] if matrices else 0
    if {m.shape for m in matrices} != {(size, size)} or points.ndim != 2 or size % len(points):
        raise ValueError(
            f"{who}: the matrices have shapes {[m.shape for m in matrices]} and the points "
            f"{points.shape}; pass square matrices of one size, and (nodes, gdim) points"
        )
    pattern, entries = on_one_pattern(matrices)

    def separated(vectors: list[Any], terms: Terms, length: int) -> Separated:
        found = []
        for vector, (_, factors) in zip(vectors, terms, strict=True):
            vector = real_array(getattr(vector, "array_r", vector), f"{who}: a term").ravel()
            if len(vector) != length or not np.isfinite(vector).all():
                raise ValueError(f"{who}: a term holds NaN, or has not {length} entries")
            product = tuple(
                Factor(
                    parameters.index(p),
                    fit_series(partial(call_user, f), p, f'of "{p.name}" in {who}'),
                )
                for p, f in factors.items()
            )
            found.append(Separated.term(len(parameters), vector, product))
        return Separated.sum(len(parameters), length, found)

    def dofs(given: Any, what: str) -> Array:
        found = np.array(list(given))
        if not found.size or found.dtype.kind not in "iu" or found.min() < 0 or found.max() >= size:
            raise ValueError(f"{who}: {what} is empty, or not dof indices from 0 to {size - 1}")
        return found

    constrained, values = np.zeros(size, bool), np.zeros(size)
    if dirichlet:
        at = dofs(dirichlet, "dirichlet")
        constrained[at], values[at] = True, list(dirichlet.values())
    equations = Equations(
        parameters,
        pattern,
        separated(list(entries), operator, pattern.nnz),
        separated([vector for vector, _ in load], load, size),
        constrained,
        separated([values], [(values, {})], size),
    )
    outputs = Outputs.none(len(parameters), size, points.shape[1])
    on_interfaces = {name: dofs(given, f'interface "{name}"') for name, given in interfaces.items()}
    return equations, Grid.cloud(points, size // len(points)), outputs, on_interfaces


def _sparse(matrix: Any) -> Sparse:
    if hasattr(matrix, "getValuesCSR"):
        indptr, indices, values = matrix.getValuesCSR()
        return Sparse((values, indices, indptr), shape=(len(indptr) - 1, matrix.size[1]))
    return Sparse(matrix)
