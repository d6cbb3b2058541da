"""One mesh, cut into overlapping parts, against DOLFINx's own solve."""

import cases
import demo_thermal_block
import numpy as np
import pytest
import ufl
from cases import CASES, ELEMENTS, arguments, check, graded, left, solved_by_dolfinx, unit_mesh
from common import cell_tags, dirichlet, error, mesh_from, monolithic, tensor_mesh
from dolfinx import fem
from processes import call, on_ranks, slow_case
from scipy.spatial import Delaunay
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.fem.compat import cell_vertices


@pytest.mark.parametrize("case", CASES)
def test_case(case):
    check(case())


@pytest.mark.parametrize(("cell", "degree", "n"), ELEMENTS)
def test_element(cell, degree, n):
    problem = graded(cell, degree, n)
    exact, _ = check(problem)
    # Between the nodes, against DOLFINx's own interpolation into a finer space.
    reference = solved_by_dolfinx(problem, {"k": 7.0})
    finer = fem.Function(fem.functionspace(reference.function_space.mesh, ("DG", degree + 1)))
    finer.interpolate(reference)
    assert error(exact.solve([7.0]), finer) < 1e-9


def check_cases(names):
    for name in names:
        check(getattr(cases, name)())


# Between them, these have every way in which a parameter acts, and every kind of integral.
VARIED = [
    cases.moving_source,
    cases.boundary_values,
    cases.material_function,
    cases.moving_mesh,
    cases.steel_in_millimetres,
    cases.interior_facets,
]
OTHERS = [case for case in CASES if case not in (*VARIED, cases.le1)]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("some", "ranks"),
    [
        (VARIED, 2),
        slow_case(VARIED, 3),
        slow_case(OTHERS, 2),
        slow_case(OTHERS, 3),
        slow_case([cases.le1], 2),
        slow_case([cases.le1], 3),
    ],
)
def test_cases_in_parallel(some, ranks):
    if cases.le1 in some:
        cases.require_gmsh()
    call(check_cases, [case.__name__ for case in some], ranks=ranks)


def check_elements(elements):
    for element in elements:
        check(graded(*element))


# Nodes on edges and inside cells, whose order differs between the ranks that share them.
HIGH_ORDER = [("triangle", 3, 4), ("quadrilateral", 2, 6), ("tetrahedron", 2, 3)]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("elements", "ranks"),
    [
        (HIGH_ORDER, 2),
        slow_case([element for element in ELEMENTS if element not in HIGH_ORDER], 2),
        slow_case(ELEMENTS, 3),
    ],
)
def test_elements_in_parallel(elements, ranks):
    call(check_elements, elements, ranks=ranks)


@pytest.mark.parametrize("seed", range(12))
def test_any_mesh_any_cut(seed):
    """Random triangulations, part counts and overlaps; every third has scattered tags."""
    rng = np.random.default_rng(seed)
    side = np.linspace(0, 1, rng.integers(5, 14))
    points = np.array(np.meshgrid(side, side)).reshape(2, -1).T
    inner_point = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    points += inner_point * rng.uniform(-0.4, 0.4, points.shape) * side[1]
    V, u, v, x = arguments(mesh_from("triangle", Delaunay(points).simplices, points))
    k = fem.Constant(V.mesh, 3.0)
    a, L = (1 + k * x[0]) * inner(grad(u), grad(v)) * dx, v * dx
    bcs = [dirichlet(V, 1, left)]
    parts = int(rng.integers(1, 14))
    if seed % 3 == 0:
        parts = cell_tags(V.mesh, lambda x: rng.integers(0, 4, x.shape[1]))
    model = ddpgd.decompose(
        a,
        L,
        bcs=bcs,
        parts=parts,
        overlap=int(rng.integers(1, 5)),
        parameters={ddpgd.Parameter("k", 1, 5): k},
    )
    assert error(model.solve([3.0]), monolithic(a, L, bcs)) < 1e-10


def test_parts_see_few_of_many_materials():
    model = ddpgd.decompose(**demo_thermal_block.problem(64)).train(tol=1e-5)
    seen = {part.name: len(part.parameters) for part in model.parts}
    assert {n for name, n in seen.items() if name.startswith("region")} == {1}
    assert {n for name, n in seen.items() if name.startswith("border")} == {2}
    untrained = [part.name for part in model.parts if isinstance(part, ddpgd.Subdomain)]
    assert untrained == [name for name in seen if name.startswith("corner")]
    assert model.summary().count("training would cost more than it saves") == len(untrained) == 9
    assert model.solve(np.geomspace(0.1, 10, 16)).iterations <= 20


def test_a_part_depends_only_on_what_reaches_it():
    V, u, v, x = arguments(unit_mesh("quadrilateral", 16))
    k, bump = fem.Constant(V.mesh, 1.0), fem.Function(V)
    a = (ufl.conditional(x[0] < 0.2, k, 1) + bump) * inner(grad(u), grad(v)) * dx
    parameters = {
        ddpgd.Parameter("k", 1, 2): k,
        ddpgd.Parameter("b", 1, 2): lambda b: bump.interpolate(lambda x: (x[0] > 0.9) * b ** x[1]),
    }
    thirds = cell_tags(V.mesh, lambda x: np.floor(3 * x[0]))
    model = ddpgd.decompose(
        a, v * dx, bcs=[dirichlet(V, 0, left)], parts=thirds, parameters=parameters
    )
    assert [[p.name for p in part.parameters] for part in model.parts] == [["k"], [], ["b"]]


