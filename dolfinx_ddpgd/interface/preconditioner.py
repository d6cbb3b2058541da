"""The two-level Schwarz preconditioner: invert each pair's block, then correct on a coarse space.

With the pairs' blocks B and orthonormal coarse modes Z, ``G = Z^T (I - B^-1 Sigma)`` and
``E = I - G Z``, it is ``P = (I + Z E^-1 G) B^-1``. G is a sum of one small matrix for each
placement, as a stiffness matrix is a sum over elements. So a solve forms it from the parts' modes,
and never applies Sigma to do so.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, blocks, from_entries, join, offsets
from ..local.protocol import View
from ..structure.structure import Structure
from .coarse import CoarseSolver, Pattern, direct_solver
from .dissection import DissectedCoarse
from .distribution import Distribution, Group
from .ghosts import Ghosted
from .pairs import Pair, rows_of_g
from .smoother import PairSmoother

# MUMPS pays a fixed price for each front. With this many placements, and so few coarse unknowns
# to each, that price dominates, and batched nested dissection is faster.
_MANY_PLACEMENTS, _FEW_UNKNOWNS = 1000, 6


class _Run(NamedTuple):
    """Placements of a group that have like surroundings, and so the same rows of G.

    Attributes:
        members: Their places in the group.
        view: Gives those rows.
        modes: The coarse modes on their interface dofs, ``(c, k)``.
    """

    members: slice
    view: View
    modes: Array


class _Elements:
    """One group's share of G and of E.

    Attributes:
        numbers: The coarse unknowns of each placement, ``(n, k)``, padded with -1.
        matrices: Its rows of G, ``(n, k, c)``.
        runs: Its placements, by their surroundings.
    """

    def __init__(
        self,
        structure: Structure,
        distribution: Distribution,
        pairs: list[Pair],
        group: Group,
        first_unknown: Array,
    ) -> None:
        roles, own_pairs = (table[group.members] for table in distribution.sides)
        part = structure.parts[group.part]
        sizes = np.array([pair.modes.shape[1] for pair in pairs] + [0])  # the padding, -1, has none
        most = int(sizes[roles // 2].sum(axis=1).max())
        self.numbers = np.full((len(group.members), most), -1)
        self.matrices = np.zeros((len(group.members), most, group.width))
        self.runs: list[_Run] = []
        for members in group.classes:
            rows, modes, used = [], np.zeros((group.width, most)), 0
            shared_roles = roles[members.start]
            for slot, role in enumerate(shared_roles[shared_roles >= 0]):
                kind, side = divmod(role, 2)
                pair, span = pairs[kind], slice(used, used + sizes[kind])
                first = first_unknown[own_pairs[members, slot], None]
                self.numbers[members, span] = first + np.arange(sizes[kind])
                modes[pair.positions[side], span] = pair.modes[pair.side(side)]
                rows.append(rows_of_g(structure, part, pair, side))
                used = span.stop
            padding = Sparse((most - used, part.readable))
            view = part.coupling_view(scipy.sparse.vstack([*rows, padding], "csr"))
            self.runs.append(_Run(members, view, modes))

    def set_up(self, state: Any, entries: Array) -> None:
        """Form the rows of G, and write the entries of ``G Z``."""
        count, most, width = self.matrices.shape
        flat = self.matrices.reshape(count * most, width)
        rows_of_gz = entries.reshape(count * most, most)
        for members, view, modes in self.runs if most else ():
            view.matrices(state, members, self.matrices[members])
            rows = slice(members.start * most, members.stop * most)
            flat[rows].dot(modes, rows_of_gz[rows])


class TwoLevel:
    """Acts on this rank's share of the interface vector. Every call is collective."""

    def __init__(self, structure: Structure, distribution: Distribution, pairs: list[Pair]) -> None:
        comm, self._groups = distribution.comm, distribution.groups
        self._smoother = PairSmoother(distribution, pairs)

        # A pair's coarse unknowns belong to the lower of its two ranks, and are numbered by rank.
        ends = distribution.pairs.ends
        sizes = np.array([pair.modes.shape[1] for pair in pairs], np.int64)[distribution.pairs.kind]
        owner = distribution.rank[ends].min(axis=1)
        by_rank = np.argsort(owner, kind="stable")
        first_unknown = np.empty(len(ends), np.int64)
        first_unknown[by_rank] = offsets(sizes[by_rank])[:-1]
        share = distribution.share(np.bincount(owner, sizes, comm.size))
        self.size = int(sizes.sum())

        # G x is formed placement by placement, and summed; padding goes to a slot at the end.
        self._elements = [
            _Elements(structure, distribution, pairs, g, first_unknown) for g in self._groups
        ]
        numbers = join(elements.numbers for elements in self._elements)
        self._coarse = Ghosted(comm, share.start, share.stop, numbers[numbers >= 0])
        self._slots = np.where(numbers < 0, len(self._coarse.array), self._coarse.local(numbers))
        self._tested = np.zeros(len(numbers))
        self._blocks = blocks(self._tested, [(*e.numbers.shape, 1) for e in self._elements])
        self._smoothed = np.zeros(distribution.owned.stop - distribution.owned.start)
        self._products = [
            _product(elements.matrices, group.block(self._smoothed), block[:, :, 0])
            for group, elements, block in zip(
                self._groups, self._elements, self._blocks, strict=True
            )
        ]
        self._modes = self._prolongation(len(self._smoothed))
        self._modes_transposed = self._modes.T

        # The matrix is assembled as -E: the placements' blocks of G Z, then minus the identity.
        numbered = [elements.numbers for elements in self._elements]
        members = [group.members for group in self._groups]
        pattern = Pattern.of_blocks(numbered, numbered, members, np.arange(share.start, share.stop))
        self._entries = np.full(len(pattern.rows), -1.0)
        self._entry_blocks = blocks(self._entries, [(*n.shape, n.shape[1]) for n in numbered])
        placements = len(distribution.rank)
        self._solver: CoarseSolver
        if placements >= _MANY_PLACEMENTS and self.size <= _FEW_UNKNOWNS * placements:
            sharing = np.repeat(ends[by_rank], sizes[by_rank], axis=0)
            self._solver = DissectedCoarse(comm, share, distribution.clusters(), sharing, pattern)
        else:
            self._solver = direct_solver(comm, share, self.size, pattern)
        self._usable = False

    def _prolongation(self, size: int) -> Sparse:
        """Z, from the coarse unknowns that this rank sees to its interface dofs."""
        rows, columns, values = [], [], []
        for group, elements in zip(self._groups, self._elements, strict=True):
            for members, _, modes in elements.runs:
                dof, mode = np.nonzero(modes)
                starts = group.span.start + group.width * np.arange(members.start, members.stop)
                rows.append(starts[:, None] + dof)
                columns.append(self._coarse.local(elements.numbers[members])[:, mode])
                values.append(np.tile(modes[dof, mode], len(starts)))
        return from_entries(rows, columns, values, (size, len(self._coarse.array)))

    def set_up(self, states: list[Any]) -> None:
        """For one system: form G, and factorise E."""
        for elements, state, entries in zip(
            self._elements, states, self._entry_blocks, strict=True
        ):
            elements.set_up(state, entries)
        # Should E be singular, the pairs' blocks alone are still a sound preconditioner.
        self._usable = self.size > 0 and self._solver.factorise(self._entries)

    def apply(self, x: Array, out: Array) -> None:
        """``out = P x``."""
        self._smoother.apply(x, self._smoothed, False)
        if not self._usable:
            out[:] = self._smoothed
            return
        for product, matrices, smoothed, tested in self._products:
            product(matrices, smoothed, tested)
        tested = np.bincount(self._slots, self._tested, len(self._coarse.array) + 1)[:-1]
        correction = self._solver.solve(self._coarse.collect(tested), False)
        np.subtract(self._smoothed, self._modes @ self._coarse.extend(correction), out=out)

    def apply_transpose(self, x: Array, out: Array) -> None:
        """``out = P^T x``."""
        x = x.copy()
        if self._usable:
            correction = self._solver.solve(self._coarse.collect(self._modes_transposed @ x), True)
            self._tested[:] = np.append(self._coarse.extend(correction), 0.0)[self._slots]
            for group, elements, block in zip(
                self._groups, self._elements, self._blocks, strict=True
            ):
                group.block(x)[:] -= np.matmul(block.transpose(0, 2, 1), elements.matrices)[:, 0]
        self._smoother.apply(x, out, True)


def _product(matrices: Array, vectors: Array, out: Array) -> tuple[Any, Array, Array, Array]:
    """The cheapest NumPy call for ``out[p] = matrices[p] @ vectors[p]``, and its arguments."""
    if len(matrices) == 1:
        return np.dot, matrices[0], vectors[0], out[0]
    return np.matmul, matrices, vectors[:, :, None], out[:, :, None]
