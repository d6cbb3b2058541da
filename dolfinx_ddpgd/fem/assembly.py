"""Assembling forms into plain vectors: over the grid's dofs, or over a matrix's entries."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TypeAlias

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la

from ..base.arrays import Array, Sparse
from ..base.parallel import collective_errors, concatenated
from ..base.petsc import MPI
from ..linalg.scaling import row_scales
from ..separated.scanning import Scale
from .compilation import compiled, compiled_summands
from .space import Numbering
from .types import EntityMaps

# Assembles a form with the values that its constants and functions have at that time. Collective.
Assemble = Callable[[], Array]

# A small load gives a small solution, so its errors may count against a larger one. A small row
# of a matrix gives a large solution, and keeps the lower floor of ``Scale``.
VECTOR_FLOOR = 0.1


class VectorAssembler:
    """Assembles the linear forms of one problem. Every rank gets the whole vector.

    Args:
        numbering: The numbering of the space.
        entity_maps: As in ``fem.form``.
        row_sizes: The largest entry in each row of the problem's operator.

    Attributes:
        size: The number of dofs.
        scale: Gives the size against which the error of each entry counts.
        shared_by: The ranks among which the entries are divided: this one alone.
    """

    def __init__(
        self,
        numbering: Numbering,
        entity_maps: EntityMaps | None,
        row_sizes: Array,
    ) -> None:
        self._numbering = numbering
        self._entity_maps = entity_maps
        self._vector = fem.Function(numbering.space).x
        self._stiffness = row_scales(row_sizes)

        self.size = len(numbering.dofs)
        self.scale = Scale(self._error_scales, VECTOR_FLOOR)
        self.shared_by = MPI.COMM_SELF

    def compile(self, form: ufl.Form) -> Assemble:
        """The function that assembles a linear form. Collective."""
        summands = compiled_summands(form, self._numbering.comm, self._entity_maps)
        return partial(self._assembled, summands)

    def _assembled(self, summands: list[fem.Form]) -> Array:
        self._vector.array[:] = 0
        with collective_errors(self._numbering.comm):
            for summand in summands:
                fem.assemble_vector(self._vector.array, summand)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._numbering.vector(self._vector.array)

    def _error_scales(self, load: Array) -> Array:
        """The size against which the error of each entry of a load counts.

        This is the load's largest entry. In a soft row it is less: the force that would move that
        row as far as the load moves any. So the huge entries of a penalty do not hide a source.
        """
        forces = np.abs(load)
        largest_displacement = (forces / self._stiffness).max()
        return np.minimum(forces.max(), self._stiffness * largest_displacement)


class MatrixAssembler:
    """Assembles one bilinear form, and forms with its integrals, as entries on ``pattern``.

    Args:
        form: The form that fixes the sparsity pattern.
        numbering: The numbering of the space.
        entity_maps: As in ``fem.form``.
        cleanup: Destroys the PETSc matrix, which on several ranks nothing else would.
        distributed: Whether each rank keeps only the rows that it owns. The others are then empty.

    Attributes:
        pattern: The sparsity pattern, in the grid's dofs.
        size: The number of entries on the pattern.
        scale: Gives the size against which the error of each entry counts.
        shared_by: The ranks among which the entries are divided.
    """

    def __init__(
        self,
        form: ufl.Form,
        numbering: Numbering,
        entity_maps: EntityMaps | None,
        cleanup: ExitStack,
        distributed: bool,
    ) -> None:
        self._comm = numbering.comm
        self._entity_maps = entity_maps
        if distributed:
            self.shared_by = self._comm
            self._gathered_from = MPI.COMM_SELF
        else:
            self.shared_by = MPI.COMM_SELF
            self._gathered_from = self._comm

        whole_form = compiled(form, self._comm, entity_maps)
        self._matrix = dolfinx.fem.petsc.create_matrix(whole_form)
        cleanup.callback(self._matrix.destroy)
        self._add_to_matrix([whole_form])  # PETSc shows the pattern only once it is assembled

        self.pattern = self._numbered_pattern(numbering, distributed)
        self.size = self.pattern.nnz
        self._petsc_places = self.pattern.data - 1
        self._row_lengths = np.diff(self.pattern.indptr)
        self.scale = Scale(self._error_scales)

    def compile(self, form: ufl.Form) -> Assemble:
        """The function that assembles the entries of a bilinear form. Collective."""
        summands = compiled_summands(form, self._comm, self._entity_maps)
        return partial(self._assembled, summands)

    def row_sizes(self, entries: Array) -> Array:
        """The largest magnitude in each row of the matrix with these entries."""
        is_filled = self._row_lengths > 0
        starts = self.pattern.indptr[:-1][is_filled]
        sizes = np.zeros(len(is_filled))
        sizes[is_filled] = np.maximum.reduceat(np.abs(entries), starts)
        return sizes

    def _error_scales(self, entries: Array) -> Array:
        """The largest magnitude in each entry's row. By this, soft materials count in full."""
        return np.repeat(self.row_sizes(entries), self._row_lengths)

    def _numbered_pattern(self, numbering: Numbering, distributed: bool) -> Sparse:
        """The pattern in the grid's dofs. Each entry is its place in PETSc's order, from 1 on."""
        indptr, indices, _ = self._matrix.getValuesCSR()
        dofs = numbering.dofs.astype(indices.dtype)
        row_dofs = dofs
        if distributed:
            first, end = self._matrix.getOwnershipRange()
            row_dofs = dofs[first:end]

        row_lengths = concatenated(self._gathered_from, np.diff(indptr))
        rows = np.repeat(row_dofs, row_lengths)
        columns = dofs[concatenated(self._gathered_from, indices)]
        # A place 0 would be an explicit zero, which sparse operations drop.
        places = np.arange(1, len(rows) + 1, dtype=indptr.dtype)
        return Sparse((places, (rows, columns)), shape=(len(dofs), len(dofs)))

    def _assembled(self, summands: list[fem.Form]) -> Array:
        self._matrix.zeroEntries()
        self._add_to_matrix(summands)
        entries = concatenated(self._gathered_from, self._local_entries())
        return entries[self._petsc_places]

    def _local_entries(self) -> Array:
        _, _, entries = self._matrix.getValuesCSR()
        return entries

    def _add_to_matrix(self, summands: list[fem.Form]) -> None:
        with collective_errors(self._comm):
            for summand in summands:
                dolfinx.fem.petsc.assemble_matrix(self._matrix, summand)
        self._matrix.assemble()


Assembler: TypeAlias = MatrixAssembler | VectorAssembler
