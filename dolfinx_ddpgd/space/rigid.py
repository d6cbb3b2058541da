"""Rigid motions: of placements, and as the fields that a floating part leaves free."""

import itertools
from typing import Any

import numpy as np

from ..base.arguments import real_array
from ..base.arrays import Array


def turns(components: int, dim: int) -> bool:
    """Whether a field is a vector in space, which turns with its part."""
    return components == dim > 1


def rigid_motions(points: Array, components: int) -> Array:
    """Constants and, for a vector field, rotations about the origin.

    For points of shape ``(..., gdim)`` the result has shape ``(..., components, motions)``.
    """
    dim = points.shape[-1]
    planes = list(itertools.combinations(range(dim), 2)) if turns(components, dim) else []
    motions = np.zeros((*points.shape[:-1], components, components + len(planes)))
    motions[..., :components] = np.eye(components)
    for k, (i, j) in enumerate(planes, components):
        motions[..., i, k], motions[..., j, k] = -points[..., j], points[..., i]
    return motions


def field_rotation(rotation: Array, components: int) -> Array:
    """What ``(..., gdim, gdim)`` rotations do to the values of a field."""
    if turns(components, rotation.shape[-1]):
        return rotation
    return np.broadcast_to(np.eye(components), (*rotation.shape[:-2], components, components))


def turned(values: Array, shape: tuple[int, ...], rotations: Array) -> Array:
    """Flattened values of a field, ``(n, ..., size)``, each turned by its own of n rotations.

    An axis turns if it is as long as space has dimensions; so does a 3 x 3 tensor in the plane.
    """
    dim = rotations.shape[-1]
    if (rotations == np.eye(dim)).all():
        return values
    if shape == (3, 3) and dim == 2:
        rotations, dim = np.pad(rotations, ((0, 0), (0, 1), (0, 1))), 3
        rotations[:, 2, 2] = 1
    matrix = np.ones((len(rotations), 1, 1))
    for length in shape:
        factor = rotations if length == dim else np.tile(np.eye(length), (len(rotations), 1, 1))
        size = matrix.shape[1] * length
        matrix = np.einsum("nij,nkl->nikjl", matrix, factor).reshape(len(rotations), size, size)
    flat = values.reshape(len(values), -1, values.shape[-1])
    return (flat @ matrix.swapaxes(1, 2)).reshape(values.shape)


def read_rotation(rotate: Any, dim: int, who: str) -> Array:
    """A caller's angle or orthogonal matrix, as a matrix."""
    if rotate is None:
        return np.eye(dim)
    matrix = real_array(rotate, f"{who}: rotate")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{who}: rotate holds NaN or infinity; pass finite numbers")
    if matrix.ndim == 0 and dim == 2:
        cos, sin = np.cos(matrix), np.sin(matrix)
        return np.array([[cos, -sin], [sin, cos]]).round(15) + 0.0
    if matrix.shape != (dim, dim):
        raise ValueError(
            f"{who}: rotate has shape {matrix.shape}; pass an orthogonal {dim} x {dim} matrix"
            + " or an angle in radians" * (dim == 2)
        )
    defect = np.abs(matrix.T @ matrix - np.eye(dim)).max()
    if defect > 1e-10:
        raise ValueError(
            f"{who}: rotate={matrix.tolist()} is no rotation, since R^T R differs from the "
            f"identity by {defect:.2g}; pass an orthogonal matrix, to full precision"
        )
    return matrix


def read_vector(vector: Any, dim: int, what: str) -> Array:
    """A caller's point or shift. DOLFINx's habit of padding with zeros to 3 is accepted."""
    if vector is None:
        return np.zeros(dim)
    return read_points(np.atleast_1d(real_array(vector, what))[None], dim, what)[0]


def read_points(points: Any, dim: int, what: str) -> Array:
    """A caller's ``(n, gdim)`` points."""
    array = real_array(points, what)
    if array.ndim < 2:
        array = array.reshape(-1, dim) if dim == 1 or not array.size else np.atleast_2d(array)
    if array.ndim != 2 or array.shape[1] not in (dim, 3) or array[:, dim:].any():
        raise ValueError(f"{what} must have {dim} coordinates each, but got {points!r:.80}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds NaN or infinity; pass finite coordinates")
    return array[:, :dim]
