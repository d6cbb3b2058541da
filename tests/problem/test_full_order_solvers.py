"""The factorisation and multigrid of a separated system, against NumPy's dense solve."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import on_ranks

from dolfinx_ddpgd.base.arrays import Sparse
from dolfinx_ddpgd.base.rows import RowDistribution
from dolfinx_ddpgd.problem.factorisation import Factorisation, SingularError
from dolfinx_ddpgd.problem.multigrid import Multigrid
from dolfinx_ddpgd.problem.system import Dofs, SeparatedSystem
from dolfinx_ddpgd.separated.separated import Separated

SIZE = 30
LAPLACIAN = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
ADVECTION = 0.3 * (np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))


def system_of(matrix):
    size = len(matrix)
    no_values = Separated.sum(0, size, [])
    dofs = Dofs("rod", (), np.arange(size), np.zeros(0, np.int64), no_values, 0.0, "")
    return SeparatedSystem.of_matrix(Sparse(matrix), dofs)


def test_a_zero_pivot_brings_in_a_solver_that_pivots():
    matrix = np.array([[1e-30, 1.0], [2.0, 1e-30]])
    factorisation = Factorisation(system_of(matrix))
    factorisation.update(np.ones(1))
    assert_allclose(factorisation.solve(np.array([3.0, 8.0])), [4, 3])


def test_a_singular_matrix_is_refused():
    floating = LAPLACIAN - np.diag(LAPLACIAN.sum(axis=1))
    with pytest.raises(SingularError, match='"rod" is singular'):
        Factorisation(system_of(floating)).update(np.ones(1))


def test_a_watchful_factorisation_refuses_a_change_of_inertia():
    factorisation = Factorisation(system_of(LAPLACIAN), watchful=True)
    factorisation.update(np.ones(1))
    with pytest.raises(SingularError, match="changed its sign"):
        factorisation.update(-np.ones(1))


@on_ranks(2)
def test_rows_that_are_scattered_over_the_ranks():
    rng = np.random.default_rng(0)
    rows = RowDistribution(MPI.COMM_WORLD, rng.integers(2, size=SIZE))
    solutions = rng.standard_normal((3, SIZE))
    expected = solutions[:, rows.own]

    matrix = LAPLACIAN + ADVECTION
    system = system_of(matrix).distributed(rows)
    assert_allclose(system.gathered().interior.at(np.ones(1)).toarray(), matrix)
    factorisation = Factorisation(system)
    for factor in (1.0, 2.0):
        factorisation.update(np.array([factor]))
        rhs = factor * solutions @ matrix.T
        assert_allclose(factorisation.solve_many(rhs[:, rows.own]), expected)
        rhs = factor * solutions @ matrix
        assert_allclose(factorisation.solve_many(rhs[:, rows.own], transpose=True), expected)

    multigrid = Multigrid(system_of(LAPLACIAN).distributed(rows), np.ones((1, SIZE)), 1)
    for factor in (1.0, 2.0):
        multigrid.update(np.array([factor]))
        rhs = factor * solutions @ LAPLACIAN
        assert_allclose(multigrid.solve_many(rhs[:, rows.own], 1e-13), expected, atol=1e-9)
