"""Cutting one problem into overlapping parts, by rows and columns of its separated terms.

A part is first a set of cells. Its inner nodes are those whose cells all belong to it, and its
equations are the rows of those nodes. The other nodes that these rows read form its interface.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...base.arrays import Array, Sparse, distinct_rows, grouped, ranges, selection
from ...pgd.full_order import FullOrder
from ...problem.checks import check_diagonal
from ...problem.equations import Equations
from ...problem.floating import Gauge
from ...problem.outputs import Outputs
from ...separated.separated import Separated
from ...space.element import Element
from ...space.grid import Grid
from .part import Body, Part
from .soundness import checked
from .structure import CutMesh, Layout, Links, Restriction, Structure

# Wider overlaps take fewer iterations, but strips and patches must stay cheap at full order.
_STRIP_LAYERS = 8  # the most layers of nodes to either side of a border
_PATCH_LAYERS = 4  # the most around a corner in the plane; half as many in space
_REGION_OVER_REACH = 8  # a strip or a patch crosses about an eighth of its smallest region
# Depths are rounded up to this many steps across the mesh, so that round-off breaks no ties.
_DEPTH_STEPS = 1e7


class _Adjacency:
    """Which cells surround which nodes. A query's cost does not grow with the rest of the mesh."""

    def __init__(self, grid: Grid) -> None:
        cell_count, nodes_per_cell = grid.cell_nodes.shape
        cells = np.repeat(np.arange(cell_count), nodes_per_cell)
        self.node_cells = Sparse((np.ones(len(cells)), (grid.cell_nodes.ravel(), cells)))
        self._cell_nodes = grid.cell_nodes
        self._cell_counts = np.diff(self.node_cells.indptr)

    def cells_around(self, nodes: Array, layers: int) -> Array:
        """The cells within ``layers`` layers of these nodes, sorted."""
        cells = np.zeros(0, np.int64)
        front = nodes
        for _ in range(layers):
            entries = ranges(self.node_cells.indptr[front], self._cell_counts[front])
            layer = np.setdiff1d(self.node_cells.indices[entries], cells)
            if not len(layer):
                break
            cells = np.union1d(cells, layer)
            front = np.unique(self._cell_nodes[layer])
        return cells

    def inner_nodes(self, cells: Array) -> Array:
        """The nodes all of whose cells are among these, sorted."""
        nodes, counts = np.unique(self._cell_nodes[cells], return_counts=True)
        return nodes[counts == self._cell_counts[nodes]]


class _PartNodes(NamedTuple):
    """The nodes of the whole mesh that make up one part.

    Attributes:
        name: The part's name.
        inner: The nodes whose rows are the part's equations, sorted.
        nodes: The inner nodes and all others that their rows read, sorted.
    """

    name: str
    inner: Array
    nodes: Array


class _CutPart(NamedTuple):
    """A part, and where it belongs in the whole problem.

    Attributes:
        part: The part at full order.
        parameters: The numbers of the whole problem's parameters that it takes.
        interface: Its interface dofs, as dofs of the whole mesh.
    """

    part: Part
    parameters: Array
    interface: Array


def cut(
    equations: Equations,
    grid: Grid,
    outputs: Outputs,
    regions: Array,
    tagged: bool,
    overlap: int,
    gauge: Gauge | None,
) -> Structure:
    """The untrained structure of one problem.

    Args:
        equations: The problem.
        grid: The problem's mesh.
        outputs: The problem's outputs.
        regions: A label for each cell.
        tagged: Whether the labels are the user's, and so may mark materials.
        overlap: The least number of cell layers by which a part reaches into its neighbours.
        gauge: If the problem floats: how its pinned solution becomes that of zero mean.
    """
    adjacency = _Adjacency(grid)
    cells_of_parts = _cells_of_parts(equations, grid, adjacency, regions, tagged, overlap)
    candidates = []
    for name, cells in cells_of_parts.items():
        inner = adjacency.inner_nodes(cells)
        if len(inner):
            candidates.append(_PartNodes(name, inner, _nodes_read_by(equations, grid, inner)))
    return checked(_structure(equations, grid, outputs, candidates, gauge))


