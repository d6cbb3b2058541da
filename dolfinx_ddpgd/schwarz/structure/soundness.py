"""Checks of a whole structure: that something holds it, and that its overlaps stay together.

Linked placements form an *island*, which can only move as one. A constant or a rigid motion of the
island is held if any of its placements holds it. So each placement gives a matrix that is positive
on what it holds, and the island is loose if the sum of these matrices is singular.
"""

from dataclasses import replace
from typing import NamedTuple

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
from ...space.grid import Grid, format_point
from .structure import Restriction, Structure

# The corners of the box, besides its centre, at which something must hold the structure.
_CHECKED_CORNERS = 8
# The random shapes in which the overlaps are compared.
_CHECKED_SHAPES = 2
# Two sides of an overlap that move apart by only this share of a part's extent move alike.
_SAME_DISPLACEMENT = 1e-8


def checked(structure: Structure) -> Structure:
    """Raise ``ValueError`` for a structure that cannot be solved somewhere in its box.

    A problem in time need not be held. It then comes back marked as having no steady state.
    """
    box = structure.box
    rng = np.random.default_rng(0)
    points = np.vstack([box.centre, box.corners(rng, _CHECKED_CORNERS)])
    why_loose = _why_loose(structure, points)
    require_held(why_loose, structure.has_mass)
    for values in box.sample(rng, _CHECKED_SHAPES):
        _require_overlaps_in_place(structure, values)
    return replace(structure, no_steady_state=why_loose)


# What holds the structure.


class _Islands(NamedTuple):
    """The sets of placements that links connect.

    Attributes:
        total: The number of islands.
        island: The island of each placement.
        to_own_motions: For each placement, the matrix that takes the amplitudes of its island's
            rigid motions to those of its own. Shape ``(placements, motions, motions)``.
    """

    total: int
    island: Array
    to_own_motions: Array

    @classmethod
    def of(cls, structure: Structure) -> "_Islands":
        """The islands of a structure."""
        links = structure.links
        size = len(structure.layout)
        graph = Sparse((np.ones(len(links.kind)), (links.target, links.source)), (size, size))
        total, island = connected_components(graph, directed=False)
        return cls(total, island, _to_own_motions(structure, island))

    def summed(self, matrices: Array) -> Array:
        """Each island's sum of quadratic forms, which are given in the placements' own motions."""
        transfer = self.to_own_motions
        sums = np.zeros((self.total, *matrices.shape[1:]))
        np.add.at(sums, self.island, transfer.transpose(0, 2, 1) @ matrices @ transfer)
        return sums


def _why_loose(structure: Structure, points: Array) -> str:
    """In words, an island that nothing holds at one of these points; ``""`` if there is none.

    The first point is the centre of the box.
    """
    layout = structure.layout
    islands = _Islands.of(structure)
    by_fixed_values = _held_by_fixed_values(structure, islands.to_own_motions.shape[1])
    gram_matrices = np.array(
        [gram_matrix_of_motions(part.body.grid, part.solver.dofs) for part in structure.parts]
    )
    idle = projector_on_idle(islands.summed(gram_matrices[layout.part]))

    for number, values in enumerate(points):
        held = by_fixed_values.copy()
        _add_held_by_equations(held, structure, values)
        is_loose = leaves_a_motion_free(islands.summed(held) + idle)
        loose_islands = np.flatnonzero(is_loose)
        if len(loose_islands):
            placements = np.flatnonzero(islands.island == loose_islands[0])
            names = [layout.names[placement] for placement in placements]
            where = "" if number == 0 else f" at {structure.box.describe(values)}"
            return f"nothing holds {listed(names, 4)}{where}"
    return ""


def _to_own_motions(structure: Structure, island: Array) -> Array:
    """For each placement, its island's rigid motions as combinations of its own.

    A rigid motion is affine, so it is known by its values at the corners of a simplex. Both sets
    of motions are evaluated there, and the one is fitted to the other.
    """
    layout = structure.layout
    dof_layout = structure.dof_layout
    centres = structure.centres
    extent_of_part = np.array([part.body.grid.extent for part in structure.parts])
    extents = extent_of_part[layout.part]

    # An island's motions are about its middle and in units of its size, as a grid's own are.
    island_middles = np.empty_like(centres)
    island_sizes = np.empty(len(layout))
    for _, members in grouped(island):
        island_middles[members] = centres[members].mean(axis=0)
        span_of_centres = np.ptp(centres[members], axis=0).max()
        island_sizes[members] = span_of_centres + extents[members].max()

    # The unit simplex in a part's centred coordinates, in the model's, and in its island's.
    simplex = np.vstack([np.zeros(structure.dim), np.eye(structure.dim)])
    turned_simplices = simplex @ layout.rotation.transpose(0, 2, 1)
    in_model = centres[:, None] + extents[:, None, None] * turned_simplices
    in_island = (in_model - island_middles[:, None]) / island_sizes[:, None, None]

    to_own_axes = dof_layout.value_rotation(layout.rotation).transpose(0, 2, 1)
    island_motions = to_own_axes[:, None] @ dof_layout.rigid_motions(in_island)
    dof_count = dof_layout.dof_count(len(simplex))
    own_motions = dof_layout.rigid_motions(simplex).reshape(dof_count, -1)
    island_motions = island_motions.reshape(len(layout), *own_motions.shape)
    return np.linalg.pinv(own_motions) @ island_motions


