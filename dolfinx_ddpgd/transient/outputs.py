"""A model's linear outputs in time: along a trajectory, or as matrices."""

import weakref
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, join, selection
from ..results.linear import LinearOutputs
from ..results.meshes import PlacedMesh
from ..results.moving import moving_functionals
from ..results.outputs import ModelOutputs
from ..results.solutions import Span
from .dynamics import Trajectory


class OutputMatrices(NamedTuple):
    """The outputs as ``x @ of_state + dx/dt @ of_rate + offset``, for the coordinates x."""

    of_state: Array
    of_rate: Array
    offset: Array


class _MeshTerms(NamedTuple):
    """The terms of one mesh that read the unknown, or those that read its rate of change."""

    mesh: PlacedMesh
    sums: LinearOutputs
    reads_rate: bool


class OutputsInTime:
    """Evaluates the linear outputs for many states at once, without building any field.

    A point in a moving mesh counts as linear, since the mesh stands still during a run. Extremes
    are left 0.
    """

    def __init__(self, outputs: ModelOutputs) -> None:
        self._domain = outputs.domain
        self._names = outputs.names
        self._terms = []
        for mesh in self._domain.meshes:
            for reads_rate, own in ((False, mesh.outputs), (True, mesh.outputs.rates)):
                if own is not None and len(own.terms):
                    sums = LinearOutputs.of_mesh(mesh, self._names, own)
                    self._terms.append(_MeshTerms(mesh, sums, reads_rate))
        self._projected: weakref.WeakKeyDictionary[Span, list[Array]] = weakref.WeakKeyDictionary()

    def along(self, trajectory: Trajectory, values: Array, initial: Array | None) -> Array:
        """The outputs of a trajectory's states, shape ``(outputs, states)``.

        Args:
            trajectory: The states.
            values: The parameter values at each.
            initial: Coordinates that take the place of the first state's. An output that reads
                rates keeps the state that those belong to, which is just after the start.
        """
        outputs = self._evaluated(trajectory, values, initial)
        reading_rates = self._outputs_that_read_rates
        if initial is not None and len(reading_rates):
            after_start = self._evaluated(trajectory.at(np.array([0])), values[:1], None)
            outputs[reading_rates, 0] = after_start[reading_rates, 0]
        return outputs

    def matrices(self, span: Span, count: int, values: Array) -> OutputMatrices:
        """The outputs at fixed parameter values, as an affine map of so many coordinates."""
        of_state = np.zeros((count, len(self._names)))
        of_rate = np.zeros((count, len(self._names)))
        offset = np.zeros(len(self._names))
        for terms, functionals in zip(self._terms, self._functionals(span), strict=True):
            coefficients = self._coefficients(terms, values[None])
            by_copy = _by_copy(functionals, terms.mesh)
            matrix = of_rate if terms.reads_rate else of_state
            matrix += terms.sums.linear_part(by_copy, coefficients)
            offset += terms.sums(np.zeros(coefficients.shape), coefficients)[0]
        if self._names.moving:
            of_state[:, list(self._names.moving)] = self._at_moving_points(span, values)
        return OutputMatrices(of_state, of_rate, offset)

    def _evaluated(self, trajectory: Trajectory, values: Array, initial: Array | None) -> Array:
        def of_states(functionals: Array) -> Array:
            by_state = trajectory.functionals(functionals)
            if initial is not None:
                by_state[0] = initial @ functionals
            return by_state

        span = trajectory.dynamics.span
        outputs = np.zeros((len(self._names), len(values)))
        for terms, functionals in zip(self._terms, self._functionals(span), strict=True):
            if terms.reads_rate:
                by_state = trajectory.derivative().functionals(functionals)
            else:
                by_state = of_states(functionals)
            coefficients = self._coefficients(terms, values)
            outputs += terms.sums(_by_copy(by_state, terms.mesh), coefficients).T
        if self._names.moving:
            at_points = self._at_moving_points(span, values[0])
            outputs[list(self._names.moving)] = of_states(at_points).T
        return outputs

    @cached_property
    def _outputs_that_read_rates(self) -> Array:
        return np.unique(join(terms.sums.reached for terms in self._terms if terms.reads_rate))

    def _functionals(self, span: Span) -> list[Array]:
        """For each mesh's terms, those of all copies as the columns of a matrix on the span."""
        if span not in self._projected:
            self._projected[span] = [span.project(self._on_all_dofs(t)).T for t in self._terms]
        return self._projected[span]

    def _on_all_dofs(self, terms: _MeshTerms) -> Sparse:
        """The functionals of all copies of a mesh, on the dofs of all placements."""
        mesh = terms.mesh
        starts = self._domain.starts
        of_copies = scipy.sparse.block_diag([terms.sums.terms.vectors] * len(mesh.placements))
        dofs = starts[mesh.placements, None] + np.arange(mesh.dof_count)
        return Sparse(of_copies @ selection(dofs.ravel(), starts[-1]))

    def _coefficients(self, terms: _MeshTerms, values: Array) -> Array:
        """The terms' coefficients, ``(copies, states, terms)``; for one state if none changes."""
        coefficients = terms.sums.terms.coefficients
        slots = terms.mesh.slots
        by_slot = self._domain.frames.with_frozen(values)
        read = by_slot[:, np.unique(slots[:, coefficients.used])]
        if (read == read[0]).all():
            return coefficients(by_slot[0, slots])[:, None]
        return np.array([coefficients(by_slot[:, of_copy]) for of_copy in slots])

    def _at_moving_points(self, span: Span, values: Array) -> Array:
        """The functionals of the points in a moving mesh, as columns of a matrix on the span."""
        points = self._names.moving.values()
        functionals = moving_functionals(self._domain, points, values)
        return span.project(self._domain.as_matrix(functionals, len(points))).T


def _by_copy(functionals: Array, mesh: PlacedMesh) -> Array:
    """A view of an ``(n, copies * terms)`` array with the shape ``(copies, n, terms)``."""
    return functionals.reshape(len(functionals), len(mesh.placements), -1).swapaxes(0, 1)
