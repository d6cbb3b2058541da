"""The search for a boundary that lies inside another part, but takes no values from it.

A forgotten or freed interface acts as a wall there. A local model's own hole is no mistake.
"""

import functools

import numpy as np

from ...base.arrays import Array, distinct_rows
from ...space.boundary import Walls, buried, walls
from ...space.grid import format_point
from .meetings import Meetings, Variants, between, placing_noise
from .part import Part
from .structure import Layout


def describe_buried_wall(
    parts: tuple[Part, ...], layout: Layout, meetings: Meetings, unfreed: Variants
) -> str:
    """A warning about the first wall that lies inside another placement; ``""`` if none does.

    ``unfreed`` are the variants that set aside the free interface dofs.
    """

    @functools.cache
    def walls_of(part: Part, variant: int) -> Walls:
        freed_nodes = part.interface_nodes[~unfreed.remaining[variant]]
        return walls(part.body.grid, np.setdiff1d(_prescribed_nodes(part), freed_nodes))

    def buried_points(target: int, source: int, variant: int) -> Array:
        part = parts[layout.part[target]]
        other_grid = parts[layout.part[source]].body.grid
        into_other = functools.partial(between, layout, target, source)
        noise = placing_noise(layout, other_grid)
        return buried(walls_of(part, variant), part.body.grid, other_grid, into_other, noise)

    part_has_cells = np.array([len(part.body.grid.cell_nodes) > 0 for part in parts])
    has_cells = part_has_cells[layout.part]
    # One pair stands for all that lie alike, and whose targets leave the same dofs free.
    variant_of_target = unfreed.number[meetings.target]
    pairs, _ = distinct_rows(np.column_stack([meetings.kind, variant_of_target]))
    for target, source in zip(meetings.target[pairs], meetings.source[pairs], strict=True):
        if not (has_cells[target] and has_cells[source]):
            continue
        points = buried_points(target, source, unfreed.number[target])
        if not len(points):
            continue

        variant_without_freeing = layout.part[target]
        if len(buried_points(target, source, variant_without_freeing)):
            cause = "is no interface"
            remedy = "list its facets in interfaces="
        else:
            cause = "is free"
            remedy = "free only the outer boundary, and give an inward corner a part of its own"
        (point,) = layout.place(target, points[:1])
        return (
            f'the boundary of "{layout.names[target]}" at {format_point(point.round(12))} lies '
            f'inside "{layout.names[source]}", but {cause}, so it acts as a wall; unless that is '
            f"meant, {remedy}"
        )
    return ""


def _prescribed_nodes(part: Part) -> Array:
    """The interface's nodes, and those that it may have lost to a Dirichlet condition."""
    dofs = part.solver.dofs
    prescribed = np.setdiff1d(np.arange(dofs.size), dofs.free)
    return part.body.grid.dof_layout.node_of(prescribed)
