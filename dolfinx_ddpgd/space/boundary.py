"""The boundary of a grid, and whether it lies inside another grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, distinct_rows
from .grid import Grid

# Two meshes of one curved wall differ a little, so a test steps this share of a cell past a wall.
_STEP = 0.3


class Walls(NamedTuple):
    """Facets of a boundary.

    Attributes:
        middles: The middle of each facet, ``(n, gdim)``.
        normals: The unit normal of each facet, which points outwards.
        sizes: The diagonal of each facet's bounding box.
    """

    middles: Array
    normals: Array
    sizes: Array


def walls(grid: Grid, interface: Array) -> Walls:
    """The facets of a grid's boundary, less those whose nodes are all among ``interface``."""
    facets_of_cell, nodes_of_facet = grid.element.facets.shape
    facets = grid.cell_nodes[:, grid.element.facets].reshape(-1, nodes_of_facet)
    # An inner facet is listed twice, once by each of its cells.
    _, kind = distinct_rows(np.sort(facets, axis=1))
    on_boundary = np.bincount(kind)[kind] == 1
    on_interface = np.isin(facets, interface).all(axis=1)
    chosen = np.flatnonzero(on_boundary & ~on_interface)

    points = grid.nodes[facets[chosen]]
    middles = points.mean(axis=1)
    sizes = np.linalg.norm(np.ptp(points, axis=1), axis=1)

    # The normal is the way from the cell's middle to the facet's, less its part along the facet.
    cells = chosen // facets_of_cell
    outwards = middles - grid.nodes[grid.cell_nodes[cells]].mean(axis=1)
    _, _, principal_axes = np.linalg.svd(points - middles[:, None])
    tangents = principal_axes[:, : grid.element.dim - 1]
    along_facet = np.einsum("ntd,nte,ne->nd", tangents, tangents, outwards)
    normals = outwards - along_facet
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return Walls(middles, normals, sizes)


def buried(
    wall: Walls, grid: Grid, other: Grid, into_other: Callable[[Array], Array], noise: float
) -> Array:
    """The middles of those walls of ``grid`` that have ``other`` on both of their sides.

    Args:
        wall: Walls of ``grid``.
        grid: The grid that they bound.
        other: The grid that may cover them.
        into_other: Takes points from the coordinates of ``grid`` to those of ``other``.
        noise: The round-off in the points that it gives.
    """
    middles_in_other = into_other(wall.middles)
    low, high = other.bounds
    in_bounds = ((middles_in_other >= low) & (middles_in_other <= high)).all(axis=1)
    near = np.flatnonzero(in_bounds)
    if not len(near):
        return middles_in_other[near]

    hits = other.find_cells(middles_in_other[near], noise)
    covered = near[hits.points]
    middles = wall.middles[covered]
    normals = wall.normals[covered]

    # The step is set by the coarser mesh: the wall's size, or the other's cell across the wall.
    normals_in_other = into_other(middles + normals) - middles_in_other[covered]
    corners = other.vertices[other.cell_vertices[hits.cells]]
    cell_heights = np.ptp(corners @ normals_in_other[:, :, None], axis=1)
    steps = _STEP * np.maximum(cell_heights, wall.sizes[covered, None]) * normals
    in_front = middles + steps
    behind = middles - steps

    candidates = np.arange(len(middles))
    for side in (in_front, behind):
        if len(candidates):
            _, distances = other.locate(into_other(side[candidates]), noise)
            candidates = candidates[distances == 0]
    if len(candidates):
        # A slit that both grids have is no wall inside the other: `grid` goes on in front of it.
        _, distances = grid.locate(in_front[candidates], noise)
        candidates = candidates[distances > 0]
    return middles[candidates]
