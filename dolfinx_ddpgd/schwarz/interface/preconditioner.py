"""The two-level preconditioner: invert each pair's block, then correct on a coarse space.

This is not in the paper. With the pairs' blocks D and the orthonormal coarse modes Z,

    G = Z^T (I - D^-1 Sigma),    E = I - G Z,    P = (I + Z E^-1 G) D^-1.

Here is why. The first level guesses ``y = D^-1 b`` for the system ``D^-1 Sigma x = y``, and leaves
the residual ``(I - D^-1 Sigma) y``. Galerkin's method on the span of Z has the matrix
``Z^T D^-1 Sigma Z = E`` and the right-hand side ``G y``, so it corrects y by ``Z E^-1 G y``.

G is a sum of one small matrix for each placement, as a stiffness matrix is a sum over elements. So
a solve forms G from the parts' modes, and never applies Sigma to do so.

E is the coarse matrix here, and not the paper's extension operator.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...base.arrays import Array, Sparse, blocks, from_entries, join
from ...base.ghosts import GhostExchange
from ...linalg.solver import LinearSolver
from ...pgd.protocol import LocalState, View
from .coarse import Pattern, direct_solver
from .coarse_space import AnalysedPair
from .dissection import DissectedCoarse
from .distribution import BlockNumbering, Distribution, PartGroup
from .pairing import Role
from .pairs import rows_of_t
from .products import PADDING, prepared_product, stack_padded
from .smoother import PairSmoother

# MUMPS pays a fixed price for each front. With many placements, and few coarse unknowns to each,
# that price dominates, and batched nested dissection is faster.
_MANY_PLACEMENTS = 1000
_FEW_UNKNOWNS = 6  # to a placement

_LONG_RUN = 4  # placements from which one matrix for a whole run repays its own call of NumPy


class _RunOfG(NamedTuple):
    """Placements of one part that have the same surroundings, and so the same functionals in G.

    Attributes:
        members: Their places in their group.
        view: The view of the part whose matrices are a placement's share of G.
        modes: Z on a placement's c interface dofs and its k coarse unknowns, ``(c, k)``.
        matrices: The placements' shares of G, ``(n, k, c)``; n is 1 if they use the same one.
    """

    members: slice
    view: View
    modes: Array
    matrices: Array


class _StackOfG(NamedTuple):
    """Placements of a group whose shares of G one call of NumPy applies."""

    members: slice
    matrices: Array


class _GroupOfG:
    """The shares of G and of ``G Z`` that this rank's n placements of one part have.

    All are padded to the same number k of coarse unknowns.

    Attributes:
        group: The placements.
        unknowns: The coarse unknowns of all pairs of each placement, ``(n, k)``.
        runs: The placements, by their surroundings.
        stacks: The placements, by the call that applies their matrices.
    """

    def __init__(
        self,
        distribution: Distribution,
        group: PartGroup,
        pairs: list[AnalysedPair],
        coarse: BlockNumbering,
    ) -> None:
        self.group = group
        self._structure = distribution.structure
        self._part = self._structure.parts[group.part]
        self._pairs = pairs
        self.unknowns = _padded_unknowns(distribution, group, coarse)
        count, self._padded_size = self.unknowns.shape

        # Without parameters, all placements of a run have the same matrix.
        is_constant = not self._part.solver.dofs.parameters
        one_for_each_run = is_constant and count >= _LONG_RUN * len(group.runs)
        stored_count = len(group.runs) if one_for_each_run else count
        stored = np.zeros((stored_count, self._padded_size, group.width))

        self.runs: list[_RunOfG] = []
        for index, members in enumerate(group.runs):
            roles = distribution.pairing.roles_of(group.members[members.start])
            matrices = stored[index : index + 1] if one_for_each_run else stored[members]
            self.runs.append(_RunOfG(members, self._view(roles), self._modes(roles), matrices))

        if one_for_each_run:
            self.stacks = [_StackOfG(run.members, run.matrices) for run in self.runs]
        else:
            self.stacks = [_StackOfG(slice(None), stored)]

    def form(self, state: LocalState, blocks_of_gz: Array) -> None:
        """Evaluate the placements' shares of G, and write their ``(n, k, k)`` blocks of ``G Z``."""
        if not blocks_of_gz.size:
            return
        for members, view, modes, matrices in self.runs:
            count, size, width = matrices.shape
            view.matrices(state, slice(members.start, members.start + count), matrices)
            all_rows = matrices.reshape(count * size, width)
            blocks_of_gz[members] = all_rows.dot(modes).reshape(count, size, size)

    def _view(self, roles: list[Role]) -> View:
        """The view whose matrix is the share of G of a placement with these roles."""
        rows = []
        for kind, side in roles:
            pair = self._pairs[kind]
            rows.append(rows_of_t(self._structure, self._part, pair.block, side, pair.coarse_modes))
        used = sum(self._pairs[role.kind].coarse_size for role in roles)
        rows.append(Sparse((self._padded_size - used, self._part.readable)))
        return self._part.coupling_view(scipy.sparse.vstack(rows, "csr"))

    def _modes(self, roles: list[Role]) -> Array:
        """Z on the interface dofs of a placement with these roles, ``(c, k)``."""
        modes = np.zeros((self.group.width, self._padded_size))
        first = 0
        for kind, side in roles:
            pair = self._pairs[kind]
            columns = slice(first, first + pair.coarse_size)
            on_this_side = pair.coarse_modes[pair.block.unknowns_of(side)]
            modes[pair.block.positions[side], columns] = on_this_side
            first = columns.stop
        return modes


