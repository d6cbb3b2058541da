"""The boundary of a grid, and whether it lies inside another grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, distinct_rows
from .grid import Grid


class Walls(NamedTuple):
    """Facets of a boundary: the middle of each, its unit normal outwards, and its size."""

    middles: Array
    normals: Array
    sizes: Array


def walls(grid: Grid, interface: Array) -> Walls:
    """The facets of a grid's boundary, less those whose nodes are all among ``interface``."""
    points = grid.element.points
    upper = points.sum(axis=1, keepdims=True) if grid.element.simplex else points
    sides = np.array([np.flatnonzero(on) for on in np.abs(np.c_[points, upper - 1]).T < 1e-9])
    facets = grid.cell_nodes[:, sides].reshape(-1, sides.shape[1])
    kind = distinct_rows(np.sort(facets, axis=1))[1]
    outer = np.flatnonzero((np.bincount(kind)[kind] == 1) & ~np.isin(facets, interface).all(axis=1))
    nodes = grid.nodes[facets[outer]]
    middles = nodes.mean(axis=1)
    normals = middles - grid.nodes[grid.cell_nodes[outer // len(sides)]].mean(axis=1)
    along = np.linalg.svd(nodes - middles[:, None])[2][:, : grid.element.dim - 1]
    normals -= np.einsum("ntd,nte,ne->nd", along, along, normals)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return Walls(middles, normals, np.linalg.norm(np.ptp(nodes, axis=1), axis=1))


def buried(
    wall: Walls, grid: Grid, other: Grid, into_other: Callable[[Array], Array], noise: float
) -> Array:
    """The middles of those walls of ``grid`` that have ``other`` on both of their sides.

    Two meshes of one curved wall differ a little, so the test steps a part of a cell past it.
    """
    points = into_other(wall.middles)
    near = np.flatnonzero(((points >= other.bounds[0]) & (points <= other.bounds[1])).all(axis=1))
    if not len(near):
        return points[near]
    found, cells, *_ = other.find_cells(points[near], noise)
    middles, normals = wall.middles[near[found]], wall.normals[near[found]]
    corners = other.vertices[other.cell_vertices[cells]]
    across = into_other(middles + normals) - points[near[found]]
    heights = np.ptp(corners @ across[:, :, None], axis=1)
    steps = 0.3 * np.maximum(heights, wall.sizes[near[found], None]) * normals
    both = np.ones(len(middles), bool)
    for side in (steps, -steps):
        if both.any():
            both[both] = other.locate(into_other((middles + side)[both]), noise)[1] == 0
    if both.any():  # a slit that both have is no wall inside the other
        both[both] = grid.locate((middles + steps)[both], noise)[1] > 0
    return middles[both]
