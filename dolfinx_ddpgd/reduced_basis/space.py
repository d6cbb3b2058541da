"""The reduced space while it grows, with its Galerkin system kept up to date.

With one region, the space is an orthonormal basis of the fields that it has been given. With
several it is a substructured one. A field's values on a port give modes of that port, and each is
extended into the regions around it. What the extensions leave of the field inside a region gives
modes of that interior. So each block's modes combine freely with those of all other blocks.
"""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array, by_real_map, offsets
from ..base.parallel import summed
from ..base.rows import peaks
from ..linalg.basis import OrthonormalBasis
from ..linalg.scaling import penalty_weights
from ..problem.system import SeparatedSystem
from ..reduced.system import ReducedSystem
from .galerkin import galerkin_system
from .region_basis import RegionBasis
from .regions import Partition

# Solves with the interiors of all regions at once. Right-hand sides and solutions are rows on all
# own dofs, and the solutions are zero on the ports.
InteriorSolve = Callable[[Array], Array]


class ReducedSpace:
    """The span of some fields, taken apart by region and port.

    Each rank has its own dofs of every mode, and all of the reduced system, whose unknowns are
    numbered block after block. Fields are rows on the rank's own dofs.

    Args:
        system: The full-order problem.
        partition: Its regions and ports.
        definite: Whether its matrix is symmetric and positive definite.
        probes: Vectors against which residuals are tested, as rows.
        centre_theta: The operator's coefficients at the centre of the box.
        interior_solve: Solves with the interior blocks of the operator at that centre.

    Attributes:
        region_bases: The modes of each region.
        reduced: The Galerkin projection of the system on all modes.
        hard_points: The points at which the space has failed while it grew, in batches.
    """

    def __init__(
        self,
        system: SeparatedSystem,
        partition: Partition,
        definite: bool,
        probes: Array,
        centre_theta: Array,
        interior_solve: InteriorSolve,
    ) -> None:
        self.system = system
        self.partition = partition
        self.definite = definite
        self._centre_theta = centre_theta
        self._interior_solve = interior_solve

        own_dofs = system.rows.own
        self._probed_loads = summed(system.comm, system.load.columns(own_dofs) @ probes.T)
        weights = penalty_weights(centre_theta @ system.interior.diagonals)[own_dofs]
        self._block_bases = [
            OrthonormalBasis(len(dofs), weights[dofs], system.comm) for dofs in partition.blocks
        ]
        self.region_bases = [
            RegionBasis(region, system, self._block_bases[region.block], probes)
            for region in partition.regions
        ]
        self.reduced = self._assembled()
        self.hard_points: list[Array] = []

    @property
    def counts(self) -> Array:
        """The number of modes of each block."""
        return np.array([len(basis) for basis in self._block_bases])

    @property
    def size(self) -> int:
        """The number of all modes."""
        return int(self.counts.sum())

    @property
    def block_starts(self) -> Array:
        """The first unknown of each block, and at the end the number of all unknowns."""
        return offsets(self.counts)

    @property
    def nbytes(self) -> int:
        """The memory of the modes on this rank."""
        return sum(basis.nbytes for basis in self.region_bases)

    def enrich(self, fields: Array, negligible: float) -> None:
        """Add modes until they hold these real fields, but for entries of size ``negligible``.

        Collective.
        """
        new_port_modes = {}
        port_weights = {}
        for port in self.partition.ports:
            port_basis = self._block_bases[port]
            traces = fields[:, self.partition.blocks[port]]
            new_port_modes[port] = port_basis.extend(traces, negligible)
            port_weights[port] = port_basis.coordinates(traces)

        if any(len(modes) > 0 for modes in new_port_modes.values()):
            self._extend_into_regions(new_port_modes)
        for basis in self.region_bases:
            basis.enrich_interior(fields, port_weights, negligible)
        self.reduced = self._assembled()

    def fields(self, unknowns: Array) -> Array:
        """The fields for rows of the reduced system's unknowns, which may be complex."""
        return by_real_map(self._real_fields, unknowns)

    def block_peaks(self, block: int, weights: Array) -> Array:
        """The max norm on a block of the sum of its modes with each row of weights. Collective."""
        return peaks(weights @ self._block_bases[block].vectors, self.system.comm)

    def probed_residuals(self, theta: Array, beta: Array, unknowns: Array) -> Array:
        """The probes times the residual ``b - A u``, for each row of the three arguments.

        No field is built, so the cost does not depend on the mesh.
        """
        block_starts = self.block_starts
        residuals = beta @ self._probed_loads
        for basis in self.region_bases:
            weights = unknowns[:, basis.unknowns(block_starts)]
            basis.subtract_probed_forces(residuals, theta, weights)
        return residuals

    def _real_fields(self, unknowns: Array) -> Array:
        if len(self.region_bases) == 1:
            return self.region_bases[0].combine(unknowns)
        block_starts = self.block_starts
        fields = np.empty((len(unknowns), len(self.system.rows.own)))
        for basis in self.region_bases:
            weights = unknowns[:, basis.unknowns(block_starts)]
            fields[:, basis.region.dofs] = basis.combine(weights)
        return fields

    def _extend_into_regions(self, port_modes: dict[int, Array]) -> None:
        """Continue port modes into their regions, as unloaded solutions at the centre of the box.

        Interiors do not touch each other, so one solve extends one mode into every region.
        """
        counts = []
        for region in self.partition.regions:
            counts.append(sum(len(port_modes[port]) for port in region.ports))

        rhs = np.zeros((max(counts), len(self.system.rows.own)))
        for basis, count in zip(self.region_bases, counts, strict=True):
            interior_dofs = basis.region.interior_dofs
            rhs[:count, interior_dofs] = basis.extension_rhs(port_modes, self._centre_theta)

        solutions = self._interior_solve(rhs)
        for basis, count in zip(self.region_bases, counts, strict=True):
            basis.add_extensions(port_modes, solutions[:count, basis.region.interior_dofs])

    def _assembled(self) -> ReducedSystem:
        block_starts = self.block_starts
        shares = [basis.galerkin_share(block_starts) for basis in self.region_bases]
        return galerkin_system(self.system, shares, self.size, self.definite)
