"""Finding, from the geometry, the neighbour that gives each interface dof its value.

An interface dof is *coupled* unless it is fixed or free. Each neighbour that holds its point
offers a value, and the one that holds it farthest from its own coupled dofs is taken.

Pairs of placements that lie alike are searched once, and so are placements with like
surroundings: the geometric work does not grow with a lattice.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ...base.arrays import Array, Sparse, distinct_rows, grouped, join, selection
from ...base.errors import warn_user
from ...space.grid import Grid, format_point
from .buried_walls import describe_buried_wall
from .meetings import Meetings, Variants, between, meeting_pairs, placing_noise
from .part import Part
from .structure import Layout, Links, Restriction

# Two meshes of one curved wall differ a little: a node may lie this share of a cell outside.
_SLACK = 0.05
# The depth of a point that a neighbour does not hold.
_ABSENT = -2.0
# The depth of a point that lies on a neighbour's very edge, where it can learn nothing.
_TOUCHING = -1.0
# Depths are rounded up to this many steps across the neighbour, so that round-off breaks no ties.
_DEPTH_STEPS = 1e6
# A point lies on an interface if its interpolation puts less weight than this on other nodes.
_NO_WEIGHT = 1e-6


class _Offer(NamedTuple):
    """What one neighbour could give to the interface dofs of a placement.

    Attributes:
        weights: A row for each interface dof, which interpolates it from the neighbour's dofs.
        depths: How deep inside the neighbour each dof lies; or ``_ABSENT``, or ``_TOUCHING``.
    """

    weights: Sparse
    depths: Array


class _Neighbours(NamedTuple):
    """A row for each placement, with a column for each neighbour that has something to offer.

    Attributes:
        source: The neighbours, padded with -1.
        offer: The number of each neighbour's offer, rising along a row, and padded with -1.
        offers: An offer for each kind of pair.
    """

    source: Array
    offer: Array
    offers: list[_Offer]


class _LinkCollector:
    """Gathers links, and the restrictions that they share."""

    def __init__(self) -> None:
        self._targets: list[Array] = []
        self._sources: list[Array] = []
        self._kinds: list[Array] = []
        self._restrictions: list[Restriction] = []

    def new_kind(self, restriction: Restriction) -> int:
        """Add a restriction, and return its number."""
        self._restrictions.append(restriction)
        return len(self._restrictions) - 1

    def add(self, targets: Array, sources: Array, kind: int) -> None:
        """Add a link from each source to its target, all with one restriction."""
        self._targets.append(targets)
        self._sources.append(sources)
        self._kinds.append(np.full(len(targets), kind))

    def links(self) -> Links:
        """All links, in the order in which they were added."""
        return Links(
            target=join(self._targets),
            source=join(self._sources),
            kind=join(self._kinds),
            restrictions=tuple(self._restrictions),
        )


def find_links(parts: tuple[Part, ...], layout: Layout, freed: Array) -> Links:
    """Give every interface dof to the neighbour that holds it deepest, unless it is fixed or free.

    ``freed`` has rows of (placement, position among its interface dofs).
    """
    coupled = Variants.of(parts, layout, set_aside=np.vstack([layout.fixed, freed]))
    unfreed = Variants.of(parts, layout, set_aside=freed)
    meetings = meeting_pairs(parts, layout, coupled.number)
    neighbours = _neighbours(parts, layout, meetings, coupled)
    buried_wall = describe_buried_wall(parts, layout, meetings, unfreed)
    if buried_wall:
        warn_user(buried_wall)

    collector = _LinkCollector()
    _link_coupled_dofs(collector, parts, layout, neighbours, coupled)
    _link_free_dofs(collector, parts, layout, unfreed)
    return collector.links()


# What the neighbours offer.


def _neighbours(
    parts: tuple[Part, ...], layout: Layout, meetings: Meetings, coupled: Variants
) -> _Neighbours:
    """The neighbours of each placement that hold or touch any of its coupled dofs."""
    offers = []
    for pair in meetings.first:
        offers.append(_offer(parts, layout, meetings.target[pair], meetings.source[pair], coupled))
    is_useful = np.array([(offer.depths > _ABSENT).any() for offer in offers], bool)

    by_target_and_kind = np.lexsort((meetings.kind, meetings.target))
    pairs = by_target_and_kind[is_useful[meetings.kind[by_target_and_kind]]]
    counts = np.bincount(meetings.target[pairs], minlength=len(layout))
    is_filled = np.arange(counts.max()) < counts[:, None]

    def table(of_pairs: Array) -> Array:
        padded = np.full(is_filled.shape, -1)
        padded[is_filled] = of_pairs[pairs]
        return padded

    return _Neighbours(source=table(meetings.source), offer=table(meetings.kind), offers=offers)


def _offer(
    parts: tuple[Part, ...], layout: Layout, target: int, source: int, coupled: Variants
) -> _Offer:
    """What the placement ``source`` could give to the interface dofs of ``target``."""
    taker = parts[layout.part[target]]
    giver = parts[layout.part[source]]
    grid = giver.body.grid
    noise = placing_noise(layout, grid)
    points = between(layout, target, source, taker.interface_points)
    interpolation, outside = grid.locate(points, noise, _SLACK)
    is_held = _held_dofs(taker, outside) & coupled.remaining_in(target)

    depths = np.full(len(points), _ABSENT)
    if is_held.any():
        if _only_abuts(layout, target, source, taker, grid, is_held):
            depths[is_held] = _TOUCHING
        else:
            is_coupled = coupled.remaining_in(source)
            depths[is_held] = _depths(giver, is_coupled, points[is_held], interpolation[is_held])

    to_taker_axes = layout.rotation[target].T @ layout.rotation[source]
    return _Offer(_dof_weights(taker, interpolation, to_taker_axes), depths)


def _held_dofs(taker: Part, outside: Array) -> Array:
    """Whether a neighbour holds each interface dof, given how far outside of it each lies.

    An interface that lies at least half inside is held with its near misses too.
    """
    is_held = np.zeros(len(outside), bool)
    for interface in taker.body.interfaces:
        is_inside = outside[interface] == 0
        if 2 * is_inside.sum() >= len(interface):
            is_held[interface] |= np.isfinite(outside[interface])
        else:
            is_held[interface] |= is_inside
    return is_held


def _only_abuts(
    layout: Layout, target: int, source: int, taker: Part, source_grid: Grid, is_held: Array
) -> bool:
    """Whether the neighbour holds some interface dofs, but none of the cells behind them."""
    grid = taker.body.grid
    if not len(grid.cell_nodes) or not len(source_grid.cell_nodes):
        return False
    behind = _just_inside(grid, taker.interface_nodes[is_held])
    points = between(layout, target, source, behind)
    _, outside = source_grid.locate(points, placing_noise(layout, source_grid))
    return not (outside == 0).any()


def _just_inside(grid: Grid, nodes: Array) -> Array:
    """Points a hundredth of the way from these nodes to the middle of each of their cells."""
    cells, local_nodes = np.nonzero(np.isin(grid.cell_nodes, nodes))
    starts = grid.nodes[grid.cell_nodes[cells, local_nodes]]
    middles = grid.nodes[grid.cell_nodes[cells]].mean(axis=1)
    return 0.99 * starts + 0.01 * middles


def _depths(giver: Part, is_coupled: Array, points: Array, interpolation: Sparse) -> Array:
    """How far some points in a part lie from its coupled dofs, times ``_DEPTH_STEPS``.

    A point whose value would come from coupled dofs alone is ``_TOUCHING``.
    """
    grid = giver.body.grid
    if not is_coupled.any():
        return np.full(len(points), _DEPTH_STEPS * grid.extent)
    distances, _ = cKDTree(giver.interface_points[is_coupled]).query(points)
    depths = np.ceil(distances / grid.extent * _DEPTH_STEPS) * grid.extent

    is_other_node = np.ones(len(grid.nodes))
    is_other_node[giver.interface_nodes[is_coupled]] = 0
    weight_on_other_nodes = abs(interpolation) @ is_other_node
    depths[weight_on_other_nodes < _NO_WEIGHT] = _TOUCHING
    return depths


def _dof_weights(taker: Part, interpolation: Sparse, to_taker_axes: Array) -> Sparse:
    """The matrix that takes a neighbour's dofs to the taker's interface dofs.

    Args:
        taker: The part whose interface dofs are wanted.
        interpolation: Takes the neighbour's nodal values to the point of each interface dof.
        to_taker_axes: The rotation from the neighbour's axes to the taker's.
    """
    dof_layout = taker.body.grid.dof_layout
    turn = dof_layout.value_rotation(to_taker_axes)
    # Round-off in a quarter turn must not make a dof read the other components.
    turn = np.where(np.abs(turn) < 1e-14, 0.0, turn)
    all_components = scipy.sparse.kron(interpolation, turn, "csr")
    points = np.arange(interpolation.shape[0])
    weights = Sparse(all_components[dof_layout.dof(points, taker.interface_components)])
    weights.eliminate_zeros()
    return weights


# The choice among the offers.


def _link_coupled_dofs(
    collector: _LinkCollector,
    parts: tuple[Part, ...],
    layout: Layout,
    neighbours: _Neighbours,
    coupled: Variants,
) -> None:
    """Link each coupled dof to the neighbour that holds it deepest."""
    # Links that take the same dofs from the same offer share their restriction.
    kinds: dict[tuple[int, bytes], int] = {}
    for targets in _alike_surroundings(neighbours, coupled):
        example = targets[0]
        wanted = np.flatnonzero(coupled.remaining_in(example))
        if not len(wanted):
            continue
        padded = neighbours.offer[example]
        offer_numbers = padded[padded >= 0]
        depths = np.empty((len(offer_numbers), len(wanted)))
        for column, number in enumerate(offer_numbers):
            depths[column] = neighbours.offers[number].depths[wanted]
        _require_cover(parts, layout, example, wanted, depths, neighbours.source[example])

        for column, taken in grouped(depths.argmax(axis=0)):
            number = offer_numbers[column]
            positions = wanted[taken]
            key = (number, positions.tobytes())
            if key not in kinds:
                weights = neighbours.offers[number].weights[positions]
                kinds[key] = collector.new_kind(Restriction(positions, weights))
            collector.add(targets, neighbours.source[targets, column], kinds[key])


def _alike_surroundings(neighbours: _Neighbours, coupled: Variants) -> list[Array]:
    """Groups of placements of one variant with the same offers, ordered by their first members."""
    _, surroundings = distinct_rows(np.column_stack([coupled.number, neighbours.offer]))
    groups = [members for _, members in grouped(surroundings)]
    return sorted(groups, key=lambda members: members[0])


def _require_cover(
    parts: tuple[Part, ...],
    layout: Layout,
    target: int,
    wanted: Array,
    depths: Array,
    sources: Array,
) -> None:
    """Refuse a placement with a coupled dof that lies inside no neighbour.

    ``depths[i, j]`` is that of the interface dof ``wanted[j]`` in the placement ``sources[i]``.
    """
    best_depths = depths.max(axis=0, initial=_ABSENT)
    if (best_depths >= 0).all():
        return
    worst = best_depths.argmin()
    part = parts[layout.part[target]]
    interface = part.interface_of(wanted[worst])
    (point,) = layout.place(target, part.interface_points[wanted[worst], None]).round(12)
    subject = f'interface "{interface}" of "{layout.names[target]}": node {format_point(point)}'
    if best_depths[worst] == _TOUCHING:
        touched = sources[depths[:, worst].argmax()]
        raise ValueError(
            f'{subject} lies on the edge of "{layout.names[touched]}": the parts touch but do not '
            "overlap; extend one into the other by at least one cell"
        )
    raise ValueError(
        f"{subject} lies in no other part; overlap a neighbour, or pass "
        f'fixed={{"{interface}": ...}} or free=["{interface}"]'
    )


# Free interfaces.


def _link_free_dofs(
    collector: _LinkCollector, parts: tuple[Part, ...], layout: Layout, unfreed: Variants
) -> None:
    """Link each placement that has free interface dofs to itself."""
    for variant, placements in grouped(unfreed.number):
        free_positions = np.flatnonzero(~unfreed.remaining[variant])
        if len(free_positions):
            part = parts[layout.part[placements[0]]]
            kind = collector.new_kind(_jacobi_step(part, free_positions))
            collector.add(placements, placements, kind)


def _jacobi_step(part: Part, positions: Array) -> Restriction:
    """The restriction ``u - (A u - b) / size`` at some interface dofs.

    It gives u back just where the part's own equations hold at these dofs. The size of a row is its
    largest entry at the centre of the box, since its diagonal entry could be zero.
    """
    dofs = part.solver.dofs
    equations = part.body.equations
    assert equations is not None
    rows = dofs.interface[positions]
    (theta,) = equations.operator.coefficients(dofs.box.centre)
    central_rows = equations.matrix.at(theta)[rows]
    sizes = abs(central_rows).max(axis=1).toarray().ravel()
    step_lengths = scipy.sparse.diags(1 / np.where(sizes > 0, sizes, 1.0))

    # The readable values are the dofs, and then the residual at each interface dof.
    values = selection(rows, part.readable)
    residuals = selection(dofs.size + positions, part.readable)
    return Restriction(positions, Sparse(values - step_lengths @ residuals))
