"""Ways to apply the maps of many placements at once. See ``Response``."""

import numpy as np

from ..base.arrays import Array, Sparse

# Rows that are worked on at a time, so that the temporaries stay in the processor's cache.
_CHUNK = 512


class Affine:
    """A linear map, plus ``data``: the functionals for zero interface values, or ``None``."""

    def __init__(self, data: Array | None) -> None:
        self.data = data

    def apply(self, change: Array, out: Array) -> None:
        raise NotImplementedError

    def evaluate(self, traces: Array | None, out: Array) -> None:
        if traces is None:
            out[:] = 0.0 if self.data is None else self.data
            return
        self.apply(traces, out)
        if self.data is not None:
            out += self.data


class Stacked(Affine):
    """An explicit ``(r, c)`` matrix for each placement, or one for all: best for a few."""

    def __init__(self, matrices: Array, data: Array | None) -> None:
        super().__init__(data)
        self.matrices = matrices
        self.single = matrices[0].T if len(matrices) == 1 else None

    def apply(self, change: Array, out: Array) -> None:
        if self.single is not None:
            change.dot(self.single, out)
        else:
            np.matmul(self.matrices, change[:, :, None], out=out[:, :, None])

    def apply_transpose(self, cotangent: Array) -> Array:
        return np.matmul(cotangent[:, None, :], self.matrices)[:, 0]


class Unfolded(Affine):
    """``T_p = free sum_m phi_pm modes[m]^T + direct``, never formed: best for one use."""

    def __init__(
        self, modes: Array, phi: Array, free: Sparse, direct: Sparse, data: Array | None
    ) -> None:
        super().__init__(data)
        self.modes, self.phi, self.free, self.direct = modes, phi, free, direct

    def apply(self, change: Array, out: Array) -> None:
        weighted = (self.phi[:, :, None] * change[:, None, :]).reshape(len(change), -1)
        field = weighted.dot(self.modes.reshape(weighted.shape[1], self.modes.shape[2]))
        np.add(self.free @ field.T, self.direct @ change.T, out=out.T)

    def apply_transpose(self, cotangent: Array) -> Array:
        by_mode = self.modes @ (cotangent @ self.free).T
        return np.einsum("mcn,nm->nc", by_mode, self.phi) + cotangent @ self.direct


class Summed(Affine):
    """``T_p = sum_m phi_pm modes[m]``, never formed, for small ``(M, r, c)`` modes."""

    def __init__(self, modes: Array, phi: Array, data: Array | None) -> None:
        super().__init__(data)
        self.modes, self.phi = modes, phi

    def apply(self, change: Array, out: Array) -> None:
        count, rows, columns = self.modes.shape
        flat = self.modes.reshape(count * rows, columns)
        for start in range(0, len(change), _CHUNK):
            some = slice(start, start + _CHUNK)
            by_mode = change[some].dot(flat.T).reshape(len(out[some]), count, rows)
            np.matmul(self.phi[some, None], by_mode, out=out[some, None])

    def apply_transpose(self, cotangent: Array) -> Array:
        return np.einsum("mnc,nm->nc", cotangent @ self.modes, self.phi)


class Factored(Affine):
    """``T_p = fixed + left middle diag(weights_p) right``: matrix products for all placements.

    Args:
        outer: ``[fixed, left]`` transposed, ``(c + K, r)``.
        inner: ``right`` transposed, ``(c, R)``.
        weights: ``(n, R)``.
        data: ``(n, r)``, or ``None``.
        middle: Transposed, ``(R, K)``; ``None`` for the identity.
    """

    def __init__(
        self,
        outer: Array,
        inner: Array,
        weights: Array,
        data: Array | None,
        middle: Array | None = None,
    ) -> None:
        super().__init__(data)
        self.outer, self.inner, self.weights, self.middle = outer, inner, weights, middle

    def apply(self, change: Array, out: Array) -> None:
        size = len(self.inner)
        work = np.empty((min(len(change), _CHUNK), len(self.outer)))
        for start in range(0, len(change), _CHUNK):
            rows = slice(start, start + _CHUNK)
            x = change[rows]
            work[: len(x), :size] = x
            if self.middle is None:
                np.multiply(x @ self.inner, self.weights[rows], out=work[: len(x), size:])
            else:
                work[: len(x), size:] = (x @ self.inner * self.weights[rows]) @ self.middle
            np.dot(work[: len(x)], self.outer, out=out[rows])

    def apply_transpose(self, cotangent: Array) -> Array:
        size = len(self.inner)
        both = cotangent @ self.outer.T
        rest = both[:, size:] if self.middle is None else both[:, size:] @ self.middle.T
        return both[:, :size] + (rest * self.weights) @ self.inner.T
