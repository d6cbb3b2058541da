"""The two-level Schwarz preconditioner: invert each pair's block, then correct on a coarse space.

With the pairs' blocks B and orthonormal coarse modes Z, ``G = Z^T (I - B^-1 Sigma)`` and
``E = I - G Z``, it is ``P = (I + Z E^-1 G) B^-1``. G is a sum of one small matrix for each
placement, as a stiffness matrix is a sum over elements. So a solve forms it from the parts' modes,
and never applies Sigma to do so.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...base.arrays import Array, Sparse, blocks, from_entries, join, offsets
from ...pgd.protocol import View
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
_SHARING = 4  # placements to a run from which one matrix for the run repays its own call of NumPy


class _Run(NamedTuple):
    """Placements of a group that have like surroundings, and so the same rows of G.

    Attributes:
        members: Their places in the group.
        view: Gives those rows.
        modes: The coarse modes on their interface dofs, ``(c, k)``.
        matrices: Those rows, ``(n, k, c)``. If no parameter changes them, n is 1.
    """

    members: slice
    view: View
    modes: Array
    matrices: Array


class _Elements:
    """One group's share of G and of E.

    Attributes:
        numbers: The coarse unknowns of each placement, ``(n, k)``, padded with -1.
        runs: Its placements, by their surroundings.
        stacks: Some of its placements with their rows of G, for each call that applies those.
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
        self.runs: list[_Run] = []
        count = len(group.members)
        shared = not part.solver.dofs.parameters and count >= _SHARING * len(group.classes)
        stored = np.zeros((len(group.classes) if shared else count, most, group.width))
        for number, members in enumerate(group.classes):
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
            matrices = stored[number : number + 1] if shared else stored[members]
            self.runs.append(_Run(members, view, modes, matrices))
        by_run = [(run.members, run.matrices) for run in self.runs]
        self.stacks = by_run if shared else [(slice(None), stored)]

    def set_up(self, state: Any, entries: Array) -> None:
        """Form the rows of G, and write the entries of ``G Z``."""
        for members, view, modes, matrices in self.runs if entries.size else ():
            count, most, width = matrices.shape
            view.matrices(state, slice(members.start, members.start + count), matrices)
            entries[members] = matrices.reshape(-1, width).dot(modes).reshape(count, most, most)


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
            _product(matrices, group.block(self._smoothed)[members], block[members, :, 0])
            for group, elements, block in zip(
                self._groups, self._elements, self._blocks, strict=True
            )
            for members, matrices in elements.stacks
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
            for members, _, modes, _ in elements.runs:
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
        for product, left, right, tested in self._products:
            product(left, right, tested)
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
                for members, matrices in elements.stacks:
                    group.block(x)[members] -= (block[members].swapaxes(1, 2) @ matrices)[:, 0]
        self._smoother.apply(x, out, True)


def _product(matrices: Array, vectors: Array, out: Array) -> tuple[Any, Array, Array, Array]:
    """The cheapest NumPy call for ``out[p] = matrices[p] @ vectors[p]``, and its arguments."""
    if len(matrices) == 1:
        return np.dot, vectors, matrices[0].T, out
    return np.matmul, matrices, vectors[:, :, None], out[:, :, None]
