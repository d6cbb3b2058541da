"""Checks of a whole structure: that something holds it, and that its overlaps stay together."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...base.arguments import listed
from ...base.arrays import Array, Sparse, grouped, selection, unroll
from ...problem.restraint import (
    gram_matrix_of_motions,
    leaves_a_motion_free,
    projector_on_held,
    projector_on_idle,
    require_held,
)
from ...space.grid import format_point
from ...space.rigid import field_rotation, rigid_motions
from .structure import Structure


def checked(structure: Structure) -> Structure:
    """Raise ``ValueError`` for a structure that cannot be solved somewhere in its box.

    A problem in time need not be held. It then comes back marked as having no steady state.
    """
    box, rng = structure.box, np.random.default_rng(0)
    loose = _loose(structure, np.vstack([box.centre, box.corners(rng, 8)]))
    require_held(loose, structure.has_mass)
    for values in box.sample(rng, 2):
        _require_overlaps_in_place(structure, values)
    return replace(structure, no_steady_state=loose)


def _loose(structure: Structure, points: Array) -> str:
    """In words, a connected group of parts in all of which a constant or rigid motion is free."""
    layout, links, count = structure.layout, structure.links, len(structure.widths)
    graph = Sparse((np.ones(len(links.kind)), (links.target, links.source)), shape=(count, count))
    groups, group = connected_components(graph, directed=False)
    transfer = _motions_of_groups(structure, group)
    size = transfer.shape[1]
    pinned = np.zeros((count, size, size))
    for p, rows in grouped(layout.fixed[:, 0]):
        part, positions = structure.part_at(p), layout.fixed[rows, 1]
        grid = part.body.grid
        motions = rigid_motions(grid.centred(part.interface_points[positions]), grid.components)
        at_dofs = motions[np.arange(len(rows)), part.interface_components[positions]]
        pinned[p] = at_dofs.T @ at_dofs / len(rows)

    def by_group(matrices: Array) -> Array:
        total = np.zeros((groups, size, size))
        np.add.at(total, group, transfer.transpose(0, 2, 1) @ matrices @ transfer)
        return total

    gram_matrices = [gram_matrix_of_motions(p.body.grid, p.solver.dofs) for p in structure.parts]
    idle = projector_on_idle(by_group(np.array(gram_matrices)[layout.part]))
    own_links = np.flatnonzero(links.target == links.source)
    freed = [
        (links.target[own_links[some]], links.restrictions[kind].positions)
        for kind, some in grouped(links.kind[own_links])
    ]
    for index, values in enumerate(points):
        held = pinned.copy()
        for part, members in zip(structure.parts, structure.members, strict=True):
            own_values = structure.local_values(values, members)
            held[members] += part.body.restraint.held_motions(own_values, size)
        for members, rows in freed:
            held[members] += _held_by_own_rows(structure, members, rows, values)
        loose = np.flatnonzero(leaves_a_motion_free(by_group(held) + idle))
        if len(loose):
            names = [layout.names[p] for p in np.flatnonzero(group == loose[0])]
            where = f" at {structure.box.describe(values)}" if index else ""
            return f"nothing holds {listed(names, 4)}{where}"
    return ""


def _held_by_own_rows(
    structure: Structure, members: Array, positions: Array, values: Array
) -> Array:
    """The projection on the motions that a term on a free interface holds, for each placement."""
    part = structure.part_at(members[0])
    grid, equations, dofs = part.body.grid, part.body.equations, part.solver.dofs
    assert equations is not None
    motions = grid.near_null_space()
    terms = [term[dofs.interface[positions]] for term in equations.matrix.terms]
    theta = equations.operator.coefficients(structure.local_values(values, members))
    forces = np.tensordot(theta, [term @ motions for term in terms], 1)
    stiffness = np.abs(theta) @ [np.linalg.norm(term.data) for term in terms]
    return projector_on_held(forces, stiffness)


def _motions_of_groups(structure: Structure, group: Array) -> Array:
    """For each placement, its group's free motions in terms of its own."""
    layout, dim, components = structure.layout, structure.dim, structure.components
    extents = np.array([part.body.grid.extent for part in structure.parts])[layout.part]
    middle, reach = np.empty((len(group), dim)), np.empty(len(group))
    for _, members in grouped(group):
        middle[members] = structure.centres[members].mean(axis=0)
        reach[members] = np.ptp(structure.centres[members], axis=0).max() + extents[members].max()
    corners = np.vstack([np.zeros(dim), np.eye(dim)])
    placed = structure.centres[:, None] + extents[:, None, None] * (
        corners @ layout.rotation.transpose(0, 2, 1)
    )
    theirs = rigid_motions((placed - middle[:, None]) / reach[:, None, None], components)
    theirs = field_rotation(layout.rotation, components).transpose(0, 2, 1)[:, None] @ theirs
    own = rigid_motions(corners, components).reshape((dim + 1) * components, -1)
    return np.linalg.pinv(own) @ theirs.reshape(len(group), *own.shape)


def _require_overlaps_in_place(structure: Structure, values: Array) -> None:
    """A parametric shape must move an interface and the cells that give it its values alike."""
    layout, links, dim = structure.layout, structure.links, structure.dim

    def displacement(placements: Array, weights: Sparse) -> Array:
        grid = structure.part_at(placements[0]).body.grid
        if grid.motion is None:
            return np.zeros((len(placements), weights.shape[0], dim))
        weights = weights @ grid.to_nodes
        read = np.unique(weights.indices)
        moved = grid.motion.entries(unroll(read, dim))(structure.local_values(values, placements))
        change = moved.reshape(len(placements), len(read), dim) - grid.vertices[read]
        return weights[:, read].toarray() @ change @ layout.rotation[placements].transpose(0, 2, 1)

    for kind, members in grouped(links.kind):
        targets, sources = links.target[members], links.source[members]
        taker, giver = structure.part_at(targets[0]), structure.part_at(sources[0])
        at_rest = taker.body.grid.motion is None and giver.body.grid.motion is None
        if at_rest or targets[0] == sources[0]:
            continue
        restriction, grid = links.restrictions[kind], giver.body.grid
        # Rows are nodal weights times a unit direction; projecting on that direction recovers them.
        by_component = [
            restriction.weights[:, c :: grid.components] for c in range(grid.components)
        ]
        sums = np.array([np.asarray(w.sum(axis=1)).ravel() for w in by_component])
        nodal = sum(w.multiply(s[:, None]) for w, s in zip(by_component, sums, strict=True))
        nodes = taker.interface_nodes[restriction.positions]
        gap = displacement(targets, selection(nodes, len(taker.body.grid.nodes)))
        gap = np.abs(gap - displacement(sources, Sparse(nodal))).max(axis=2)
        if gap.max() > 1e-8 * grid.extent:
            link, row = np.unravel_index(gap.argmax(), gap.shape)
            p, position = targets[link], restriction.positions[row]
            point = layout.place(p, taker.interface_points[position, None])[0]
            raise ValueError(
                f'interface "{taker.interface_of(position)}" of "{layout.names[p]}": at '
                f"{structure.box.describe(values)} the geometry moves node {format_point(point)} "
                f'by {gap.max():.3g} against "{layout.names[sources[link]]}"; a parametric shape '
                "must leave the overlaps where they are"
            )
