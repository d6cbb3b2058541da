"""Growing an orthonormal basis by a proper orthogonal decomposition. Vectors are rows."""

import numpy as np
import scipy.linalg

from ..base.arrays import Array, offsets
from ..base.parallel import Comm, broadcast, summed
from ..base.petsc import MPI
from ..base.rows import peaks


def new_directions(
    basis: Array, rest: Array, negligible: float, comm: Comm = MPI.COMM_SELF
) -> Array:
    """The POD modes of what ``basis`` has left of some vectors, orthonormal to it.

    A mode is dropped if it adds no more than ``negligible`` to any entry of any of the vectors.
    Collective: each rank has some entries of every vector.
    """
    full = len(basis) == summed(comm, basis.shape[1])
    if full or not peaks(rest, comm).max(initial=0.0) > negligible:
        return basis[:0]
    directions, sizes, right = _singular_vectors(rest, comm)
    reach = sizes * np.abs(right).max(axis=1) * peaks(directions, comm)
    directions = directions[reach > negligible]
    # Where little was left, round-off has turned the directions back towards the basis. Those
    # that lie mostly in it are nothing but round-off.
    directions -= summed(comm, directions @ basis.T) @ basis
    squares, turns = broadcast(comm, np.linalg.eigh(summed(comm, directions @ directions.T)))
    real = squares > 0.25
    return (turns[:, real] / np.sqrt(squares[real])).T @ directions


def _singular_vectors(rows: Array, comm: Comm) -> tuple[Array, Array, Array]:
    """The SVD of ``rows.T``, from a QR on each rank and an SVD of their triangles."""
    orthonormal, triangle = np.zeros((0, 0)), rows.T
    if rows.size:
        orthonormal, triangle = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    triangles = comm.allgather(triangle) if comm.size > 1 else [triangle]
    left, sizes, right = broadcast(comm, np.linalg.svd(np.vstack(triangles), full_matrices=False))
    start, end = offsets([len(t) for t in triangles])[comm.rank : comm.rank + 2]
    return left[start:end].T @ orthonormal.T, sizes, right
