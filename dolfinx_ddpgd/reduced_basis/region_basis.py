"""The modes of one region while they grow, with the region's terms projected on them."""

import numpy as np

from ..base.arrays import Array
from ..base.parallel import summed
from ..linalg.basis import GrowingRows, OrthonormalBasis
from ..problem.system import SeparatedSystem
from .galerkin import GalerkinShare
from .regions import Region

_ALL = slice(None)


class RegionBasis:
    """A region's modes: the extensions of its ports' modes, and the modes of its interior.

    An interior mode is zero on the ports. Modes of both kinds are numbered together, in the order
    in which they came. Each rank has its own dofs of every mode, and all of the projections.

    Args:
        region: The dofs and the terms.
        system: The full-order problem.
        interior: The basis of the interior, which is empty. It must grow only through this class.
        probes: Vectors on all own dofs, as rows, against which residuals are tested.

    Attributes:
        region: The dofs and the terms.
        blocks: The block of each mode: a port, or the interior.
    """

    def __init__(
        self, region: Region, system: SeparatedSystem, interior: OrthonormalBasis, probes: Array
    ) -> None:
        self.region = region
        self.blocks = np.zeros(0, np.int64)
        self._numbers_in_block = np.zeros(0, np.int64)
        self._interior = interior
        self._extensions = GrowingRows(len(region.dofs))

        self._comm = system.comm
        self._symmetric = system.symmetric
        self._probes = probes[:, region.dofs]
        self._load_terms = system.load.columns(system.rows.own[region.dofs[region.owned]])

        # For the modes V and the probes P these are V^T A_q V, P^T A_q V and V^T b_r.
        self._matrices = np.zeros((len(region.terms), 0, 0))
        self._probed_terms = np.zeros((len(region.terms), len(probes), 0))
        self._loads = np.zeros((len(system.load), 0))

    @property
    def nbytes(self) -> int:
        """The memory of the modes on this rank."""
        return self._interior.vectors.nbytes + self._extensions.rows.nbytes

    def unknowns(self, block_starts: Array) -> Array:
        """The unknown of each mode, if those of block b are numbered from ``block_starts[b]``."""
        return block_starts[self.blocks] + self._numbers_in_block

    def galerkin_share(self, block_starts: Array) -> GalerkinShare:
        """The region's share of the reduced system."""
        term_numbers = [term.number for term in self.region.terms]
        return GalerkinShare(self.unknowns(block_starts), term_numbers, self._matrices, self._loads)

    def combine(self, weights: Array) -> Array:
        """The sums of the modes with each row of weights, shape ``(rows, region's dofs)``."""
        if not self.region.ports:
            return weights @ self._interior.vectors
        is_interior = self._is_interior
        fields = weights[:, ~is_interior] @ self._extensions.rows
        fields[:, : self.region.interior_size] += weights[:, is_interior] @ self._interior.vectors
        return fields

    def subtract_probed_forces(self, residuals: Array, theta: Array, weights: Array) -> None:
        """Subtract the region's share of ``P^T A u`` in place, for each row of the arguments."""
        for term, probed in zip(self.region.terms, self._probed_terms, strict=True):
            residuals -= theta[:, term.number, None] * (weights @ probed.T)

    def extension_rhs(self, port_modes: dict[int, Array], theta: Array) -> Array:
        """The right-hand sides ``-A_IP g`` whose solutions extend port modes g. Collective.

        Args:
            port_modes: Some modes of each port, as rows.
            theta: The coefficients of the operator A.

        Returns:
            A row on the interior dofs for each of the modes of this region's ports.
        """
        region = self.region
        columns = np.ascontiguousarray(self._zero_extensions(port_modes).T)
        forces = np.zeros(columns.shape)
        with_ghosts = region.ghosts.extend(columns)
        for term in region.terms:
            forces[term.rows] -= theta[term.number] * (term.matrix @ with_ghosts)
        return forces[: region.interior_size].T

    def add_extensions(self, port_modes: dict[int, Array], interior_values: Array) -> None:
        """Append port modes, with the solutions for their ``extension_rhs``. Collective."""
        extensions = self._zero_extensions(port_modes)
        if len(extensions) == 0:
            return
        extensions[:, : self.region.interior_size] = interior_values
        self._extensions.append(extensions)
        for port in self.region.ports:
            self._label_new_modes(port, len(port_modes[port]))
        self._project_on(extensions)

    def enrich_interior(
        self, fields: Array, port_weights: dict[int, Array], negligible: float
    ) -> None:
        """Add interior modes for what the extensions leave of some fields. Collective.

        Args:
            fields: Rows on all own dofs.
            port_weights: For each port, the weights of its modes in each field.
            negligible: The size of the entries that the modes need not hold.
        """
        region = self.region
        remainders = fields[:, region.interior_dofs]
        if region.ports:
            port_of_extension = self.blocks[~self._is_interior]
            weights = np.zeros((len(fields), len(port_of_extension)))
            for port in region.ports:
                weights[:, port_of_extension == port] = port_weights[port]
            remainders -= weights @ self._extensions.rows[:, : region.interior_size]

        modes = self._interior.extend(remainders, negligible)
        if len(modes) == 0:
            return
        self._label_new_modes(region.block, len(modes))
        on_region = np.zeros((len(modes), len(region.dofs)))
        on_region[:, : region.interior_size] = modes
        self._project_on(on_region)

    @property
    def _is_interior(self) -> Array:
        """Whether each mode is one of the interior, and no extension."""
        return self.blocks == self.region.block

    def _zero_extensions(self, port_modes: dict[int, Array]) -> Array:
        """The modes of this region's ports as rows on its dofs, each zero outside its port."""
        ports = self.region.ports
        count = sum(len(port_modes[port]) for port in ports)
        extensions = np.zeros((count, len(self.region.dofs)))
        start = 0
        for port, span in ports.items():
            stop = start + len(port_modes[port])
            extensions[start:stop, span] = port_modes[port]
            start = stop
        return extensions

    def _label_new_modes(self, block: int, count: int) -> None:
        """Note that the next modes belong to this block."""
        numbers = np.count_nonzero(self.blocks == block) + np.arange(count)
        self._numbers_in_block = np.append(self._numbers_in_block, numbers)
        self.blocks = np.append(self.blocks, np.full(count, block))

    def _project_on(self, new_modes: Array) -> None:
        """Extend the projections to the modes that have just been stored. Collective."""
        region = self.region
        count = len(new_modes)
        old = slice(0, len(self.blocks) - count)
        new = slice(old.stop, None)
        self._matrices = np.pad(self._matrices, ((0, 0), (0, count), (0, count)))
        self._probed_terms = np.pad(self._probed_terms, ((0, 0), (0, 0), (0, count)))

        columns = np.ascontiguousarray(new_modes.T)
        with_ghosts = region.ghosts.extend(columns)
        for i, term in enumerate(region.terms):
            matrix = self._matrices[i]
            forces = term.matrix @ with_ghosts
            matrix[:, new] = self._products_with_modes(forces, term.rows, term.interior_rows)
            self._probed_terms[i, :, new] = summed(self._comm, self._probes[:, term.rows] @ forces)
            if self._symmetric:
                matrix[new, old] = matrix[old, new].T
            else:
                transposed_forces = region.ghosts.collect(term.matrix.T @ columns[term.rows])
                matrix[new, old] = self._products_with_modes(transposed_forces)[old].T

        new_loads = summed(self._comm, self._load_terms @ columns[region.owned])
        self._loads = np.hstack([self._loads, new_loads])

    def _products_with_modes(
        self, forces: Array, rows: Array | slice = _ALL, interior_rows: Array | slice = _ALL
    ) -> Array:
        """``V^T f`` for each column f, shape ``(modes, columns)``. Collective.

        Args:
            forces: Columns that are zero but on some of the region's dofs, and given on those.
            rows: These dofs.
            interior_rows: The leading ones among them, which lie in the interior.
        """
        interior_modes = self._interior.vectors[:, interior_rows]
        interior_forces = forces[: interior_modes.shape[1]]
        is_interior = self._is_interior
        products = np.empty((len(self.blocks), forces.shape[1]))
        products[is_interior] = interior_modes @ interior_forces
        products[~is_interior] = self._extensions.rows[:, rows] @ forces
        return summed(self._comm, products)
