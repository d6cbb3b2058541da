"""The whole field on linear cells, for files and plots."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..geometry.rigid import field_rotation
from .coupled import Coupled
from .fields import FieldMap


class Patch(NamedTuple):
    """Linear cells with the field at their points."""

    points: Array
    cells: Array
    simplex: bool
    values: Array


def patches(field_map: FieldMap, coupled: Coupled) -> list[Patch]:
    """The field on the physical shape. A cell in an overlap is there once."""
    structure = field_map.structure
    if structure.whole is not None:
        grid = structure.whole.grid
        tiling, vertices = grid.tiling, grid.moved(coupled.values).vertices
        values = field_map.every_node(coupled).reshape(-1, grid.components)[tiling.nodes]
        cells = tiling.cells.reshape(-1, tiling.cells.shape[2])
        return [Patch(tiling.to_points @ vertices, cells, grid.element.simplex, values)]
    return [_placed(field_map, members, coupled) for members in structure.members]


def _placed(field_map: FieldMap, members: Array, coupled: Coupled) -> Patch:
    """All placements of one part."""
    layout, grid = field_map.structure.layout, field_map.structure.part_at(members[0]).body.grid
    tiling, shapes = grid.tiling, field_map.shapes(members, coupled.values)
    points = layout.place(members, np.array([tiling.to_points @ s.vertices for s in shapes]))

    turn = field_rotation(layout.rotation[members], grid.components)
    nodal = field_map.fields(members, coupled).reshape(len(members), -1, grid.components)
    values = nodal[:, tiling.nodes] @ turn.transpose(0, 2, 1)

    shown = np.ones((len(members), len(tiling.cells)), bool)
    for row, p in zip(shown, members.tolist(), strict=True):
        row[field_map.hidden_cells.get(p, [])] = False
    member, cell = np.nonzero(shown)
    cells = tiling.cells[cell] + len(tiling.nodes) * member[:, None, None]
    return Patch(
        points.reshape(-1, grid.dim),
        cells.reshape(-1, cells.shape[2]),
        grid.element.simplex,
        values.reshape(-1, grid.components),
    )


def node_positions(field_map: FieldMap, values: Array) -> Array:
    """Where the nodes of all parts lie at these parameter values."""
    structure = field_map.structure
    if structure.whole is not None:
        return structure.whole.grid.moved(values).nodes
    placed = [
        structure.layout.place(
            members, np.array([s.nodes for s in field_map.shapes(members, values)])
        )
        for members in structure.members
    ]
    return np.vstack([points.reshape(-1, structure.dim) for points in placed])
