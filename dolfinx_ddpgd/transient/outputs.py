"""A model's linear outputs along a trajectory."""

import weakref
from functools import cached_property

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, join, selection
from ..problem.outputs import Outputs
from ..results.fields import FieldMap
from ..results.meshes import PlacedMesh
from ..results.outputs import OutputNames, summing
from ..results.spans import Span, projected
from .dynamics import Trajectory


class OutputsInTime:
    """Evaluates them for many states at once, without building any field."""

    def __init__(self, field_map: FieldMap, meshes: list[PlacedMesh], names: OutputNames) -> None:
        self._field_map, self._structure, self._names = field_map, field_map.structure, names
        self._terms = [
            (mesh, outputs, outputs is not mesh.outputs)
            for mesh in meshes
            for outputs in (mesh.outputs, mesh.outputs.rates)
            if outputs is not None and len(outputs.terms)
        ]
        self._projected: weakref.WeakKeyDictionary[Span, list[Array]] = weakref.WeakKeyDictionary()

    def __call__(self, trajectory: Trajectory, values: Array, first: Array | None) -> Array:
        """Shape ``(outputs, states)``; extremes are left 0.

        ``first`` are coordinates that take the place of the first state's. An output that reads
        rates keeps the state that those belong to, just after the start.
        """
        found = self._evaluated(trajectory, values, first)
        if first is not None and len(self._with_rates):
            whole, slopes = trajectory, trajectory.slopes()[:1]
            start = Trajectory(whole.dynamics, whole.states[:1], whole.signal[:1], lambda: slopes)
            found[self._with_rates, 0] = self._evaluated(start, values[:1], None)[
                self._with_rates, 0
            ]
        return found

    @cached_property
    def _with_rates(self) -> Array:
        """The outputs that read a derivative in time."""
        sums = [self._summing(mesh, outputs) for mesh, outputs, of_rates in self._terms if of_rates]
        return np.unique(join(matrix.nonzero()[0] for matrix in sums))

    def _summing(self, mesh: PlacedMesh, outputs: Outputs) -> Sparse:
        first, count = self._names.first[mesh.members], len(self._names.names)
        return summing(self._structure, outputs, mesh.members, first, count)

    def _evaluated(self, trajectory: Trajectory, values: Array, first: Array | None) -> Array:
        span, count = trajectory.dynamics.span, trajectory.dynamics.count
        if span not in self._projected:
            self._projected[span] = [
                projected(span, self._placed(*t[:2]), count).T for t in self._terms
            ]

        def along(matrix: Array, of_rates: bool = False) -> Array:
            found = (trajectory.rates() if of_rates else trajectory).functionals(matrix)
            if first is not None and not of_rates:
                found[0] = first @ matrix
            return found

        names, total = self._names, np.zeros((len(self._names.names), len(values)))
        for (mesh, outputs, of_rates), matrix in zip(
            self._terms, self._projected[span], strict=True
        ):
            terms = along(matrix, of_rates).reshape(len(values), len(mesh.members), -1)
            if outputs.constants is not None:
                terms += outputs.constants
            terms *= self._coefficients(mesh, outputs, values)
            total += self._summing(mesh, outputs) @ terms.reshape(len(values), -1).T
        if names.moving:
            total[list(names.moving)] = along(
                projected(span, self._at_points(values[0]), count).T
            ).T
        return total

    def _placed(self, mesh: PlacedMesh, outputs: Outputs) -> Sparse:
        """The functionals of all copies, on the span's dofs."""
        if self._structure.whole:
            return outputs.terms.vectors
        vectors, starts = outputs.terms.vectors, self._structure.starts
        dofs = (starts[mesh.members, None] + np.arange(vectors.shape[1])).ravel()
        return Sparse(
            scipy.sparse.block_diag([vectors] * len(mesh.members)) @ selection(dofs, starts[-1])
        )

    def _coefficients(self, mesh: PlacedMesh, outputs: Outputs, values: Array) -> Array:
        """Shape ``(states, copies, terms)``, or with one row if the inputs leave them alone."""
        coefficients, copies = outputs.terms.coefficients, np.arange(len(mesh.members))
        frozen = self._structure.layout.frozen
        slots = np.array([mesh.slots(copy) for copy in copies.tolist()])
        varying = np.append(np.ptp(values, axis=0) > 0, np.zeros(len(frozen), bool))
        if not varying[slots[:, coefficients.used]].any():
            return coefficients(mesh.values(values[0], copies))[None]
        every = np.hstack([values, np.tile(frozen, (len(values), 1))])
        return np.stack([coefficients(every[:, own]) for own in slots], axis=1)

    def _at_points(self, values: Array) -> Sparse:
        """The functionals of the points past which the mesh moves. In a run it stands still."""
        structure = self._structure
        points, components = map(np.array, zip(*self._names.moving.values(), strict=True))
        entries = self._field_map.locate(points, values)
        if structure.whole:
            dofs, size = self._field_map.whole_dofs(entries), len(structure.whole.dof)
        else:
            dofs, size = structure.starts[entries.placement] + entries.dof, structure.starts[-1]
        every = Sparse(
            (entries.weight, (entries.row, dofs)), (len(points) * structure.components, size)
        )
        return every[structure.components * np.arange(len(points)) + components]
