"""Splitting the free dofs into the interiors of regions and the ports at which they meet.

Every rank knows every region and port, and has its own dofs of each. Outside this module a dof is
named by its place among the rank's own; a *global* dof is a place among all free dofs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base.arrays import Array, Sparse, equal_supports, grouped, join, offsets, selection
from ..base.ghosts import GhostExchange
from ..base.parallel import summed_sparse
from ..problem.system import SeparatedSystem

# Picking out some dofs of all modes copies them, which pays only below this share of the dofs.
_FEW_ROWS = 1 / 8


class RegionTerm(NamedTuple):
    """A region's share of one term of the operator.

    Attributes:
        number: The term's number q.
        rows: The places in the region's dofs that the term reaches, sorted; or a slice of all.
        interior_rows: The leading ones among these, which lie in the interior.
        matrix: These rows. Its columns are the region's dofs, and then their ghosts.
    """

    number: int
    rows: Array | slice
    interior_rows: Array | slice
    matrix: Sparse


@dataclass(frozen=True)
class Region:
    """A region with its ports. The terms of all regions add up to those of the problem.

    Attributes:
        block: The block that is its interior.
        ports: The blocks on its border, each with its place in ``dofs``.
        dofs: Its interior dofs, then those of its ports.
        interior_size: The number of its interior dofs.
        owned: The places in ``dofs`` that count as this region's. Each dof is one region's.
        terms: Its shares of the operator's terms. All ranks list the same terms.
        ghosts: Fetches the values on other ranks that these terms read.
    """

    block: int
    ports: dict[int, slice]
    dofs: Array
    interior_size: int
    owned: Array | slice
    terms: list[RegionTerm]
    ghosts: GhostExchange

    @property
    def interior_dofs(self) -> Array:
        """The dofs that lie in no other region."""
        return self.dofs[: self.interior_size]


@dataclass(frozen=True)
class Partition:
    """Blocks of dofs that get modes of their own: interiors, and ports.

    A port is the set of dofs that the same two or more regions touch: a face, an edge or a
    corner.

    Attributes:
        blocks: The dofs of each block. Their order gives the reduced matrix a narrow band.
        regions: The regions that have any dofs.
    """

    blocks: list[Array]
    regions: list[Region]

    @property
    def ports(self) -> list[int]:
        """The blocks that are ports."""
        return sorted({port for region in self.regions for port in region.ports})


class _Blocks(NamedTuple):
    """The classes of global dofs that lie in the same regions.

    Attributes:
        of_dof: The block of each global dof.
        regions: Row b has an entry for each region that touches block b, in rising order.
    """

    of_dof: Array
    regions: Sparse

    @property
    def is_port(self) -> Array:
        """Whether several regions touch each block."""
        return np.diff(self.regions.indptr) > 1


class _MatrixEntries(NamedTuple):
    """Some entries of a term, with global dofs for rows and columns."""

    rows: Array
    columns: Array
    values: Array


_NO_ENTRIES = _MatrixEntries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def as_one_region(system: SeparatedSystem) -> Partition:
    """The partition without ports. Collective."""
    size = len(system.rows.own)
    dofs = np.arange(size)
    matrices, ghosts = own_terms(system)
    terms = [_region_term(number, matrix, size) for number, matrix in enumerate(matrices)]
    region = Region(
        block=0,
        ports={},
        dofs=dofs,
        interior_size=size,
        owned=slice(None),
        terms=terms,
        ghosts=ghosts,
    )
    return Partition([dofs], [region])


def own_terms(system: SeparatedSystem) -> tuple[list[Sparse], GhostExchange]:
    """This rank's rows of the operator's terms, and the exchange of their ghosts. Collective.

    The columns are the rank's own dofs, and then the ghosts.
    """
    ghosts = GhostExchange.of_entries(system.rows, system.rows.own, system.indices)
    if system.distribution is None:
        return system.own_rows.terms, ghosts
    shape = (ghosts.held_count, ghosts.size)
    terms = []
    for term in system.own_rows.terms:
        columns = ghosts.positions(term.indices)
        terms.append(Sparse((term.data, columns, term.indptr), shape))
    return terms, ghosts


def split(system: SeparatedSystem, touching: Sparse) -> Partition:
    """The partition in which global dof i lies in the regions of row i of ``touching``.

    Collective.
    """
    touching = _with_wide_ports(system, touching)
    labels = equal_supports(touching)
    if labels.max(initial=0) == 0:
        return as_one_region(system)

    blocks = _ordered_blocks(touching, labels)
    entries_by_region = _entries_by_region(system, blocks)
    block_dofs = _own_dofs_by_block(system, blocks)
    is_port = blocks.is_port
    owner_of_block = _first_columns(blocks.regions)

    regions = []
    for number, touched_blocks in enumerate(blocks.regions.T.tolil().rows):
        if not touched_blocks:
            continue
        ports = [block for block in touched_blocks if is_port[block]]
        interior = next((block for block in touched_blocks if not is_port[block]), None)
        if interior is None:  # a region so thin that all its dofs lie on ports
            interior = len(block_dofs)
            block_dofs.append(np.zeros(0, np.int64))

        interior_size = len(block_dofs[interior])
        dofs = join(block_dofs[block] for block in [interior, *ports])
        port_starts = interior_size + offsets([len(block_dofs[port]) for port in ports])
        spans = {port: slice(port_starts[i], port_starts[i + 1]) for i, port in enumerate(ports)}

        global_dofs = system.rows.own[dofs]
        owned = np.flatnonzero(owner_of_block[blocks.of_dof[global_dofs]] == number)
        entries = entries_by_region.pop(number, {})  # popped, to free them early
        terms, ghosts = _region_terms(system, global_dofs, interior_size, entries)
        regions.append(Region(interior, spans, dofs, interior_size, owned, terms, ghosts))
    return Partition(block_dofs, regions)


def _with_wide_ports(system: SeparatedSystem, touching: Sparse) -> Sparse:
    """Widen the ports until any two dofs that the matrix couples have a region in common.

    They have one already if they share a cell, but integrals over interior facets reach further.
    Collective.
    """
    pattern = system.interior
    size = pattern.shape[0]
    labels = equal_supports(touching)
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(pattern.indptr))
    crossing = np.flatnonzero(labels[rows] != labels[pattern.indices])
    lower_dofs = np.minimum(rows[crossing], pattern.indices[crossing])
    higher_dofs = np.maximum(rows[crossing], pattern.indices[crossing])

    common_regions = Sparse(touching[lower_dofs].multiply(touching[higher_dofs]))
    is_apart = np.diff(common_regions.indptr) == 0
    # Of two dofs that are apart, the higher one joins the regions of the lower one.
    joined = selection(higher_dofs[is_apart], size).T @ touching[lower_dofs[is_apart]]
    return Sparse(touching + summed_sparse(system.comm, Sparse(joined)))


def _ordered_blocks(touching: Sparse, labels: Array) -> _Blocks:
    """A block for each label of the dofs, in the reverse Cuthill-McKee order.

    Two blocks are neighbours if they share a region, for then the reduced matrix couples them.
    """
    _, first_dofs = np.unique(labels, return_index=True)
    regions_of_label = touching[first_dofs]
    neighbours = Sparse(regions_of_label @ regions_of_label.T)
    label_of_block = reverse_cuthill_mckee(neighbours, symmetric_mode=True)
    block_of_label = np.argsort(label_of_block)

    regions_of_block = regions_of_label[label_of_block]
    regions_of_block.sort_indices()
    return _Blocks(block_of_label[labels], regions_of_block)


def _own_dofs_by_block(system: SeparatedSystem, blocks: _Blocks) -> list[Array]:
    """This rank's dofs of each block, of which there may be none."""
    block_dofs = [np.zeros(0, np.int64)] * blocks.regions.shape[0]
    for block, dofs in grouped(blocks.of_dof[system.rows.own]):
        block_dofs[block] = dofs
    return block_dofs


