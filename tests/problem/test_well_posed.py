"""Problems that look singular and are not, and those that are, each under its right name."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import arguments, left, stress, unit_mesh
from common import boundary, dirichlet, error, mesh_from, monolithic
from dolfinx import fem, mesh
from form_cases import plate, require_dolfinx_values
from petsc4py import PETSc
from ufl import dx, grad, inner

from dolfinx_ddpgd import Parameter, decompose

CUTS = pytest.mark.parametrize("cut", [{}, {"parts": 2}, {"parts": 3, "overlap": 0}], ids=str)


@CUTS
@pytest.mark.parametrize("shape", ["slab", "cable"])
def test_a_motion_that_moves_no_unknown_needs_no_support(shape, cut):
    if shape == "slab":  # plane strain, one cell thick
        corners = [[0, 0, 0], [1, 1, 0.1]]
        msh = mesh.create_box(MPI.COMM_SELF, corners, [4, 4, 1], mesh.CellType.hexahedron)
    else:
        msh = mesh_from("interval", np.c_[0:12, 1:13], np.linspace([0, 0, 0], [1, 0, 0], 13))
    V, u, v, _ = arguments(msh, ("Lagrange", 1, (3,)))
    k, bcs = fem.Constant(msh, 1.0), [dirichlet(V, [0, 0, 0], left)]
    if shape == "slab":
        bcs.append(dirichlet(V.sub(2), 0, lambda x: np.isclose(abs(x[2] - 0.05), 0.05)))
    a = k * inner(ufl.sym(grad(u)) if shape == "slab" else grad(u), grad(v)) * dx
    parameters = {Parameter("k", 1, 5): k}
    require_dolfinx_values({"a": a, "L": v[1] * dx, "bcs": bcs, "parameters": parameters}, **cut)


@CUTS
def test_a_negative_diagonal_at_an_inflow(cut):
    u, v, x, D, _ = plate()
    a = (D * inner(grad(u), grad(v)) + u.dx(0) * v + 5 * u * v) * dx
    problem = {"a": a, "L": x[1] * v * dx, "parameters": {Parameter("D", 0.005, 1, scale="log"): D}}
    require_dolfinx_values(problem, **cut)
    require_dolfinx_values(problem, tol=1e-6, **cut)


@CUTS
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_any_units(unit, cut):
    V, u, v, _ = arguments(unit_mesh("triangle", 24))
    k, bcs = fem.Constant(V.mesh, 1.0), [dirichlet(V, 0, left)]
    a, parameters = k * inner(grad(u), grad(v)) * dx, {Parameter("k", unit, 9 * unit): k}
    exact = decompose(a, v * dx, bcs=bcs, parameters=parameters, **cut)
    for model in (exact, exact.train()):
        assert model.solve([unit]).at([[1, 0.5]]) == pytest.approx(0.5 / unit, rel=1e-3, abs=0)


@CUTS
def test_pure_neumann_has_zero_mean(cut):
    """-k u'' = cos(pi x), with no flux at either end."""
    V, u, v, x = arguments(unit_mesh("triangle", 12), ("Lagrange", 2))
    k, points = fem.Constant(V.mesh, 1.0), np.random.default_rng(0).random((50, 2))
    a, L = k * inner(grad(u), grad(v)) * dx, ufl.cos(ufl.pi * x[0]) * v * dx
    given = {"parameters": {Parameter("k", 1, 5): k}, "outputs": {"mean": v * dx, "end": (0, 0.5)}}
    exact = decompose(a, L, **given, **cut)
    for model in (exact, exact.train()):
        solution, peak = model.solve([2.0]), 1 / (2 * np.pi**2)
        expected = peak * np.cos(np.pi * points[:, 0])
        np.testing.assert_allclose(solution.at(points), expected, atol=1e-3 * peak)
        assert solution.outputs == pytest.approx({"mean": 0, "end": peak}, rel=1e-3, abs=1e-9)
        assert solution.gradient("end")["k"] == pytest.approx(-peak / 2, rel=1e-3)
    for unbalanced in (L + 1e-3 * v * dx, L + (k - 1) * v * dx):
        with pytest.raises(ValueError, match="nothing holds"):
            decompose(a, unbalanced, **given, **cut)


def test_pure_traction_has_no_mean_motion():
    V, u, v, _ = arguments(unit_mesh("quadrilateral", 6), ("Lagrange", 1, (2,)))
    ends = boundary(V.mesh, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    a, L = inner(stress(u, 1.0, 0.0), grad(v)) * dx, inner(ufl.FacetNormal(V.mesh), v) * ends
    found = decompose(a, L).train().solve().at([[1, 0.2], [0.25, 1]])
    np.testing.assert_allclose(found, [[0.5, 0], [-0.25, 0]], atol=1e-7)


def helmholtz(low, high, cells=24):
    """On the held unit square, with resonances at k = 4.44 and, twice, at 7.02."""
    V, u, v, x = arguments(unit_mesh("quadrilateral", cells))
    k = fem.Constant(V.mesh, 1.0)
    return {
        "a": (inner(grad(u), grad(v)) - k**2 * u * v) * dx,
        "L": x[0] * v * dx,
        "bcs": [dirichlet(V, 0, lambda x: x[0] > -1)],
        "parameters": {Parameter("k", low, high): k},
    }


@pytest.mark.parametrize("cut", [{}, {"parts": 9}, {"parts": 4, "overlap": 0}], ids=str)
def test_a_double_resonance_is_seen(cut):
    with pytest.raises(ValueError, match="resonance, or buckling; narrow the ranges"):
        decompose(**helmholtz(6.6, 7.4), **cut).train()


def test_a_resonance_of_a_part_is_blamed_on_the_part():
    problem = helmholtz(5.2, 6.8)
    with pytest.raises(ValueError, match=r"this part has a resonance.*leave parts out"):
        decompose(**problem, parts=2).train()
    require_dolfinx_values(problem, tol=1e-6)


def test_a_saddle_point_is_solved_or_named():
    V, *_ = arguments(unit_mesh("triangle", 8), ("Lagrange", 1, (3,)))
    (y, c, p), (z, d, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    cost = fem.Constant(V.mesh, 0.01)
    coupling = inner(grad(p), grad(z)) + inner(grad(y), grad(q)) - p * d - c * q
    problem = {
        "a": (y * z + cost * c * d + coupling) * dx,
        "L": z * dx,
        "bcs": [dirichlet(V.sub(i), 0, lambda x: x[0] > -1) for i in (0, 2)],
        "parameters": {Parameter("cost", 0.005, 0.025): cost},
    }
    for parts in (None, 4):
        try:
            require_dolfinx_values(problem, tol=1e-6, parts=parts)
        except ValueError as refusal:
            assert "saddle point" in str(refusal)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="needs SuperLU_DIST")
@pytest.mark.parametrize("parts", [None, 2])
@pytest.mark.parametrize("more", [{}, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_a_factorisation_that_gives_no_inertia(more, parts):
    u, v, _, k, bcs = plate()
    a, options = (
        (k * inner(grad(u), grad(v)) + u * v) * dx,
        {"pc_factor_mat_solver_type": "superlu_dist"},
    )
    exact = decompose(a, v * dx, bcs=bcs, parameters={Parameter("k", 1, 5): k}, parts=parts)
    solution = exact.train(petsc_options=options | more).solve([1.0])
    assert error(solution, monolithic(a, v * dx, bcs)) < 1e-6
