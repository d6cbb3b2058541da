"""Five ways to apply the local PGD operators of many placements at once.

Placement p maps its c interface values to r functionals by ``H_p = sum_m phi_pm H_m``, where H_m
holds the functionals of the spatial mode m. GMRES applies all H_p in each iteration.

The fastest order of the sums depends on the numbers of placements and of functionals. So each class
says when it is chosen, and what it gains on a block of demos/demo_thermal.py (2,205 dofs, 84 of
them on interfaces, 9 modes).

Every class here fulfils ``protocol.Response``.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .functionals import SplitFunctionals

# Placements that are worked on at a time, so that the temporaries stay in the processor's cache.
_CHUNK = 512


class AffineResponse(ABC):
    """A linear map of the interface values, plus the part that the loads give.

    Args:
        data: The functionals for zero interface values, shape ``(n, r)``; ``None`` if all are zero.
    """

    def __init__(self, data: Array | None) -> None:
        self._data = data

    @abstractmethod
    def apply(self, change: Array, out: Array) -> None:
        """Write ``H_p change[p]`` for each placement p."""

    @abstractmethod
    def apply_transpose(self, cotangent: Array) -> Array:
        """``H_p^T cotangent[p]`` for each placement p."""

    def evaluate(self, traces: Array | None, out: Array) -> None:
        """Write the functionals, loads included. ``None`` stands for zero interface values."""
        if traces is None:
            out[:] = 0.0 if self._data is None else self._data
            return
        self.apply(traces, out)
        if self._data is not None:
            out += self._data


class ExplicitResponse(AffineResponse):
    """Each H_p as an explicit matrix, formed before GMRES starts, as in Section 4.2 of the paper.

    It is chosen for a few placements, and for small parts at full order. Forming the matrices costs
    about one application of any other way, and an application is then 4 times as fast.

    Args:
        matrices: Shape ``(n, r, c)``, or ``(1, r, c)`` if all placements share one matrix.
        data: The functionals for zero interface values, or ``None``.
    """

    def __init__(self, matrices: Array, data: Array | None) -> None:
        super().__init__(data)
        self._matrices = matrices
        # One product with a shared matrix takes 60% of the time of a stack of products.
        self._shared_transposed = matrices[0].T if len(matrices) == 1 else None

    def apply(self, change: Array, out: Array) -> None:
        if self._shared_transposed is not None:
            change.dot(self._shared_transposed, out)
        else:
            np.matmul(self._matrices, change[:, :, None], out=out[:, :, None])

    def apply_transpose(self, cotangent: Array) -> Array:
        return np.matmul(cotangent[:, None, :], self._matrices)[:, 0]


class ModeByModeResponse(AffineResponse):
    """Applies every H_m to all placements, and then sums with the weights phi.

    It is chosen for the small maps between interface modes, which are applied about once a solve.
    It needs no matrix for each placement: with 10,000 placements and 30 interface modes it is 4
    times as fast as forming them, and with a few placements it is about as fast.

    Args:
        modes: The H_m, shape ``(M, r, c)``.
        phi: The parametric modes, shape ``(n, M)``.
        data: The functionals for zero interface values, or ``None``.
    """

    def __init__(self, modes: Array, phi: Array, data: Array | None) -> None:
        super().__init__(data)
        self._modes = modes
        self._phi = phi

    def apply(self, change: Array, out: Array) -> None:
        mode_count, row_count, column_count = self._modes.shape
        all_rows = self._modes.reshape(mode_count * row_count, column_count)
        for start in range(0, len(change), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            products = change[chunk].dot(all_rows.T)
            by_mode = products.reshape(len(products), mode_count, row_count)
            np.matmul(self._phi[chunk, None], by_mode, out=out[chunk, None])

    def apply_transpose(self, cotangent: Array) -> Array:
        by_mode = cotangent @ self._modes
        return np.einsum("mnc,nm->nc", by_mode, self._phi)


class LowRankFactors(NamedTuple):
    """The matrices of ``H_p = fixed + left middle diag(weights_p) right``, transposed.

    Attributes:
        inner: ``right^T``, shape ``(c, R)``.
        outer: ``fixed^T`` above ``left^T``, shape ``(c + K, r)``, so that one product applies both.
        middle: ``middle^T``, shape ``(R, K)``; ``None`` for the identity.
    """

    inner: Array
    outer: Array
    middle: Array | None = None


class LowRankResponse(AffineResponse):
    """Applies H_p as a fixed matrix plus R weighted terms of rank one.

    It is chosen for ``Nodal``, each of whose modes is one such term. Block PGD chooses it for many
    placements, and for whole fields that are asked for often, since its factors first take an SVD
    of each mode. With 1,000 placements it saves the explicit matrices, which cost 5 applications
    and much memory. It gives whole fields 4 to 6 times as fast as ``WholeFieldResponse``.

    Args:
        factors: The matrices that all placements share.
        weights: The weight of each term in each placement, shape ``(n, R)``.
        data: The functionals for zero interface values, or ``None``.
    """

    def __init__(self, factors: LowRankFactors, weights: Array, data: Array | None) -> None:
        super().__init__(data)
        self._factors = factors
        self._weights = weights

    def apply(self, change: Array, out: Array) -> None:
        inner, outer, middle = self._factors
        trace_count = len(inner)
        workspace = np.empty((min(len(change), _CHUNK), len(outer)))
        for start in range(0, len(change), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            traces = change[chunk]
            # The input of ``outer``: the traces for ``fixed``, then the amplitudes for ``left``.
            inputs = workspace[: len(traces)]
            inputs[:, :trace_count] = traces
            if middle is None:
                np.multiply(traces @ inner, self._weights[chunk], out=inputs[:, trace_count:])
            else:
                inputs[:, trace_count:] = (traces @ inner * self._weights[chunk]) @ middle
            np.dot(inputs, outer, out=out[chunk])

    def apply_transpose(self, cotangent: Array) -> Array:
        inner, outer, middle = self._factors
        trace_count = len(inner)
        by_input = cotangent @ outer.T
        through_fixed = by_input[:, :trace_count]
        by_term = by_input[:, trace_count:]
        if middle is not None:
            by_term = by_term @ middle.T
        return through_fixed + (by_term * self._weights) @ inner.T


class WholeFieldResponse(AffineResponse):
    """Builds each placement's field from the spatial modes, and reads the functionals from it.

    It is chosen for a whole field that is asked for seldom. It needs no set-up and no copy of the
    modes, where the SVDs of ``LowRankResponse`` cost as much as 500 of its applications.

    Args:
        modes: The spatial modes, shape ``(M, c, free)``.
        phi: The parametric modes, shape ``(n, M)``.
        functionals: What to read from the field.
        data: The functionals for zero interface values, or ``None``.
    """

    def __init__(
        self, modes: Array, phi: Array, functionals: SplitFunctionals, data: Array | None
    ) -> None:
        super().__init__(data)
        self._modes = modes
        self._phi = phi
        self._functionals = functionals

    def apply(self, change: Array, out: Array) -> None:
        mode_count, trace_count, free_count = self._modes.shape
        amplitudes = self._phi[:, :, None] * change[:, None, :]
        all_rows = self._modes.reshape(mode_count * trace_count, free_count)
        fields = amplitudes.reshape(len(change), -1).dot(all_rows)
        _read_fields(self._functionals, fields, change, out)

    def apply_transpose(self, cotangent: Array) -> Array:
        by_dof = cotangent @ self._functionals.free
        by_mode = self._modes @ by_dof.T
        through_field = np.einsum("mcn,nm->nc", by_mode, self._phi)
        return through_field + cotangent @ self._functionals.interface


class CompactFieldResponse(AffineResponse):
    """Builds each field from compactly stored modes, and reads the functionals from it.

    It is chosen where such modes meet many functionals. Every other way would expand the modes,
    which then take 4 times the memory, and ``WholeFieldResponse`` takes 5 times as long.

    Args:
        first_mode: The spatial mode whose phi is 1, shape ``(c, free)``.
        weights: Shape ``(M - 1, c, K)``. The later spatial modes are ``weights @ vectors``.
        vectors: Shape ``(K, free)``.
        phi: The later parametric modes, shape ``(n, M - 1)``.
        functionals: What to read from the field.
        data: The functionals for zero interface values, or ``None``.
    """

    def __init__(
        self,
        first_mode: Array,
        weights: Array,
        vectors: Array,
        phi: Array,
        functionals: SplitFunctionals,
        data: Array | None,
    ) -> None:
        super().__init__(data)
        self._first_mode = first_mode
        self._weights = weights
        self._vectors = vectors
        self._phi = phi
        self._functionals = functionals

    def apply(self, change: Array, out: Array) -> None:
        amplitudes = np.einsum("nm,mnk->nk", self._phi, change @ self._weights)
        fields = change @ self._first_mode
        fields += amplitudes @ self._vectors
        _read_fields(self._functionals, fields, change, out)

    def apply_transpose(self, cotangent: Array) -> Array:
        by_dof = cotangent @ self._functionals.free
        by_mode = self._weights @ (self._vectors @ by_dof.T)
        fixed = by_dof @ self._first_mode.T + cotangent @ self._functionals.interface
        return fixed + np.einsum("mcn,nm->nc", by_mode, self._phi)


def _read_fields(functionals: SplitFunctionals, fields: Array, traces: Array, out: Array) -> None:
    """Write the functionals of fields with these values on the free and the interface dofs."""
    np.add(functionals.free @ fields.T, functionals.interface @ traces.T, out=out.T)
