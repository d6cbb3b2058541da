"""The values and the physical derivatives of a grid's basis functions, cell by cell."""

import numpy as np

from ..base.arrays import Array
from .grid import Grid


def derivative_count(dim: int, order: int) -> int:
    """How many numbers a value and its derivatives up to ``order`` are."""
    return sum(dim**k for k in range(order + 1))


def basis_derivatives(
    grid: Grid, vertices: Array, cells: Array, reference: Array, order: int
) -> Array:
    """Shape ``(cells, points, derivatives, functions)``: the value, the gradient, the Hessian.

    Args:
        grid: The mesh.
        vertices: Where its vertices lie.
        cells: Some of its cells.
        reference: The points, ``(cells, points, tdim)``; or ``(1, points, tdim)`` for all cells.
        order: 0, 1 or 2.
    """
    flat, shape = reference.reshape(-1, reference.shape[2]), (len(cells), reference.shape[1])

    def by_cell(table: Array) -> Array:
        return table.reshape(*reference.shape[:2], *table.shape[1:])

    values = by_cell(grid.element.values(flat))[:, :, None]
    rows = [np.broadcast_to(values, (*shape, *values.shape[2:]))]
    if order > 0:
        corners = vertices[grid.cell_vertices[cells]]
        corners = (corners - corners[:, :1])[:, None]
        jacobian = by_cell(grid.shape_element.slopes(flat)) @ corners  # (tdim, gdim) at each point
        if grid.element.dim == grid.dim:
            inverse = np.linalg.inv(jacobian)
        else:  # a surface or a line in space
            inverse = np.linalg.solve(jacobian @ jacobian.swapaxes(2, 3), jacobian).swapaxes(2, 3)
        rows.append(inverse @ by_cell(grid.element.slopes(flat)))
    if order > 1:
        bending = by_cell(grid.shape_element.curvatures(flat)) @ corners[:, :, None]
        straight = by_cell(grid.element.curvatures(flat)) - bending @ rows[1][:, :, None]
        hessian = np.einsum("cpis,cpjt,cpstf->cpijf", inverse, inverse, straight)
        rows.append(hessian.reshape(*shape, grid.dim**2, values.shape[3]))
    return np.concatenate(rows, axis=2)
