"""Derived fields, extremes and reactions, against DOLFINx's own evaluation of the expressions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import arguments, left, right, solved_by_dolfinx, some_values, stress, unit_mesh
from common import dirichlet, facets, monolithic
from dolfinx import fem, mesh
from field_cases import check_strip, in_cells, trained_strip, two_materials, von_mises
from processes import on_ranks
from queries import check_gradients
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Max, Min, Parameter, Reaction

CUTS = [{}, {"parts": 3, "overlap": 0}, {"parts": 2}]


@pytest.mark.parametrize("cut", CUTS)
def test_stress_its_extremes_and_the_reaction(cut):
    tol = 1e-6 if "overlap" in cut or not cut else 1e-4
    exact, model = check_strip(cut, tol, n=8)
    assert model.validate(exact, samples=3).max_error < tol
    assert "stress, shape (2, 2)" in str(model)


@pytest.mark.parametrize(
    ("cell", "degree", "n"), [("quadrilateral", 2, 4), ("hexahedron", 1, 4), ("tetrahedron", 2, 2)]
)
def test_other_elements(cell, degree, n):
    check_strip({}, cell=cell, degree=degree, n=n)


@on_ranks(3)
def test_in_parallel():
    check_strip({"parts": 2, "overlap": 0}, n=6)


def test_the_search_by_tiles_finds_the_true_extremes():
    model = ddpgd.decompose(**two_materials("quadrilateral", n=84)).train(tol=1e-3)
    for values in some_values(model.parameters, 10):
        solution = model.solve(values)
        grid = solution.to_pyvista()
        equivalent = von_mises(grid["stress"])
        assert solution.outputs["peak"] == pytest.approx(equivalent.max(), rel=1e-12)
        assert solution.where("peak") == pytest.approx(grid.points[equivalent.argmax(), :2])
        assert solution.outputs["sag"] == pytest.approx(grid["u"][:, 1].min(), rel=1e-12)
        assert solution.outputs["far"] == pytest.approx(np.linalg.norm(grid["u"], axis=1).max())
    assert all(len(search._tiles) for search, _ in model._engine.outputs.extremes._of_each_copy)


def test_a_flux_follows_a_moving_mesh():
    V, u, v, x = arguments(unit_mesh("quadrilateral", 6), ("Lagrange", 2))
    msh, k = V.mesh, fem.Constant(V.mesh, 1.0)

    def taper(value):
        msh.geometry.x[:, 1] *= 1 + value * msh.geometry.x[:, 0]

    conductivity, cold = 1 + k * x[0] ** 2 * x[1], dirichlet(V, 0, left)
    problem = {
        "a": conductivity * inner(grad(u), grad(v)) * dx,
        "L": v * dx,
        "bcs": [cold],
        "parameters": {Parameter("k", 1, 3): k, Parameter("taper", 0.1, 1): taper},
        "fields": {"flux": -conductivity * grad(u), "curvature": grad(grad(u))},
        "outputs": {"most": Max("flux"), "hottest": Max(), "wall": Reaction(cold)},
    }
    model, values = ddpgd.decompose(**problem).train(tol=1e-7), {"k": 2.2, "taper": 0.7}
    solution = model.solve(values)
    check_gradients(model, values)
    assert solution.outputs["wall"] == pytest.approx(-1.35)  # the area
    assert solution.where("hottest")[0] == pytest.approx(1)
    reference = solved_by_dolfinx(problem, values)
    cells = np.arange(36, dtype=np.int32)
    points = fem.Expression(x, np.array([[0.3, 0.8]])).eval(msh, cells).reshape(-1, 2)
    for name, expression in problem["fields"].items():
        given = fem.Expression(ufl.replace(expression, {u: reference}), np.array([[0.3, 0.8]]))
        expected = given.eval(msh, cells).reshape(-1, *expression.ufl_shape)
        np.testing.assert_allclose(
            solution.at(points, field=name), expected, atol=1e-6 * np.abs(expected).max()
        )


def beam(length, cells):
    msh = mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [length, 0.3]], [cells, 3], mesh.CellType.quadrilateral
    )
    V, u, v, _ = arguments(msh, ("Lagrange", 1, (2,)))
    nu = fem.Constant(msh, 0.3)
    return V, inner(stress(u, 1.0, nu), grad(v)) * dx, -1e-3 * v[1] * dx, nu, stress(u, 1.0, nu)


@pytest.mark.parametrize("trained", [False, True])
def test_fields_turn_with_their_part(trained):
    V, a, L, nu, sigma = beam(1, 10)
    part = ddpgd.Subdomain(
        a,
        L,
        interfaces={"left": facets(V.mesh, left), "right": facets(V.mesh, right)},
        parameters={Parameter("nu", 0.1, 0.4): nu},
        fields={"stress": sigma},
        outputs={"wall": Reaction("left"), "shear": Min("stress", component=(0, 1))},
    )
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    model = ddpgd.Model(
        [
            part.place(name="a", rotate=turn, fixed={"left": 0.0}),
            part.place(
                name="b", rotate=turn @ np.diag([-1, 1]), translate=turn @ [1.8, 0], free=["left"]
            ),
        ],
        outputs={"peak": Max("stress", component="von_mises")},
    )
    model = model.train(tol=1e-6) if trained else model
    solution = model.solve({"nu": 0.3})

    V, a, L, _, sigma = beam(1.8, 18)
    expected = in_cells(sigma, monolithic(a, L, [dirichlet(V, [0, 0], left)]))
    cells = expected.function_space.dofmap.list
    tensors = turn @ expected.x.array.reshape(-1, 2, 2)[cells] @ turn.T
    nodes = expected.function_space.tabulate_dof_coordinates()[cells, :2]
    size = np.abs(tensors).max()
    found = solution.at(nodes.mean(axis=1) @ turn.T, field="stress")
    np.testing.assert_allclose(found, tensors.mean(axis=1), atol=1e-6 * size)
    assert solution.outputs["peak"] == pytest.approx(
        von_mises(tensors.reshape(-1, 4)).max(), rel=1e-6
    )
    assert (solution.where("peak") @ turn)[0] == pytest.approx(0, abs=1e-12)
    in_second = nodes.mean(axis=1)[:, 0] > 0.8
    assert solution.outputs["b.shear"] == pytest.approx(
        tensors[in_second, :, 0, 1].min(), abs=1e-6 * size
    )
    support = [solution.outputs[f"a.wall[{i}]"] for i in (0, 1)]
    np.testing.assert_allclose(support, turn @ [0, 1e-3 * 1.8 * 0.3], atol=1e-6 * size)
    slope = np.diff([model.solve([nu]).outputs["peak"] for nu in (0.299, 0.301)])[0] / 0.002
    assert solution.gradient("peak")["nu"] == pytest.approx(slope, rel=1e-3)


def test_mistakes():
    problem = two_materials(n=2)
    V = problem["a"].arguments()[0].ufl_function_space()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for changes, error, message in [
        ({"fields": {"s": inner(u, u)}}, ValueError, "not affine"),
        ({"fields": {"s": ufl.conditional(u[0] < -300, 1.0, 0.0)}}, ValueError, "not affine"),
        ({"fields": {"s": grad(v)}}, ValueError, "trial function"),
        ({"fields": {"s": u[0] * dx}}, TypeError, "without a measure"),
        ({"fields": {"u": u}}, ValueError, "names the unknown"),
        ({"outputs": {"o": Max("strain")}}, ValueError, 'unknown field "strain"'),
        ({"outputs": {"o": Max("stress", component=1)}}, ValueError, r"shape \(2, 2\)"),
        ({"outputs": {"o": Max(component="von_mises")}}, ValueError, "von_mises"),
        ({"outputs": {"o": Max(cells=[])}}, ValueError, "cells is empty"),
        ({"outputs": {"o": Max(cells=[99])}}, ValueError, "between 0 and"),
        ({"outputs": {"o": Reaction("left")}}, ValueError, "unknown interface"),
        ({"outputs": {"o": Reaction(dirichlet(V, [0, 0], right))}}, ValueError, "none of bcs"),
    ]:
        with pytest.raises(error, match=message):
            ddpgd.decompose(**problem | changes)
    solution = trained_strip().solve([1e9, 0.3, 0, 0])
    with pytest.raises(ValueError, match='unknown field "flux"'):
        solution.at([[0.5, 0.5]], field="flux")
    with pytest.raises(ValueError, match="no Max or Min"):
        solution.where("support[0]")
    with pytest.raises(ValueError, match="lies in no part"):
        solution.at([[2, 0.5]], field="stress")


@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 1), ("triangle", 2), ("quadrilateral", 2)]
)
def test_the_hoop_stress_of_a_solid_cylinder(cell, degree):
    """A uniform tension of 1, also on the axis, where the hoop strain is 0 / 0."""
    V, u, v, (r, _) = arguments(unit_mesh(cell, 6), ("Lagrange", degree, (2,)))
    E = fem.Constant(V.mesh, 1.0)

    def strain(w):
        rows = [[w[0].dx(0), w[0].dx(1), 0], [w[1].dx(0), w[1].dx(1), 0], [0, 0, w[0] / r]]
        return ufl.sym(ufl.as_matrix(rows))

    sigma = E * (strain(u) + 0.7 * ufl.tr(strain(u)) * ufl.Identity(3))
    planes = [fem.locate_dofs_geometrical(V, lambda x, i=i: np.isclose(x[i], 0)) for i in (0, 1)]
    model = ddpgd.decompose(
        inner(sigma, strain(v)) * r * dx,
        inner(ufl.FacetNormal(V.mesh), v) * r * ufl.ds,
        bcs=[fem.dirichletbc(0.0, 2 * nodes + i, V.sub(i)) for i, nodes in enumerate(planes)],
        parameters={Parameter("E", 1, 50): E},
        fields={"stress": sigma, "hoop": u[0] / r},
        outputs={"most": Max("stress", component=(2, 2)), "least": Min("stress", component=(2, 2))},
    ).train(tol=1e-6)
    solution, points = model.solve({"E": 2}), [[0, 0.5], [0.01, 0.3], [0.1, 0.52], [0.25, 0.9]]
    assert solution.outputs == pytest.approx({"most": 1, "least": 1})
    np.testing.assert_allclose(solution.at(points, field="stress"), [np.eye(3)] * 4, atol=1e-6)
    np.testing.assert_allclose(solution.at(points, field="hoop"), 1 / (2 * 3.1), rtol=1e-6)


@pytest.mark.parametrize("inside", [lambda x: x[0] > 0.33, lambda x: x[0] + x[1] > 0.53])
def test_a_jump_that_cuts_through_cells_is_warned_of(inside):
    V, u, v, x = arguments(unit_mesh("triangle", 10))
    k = ufl.conditional(inside(x), 50.0, 1.0)
    with pytest.warns(UserWarning, match='field "flux" has a coefficient that jumps'):
        ddpgd.decompose(
            k * inner(grad(u), grad(v)) * dx,
            v * dx,
            bcs=[dirichlet(V, 0, left)],
            fields={"flux": k * grad(u)},
        )


def test_a_field_that_cannot_turn_is_warned_of():
    V, u, v, _ = arguments(unit_mesh("triangle", 2), ("Lagrange", 1, (2,)))
    voigt = ufl.as_vector([u[0].dx(0), u[1].dx(1), u[0].dx(1) + u[1].dx(0)])
    part = ddpgd.Subdomain(
        inner(grad(u), grad(v)) * dx, interfaces={"end": facets(V.mesh, left)}, fields={"e": voigt}
    )
    with pytest.warns(UserWarning, match="3 components in 2D, so it stays in the part's own axes"):
        part.place(rotate=0.5)
