"""The interface system: its solution, and the iterations that it takes."""

from mpi4py import MPI

import demo_thermal as thermal
import numpy as np
import pytest
import scipy.sparse
from cases import some_values
from common import error
from models import benchmark, chain, rod, untrained
from processes import call

import dolfinx_ddpgd as ddpgd

PLAIN = {"pc_type": "none", "ksp_rtol": 1e-6}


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


def test_plain_gmres_is_not_restarted_unless_asked():
    model = untrained("thermal")
    assert model.solve(thermal.PAPER, petsc_options=PLAIN).iterations == 92
    restarted = benchmark("thermal").solve(
        thermal.PAPER, petsc_options=PLAIN | {"ksp_gmres_restart": 30, "ksp_max_it": 2000}
    )
    assert restarted.iterations > 400


@pytest.mark.parametrize(("n", "most"), [(3, 12), (12, 12), (32, 12)])
def test_iterations_do_not_grow_with_the_lattice(n, most):
    model = thermal.papers_lattice({part.name: part for part in benchmark("thermal").parts}, n)
    values = next(v for i, v in enumerate(some_values(model.parameters)) if i == 2)
    solution = model.solve(values)
    assert solution.iterations <= most
    if n == 12:
        assert error(solution, thermal.reference(values)) < 1e-6


def check_a_large_lattice():
    """A fault in the coarse solver would cost iterations. Its transpose must be right too."""
    blocks = {part.name: part for part in ddpgd.load("blocks.h5").parts}
    model = thermal.papers_lattice(blocks, 33)
    values = np.random.default_rng(0).uniform(0.1, 9, 33**2)
    solution, (inlet,) = model.solve(values), model.output_names
    assert solution.iterations <= 10
    slope = np.array(list(solution.gradient(inlet).values())) @ values
    limited = {"ksp_rtol": 1e-11, "ksp_max_it": 14}
    up, down = (
        model.solve(values * s, petsc_options=limited).outputs[inlet] for s in (1.001, 0.999)
    )
    assert slope == pytest.approx((up - down) / 0.002, rel=1e-5)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.ranks)])
def test_the_coarse_solver_of_large_structures(ranks):
    benchmark("thermal").save("blocks.h5")
    if ranks == 1:
        check_a_large_lattice()
    else:
        call(check_a_large_lattice, ranks=ranks)


def test_tol_holds_along_a_long_chain():
    """There the preconditioned residual understates the error many times."""
    exact, model = chain(rod(), 3000), chain(rod().train(tol=1e-6), 3000)
    for values in some_values(model.parameters, 2):
        found, expected = (list(m.solve(values).outputs.values()) for m in (model, exact))
        np.testing.assert_allclose(found, expected, atol=1e-6 * max(expected))
