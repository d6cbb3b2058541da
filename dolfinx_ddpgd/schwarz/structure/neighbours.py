"""Finding, from the geometry, the neighbour that gives each interface dof its value.

Pairs of placements that lie alike are searched once, and so are placements with like
surroundings: the geometric work does not grow with a lattice.
"""

import functools
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ...base.arrays import Array, Sparse, distinct_rows, grouped, join, selection
from ...space.boundary import Walls, buried, walls
from ...space.grid import Grid, format_point
from ...space.rigid import field_rotation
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


def meeting_pairs(parts: tuple[Part, ...], layout: Layout, variant: Array) -> Meetings:
    """The ordered pairs of placements whose boxes meet, sorted into kinds.

    Two pairs are of one kind if they have the same variants and lie alike.
    """
    bounds = np.array([part.body.grid.bounds for part in parts])[layout.part]
    boxes = layout.bounding_boxes(bounds[:, 0], bounds[:, 1])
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


def find_links(parts: tuple[Part, ...], layout: Layout, freed: Array) -> Links:
    """Give every interface dof to the neighbour that holds it deepest, unless it is fixed or free.

    ``freed`` has rows of (placement, position among its interface dofs).
    """
    variant, coupled = _variants(parts, layout, np.vstack([layout.fixed, freed]))
    freeing, left = _variants(parts, layout, freed)
    meetings = meeting_pairs(parts, layout, variant)
    neighbours = _neighbours(parts, layout, meetings, variant, coupled)
    _warn_of_buried_walls(parts, layout, meetings, freeing, left)

    # The restrictions, and the links that use each. Placements with like surroundings share them.
    kinds: dict[tuple[int, bytes], int] = {}
    restrictions: list[Restriction] = []
    links: list[tuple[Array, Array, int]] = []
    for members in neighbours.classes():
        p = members[0]
        slots = np.flatnonzero(neighbours.kind[p] >= 0)
        offers = [neighbours.offers[kind] for kind in neighbours.kind[p, slots]]
        needed = np.flatnonzero(coupled[variant[p]])
        depths = np.array([offer.depth[needed] for offer in offers]).reshape(
            len(slots), len(needed)
        )
        _require_cover(parts, layout, p, needed, depths, neighbours.source[p])
        deepest = depths.argmax(axis=0) if len(needed) else needed
        for slot, taken in grouped(deepest):
            positions = needed[taken]
            kind = kinds.setdefault((neighbours.kind[p, slot], positions.tobytes()), len(kinds))
            if kind == len(restrictions):
                restrictions.append(Restriction(positions, offers[slot].weights[positions]))
            links.append((members, neighbours.source[members, slot], kind))

    for kind, members in grouped(freeing):
        if not left[kind].all():
            links.append((members, members, len(restrictions)))
            restrictions.append(
                _own_rows(parts[layout.part[members[0]]], np.flatnonzero(~left[kind]))
            )
    return Links(
        join(targets for targets, _, _ in links),
        join(sources for _, sources, _ in links),
        join(np.full(len(targets), kind) for targets, _, kind in links),
        tuple(restrictions),
    )


class _Neighbours(NamedTuple):
    """A row for each placement, with a slot for each neighbour that has something to offer.

    Attributes:
        variant: Of each placement.
        source: Those neighbours.
        kind: The number of each one's offer, rising along a row; then -1.
        offers: One for each kind of pair.
    """

    variant: Array
    source: Array
    kind: Array
    offers: list[_Offer]

    def classes(self) -> list[Array]:
        """The placements whose surroundings are alike, in the order of their first members."""
        surroundings = distinct_rows(np.column_stack([self.variant, self.kind]))[1]
        return sorted((members for _, members in grouped(surroundings)), key=lambda m: m[0])


def _neighbours(
    parts: tuple[Part, ...],
    layout: Layout,
    meetings: Meetings,
    variant: Array,
    coupled: list[Array],
) -> _Neighbours:
    target, source, first, kind = meetings
    offers = [
        _offer(parts, layout, p, q, coupled[variant[p]], coupled[variant[q]])
        for p, q in zip(target[first], source[first], strict=True)
    ]
    useful = np.array([offer.depth.max(initial=_ABSENT) > _ABSENT for offer in offers], bool)
    order = np.lexsort((kind, target))
    order = order[useful[kind[order]]]
    counts = np.bincount(target[order], minlength=len(variant))
    filled = np.arange(counts.max()) < counts[:, None]
    sources, kinds = np.full((2, *filled.shape), -1)
    sources[filled], kinds[filled] = source[order], kind[order]
    return _Neighbours(variant, sources, kinds, offers)


