"""An orthonormal basis that grows, with its inner product. Vectors are the rows of an array."""

import math

import numpy as np
import scipy.linalg

from ..base.arrays import Array, offsets
from ..base.parallel import Comm, broadcast, summed
from ..base.petsc import MPI
from ..base.rows import peaks

# A unit POD mode that keeps less than this squared length when it is orthogonalised once more
# lies mostly in the basis, and is nothing but round-off.
_LEAST_SQUARED_LENGTH = 0.25
# A pass of Gram-Schmidt that shortens a vector by this factor loses two digits of orthogonality,
# and is repeated.
_MOST_CANCELLATION = 100
# A vector that even the second pass shortens to this share was round-off after the first.
_LEAST_SHARE_KEPT = 1e-6


class GrowingRows:
    """An array to which rows are appended, at an amortised cost of a few copies of each.

    Args:
        width: The length of a row.
        capacity: The number of rows for which there is room at first.
    """

    def __init__(self, width: int, capacity: int = 0) -> None:
        self._storage = np.empty((capacity, width))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        """A view of the rows so far, shape ``(len(self), width)``."""
        return self._storage[: self._count]

    @property
    def capacity(self) -> int:
        """The number of rows beyond which the storage moves to a larger array."""
        return len(self._storage)

    def append(self, rows: Array) -> None:
        """Copy rows to the end."""
        count = self._count + len(rows)
        if count > self.capacity:
            larger = np.empty((count + count // 2, self._storage.shape[1]))
            larger[: self._count] = self.rows
            self._storage = larger
        self._storage[self._count : count] = rows
        self._count = count


class OrthonormalBasis:
    """A growing basis of real vectors, orthonormal in ``<u, v> = sum_i w_i u_i v_i``.

    Each rank of ``comm`` holds some entries of every vector. All methods but ``append`` are
    collective.

    Args:
        size: The number of a vector's entries on this rank.
        weights: The positive ``w_i`` of these entries; None stands for ones.
        comm: The ranks among which the entries are divided.
        capacity: The number of vectors for which there is room at first.
    """

    def __init__(
        self,
        size: int,
        weights: Array | None = None,
        comm: Comm = MPI.COMM_SELF,
        capacity: int = 0,
    ) -> None:
        if weights is not None and (weights == 1).all():
            weights = None
        self._size = size
        self._weights = weights
        self._comm = comm
        self._storage = GrowingRows(size, capacity)

    def __len__(self) -> int:
        return len(self._storage)

    @property
    def vectors(self) -> Array:
        """A view of the basis vectors, shape ``(len(self), size)``."""
        return self._storage.rows

    @property
    def capacity(self) -> int:
        """The number of vectors beyond which the storage moves to an array half as large again."""
        return self._storage.capacity

    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of each left vector with each right one. Either may be one vector."""
        if self._weights is not None:
            left = left * self._weights
        return summed(self._comm, left @ right.T)

    def norm(self, vector: Array) -> float:
        """The length of one vector."""
        return math.sqrt(self.inner(vector, vector))

    def coordinates(self, vectors: Array) -> Array:
        """The coefficients of the vectors' projections, shape ``(len(vectors), len(self))``."""
        return self.inner(vectors, self.vectors)

    def remainder(self, vectors: Array) -> Array:
        """The vectors less their orthogonal projections on the basis."""
        return vectors - self.coordinates(vectors) @ self.vectors

    def peaks(self, vectors: Array) -> Array:
        """The largest ``sqrt(w_i) |v_i|`` of each vector: the norm in which ``extend`` judges."""
        return peaks(self._to_euclidean(vectors), self._comm)

    def append(self, vectors: Array) -> None:
        """Store vectors as they are. The caller has made them orthonormal."""
        self._storage.append(vectors)

    def extend(self, vectors: Array, negligible: float) -> Array:
        """Add the POD modes of what the basis leaves of some vectors, and return these modes.

        A mode is dropped if it adds no more than ``negligible`` to any ``sqrt(w_i) v_i`` of any
        of the vectors.
        """
        modes = self._pod_modes(self.remainder(vectors), negligible)
        if len(modes):
            modes = self._reorthonormalised(modes)
            self.append(modes)
        return modes

    def orthonormalise(self, vector: Array, negligible: float = 0.0, skip: int = 0) -> bool:
        """Make one vector fit to be appended, in place. False if it holds nothing new.

        This is classical Gram-Schmidt, repeated once where the first pass cancels digits.

        Args:
            vector: It is overwritten.
            negligible: The share of its length that must lie outside the basis.
            skip: The number of leading vectors to ignore, such as a fixed first guess.
        """
        basis = self.vectors[skip:]
        first_length = self.norm(vector)
        length = first_length
        for _ in range(2):
            vector -= self.inner(vector, basis) @ basis
            length_before = length
            length = self.norm(vector)
            if length > length_before / _MOST_CANCELLATION:
                break
        if not length > max(_LEAST_SHARE_KEPT * length_before, negligible * first_length):
            return False
        vector /= length
        return True

    def _pod_modes(self, remainders: Array, negligible: float) -> Array:
        """The singular vectors that matter to some entry of some remainder."""
        spans_everything = len(self) == summed(self._comm, self._size)
        if spans_everything:
            return np.zeros((0, self._size))
        remainders = self._to_euclidean(remainders)
        if not peaks(remainders, self._comm).max(initial=0.0) > negligible:
            return np.zeros((0, self._size))
        left_vectors, singular_values, modes = _thin_svd(remainders, self._comm)
        # Mode k adds left_vectors[j, k] singular_values[k] modes[k, i] to entry i of remainder j.
        largest_amplitude = singular_values * np.abs(left_vectors).max(axis=0)
        largest_addition = largest_amplitude * peaks(modes, self._comm)
        return self._from_euclidean(modes[largest_addition > negligible])

    def _reorthonormalised(self, modes: Array) -> Array:
        """Orthonormal vectors for what the basis leaves of some POD modes, which are overwritten.

        Where the remainders were small, round-off has turned the modes back towards the basis.
        """
        modes -= self.coordinates(modes) @ self.vectors
        gram = self.inner(modes, modes)
        squared_lengths, combinations = broadcast(self._comm, np.linalg.eigh(gram))
        genuine = squared_lengths > _LEAST_SQUARED_LENGTH
        normalised = combinations[:, genuine] / np.sqrt(squared_lengths[genuine])
        return normalised.T @ modes

    def _to_euclidean(self, vectors: Array) -> Array:
        """The vectors in the coordinates in which the inner product has no weights."""
        return vectors if self._weights is None else vectors * np.sqrt(self._weights)

    def _from_euclidean(self, vectors: Array) -> Array:
        return vectors if self._weights is None else vectors / np.sqrt(self._weights)


def _thin_svd(rows: Array, comm: Comm) -> tuple[Array, Array, Array]:
    """``U, s, Vt`` of a few long rows, whose entries are divided among the ranks. Collective.

    This is a tall-skinny QR (Demmel, Grigori, Hoemmen and Langou, 2012): each rank factorises its
    own block, and only the small triangles are exchanged. ``Vt`` is divided as the rows are.
    """
    if rows.size:
        orthonormal, triangle = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    else:
        orthonormal = np.zeros((0, 0))
        triangle = rows.T
    triangles = comm.allgather(triangle) if comm.size > 1 else [triangle]
    decomposition = np.linalg.svd(np.vstack(triangles), full_matrices=False)
    # The triangles stand for the transpose of the rows, so this SVD's right vectors are U.
    rotations, singular_values, u_transposed = broadcast(comm, decomposition)
    starts = offsets([len(triangle) for triangle in triangles])
    own_rotation = rotations[starts[comm.rank] : starts[comm.rank + 1]]
    return u_transposed.T, singular_values, own_rotation.T @ orthonormal.T