def _entries_by_region(
    system: SeparatedSystem, blocks: _Blocks
) -> dict[int, dict[int, _MatrixEntries]]:
    """Give each entry of each term to one region. The keys are the region's and term's numbers."""
    by_region: dict[int, dict[int, _MatrixEntries]] = {}
    for number, term in enumerate(system.interior_terms):
        entries = term.tocoo()
        region_of_entry = _first_common_regions(
            blocks, blocks.of_dof[entries.row], blocks.of_dof[entries.col]
        )
        for region, places in grouped(region_of_entry):
            share = _MatrixEntries(entries.row[places], entries.col[places], entries.data[places])
            by_region.setdefault(region, {})[number] = share
    return by_region


def _first_common_regions(blocks: _Blocks, left: Array, right: Array) -> Array:
    """For each pair of a left and a right block, the first region that touches both."""
    regions = _first_columns(blocks.regions)[left]

    # Few pairs are of two different blocks, and far fewer of those are distinct.
    crossing = np.flatnonzero(left != right)
    block_count = blocks.regions.shape[0]
    pair_keys = left[crossing] * block_count + right[crossing]
    distinct_keys, pair_of_crossing = np.unique(pair_keys, return_inverse=True)
    distinct_left, distinct_right = np.divmod(distinct_keys, block_count)
    common = Sparse(blocks.regions[distinct_left].multiply(blocks.regions[distinct_right]))
    common.sort_indices()
    regions[crossing] = _first_columns(common)[pair_of_crossing]
    return regions


def _first_columns(matrix: Sparse) -> Array:
    """The column of the first entry in each row. No row may be empty."""
    return matrix.indices[matrix.indptr[:-1]]


def _region_terms(
    system: SeparatedSystem,
    global_dofs: Array,
    interior_size: int,
    entries_by_term: dict[int, _MatrixEntries],
) -> tuple[list[RegionTerm], GhostExchange]:
    """A region's terms from their entries, and the exchange of their ghosts. Collective."""
    read_dofs = join(entries.columns for entries in entries_by_term.values())
    ghosts = GhostExchange.of_entries(system.rows, global_dofs, read_dofs)
    shape = (ghosts.held_count, ghosts.size)

    # Projecting a term is collective, so a rank must list even those that it has no entries of.
    numbers_by_rank = system.comm.allgather(set(entries_by_term))
    terms = []
    for number in sorted(set().union(*numbers_by_rank)):
        entries = entries_by_term.get(number, _NO_ENTRIES)
        rows = ghosts.positions(entries.rows)
        columns = ghosts.positions(entries.columns)
        matrix = Sparse((entries.values, (rows, columns)), shape=shape)
        terms.append(_region_term(number, matrix, interior_size))
    return terms, ghosts


def _region_term(number: int, matrix: Sparse, interior_size: int) -> RegionTerm:
    """A term on all rows of its region, or on those alone that it reaches if they are few."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    if len(rows) > _FEW_ROWS * matrix.shape[0]:
        return RegionTerm(number, slice(None), slice(None), matrix)
    return RegionTerm(number, rows, rows[rows < interior_size], matrix[rows])
