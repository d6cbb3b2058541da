"""The pieces of the two-level preconditioner, against dense linear algebra."""

from mpi4py import MPI

import numpy as np
import pytest
from models import chain, rod

from dolfinx_ddpgd.schwarz.interface.distribution import Distribution, side_by_side
from dolfinx_ddpgd.schwarz.interface.products import prepared_product
from dolfinx_ddpgd.schwarz.interface.solver import SchwarzSolver
from dolfinx_ddpgd.schwarz.interface.system import SchwarzOperator


def dense(action, size):
    """The matrix of a function ``action(x, out)``."""
    columns = np.empty((size, size))
    for unit, column in zip(np.eye(size), columns, strict=True):
        action(unit, column)
    return columns.T


@pytest.mark.parametrize("stored", [1, 5])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_prepared_product_reads_its_arrays_when_it_is_called(rng, stored, transpose):
    matrices = np.zeros((stored, 3, 4))
    vectors = np.zeros((5, 3 if transpose else 4))
    out = np.zeros((5, 4 if transpose else 3))
    product = prepared_product(matrices, vectors, out, transpose)

    matrices[:] = rng.normal(size=matrices.shape)
    vectors[:] = rng.normal(size=vectors.shape)
    product()
    for p in range(5):
        matrix = matrices[p % stored]
        np.testing.assert_allclose(out[p], (matrix.T if transpose else matrix) @ vectors[p])


def test_ranges_side_by_side():
    starts = np.array([[10, 20, 30], [40, 50, 60]])
    joined = side_by_side(starts, np.array([2, 0, 1]))
    assert joined.tolist() == [[10, 11, 30], [40, 41, 60]]


def test_the_preconditioner_is_its_formula(rng):
    """``P = (I + Z E^-1 G) D^-1``, with ``G = Z^T (I - D^-1 Sigma)`` and ``E = I - G Z``."""
    structure = chain(rod(), 4)._engine.model
    distribution = Distribution(structure, MPI.COMM_SELF)
    solver = SchwarzSolver(SchwarzOperator(structure, distribution))
    system = solver.system_at(structure.box.sample(rng, 1)[0])
    solver.preconditioner.set_up(system.states)

    size = distribution.interface.size
    pairing = distribution.pairing
    assert len(pairing.kind) == 3
    d_inverse = np.zeros((size, size))
    z_by_pair = []
    for ends, kind in zip(pairing.ends, pairing.kind, strict=True):
        pair = solver.pairs[kind]
        starts = distribution.interface.start[ends]
        dofs = np.concatenate([starts[side] + pair.block.positions[side] for side in (0, 1)])
        d_inverse[np.ix_(dofs, dofs)] = pair.block.inverse
        z_by_pair.append(np.eye(size)[:, dofs] @ pair.coarse_modes)
    z = np.hstack(z_by_pair)

    sigma = dense(system.apply, size)
    g = z.T @ (np.eye(size) - d_inverse @ sigma)
    e = np.eye(z.shape[1]) - g @ z
    expected = (np.eye(size) + z @ np.linalg.solve(e, g)) @ d_inverse

    np.testing.assert_allclose(dense(system.apply_transpose, size), sigma.T, atol=1e-11)
    np.testing.assert_allclose(dense(solver.preconditioner.apply, size), expected, atol=1e-9)
    transposed = dense(solver.preconditioner.apply_transpose, size)
    np.testing.assert_allclose(transposed, expected.T, atol=1e-9)
