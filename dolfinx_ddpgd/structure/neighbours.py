"""Finding, from the geometry, the neighbour that gives each interface dof its value.

Pairs of placements that lie alike are searched once, and so are placements with like
surroundings: the geometric work does not grow with a lattice.
"""

import functools
import itertools
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ..base.arrays import Array, Sparse, distinct_rows, grouped, join
from ..geometry.boundary import buried, walls
from ..geometry.boxes import Boxes
from ..geometry.grid import Grid, format_point
from ..geometry.rigid import field_rotation
from .part import Part
from .structure import Layout, Links, Restriction

# Two meshes of one curved wall differ a little: a node may lie this part of a cell outside.
_SLACK = 0.05
_ABSENT, _TOUCHING = -2.0, -1.0


@dataclass(frozen=True)
class _Offer:
    """What one neighbour could give: a row of weights for each interface dof, and its depth."""

    weights: Sparse
    depth: Array


class Meetings(NamedTuple):
    """Ordered pairs of placements, the first pair of each kind, and the kind of each pair."""

    target: Array
    source: Array
    first: Array
    kind: Array


def placed_boxes(layout: Layout, low: Array, high: Array) -> Boxes:
    """The bounding boxes of the placements, from those in their own coordinates."""
    pick = np.array(list(itertools.product([False, True], repeat=low.shape[1])))
    corners = layout.place(np.arange(len(low)), np.where(pick, high[:, None], low[:, None]))
    return Boxes(corners.min(axis=1) - layout.noise, corners.max(axis=1) + layout.noise)


def meeting_pairs(parts: tuple[Part, ...], layout: Layout, variant: Array) -> Meetings:
    """The ordered pairs of placements whose boxes meet, sorted into kinds.

    Two pairs are of one kind if they have the same variants and lie alike.
    """
    bounds = np.array([part.body.grid.bounds for part in parts])[layout.part]
    boxes = placed_boxes(layout, bounds[:, 0], bounds[:, 1])
    target, source = boxes.meeting(boxes)
    target, source = target[target != source], source[target != source]

    # Where the target lies in the source's coordinates, rounded so that round-off makes no kinds.
    dim = layout.shift.shape[1]
    turn = layout.rotation[source].transpose(0, 2, 1) @ layout.rotation[target]
    offset = layout.unplace(source, layout.shift[target, None])[:, 0]
    grain = 1e-11 * min(part.body.grid.extent for part in parts) + 10 * layout.noise
    position = np.rint(np.hstack([offset / grain, 1e11 * turn.reshape(len(turn), dim * dim)]))
    keys = np.column_stack([variant[target], variant[source], position]) + 0.0  # no -0.0
    return Meetings(target, source, *distinct_rows(keys))


def find_links(parts: tuple[Part, ...], layout: Layout) -> Links:
    """Give every interface dof that is not fixed to the neighbour that holds it deepest."""
    variant, free = _variants(parts, layout)
    target, source, first, pair_kind = meeting_pairs(parts, layout, variant)
    offers = [
        _offer(parts, layout, p, q, free[variant[p]], free[variant[q]])
        for p, q in zip(target[first], source[first], strict=True)
    ]
    _warn_of_buried_walls(parts, layout, target[first], source[first])
    useful = np.array([offer.depth.max(initial=_ABSENT) > _ABSENT for offer in offers], bool)
    order = np.lexsort((pair_kind, target))
    order = order[useful[pair_kind[order]]]
    target, source, pair_kind = target[order], source[order], pair_kind[order]

    # One row for each placement: its variant, then its neighbours' kinds.
    counts = np.bincount(target, minlength=len(variant))
    starts = np.cumsum(counts) - counts
    surroundings = np.full((len(variant), 1 + counts.max()), -1)
    surroundings[:, 0] = variant
    surroundings[target, 1 + np.arange(len(target)) - starts[target]] = pair_kind
    kinds: dict[tuple[int, bytes], int] = {}
    restrictions: list[Restriction] = []
    pairs, link_kinds = [], []
    for _, members in sorted(grouped(distinct_rows(surroundings)[1]), key=lambda c: c[1][0]):
        p = members[0]
        around = pair_kind[starts[p] : starts[p] + counts[p]]
        needed = np.flatnonzero(free[variant[p]])
        depths = np.array([offers[k].depth[needed] for k in around]).reshape(
            len(around), len(needed)
        )
        _require_cover(parts, layout, p, needed, depths, source[starts[p] :])
        for slot, taken in grouped(depths.argmax(axis=0) if len(needed) else needed):
            positions = needed[taken]
            kind = kinds.setdefault((around[slot], positions.tobytes()), len(kinds))
            if kind == len(restrictions):
                restrictions.append(Restriction(positions, offers[around[slot]].weights[positions]))
            pairs.append(starts[members] + slot)
            link_kinds.append(np.full(len(members), kind))
    chosen = join(pairs)
    return Links(target[chosen], source[chosen], join(link_kinds), tuple(restrictions))


def _variants(parts: tuple[Part, ...], layout: Layout) -> tuple[Array, list[Array]]:
    """Number the combinations of a part and its fixed dofs; for each, the dofs left free."""
    free = [np.ones(len(part.interface_nodes), bool) for part in parts]
    variant = layout.part.copy()
    known: dict[tuple[int, bytes], int] = {}
    for p, rows in grouped(layout.fixed[:, 0]):
        positions = layout.fixed[rows, 1]
        variant[p] = known.setdefault((layout.part[p], positions.tobytes()), len(free))
        if variant[p] == len(free):
            free.append(~np.isin(np.arange(len(free[layout.part[p]])), positions))
    return variant, free


