"""The values and the physical derivatives of a grid's basis functions, cell by cell."""

import numpy as np

from ..base.arrays import Array
from .grid import Grid


def derivative_count(dim: int, order: int) -> int:
    """The count of a value and all its partial derivatives up to ``order``: 1 + dim + dim^2 ..."""
    return sum(dim**k for k in range(order + 1))


def basis_derivatives(
    grid: Grid, vertices: Array, cells: Array, reference: Array, order: int
) -> Array:
    """The value, the gradient and the Hessian of each basis function, at points in cells.

    Args:
        grid: The mesh.
        vertices: Where its vertices lie.
        cells: Some of its cells.
        reference: The points, ``(cells, points, tdim)``; or ``(1, points, tdim)`` for all cells.
        order: The highest derivative: 0, 1 or 2.

    Returns:
        Shape ``(cells, points, derivative_count(gdim, order), functions)``.
    """
    _, point_count, tdim = reference.shape
    function_count = len(grid.element.points)
    points = reference.reshape(-1, tdim)

    def by_cell(table: Array) -> Array:
        """Split the first axis of a table at ``points`` into cells and their points."""
        return table.reshape(len(reference), point_count, *table.shape[1:])

    values = by_cell(grid.element.values(points))[:, :, None]
    values = np.broadcast_to(values, (len(cells), point_count, 1, function_count))
    if order == 0:
        return values.copy()

    # Corners are taken from the cell's first one, so that a far cell loses no digits.
    corners = vertices[grid.cell_vertices[cells]]
    corners = corners - corners[:, :1]
    corners = corners[:, None]  # the same at all points of a cell
    jacobians = by_cell(grid.shape_element.slopes(points)) @ corners
    inverses = _pseudo_inverses(jacobians)
    gradients = inverses @ by_cell(grid.element.slopes(points))
    if order == 1:
        return np.concatenate([values, gradients], axis=2)

    # With reference coordinates s and t, the chain rule gives
    #     d2u/ds dt = (dx/ds) . Hessian . (dx/dt) + (d2x/ds dt) . gradient.
    # So the last term is subtracted, and the Jacobian is then divided out on both sides.
    d2x = by_cell(grid.shape_element.curvatures(points)) @ corners[:, :, None]
    hessian_term = by_cell(grid.element.curvatures(points)) - d2x @ gradients[:, :, None]
    # The axes are cell c, point p, physical i and j, reference s and t, and function f.
    hessians = np.einsum("cpis,cpjt,cpstf->cpijf", inverses, inverses, hessian_term)
    hessians = hessians.reshape(len(cells), point_count, grid.dim**2, function_count)
    return np.concatenate([values, gradients, hessians], axis=2)


def _pseudo_inverses(jacobians: Array) -> Array:
    """The ``(..., gdim, tdim)`` pseudo-inverses of ``(..., tdim, gdim)`` Jacobians."""
    tdim, gdim = jacobians.shape[-2:]
    if tdim == gdim:
        return np.linalg.inv(jacobians)
    # The cells form a surface or a line in space.
    metrics = jacobians @ jacobians.swapaxes(-1, -2)
    return np.linalg.solve(metrics, jacobians).swapaxes(-1, -2)