def _cells_of_parts(
    equations: Equations,
    grid: Grid,
    adjacency: _Adjacency,
    regions: Array,
    tagged: bool,
    overlap: int,
) -> dict[str, Array]:
    """The cells of each part, by its name.

    Each region grows into its neighbours, unless it would take in their materials' parameters.
    In that case the regions stay as they are, and further small parts cover their borders.
    """
    prefix = "region" if tagged else "part"
    ungrown = {f"{prefix}{label}": cells for label, cells in grouped(regions)}
    grown = {}
    for name, cells in ungrown.items():
        grown[name] = adjacency.cells_around(np.unique(grid.cell_nodes[cells]), overlap)

    def gains_parameters(name: str) -> bool:
        before = _parameter_count(equations, grid, adjacency.inner_nodes(ungrown[name]))
        after = _parameter_count(equations, grid, adjacency.inner_nodes(grown[name]))
        # A strip along a border has two parameters itself, so it is no help against those.
        return after > max(2, before + 1)

    if tagged and any(gains_parameters(name) for name in ungrown):
        return ungrown | _strips_and_patches(adjacency, regions, overlap, grid.element)
    return grown


def _parameter_count(equations: Equations, grid: Grid, nodes: Array) -> int:
    """The number of parameters on which the matrix rows of these nodes depend."""
    rows = grid.dof_layout.dofs_at(nodes)
    row_starts = equations.pattern.indptr
    entries = ranges(row_starts[rows], np.diff(row_starts)[rows])
    return len(equations.operator.entries(entries).coefficients.used)


