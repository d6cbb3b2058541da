"""What placed parts share: whether they agree there, and which of them shows a shared cell."""

import functools
import warnings

import numpy as np

from ...base.arrays import Array, distinct_rows, grouped, join, largest, unroll
from ...separated.separated import Separated
from ...space.grid import Grid, format_point
from ...space.rigid import field_rotation
from .neighbours import between, meeting_pairs, placing_noise
from .part import Part
from .structure import Layout, Structure

_DISAGREEMENT = 1e-3  # below this, two quadratures or two samplings of one problem may differ


def require_distinct_spots(parts: tuple[Part, ...], layout: Layout) -> None:
    """Refuse a part that is placed twice in the same way."""
    grain = 1e-9 * min(part.body.grid.extent for part in parts) + 10 * layout.noise
    turns = 1e9 * layout.rotation.reshape(len(layout.part), -1)
    keys = np.column_stack([layout.part, np.rint(layout.shift / grain), np.rint(turns)]) + 0.0
    first, kind = distinct_rows(keys)
    for p in np.flatnonzero(first[kind] != np.arange(len(kind)))[:1]:
        raise ValueError(
            f'"{layout.names[first[kind[p]]]}" and "{layout.names[p]}" are the same part on the '
            "same spot; give each placement its own translate= or rotate="
        )


def warn_of_disagreement(structure: Structure) -> None:
    """Warn if two parts describe another material or load in their overlap.

    They are compared at the nodes that are free in both, and have the same cells around them.
    """
    layout, parts = structure.layout, structure.parts
    meetings = meeting_pairs(parts, layout, layout.part)
    patterns, diagonals = functools.cache(_cell_patterns), functools.cache(_nodal_diagonal)
    points = structure.box.sample(np.random.default_rng(1), 2)
    for _, members in grouped(meetings.kind):
        ends = meetings.target[members], meetings.source[members]
        p, q = ends[0][0], ends[1][0]
        both = structure.part_at(p), structure.part_at(q)
        if not all(part.body.equations and len(part.body.grid.cell_nodes) for part in both):
            continue
        nodes = _common_nodes(structure, p, q, patterns(both[0]), patterns(both[1]))
        allowed = _DISAGREEMENT + 10 * max(part.solver.dofs.separation_error for part in both)
        for values in points if len(nodes[0]) else ():
            sides = list(zip(both, ends, nodes, strict=True))
            stiffness = [
                diagonals(part).entries(at)(structure.local_values(values, placements))
                for part, placements, at in sides
            ]
            (one, one_size), (other, other_size) = (_load(structure, values, *s) for s in sides)
            gaps = {
                "material": np.abs(stiffness[0] - stiffness[1])
                - allowed * np.abs(stiffness).max(axis=0),
                "load": np.abs(one - other).max(axis=2) - allowed * max(one_size, other_size),
            }
            for what, excess in gaps.items():
                if excess.max() > 0:
                    pair, node = np.unravel_index(excess.argmax(), excess.shape)
                    where = layout.place(
                        ends[0][pair], both[0].body.grid.nodes[nodes[0][node], None]
                    )
                    warnings.warn(
                        f'"{layout.names[ends[0][pair]]}" and "{layout.names[ends[1][pair]]}" '
                        f"disagree about the {what} in their overlap, at "
                        f"{format_point(where[0].round(12))}, so the model solves no one problem; "
                        "keep a part's own parameters out of its overlaps, or give both the same",
                        stacklevel=3,
                    )
                    return


def _cell_patterns(part: Part) -> Array:
    """For each node, the second moments of the nodes of its cells about it: ``(n, d, d)``."""
    grid = part.body.grid
    nodes, count = grid.nodes[grid.cell_nodes], grid.cell_nodes.shape[1]
    from_middle = nodes - nodes.mean(axis=1, keepdims=True)
    about_middle = from_middle.transpose(0, 2, 1) @ from_middle
    about_node = about_middle[:, None] + count * from_middle[..., None] * from_middle[..., None, :]
    moments = np.zeros((len(grid.nodes), grid.dim, grid.dim))
    np.add.at(moments, grid.cell_nodes, about_node)
    return moments


