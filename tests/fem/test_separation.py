"""The exported terms against DOLFINx's own assembly."""

from mpi4py import MPI

import numpy as np
import problems
import pytest
import scipy.sparse
import ufl
from cases import (
    arguments,
    left,
    require_gmsh,
    right,
    solved_by_dolfinx,
    some_values,
    unit_mesh,
)
from common import boundary, dirichlet, error, facets, monolithic
from dolfinx import fem
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd

# A coefficient of m, n and x, and the terms that it needs beside the Robin one.
PRODUCTS = {
    "polynomial": (lambda m, n, x: 1 + m**2 * x[0] + m * n, 3),
    "quotient": (lambda m, n, x: (n - 0.05) / 0.95 / m + x[1] / (m * n), 2),
    "functions": (lambda m, n, x: ufl.exp(m) * ufl.sqrt(n) * (1 + x[0]) + ufl.sin(m) ** 2, 2),
    "square of a sum": (lambda m, n, x: (m + n * x[0]) ** 2, 3),
    "kinks": (lambda m, n, x: ufl.max_value(m, 2) + abs(n - 1) * x[0], 2),
    "jump in a parameter": (lambda m, n, x: ufl.conditional(m < 2, 1 + x[0], n), 2),
    "of both": (lambda m, n, x: ufl.exp(m / n) + x[0] / (m + n), 2),
    "jump in space": (lambda m, n, x: ufl.conditional(x[0] < 0.5, m, 1 / n), 2),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_separate_exactly(name):
    coefficient, terms = PRODUCTS[name]
    V, u, v, x = arguments(unit_mesh("triangle", 6, MPI.COMM_SELF))
    m, n, g = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    top = boundary(V.mesh, lambda x: np.isclose(x[1], 1))
    a = (coefficient(m, n, x) * inner(grad(u), grad(v)) + u.dx(0) * v) * dx + u * v * top
    L = g**3 * v * top
    parameters = {
        ddpgd.Parameter("m", 1, 3): m,
        ddpgd.Parameter("n", 0.5, 40): n,
        ddpgd.Parameter("g", -1, 1): g,
    }
    bcs, cut = [dirichlet(V, g, left)], {"cut": facets(V.mesh, right)}
    part = ddpgd.Subdomain(a, L, interfaces=cut, bcs=bcs, parameters=parameters)
    assert len(part.system.matrices) <= terms + 1
    model = ddpgd.Model([part.place(fixed={"cut": 2.0})])
    for values in some_values(list(parameters), 4):
        for parameter, constant in parameters.items():
            constant.value = values[parameter.name]
        assert error(model.solve(values), monolithic(a, L, [*bcs, dirichlet(V, 2, right)])) < 1e-11


def test_the_system_is_petsc_terms():
    """-(k u')' = 1 on four cells, u(0) = 0, and the interface at x = 1."""
    V, u, v, _ = arguments(unit_mesh("interval", 4, MPI.COMM_SELF))
    k = fem.Constant(V.mesh, 1.0)
    system = ddpgd.Subdomain(
        k * inner(grad(u), grad(v)) * dx,
        v * dx,
        interfaces={"end": facets(V.mesh, right)},
        bcs=[dirichlet(V, 0, left)],
        parameters={ddpgd.Parameter("k", 1, 5): k},
    ).system
    (A,), (B,), (b,) = system.matrices, system.traces, system.loads
    assert isinstance(A, PETSc.Mat) and isinstance(B, PETSc.Mat) and isinstance(b, PETSc.Vec)
    assert [c.tolist() for c in system.coefficients({"k": 2.0})] == [[2.0], [1.0]]
    np.testing.assert_allclose(np.linalg.solve(A[:, :], B[:, :]).ravel(), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(np.linalg.solve(A[:, :], b.array), [3 / 32, 1 / 8, 3 / 32])


def test_another_codes_matrices():
    """-u'' / k = 1 by finite differences, which are exact for its parabola."""
    k, h = ddpgd.Parameter("k", 1, 4), 1 / 18
    second = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (11, 11), "csr") / h**2
    as_petsc = PETSc.Mat().createAIJ(
        second.shape, csr=(second.indptr, second.indices, second.data), comm=MPI.COMM_SELF
    )
    halves = [
        ddpgd.Subdomain.from_matrices(
            [(matrix, {k: lambda k: 1 / k})],
            [(np.ones(11), {})],
            points=h * (start + np.arange(11))[:, None],
            interfaces={"cut": [10 - held]},
            dirichlet={held: 0.0},
        ).train()
        for matrix, start, held in ((second, 0, 0), (as_petsc, 8, 10))
    ]
    x = h * np.arange(19)
    np.testing.assert_allclose(ddpgd.Model(halves).solve([3]).at(x), 1.5 * x * (1 - x), atol=1e-7)


def assemblies(problem):
    """The untrained model, and the matrices that it took, by PETSc's own log."""
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatZeroEntries")
    before = event.getPerfInfo()["count"]
    model = ddpgd.decompose(**problem)
    return model, event.getPerfInfo()["count"] - before


@pytest.mark.parametrize(
    ("name", "most"), [("beam", 2), ("orthotropic", 6), ("blocks", 16), ("fibre_cell", 400)]
)
def test_few_assemblies(name, most):
    """A callable on the load alone, an inverse matrix, filled materials, and all of those."""
    if name not in ("beam", "blocks"):
        require_gmsh()
    problem = getattr(problems, name)(0.125)
    model, count = assemblies(problem)
    assert 0 < count <= most + 6  # six hold the terms against the untouched form
    for values in some_values(model.parameters):
        assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-9


FILLS = {
    "decades": lambda m, n, left: np.where(left, 10**m, 1 / n),
    "together": lambda m, n, left: np.where(left, m * n, 1.0),
    "a narrow peak": lambda m, n, left: n + left * np.exp(-400 * (m - 1.47) ** 2),
}


USES = {"linear": lambda k: k, "squared": lambda k: k * k, "both": lambda k: k + 1 / k}


@pytest.mark.parametrize(
    ("fill", "use"),
    [*((f, "linear") for f in FILLS), *(("decades", u) for u in USES if u != "linear")],
)
def test_a_function_that_callables_fill(fill, use):
    V, u, v, _ = arguments(unit_mesh("triangle", 6))
    k, n = fem.Function(fem.functionspace(V.mesh, ("DG", 0))), fem.Constant(V.mesh, 1.0)
    problem = {
        "a": USES[use](k) * inner(grad(u), grad(v)) * dx,
        "L": k * v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {
            ddpgd.Parameter("n", 1, 4): n,
            ddpgd.Parameter("m", 1, 2): lambda m: k.interpolate(
                lambda x: FILLS[fill](m, float(n), x[0] < 0.5)
            ),
        },
    }
    model = ddpgd.decompose(**problem)
    for values in [*some_values(model.parameters), {"n": 1.3, "m": 1.48}]:
        assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-8
