"""Assembling forms into vectors over the grid's dofs or matrix entries, on every rank."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la

from ..base.arrays import Array, Sparse
from ..base.parallel import collective_errors, concatenated
from ..base.petsc import MPI
from ..separated.scanning import Scale
from .compat import compiled, summands
from .space import Numbering

Assemble = Callable[[], Array]  # assembles a form as things stand; collective

# A small load gives a small solution, so its errors may count against a larger one. A small row
# of a matrix gives a large solution, and keeps the lower floor of ``Scale``.
_VECTOR_FLOOR = 0.1
LARGEST_ENTRY = Scale(lambda vector: np.abs(vector).max(keepdims=True, initial=0.0), _VECTOR_FLOOR)


class VectorAssembler:
    """Assembles the linear forms of one problem.

    Args:
        numbering: Of the space.
        entity_maps: As in ``fem.form``.
        stiffness: The size of each row of the problem's matrix.
    """

    def __init__(self, numbering: Numbering, entity_maps: Any, stiffness: Array) -> None:
        self._numbering, self._entity_maps = numbering, entity_maps
        self._vector, self.shared_by = fem.Function(numbering.space).x, MPI.COMM_SELF
        self._stiffness = np.where(stiffness > 0, stiffness, stiffness.max() or 1.0)
        self.size, self.scale = len(numbering.dofs), Scale(self._sizes, _VECTOR_FLOOR)

    def of(self, form: Any) -> Assemble:
        """Compile a form. Collective."""
        comm = self._numbering.comm
        return partial(
            self._assembled, [compiled(s, comm, self._entity_maps) for s in summands(form)]
        )

    def _assembled(self, forms: list[Any]) -> Array:
        self._vector.array[:] = 0
        with collective_errors(self._numbering.comm):
            for form in forms:
                fem.assemble_vector(self._vector.array, form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._numbering.vector(self._vector.array)

    def _sizes(self, load: Array) -> Array:
        """The largest entry; in a soft row, what would move it as far as the load moves any.

        So the huge entries of a penalty do not hide a source elsewhere.
        """
        sizes = np.abs(load)
        return np.minimum(sizes.max(), self._stiffness * (sizes / self._stiffness).max())


class MatrixAssembler:
    """Assembles one bilinear form, and forms with its integrals, as entries on ``pattern``.

    Args:
        form: That form.
        numbering: Of the space.
        entity_maps: As in ``fem.form``.
        cleanup: Destroys the PETSc matrix, which on several ranks nothing else would.
        own_rows: Whether each rank keeps only its own rows. The others are then empty.

    Attributes:
        shared_by: The ranks among which the entries are divided.
    """

    def __init__(
        self, form: Any, numbering: Numbering, entity_maps: Any, cleanup: ExitStack, own_rows: bool
    ) -> None:
        self._comm, self._entity_maps = numbering.comm, entity_maps
        whole = compiled(form, self._comm, entity_maps)
        self._matrix = dolfinx.fem.petsc.create_matrix(whole)
        cleanup.callback(self._matrix.destroy)
        self._assemble([whole])

        indptr, indices, _ = self._matrix.getValuesCSR()
        self.shared_by = self._comm if own_rows else MPI.COMM_SELF
        self._joined_on = MPI.COMM_SELF if own_rows else self._comm
        dofs = numbering.dofs.astype(indices.dtype)
        held = dofs[slice(*self._matrix.getOwnershipRange())] if own_rows else dofs
        rows = np.repeat(held, concatenated(self._joined_on, np.diff(indptr)))
        columns = dofs[concatenated(self._joined_on, indices)]
        self.size, shape = len(rows), (len(numbering.dofs),) * 2
        self.pattern = Sparse(
            (np.arange(1, self.size + 1, dtype=indptr.dtype), (rows, columns)), shape=shape
        )
        self._order = self.pattern.data - 1
        # Errors count against the largest entry of the row, so soft materials count in full.
        lengths = np.diff(self.pattern.indptr)
        self.scale = Scale(lambda entries: np.repeat(self.row_sizes(entries), lengths))

    def of(self, form: Any) -> Assemble:
        """Compile a form. Collective."""
        forms = [compiled(summand, self._comm, self._entity_maps) for summand in summands(form)]
        return partial(self._entries, forms)

    def row_sizes(self, entries: Array) -> Array:
        """The largest entry of each row."""
        sizes, filled = np.zeros(self.pattern.shape[0]), np.diff(self.pattern.indptr) > 0
        sizes[filled] = np.maximum.reduceat(np.abs(entries), self.pattern.indptr[:-1][filled])
        return sizes

    def _entries(self, forms: list[Any]) -> Array:
        self._matrix.zeroEntries()
        self._assemble(forms)
        return concatenated(self._joined_on, self._matrix.getValuesCSR()[2])[self._order]

    def _assemble(self, forms: list[Any]) -> None:
        with collective_errors(self._comm):
            for form in forms:
                dolfinx.fem.petsc.assemble_matrix(self._matrix, form)
        self._matrix.assemble()