def _common_nodes(
    structure: Structure, p: int, q: int, own_patterns: Array, other_patterns: Array
) -> tuple[Array, Array]:
    """The nodes that two placements have in common, inside both and among like cells."""
    layout, own, other = structure.layout, structure.part_at(p), structure.part_at(q)
    grid = other.body.grid
    mine = np.setdiff1d(own.solver.dofs.free // grid.components, own.interface_nodes)
    theirs = grid.match(
        between(layout, p, q, own.body.grid.nodes[mine]), placing_noise(layout, grid)
    )
    inside = np.isin(theirs, other.solver.dofs.free // grid.components)
    inside &= ~np.isin(theirs, other.interface_nodes)
    mine, theirs = mine[inside], theirs[inside]
    turn = layout.rotation[q].T @ layout.rotation[p]
    gaps = np.abs(turn @ own_patterns[mine] @ turn.T - other_patterns[theirs]).max(axis=(1, 2))
    alike = gaps <= 1e-6 * np.abs(other_patterns[theirs]).max(axis=(1, 2))
    return mine[alike], theirs[alike]


def _nodal_diagonal(part: Part) -> Separated:
    """The matrix's diagonal, summed over each node's components, so that no rotation changes it."""
    equations, components = part.body.equations, part.body.grid.components
    assert equations is not None
    by_component = [equations.matrix.diagonals[:, c::components] for c in range(components)]
    return Separated(equations.operator.coefficients, sum(by_component[1:], by_component[0]))


def _load(
    structure: Structure, values: Array, part: Part, placements: Array, nodes: Array
) -> tuple[Array, float]:
    """The load at some nodes of some placements, in the model's axes; and its size anywhere."""
    assert part.body.equations is not None
    load, components = part.body.equations.load, structure.components
    local = structure.local_values(values, placements)
    here = load.entries(unroll(nodes, components))(local).reshape(
        len(local), len(nodes), components
    )
    turn = field_rotation(structure.layout.rotation[placements], components)
    return here @ turn.transpose(0, 2, 1), max(largest(load(local[:1])), largest(here))


def hidden_cells(structure: Structure) -> dict[int, Array]:
    """For each placement, the cells that a finer or an earlier neighbour shows in its place."""
    layout, parts = structure.layout, structure.parts
    meetings = meeting_pairs(parts, layout, layout.part)
    coarseness = np.array([_cell_size(part.body.grid) for part in parts])[layout.part]
    precedence = np.argsort(np.argsort(coarseness.astype(np.float32), kind="stable"))
    hidden: dict[int, list[Array]] = {}
    for _, members in grouped(meetings.kind):
        targets, sources = meetings.target[members], meetings.source[members]
        yielding = targets[precedence[sources] < precedence[targets]]
        if len(yielding):
            covered = _covered_cells(structure, targets[0], sources[0])
            for p in yielding.tolist():
                hidden.setdefault(p, []).append(covered)
    return {p: join(cells) for p, cells in hidden.items()}


def _cell_size(grid: Grid) -> float:
    if not len(grid.cell_vertices):
        return np.inf
    return float(np.linalg.norm(np.ptp(grid.vertices[grid.cell_vertices], axis=1), axis=1).mean())


def _covered_cells(structure: Structure, p: int, q: int) -> Array:
    """The cells of one placement that lie wholly in another."""
    own, other = (structure.part_at(end).body.grid for end in (p, q))
    if not len(own.cell_vertices) or not len(other.cell_vertices):
        return np.zeros(0, np.int64)
    corners = between(structure.layout, p, q, own.vertices)[own.cell_vertices]
    middles = corners.mean(axis=1, keepdims=True)
    points = np.hstack([middles, 0.999 * corners + 0.001 * middles])
    low, high = other.bounds
    near = np.flatnonzero(((points >= low) & (points <= high)).all(axis=(1, 2)))
    outside = other.locate(
        points[near].reshape(-1, own.dim), placing_noise(structure.layout, other)
    )[1]
    return near[(outside.reshape(len(near), points.shape[1]) == 0).all(axis=1)]
