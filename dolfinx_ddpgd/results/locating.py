"""Finding the placement and the cell that hold a physical point.

Where placements overlap, the first that is found to hold a point gives its value. Without
parameter values, points are looked up in the meshes at rest.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, grouped, selection
from ..space.grid import Grid, format_point
from .domain import Domain
from .solutions import Functionals

# The number of points that are searched for at once, which bounds the memory of their candidates.
_POINTS_AT_A_TIME = 20_000


class CellPoints(NamedTuple):
    """Points, each with the placement and the cell that hold it, and its reference coordinates."""

    points: Array
    placement: Array
    cell: Array
    reference: Array


def functionals_at_points(domain: Domain, points: Array, values: Array | None) -> Functionals:
    """The functionals that give the unknown at physical points, component by component."""
    frames = domain.frames
    charts = domain.charts(values)
    point_of_pair, placement_of_pair = charts.candidates(points)
    is_found = np.zeros(len(points), bool)
    pieces = []
    # Nodes are cheap to find, and a mesh that matches the parts has nothing else. So the nodes of
    # all placements are tried before the cells of any.
    searches = [_in_cells] if len(frames) == 1 else [_at_nodes, _in_cells]
    for search in searches:
        for chart, pairs in grouped(charts.of_placement[placement_of_pair]):
            pairs = pairs[~is_found[point_of_pair[pairs]]]
            point = point_of_pair[pairs]
            placement = placement_of_pair[pairs]
            own_points = frames.unplace(placement, points[point, None])[:, 0]
            weights, is_inside = search(charts.grids[chart], own_points, frames.noise)

            hits = np.flatnonzero(is_inside)
            hits = hits[_first_of_each(point[hits])]
            is_found[point[hits]] = True
            if len(hits) < len(pairs):
                weights = weights[hits]
            pieces.append(_functionals(domain, weights, point[hits], placement[hits]))
    _require_found(domain, points, values, is_found)
    return Functionals.joined(pieces)


def cells_at_points(
    domain: Domain, points: Array, values: Array | None, side: Array | float = 0.0
) -> CellPoints:
    """The cells that hold some points. ``side`` is a tiny step that picks among touching cells."""
    frames = domain.frames
    charts = domain.charts(values)
    stepped = points + side
    point_of_pair, placement_of_pair = charts.candidates(stepped)
    is_found = np.zeros(len(points), bool)
    located = CellPoints(
        points=points,
        placement=np.zeros(len(points), np.int64),
        cell=np.zeros(len(points), np.int64),
        reference=np.zeros((len(points), charts.grids[0].element.dim)),
    )
    for chart, all_pairs in grouped(charts.of_placement[placement_of_pair]):
        grid = charts.grids[chart]
        if not len(grid.cell_nodes):
            continue
        for pairs in np.array_split(all_pairs, 1 + len(all_pairs) // _POINTS_AT_A_TIME):
            pairs = pairs[~is_found[point_of_pair[pairs]]]
            point = point_of_pair[pairs]
            placement = placement_of_pair[pairs]
            own_stepped = frames.unplace(placement, stepped[point, None])[:, 0]
            hits = grid.find_cells(own_stepped, frames.noise)

            first = _first_of_each(point[hits.points])
            cells = hits.cells[first]
            point = point[hits.points[first]]
            placement = placement[hits.points[first]]
            own_points = frames.unplace(placement, points[point, None])[:, 0]
            is_found[point] = True
            located.placement[point] = placement
            located.cell[point] = cells
            located.reference[point], _ = grid.pull_back(own_points, cells)
    _require_found(domain, points, values, is_found)
    return located


def _at_nodes(grid: Grid, points: Array, noise: float) -> tuple[Sparse, Array]:
    """The matrix that picks the node at each point, and whether there is a node."""
    nodes = grid.match(points, noise)
    return selection(np.maximum(nodes, 0), len(grid.nodes)), nodes >= 0


def _in_cells(grid: Grid, points: Array, noise: float) -> tuple[Sparse, Array]:
    """The matrix that interpolates nodal values at each point, and whether a cell holds it."""
    weights, distance_outside = grid.locate(points, noise)
    return weights, distance_outside == 0


def _first_of_each(numbers: Array) -> Array:
    """The position at which each distinct number first stands."""
    _, first = np.unique(numbers, return_index=True)
    return first


def _functionals(domain: Domain, weights: Sparse, point: Array, placement: Array) -> Functionals:
    """The unknown at some of the caller's points, from a row of nodal weights for each."""
    dof_layout = domain.dof_layout
    rows, dofs, entries = dof_layout.values_at_points(weights, domain.frames.rotation[placement])
    row_of_weights = dof_layout.node_of(rows)
    return Functionals(dof_layout.dofs_at(point)[rows], placement[row_of_weights], dofs, entries)


def _require_found(domain: Domain, points: Array, values: Array | None, is_found: Array) -> None:
    missing = np.flatnonzero(~is_found)
    if not len(missing):
        return
    message = f"point {format_point(points[missing[0]])} lies in no part"
    if domain.moves and values is not None:
        message += f" of the shape at {domain.box.describe(values)}"
    if len(missing) > 1:
        message += f" (nor do {len(missing) - 1} more)"
    raise ValueError(f"{message}; pass points inside the domain")
