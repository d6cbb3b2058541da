"""The solvers of the coarse matrix, on a ring of random blocks, against NumPy's dense solve."""

from mpi4py import MPI

import numpy as np
import pytest
from processes import on_ranks

from dolfinx_ddpgd.schwarz.interface.coarse import Pattern, direct_solver
from dolfinx_ddpgd.schwarz.interface.dissection import DissectedCoarse


def check_ring(comm, count, dissected):
    """Placement p shares unknown p with the one before it. Each block has a row of padding."""
    rng = np.random.default_rng(0)
    placements = np.arange(count)
    unknowns = np.column_stack([placements, (placements + 1) % count, np.full(count, -1)])
    blocks = rng.uniform(-0.2, 0.2, (count, 3, 3))
    matrix = -np.eye(count)
    for (first, second, _), block in zip(unknowns, blocks, strict=True):
        matrix[np.ix_([first, second], [first, second])] += block[:2, :2]

    share = slice(comm.rank * count // comm.size, (comm.rank + 1) * count // comm.size)
    own = placements[share]
    pattern = Pattern.of_blocks([unknowns[own]], [unknowns[own]], [own], own)
    if dissected:
        sharing = np.column_stack([(placements - 1) % count, placements])
        levels = [placements // size * size for size in (4, 16)]
        solver = DissectedCoarse(comm, share, levels, sharing, pattern)
    else:
        solver = direct_solver(comm, share, count, pattern)
    entries = np.append(blocks[own], np.full(len(own), -1.0))
    solution = rng.standard_normal(count)
    for factor in (1.0, 3.0):
        assert solver.update(factor * entries)
        for transpose, rhs in [(False, matrix @ solution), (True, solution @ matrix)]:
            solved = solver.solve(factor * rhs[share], transpose)
            np.testing.assert_allclose(solved, solution[share], atol=1e-12)
    assert not solver.update(0 * entries)


CASES = [(64, False), (640, False), (64, True)]


@pytest.mark.parametrize(("count", "dissected"), CASES)
def test_a_ring_on_one_rank(count, dissected):
    check_ring(MPI.COMM_SELF, count, dissected)


@on_ranks(2)
def test_a_ring_on_two_ranks():
    for count, dissected in CASES:
        check_ring(MPI.COMM_WORLD, count, dissected)
