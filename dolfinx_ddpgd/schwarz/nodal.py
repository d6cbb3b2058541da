"""The unknown of coupled parts, from their interface values."""

from collections.abc import Callable

import numpy as np

from ..base import arrays
from ..base.arrays import Array
from ..pgd.protocol import View
from ..results.domain import Domain
from ..results.probes import Probe
from ..results.solutions import DofSelection, Functionals, NodalSolution
from .structure.structure import CutMesh, Structure


class LocalSolutions(NodalSolution):
    """The local solutions ``u = H Lambda + d`` of all placements, boundary values included.

    Args:
        values: The model's parameter values.
        structure: The model.
        traces: Gives Lambda for some placements of one part, a row for each.
    """

    def __init__(
        self, values: Array, structure: Structure, traces: Callable[[Array], Array]
    ) -> None:
        self.values = values
        self.traces = traces
        self._structure = structure

    def read(self, selection: DofSelection, placements: Array, out: Array) -> None:
        structure = self._structure
        solver = structure.parts[selection.mesh].solver

        def prepare() -> View:
            rows = arrays.selection(selection.dofs, solver.dofs.size)
            return solver.view(rows, selection.copies, selection.often)

        state = solver.state(structure.local_values(self.values, placements))
        selection.prepared(solver, prepare).bind(state).evaluate(self.traces(placements), out)


class CutMeshSolution(NodalSolution):
    """The unknown on a mesh that was cut into parts. Each dof is read from the part that owns it.

    Args:
        cut_mesh: The mesh.
        parts: The domain of the mesh's parts.
        local_solutions: The solutions on the parts.
    """

    def __init__(self, cut_mesh: CutMesh, parts: Domain, local_solutions: LocalSolutions) -> None:
        self.values = local_solutions.values
        self._cut_mesh = cut_mesh
        self._parts = parts
        self._local_solutions = local_solutions

    def read(self, selection: DofSelection, placements: Array, out: Array) -> None:
        def prepare() -> Probe:
            count = len(selection.dofs)
            picks = Functionals(
                np.arange(count), np.zeros(count, int), selection.dofs, np.ones(count)
            )
            return Probe(self._parts, on_owning_parts(self._cut_mesh, picks), count)

        out[0] = selection.prepared(self._parts, prepare)(self._local_solutions)


def on_owning_parts(cut_mesh: CutMesh, functionals: Functionals) -> Functionals:
    """Functionals of the dofs of a cut mesh, as functionals of its parts' dofs."""
    dofs = functionals.dof
    return functionals._replace(placement=cut_mesh.part[dofs], dof=cut_mesh.dof[dofs])
