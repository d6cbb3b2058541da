"""The two-level preconditioner: invert each pair's block, then correct on the coarse modes.

With the pairs' blocks B and orthonormal coarse modes Z, ``G = Z^T (I - B^-1 Sigma)`` and
``E = I - G Z``, it is ``P = (I + Z E^-1 G) B^-1``. G is a sum of one small matrix for each
placement, so a solve forms it from the parts' modes and never applies Sigma to do so.
"""

from typing import Any

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, blocks, from_entries, grouped, join, offsets, selection
from ..local.protocol import View
from ..structure.structure import Structure
from .arrangement import Arrangement, Group
from .coarse import CondensedCoarse, DenseCoarse, SparseCoarse, direct_solver
from .ghosts import Ghosted
from .pairs import Pair

_VERY_MANY = 1000  # placements


class _PairInverse:
    """``B^-1``. A pair that two ranks share is inverted by both, which saves an exchange."""

    def __init__(self, arrangement: Arrangement, pairs: list[Pair]) -> None:
        ends, _, kind = arrangement.pairs
        owned = arrangement.owned
        near = np.flatnonzero((arrangement.rank[ends] == arrangement.comm.rank).any(axis=1))
        # Pairs of one size that are too few for a matrix product go into one batched product.
        batches: dict[tuple[int, int, int], list[tuple[Array, Array]]] = {}
        for k, members in grouped(kind[near]):
            pair, starts = pairs[k], arrangement.start[ends[near[members]]]
            unknowns = np.hstack([starts[:, side, None] + pair.positions[side] for side in (0, 1)])
            arrays = pair.inverse if pair.update is None else pair.update
            own = len(members) > 6 or arrays.size > 128**2
            key = (len(pair.inverse), arrays.size, k if own else -arrays.ndim)
            batches.setdefault(key, []).append((arrays, unknowns))
        numbers = join(unknowns for batch in batches.values() for _, unknowns in batch)
        self._ghosted = Ghosted(arrangement.comm, owned.start, owned.stop, numbers)
        self._take = self._ghosted.local(numbers)
        # Fixed dofs belong to no pair, and read the zero at the end.
        self._in, self._out = np.zeros(len(numbers)), np.zeros(len(numbers) + 1)
        put = np.full(len(self._ghosted.array), len(numbers))
        put[self._take] = np.arange(len(numbers))
        self._put = put[: owned.stop - owned.start]
        self._products: list[tuple[list[Array], Array, Array]] = []
        start = 0
        for (size, _, k), batch in batches.items():
            span = slice(start, start + sum(unknowns.size for _, unknowns in batch))
            start = span.stop
            stack = np.array(
                [a for a, unknowns in batch for _ in unknowns[: 1 if k >= 0 else None]]
            )
            factors = [stack.swapaxes(1, 2)]
            if stack.ndim == 4:
                factors = [stack[:, 1], stack[:, 0].swapaxes(1, 2)]
            given, result = (
                array[span].reshape(len(stack), -1, size) for array in (self._in, self._out)
            )
            self._products.append(([factor.copy() for factor in factors], given, result))

    def apply(self, x: Array, out: Array, transpose: bool) -> None:
        self._ghosted.extend(x).take(self._take, out=self._in, mode="clip")
        for factors, given, result in self._products:
            if transpose:
                factors = [factor.swapaxes(1, 2) for factor in factors[::-1]]
            if len(factors) == 1:
                np.matmul(given, factors[0], out=result)
            else:
                np.add(given @ factors[0] @ factors[1], given, out=result)
        self._out.take(self._put, out=out, mode="clip")


