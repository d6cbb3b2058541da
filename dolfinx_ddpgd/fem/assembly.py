"""Assembling forms into vectors over the grid's dofs or matrix entries, on every rank."""

from typing import Any

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la

from ..base.arrays import Array, Sparse
from ..base.parallel import concatenated
from .compat import compiled, summands
from .space import Numbering


class VectorAssembler:
    """Calling it assembles a linear form as things stand. Collective."""

    def __init__(self, form: Any, numbering: Numbering) -> None:
        self._forms = [compiled(summand, numbering.comm) for summand in summands(form)]
        self._numbering = numbering
        self._vector = fem.Function(numbering.space).x
        self.size = len(numbering.dofs)

    def __call__(self) -> Array:
        self._vector.array[:] = 0
        for form in self._forms:
            fem.assemble_vector(self._vector.array, form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._numbering.vector(self._vector.array)

    @staticmethod
    def scale(vector: Array) -> Array:
        """Errors count against the largest entry."""
        return np.abs(vector).max(keepdims=True)


class MatrixAssembler:
    """Calling it assembles a bilinear form, and gives the entries on ``pattern``. Collective."""

    def __init__(self, form: Any, numbering: Numbering) -> None:
        self._comm = numbering.comm
        self._forms = [compiled(summand, self._comm) for summand in summands(form)]
        whole = self._forms[0] if len(self._forms) == 1 else compiled(form, self._comm)
        self._matrix = dolfinx.fem.petsc.assemble_matrix(whole)
        self._matrix.assemble()
        indptr, indices, _ = self._matrix.getValuesCSR()
        rows = np.repeat(numbering.dofs, concatenated(self._comm, np.diff(indptr)))
        columns = numbering.dofs[concatenated(self._comm, indices)]
        self.size, shape = len(rows), (len(numbering.dofs),) * 2
        self.pattern = Sparse((np.arange(1, self.size + 1), (rows, columns)), shape=shape)
        self._order = self.pattern.data - 1

    def __call__(self) -> Array:
        self._matrix.zeroEntries()
        for form in self._forms:
            dolfinx.fem.petsc.assemble_matrix(self._matrix, form)
        self._matrix.assemble()
        return concatenated(self._comm, self._matrix.getValuesCSR()[2])[self._order]

    def scale(self, entries: Array) -> Array:
        """Errors count against the largest entry of the row, so soft materials count in full."""
        starts = self.pattern.indptr
        rows = np.maximum.reduceat(np.abs(entries), np.minimum(starts[:-1], len(entries) - 1))
        return np.repeat(rows, np.diff(starts))
