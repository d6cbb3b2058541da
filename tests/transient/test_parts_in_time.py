"""Placed parts in time, against the exact solution of DOLFINx's matrices of the whole."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import arguments, left, right
from common import dirichlet, facets
from dolfinx import fem, mesh
from time_cases import (
    POWER,
    SCALES,
    TIMES,
    SemiDiscrete,
    worst,
)
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Max, Parameter


def strip(length, cells, rows=3, components=()):
    msh = mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [length, 0.3]], [cells, rows], mesh.CellType.quadrilateral
    )
    V, u, v, _ = arguments(msh, ("Lagrange", 1, components))
    k, power = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
    return V, {
        "a": k * inner(grad(u), grad(v)) * dx + 0.2 * inner(u, v) * ufl.ds,
        "L": power * (v[1] if components else v) * dx,
        "mass": inner(u, v) * dx,
        "parameters": {Parameter("k", 0.1, 2): k, Parameter("power", 0, 10): power},
        "fields": {"flux": -k * grad(u)},
    }


def placed_strips(rows=(3, 3, 3), components=()):
    parts = []
    for count in rows:
        V, problem = strip(1, 10, count, components)
        ends = {"left": facets(V.mesh, left), "right": facets(V.mesh, right)}
        parts.append(ddpgd.Subdomain(**problem, interfaces=ends, outputs={"middle": (0.5, 0.1)}))
    return ddpgd.Model(
        [
            parts[0].place(name="a", fixed={"left": 1.0}),
            parts[1].place(name="b", rotate=np.diag([-1, 1]), translate=(1.8, 0)),
            parts[2].place(name="c", translate=(1.6, 0), free=["right"]),
        ],
        outputs={"top": Max(), "flow": Max("flux")},
    )


@pytest.mark.parametrize("components", [(), (2,)])
def test_placed_parts(components):
    model = placed_strips(components=components).train(tol=1e-6, time_scales=SCALES)
    V, problem = strip(2.6, 26, components=components)
    problem["bcs"] = [dirichlet(V, np.ones(components), left)]
    values = {"k": 0.4, "power": POWER}
    reference = SemiDiscrete(problem, values | {"power": 0})
    expected = reference.run(values, TIMES, 0.5)
    history = model.simulate(values, TIMES, initial=0.5)
    assert worst(history, reference, expected) < 1e-6
    nodal = expected.reshape(len(TIMES), len(reference.points), -1)
    assert history.outputs["top"] == pytest.approx(
        np.linalg.norm(nodal, axis=2).max(axis=1), rel=1e-6
    )
    middle = np.abs(reference.points - [1.3, 0.1]).sum(axis=1).argmin()
    assert history.outputs["b.middle" + "[0]" * len(components)] == pytest.approx(
        nodal[:, middle, 0], abs=1e-6 * np.abs(expected).max()
    )
    flux = history[-1].to_pyvista()["flux"]
    assert history.outputs["flow"][-1] == pytest.approx(np.linalg.norm(flux, axis=1).max())


def test_placed_parts_whose_meshes_differ_settle_to_the_steady_state():
    model, values = placed_strips((3, 5, 4)), {"k": 0.4, "power": 3.0}
    history = model.simulate(values, [0, 0.01, 1, 100])
    assert history[-1].outputs == pytest.approx(model.solve(values).outputs, rel=1e-7)
    matching = placed_strips().simulate(values, history.times)
    assert history.outputs["b.middle"] == pytest.approx(matching.outputs["b.middle"], rel=1e-2)
