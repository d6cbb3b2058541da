"""A user's facets, cells, cell tags and part counts, as dofs, cells and labels of the grid."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..base.arguments import whole_number
from ..base.arrays import Array, Sparse
from ..base.parallel import collective_errors
from ..space.boxes import bisected
from ..space.grid import Grid
from .compat import partition
from .space import Numbering


def interface_dofs(interfaces: Any, numbering: Numbering, who: str) -> dict[str, Array]:
    """The grid's dofs on each named set of facets. The mesh is serial."""
    is_mapping = isinstance(interfaces, Mapping)
    if not is_mapping or not all(isinstance(name, str) for name in interfaces):
        raise TypeError(f"{who}: interfaces must be a dictionary {{name: facet indices}}")

    topology = numbering.mesh.topology
    facet_dim = topology.dim - 1
    topology.create_connectivity(facet_dim, topology.dim)
    facet_count = topology.index_map(facet_dim).size_local

    dofs = {}
    for name, indices in interfaces.items():
        facets = _checked_facets(indices, facet_count, f'{who}: interface "{name}"')
        local_nodes = fem.locate_dofs_topological(numbering.space, facet_dim, facets)
        nodes = np.sort(numbering.nodes[local_nodes])
        dofs[name] = numbering.grid.dof_layout.dofs_at(nodes)
    return dofs


def _checked_facets(indices: Any, facet_count: int, what: str) -> Array:
    """A user's facet indices, sorted and each once."""
    if isinstance(indices, Integral):
        raise TypeError(
            f"{what} is the single number {indices}; pass facet indices, as in "
            f"facet_tags.find({indices})"
        )
    facets = np.unique(np.asarray(indices))
    if not facets.size:
        raise ValueError(f"{what} is empty; check the marker or tag that selects its facets")
    if facets.dtype.kind not in "iu":
        raise TypeError(f"{what} must be facet indices (integers), not {indices!r:.60}")
    extreme = facets.min() if facets.min() < 0 else facets.max()
    if not 0 <= extreme < facet_count:
        raise ValueError(
            f"{what} names facet {extreme}, but the mesh has facets 0 to {facet_count - 1}"
        )
    return facets.astype(np.int32)


def grid_cells(indices: Any, numbering: Numbering, what: str) -> Array:
    """The grid's numbers of the cells that the ranks name by their local indices. Collective."""
    cells = np.asarray(indices)
    cell_count = numbering.local_cell_count
    with collective_errors(numbering.comm):
        if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iu"):
            raise TypeError(f"{what}: cells must be cell indices, as tags.find(3) gives them")
        if cells.size and (cells.min() < 0 or cells.max() >= cell_count):
            raise ValueError(f"{what}: cells must lie between 0 and {cell_count - 1}")

    is_named = np.zeros(cell_count, np.int8)
    is_named[cells.astype(np.int64)] = 1
    named = np.flatnonzero(numbering.by_cell(is_named))
    if not len(named):
        raise ValueError(f"{what}: cells is empty; check the tag that selects them")
    return named


def cell_regions(parts: Any, numbering: Numbering) -> tuple[Array, bool]:
    """A label for each cell of the grid, and whether they are the user's tags. Collective."""
    if isinstance(parts, MeshTags):
        return _labels_from_tags(parts, numbering), True
    count = whole_number(parts, "decompose: parts (a count, or cell MeshTags)", 1)
    return _labels_from_count(count, numbering), False


def _labels_from_count(count: int, numbering: Numbering) -> Array:
    """Partition the cells on one rank, and broadcast their labels."""
    comm = numbering.comm
    cell_count = len(numbering.grid.cell_vertices)
    if count > cell_count:
        raise ValueError(f"decompose: parts={count}, but the mesh has only {cell_count} cells")

    labels = np.zeros(cell_count, np.int64)
    with collective_errors(comm):
        if comm.rank == 0 and count > 1:
            labels = _partitioned(numbering.grid, count)
    return comm.bcast(labels)


def _partitioned(grid: Grid, count: int) -> Array:
    """Labels from a graph partitioner, or from coordinate bisection if there is none."""
    labels = partition(_dual_graph(grid), count)
    if labels is not None:
        return labels
    midpoints = grid.vertices[grid.cell_vertices].mean(axis=1)
    weights = np.ones(len(midpoints))
    return bisected(midpoints, weights, count)


def _dual_graph(grid: Grid) -> Sparse:
    """The graph that joins cells with as many common vertices as a simplex's facet has."""
    cell_count, vertices_per_cell = grid.cell_vertices.shape
    cells = np.repeat(np.arange(cell_count), vertices_per_cell)
    vertices = grid.cell_vertices.ravel()
    incidence = Sparse((np.ones(len(cells)), (cells, vertices)))
    common_vertices = incidence @ incidence.T
    common_vertices.setdiag(0)
    return common_vertices >= grid.element.dim


def _labels_from_tags(tags: MeshTags, numbering: Numbering) -> Array:
    """The tag of each of the grid's cells. Collective."""
    local_labels = np.full(numbering.local_cell_count, np.nan)
    with collective_errors(numbering.comm):
        _require_cell_tags(tags, numbering)
        local_labels[tags.indices] = tags.values

    labels = numbering.by_cell(local_labels)
    untagged_count = np.isnan(labels).sum()
    if untagged_count:
        raise ValueError(
            f"decompose: parts leaves {untagged_count} of {len(labels)} cells without a "
            "tag; tag every cell"
        )
    return labels.astype(np.int64)


def _require_cell_tags(tags: MeshTags, numbering: Numbering) -> None:
    topology = numbering.mesh.topology
    if tags.dim != topology.dim:
        raise ValueError(
            f"decompose: parts tags entities of dimension {tags.dim}; pass tags of the "
            f"cells, which have dimension {topology.dim}"
        )
    tagged_cells = tags.topology.index_map(tags.dim)
    mesh_cells = topology.index_map(topology.dim)
    if tagged_cells.local_range != mesh_cells.local_range:
        raise ValueError("decompose: parts holds tags of another mesh than that of the forms")
