"""Which placement shows a cell that several cover: the finest, and among equals the earliest."""

import numpy as np

from ...base.arrays import Array, grouped, join
from ...space.grid import Grid
from .meetings import between, meeting_pairs, placing_noise
from .structure import Structure


def hidden_cells(structure: Structure) -> dict[int, Array]:
    """For each placement, the cells that a finer or an earlier neighbour shows in its place."""
    layout = structure.layout
    position = _positions_by_fineness(structure)
    meetings = meeting_pairs(structure.parts, layout, layout.part)
    hidden: dict[int, list[Array]] = {}
    for _, pairs in grouped(meetings.kind):
        targets = meetings.target[pairs]
        sources = meetings.source[pairs]
        source_comes_first = position[sources] < position[targets]
        yielding = targets[source_comes_first]
        if len(yielding):
            covered = _covered_cells(structure, targets[0], sources[0])
            for placement in yielding.tolist():
                hidden.setdefault(placement, []).append(covered)
    return {placement: join(cells) for placement, cells in hidden.items()}


def _positions_by_fineness(structure: Structure) -> Array:
    """The position of each placement if all are sorted by the size of their cells."""
    # In single precision, sizes that differ by round-off are equal.
    sizes = np.array([_cell_size(part.body.grid) for part in structure.parts], np.float32)
    finest_first = np.argsort(sizes[structure.layout.part], kind="stable")
    return np.argsort(finest_first)


def _cell_size(grid: Grid) -> float:
    """The mean diagonal of the cells' bounding boxes; infinite without cells."""
    if not len(grid.cell_vertices):
        return np.inf
    sides = np.ptp(grid.vertices[grid.cell_vertices], axis=1)
    return float(np.linalg.norm(sides, axis=1).mean())


def _covered_cells(structure: Structure, target: int, source: int) -> Array:
    """The cells of the placement ``target`` that lie wholly in ``source``."""
    grid = structure.part_at(target).body.grid
    cover = structure.part_at(source).body.grid
    if not len(grid.cell_vertices) or not len(cover.cell_vertices):
        return np.zeros(0, np.int64)

    # A cell is probed at its middle, and just inside each of its vertices.
    vertices = between(structure.layout, target, source, grid.vertices)
    corners = vertices[grid.cell_vertices]
    middles = corners.mean(axis=1, keepdims=True)
    probes = np.hstack([middles, 0.999 * corners + 0.001 * middles])

    low, high = cover.bounds
    is_in_bounds = (probes >= low) & (probes <= high)
    near = np.flatnonzero(is_in_bounds.all(axis=(1, 2)))
    noise = placing_noise(structure.layout, cover)
    _, outside = cover.locate(probes[near].reshape(-1, grid.dim), noise)
    is_inside = outside.reshape(len(near), probes.shape[1]) == 0
    return near[is_inside.all(axis=1)]