def test_the_users_objects_are_put_back():
    for problem in (cases.boundary_values(), cases.moving_mesh(), cases.material_function()):
        a, bcs = problem["a"], problem.get("bcs", [])
        arrays = [a.arguments()[0].ufl_function_space().mesh.geometry.x]
        arrays += [c.value for c in a.constants()] + [f.x.array for f in a.coefficients()]
        arrays += [bc.g.x.array if hasattr(bc.g, "x") else bc.g.value for bc in bcs]
        before = [array.copy() for array in arrays]
        ddpgd.decompose(**problem)
        assert all(map(np.array_equal, arrays, before))


def test_a_jump_that_travels_is_refused():
    V, u, v, x = arguments(unit_mesh("triangle", 12))
    k, s = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.5)
    a = ufl.conditional(x[0] < s, 10, k) * inner(grad(u), grad(v)) * dx
    parameters = {ddpgd.Parameter("k", 1, 2): k, ddpgd.Parameter("front", 0.2, 0.8): s}
    with pytest.raises(ddpgd.ConvergenceError, match='parameter "front"'):
        ddpgd.decompose(a, v * dx, bcs=[dirichlet(V, 0, left)], parts=2, parameters=parameters)


def test_a_rough_dependence_counts_towards_tol():
    V, u, v, x = arguments(unit_mesh("interval", 40))
    s = fem.Constant(V.mesh, 0.5)
    a = (1 + abs(x[0] - s)) * inner(grad(u), grad(v)) * dx
    problem = {"a": a, "L": v * dx, "bcs": [dirichlet(V, 0, left)], "parts": 2}
    problem["parameters"] = {ddpgd.Parameter("kink", 0.2, 0.8): s}
    with pytest.warns(UserWarning, match='not smooth in parameter "kink"'):
        exact = ddpgd.decompose(**problem)
    with pytest.raises(ddpgd.ConvergenceError, match='"kink"'):
        exact.train(tol=1e-8)
    model = exact.train(tol=1e-3)
    for values in cases.some_values(model.parameters, 5):
        assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-3


@on_ranks(3)
def test_ghosts_and_other_meshes():
    problem = graded()
    model = ddpgd.decompose(**problem).train()
    solution, reference = model.solve([4.0]), solved_by_dolfinx(problem, {"k": 4.0})
    uh = solution.function(reference.function_space)
    np.testing.assert_allclose(uh.x.array, reference.x.array, atol=1e-6)
    W = fem.functionspace(unit_mesh("quadrilateral", 5), ("Lagrange", 2))
    points = W.tabulate_dof_coordinates()[:, :2]
    np.testing.assert_allclose(solution.function(W).x.array, solution.at(points), atol=1e-13)


@pytest.mark.parametrize("parts", [8, 11, 13])
def test_gmres_keeps_tol_at_high_contrast(parts):
    """A stiff inclusion's level barely shows in the residual."""
    problem = cases.high_contrast() | {"parts": parts}
    model = ddpgd.decompose(**problem).train(tol=1e-6)
    for k in (1e3, 3e3, 1e4):
        assert error(model.solve([k]), solved_by_dolfinx(problem, {"k": k})) < 1e-6


@on_ranks(1, 2)
def test_the_faces_of_a_crack_keep_their_own_values():
    """Also in a space that the model has not seen, which can only be matched by coordinates."""
    whole = tensor_mesh(np.linspace(0, 1, 9), np.linspace(0, 1, 9))
    points, cells = whole.geometry.x[:, :2], np.array(cell_vertices(whole))
    on_crack = np.isclose(points[cells, 1], 0.5) & (points[cells, 0] > 0.5)
    cells[on_crack & (points[cells, 1].mean(axis=1, keepdims=True) > 0.5)] += len(points)
    used, cells = np.unique(cells, return_inverse=True)
    msh = mesh_from("quadrilateral", cells.reshape(-1, 4), points[used % len(points)], cases.WORLD)
    V, u, v, _ = arguments(msh)
    a, bcs = inner(grad(u), grad(v)) * dx, [dirichlet(V, 0, lambda x: np.isclose(x[1], 0))]
    solution, reference = (
        ddpgd.decompose(a, v * dx, bcs=bcs, parts=3).solve(),
        monolithic(a, v * dx, bcs),
    )
    for degree in (1, 2):
        other = fem.Function(fem.functionspace(msh, ("Lagrange", degree)))
        other.interpolate(reference)
        assert error(solution, other) < 1e-9


def test_parts_of_a_cut_bring_no_share_of_an_output():
    model = ddpgd.decompose(**graded() | {"parts": 2})
    assert ddpgd.Model(model.parts).solve([2]).outputs == {}