class TwoLevel:
    """The preconditioner P, on this rank's share of the interface vector. Every call is collective.

    Args:
        distribution: The placements' ranks.
        pairs: The block and the coarse modes of each kind of pair.
    """

    def __init__(self, distribution: Distribution, pairs: list[AnalysedPair]) -> None:
        self._smoother = PairSmoother(distribution, pairs)
        self._smoothed = np.zeros(distribution.interface.owned_size)

        coarse_sizes = np.array([pair.coarse_size for pair in pairs], np.int64)
        coarse = distribution.number_by_pair(coarse_sizes)
        self._coarse_size = coarse.size
        self._groups_of_g = [
            _GroupOfG(distribution, group, pairs, coarse) for group in distribution.groups
        ]
        tables = [of_group.unknowns for of_group in self._groups_of_g]
        unknowns = join(tables)
        is_padding = unknowns == PADDING
        self._exchange = GhostExchange.of_range(
            distribution.comm, coarse.owned, unknowns[~is_padding]
        )
        self._z = self._assemble_z()
        self._z_transposed = self._z.T

        # Each placement writes its terms of G y into one buffer, which is then summed by coarse
        # unknown. The padding is summed into one further entry, which is dropped.
        self._terms = np.zeros(len(unknowns))
        self._term_blocks = blocks(self._terms, [table.shape for table in tables])
        positions = self._exchange.positions(unknowns)
        self._term_positions = np.where(is_padding, self._exchange.size, positions)
        self._products = []
        for of_group, terms in zip(self._groups_of_g, self._term_blocks, strict=True):
            smoothed = of_group.group.block(self._smoothed)
            for members, matrices in of_group.stacks:
                self._products.append(prepared_product(matrices, smoothed[members], terms[members]))

        # The coarse matrix is assembled as -E = G Z - I, so that no block has to be negated. Its
        # entries are the placements' blocks of G Z, and then a -1 for each coarse unknown.
        placements = [group.members for group in distribution.groups]
        diagonal = np.arange(coarse.owned.start, coarse.owned.stop)
        pattern = Pattern.of_blocks(tables, tables, placements, diagonal)
        self._entries = np.full(len(pattern.rows), -1.0)
        table_shapes = [table.shape for table in tables]
        block_shapes = [(count, size, size) for count, size in table_shapes]
        self._blocks_of_gz = blocks(self._entries, block_shapes)
        self._minus_e = _coarse_solver(distribution, coarse, pattern)
        self._has_coarse_level = False

    def set_up(self, states: list[LocalState]) -> None:
        """Form G and factorise E, for the system whose groups have these states."""
        for of_group, state, blocks_of_gz in zip(
            self._groups_of_g, states, self._blocks_of_gz, strict=True
        ):
            of_group.form(state, blocks_of_gz)
        # Should E be singular, the pairs' blocks alone are still a sound preconditioner.
        self._has_coarse_level = self._coarse_size > 0 and self._minus_e.update(self._entries)

    def apply(self, x: Array, out: Array) -> None:
        """``out = P x = y + Z E^-1 G y``, with ``y = D^-1 x``."""
        self._smoother.apply(x, self._smoothed)
        if not self._has_coarse_level:
            out[:] = self._smoothed
            return
        minus_amplitudes = self._minus_e.solve(self._g_times_smoothed(), False)
        minus_correction = self._z @ self._exchange.extend(minus_amplitudes)
        np.subtract(self._smoothed, minus_correction, out=out)

    def apply_transpose(self, x: Array, out: Array) -> None:
        """``out = P^T x = D^-T (x + G^T E^-T Z^T x)``."""
        corrected = x.copy()
        if self._has_coarse_level:
            coarse_rhs = self._exchange.collect(self._z_transposed @ x)
            minus_amplitudes = self._minus_e.solve(coarse_rhs, True)
            self._subtract_g_transposed(minus_amplitudes, corrected)
        self._smoother.apply(corrected, out, transpose=True)

    def _g_times_smoothed(self) -> Array:
        """This rank's share of ``G y``, for the y that the smoother wrote last."""
        for product in self._products:
            product()
        size = self._exchange.size
        sums = np.bincount(self._term_positions, self._terms, size + 1)
        return self._exchange.collect(sums[:size])

    def _subtract_g_transposed(self, amplitudes: Array, vector: Array) -> None:
        """``vector -= G^T amplitudes``."""
        with_padding = np.append(self._exchange.extend(amplitudes), 0.0)
        self._terms[:] = with_padding[self._term_positions]
        for of_group, terms in zip(self._groups_of_g, self._term_blocks, strict=True):
            block = of_group.group.block(vector)
            for members, matrices in of_group.stacks:
                rows = terms[members, None, :] @ matrices
                block[members] -= rows.squeeze(axis=1)

    def _assemble_z(self) -> Sparse:
        """Z, from the coarse unknowns that this rank sees to its interface dofs."""
        rows = []
        columns = []
        entries = []
        for of_group in self._groups_of_g:
            group = of_group.group
            first_dofs = group.span.start + group.width * np.arange(len(group.members))
            for run in of_group.runs:
                dof, mode = np.nonzero(run.modes)
                starts = first_dofs[run.members]
                positions = self._exchange.positions(of_group.unknowns[run.members])
                rows.append(starts[:, None] + dof)
                columns.append(positions[:, mode])
                entries.append(np.tile(run.modes[dof, mode], len(starts)))
        return from_entries(rows, columns, entries, (len(self._smoothed), self._exchange.size))


def _padded_unknowns(distribution: Distribution, group: PartGroup, coarse: BlockNumbering) -> Array:
    """The coarse unknowns of all pairs of each placement of a group, as padded rows."""
    by_run = []
    for members in group.runs:
        pairs = distribution.pairing.pairs_of(group.members[members])
        by_run.append(coarse.entries_of(pairs))
    return stack_padded(by_run)


def _coarse_solver(
    distribution: Distribution, coarse: BlockNumbering, pattern: Pattern
) -> LinearSolver:
    """The fastest direct solver for a coarse matrix of this pattern. Collective."""
    comm = distribution.comm
    placement_count = len(distribution.rank)
    if placement_count >= _MANY_PLACEMENTS and coarse.size <= _FEW_UNKNOWNS * placement_count:
        sharing = distribution.placements_sharing(coarse)
        return DissectedCoarse(comm, coarse.owned, distribution.clusters(), sharing, pattern)
    return direct_solver(comm, coarse.owned, coarse.size, pattern)