def _own_rows(part: Part, positions: Array) -> Restriction:
    """``u - (A u - b) / diag(A)`` at some interface dofs, which is u just where their rows hold."""
    dofs, equations = part.solver.dofs, part.body.equations
    assert equations is not None
    rows = dofs.interface[positions]
    centre = equations.matrix.at(equations.operator.coefficients(dofs.box.centre)[0])
    sizes = abs(centre[rows]).max(axis=1).toarray().ravel()  # a diagonal entry could be zero
    steps = scipy.sparse.diags(1 / np.where(sizes > 0, sizes, 1.0))
    residuals = selection(dofs.size + positions, part.readable)
    return Restriction(positions, Sparse(selection(rows, part.readable) - steps @ residuals))


def _variants(parts: tuple[Part, ...], layout: Layout, taken: Array) -> tuple[Array, list[Array]]:
    """Number the combinations of a part and its ``taken`` dofs; for each, the dofs left."""
    left = [np.ones(len(part.interface_nodes), bool) for part in parts]
    variant = layout.part.copy()
    known: dict[tuple[int, bytes], int] = {}
    for p, rows in grouped(taken[:, 0]):
        positions = np.sort(taken[rows, 1])
        variant[p] = known.setdefault((layout.part[p], positions.tobytes()), len(left))
        if variant[p] == len(left):
            left.append(~np.isin(np.arange(len(left[layout.part[p]])), positions))
    return variant, left


def _offer(
    parts: tuple[Part, ...], layout: Layout, p: int, q: int, p_coupled: Array, q_coupled: Array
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
    found &= p_coupled

    # The dof's own direction, in the giver's axes.
    turn = field_rotation(layout.rotation[p].T @ layout.rotation[q], components)
    turn = np.where(np.abs(turn) < 1e-14, 0.0, turn)
    rows = np.arange(len(points)) * components + taker.interface_components
    weights = Sparse(scipy.sparse.kron(nodal, turn, "csr")[rows])
    weights.eliminate_zeros()

    depth = np.where(found, 1.0 * grid.extent, _ABSENT)
    if found.any() and q_coupled.any():
        depth[found] = cKDTree(giver.interface_points[q_coupled]).query(points[found])[0]
        own = np.ones(len(grid.nodes))
        own[giver.interface_nodes[q_coupled]] = 0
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
    parts: tuple[Part, ...], layout: Layout, meetings: Meetings, freeing: Array, left: list[Array]
) -> None:
    """A forgotten or freed interface acts as a wall. A local model's own hole is no mistake.

    ``left[freeing[p]]`` says which of a placement's interface dofs are not free.
    """
    first = distinct_rows(np.column_stack([meetings.kind, freeing[meetings.target]]))[0]
    targets, sources = meetings.target[first], meetings.source[first]
    meshed = np.array([len(part.body.grid.cell_nodes) > 0 for part in parts])[layout.part]

    @functools.cache
    def boundary(part: Part, variant: int) -> Walls:
        closed = np.setdiff1d(_closed_interface(part), part.interface_nodes[~left[variant]])
        return walls(part.body.grid, closed)

    for p, q in np.column_stack([targets, sources])[meshed[targets] & meshed[sources]]:
        own, other = parts[layout.part[p]], parts[layout.part[q]].body.grid
        move = functools.partial(between, layout, p, q)
        noise = placing_noise(layout, other)
        inside = buried(boundary(own, freeing[p]), own.body.grid, other, move, noise)
        if len(inside):
            how, remedy = "is no interface", "list its facets in interfaces="
            if not len(buried(boundary(own, layout.part[p]), own.body.grid, other, move, noise)):
                how = "is free"
                remedy = "free only the outer boundary, and give an inward corner a part of its own"
            warnings.warn(
                f'the boundary of "{layout.names[p]}" at '
                f"{format_point(layout.place(p, inside[:1])[0].round(12))} lies inside "
                f'"{layout.names[q]}", but {how}, so it acts as a wall; unless that is meant, '
                + remedy,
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
        f'{start} lies in no other part; overlap a neighbour, or pass fixed={{"{interface}": ...}} '
        f'or free=["{interface}"]'
    )
