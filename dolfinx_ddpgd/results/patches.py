"""The whole solution on linear cells, for files and plots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..problem.outputs import UNKNOWN
from .coupled import Coupled
from .fields import FieldMap
from .meshes import PlacedMesh


class Patch(NamedTuple):
    """Linear cells with fields at their points.

    Attributes:
        points: Their physical places.
        cells: The points of each cell.
        simplex: Whether those are simplices.
        fields: The unknown and others, flattened, a row for each point. NaN where undefined.
        spots: A label for each point. Points of neighbouring cells on one spot share it.
    """

    points: Array
    cells: Array
    simplex: bool
    fields: dict[str, Array]
    spots: Array


def patches(
    field_map: FieldMap, meshes: list[PlacedMesh], coupled: Coupled, names: Sequence[str] = ()
) -> list[Patch]:
    """The unknown and these derived fields, on the physical shape.

    A cell in an overlap is there once. With derived fields each cell has points of its own, so
    that jumps stay jumps.
    """
    return [_patch(field_map, mesh, coupled, names) for mesh in meshes]


def _patch(field_map: FieldMap, mesh: PlacedMesh, coupled: Coupled, names: Sequence[str]) -> Patch:
    grid, tiling, copies = mesh.grid, mesh.grid.tiling, np.arange(len(mesh.members))
    spots, cells = np.arange(len(tiling.nodes)), tiling.cells
    if names and len(cells):
        spots = tiling.cell_points.ravel()
        cells = np.arange(len(spots)).reshape(tiling.cell_points.shape)[:, grid.element.pieces]
    shapes = [
        (tiling.to_points @ vertices)[spots] for vertices in mesh.vertices(coupled.values, copies)
    ]

    def sampled(name: str) -> Array:
        if not mesh.has(name):
            size = int(np.prod(field_map.structure.shapes[name]))
            return np.full((len(copies), len(spots), 1, size), np.nan)
        by_cells = [
            np.concatenate([reading(coupled, some) for some in reading.batches()])
            for reading in mesh.everywhere(name)
        ]
        return np.concatenate(by_cells, axis=1)

    fields = {UNKNOWN: sampled(UNKNOWN)[:, tiling.nodes[spots]]} | {n: sampled(n) for n in names}
    shown = np.ones((len(copies), len(cells)), bool)
    for row, p in zip(shown, mesh.members.tolist(), strict=True):
        row[[] if field_map.structure.whole else field_map.hidden_cells.get(p, [])] = False
    copy, cell = np.nonzero(shown)
    return Patch(
        mesh.placed(copies, np.array(shapes)).reshape(-1, grid.dim),
        (cells[cell] + len(spots) * copy[:, None, None]).reshape(-1, cells.shape[2]),
        grid.element.simplex,
        {name: found.reshape(-1, found.shape[-1]) for name, found in fields.items()},
        (spots + len(tiling.nodes) * copies[:, None]).ravel(),
    )


def node_positions(meshes: list[PlacedMesh], values: Array) -> Array:
    """Where the nodes of all parts lie at these parameter values."""
    found = []
    for mesh in meshes:
        grid, copies = mesh.grid, np.arange(len(mesh.members))
        nodes = (
            [grid.nodes]
            if grid.motion is None
            else [grid.to_nodes @ v for v in mesh.vertices(values, copies)]
        )
        found.append(mesh.placed(copies, np.array(nodes)).reshape(-1, grid.dim))
    return np.vstack(found)
