"""The reduced Schwarz matrix ``I - T``, as a sum over placements, for one sample or for a batch.

A batch is solved as one structure that holds so many copies of the model side by side.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ...base.arrays import Array, Sparse, blocks, grouped, join
from ...base.parallel import collective_errors
from ...pgd.protocol import ProjectableView, View
from ..interface.ghosts import Ghosted
from .elements import Element, Projection


class Group(NamedTuple):
    """This rank's placements of one class. Each stands once for each copy, in a row.

    Attributes:
        part: The part's number.
        members: The placements.
        element: Their element.
        batch: The number of their part's state.
        span: Their rows in that state.
        fixed: The amplitudes of their fixed values.
    """

    part: int
    members: Array
    element: Element
    batch: int
    span: slice
    fixed: Array


class ElementSum:
    """A matrix that is the sum of one small matrix for each placement.

    Those of one part are padded to one shape, so that one call of NumPy applies them all.

    Args:
        groups: The placements.
        maps: For each group, the two matrices by which its part's view is projected.
        rows: For each group, the row of each of its outputs.
        columns: Likewise, the column of each input.
        shared: For each group, whether one matrix serves all its members.
        spare: Entries to add at the end of ``entries``.

    Attributes:
        entries: All small matrices, one after another.
    """

    def __init__(
        self,
        groups: list[Group],
        maps: list[tuple[Array, Array]],
        rows: list[Array],
        columns: list[Array],
        shared: list[bool],
        spare: int = 0,
    ) -> None:
        labels = [
            -1 - g if alone else group.batch
            for g, (group, alone) in enumerate(zip(groups, shared, strict=True))
        ]
        stacks = [some.tolist() for _, some in grouped(np.array(labels, np.int64))]
        self.rows, self.columns = (
            [_padded([n[g] for g in s]) for s in stacks] for n in (rows, columns)
        )
        self.owners = [join(groups[g].members for g in stack) for stack in stacks]
        shapes = [
            (1 if shared[stack[0]] else len(i), i.shape[1], j.shape[1])
            for stack, i, j in zip(stacks, self.rows, self.columns, strict=True)
        ]
        self.entries = np.full(sum(map(np.prod, shapes)) + spare, -1.0)
        self._matrices = blocks(self.entries, shapes)
        self._forming: list[tuple[View, int, slice, Array]] = []
        for stack, matrices in zip(stacks, self._matrices, strict=True):
            first, (_, height, width) = 0, matrices.shape
            for g in stack:
                group, (left, right) = groups[g], maps[g]
                left = np.pad(left, ((0, height - len(left)), (0, 0)))
                view = group.element.view.projected(
                    left, np.pad(right, ((0, 0), (0, width - right.shape[1])))
                )
                span = slice(group.span.start, group.span.start + 1) if shared[g] else group.span
                count = span.stop - span.start
                self._forming.append((view, group.batch, span, matrices[first : first + count]))
                first += count

    def form(self, states: list[Any]) -> None:
        """Evaluate the small matrices."""
        for view, batch, span, matrices in self._forming:
            view.matrices(states[batch], span, matrices)

    def product(
        self, transpose: bool, gather: Ghosted, scatter: Ghosted
    ) -> Callable[[Array], Array]:
        """The matrix or its transpose, as a function of this rank's share of a vector."""
        read, written = (self.rows, self.columns) if transpose else (self.columns, self.rows)
        # The padding has zeros in the matrices, so it may read and add to any entry.
        reading, writing = (
            np.where(n < 0, 0, g.local(n))
            for n, g in ((join(read), gather), (join(written), scatter))
        )
        given, results, size = np.empty(len(reading)), np.empty(len(writing)), len(scatter.array)
        calls: list[tuple[Any, Array, Array, Array]] = []
        inputs, outputs = (
            blocks(given, [n.shape for n in read]),
            blocks(results, [n.shape for n in written]),
        )
        for matrices, x, y in zip(self._matrices, inputs, outputs, strict=True):
            if len(matrices) == 1:
                calls.append((np.dot, x, matrices[0] if transpose else matrices[0].T, y))
            elif transpose:
                calls.append((np.matmul, x[:, None], matrices, y[:, None]))
            else:
                calls.append((np.matmul, matrices, x[:, :, None], y[:, :, None]))

        def apply(vector: Array) -> Array:
            gather.extend(vector).take(reading, out=given, mode="clip")
            for call, first, second, out in calls:
                call(first, second, out)
            return scatter.collect(np.bincount(writing, results, size))

        return apply


def _padded(tables: list[Array]) -> Array:
    width = max(table.shape[1] for table in tables)
    return np.vstack(
        [np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=-1) for t in tables]
    )


