"""A user's facets, cell tags and part counts, as dofs and cell labels of the grid."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from ..base.arguments import whole_number
from ..base.arrays import Array, Sparse, unroll
from ..base.parallel import collective_errors
from ..space.boxes import bisected
from ..space.grid import Grid
from .compat import partition
from .space import Numbering


def interface_dofs(interfaces: Any, numbering: Numbering, who: str) -> dict[str, Array]:
    """The grid's dofs on each named set of facets. The mesh is serial."""
    if not isinstance(interfaces, Mapping) or not all(isinstance(name, str) for name in interfaces):
        raise TypeError(f"{who}: interfaces must be a dictionary {{name: facet indices}}")
    topology = numbering.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    count = topology.index_map(topology.dim - 1).size_local
    found = {}
    for name, given in interfaces.items():
        what, facets = f'{who}: interface "{name}"', np.unique(np.asarray(given))
        if isinstance(given, Integral):
            raise TypeError(
                f"{what} is the single number {given}; pass facet indices, as in "
                f"facet_tags.find({given})"
            )
        if not facets.size:
            raise ValueError(f"{what} is empty; check the marker or tag that selects its facets")
        if facets.dtype.kind not in "iu":
            raise TypeError(f"{what} must be facet indices (integers), not {given!r:.60}")
        if facets[0] < 0 or facets[-1] >= count:
            wrong = facets[0] if facets[0] < 0 else facets[-1]
            raise ValueError(
                f"{what} names facet {wrong}, but the mesh has facets 0 to {count - 1}"
            )
        nodes = fem.locate_dofs_topological(
            numbering.space, topology.dim - 1, facets.astype(np.int32)
        )
        found[name] = unroll(np.sort(numbering.nodes[nodes]), numbering.grid.components)
    return found


def cell_regions(parts: Any, numbering: Numbering) -> tuple[Array, bool]:
    """A label for each cell of the grid, and whether they are the user's tags. Collective."""
    if isinstance(parts, mesh.MeshTags):
        return _tagged(parts, numbering), True
    cells = numbering.grid.cell_vertices
    count = whole_number(parts, "decompose: parts (a count, or cell MeshTags)", 1)
    if count > len(cells):
        raise ValueError(f"decompose: parts={count}, but the mesh has only {len(cells)} cells")
    labels = np.zeros(len(cells), np.int64)
    with collective_errors(numbering.comm):
        if numbering.comm.rank == 0 and count > 1:
            labels = _partitioned(numbering.grid, count)
    return numbering.comm.bcast(labels), False


def _partitioned(grid: Grid, count: int) -> Array:
    cells = grid.cell_vertices
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    incidence = Sparse((np.ones(cells.size), (rows, cells.ravel())))
    shared = incidence @ incidence.T
    shared.setdiag(0)
    labels = partition(shared >= grid.element.dim, count)
    if labels is None:
        return bisected(grid.vertices[cells].mean(axis=1), np.ones(len(cells)), count)
    return labels


def _tagged(tags: Any, numbering: Numbering) -> Array:
    topology = numbering.mesh.topology
    cells = topology.index_map(topology.dim)
    labels = np.full(cells.size_local + cells.num_ghosts, np.nan)
    with collective_errors(numbering.comm):
        if tags.dim != topology.dim:
            raise ValueError(
                f"decompose: parts tags entities of dimension {tags.dim}; pass tags of the "
                f"cells, which have dimension {topology.dim}"
            )
        if tags.topology.index_map(tags.dim).local_range != cells.local_range:
            raise ValueError("decompose: parts holds tags of another mesh than that of the forms")
        labels[tags.indices] = tags.values
    labels = numbering.by_cell(labels)
    if np.isnan(labels).any():
        raise ValueError(
            f"decompose: parts leaves {np.isnan(labels).sum()} of {len(labels)} cells without a "
            "tag; tag every cell"
        )
    return labels.astype(np.int64)
