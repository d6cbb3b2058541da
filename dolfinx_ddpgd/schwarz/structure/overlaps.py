"""Checks of what placed parts share: that no two coincide, and that they agree in an overlap."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, distinct_rows, grouped, largest, selection
from ...base.errors import warn_user
from ...separated.separated import Separated
from ...space.grid import format_point
from .meetings import between, meeting_pairs, placing_noise
from .part import Part
from .structure import Layout, Structure

# Placements that differ by this share of a part's extent, or by this angle, are on one spot.
_SAME_SPOT = 1e-9
# Two quadratures or two samplings of one problem may differ by this share.
_HARMLESS_GAP = 1e-3
# Two nodes have the same cells around them if the moments of those differ by only this share.
_SAME_CELLS = 1e-6


class _OverlapSide(NamedTuple):
    """One side of the overlaps of some pairs of placements that lie alike.

    Attributes:
        part: The part on this side.
        placements: The placement on this side of each pair.
        nodes: The part's nodes at which the sides are compared, in the same order on both.
    """

    part: Part
    placements: Array
    nodes: Array


def require_distinct_spots(parts: tuple[Part, ...], layout: Layout) -> None:
    """Refuse a part that is placed twice in the same way."""
    smallest_extent = min(part.body.grid.extent for part in parts)
    grain = _SAME_SPOT * smallest_extent + 10 * layout.noise
    rounded_shifts = np.rint(layout.shift / grain)
    rounded_axes = np.rint(layout.rotation.reshape(len(layout), -1) / _SAME_SPOT)
    keys = np.column_stack([layout.part, rounded_shifts, rounded_axes])
    first, spot = distinct_rows(keys + 0.0)  # which turns -0.0 into 0.0

    first_on_spot = first[spot]
    repeats = np.flatnonzero(first_on_spot != np.arange(len(layout)))
    if len(repeats):
        repeat = repeats[0]
        raise ValueError(
            f'"{layout.names[first_on_spot[repeat]]}" and "{layout.names[repeat]}" are the same '
            "part on the same spot; give each placement its own translate= or rotate="
        )


def warn_of_disagreement(structure: Structure) -> None:
    """Warn if two parts describe different materials or loads in their overlap.

    They are compared at the nodes that are free in both, and have the same cells around them.
    """
    layout = structure.layout
    meetings = meeting_pairs(structure.parts, layout, layout.part)
    moments_of = functools.cache(_cell_moments)
    diagonal_of = functools.cache(_nodal_diagonal)
    samples = structure.box.sample(np.random.default_rng(1), 2)
    for _, pairs in grouped(meetings.kind):
        targets = meetings.target[pairs]
        sources = meetings.source[pairs]
        part = structure.part_at(targets[0])
        other_part = structure.part_at(sources[0])
        if not (_is_comparable(part) and _is_comparable(other_part)):
            continue
        nodes, other_nodes = _common_nodes(structure, targets[0], sources[0], moments_of)
        if not len(nodes):
            continue
        side = _OverlapSide(part, targets, nodes)
        other_side = _OverlapSide(other_part, sources, other_nodes)
        for values in samples:
            disagreement = _describe_disagreement(structure, side, other_side, values, diagonal_of)
            if disagreement:
                warn_user(disagreement)
                return


def _is_comparable(part: Part) -> bool:
    """Whether a part has kept its equations and its cells."""
    return part.body.equations is not None and len(part.body.grid.cell_nodes) > 0


def _common_nodes(
    structure: Structure, target: int, source: int, moments_of: Callable[[Part], Array]
) -> tuple[Array, Array]:
    """The nodes that lie inside two placements and among like cells, as each numbers them."""
    layout = structure.layout
    part = structure.part_at(target)
    other_part = structure.part_at(source)
    other_grid = other_part.body.grid

    nodes = _inner_nodes(part)
    points = between(layout, target, source, part.body.grid.nodes[nodes])
    other_nodes = other_grid.match(points, placing_noise(layout, other_grid))
    is_inside = np.isin(other_nodes, _inner_nodes(other_part))
    nodes = nodes[is_inside]
    other_nodes = other_nodes[is_inside]

    to_other_axes = layout.rotation[source].T @ layout.rotation[target]
    moments = to_other_axes @ moments_of(part)[nodes] @ to_other_axes.T
    other_moments = moments_of(other_part)[other_nodes]
    gaps = np.abs(moments - other_moments).max(axis=(1, 2))
    is_alike = gaps <= _SAME_CELLS * np.abs(other_moments).max(axis=(1, 2))
    return nodes[is_alike], other_nodes[is_alike]


def _inner_nodes(part: Part) -> Array:
    """The nodes that have a free dof and no interface dof."""
    with_free_dof = part.body.grid.dof_layout.node_of(part.solver.dofs.free)
    return np.setdiff1d(with_free_dof, part.interface_nodes)


def _cell_moments(part: Part) -> Array:
    """For each node, the second moments of its cells' nodes about it: ``(nodes, gdim, gdim)``.

    They tell whether two meshes have the same cells around a node, without matching any cells.
    """
    grid = part.body.grid
    nodes_per_cell = grid.cell_nodes.shape[1]
    points = grid.nodes[grid.cell_nodes]
    from_middle = points - points.mean(axis=1, keepdims=True)
    about_middle = from_middle.transpose(0, 2, 1) @ from_middle
    # The parallel axis theorem moves the moments from a cell's middle to each of its nodes.
    shifts = nodes_per_cell * from_middle[..., None] * from_middle[..., None, :]
    about_nodes = np.add(shifts, about_middle[:, None], out=shifts)
    moments = np.zeros((len(grid.nodes), grid.dim, grid.dim))
    np.add.at(moments, grid.cell_nodes, about_nodes)
    return moments


def _describe_disagreement(
    structure: Structure,
    side: _OverlapSide,
    other_side: _OverlapSide,
    values: Array,
    diagonal_of: Callable[[Part], Separated],
) -> str:
    """A warning if the two sides disagree at these parameter values; else ``""``."""
    separation_error = max(
        side.part.solver.dofs.separation_error, other_side.part.solver.dofs.separation_error
    )
    allowed = _HARMLESS_GAP + 10 * separation_error

    # Each excess has shape (pairs, nodes), and is positive where a gap is more than is allowed.
    stiffness = _stiffness(structure, side, values, diagonal_of)
    other_stiffness = _stiffness(structure, other_side, values, diagonal_of)
    stiffness_size = np.maximum(np.abs(stiffness), np.abs(other_stiffness))
    material_excess = np.abs(stiffness - other_stiffness) - allowed * stiffness_size

    load, size = _load(structure, side, values)
    other_load, other_size = _load(structure, other_side, values)
    load_excess = np.abs(load - other_load).max(axis=2) - allowed * max(size, other_size)

    layout = structure.layout
    for subject, excess in (("material", material_excess), ("load", load_excess)):
        if excess.max() > 0:
            pair, node = np.unravel_index(excess.argmax(), excess.shape)
            target = side.placements[pair]
            source = other_side.placements[pair]
            (point,) = layout.place(target, side.part.body.grid.nodes[side.nodes[node], None])
            return (
                f'"{layout.names[target]}" and "{layout.names[source]}" disagree about the '
                f"{subject} in their overlap, at {format_point(point.round(12))}, so the model "
                "solves no one problem; keep a part's own parameters out of its overlaps, or give "
                "both the same"
            )
    return ""


def _nodal_diagonal(part: Part) -> Separated:
    """The matrix's diagonal, summed over each node's dofs, so that no rotation changes it."""
    equations = part.body.equations
    assert equations is not None
    grid = part.body.grid
    node_of_dof = grid.dof_layout.node_of(np.arange(part.solver.dofs.size))
    diagonals = equations.matrix.diagonals @ selection(node_of_dof, len(grid.nodes))
    return Separated(equations.operator.coefficients, diagonals)


def _stiffness(
    structure: Structure,
    side: _OverlapSide,
    values: Array,
    diagonal_of: Callable[[Part], Separated],
) -> Array:
    """The nodal diagonal of the matrix on one side, shape ``(pairs, nodes)``."""
    at_nodes = diagonal_of(side.part).entries(side.nodes)
    return at_nodes(structure.local_values(values, side.placements))


def _load(structure: Structure, side: _OverlapSide, values: Array) -> tuple[Array, float]:
    """The load on one side in the model's axes, ``(pairs, nodes, components)``; and its size.

    The size also counts the load outside the overlap, in the first placement.
    """
    equations = side.part.body.equations
    assert equations is not None
    dof_layout = structure.dof_layout
    own_values = structure.local_values(values, side.placements)
    at_dofs = equations.load.entries(dof_layout.dofs_at(side.nodes))(own_values)
    size = max(largest(equations.load(own_values[:1])), largest(at_dofs))

    turns = dof_layout.value_rotation(structure.layout.rotation[side.placements])
    return dof_layout.by_node(at_dofs) @ turns.transpose(0, 2, 1), size
