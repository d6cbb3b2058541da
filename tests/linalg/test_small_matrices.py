"""Orthonormal bases and dense factorisations, on seeded random inputs."""

import numpy as np
import pytest

from dolfinx_ddpgd.linalg.dense import factorised
from dolfinx_ddpgd.linalg.pod import new_directions


def test_a_basis_stays_orthonormal_and_holds_its_snapshots(rng):
    snapshots = (rng.normal(size=(30, 25)) * 0.2 ** np.arange(25)) @ rng.normal(size=(25, 200))
    basis = np.zeros((0, 200))
    for some in np.split(snapshots, 6):
        basis = np.vstack([basis, new_directions(basis, some - some @ basis.T @ basis, 1e-9)])
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
    assert np.abs(snapshots - snapshots @ basis.T @ basis).max() < 5e-9 and len(basis) < 22


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("banded", [True, False])
def test_each_storage_of_the_reduced_matrix(rng, definite, banded):
    matrix = np.triu(np.tril(rng.normal(size=(12, 12)), 2), -2)
    matrix = matrix + matrix.T + 20 * np.eye(12) if definite else matrix
    stored = np.tril(matrix) if definite else matrix.copy()
    if banded:
        rows, columns = np.nonzero(stored)
        above = 0 if definite else 4
        stored = np.zeros((above + 3, 12))
        stored[above + rows - columns, columns] = matrix[rows, columns]
    found, x = factorised(np.asfortranarray(stored), 2, definite, banded), rng.normal(size=12)
    np.testing.assert_allclose(found.multiply(x), matrix @ x)
    np.testing.assert_allclose(found.solve(matrix @ x), x)
    np.testing.assert_allclose(found.solve(x @ matrix, True), x)
    assert found.sign() == np.sign(np.linalg.det(matrix))
