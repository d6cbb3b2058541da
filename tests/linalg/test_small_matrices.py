"""Orthonormal bases and dense factorisations, on seeded random inputs."""

import numpy as np

from dolfinx_ddpgd.linalg.pod import new_directions


def test_a_basis_stays_orthonormal_and_holds_its_snapshots(rng):
    snapshots = (rng.normal(size=(30, 25)) * 0.2 ** np.arange(25)) @ rng.normal(size=(25, 200))
    basis = np.zeros((0, 200))
    for some in np.split(snapshots, 6):
        basis = np.vstack([basis, new_directions(basis, some - some @ basis.T @ basis, 1e-9)])
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
    assert np.abs(snapshots - snapshots @ basis.T @ basis).max() < 5e-9 and len(basis) < 22
