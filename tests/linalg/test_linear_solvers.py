"""Every linear solver, through the one protocol, against NumPy's dense routines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dolfinx_ddpgd.base.arrays import Sparse
from dolfinx_ddpgd.base.errors import ConvergenceError
from dolfinx_ddpgd.base.petsc import HAS_MUMPS, MPI
from dolfinx_ddpgd.linalg.dense import SingularMatrix
from dolfinx_ddpgd.linalg.matrices import PetscCooMatrix, PetscCsrMatrix
from dolfinx_ddpgd.linalg.multigrid import MultigridSolver
from dolfinx_ddpgd.linalg.sparse import PetscLU, PetscSolver, SuperLU
from dolfinx_ddpgd.linalg.storage import LapackStorage

SIZE = 40
NARROW = 2
WIDE = 25


def random_band(rng, band, symmetric):
    """A diagonally dominant band matrix, which needs no pivoting."""
    matrix = np.triu(np.tril(rng.uniform(-1, 1, (SIZE, SIZE)), band), -band)
    if symmetric:
        matrix = (matrix + matrix.T) / 2
    return matrix + (2 * band + 2) * np.eye(SIZE)


def ksp(symmetric, mumps):
    if mumps and not HAS_MUMPS:
        return lambda pattern: pytest.skip("needs MUMPS")
    return lambda pattern: PetscSolver(PetscCsrMatrix(pattern), symmetric, mumps, {})


def bare_pc(pattern):
    matrix = PetscCooMatrix(MPI.COMM_SELF, SIZE, *pattern.nonzero())
    return PetscLU(matrix, mumps=False, prefix="test_")


def multigrid(pattern):
    solver = MultigridSolver(PetscCsrMatrix(pattern), np.full((1, SIZE), SIZE**-0.5))
    solver.rtol = 1e-13
    return solver


GENERAL = {
    "PETSc LU": ksp(symmetric=False, mumps=False),
    "MUMPS LU": ksp(symmetric=False, mumps=True),
    "bare PC": bare_pc,
    "SuperLU": SuperLU,
}
LDLT = {
    "PETSc LDLT": ksp(symmetric=True, mumps=False),
    "MUMPS LDLT": ksp(symmetric=True, mumps=True),
}
SPARSE = GENERAL | LDLT | {"multigrid": multigrid}


def assert_solves(solver, matrix, rng):
    for count in (0, 1, 3):
        solutions = rng.standard_normal((count, SIZE))
        assert_allclose(solver.solve_many(solutions @ matrix.T), solutions, atol=1e-10)
        assert_allclose(solver.solve_many(solutions @ matrix, True), solutions, atol=1e-10)
    first = solver.solve(matrix @ solutions[0])
    second = solver.solve(solutions[1] @ matrix, transpose=True)
    assert_allclose([first, second], solutions[:2], atol=1e-10)


def storage_of(matrix, definite):
    rows, columns = np.nonzero(np.tril(matrix) if definite else matrix)
    return LapackStorage(SIZE, rows, columns, definite), matrix[rows, columns]


@pytest.mark.parametrize("name", SPARSE)
def test_a_sparse_solver_serves_one_matrix_after_the_other(name):
    rng = np.random.default_rng(0)
    matrices = [random_band(rng, NARROW, name not in GENERAL) for _ in range(2)]
    solver = SPARSE[name](Sparse(matrices[0]))
    assert solver.is_direct == (name != "multigrid")
    for matrix in matrices:
        assert solver.update(Sparse(matrix).data)
        assert_solves(solver, matrix, rng)


@pytest.mark.parametrize("name", GENERAL | LDLT)
def test_a_sparse_solver_reports_a_row_of_zeros(name):
    pattern = Sparse(np.eye(SIZE))
    entries = np.ones(SIZE)
    entries[7] = 0
    assert not SPARSE[name](pattern).update(entries)


@pytest.mark.parametrize("name", LDLT)
def test_the_inertia_counts_negative_eigenvalues(name):
    matrix = random_band(np.random.default_rng(1), NARROW, symmetric=True)
    matrix[[3, 20, 21], [3, 20, 21]] *= -1
    solver = LDLT[name](Sparse(matrix))
    assert solver.update(Sparse(matrix).data)
    assert solver.inertia() == (np.linalg.eigvalsh(matrix) < 0).sum() == 3


def test_multigrid_refuses_an_indefinite_matrix():
    matrix = random_band(np.random.default_rng(1), NARROW, symmetric=True)
    matrix[::2, ::2] *= -1
    solver = multigrid(Sparse(matrix))
    solver.update(Sparse(matrix).data)
    with pytest.raises(ConvergenceError, match="multigrid"):
        solver.solve(np.ones(SIZE))


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("band", [NARROW, WIDE])
class TestLapack:
    def test_solves_products_and_signs(self, rng, band, definite):
        matrix = random_band(rng, band, definite)
        if not definite:  # a diagonal of both signs, which is small enough to need pivoting
            np.fill_diagonal(matrix, rng.uniform(-1, 1, SIZE))
        storage, entries = storage_of(matrix, definite)
        assert storage.banded == (band == NARROW)
        assert_allclose(storage.full_matrix(entries), matrix)
        solver = storage.factorised(entries)
        for factor, scaled in [(1.0, solver), (2.5, solver.scaled(2.5))]:
            assert_solves(scaled, factor * matrix, rng)
            assert_allclose(scaled.multiply(np.ones(SIZE)), factor * matrix.sum(axis=1))
            assert scaled.sign() == np.sign(np.linalg.det(matrix))

    def test_complex_entries(self, rng, band, definite):
        matrix = random_band(rng, band, definite) + 1j * random_band(rng, band, definite)
        storage, entries = storage_of(matrix, definite)
        solution = rng.standard_normal(SIZE) + 1j
        assert_allclose(storage.solve_complex(entries, matrix @ solution), solution)

    def test_a_singular_matrix_is_refused(self, rng, band, definite):
        storage, entries = storage_of(random_band(rng, band, definite), definite)
        entries[(storage.rows == 5) | (storage.columns == 5)] = 0
        with pytest.raises(SingularMatrix):
            storage.factorised(entries)


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("transpose", [True, False])
def test_a_batch_marks_its_singular_matrices(rng, definite, transpose):
    matrix = random_band(rng, WIDE, definite)
    storage, entries = storage_of(matrix, definite)
    stored = np.zeros((3, SIZE**2))
    stored[:, storage.places] = np.outer([1, 0, 2], entries)
    solution = rng.standard_normal(SIZE)
    vectors = np.tile(solution @ matrix if transpose else matrix @ solution, (3, 1))
    storage.solve_in_place(stored, vectors, transpose)
    assert_allclose(vectors, np.outer([1, np.nan, 0.5], solution))