def _held_by_fixed_values(structure: Structure, motion_count: int) -> Array:
    """For each placement, the mean products of its rigid motions over its fixed dofs."""
    held = np.zeros((len(structure.layout), motion_count, motion_count))
    placements, all_positions = structure.layout.fixed.T
    for placement, rows in grouped(placements):
        part = structure.part_at(placement)
        grid = part.body.grid
        positions = all_positions[rows]
        at_points = grid.dof_layout.rigid_motions(grid.centred(part.interface_points[positions]))
        at_dofs = at_points[np.arange(len(positions)), part.interface_components[positions]]
        held[placement] = at_dofs.T @ at_dofs / len(positions)
    return held


def _add_held_by_equations(held: Array, structure: Structure, values: Array) -> None:
    """Add the projectors on the rigid motions that cause a force in each placement's equations."""
    motion_count = held.shape[1]
    for part, placements in zip(structure.parts, structure.members, strict=True):
        own_values = structure.local_values(values, placements)
        held[placements] += part.body.restraint.held_motions(own_values, motion_count)

    # A free interface is linked to its own placement, and brings further equations.
    links = structure.links
    to_itself = np.flatnonzero(links.target == links.source)
    for kind, alike in grouped(links.kind[to_itself]):
        placements = links.target[to_itself[alike]]
        positions = links.restrictions[kind].positions
        held[placements] += _held_on_free_interface(structure, placements, positions, values)


def _held_on_free_interface(
    structure: Structure, placements: Array, positions: Array, values: Array
) -> Array:
    """For some placements of one part, the projector on the motions that its free rows hold."""
    part = structure.part_at(placements[0])
    equations = part.body.equations
    assert equations is not None
    near_null_space = part.body.grid.near_null_space()
    rows = part.solver.dofs.interface[positions]
    terms = [term[rows] for term in equations.matrix.terms]
    theta = equations.operator.coefficients(structure.local_values(values, placements))
    forces = np.tensordot(theta, [term @ near_null_space for term in terms], axes=1)
    stiffness = np.abs(theta) @ [np.linalg.norm(term.data) for term in terms]
    return projector_on_held(forces, stiffness)


# Overlaps under a parametric shape.


def _require_overlaps_in_place(structure: Structure, values: Array) -> None:
    """Refuse a shape that moves an interface against the cells that give it its values."""
    layout = structure.layout
    links = structure.links
    for kind, alike in grouped(links.kind):
        targets = links.target[alike]
        sources = links.source[alike]
        taker = structure.part_at(targets[0])
        taker_grid = taker.body.grid
        giver_grid = structure.part_at(sources[0]).body.grid
        is_at_rest = taker_grid.motion is None and giver_grid.motion is None
        is_free_interface = targets[0] == sources[0]
        if is_at_rest or is_free_interface:
            continue

        restriction = links.restrictions[kind]
        in_taker = selection(taker.interface_nodes[restriction.positions], len(taker_grid.nodes))
        in_giver = _nodal_weights(restriction, giver_grid)
        slips = _displacements(structure, targets, in_taker, values)
        slips -= _displacements(structure, sources, in_giver, values)
        gaps = np.abs(slips).max(axis=2)
        if gaps.max() > _SAME_DISPLACEMENT * giver_grid.extent:
            link, row = np.unravel_index(gaps.argmax(), gaps.shape)
            target = targets[link]
            position = restriction.positions[row]
            (point,) = layout.place(target, taker.interface_points[position, None])
            raise ValueError(
                f'interface "{taker.interface_of(position)}" of "{layout.names[target]}": at '
                f"{structure.box.describe(values)} the geometry moves node {format_point(point)} "
                f'by {gaps.max():.3g} against "{layout.names[sources[link]]}"; a parametric shape '
                "must leave the overlaps where they are"
            )


def _nodal_weights(restriction: Restriction, giver_grid: Grid) -> Sparse:
    """The matrix that interpolates the giver's nodal values at a restriction's points.

    A row of the restriction is these weights times a unit direction. The weights sum to 1, so the
    sums by component give the direction, and the projection on that gives the weights.
    """
    dof_layout = giver_grid.dof_layout
    entries = restriction.weights.tocoo()
    components = dof_layout.component_of(entries.col)
    directions = np.zeros((entries.shape[0], dof_layout.components))
    np.add.at(directions, (entries.row, components), entries.data)
    projected = entries.data * directions[entries.row, components]
    shape = (entries.shape[0], len(giver_grid.nodes))
    return Sparse((projected, (entries.row, dof_layout.node_of(entries.col))), shape)


def _displacements(
    structure: Structure, placements: Array, nodal_weights: Sparse, values: Array
) -> Array:
    """How the shape moves some points in placements of one part, in the model's axes.

    ``nodal_weights`` has a row for each point. The result has shape ``(placements, points, gdim)``.
    """
    grid = structure.part_at(placements[0]).body.grid
    if grid.motion is None:
        return np.zeros((len(placements), nodal_weights.shape[0], grid.dim))
    vertex_weights = nodal_weights @ grid.to_nodes
    vertices = np.unique(vertex_weights.indices)
    motion = grid.motion.entries(unroll(vertices, grid.dim))
    coordinates = motion(structure.local_values(values, placements))
    moved = coordinates.reshape(len(placements), len(vertices), grid.dim)
    in_own_axes = vertex_weights[:, vertices].toarray() @ (moved - grid.vertices[vertices])
    return in_own_axes @ structure.layout.rotation[placements].transpose(0, 2, 1)
