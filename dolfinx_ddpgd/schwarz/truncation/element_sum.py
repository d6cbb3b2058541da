"""A matrix that is the sum of one small matrix for each placement, applied without assembly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, blocks, grouped, join
from ...base.ghosts import GhostExchange
from ...pgd.protocol import LocalState, View
from ..interface.coarse import Pattern
from ..interface.products import PADDING, prepared_product, stack_padded
from .elements import PlacementElement

MatrixProduct = Callable[[Array], Array]


class ElementGroup(NamedTuple):
    """This rank's placements of one element.

    In a batch, each placement is repeated once for each sample. All arrays but ``placements`` have
    a row for each of those n members.

    Attributes:
        part: The part's number.
        element: The placements' element.
        placements: Each placement once.
        members: Each placement once for each sample.
        state_index: Which of a solve's states is that of the part.
        state_rows: The members' rows in that state.
        fixed_amplitudes: The amplitudes of the members' prescribed values, ``(n, f)``.
    """

    part: int
    element: PlacementElement
    placements: Array
    members: Array
    state_index: int
    state_rows: slice
    fixed_amplitudes: Array


class GroupMatrices(NamedTuple):
    """One group's terms of an ``ElementSum``: ``left @ H(mu) @ right`` for each of its n members.

    Attributes:
        group: The placements. H is the matrix of their element's view.
        left: A matrix with r rows.
        right: A matrix with c columns.
        rows: The rows of the sum to which each member's matrix adds, ``(n, r)``.
        columns: The columns of the sum to which it adds, ``(n, c)``.
        shared: Whether one matrix is stored for all members, since no parameter changes it.
    """

    group: ElementGroup
    left: Array
    right: Array
    rows: Array
    columns: Array
    shared: bool = False


class _Evaluation(NamedTuple):
    """How one group's small matrices are formed: by which view, from which state, and where to."""

    view: View
    state_index: int
    state_rows: slice
    matrices: Array


class ElementSum:
    """A matrix that is the sum of one small matrix for each placement.

    The small matrices of one part are padded to one shape and stacked, so that one call of NumPy
    applies them all. A shared matrix is a stack of its own.

    Args:
        terms: The small matrices of each group.
        diagonal: This rank's rows, if the sum less the identity is to be factorised. No matrix may
            then be shared.

    Attributes:
        entries: All small matrices, one after another, and then a -1 for each row of ``diagonal``.
    """

    def __init__(self, terms: list[GroupMatrices], diagonal: slice = slice(0, 0)) -> None:
        self._diagonal = np.arange(diagonal.start, diagonal.stop)
        stacks = _sort_into_stacks(terms)

        self._rows: list[Array] = []
        self._columns: list[Array] = []
        self._placements: list[Array] = []
        shapes = []
        for stack in stacks:
            rows = stack_padded([term.rows for term in stack])
            columns = stack_padded([term.columns for term in stack])
            self._rows.append(rows)
            self._columns.append(columns)
            self._placements.append(join(term.group.members for term in stack))
            stored_count = 1 if stack[0].shared else len(rows)
            shapes.append((stored_count, rows.shape[1], columns.shape[1]))

        matrix_entries = sum(count * height * width for count, height, width in shapes)
        self.entries = np.full(matrix_entries + len(self._diagonal), -1.0)
        self._matrices = blocks(self.entries, shapes)
        self._evaluations: list[_Evaluation] = []
        for stack, matrices in zip(stacks, self._matrices, strict=True):
            self._evaluations += _evaluations(stack, matrices)

    def form(self, states: list[LocalState]) -> None:
        """Evaluate the small matrices, for the parts' parametric modes ``states``."""
        for view, state_index, state_rows, matrices in self._evaluations:
            view.matrices(states[state_index], state_rows, matrices)

    def pattern(self) -> Pattern:
        """Where each of ``entries`` belongs in the assembled matrix."""
        return Pattern.of_blocks(self._rows, self._columns, self._placements, self._diagonal)

    def product(
        self, source: GhostExchange, target: GhostExchange, transpose: bool = False
    ) -> MatrixProduct:
        """A collective function that multiplies by the sum, as it was last formed.

        Args:
            source: The exchange of the vector that is multiplied.
            target: The exchange of the result.
            transpose: Whether to multiply by the transposed sum.
        """
        read = self._rows if transpose else self._columns
        written = self._columns if transpose else self._rows
        read_positions = _positions(source, read)
        written_positions = _positions(target, written)
        result_size = target.size

        inputs = np.empty(len(read_positions))
        outputs = np.empty(len(written_positions))
        input_blocks = blocks(inputs, [table.shape for table in read])
        output_blocks = blocks(outputs, [table.shape for table in written])
        by_stack = zip(self._matrices, input_blocks, output_blocks, strict=True)
        products = [prepared_product(matrices, x, y, transpose) for matrices, x, y in by_stack]

        def multiply(vector: Array) -> Array:
            # With mode="clip", NumPy writes straight into the buffer.
            source.extend(vector).take(read_positions, out=inputs, mode="clip")
            for product in products:
                product()
            return target.collect(np.bincount(written_positions, outputs, result_size))

        return multiply


def _sort_into_stacks(terms: list[GroupMatrices]) -> list[list[GroupMatrices]]:
    """A stack for each shared matrix, and one for all other groups of each part."""
    labels = np.array([term.group.state_index for term in terms], np.int64)
    for index, term in enumerate(terms):
        if term.shared:
            labels[index] = -1 - index  # a label that no other group has
    return [[terms[index] for index in indices] for _, indices in grouped(labels)]


def _evaluations(stack: list[GroupMatrices], matrices: Array) -> list[_Evaluation]:
    """For each group of a stack, the view that writes its padded slice of ``matrices``."""
    _, height, width = matrices.shape
    evaluations = []
    first = 0
    for term in stack:
        group = term.group
        left = np.pad(term.left, ((0, height - term.left.shape[0]), (0, 0)))
        right = np.pad(term.right, ((0, 0), (0, width - term.right.shape[1])))
        view = group.element.view.projected(left, right)

        count = 1 if term.shared else len(group.members)
        state_rows = slice(group.state_rows.start, group.state_rows.start + count)
        stored = matrices[first : first + count]
        evaluations.append(_Evaluation(view, group.state_index, state_rows, stored))
        first += count
    return evaluations


def _positions(exchange: GhostExchange, tables: list[Array]) -> Array:
    """Where the entries of padded tables stand in a vector that is extended by its ghosts."""
    numbers = join(tables)
    # The padding has zeros in the matrices, so it may read and add to any entry.
    return np.where(numbers == PADDING, 0, exchange.positions(numbers))
