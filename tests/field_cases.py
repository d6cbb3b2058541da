"""A strip of two materials with a stress field, and DOLFINx's own evaluation of fields."""

import functools

import numpy as np
import pytest
import ufl
from cases import arguments, left, solved_by_dolfinx, some_values, stress, unit_mesh
from common import cell_tags, dirichlet
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Max, Min, Parameter, Reaction


def in_cells(expression, reference):
    """An expression of the trial function at each cell's own nodes, as a DG function."""
    V = reference.function_space
    degree = V.ufl_element().degree
    W = fem.functionspace(V.mesh, ("DG", degree, expression.ufl_shape))
    points = W.element.interpolation_points
    points = points() if callable(points) else points
    inside = points + 1e-10 * (points.mean(axis=0) - points)
    given = ufl.replace(
        ufl.algorithms.expand_derivatives(expression), {ufl.TrialFunction(V): reference}
    )
    function, unrounded = fem.Function(W), {"table_rtol": 1e-14, "table_atol": 1e-14}
    function.interpolate(fem.Expression(given, inside, form_compiler_options=unrounded))
    return function


def von_mises(tensors):
    size = int(np.sqrt(tensors.shape[1]))
    s = np.pad(tensors.reshape(-1, size, size), ((0, 0), (0, 3 - size), (0, 3 - size)))
    normal = (
        (s[:, 0, 0] - s[:, 1, 1]) ** 2
        + (s[:, 1, 1] - s[:, 2, 2]) ** 2
        + (s[:, 2, 2] - s[:, 0, 0]) ** 2
    )
    return np.sqrt(normal / 2 + 3 * (s[:, 0, 1] ** 2 + s[:, 1, 2] ** 2 + s[:, 0, 2] ** 2))


def overall(comm, values, pick=max):
    return pick(np.concatenate(comm.allgather(np.ravel(values))))


def two_materials(cell="triangle", degree=1, n=10):
    """A heated bimetal strip, clamped at a wall that moves."""
    msh = unit_mesh(cell, n)
    dim = msh.geometry.dim
    V, u, v, x = arguments(msh, ("Lagrange", degree, (dim,)))
    E, nu, heat = (fem.Constant(msh, 0.3) for _ in range(3))
    young = ufl.conditional(x[1] > 0.5, E, 7e10)
    thermal = young * 1e-5 * heat * ufl.Identity(dim)
    wall = fem.Constant(msh, np.zeros(dim))
    clamp = dirichlet(V, wall, left)
    soft = cell_tags(msh, lambda x: x[1] > 0.5).find(1)
    return {
        "a": inner(stress(u, young, nu), grad(v)) * dx,
        "L": inner(thermal, grad(v)) * dx - 1e7 * v[1] * dx,
        "bcs": [clamp],
        "parameters": {
            Parameter("E", 1e9, 1e11, scale="log", unit="Pa"): E,
            Parameter("nu", 0.2, 0.4): nu,
            Parameter("heat", 0, 100, unit="K"): heat,
            Parameter("wall", 0, 1e-3): lambda value: wall.value.__setitem__(1, value),
        },
        "fields": {"stress": stress(u, young, nu) - thermal, "volume": ufl.div(u)},
        "outputs": {
            "peak": Max("stress", component="von_mises"),
            "soft": Max("stress", component=(0, 0), cells=soft),
            "sag": Min(component=1),
            "far": Max(),
            "support": Reaction(clamp),
        },
    }


def check_strip(cut, tol=1e-6, **mesh_options):
    problem = two_materials(**mesh_options)
    exact = ddpgd.decompose(**problem, **cut)
    exact.train(tol=tol).save("model.h5")
    model = ddpgd.load("model.h5")
    for values in some_values(model.parameters):
        reference = solved_by_dolfinx(problem, values)
        comm, dim = reference.function_space.mesh.comm, reference.ufl_shape[0]
        for solution, allowed in ((exact.solve(values), 1e-8), (model.solve(values), tol)):
            for name, expression in problem["fields"].items():
                expected = in_cells(expression, reference)
                found = solution.function(expected.function_space, field=name).x.array
                size = overall(comm, np.abs(expected.x.array))
                wrong = overall(comm, np.abs(found - expected.x.array)) / size
                assert wrong < allowed and wrong < max(
                    5 * solution.error_estimate(field=name), 1e-8
                )
            tensors = in_cells(problem["fields"]["stress"], reference)
            W, tensors = tensors.function_space, tensors.x.array.reshape(-1, dim * dim)
            nodal, soft = reference.x.array.reshape(-1, dim), problem["outputs"]["soft"].cells
            peak, far = (
                overall(comm, von_mises(tensors)),
                overall(comm, np.linalg.norm(nodal, axis=1)),
            )
            found = solution.outputs
            largest_stress = overall(comm, np.abs(tensors))
            largest_shift = overall(comm, np.abs(nodal))
            assert found["soft"] == pytest.approx(
                overall(comm, tensors[W.dofmap.list[soft], 0]), abs=allowed * largest_stress
            )
            assert found["sag"] == pytest.approx(
                overall(comm, nodal[:, 1], min), abs=allowed * largest_shift
            )
            # These two are norms, in which the errors of several components add up.
            assert found["peak"] == pytest.approx(peak, rel=3 * allowed)
            assert found["far"] == pytest.approx(far, rel=2 * allowed)
            # The wall carries the weight, and nothing else.
            forces = [found[f"support[{i}]"] for i in range(dim)]
            np.testing.assert_allclose(forces, 1e7 * np.eye(dim)[1], atol=allowed * peak)
            assert np.linalg.norm(solution.at([solution.where("far")])) == pytest.approx(
                found["far"]
            )
    return exact, model


@functools.cache
def trained_strip(n=8):
    return ddpgd.decompose(**two_materials(n=n)).train(tol=1e-8)
