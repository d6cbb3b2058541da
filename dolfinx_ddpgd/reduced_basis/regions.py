"""Splitting the free dofs into the interiors of regions and the ports at which they meet.

Every rank knows every region and port, and has its own dofs of each. A dof is named by its place
among the rank's own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base.arrays import Array, Sparse, equal_supports, grouped, join, offsets, selection
from ..base.parallel import summed_sparse
from ..base.rows import Halo
from ..problem.system import SeparatedSystem


class Term(NamedTuple):
    """A region's share of the operator term ``number``, on those of its rows that it reaches."""

    number: int
    rows: Array | slice
    matrix: Sparse


class _Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array


@dataclass(frozen=True)
class Region:
    """A region with its ports. The terms of all regions add up to those of the problem.

    Attributes:
        block: The block that is its interior.
        ports: The blocks on its border, each with its place in ``dofs``.
        dofs: Its interior dofs, then those of its ports.
        interior: How many of them are interior.
        owned: The places in ``dofs`` for which it speaks: a shared dof is one region's.
        terms: Its shares of the operator's terms. Their rows are those of ``dofs``.
        halo: Their columns.
    """

    block: int
    ports: dict[int, slice]
    dofs: Array
    interior: int
    owned: Array | slice
    terms: list[Term]
    halo: Halo


@dataclass(frozen=True)
class Partition:
    """Blocks of dofs that get modes of their own: interiors, and ports.

    A port is the set of dofs that the same two or more regions touch: a face, an edge or a
    corner. Blocks are numbered so that the reduced matrix has a narrow band.
    """

    blocks: list[Array]
    regions: list[Region]

    @property
    def ports(self) -> list[int]:
        """The blocks that are ports."""
        return sorted({port for region in self.regions for port in region.ports})


def as_one_region(system: SeparatedSystem) -> Partition:
    """The partition without ports."""
    own = system.rows.own
    dofs, halo = np.arange(len(own)), Halo(system.rows, own, system.indices)
    terms = [_term(q, matrix) for q, matrix in enumerate(own_terms(system, halo))]
    return Partition([dofs], [Region(0, {}, dofs, len(dofs), slice(None), terms, halo)])


def own_terms(system: SeparatedSystem, halo: Halo) -> list[Sparse]:
    """This rank's rows of the operator's terms, with the columns of ``halo``."""
    terms = system.own_rows.terms
    if system.distribution is None:
        return terms
    place, shape = _places(halo, system.shape[0]), (len(system.rows.own), len(halo.entries))
    return [Sparse((term.data, place[term.indices], term.indptr), shape) for term in terms]


def _places(halo: Halo, size: int) -> Array:
    place = np.empty(size, np.int32)
    place[halo.entries] = np.arange(len(halo.entries))
    return place


def split(system: SeparatedSystem, touching: Sparse) -> Partition:
    """The partition in which free dof i lies in the regions of row i of ``touching``."""
    touching = _closed(system, touching)
    group = equal_supports(touching)
    members = [dofs for _, dofs in grouped(group)]
    if len(members) < 2:
        return as_one_region(system)
    meets = touching[[dofs[0] for dofs in members]]
    order = reverse_cuthill_mckee(Sparse(meets @ meets.T), symmetric_mode=True)
    blocks, meets, group = [members[g] for g in order], meets[order], np.argsort(order)[group]
    meets.sort_indices()
    is_port, owner = np.diff(meets.indptr) > 1, meets.indices[meets.indptr[:-1]]
    shares, own = _shared_entries(system, group, meets), system.rows.own
    blocks = [own.searchsorted(b[system.rows.owner[b] == system.comm.rank]) for b in blocks]
    regions = []
    for r, touched in enumerate(meets.T.tolil().rows):
        if not touched:
            continue
        inside = [b for b in touched if not is_port[b]]
        if not inside:  # a region so thin that all its dofs lie on ports
            inside = [len(blocks)]
            blocks.append(np.zeros(0, np.int64))
        ports = [b for b in touched if is_port[b]]
        ends = offsets([len(blocks[b]) for b in inside + ports])
        spans = {b: slice(ends[i], ends[i + 1]) for i, b in enumerate(ports, 1)}
        dofs = join(blocks[b] for b in inside + ports)
        terms, halo = _terms_of_region(system, own[dofs], shares.pop(r, {}))
        owned = np.flatnonzero(owner[group[own[dofs]]] == r)
        regions.append(Region(inside[0], spans, dofs, int(ends[1]), owned, terms, halo))
    return Partition(blocks, regions)


def _terms_of_region(
    system: SeparatedSystem, held: Array, entries: dict[int, _Entries]
) -> tuple[list[Term], Halo]:
    """A region's terms from their entries. All ranks list the same terms."""
    halo = Halo(system.rows, held, join(some.columns for some in entries.values()))
    place, terms = _places(halo, system.shape[0]), []
    for q in sorted(set().union(*system.comm.allgather(set(entries)))):
        rows, columns, values = entries.get(q, (held[:0], held[:0], np.zeros(0)))
        shape = len(held), len(halo.entries)
        terms.append(_term(q, Sparse((values, (place[rows], place[columns])), shape=shape)))
    return terms, halo


def _closed(system: SeparatedSystem, touching: Sparse) -> Sparse:
    """Widen the ports until any two dofs that the matrix couples have a region in common.

    They have already if they share a cell; integrals over interior facets reach further.
    """
    pattern = system.interior
    group = equal_supports(touching)
    rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
    crossing = np.flatnonzero(group[rows] != group[pattern.indices])
    ends = rows[crossing], pattern.indices[crossing]
    first, second = np.minimum(*ends), np.maximum(*ends)
    apart = np.diff(Sparse(touching[first].multiply(touching[second])).indptr) == 0
    reach = selection(second[apart], pattern.shape[0]).T @ touching[first[apart]]
    return Sparse(touching + summed_sparse(system.comm, Sparse(reach)))


def _shared_entries(
    system: SeparatedSystem, group: Array, meets: Sparse
) -> dict[int, dict[int, _Entries]]:
    """Give each entry of each term to one region that holds both its row and its column."""
    shares: dict[int, dict[int, _Entries]] = {}
    count = meets.shape[0]
    for q, term in enumerate(system.interior_terms):
        entries = term.tocoo()
        left, right = group[entries.row], group[entries.col]
        region = meets.indices[meets.indptr[left]]
        crossing = np.flatnonzero(left != right)
        pairs, pair = np.unique(left[crossing] * count + right[crossing], return_inverse=True)
        common = Sparse(meets[pairs // count].multiply(meets[pairs % count]))
        common.sort_indices()
        region[crossing] = common.indices[common.indptr[:-1]][pair]
        for r, at in grouped(region):
            found = _Entries(entries.row[at], entries.col[at], entries.data[at])
            shares.setdefault(r, {})[q] = found
    return shares


def _term(number: int, matrix: Sparse) -> Term:
    rows = np.flatnonzero(np.diff(matrix.indptr))
    # Picking out rows of a basis copies them, which pays only if they are few.
    if 8 * len(rows) > matrix.shape[0]:
        return Term(number, slice(None), matrix)
    return Term(number, rows, matrix[rows])
