"""Sweeps give what single solves give."""

from mpi4py import MPI

import demo_thermal as thermal
import numpy as np
import pytest
from cases import arguments
from common import boundary, dirichlet
from dolfinx import fem, mesh
from models import chain, rod, trained_blocks
from processes import on_ranks
from queries import check_gradient, check_sweeps, inside
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


def heated_plate(**cut):
    V, u, v, x = arguments(mesh.create_unit_square(MPI.COMM_WORLD, 12, 12))
    k, wind, edge = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    a = (1 + k * x[0]) * inner(grad(u), grad(v)) * dx + wind * u.dx(1) * v * dx
    ranges = {"k": (k, 1, 9), "wind": (wind, -3, 3), "edge": (edge, 0, 1)}
    return ddpgd.decompose(
        a,
        v * dx,
        bcs=[dirichlet(V, edge, lambda x: x[0] < 1e-9)],
        parameters={ddpgd.Parameter(name, *ends): c for name, (c, *ends) in ranges.items()},
        outputs={"loss": k * v * boundary(V.mesh, lambda x: x[0] > 0.999), "middle": (0.5, 0.5)},
        **cut,
    )


@pytest.mark.parametrize("cut", [{}, {"parts": 4, "overlap": 0}, {"parts": 1}, {"parts": 2}])
def test_sweeps_of_one_mesh_give_what_solves_give(cut):
    check_sweeps(heated_plate(**cut).train(tol=1e-7), "loss")


def test_sweeps_of_placed_parts_give_what_solves_give():
    check_sweeps(thermal.lattice(trained_blocks(), 3), "b7.inlet", 130)
    check_sweeps(chain(rod()), "r1.middle", 4)


def test_sweep_gradient_names_a_wrong_output():
    model = chain(rod())
    with pytest.raises(ValueError, match='unknown output "heat"'):
        model.sweep_gradient([[1, 2, 3]], "heat")
    assert model.sweep_gradient(np.zeros((0, 3)), "r0.middle")["k0"].shape == (0,)


@on_ranks(1, 3, slow=[2])
def test_sweeps_and_gradients_on_any_number_of_ranks():
    exact = chain(rod(), 5)
    model, samples = exact.train(), np.random.default_rng(0).uniform(1, 10, (7, 5))
    expected = [exact.solve(row).outputs["r2.middle"] for row in samples]
    np.testing.assert_allclose(model.sweep(samples)["r2.middle"], expected, rtol=1e-6)
    by_name = {f"k{i}": samples[:, i] for i in reversed(range(5))}
    np.testing.assert_allclose(model.sweep(by_name)["r2.middle"], expected, rtol=1e-6)
    assert model.sweep(np.zeros((0, 5)))["r2.middle"].shape == (0,)
    check_gradient(exact, model, "r2.middle", inside(model))
    assert model.validate(exact, samples=2).max_error < 1e-6
