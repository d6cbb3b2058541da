"""Separating the operator and the mass, on one pattern; by rows of each rank where that pays."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse
from ..base.parallel import summed
from ..base.rows import RowDistribution
from ..separated.separated import Separated
from .assembly import MatrixAssembler
from .forms import CheckedForm
from .separation import Quantity, Separator


class Matrices(NamedTuple):
    """A problem's matrices.

    Attributes:
        pattern: That of both.
        operator: Its entries on that.
        mass: Likewise, if there is one.
        stiffness: The size of each of the operator's rows.
        distribution: The rows' owners, if each rank has only its own.
    """

    pattern: Sparse
    operator: Quantity
    mass: Quantity | None
    stiffness: Array
    distribution: RowDistribution | None


def separated_matrices(
    a: CheckedForm,
    mass: CheckedForm | None,
    separator: Separator,
    entity_maps: Any,
    by_rows: bool,
    cleanup: ExitStack,
) -> Matrices:
    """With ``by_rows`` each rank keeps its own rows, unless a form must be sampled. Collective."""
    numbering = separator.numbering
    forms = {"the operator": a} | ({} if mass is None else {"the mass": mass})
    assemblers, quantities = [], []
    for what, form in forms.items():
        assembler = MatrixAssembler(form.untouched, numbering, entity_maps, cleanup, by_rows)
        found = (separator.without_sampling if by_rows else separator.form)(form, assembler, what)
        if found is None:
            return separated_matrices(a, mass, separator, entity_maps, False, cleanup)
        assemblers.append(assembler)
        quantities.append(found)
    own = assemblers[0].row_sizes(quantities[0].separated(separator.targets.box.centre)[0])
    stiffness, pattern = summed(assemblers[0].shared_by, own), assemblers[0].pattern
    if mass is not None:
        pattern = Sparse(pattern.astype(bool) + assemblers[1].pattern.astype(bool))
        pattern.sort_indices()
        quantities = [
            _widened(q, each.pattern, pattern)
            for q, each in zip(quantities, assemblers, strict=True)
        ]
    distribution = numbering.distribution if by_rows else None
    return Matrices(
        pattern, quantities[0], None if mass is None else quantities[1], stiffness, distribution
    )


def _widened(quantity: Quantity, own: Sparse, pattern: Sparse) -> Quantity:
    """A matrix's entries on a pattern that holds its own."""
    if own.nnz == pattern.nnz:
        return quantity

    def keys(matrix: Sparse) -> Array:
        return (
            np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)) * matrix.shape[1]
            + matrix.indices
        )

    places, vectors = keys(pattern).searchsorted(keys(own)), quantity.separated.vectors
    vectors = Sparse(
        (vectors.data, places[vectors.indices], vectors.indptr), (vectors.shape[0], pattern.nnz)
    )
    return replace(
        quantity,
        separated=Separated(quantity.separated.coefficients, vectors),
        exact=lambda point: np.bincount(places, quantity.exact(point), pattern.nnz),
    )
