"""Cutting one problem into overlapping parts, by rows and columns of its separated terms."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...base.arrays import Array, Sparse, distinct_rows, grouped, ranges, selection, unroll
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
from .structure import Layout, Links, Restriction, Structure, WholeMesh

_STRIP, _PATCH = 8, 4  # the most layers of nodes to either side of a border, and around a corner


class _Mesh:
    """Which cells surround which nodes. Each call costs what its own cells cost."""

    def __init__(self, grid: Grid) -> None:
        self.cell_nodes = grid.cell_nodes
        count, width = grid.cell_nodes.shape
        cells = np.repeat(np.arange(count), width)
        self.node_cells = Sparse((np.ones(len(cells)), (grid.cell_nodes.ravel(), cells)))
        self.degree = np.diff(self.node_cells.indptr)

    def around(self, nodes: Array, layers: int) -> Array:
        """The cells within so many layers of these nodes."""
        cells = np.zeros(0, np.int64)
        for _ in range(layers):
            touching = self.node_cells.indices[
                ranges(self.node_cells.indptr[nodes], self.degree[nodes])
            ]
            new = np.setdiff1d(touching, cells)
            if not len(new):
                break
            cells, nodes = np.union1d(cells, new), np.unique(self.cell_nodes[new])
        return cells

    def inside(self, cells: Array) -> Array:
        """The nodes all of whose cells are among these."""
        nodes, counts = np.unique(self.cell_nodes[cells], return_counts=True)
        return nodes[counts == self.degree[nodes]]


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
        grid: Its mesh.
        outputs: Its outputs.
        regions: A label for each cell.
        tagged: Whether the labels are the user's, and so may mark materials.
        overlap: The least number of cell layers by which a part reaches into its neighbours.
        gauge: If the problem floats: how its pinned solution becomes that of zero mean.
    """
    mesh = _Mesh(grid)
    cores = {f"{'region' if tagged else 'part'}{label}": cells for label, cells in grouped(regions)}
    pieces = {
        name: mesh.around(np.unique(grid.cell_nodes[cells]), overlap)
        for name, cells in cores.items()
    }

    def seen(cells: Array) -> int:
        rows = unroll(mesh.inside(cells), grid.components)
        entries = ranges(equations.pattern.indptr[rows], np.diff(equations.pattern.indptr)[rows])
        return len(equations.operator.entries(entries).coefficients.used)

    if tagged and any(
        seen(pieces[name]) > max(2, seen(cells) + 1) for name, cells in cores.items()
    ):
        pieces = cores | _borders(mesh, regions, overlap, grid.element)
    insides = {name: mesh.inside(cells) for name, cells in pieces.items()}
    insides = {name: nodes for name, nodes in insides.items() if len(nodes)}
    return checked(_structure(equations, grid, outputs, insides, gauge))


