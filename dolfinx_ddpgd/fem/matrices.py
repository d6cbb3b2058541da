"""Separating the operator and the mass, on one sparsity pattern."""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse
from ..base.parallel import summed
from ..base.rows import RowDistribution
from ..separated.separated import Separated
from .assembly import MatrixAssembler
from .forms import CheckedForm
from .quantities import Quantity
from .separation import Separator
from .types import EntityMaps


class ProblemMatrices(NamedTuple):
    """A problem's matrices, separated.

    Attributes:
        pattern: The sparsity pattern that holds both matrices.
        operator: The operator's entries on the pattern.
        mass: The mass matrix's entries on the pattern, if there is one.
        row_sizes: The largest entry in each row of the operator, at the centre of the box.
        distribution: The rows' owners, if each rank has only its own rows.
    """

    pattern: Sparse
    operator: Quantity
    mass: Quantity | None
    row_sizes: Array
    distribution: RowDistribution | None


class _AssembledMatrix(NamedTuple):
    """The separated entries of one bilinear form, on the pattern of its own assembler."""

    entries: Quantity
    assembler: MatrixAssembler


def separated_matrices(
    a: CheckedForm,
    mass: CheckedForm | None,
    separator: Separator,
    entity_maps: EntityMaps | None,
    distributed: bool,
    cleanup: ExitStack,
) -> ProblemMatrices:
    """Separate a problem's bilinear forms. Collective.

    Args:
        a: The operator's form.
        mass: The mass form, if there is one.
        separator: The problem's separator.
        entity_maps: As in ``fem.form``.
        distributed: Whether each rank is to keep only its own rows. If a form must be sampled,
            every rank gets all rows nevertheless.
        cleanup: Destroys the PETSc matrices, which the quantities' ``exact`` needs until then.
    """
    numbering = separator.numbering
    forms = {"the operator": a}
    if mass is not None:
        forms["the mass"] = mass

    matrices = {}
    for what, form in forms.items():
        assembler = MatrixAssembler(form.untouched, numbering, entity_maps, cleanup, distributed)
        if distributed:
            entries = separator.form_without_sampling(form, assembler, what)
        else:
            entries = separator.form(form, assembler, what)
        if entries is None:
            return separated_matrices(
                a, mass, separator, entity_maps, distributed=False, cleanup=cleanup
            )
        matrices[what] = _AssembledMatrix(entries, assembler)

    operator = matrices["the operator"]
    row_sizes = _row_sizes(operator, separator.targets.box.centre)
    distribution = numbering.row_distribution() if distributed else None
    pattern = operator.assembler.pattern
    if mass is None:
        return ProblemMatrices(pattern, operator.entries, None, row_sizes, distribution)

    mass_matrix = matrices["the mass"]
    pattern = _union(pattern, mass_matrix.assembler.pattern)
    return ProblemMatrices(
        pattern,
        _on_wider_pattern(operator, pattern),
        _on_wider_pattern(mass_matrix, pattern),
        row_sizes,
        distribution,
    )


def _row_sizes(matrix: _AssembledMatrix, centre: Array) -> Array:
    """The largest entry in each row of a matrix at the centre of the box. Collective."""
    (entries,) = matrix.entries.separated(centre)
    local_sizes = matrix.assembler.row_sizes(entries)
    return summed(matrix.assembler.shared_by, local_sizes)


def _union(first: Sparse, second: Sparse) -> Sparse:
    """The sparsity pattern that holds two others."""
    union = Sparse(first.astype(bool) + second.astype(bool))
    union.sort_indices()
    return union


def _on_wider_pattern(matrix: _AssembledMatrix, pattern: Sparse) -> Quantity:
    """A matrix's entries on a pattern that holds its own."""
    narrow_pattern = matrix.assembler.pattern
    narrow = matrix.entries
    if narrow_pattern.nnz == pattern.nnz:
        return narrow

    places = _flat_indices(pattern).searchsorted(_flat_indices(narrow_pattern))
    vectors = narrow.separated.vectors
    wide_vectors = Sparse(
        (vectors.data, places[vectors.indices], vectors.indptr),
        shape=(vectors.shape[0], pattern.nnz),
    )

    def exact(point: Array) -> Array:
        return np.bincount(places, weights=narrow.exact(point), minlength=pattern.nnz)

    separated = Separated(narrow.separated.coefficients, wide_vectors)
    return replace(narrow, separated=separated, exact=exact)


def _flat_indices(pattern: Sparse) -> Array:
    """The place of each entry of a pattern in the flattened dense matrix. They rise."""
    row_count, column_count = pattern.shape
    row_starts = np.arange(row_count) * column_count
    return np.repeat(row_starts, np.diff(pattern.indptr)) + pattern.indices
