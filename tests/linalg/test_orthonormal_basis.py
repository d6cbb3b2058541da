"""The growing basis, against NumPy's SVD and the definition of its inner product."""

from mpi4py import MPI

import numpy as np
import pytest
from processes import on_ranks

from dolfinx_ddpgd.linalg.basis import GrowingRows, OrthonormalBasis

SIZE = 60
WEIGHTS = {"euclidean": np.ones(SIZE), "weighted": np.geomspace(1, 1e8, SIZE)}
any_weights = pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)


def assert_orthonormal(vectors, weights):
    gram = (vectors * weights) @ vectors.T
    np.testing.assert_allclose(gram, np.eye(len(vectors)), atol=1e-12)


def test_rows_survive_the_growth_of_their_storage():
    rows = np.random.default_rng(0).standard_normal((200, 3))
    growing = GrowingRows(3)
    capacities = set()
    for row in rows:
        growing.append(row[None])
        capacities.add(growing.capacity)
    np.testing.assert_array_equal(growing.rows, rows)
    assert len(capacities) < 15


@any_weights
def test_extension_finds_the_rank_and_holds_the_vectors(weights):
    rng = np.random.default_rng(0)
    span = rng.standard_normal((7, SIZE)) / np.sqrt(weights)
    basis = OrthonormalBasis(SIZE, weights)
    for rank, expected in [(3, 3), (3, 0), (7, 4)]:
        vectors = rng.standard_normal((10, rank)) @ span[:rank]
        assert len(basis.extend(vectors, 1e-10)) == expected
        assert basis.peaks(basis.remainder(vectors)).max() < 1e-12
    assert_orthonormal(basis.vectors, weights)


@any_weights
def test_extension_keeps_the_leading_singular_vectors(weights):
    rng = np.random.default_rng(1)
    sizes = np.array([1, 1e-2, 1e-4, 1e-9, 1e-11])
    euclidean = rng.standard_normal((8, 5)) * sizes @ rng.standard_normal((5, SIZE))
    basis = OrthonormalBasis(SIZE, weights)
    basis.extend(euclidean / np.sqrt(weights), 1e-6)
    leading = np.linalg.svd(euclidean)[2][:3]
    modes = basis.vectors * np.sqrt(weights)
    np.testing.assert_allclose(modes.T @ modes, leading.T @ leading, atol=1e-9)


@any_weights
def test_round_off_does_not_spoil_the_basis(weights):
    rng = np.random.default_rng(2)
    basis = OrthonormalBasis(SIZE, weights)
    vectors = rng.standard_normal((9, SIZE))
    for _ in range(12):
        basis.extend(vectors, 0.0)
    assert len(basis) <= SIZE
    assert_orthonormal(basis.vectors, weights)


@any_weights
def test_gram_schmidt_keeps_nearly_parallel_vectors_orthogonal(weights):
    rng = np.random.default_rng(3)
    common = rng.standard_normal(SIZE)
    basis = OrthonormalBasis(SIZE, weights)
    for _ in range(10):
        vector = common + 1e-9 * rng.standard_normal(SIZE)
        assert basis.orthonormalise(vector, negligible=1e-13)
        basis.append(vector[None])
    assert_orthonormal(basis.vectors, weights)
    assert not basis.orthonormalise(np.zeros(SIZE))
    assert not basis.orthonormalise(rng.standard_normal(10) @ basis.vectors, negligible=1e-13)


def test_gram_schmidt_can_ignore_a_first_guess():
    basis = OrthonormalBasis(3)
    basis.append(np.array([[5.0, 5.0, 5.0], [1.0, 0.0, 0.0]]))
    vector = np.array([7.0, 3.0, 4.0])
    assert basis.orthonormalise(vector, skip=1)
    np.testing.assert_allclose(vector, [0.0, 0.6, 0.8])


@on_ranks(2)
def test_ranks_that_share_the_entries_find_the_same_span():
    comm = MPI.COMM_WORLD
    rng = np.random.default_rng(4)
    weights = np.maximum(np.linspace(-100, 100, SIZE), 1)  # the first half are ones
    vectors = rng.standard_normal((8, 5)) @ rng.standard_normal((5, SIZE))
    for cut in (0, 2, 20):
        own = slice(0, cut) if comm.rank == 0 else slice(cut, SIZE)
        basis = OrthonormalBasis(own.stop - own.start, weights[own], comm)
        basis.extend(vectors[:3, own], 1e-10)
        basis.extend(vectors[3:, own], 1e-10)
        modes = np.hstack(comm.allgather(basis.vectors))
        assert len(modes) == 5
        assert_orthonormal(modes, weights)
        np.testing.assert_allclose(basis.coordinates(vectors[:, own]) @ modes, vectors, atol=1e-12)
