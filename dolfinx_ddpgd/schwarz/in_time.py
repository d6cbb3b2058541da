"""How placed parts are tied together in their full-order equations in time.

An interface dof is no unknown there: it is what its neighbour gives, as in the Schwarz system.
"""

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ..base.arrays import Array, Sparse, from_entries, grouped, join
from ..base.errors import ConvergenceError
from ..results.domain import Domain
from ..transient.assembly import Assembled, Ties
from .structure.meetings import between, meeting_pairs, placing_noise
from .structure.structure import Structure

_LONGEST_CHAIN = 2000  # of interface dofs that read each other, in an overlap of one cell


def assembled_in_time(structure: Structure, domain: Domain) -> Assembled:
    """The equations in time of a model with a mass, whose meshes are ``domain``."""
    if structure.cut_mesh is not None:
        assert structure.cut_mesh.equations is not None
        return Assembled(domain, [structure.cut_mesh.equations])
    equations = [part.body.equations for part in structure.parts if part.body.equations]
    return Assembled(domain, equations, _ties(structure))


def _ties(structure: Structure) -> Ties:
    """The dofs that a neighbour or a fixed value prescribes, and how they follow the others."""
    size = structure.starts[-1]
    placements, positions = structure.layout.fixed.T
    fixed = _interface_dofs(structure, placements, positions)
    fixed_values = np.zeros(size)
    fixed_values[fixed] = structure.layout.fixed_values

    restriction, coupled = _restriction_on_all_dofs(structure)
    is_tied = np.zeros(size, bool)
    is_tied[fixed] = True
    is_tied[coupled] = True
    weights = _partition_of_unity(structure, coupled)
    return Ties(is_tied, fixed_values, _closure(restriction), weights)


def _interface_dofs(structure: Structure, placements: Array, positions: Array) -> Array:
    """The numbers, among the dofs of all placements, of some placements' interface dofs."""
    dofs = structure.starts[placements]
    for part, rows in grouped(structure.layout.part[placements]):
        dofs[rows] += structure.parts[part].solver.dofs.interface[positions[rows]]
    return dofs


def _restriction_on_all_dofs(structure: Structure) -> tuple[Sparse, Array]:
    """The paper's R on the dofs of all placements, and the dofs whose values it gives."""
    links = structure.links
    starts = structure.starts
    rows = []
    columns = []
    weights = []
    coupled = []
    for kind, alike in grouped(links.kind):
        targets = links.target[alike]
        sources = links.source[alike]
        is_free_interface = targets[0] == sources[0]
        if is_free_interface:  # it keeps its own equations
            continue
        restriction = links.restrictions[kind]
        dofs = structure.part_at(targets[0]).solver.dofs.interface[restriction.positions]
        entries = restriction.weights.tocoo()
        coupled.append(starts[targets, None] + dofs)
        rows.append(starts[targets, None] + dofs[entries.row])
        columns.append(starts[sources, None] + entries.col)
        weights.append(np.tile(entries.data, len(alike)))
    return from_entries(rows, columns, weights, (starts[-1], starts[-1])), join(coupled)


def _closure(restriction: Sparse) -> Sparse:
    """``(I - R)^-1`` by its Neumann series: an interface dof may read one that reads a third."""
    power = Sparse(scipy.sparse.identity(restriction.shape[0]))
    total = power
    for _ in range(_LONGEST_CHAIN):
        power = Sparse(restriction @ power)
        power.data[np.abs(power.data) < 1e-16] = 0
        power.eliminate_zeros()
        if not power.nnz:
            return total
        total = total + power
    raise ConvergenceError("the parts' interfaces lie too close to each other; widen the overlaps")


def _partition_of_unity(structure: Structure, coupled: Array) -> Array:
    """At each dof, its depth in its own part over the sum of its depths in all parts.

    With these weights the rows of matching meshes add up to those of the one mesh that they are.
    """
    layout = structure.layout
    first_node = structure.dof_layout.node_of(structure.starts)
    variant, depths = _depths(structure, coupled)
    own_depth = np.concatenate([depths[v] for v in variant])
    total_depth = own_depth.copy()

    meetings = meeting_pairs(structure.parts, layout, variant)
    for _, alike in grouped(meetings.kind):
        target = meetings.target[alike[0]]
        source = meetings.source[alike[0]]
        neighbour = structure.part_at(source).body.grid
        points = between(layout, target, source, structure.part_at(target).body.grid.nodes)
        low, high = neighbour.bounds
        near = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        interpolation, _ = neighbour.locate(points[near], placing_noise(layout, neighbour))
        depth_in_neighbour = np.maximum(interpolation @ depths[variant[source]], 0)
        total_depth[first_node[meetings.target[alike], None] + near] += depth_in_neighbour
    return structure.dof_layout.for_each_dof(own_depth / np.maximum(total_depth, 1e-300))


def _depths(structure: Structure, coupled: Array) -> tuple[Array, list[Array]]:
    """The distance of each node from those of its placement that a neighbour prescribes.

    Placements of one part that are coupled at the same nodes are one variant. Returns the variant
    of each placement, and the distances in each variant.
    """
    starts = structure.starts
    is_coupled = np.zeros(starts[-1], bool)
    is_coupled[coupled] = True
    numbers: dict[tuple[int, bytes], int] = {}
    variant = np.empty(len(structure.layout), np.int64)
    depths: list[Array] = []
    for placement, part in enumerate(structure.layout.part):
        own_dofs = np.flatnonzero(is_coupled[starts[placement] : starts[placement + 1]])
        nodes = np.unique(structure.dof_layout.node_of(own_dofs))
        key = (part, nodes.tobytes())
        if key not in numbers:
            numbers[key] = len(depths)
            grid = structure.parts[part].body.grid
            tree = cKDTree(grid.nodes[nodes])
            distances, _ = tree.query(grid.nodes, distance_upper_bound=grid.extent)
            depths.append(np.minimum(distances, grid.extent))
        variant[placement] = numbers[key]
    return variant, depths