def _offer(
    parts: tuple[Part, ...], layout: Layout, p: int, q: int, p_free: Array, q_free: Array
) -> _Offer:
    taker, giver = parts[layout.part[p]], parts[layout.part[q]]
    grid, components = giver.body.grid, giver.body.grid.components
    noise, in_giver = placing_noise(layout, grid), functools.partial(between, layout, p, q)
    points = in_giver(taker.interface_points)
    nodal, outside = grid.locate(points, noise, _SLACK)
    found = np.zeros(len(points), bool)
    for interface in taker.body.interfaces:
        inside = outside[interface] == 0
        found[interface] |= (
            np.isfinite(outside[interface]) if 2 * inside.sum() >= len(interface) else inside
        )
    found &= p_free

    # The dof's own direction, in the giver's axes.
    turn = field_rotation(layout.rotation[p].T @ layout.rotation[q], components)
    turn = np.where(np.abs(turn) < 1e-14, 0.0, turn)
    rows = np.arange(len(points)) * components + taker.interface_components
    weights = Sparse(scipy.sparse.kron(nodal, turn, "csr")[rows])
    weights.eliminate_zeros()

    depth = np.where(found, 1.0 * grid.extent, _ABSENT)
    if found.any() and q_free.any():
        depth[found] = cKDTree(giver.interface_points[q_free]).query(points[found])[0]
        own = np.ones(len(grid.nodes))
        own[giver.interface_nodes[q_free]] = 0
        depth[found & (abs(nodal) @ own < 1e-6)] = _TOUCHING
    if found.any() and len(grid.cell_nodes) and len(taker.body.grid.cell_nodes):
        inwards = in_giver(_just_inside(taker.body.grid, taker.interface_nodes[found]))
        if not (grid.locate(inwards, noise)[1] == 0).any():
            depth[found] = _TOUCHING
    # Ties must not be broken by round-off.
    return _Offer(
        weights, np.where(depth > 0, np.ceil(depth / grid.extent * 1e6) * grid.extent, depth)
    )


def _warn_of_buried_walls(
    parts: tuple[Part, ...], layout: Layout, targets: Array, sources: Array
) -> None:
    """A forgotten interface acts as an insulated wall. A local model's own hole is no mistake."""
    meshed = np.array([len(part.body.grid.cell_nodes) > 0 for part in parts])[layout.part]
    boundary = functools.cache(lambda part: walls(part.body.grid, _closed_interface(part)))
    for p, q in np.column_stack([targets, sources])[meshed[targets] & meshed[sources]]:
        own, other = parts[layout.part[p]], parts[layout.part[q]].body.grid
        move = functools.partial(between, layout, p, q)
        inside = buried(boundary(own), own.body.grid, other, move, placing_noise(layout, other))
        if len(inside):
            warnings.warn(
                f'the boundary of "{layout.names[p]}" at '
                f"{format_point(layout.place(p, inside[:1])[0].round(12))} lies inside "
                f'"{layout.names[q]}", but is no interface, so it acts as a wall; unless that is '
                "meant, list its facets in interfaces=",
                stacklevel=4,
            )
            return


def _closed_interface(part: Part) -> Array:
    """The interface's nodes, and those that it may have lost to a Dirichlet condition."""
    dofs = part.solver.dofs
    return np.setdiff1d(np.arange(dofs.size), dofs.free) // part.body.grid.components


def between(layout: Layout, p: int, q: int, points: Array) -> Array:
    """Points of one placement in the coordinates of another."""
    return layout.unplace(q, layout.place(p, points))


def placing_noise(layout: Layout, grid: Grid) -> float:
    """The round-off in a point that has been taken from one placement into another."""
    return 20 * layout.noise + 1e-11 * grid.extent


def _just_inside(grid: Grid, nodes: Array) -> Array:
    """Points a little way from these nodes towards the middle of their cells."""
    cell, local = np.nonzero(np.isin(grid.cell_nodes, nodes))
    middle = grid.nodes[grid.cell_nodes[cell]].mean(axis=1)
    return 0.99 * grid.nodes[grid.cell_nodes[cell, local]] + 0.01 * middle


def _require_cover(
    parts: tuple[Part, ...], layout: Layout, p: int, needed: Array, depths: Array, sources: Array
) -> None:
    best = depths.max(axis=0, initial=_ABSENT)
    if (best >= 0).all():
        return
    part, at = parts[layout.part[p]], best.argmin()
    interface = part.interface_of(needed[at])
    point = layout.place(p, part.interface_points[needed[at], None])[0].round(12)
    start = f'interface "{interface}" of "{layout.names[p]}": node {format_point(point)}'
    if best[at] == _TOUCHING:
        raise ValueError(
            f'{start} lies on the edge of "{layout.names[sources[depths[:, at].argmax()]]}": the '
            "parts touch but do not overlap; extend one into the other by at least one cell"
        )
    raise ValueError(
        f'{start} lies in no other part; overlap a neighbour or pass fixed={{"{interface}": ...}}'
    )
