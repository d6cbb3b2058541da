"""The factorisations that training takes, counted by PETSc's own log."""

from pathlib import Path

import cases
import demo_thermal_block
import numpy as np
import pytest
import ufl
from cases import (
    arguments,
    left,
    solved_by_dolfinx,
    unit_mesh,
    with_ports,
)
from common import cell_tags, dirichlet, error
from dolfinx import fem
from processes import finish, slow_case, start
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


def test_snapshots_outlive_a_killed_run():
    code = (
        "import os, pathlib, threading, time, demo_thermal_block, dolfinx_ddpgd as ddpgd\n"
        "def kill():\n"
        "    while not list(pathlib.Path().glob('kept/*.2.round')): time.sleep(0.001)\n"
        "    os.kill(os.getpid(), 9)\n"
        "threading.Thread(target=kill).start()\n"
        "ddpgd.decompose(**demo_thermal_block.problem(48, 3), overlap=0).train(checkpoint='kept')"
    )
    assert finish(start("-c", code)).returncode == -9
    problem = with_ports(demo_thermal_block.problem(48, 3))
    exact = ddpgd.decompose(**problem)
    counted = [snapshots_taken(exact, checkpoint=folder) for folder in ("fresh", "kept", "kept")]
    assert counted[0] - 16 >= counted[1] > counted[2] == 0
    assert [path.suffix for path in Path("kept").glob("[!.]*")] == [".h5"]
    model = exact.train(checkpoint="kept")
    values = list(cases.some_values(model.parameters))[-1]
    assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-6


def snapshots_taken(exact, **settings):
    """Counted by PETSc's own log of numerical factorisations."""
    from petsc4py import PETSc

    PETSc.Log.begin()
    event = PETSc.Log.Event("MatCholFctrNum")
    before = event.getPerfInfo()["count"]
    exact.train(**settings)
    return event.getPerfInfo()["count"] - before


def block_in_3d(n, materials):
    V, u, v, x = arguments(unit_mesh("hexahedron", n))
    tags = cell_tags(V.mesh, lambda x: np.floor(2 * x).T @ [1, 2, 4] % materials)
    region = ufl.Measure("dx", V.mesh, subdomain_data=tags)
    k = [fem.Constant(V.mesh, 1.0) for _ in range(materials)]
    return {
        "a": sum(k[i] * inner(grad(u), grad(v)) * region(i) for i in range(materials)),
        "L": x[1] * v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {ddpgd.Parameter(f"k{i}", 1, 10): k[i] for i in range(materials)},
        "outputs": {"mean": v * dx},
    }


@pytest.mark.parametrize(
    ("materials", "cut"), [(3, {}), slow_case(3, {"parts": 4, "overlap": 0}), (8, {})]
)
def test_3d_takes_few_factorisations(materials, cut):
    """A few parameters share the factorisation at the centre; many take multigrid."""
    problem = block_in_3d(26, materials) | cut
    exact = ddpgd.decompose(**problem)
    assert snapshots_taken(exact, tol=1e-4, checkpoint="kept") <= 5
    model = exact.train(tol=1e-4, checkpoint="kept")
    values = {p.name: (p.low, p.high)[i % 2] for i, p in enumerate(model.parameters)}
    assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-4
