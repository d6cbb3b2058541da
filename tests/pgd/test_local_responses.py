"""Every way to apply the local PGD operators gives what their explicit matrices give."""

import numpy as np
import pytest
import scipy.sparse

from dolfinx_ddpgd.pgd import responses
from dolfinx_ddpgd.pgd.block.low_rank import factor_modes
from dolfinx_ddpgd.pgd.functionals import SplitFunctionals

MODES = 4
TRACES = 5
FREE = 30
RANK = 3


@pytest.mark.parametrize("placements", [1, 600])  # one shared matrix; more than one chunk
@pytest.mark.parametrize("rows", [6, 40])  # many rows share their left factors
def test_all_ways_agree_with_the_explicit_matrices(rng, placements, rows):
    first = rng.standard_normal((TRACES, FREE))
    weights = rng.standard_normal((MODES - 1, TRACES, RANK))
    vectors = rng.standard_normal((RANK, FREE))
    spatial_modes = np.concatenate([first[None], weights @ vectors])
    phi = rng.uniform(-1, 1, (placements, MODES))
    phi[:, 0] = 1
    data = rng.standard_normal((placements, rows))

    free = rng.standard_normal((rows, FREE))
    interface = rng.standard_normal((rows, TRACES))
    functionals = SplitFunctionals(
        scipy.sparse.csr_matrix(free), scipy.sparse.csr_matrix(interface), np.zeros((0, rows))
    )
    modes = np.einsum("rf,mcf->mrc", free, spatial_modes)
    modes[0] += interface
    matrices = np.einsum("nm,mrc->nrc", phi, modes)
    factors, mode_of_term = factor_modes(modes, np.ones(MODES), negligible=1e-11)
    assert len(mode_of_term) == (MODES - 1) * RANK
    assert (factors.middle is not None) == (rows == 40)

    traces = rng.standard_normal((placements, TRACES))
    cotangent = rng.standard_normal((placements, rows))
    applied = np.einsum("nrc,nc->nr", matrices, traces)
    transposed = np.einsum("nrc,nr->nc", matrices, cotangent)
    for response in (
        responses.ExplicitResponse(matrices, data),
        responses.ModeByModeResponse(modes, phi, data),
        responses.LowRankResponse(factors, phi[:, mode_of_term], data),
        responses.WholeFieldResponse(spatial_modes, phi, functionals, data),
        responses.CompactFieldResponse(first, weights, vectors, phi[:, 1:], functionals, data),
    ):
        out = np.empty((placements, rows))
        response.evaluate(None, out)
        np.testing.assert_array_equal(out, data)
        response.evaluate(traces, out)
        np.testing.assert_allclose(out, applied + data, atol=1e-10)
        response.apply(traces, out)
        np.testing.assert_allclose(out, applied, atol=1e-10)
        np.testing.assert_allclose(response.apply_transpose(cotangent), transposed, atol=1e-10)
