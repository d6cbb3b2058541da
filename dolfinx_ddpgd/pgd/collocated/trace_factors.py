"""The factors psi, through which the modes of the paper's two methods depend on the traces.

Online, a part's field is ``sum_m U_m phi_m(mu) psi_m(traces)``. A mode of the data problem has
``psi = 1``. The two methods differ only in the psi of the other modes (Section 4.2 of the paper).
The letter is that of Section 4.1, and has nothing to do with the adjoint solution in ``schwarz``.
"""

from functools import cached_property

import numpy as np

from ...base.arrays import Array, product
from .interpolation import InterpolatedFactor, interpolate, partial_derivative

# Pads a cluster that has too few dofs. As an index it reads an extra entry after the last dof.
NO_DOF = -1


def is_data_mode(clusters: Array) -> Array:
    """Whether each mode is one of the data problem, given the ``(M, size)`` dofs of its cluster."""
    return clusters[:, 0] == NO_DOF


class NullSpaceSplit:
    """Splits traces into those of constants or rigid motions, and a rest.

    This is an addition to the paper. The modes see only the rest, and the null space is added back
    exactly. A floating part that reproduced a constant only to the tolerances would have a spurious
    flux, which the coupling amplifies.

    Args:
        null_traces: The null space on the interface dofs, shape ``(k, c)``.

    Attributes:
        to_amplitudes: Takes traces to the amplitudes of the null space in them, shape ``(c, k)``.
    """

    def __init__(self, null_traces: Array) -> None:
        self._null_traces = null_traces
        self.trace_count = null_traces.shape[1]
        self.to_amplitudes = np.linalg.pinv(null_traces)

    def rest(self, traces: Array) -> Array:
        """The ``(n, c)`` traces less their projection on the null space."""
        return traces - (traces @ self.to_amplitudes) @ self._null_traces


class UnitTraceFactors:
    """The psi of ``Nodal``: the value at the interface dof whose unit trace a mode answers.

    The field is then the linear combination of the paper's local PGD operator (Section 3.2).

    Args:
        clusters: The interface dof of each mode, shape ``(M, 1)``.
        null_space: What to take out of the traces first.

    Attributes:
        central_jacobian: ``d psi / d traces``, which is constant, transposed: shape ``(c, M)``.
    """

    def __init__(self, clusters: Array, null_space: NullSpaceSplit) -> None:
        self._is_data_mode = is_data_mode(clusters)
        ones = np.ones(len(clusters))
        self.central_jacobian = _jacobian(clusters, [ones], null_space)

    def __call__(self, traces: Array) -> Array:
        """The psi of every mode, shape ``(n, M)``."""
        return traces @ self.central_jacobian + self._is_data_mode


class ActiveParameterFactors:
    """The psi of ``Clustered``: a product of one collocated factor for each dof of a cluster.

    The factors must be interpolated anew in each iteration of GMRES (Section 4.2).

    Args:
        clusters: The interface dofs of each mode, shape ``(M, size)``.
        null_space: What to take out of the traces first.
        grid: The collocation points of an active interface parameter.
        tables: For each place in a cluster, its factor of every mode, shape ``(points, M)``.
    """

    def __init__(
        self, clusters: Array, null_space: NullSpaceSplit, grid: Array, tables: tuple[Array, ...]
    ) -> None:
        self.grid = grid
        self._clusters = clusters
        self._null_space = null_space
        self._tables = tables

    def __call__(self, traces: Array) -> Array:
        """The psi of every mode, shape ``(n, M)``."""
        return self._product(traces) - self._error_at_zero

    def jacobian(self, traces: Array) -> Array:
        """``d psi / d traces`` at the traces of one placement, transposed: shape ``(c, M)``."""
        factors = self._factors(traces[None])
        slopes = [partial_derivative(factors, place)[0] for place in range(len(factors))]
        return _jacobian(self._clusters, slopes, self._null_space)

    @cached_property
    def central_jacobian(self) -> Array:
        """The Jacobian in the middle of the bounds, shape ``(c, M)``."""
        middle = np.full(self._null_space.trace_count, self.grid.mean())
        return self.jacobian(middle)

    @cached_property
    def _error_at_zero(self) -> Array:
        """What the modes of the clusters give for zero traces, where the truth is zero."""
        zero_traces = np.zeros((1, self._null_space.trace_count))
        return self._product(zero_traces) * ~is_data_mode(self._clusters)

    def _product(self, traces: Array) -> Array:
        return product(factor.value for factor in self._factors(traces))

    def _factors(self, traces: Array) -> list[InterpolatedFactor]:
        """For each place in a cluster, every mode's factor at the value of its dof there."""
        padding = np.zeros((len(traces), 1))  # for NO_DOF, whose factor is 1 everywhere
        values = np.concatenate([self._null_space.rest(traces), padding], axis=1)
        return [
            interpolate(self.grid, table, values[:, dofs])
            for table, dofs in zip(self._tables, self._clusters.T, strict=True)
        ]


def _jacobian(clusters: Array, slopes: list[Array], null_space: NullSpaceSplit) -> Array:
    """``d psi / d traces``, transposed, from every mode's slope at each place in its cluster."""
    modes = np.arange(len(clusters))
    with_padding_row = np.zeros((null_space.trace_count + 1, len(modes)))
    for dofs, slope in zip(clusters.T, slopes, strict=True):
        with_padding_row[dofs, modes] = slope
    by_rest = with_padding_row[:NO_DOF]
    # The chain rule, through the projection that takes out the null space. It is symmetric.
    return null_space.rest(by_rest.T).T