class TruncatedOperator:
    """Acts on this rank's share of the amplitudes. Every call is collective.

    Attributes:
        groups: This rank's placements.
        slots: For each group, the places of its parameters among all copies' values.
        constant: For each group, whether no parameter changes its matrix.
        ghosted: The unknowns that this rank sees.
    """

    def __init__(self, projection: Projection, copies: int) -> None:
        self.projection, self.copies, self.structure = projection, copies, projection.structure
        self.distribution = distribution = projection.distribution
        self.groups: list[Group] = []
        self._batches: list[tuple[Any, Array]] = []
        self.slots: list[Array] = []
        for _, of_part in grouped(np.array([e.surroundings.part for e in projection.elements])):
            self._add_part([projection.elements[e] for e in of_part])
        mine = [(g.element, g.members[::copies]) for g in self.groups]
        sizes = projection.start, projection.sizes
        self.inputs = [self.copied(projection.of_ports(*g), projection.size) for g in mine]
        self.outputs = [self.copied(projection.of_pairs(*g, *sizes), projection.size) for g in mine]
        self.owned = distribution.share(copies * projection.by_rank)
        self.ghosted = Ghosted(
            distribution.comm, self.owned.start, self.owned.stop, join(self.outputs)
        )
        self._local_inputs = [self.ghosted.local(numbers) for numbers in self.inputs]
        self._local_outputs = [self.ghosted.local(numbers) for numbers in self.outputs]
        parts = [self.structure.parts[group.part] for group in self.groups]
        self.constant = [not part.solver.dofs.parameters for part in parts]
        self._loaded = [
            (g, group.element.view.projected(group.element.test, group.element.surroundings.fixed))
            for g, (group, part) in enumerate(zip(self.groups, parts, strict=True))
            if group.fixed.size or part.has_data
        ]

    def _add_part(self, elements: list[Element]) -> None:
        structure, rank, copies = self.structure, self.distribution.rank, self.copies
        stride, first, slots = len(structure.parameters) + len(structure.layout.frozen), 0, []
        for element in elements:
            part, members, _, _, amplitudes = element.surroundings
            mine = rank[members] == self.distribution.comm.rank
            if mine.any():
                span = slice(first, first + copies * int(mine.sum()))
                repeated = (np.repeat(a[mine], copies, axis=0) for a in (members, amplitudes))
                self.groups.append(
                    Group(part, next(repeated), element, len(self._batches), span, next(repeated))
                )
                slots.append(self.copied(structure.slots(members[mine]), stride))
                first = span.stop
        if slots:
            self.slots += slots
            self._batches.append((structure.parts[part].solver, np.vstack(slots)))

    def copied(self, numbers: Array, size: int) -> Array:
        """Each row of numbers once for each copy, whose numbers follow those of the last."""
        shifted = numbers[:, None] + size * np.arange(self.copies)[:, None]
        return shifted.reshape(len(numbers) * self.copies, numbers.shape[1])

    def states(self, values: Array) -> list[Any]:
        """Each part's parametric modes, for a row of values for each copy."""
        frozen = self.structure.layout.frozen
        every = np.hstack([values, np.tile(frozen, (len(values), 1))]) if len(frozen) else values
        with collective_errors(self.distribution.comm):
            return [solver.state(every.take(slots)) for solver, slots in self._batches]

    def state_of(self, g: int, states: list[Any]) -> Any:
        """That of one group."""
        return states[self.groups[g].batch].of(self.groups[g].span)

    def rhs(self, states: list[Any]) -> Array:
        """What loads and fixed values give the amplitudes."""
        total = np.zeros(len(self.ghosted.array))
        for g, view in self._loaded:
            numbers, fixed = self._local_outputs[g], self.groups[g].fixed
            shares = np.empty(numbers.shape)
            view.bind(self.state_of(g, states)).evaluate(fixed if fixed.size else None, shares)
            total += np.bincount(numbers.ravel(), shares.ravel(), len(total))
        return self.ghosted.collect(total)

    def matrix(self, shared: bool, spare: int = 0) -> ElementSum:
        """T. With ``shared``, placements whose matrix no parameter changes hold it only once."""
        maps = [(group.element.test, group.element.trial) for group in self.groups]
        once = [shared and constant for constant in self.constant]
        return ElementSum(self.groups, maps, self.outputs, self.inputs, once, spare)

    def view(self, g: int, rows: Sparse) -> View:
        """Functionals of a group's fields, as functions of its inputs."""
        view = cast(ProjectableView, self.structure.parts[self.groups[g].part].solver.view(rows))
        return view.projected(np.eye(rows.shape[0]), self.groups[g].element.inputs)

    @cached_property
    def views(self) -> list[View]:
        """For each group, its outputs as functions of all its inputs."""
        return [
            e.view.projected(e.test, e.inputs) for e in (group.element for group in self.groups)
        ]

    def inputs_of(self, g: int, amplitudes: Array) -> Array:
        """A group's inputs, from all amplitudes that this rank sees."""
        ports, fixed = amplitudes[self._local_inputs[g]], self.groups[g].fixed
        return np.hstack([ports, fixed]) if fixed.size else ports

    def from_inputs(self, by_group: list[tuple[int, Array]]) -> Array:
        """The transpose of ``inputs_of``, summed over some groups."""
        total = np.zeros(len(self.ghosted.array))
        for g, by_input in by_group:
            numbers = self._local_inputs[g]
            total += np.bincount(
                numbers.ravel(), by_input[:, : numbers.shape[1]].ravel(), len(total)
            )
        return self.ghosted.collect(total)

    def cotangents(self, x: Array) -> list[Array]:
        """For each group, the entries of a vector that its outputs add to."""
        seen = self.ghosted.extend(x)
        return [seen[numbers] for numbers in self._local_outputs]
