"""Storing large interface modes as a few common spatial vectors, with weights for each trace."""

import numpy as np

from ...base.arrays import Array
from ...linalg.basis import OrthonormalBasis
from ...problem.system import SeparatedSystem
from .basis import BlockBasis, CentreResponse, CompactBasis
from .condensation import CondensedProblem

# Random interface values by which each mode is tried in one round. A direction that matters is
# very unlikely to escape all of them.
_TRIALS = 8
# Compact modes are slower to apply, so the vectors must be this many times fewer than the rows.
_LEAST_SAVING = 3
# A direction below this share of the largest response is round-off.
_ROUND_OFF = 1e-14


def common_range(basis: BlockBasis, negligible: float) -> Array | None:
    """Orthonormal vectors that span the rows of all modes after W_0; None if they would be many.

    This is an adaptive randomised range finder (Halko, Martinsson and Tropp, 2011). A projection on
    the vectors keeps the interface values that a mode takes to zero, so constants and rigid motions
    are still reproduced exactly.

    Args:
        basis: The solution of an interface problem.
        negligible: The error that may be left, for interface values of at most 1.
    """
    later_modes = basis.modes[1:]
    mode_count, trace_count, free_count = later_modes.shape
    # The worst interface values of at most 1 give about sqrt(c) times what random ones do.
    scales = basis.amplitudes[1:, None, None] * np.sqrt(trace_count)
    rng = np.random.default_rng(0)
    span = OrthonormalBasis(free_count)
    while _LEAST_SAVING * len(span) <= mode_count * trace_count:
        traces = scales * rng.standard_normal((mode_count, _TRIALS, trace_count))
        responses = (traces @ later_modes).reshape(-1, free_count)
        round_off = _ROUND_OFF * np.abs(responses).max(initial=0.0)
        new_vectors = span.extend(responses, max(negligible, round_off))
        if not len(new_vectors):
            return span.vectors.copy()  # without the room for more
    return None


def compact_basis(
    on_core: BlockBasis, vectors: Array, system: SeparatedSystem, condensed: CondensedProblem | None
) -> CompactBasis:
    """Project the modes after W_0 on their common range, and extend it to all free dofs.

    Args:
        on_core: The solution of the interface problem, on the core if there is one.
        vectors: The common range of its modes.
        system: The equations of the whole part.
        condensed: The elimination of the dofs outside the core, if any.
    """
    weights = on_core.modes[1:] @ vectors.T
    if condensed is None:
        fixed_mode = on_core.modes[0].copy()  # a view would keep all modes alive
    else:
        vectors = condensed.expand(vectors)
        fixed_mode = condensed.expand(on_core.modes[0], is_fixed_mode=True)
    return CompactBasis(
        centre=CentreResponse.with_known_mode(system, fixed_mode),
        weights=weights,
        vectors=vectors,
        galerkin=on_core.galerkin,
        working=on_core.working,
        amplitudes=on_core.amplitudes,
    )