def _borders(mesh: _Mesh, regions: Array, overlap: int, element: Element) -> dict[str, Array]:
    """A small part for each set of regions that meet: strips along borders, patches at corners.

    A region's inside then sees its own material alone, and a strip sees two.
    """
    labels, region = np.unique(regions, return_inverse=True)
    touching = mesh.node_cells @ selection(region, len(labels))
    touching.sort_indices()
    counts = np.diff(touching.indptr)
    shared = np.flatnonzero(counts > 1)
    table = np.full((len(shared), counts.max()), -1)
    table[np.arange(counts.max()) < counts[shared, None]] = touching[shared].indices
    sizes = np.bincount(region) ** (1 / element.dim)
    pieces = {}
    for _, members in grouped(distinct_rows(table)[1]):
        meeting = table[members[0]][table[members[0]] >= 0]
        # Wider overlaps take fewer iterations, but a patch must stay cheap at full order.
        layers = _STRIP if len(meeting) == 2 else _PATCH // (element.dim - 1)
        wide = min(math.ceil(sizes[meeting].min() / 8), max(1, layers // element.degree))
        cells = mesh.around(shared[members], max(overlap, wide))
        name = ("border" if len(meeting) == 2 else "corner") + "-".join(map(str, labels[meeting]))
        pieces[name] = cells[np.isin(region[cells], meeting)]
    return pieces


def _structure(
    equations: Equations,
    grid: Grid,
    outputs: Outputs,
    insides: dict[str, Array],
    gauge: Gauge | None,
) -> Structure:
    components, pattern = grid.components, equations.pattern
    # Each node belongs to the part that holds it farthest from its interface.
    owner, depth = np.full(len(grid.nodes), -1), np.full(len(grid.nodes), -1.0)
    extents = []
    for p, inside in enumerate(insides.values()):
        nodes = np.union1d(inside, pattern[unroll(inside, components)].indices // components)
        rim = np.setdiff1d(nodes, inside, assume_unique=True)
        reach = np.full(len(inside), np.inf)
        if len(rim):
            reach = np.ceil(
                1e7 * cKDTree(grid.nodes[rim]).query(grid.nodes[inside])[0] / grid.extent
            )
        deeper = reach > depth[inside]
        owner[inside[deeper]], depth[inside[deeper]] = p, reach[deeper]
        extents.append(nodes)
    kept, owner = np.unique(owner, return_inverse=True)  # a part that owns no node is not needed
    dof_owner, local = np.repeat(owner, components), np.empty(pattern.shape[0], np.int64)
    names, parts, slots, interfaces = [list(insides)[p] for p in kept], [], [], []
    for p, (name, nodes) in enumerate(zip(names, (extents[p] for p in kept), strict=True)):
        dofs, rows = unroll(nodes, components), unroll(insides[name], components)
        mine = dof_owner[dofs] == p
        local[dofs[mine]] = np.flatnonzero(mine)
        share = _share(outputs, dofs, mine, with_constants=p == 0)
        system, used = equations.cut(
            name, dofs, rows[~equations.constrained[rows]], share.terms.coefficients.used
        )
        check_diagonal(system)
        share = replace(share, terms=share.terms.taking(used))
        on_cut = {"cut": np.arange(system.shape[1])}
        body = Body.of(name, system, Grid.cloud(grid.nodes[nodes], components), on_cut, share)
        parts.append(Part(body, FullOrder(system)))
        slots.append(used)
        interfaces.append(dofs[system.dofs.interface])

    targets, sources, restrictions = [], [], []
    for p, interface in enumerate(interfaces):
        for q, positions in grouped(dof_owner[interface]):
            targets.append(p)
            sources.append(q)
            weights = selection(local[interface[positions]], parts[q].solver.dofs.size)
            restrictions.append(Restriction(positions, weights))
    most = max(map(len, slots))
    padded = np.array([np.pad(used, (0, most - len(used))) for used in slots])
    layout = Layout.in_place(tuple(names), grid.dim, padded)
    links = Links(
        np.array(targets, np.int64),
        np.array(sources, np.int64),
        np.arange(len(targets)),
        tuple(restrictions),
    )
    in_time = None if equations.mass is None else equations
    whole = WholeMesh(grid, outputs, dof_owner, local, gauge, in_time)
    return Structure(equations.parameters, tuple(parts), layout, links, whole, 0.0)


def _share(outputs: Outputs, dofs: Array, mine: Array, with_constants: bool) -> Outputs:
    """The outputs' terms on the dofs that a part owns. One part takes the constants."""
    vectors = Sparse(outputs.terms.by_entry[:, dofs].multiply(mine[None, :]))
    vectors.eliminate_zeros()
    constants = outputs.constants if with_constants else None
    kept = np.flatnonzero(
        (np.diff(vectors.indptr) > 0) | (constants is not None and constants != 0)
    )
    return replace(
        outputs.linear(),
        terms=Separated(outputs.terms.coefficients, vectors).terms(kept),
        owner=outputs.owner[kept],
        constants=None if constants is None else constants[kept],
    )
