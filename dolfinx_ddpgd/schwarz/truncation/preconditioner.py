"""The preconditioners of the truncated system ``I - T``: its inverse, or a coarse correction.

The pairs' blocks are inverted in T already, so the first level of ``interface.preconditioner`` is
the identity here. With a few coarse modes Z of each pair, what is left of it is

    P = I + Z E^-1 G,    G = Z^T T,    E = I - G Z.

If Z holds all modes, P is the inverse itself. Every call is collective.
"""

from functools import cached_property

import numpy as np

from ...base.arrays import Array, Sparse, from_entries, grouped, join
from ...base.ghosts import GhostExchange
from ...pgd.protocol import LocalState
from ..interface.distribution import BlockNumbering
from . import costs
from .element_sum import ElementSum, GroupMatrices, MatrixProduct
from .modes import block_diagonal
from .operator import TruncatedOperator


class ExactInverse:
    """``(I - T)^-1``, by factorising the whole truncated system.

    Attributes:
        t: The matrix T, which ``set_up`` forms.
    """

    def __init__(self, operator: TruncatedOperator) -> None:
        self.t = operator.t_to_factorise()
        self._t_minus_identity = costs.solver_for(self.t, operator, operator.projection.amplitudes)
        self._is_regular = False

    def set_up(self, states: list[LocalState]) -> None:
        """Form T for these parametric modes, and factorise ``T - I``."""
        self.t.form(states)
        self._is_regular = self._t_minus_identity.update(self.t.entries)

    def apply(self, x: Array, out: Array, transpose: bool = False) -> None:
        """``out = (I - T)^-1 x``, or its transpose. A singular system is left to GMRES."""
        if self._is_regular:
            x = self._t_minus_identity.solve(x, transpose)
        np.negative(x, out=out)


class CoarseCorrection:
    """``P = I + Z E^-1 G``.

    Args:
        operator: The truncated system.
        coarse_modes: For each kind of pair, its block of Z.

    Attributes:
        t: The matrix T, which ``set_up`` forms.
    """

    def __init__(self, operator: TruncatedOperator, coarse_modes: list[Array]) -> None:
        self.t = operator.t_to_apply()
        distribution = operator.distribution
        sizes = np.array([modes.shape[1] for modes in coarse_modes], np.int64)
        coarse = distribution.number_by_pair(sizes)
        owned = operator.owned_of(coarse)
        unknowns = operator.unknowns_of_pairs(coarse)
        self._fine_exchange = operator.exchange
        self._coarse_exchange = GhostExchange.of_range(distribution.comm, owned, join(unknowns))

        terms_of_g, terms_of_gz = _coarse_terms(operator, coarse_modes, unknowns)
        self._g = ElementSum(terms_of_g)
        self._gz = ElementSum(terms_of_gz, diagonal=owned)
        self._minus_e = costs.solver_for(self._gz, operator, coarse)
        self._z = _assemble_z(operator, coarse_modes, coarse)
        self._g_times = self._g.product(self._fine_exchange, self._coarse_exchange)
        self._is_regular = False

    def set_up(self, states: list[LocalState]) -> None:
        """Form T and G for these parametric modes, and factorise ``-E = G Z - I``."""
        self.t.form(states)
        self._g.form(states)
        self._gz.form(states)
        self._is_regular = self._minus_e.update(self._gz.entries)

    def apply(self, x: Array, out: Array, transpose: bool = False) -> None:
        """``out = P x``, or ``out = P^T x``. If E is singular, P is the identity."""
        if not self._is_regular:
            out[:] = x
            return
        if transpose:
            minus_amplitudes = self._minus_e.solve(self._z.T @ x, True)
            minus_correction = self._g_transposed_times(minus_amplitudes)
        else:
            minus_amplitudes = self._minus_e.solve(self._g_times(x), False)
            minus_correction = self._z @ minus_amplitudes
        np.subtract(x, minus_correction, out=out)

    @cached_property
    def _g_transposed_times(self) -> MatrixProduct:
        """The product with ``G^T``, which only adjoint solves need."""
        return self._g.product(self._coarse_exchange, self._fine_exchange, transpose=True)


def new_preconditioner(operator: TruncatedOperator) -> ExactInverse | CoarseCorrection:
    """The faster of the two preconditioners for a truncated system."""
    if costs.is_factorised_whole(operator):
        return ExactInverse(operator)
    return CoarseCorrection(operator, costs.coarse_modes(operator.projection))


def _coarse_terms(
    operator: TruncatedOperator, coarse_modes: list[Array], unknowns: list[Array]
) -> tuple[list[GroupMatrices], list[GroupMatrices]]:
    """Each group's small matrices of G, and those of ``G Z``.

    Args:
        operator: The truncated system.
        coarse_modes: For each kind of pair, its block of Z.
        unknowns: For each group, the coarse unknowns of all pairs of each member.
    """
    pairs = operator.projection.truncation.pairs
    terms_of_g = []
    terms_of_gz = []
    for number, group in enumerate(operator.groups):
        element = group.element
        on_both_sides = []
        on_own_side = []
        for kind, side in element.surroundings.roles:
            on_both_sides.append(coarse_modes[kind])
            on_own_side.append(coarse_modes[kind][pairs[kind].amplitudes_of(side)])
        test = block_diagonal(on_both_sides).T @ element.test
        trial = element.trial @ block_diagonal(on_own_side)

        coarse = unknowns[number]
        fine = operator.read[number]
        shared = operator.constant[number]
        terms_of_g.append(GroupMatrices(group, test, element.trial, coarse, fine, shared))
        terms_of_gz.append(GroupMatrices(group, test, trial, coarse, coarse))
    return terms_of_g, terms_of_gz


def _assemble_z(
    operator: TruncatedOperator, coarse_modes: list[Array], coarse: BlockNumbering
) -> Sparse:
    """Z on this rank's pairs, which own both their amplitudes and their coarse unknowns."""
    distribution = operator.distribution
    fine = operator.projection.amplitudes
    local_pairs = np.flatnonzero(distribution.pair_rank == distribution.comm.rank)

    rows = []
    columns = []
    entries = []
    for kind, alike in grouped(distribution.pairing.kind[local_pairs]):
        pairs = local_pairs[alike]
        amplitude, mode = np.nonzero(coarse_modes[kind])
        first_rows = fine.start[pairs, None] - fine.owned.start
        first_columns = coarse.start[pairs, None] - coarse.owned.start
        rows.append(operator.in_all_samples(first_rows + amplitude, fine.size))
        columns.append(operator.in_all_samples(first_columns + mode, coarse.size))
        of_one_pair = coarse_modes[kind][amplitude, mode]
        entries.append(np.tile(of_one_pair, len(pairs) * operator.batch_size))
    shape = (operator.batch_size * fine.owned_size, operator.batch_size * coarse.owned_size)
    return from_entries(rows, columns, entries, shape)