def _strips_and_patches(
    adjacency: _Adjacency, regions: Array, overlap: int, element: Element
) -> dict[str, Array]:
    """The cells of a small part for each set of regions that meet, by the part's name.

    Two regions get a strip along their border, and more get a patch around their corner. A
    region's inside then sees its own material alone, and a strip sees two.
    """
    labels, region_of_cell = np.unique(regions, return_inverse=True)
    cells_across = np.bincount(region_of_cell) ** (1 / element.dim)

    # A row for each node that regions share lists those regions, padded with -1.
    regions_of_node = adjacency.node_cells @ selection(region_of_cell, len(labels))
    regions_of_node.sort_indices()
    counts = np.diff(regions_of_node.indptr)
    shared_nodes = np.flatnonzero(counts > 1)
    table = np.full((len(shared_nodes), counts.max()), -1)
    is_filled = np.arange(counts.max()) < counts[shared_nodes, None]
    table[is_filled] = regions_of_node[shared_nodes].indices

    cells_of_parts = {}
    _, kind_of_row = distinct_rows(table)
    for _, rows in grouped(kind_of_row):
        padded = table[rows[0]]
        meeting = padded[padded >= 0]
        if len(meeting) == 2:
            prefix = "border"
            most_node_layers = _STRIP_LAYERS
        else:
            prefix = "corner"
            most_node_layers = _PATCH_LAYERS // (element.dim - 1)
        most_layers = max(1, most_node_layers // element.degree)
        wanted_layers = math.ceil(cells_across[meeting].min() / _REGION_OVER_REACH)
        layers = max(overlap, min(wanted_layers, most_layers))

        cells = adjacency.cells_around(shared_nodes[rows], layers)
        name = prefix + "-".join(map(str, labels[meeting]))
        cells_of_parts[name] = cells[np.isin(region_of_cell[cells], meeting)]
    return cells_of_parts


def _nodes_read_by(equations: Equations, grid: Grid, inner: Array) -> Array:
    """The ``inner`` nodes, and all nodes at which their matrix rows have entries."""
    dof_layout = grid.dof_layout
    columns = equations.pattern[dof_layout.dofs_at(inner)].indices
    return np.union1d(inner, dof_layout.node_of(columns))


def _structure(
    equations: Equations,
    grid: Grid,
    outputs: Outputs,
    candidates: list[_PartNodes],
    gauge: Gauge | None,
) -> Structure:
    """The linked parts on these nodes. A candidate that owns no node is left out."""
    needed, owner_of_node = np.unique(_deepest_holders(grid, candidates), return_inverse=True)
    chosen = [candidates[number] for number in needed]
    owner_of_dof = grid.dof_layout.for_each_dof(owner_of_node)

    dof_in_owner = np.empty(len(owner_of_dof), np.int64)
    cut_parts = []
    for number, part_nodes in enumerate(chosen):
        dofs = grid.dof_layout.dofs_at(part_nodes.nodes)
        is_owned = owner_of_dof[dofs] == number
        dof_in_owner[dofs[is_owned]] = np.flatnonzero(is_owned)
        share = _share_of_outputs(outputs, dofs, is_owned, with_constants=number == 0)
        cut_parts.append(_cut_part(equations, grid, part_nodes, share))

    names = tuple(part_nodes.name for part_nodes in chosen)
    cut_mesh = CutMesh(
        grid=grid,
        outputs=outputs,
        part=owner_of_dof,
        dof=dof_in_owner,
        gauge=gauge,
        equations=None if equations.mass is None else equations,
    )
    return Structure(
        parameters=equations.parameters,
        parts=tuple(cut_part.part for cut_part in cut_parts),
        layout=Layout.in_place(names, grid.dim, _slots(cut_parts)),
        links=_links(cut_parts, cut_mesh),
        cut_mesh=cut_mesh,
        tol=0.0,
    )


def _deepest_holders(grid: Grid, candidates: list[_PartNodes]) -> Array:
    """For each node, the first of the parts that hold it farthest from their interfaces."""
    holders = np.full(len(grid.nodes), -1)
    best_depths = np.full(len(grid.nodes), -1.0)
    for number, candidate in enumerate(candidates):
        inner = candidate.inner
        interface = np.setdiff1d(candidate.nodes, inner, assume_unique=True)
        depths = np.full(len(inner), np.inf)
        if len(interface):
            distances, _ = cKDTree(grid.nodes[interface]).query(grid.nodes[inner])
            depths = np.ceil(_DEPTH_STEPS * distances / grid.extent)
        is_deeper = depths > best_depths[inner]
        holders[inner[is_deeper]] = number
        best_depths[inner[is_deeper]] = depths[is_deeper]
    return holders


def _share_of_outputs(
    outputs: Outputs, dofs: Array, is_owned: Array, with_constants: bool
) -> Outputs:
    """The outputs' terms on the dofs that a part owns. Only one part may take the constants."""
    functionals = Sparse(outputs.terms.by_entry[:, dofs].multiply(is_owned[None, :]))
    functionals.eliminate_zeros()
    constants = outputs.constants if with_constants else None

    is_needed = np.diff(functionals.indptr) > 0
    if constants is not None:
        is_needed |= constants != 0
    needed = np.flatnonzero(is_needed)
    return replace(
        outputs.linear(),
        terms=Separated(outputs.terms.coefficients, functionals).terms(needed),
        owner=outputs.owner[needed],
        constants=None if constants is None else constants[needed],
    )


def _cut_part(equations: Equations, grid: Grid, part_nodes: _PartNodes, share: Outputs) -> _CutPart:
    """The part on these nodes, which evaluates this share of the outputs."""
    name, inner, nodes = part_nodes
    dofs = grid.dof_layout.dofs_at(nodes)
    rows = grid.dof_layout.dofs_at(inner)
    free = rows[~equations.constrained[rows]]
    system, parameters = equations.cut(name, dofs, free, also=share.terms.coefficients.used)
    check_diagonal(system)

    outputs = replace(share, terms=share.terms.taking(parameters))
    cloud = Grid.cloud(grid.nodes[nodes], grid.components)
    interfaces = {"cut": np.arange(len(system.dofs.interface))}
    body = Body.of(name, system, cloud, interfaces, outputs)
    return _CutPart(Part(body, FullOrder(system)), parameters, dofs[system.dofs.interface])


def _slots(cut_parts: list[_CutPart]) -> Array:
    """A row for each part with the numbers of its parameters, padded with zeros."""
    width = max(len(cut_part.parameters) for cut_part in cut_parts)
    slots = np.zeros((len(cut_parts), width), np.int64)
    for row, cut_part in zip(slots, cut_parts, strict=True):
        row[: len(cut_part.parameters)] = cut_part.parameters
    return slots


def _links(cut_parts: list[_CutPart], cut_mesh: CutMesh) -> Links:
    """The links by which each interface dof copies its value from the part that owns it."""
    targets = []
    sources = []
    restrictions = []
    for target, cut_part in enumerate(cut_parts):
        for source, positions in grouped(cut_mesh.part[cut_part.interface]):
            dofs_in_source = cut_mesh.dof[cut_part.interface[positions]]
            source_size = cut_parts[source].part.solver.dofs.size
            targets.append(target)
            sources.append(source)
            restrictions.append(Restriction(positions, selection(dofs_in_source, source_size)))
    return Links(
        target=np.array(targets, np.int64),
        source=np.array(sources, np.int64),
        kind=np.arange(len(restrictions)),
        restrictions=tuple(restrictions),
    )
