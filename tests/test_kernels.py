"""Small direct tests of the geometry, the reduction and the coupling, on seeded random inputs."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import scipy.sparse

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.linalg.dense import factorised
from dolfinx_ddpgd.linalg.pod import new_directions
from dolfinx_ddpgd.schwarz.truncation.modes import _balanced
from dolfinx_ddpgd.space.boxes import Boxes, bisected
from dolfinx_ddpgd.space.element import Element
from dolfinx_ddpgd.space.rigid import rigid_motions
from dolfinx_ddpgd.transient.evolution import _integrals
from dolfinx_ddpgd.transient.long_runs import LongRun


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_elements_are_those_of_basix(cell, degree):
    theirs = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.gll_warped
    )
    ours = Element(cell not in ("quadrilateral", "hexahedron"), degree, theirs.points)
    points = np.random.default_rng(0).random((7, ours.dim)) / ours.dim
    values, *slopes = theirs.tabulate(1, points)[..., 0]
    np.testing.assert_allclose(ours.values(points), values, atol=1e-12)
    np.testing.assert_allclose(ours.slopes(points), np.stack(slopes, axis=1), atol=1e-11)
    assert len(ours.pieces) == degree**ours.dim


def test_boxes_of_all_sizes_meet_as_a_search_of_all_pairs_says(rng):
    low = rng.random((2, 60, 3))
    high = low + 10 ** rng.uniform(-3, 0, (2, 60, 1)) * rng.random((2, 60, 3))
    meet = ((low[1][:, None] <= high[0]) & (low[0] <= high[1][:, None])).all(axis=2)
    found = Boxes(low[0], high[0]).meeting(Boxes(low[1], high[1]))
    assert meet.any()
    np.testing.assert_array_equal(found, np.nonzero(meet))


def test_bisection_shares_the_cost(rng):
    costs = rng.uniform(1, 2, 500)
    shares = np.bincount(bisected(rng.random((500, 2)), costs, 7), costs)
    assert len(shares) == 7 and np.ptp(shares) < 2 * costs.max()


@pytest.mark.parametrize("dim", [2, 3])
def test_rigid_motions_stretch_no_distance(rng, dim):
    points = rng.normal(size=(2, dim))
    first, second = rigid_motions(points, dim)
    assert np.linalg.matrix_rank(np.vstack(rigid_motions(rng.random((4, dim)), dim))) == 3 * dim - 3
    np.testing.assert_allclose((points[0] - points[1]) @ (first - second), 0, atol=1e-14)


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


def test_balanced_truncation_keeps_constants_and_loses_the_next_strength(rng):
    decay, constant = 0.4 ** np.arange(20), np.ones((20, 1))
    observed, reaching = (
        decay[:, None] * rng.normal(size=(20, 20)),
        rng.normal(size=(20, 20)) * decay,
    )
    port = _balanced(observed, reaching, constant)
    for count in (1, 3, 6):
        kept = port.trial[:, :count] @ port.test[:count]
        np.testing.assert_allclose(kept @ constant, constant)
        lost = np.linalg.norm(observed @ (reaching - kept @ reaching), 2)
        assert lost == pytest.approx(port.strengths[count])


@pytest.mark.parametrize("options", [{}, {"pc_type": "none", "ksp_rtol": 1e-12}])
def test_the_schwarz_solution_of_any_rod_is_the_monolithic_one(rng, options):
    """Springs of random stiffness in a row, cut at random into three overlapping parts."""
    springs, loads = 10 ** rng.uniform(-1, 1, 30), rng.normal(size=31)

    def stiffness(k):
        stretch = scipy.sparse.diags([-1.0, 1.0], [0, 1], (len(k), len(k) + 1))
        return stretch.T @ scipy.sparse.diags(k) @ stretch

    def part(first, last, **fixed):
        return ddpgd.Subdomain.from_matrices(
            [(stiffness(springs[first:last]), {})],
            [(loads[first : last + 1], {})],
            points=np.arange(first, last + 1.0)[:, None],
            interfaces={"left": [0], "right": [last - first]},
        ).place(fixed=fixed)

    i, j = rng.integers(5, 12), rng.integers(18, 25)
    parts = [part(0, i + 1, left=0), part(i, j + 3), part(j, 30, right=0)]
    solution = ddpgd.Model(parts, comm=MPI.COMM_SELF).solve(petsc_options=options)
    expected = np.linalg.solve(stiffness(springs).toarray()[1:-1, 1:-1], loads[1:-1])
    np.testing.assert_allclose(solution.at(np.arange(1.0, 30)[:, None]), expected, rtol=1e-8)
    assert solution.iterations <= 4  # the number of interface nodes


def test_the_integrals_of_a_step_are_those_of_quadrature(rng):
    z = -(10 ** rng.uniform(-9, 1.5, (1, 40))) * np.exp(1j * rng.uniform(-1, 1, 40))
    s, weights = np.polynomial.legendre.leggauss(80)
    s = (s[:, None] + 1) / 2
    expected = [weights / 2 @ (np.exp(z * (1 - s)) * s**j) for j in range(4)]
    np.testing.assert_allclose(_integrals(z, 4)[0], expected, rtol=1e-11)


@pytest.mark.parametrize("steps", [49, 50])
def test_a_long_run_gives_the_outputs_of_its_recurrence(rng, steps):
    decay = np.exp(-(10 ** rng.uniform(-3, 3, 9)) + 1j * rng.random(9))
    inputs, gains, matrix = (rng.normal(size=shape) for shape in [(steps, 3), (3, 9), (9, 2)])
    states = [rng.normal(size=9)]
    for given in inputs:
        states.append(decay * states[-1] + given @ gains)
    run = LongRun(states[0], decay, inputs, gains, lambda: pytest.fail("it needs no states"))
    np.testing.assert_allclose(run @ matrix, np.array(states) @ matrix, atol=1e-12)
