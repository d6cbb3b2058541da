"""The paper's enrichment and compression, against direct solves and the SVD."""

import numpy as np
import pytest
from models import rod

from dolfinx_ddpgd.pgd.collocated.compression import compress
from dolfinx_ddpgd.pgd.collocated.local_problems import DATA_PROBLEM, LocalProblems
from dolfinx_ddpgd.pgd.collocated.tensor import Tensor
from dolfinx_ddpgd.separated.parameters import collocation_grid


def in_full(tensor):
    """The tensor's entries, with an axis for space and one for each parametric dimension."""
    axes = "abcd"[: 1 + len(tensor.factors)]
    inputs = ",".join(f"m{axis}" for axis in axes)
    return np.einsum(f"{inputs}->{axes}", tensor.space, *tensor.factors)


@pytest.mark.parametrize("cluster", [DATA_PROBLEM, np.array([1])], ids=["data", "unit trace"])
def test_enrichment_converges_to_the_direct_solves(cluster):
    system = rod(cells=(5, 2), points=6)._part.solver.system
    grids = [collocation_grid(parameter) for parameter in system.dofs.parameters]
    problems = LocalProblems(system, grids, None, None)
    solution = in_full(problems.solve(cluster, enrichment_tol=1e-9, compression_tol=0).modes)

    for index in np.ndindex(solution.shape[1:]):
        point = np.array([[grid[i] for grid, i in zip(grids, index, strict=True)]])
        theta = system.operator.coefficients(point)[0]
        if len(cluster):
            rhs = system.boundary.at(theta).toarray()[:, cluster[0]]
        else:
            rhs = system.load.coefficients(point)[0] @ system.load_terms
        exact = np.linalg.solve(system.interior.at(theta).toarray(), rhs)
        error = solution[(slice(None), *index)] - exact
        assert np.abs(error).max() < 1e-6 * np.abs(solution).max()


def test_compression_with_one_parameter_is_the_truncated_svd(rng):
    amplitudes = 0.1 ** np.arange(8)
    space = amplitudes[:, None] * rng.standard_normal((8, 40))
    tensor = Tensor(space, [rng.standard_normal((8, 20))])
    left, singular_values, right = np.linalg.svd(in_full(tensor), full_matrices=False)
    # The first mode below the tolerance is the last that is kept.
    count = 1 + np.count_nonzero(singular_values > 1e-3 * singular_values[0])

    compressed = compress(tensor, 1e-3)
    assert len(compressed) == count
    truncated = (left[:, :count] * singular_values[:count]) @ right[:count]
    np.testing.assert_allclose(in_full(compressed), truncated, atol=1e-12)


def test_compression_merges_repeated_modes(rng):
    orthonormal = [np.linalg.qr(rng.standard_normal((size, 2)))[0].T for size in (30, 9, 7)]
    space, *factors = (np.tile(pair, (4, 1)) for pair in orthonormal)
    tensor = Tensor(rng.uniform(1, 2, (8, 1)) * space, factors)

    compressed = compress(tensor, 1e-6)
    assert len(compressed) == 3  # the two true modes, and the negligible one that ends the search
    np.testing.assert_allclose(in_full(compressed), in_full(tensor), atol=1e-10)