class _Elements:
    """One group's share of G and of E.

    Attributes:
        numbers: The coarse unknowns of each placement, ``(n, k)``, padded with -1.
        matrices: Its rows of G, ``(n, k, c)``.
        classes: For each run of like placements: the run, the view that gives those rows, and
            the ``(c, k)`` coarse modes on its interface dofs.
    """

    def __init__(
        self,
        structure: Structure,
        arrangement: Arrangement,
        pairs: list[Pair],
        group: Group,
        first: Array,
    ) -> None:
        roles, adjacent = (table[group.members] for table in arrangement.sides)
        solver = structure.parts[group.part].solver
        sizes = np.array([pair.modes.shape[1] for pair in pairs] + [0])
        most = int(sizes[roles // 2].sum(axis=1).max())
        self.numbers = np.full((len(group.members), most), -1)
        self.matrices = np.zeros((len(group.members), most, group.width))
        self.classes: list[tuple[slice, View, Array]] = []
        for run in group.classes:
            rows, modes, k = [], np.zeros((group.width, most)), 0
            for slot, role in enumerate(roles[run.start][roles[run.start] >= 0]):
                pair, side = pairs[role // 2], role % 2
                span = slice(k, k + pair.modes.shape[1])
                k = span.stop
                self.numbers[run, span] = first[adjacent[run, slot], None] + np.arange(
                    k - span.start
                )
                modes[pair.positions[side], span] = pair.modes[pair.side(side)]
                tested = pair.modes.T @ pair.inverse
                own = selection(solver.dofs.interface[pair.positions[side]], solver.dofs.size)
                rows.append(Sparse((pair.modes.T - tested)[:, pair.side(side)]) @ own)
                if pair.links[1 - side] >= 0:
                    given = structure.links.restrictions[pair.links[1 - side]].weights
                    rows[-1] += Sparse(tested[:, pair.side(1 - side)]) @ given
            padded = scipy.sparse.vstack([*rows, Sparse((most - k, solver.dofs.size))], "csr")
            self.classes.append((run, solver.view(padded), modes))

    def bind(self, state: Any, entries: Array) -> None:
        """Form the rows of G, and write the entries of ``G Z``."""
        count, most, width = self.matrices.shape
        flat, out = self.matrices.reshape(count * most, width), entries.reshape(count * most, most)
        for run, view, modes in self.classes if most else ():
            view.matrices(state, run, self.matrices[run])
            rows = slice(run.start * most, run.stop * most)
            flat[rows].dot(modes, out[rows])


class TwoLevel:
    """Acts on this rank's share of the interface vector. Every call is collective."""

    def __init__(self, structure: Structure, arrangement: Arrangement, pairs: list[Pair]) -> None:
        comm, self._groups = arrangement.comm, arrangement.groups
        self._inverse = _PairInverse(arrangement, pairs)
        ends, _, kind = arrangement.pairs
        sizes = np.array([pair.modes.shape[1] for pair in pairs], np.int64)[kind]
        owner = arrangement.rank[ends].min(axis=1)
        order = np.argsort(owner, kind="stable")
        first = np.empty(len(kind), np.int64)
        first[order] = offsets(sizes[order])[:-1]
        share = arrangement.share(np.bincount(owner, sizes, comm.size))
        self.size = int(sizes.sum())

        self._elements = [_Elements(structure, arrangement, pairs, g, first) for g in self._groups]
        numbers = join(e.numbers for e in self._elements)
        self._coarse = Ghosted(comm, share.start, share.stop, numbers[numbers >= 0])
        self._slots = np.where(numbers < 0, len(self._coarse.array), self._coarse.local(numbers))
        self._tested = np.zeros(len(numbers))
        self._blocks = blocks(self._tested, [(*e.numbers.shape, 1) for e in self._elements])
        self._smoothed = np.zeros(arrangement.owned.stop - arrangement.owned.start)
        self._modes = self._prolongation(len(self._smoothed))
        self._modes_transposed = self._modes.T
        self._products = [
            _product(e.matrices, group.block(self._smoothed), block[:, :, 0])
            for group, e, block in zip(self._groups, self._elements, self._blocks, strict=True)
        ]

        # The matrix is assembled as -E: the placements' blocks, then minus the identity.
        shapes = [(*e.numbers.shape, e.numbers.shape[1]) for e in self._elements]
        diagonal = np.arange(share.start, share.stop)
        numbered = [e.numbers for e in self._elements]
        rows = join([*(np.repeat(n, n.shape[1], axis=1) for n in numbered), diagonal])
        columns = join([*(np.tile(n, n.shape[1]) for n in numbered), diagonal])
        self._entries = np.full(len(rows), -1.0)
        self._entry_blocks = blocks(self._entries, shapes)
        self._solver: DenseCoarse | SparseCoarse | CondensedCoarse
        if len(arrangement.rank) >= _VERY_MANY and self.size <= 6 * len(arrangement.rank):
            owners = [
                np.repeat(group.members, n.shape[1] ** 2)
                for group, n in zip(self._groups, numbered, strict=True)
            ]
            self._solver = CondensedCoarse(
                comm,
                share,
                arrangement.clusters(),
                np.repeat(ends[order], sizes[order], axis=0),
                rows,
                columns,
                join([*owners, np.full(len(diagonal), -1)]),
            )
        else:
            self._solver = direct_solver(comm, share, self.size, rows, columns)
        self._usable = False

    def _prolongation(self, size: int) -> Sparse:
        """Z, from the coarse unknowns that this rank sees to its interface dofs."""
        rows, columns, values = [], [], []
        for group, elements in zip(self._groups, self._elements, strict=True):
            for run, _, modes in elements.classes:
                dof, mode = np.nonzero(modes)
                starts = group.span.start + group.width * np.arange(run.start, run.stop)
                rows.append(starts[:, None] + dof)
                columns.append(self._coarse.local(elements.numbers[run])[:, mode])
                values.append(np.tile(modes[dof, mode], len(starts)))
        return from_entries(rows, columns, values, (size, len(self._coarse.array)))

    def bind(self, states: list[Any]) -> None:
        """Set the parameter values: form G, and factorise E."""
        for elements, state, entries in zip(
            self._elements, states, self._entry_blocks, strict=True
        ):
            elements.bind(state, entries)
        # Should E be singular, the pairs' blocks alone are still a sound preconditioner.
        self._usable = self.size > 0 and self._solver.factorise(self._entries)

    def apply(self, x: Array, out: Array) -> None:
        """``out = P x``."""
        self._inverse.apply(x, self._smoothed, False)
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
        self._inverse.apply(x, out, True)


def _product(matrices: Array, vectors: Array, out: Array) -> tuple[Any, Array, Array, Array]:
    """The cheapest NumPy call for ``out[p] = matrices[p] @ vectors[p]``, and its arguments."""
    if len(matrices) == 1:
        return np.dot, matrices[0], vectors[0], out[0]
    return np.matmul, matrices, vectors[:, :, None], out[:, :, None]
