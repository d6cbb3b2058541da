"""The rigid motions of placements: reading them from a caller, and turning values by them."""

from typing import Any

import numpy as np

from ..base.arguments import real_array
from ..base.arrays import Array

# The largest entry of R^T R - I for which a caller's matrix R counts as orthogonal.
_ORTHOGONAL = 1e-10


def turned(values: Array, shape: tuple[int, ...], rotations: Array) -> Array:
    """Flattened values of a field, ``(n, ..., size)``, each turned by its own of n rotations.

    An axis of the field's ``shape`` turns if it is as long as space has dimensions. A 3 x 3 tensor
    in the plane turns about the third axis.
    """
    dim = rotations.shape[1]
    if (rotations == np.eye(dim)).all():
        return values
    if shape == (3, 3) and dim == 2:
        rotations = _about_third_axis(rotations)
    matrices = _tensor_rotations(shape, rotations)
    rows = values.reshape(len(values), -1, values.shape[-1])
    return (rows @ matrices.swapaxes(1, 2)).reshape(values.shape)


def _about_third_axis(plane_rotations: Array) -> Array:
    """Rotations of the plane, ``(n, 2, 2)``, as rotations of space."""
    rotations = np.pad(plane_rotations, ((0, 0), (0, 1), (0, 1)))
    rotations[:, 2, 2] = 1
    return rotations


def _tensor_rotations(shape: tuple[int, ...], rotations: Array) -> Array:
    """The ``(n, size, size)`` matrices that turn a flattened tensor of this shape.

    Each is the Kronecker product of one matrix for each axis of the tensor.
    """
    count, dim, _ = rotations.shape
    matrices = np.ones((count, 1, 1))
    for length in shape:
        factors = rotations if length == dim else np.tile(np.eye(length), (count, 1, 1))
        size = matrices.shape[1] * length
        matrices = np.einsum("nij,nkl->nikjl", matrices, factors).reshape(count, size, size)
    return matrices


def read_rotation(rotate: Any, dim: int, who: str) -> Array:
    """A caller's angle or orthogonal matrix, as a matrix. None is the identity."""
    if rotate is None:
        return np.eye(dim)
    matrix = real_array(rotate, f"{who}: rotate")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{who}: rotate holds NaN or infinity; pass finite numbers")
    if matrix.ndim == 0 and dim == 2:
        return _plane_rotation(angle=matrix)
    if matrix.shape != (dim, dim):
        or_angle = " or an angle in radians" if dim == 2 else ""
        raise ValueError(
            f"{who}: rotate has shape {matrix.shape}; "
            f"pass an orthogonal {dim} x {dim} matrix{or_angle}"
        )
    defect = np.abs(matrix.T @ matrix - np.eye(dim)).max()
    if defect > _ORTHOGONAL:
        raise ValueError(
            f"{who}: rotate={matrix.tolist()} is no rotation, since R^T R differs from the "
            f"identity by {defect:.2g}; pass an orthogonal matrix, to full precision"
        )
    return matrix


def _plane_rotation(angle: Array) -> Array:
    """The matrix that turns the plane anticlockwise by an angle in radians."""
    cos = np.cos(angle)
    sin = np.sin(angle)
    matrix = np.array([[cos, -sin], [sin, cos]])
    # Rounding makes a quarter turn exact, and adding 0.0 turns -0.0 into 0.0.
    return matrix.round(15) + 0.0


def read_vector(vector: Any, dim: int, what: str) -> Array:
    """A caller's point or shift, shape ``(dim,)``. None is zero."""
    if vector is None:
        return np.zeros(dim)
    coordinates = np.atleast_1d(real_array(vector, what))
    return read_points(coordinates[None], dim, what)[0]


def read_points(points: Any, dim: int, what: str) -> Array:
    """A caller's points, shape ``(n, dim)``. They may be padded with zeros to 3, as in DOLFINx."""
    array = real_array(points, what)
    if array.ndim < 2:
        # A flat list is many points on a line, no point at all, or else one point.
        is_one_point = dim > 1 and array.size > 0
        array = np.atleast_2d(array) if is_one_point else array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] not in (dim, 3) or array[:, dim:].any():
        raise ValueError(f"{what} must have {dim} coordinates each, but got {points!r:.80}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds NaN or infinity; pass finite coordinates")
    return array[:, :dim]
