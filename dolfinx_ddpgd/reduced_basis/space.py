"""The reduced basis while it grows, with the operator's terms projected on it as they come.

Each rank has its own entries of every mode, and all of the reduced system. Calls are collective.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, by_real_map, from_entries, join, offsets
from ..base.parallel import Comm, summed
from ..base.rows import peaks
from ..linalg.pod import new_directions
from ..problem.system import SeparatedSystem
from ..reduced.system import ReducedSystem
from ..separated.separated import Separated
from .regions import Partition, Region

# Solves with the interiors of all regions at once, for right-hand sides over all free dofs.
InteriorSolve = Callable[[Array], Array]

# A Galerkin matrix loses as many digits as its modes mix stiff and soft rows. Rows that are more
# than so many times stiffer than the softest, as a penalty's are, weigh more in the inner product.
_MOST_CONTRAST = 1e6


class Projection(NamedTuple):
    """A region's modes, and its share of the Galerkin system.

    Attributes:
        blocks: The block of each mode.
        ranks: Its number within that block.
        modes: ``(modes, region's dofs)``.
        matrices: ``(region's terms, modes, modes)``.
        loads: ``(R, modes)``.
    """

    blocks: Array
    ranks: Array
    modes: Array
    matrices: Array
    loads: Array


class _RegionBasis:
    """A region's modes: the extensions of its port modes, and its interior's own."""

    def __init__(self, region: Region, system: SeparatedSystem, probes: Array) -> None:
        self.region, self._symmetric, self._comm = region, system.symmetric, system.comm
        self.blocks, self.ranks = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._room = np.empty((0, len(region.dofs)))
        self.matrices = np.zeros((len(region.terms), 0, 0))
        self._loads = system.load.columns(system.rows.own[region.dofs[region.owned]])
        self.loads = np.zeros((len(system.load), 0))
        self._probes = probes[:, region.dofs]
        self.probed = np.zeros((len(region.terms), len(probes), 0))

    @property
    def modes(self) -> Array:
        return self._room[: len(self.blocks)]

    def add(self, modes: Array, blocks: Array, ranks: Array) -> None:
        """Append modes, and project the terms on them."""
        old, count = len(self.blocks), len(self.blocks) + len(modes)
        if count > len(self._room):
            room = np.empty((count + count // 2, self._room.shape[1]))
            room[:old] = self.modes
            self._room = room
        self._room[old:count] = modes
        self.blocks, self.ranks = np.append(self.blocks, blocks), np.append(self.ranks, ranks)
        self.matrices = np.pad(self.matrices, ((0, 0), (0, len(modes)), (0, len(modes))))
        self.probed = np.pad(self.probed, ((0, 0), (0, 0), (0, len(modes))))
        columns, halo, comm = np.ascontiguousarray(modes.T), self.region.halo, self._comm
        with_ghosts = halo.extend(columns)
        for term, matrix, probed in zip(self.region.terms, self.matrices, self.probed, strict=True):
            forces = term.matrix @ with_ghosts
            matrix[:, old:] = summed(comm, self.modes[:, term.rows] @ forces)
            probed[:, old:] = summed(comm, self._probes[:, term.rows] @ forces)
            if self._symmetric:
                matrix[old:, :old] = matrix[:old, old:].T
            else:
                transposed = halo.collect(term.matrix.T @ columns[term.rows])
                matrix[old:, :old] = summed(comm, self.modes[:old] @ transposed).T
        loads = summed(comm, self._loads @ columns[self.region.owned])
        self.loads = np.hstack([self.loads, loads])

    def remainder(self, fields: Array, port_weights: dict[int, Array]) -> Array:
        """What the extended port modes, with these weights, leave of the fields in the interior."""
        size = self.region.interior
        inside = fields[:, self.region.dofs[:size]]
        if self.region.ports:
            weights = np.zeros((len(fields), len(self.blocks)))
            for port in self.region.ports:
                weights[:, self.blocks == port] = port_weights[port]
            inside -= weights @ self.modes[:, :size]
        return inside

    def interior_modes(self) -> Array:
        own = self.modes[self.blocks == self.region.block] if self.region.ports else self.modes
        return own[:, : self.region.interior]


class ReducedSpace:
    """The span of some snapshots, taken apart by region and port.

    Args:
        system: The full-order problem.
        partition: Its regions.
        definite: Whether its matrix is symmetric and positive definite.
        probes: Vectors against which residuals are tested, as rows.
        centre: The operator's coefficients at the centre of the box.
        interior_solve: With that operator.

    Attributes:
        hard_points: Those at which it has failed while it grew, in batches.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        partition: Partition,
        definite: bool,
        probes: Array,
        centre: Array,
        interior_solve: InteriorSolve,
    ) -> None:
        self.system, self.partition, self.definite = system, partition, definite
        self._centre, self._interior_solve, self._comm = centre, interior_solve, system.comm
        self._bases = [_RegionBasis(region, system, probes) for region in partition.regions]
        self._port_modes = {p: np.zeros((0, len(partition.blocks[p]))) for p in partition.ports}
        self._probed_loads = summed(self._comm, system.load.columns(system.rows.own) @ probes.T)
        self._roots = _roots_of_weights(system, centre)
        self.hard_points: list[Array] = []
        self.counts = np.zeros(len(partition.blocks), np.int64)
        self.reduced = galerkin_system(system, partition, self.projections, definite)

    @property
    def projections(self) -> list[Projection]:
        """Those of the regions."""
        return [Projection(b.blocks, b.ranks, b.modes, b.matrices, b.loads) for b in self._bases]

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""
        return sum(basis.modes.nbytes for basis in self._bases)

    def peaks(self, block: int, weights: Array) -> Array:
        """The largest entry, on the block's own dofs, of some sums of its modes."""
        if block in self._port_modes:
            modes = self._port_modes[block]
        else:
            modes = next(b for b in self._bases if b.region.block == block).interior_modes()
        return peaks(weights @ modes, self._comm)

    def enrich(self, fields: Array, negligible: float) -> None:
        """Add modes until they hold these fields, but for entries of size ``negligible``."""
        added, port_weights = {}, {}
        for port, modes in self._port_modes.items():
            dofs = self.partition.blocks[port]
            traces, roots = fields[:, dofs], self._roots[dofs]
            added[port] = _new_directions(modes, traces, roots, negligible, self._comm)
            self._port_modes[port] = np.vstack([modes, added[port]])
            port_weights[port] = summed(self._comm, (traces * roots**2) @ self._port_modes[port].T)
        if any(map(len, added.values())):
            self._extend(added)
        for basis in self._bases:
            region, remainder = basis.region, basis.remainder(fields, port_weights)
            roots = self._roots[region.dofs[: region.interior]]
            new = _new_directions(basis.interior_modes(), remainder, roots, negligible, self._comm)
            if len(new):
                modes = np.pad(new, ((0, 0), (0, len(region.dofs) - region.interior)))
                ranks = self.counts[region.block] + np.arange(len(new))
                basis.add(modes, np.full(len(new), region.block), ranks)
                self.counts[region.block] += len(new)
        self.reduced = galerkin_system(self.system, self.partition, self.projections, self.definite)

    def fields(self, unknowns: Array) -> Array:
        """The free dofs' values, for rows of the reduced system's unknowns."""
        return by_real_map(self._real_fields, unknowns)

    def _real_fields(self, unknowns: Array) -> Array:
        fields, starts = np.empty((len(unknowns), len(self._roots))), offsets(self.counts)
        for basis in self._bases:
            dofs = basis.region.dofs if len(self._bases) > 1 else slice(None)
            fields[:, dofs] = unknowns[:, starts[basis.blocks] + basis.ranks] @ basis.modes
        return fields

    def probed_residuals(self, theta: Array, beta: Array, unknowns: Array) -> Array:
        """The probes times the full-order residual of each case, without building any field."""
        starts, residuals = offsets(self.counts), beta @ self._probed_loads
        for basis in self._bases:
            own = unknowns[:, starts[basis.blocks] + basis.ranks]
            for term, probed in zip(basis.region.terms, basis.probed, strict=True):
                residuals -= theta[:, term.number, None] * (own @ probed.T)
        return residuals

    def _extend(self, added: dict[int, Array]) -> None:
        """Continue new port modes into their regions, as solutions at the centre of the box.

        Interiors do not touch each other, so one solve extends one mode into every region.
        """
        counts = [sum(len(added[port]) for port in basis.region.ports) for basis in self._bases]
        pushes, traces = np.zeros((max(counts), len(self._roots))), []
        for basis, count in zip(self._bases, counts, strict=True):
            region = basis.region
            rim = _side_by_side([added[p] for p in region.ports])
            traces.append(rim)
            columns = np.vstack([np.zeros((region.interior, count)), rim.T])
            forces, columns = np.zeros(columns.shape), region.halo.extend(columns)
            for term in region.terms:
                forces[term.rows] -= self._centre[term.number] * (term.matrix @ columns)
            pushes[:count, region.dofs[: region.interior]] = forces[: region.interior].T
        inside = self._interior_solve(pushes)
        for basis, rim in zip(self._bases, traces, strict=True):
            region = basis.region
            if len(rim):
                modes = np.hstack([inside[: len(rim), region.dofs[: region.interior]], rim])
                blocks = join(np.full(len(added[p]), p) for p in region.ports)
                ranks = join(self.counts[p] + np.arange(len(added[p])) for p in region.ports)
                basis.add(modes, blocks, ranks)
        for port, modes in added.items():
            self.counts[port] += len(modes)


def _side_by_side(blocks: list[Array]) -> Array:
    """A block diagonal matrix, of blocks that may have no columns on this rank."""
    rows, columns = (offsets([block.shape[axis] for block in blocks]) for axis in (0, 1))
    matrix = np.zeros((rows[-1], columns[-1]))
    for i, block in enumerate(blocks):
        matrix[rows[i] : rows[i + 1], columns[i] : columns[i + 1]] = block
    return matrix


def _roots_of_weights(system: SeparatedSystem, centre: Array) -> Array:
    stiffness = np.abs(centre @ system.interior.diagonals)
    softest = stiffness[stiffness > 0].min(initial=np.inf)
    return np.sqrt(np.maximum(stiffness[system.rows.own] / (_MOST_CONTRAST * softest), 1.0))


def _new_directions(
    basis: Array, fields: Array, roots: Array, negligible: float, comm: Comm
) -> Array:
    """Modes for what a basis leaves of some fields, orthonormal with the weights ``roots**2``."""
    if roots.max(initial=1.0) > 1:
        return _new_directions(basis * roots, fields * roots, np.ones(1), negligible, comm) / roots
    rest = fields - summed(comm, fields @ basis.T) @ basis
    return new_directions(basis, rest, negligible, comm)


def block_counts(partition: Partition, projections: Sequence[Projection]) -> Array:
    """The number of modes of each block."""
    counts = np.zeros(len(partition.blocks), np.int64)
    for projection in projections:
        np.maximum.at(counts, projection.blocks, projection.ranks + 1)
    return counts


def galerkin_system(
    system: SeparatedSystem, partition: Partition, projections: Sequence[Projection], definite: bool
) -> ReducedSystem:
    """Add up the regions' shares, as finite elements are assembled."""
    starts = offsets(block_counts(partition, projections))
    size = int(starts[-1])
    loads = np.zeros((len(system.load), size))
    numbers, places, values = [], [], []
    for region, projection in zip(partition.regions, projections, strict=True):
        unknowns = starts[projection.blocks] + projection.ranks
        loads[:, unknowns] += projection.loads
        held = unknowns[:, None] >= (unknowns if definite else np.zeros_like(unknowns))
        for term, matrix in zip(region.terms, projection.matrices, strict=True):
            rows, columns = np.nonzero(held & (matrix != 0))
            numbers.append(np.full(len(rows), term.number))
            places.append(unknowns[columns] * size + unknowns[rows])
            values.append(matrix[rows, columns])
    pattern, entry = np.unique(join(places), return_inverse=True)
    entries = from_entries(numbers, [entry], values, (len(system.operator), len(pattern)))
    columns, rows = np.divmod(pattern, max(size, 1))
    return ReducedSystem(
        rows,
        columns,
        Separated(system.operator.coefficients, entries),
        Separated(system.load.coefficients, Sparse(loads)),
        definite,
    )
