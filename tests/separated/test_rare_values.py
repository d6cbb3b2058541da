"""``tol`` holds also where random samples of the box seldom land."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import arguments, left, solved_by_dolfinx, unit_mesh
from common import dirichlet, error
from dolfinx import fem, mesh
from processes import slow_case
from ufl import And, conditional, ds, dx, grad, inner

from dolfinx_ddpgd import Parameter, decompose

CUTS = [{}, {"parts": 4, "overlap": 0}, {"parts": 2}]


def square():
    """Conduction in a square that is held on its left, and two constants."""
    V, u, v, x = arguments(unit_mesh("triangle", 20))
    k, s = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    problem = {"a": inner(grad(u), grad(v)) * dx, "L": v * dx, "bcs": [dirichlet(V, 0, left)]}
    return problem, u, v, x, k, s


def require_tol(problem, cut, *points):
    model = decompose(**problem, **cut).train(tol=1e-6)
    for values in points:
        assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-6, values


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize(("low", "high"), [(0, 1e8), (-1e6, -1e-2)])
def test_all_decades_of_a_range_without_a_logarithm(low, high, cut):
    problem, u, v, _, k, _ = square()
    sign = np.sign(high)
    problem["a"] += sign * k * u * v * ds
    problem["parameters"] = {Parameter("h", low, high): k}
    require_tol(problem, cut, *({"h": sign * h} for h in np.geomspace(0.03, 3e5, 8)))


@pytest.mark.parametrize("cut", [{}, {"parts": 2}])
@pytest.mark.parametrize(
    "switch",
    [
        lambda k, s: conditional(And(k > 0.3695, k < 0.3705), s, 0),
        lambda k, s: conditional(And(abs(k - 0.37) < 0.03, abs(s - 0.6) < 0.03), 1, 0),
        lambda k, s: ufl.exp(-((k - 0.37) ** 2 + (s - 0.6) ** 2) / 0.02**2),
    ],
)
def test_a_load_that_is_on_in_a_small_window(switch, cut):
    problem, _, v, x, k, s = square()
    problem["L"] += 100 * switch(k, s) * ufl.sin(9 * x[1]) * v * dx
    problem["parameters"] = {Parameter("k", 0, 1): k, Parameter("s", 0, 1): s}
    require_tol(problem, cut, {"k": 0.37, "s": 0.6})


def test_a_material_that_changes_in_a_small_window():
    problem, u, v, x, k, _ = square()
    problem["a"] += conditional(abs(k - 0.505) < 0.002, 5, 0) * x[0] * inner(grad(u), grad(v)) * dx
    problem["parameters"] = {Parameter("k", 0, 1): k}
    require_tol(problem, {}, {"k": 0.505})


def test_equality_may_guard_a_limit_but_not_choose():
    problem, _, v, x, k, _ = square()
    problem["parameters"] = {Parameter("k", 0, 3): k}
    guarded = conditional(ufl.eq(k, 0), 1, ufl.sin(k) / k)
    require_tol(problem | {"L": guarded * v * dx}, {}, {"k": 0}, {"k": 1})
    with pytest.raises(ValueError, match=r'jumps where parameter "k" equals 2 .* abs\(k - 2\) <'):
        decompose(**problem | {"L": conditional(ufl.eq(k, 2), 237, 50) * v * dx})
    with pytest.warns(UserWarning, match='eq or ne compares what parameter "k" changes'):
        decompose(**problem | {"L": conditional(ufl.ne(k, 2), k, x[0]) * v * dx})


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_estimate_sees_the_error_of_a_model_with_very_few_modes(tol):
    problem, u, v, x, k, _ = square()
    problem["a"] = conditional(x[0] > 0.5, k, 1.0) * inner(grad(u), grad(v)) * dx
    problem["parameters"] = {Parameter("k", 0.1, 10): k}
    solution = decompose(**problem).train(tol=tol).solve({"k": 0.5})
    true = error(solution, solved_by_dolfinx(problem, {"k": 0.5}))
    assert 0.1 < solution.error_estimate() / true < 10


def test_the_derivative_by_an_exponent_at_a_base_of_zero():
    problem, _, v, _, k, s = square()
    problem["L"] = (1 + k**s) * v * dx
    parameters = {Parameter("density", 0, 1): k, Parameter("power", 2, 4): s}
    model = decompose(**problem, parameters=parameters, outputs={"mean": v * dx})
    assert model.solve([0, 3]).gradient("mean") == {"density": 0, "power": 0}


@pytest.mark.parametrize(("low", "high"), [(0, 3), (-3, 3), (0, 100)])
def test_a_boundary_value_that_passes_through_zero_trains_in_time(low, high):
    V, u, v, _ = arguments(unit_mesh("interval", 50))
    k, wall = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    model = decompose(
        k * inner(grad(u), grad(v)) * dx,
        mass=u * v * dx,
        bcs=[dirichlet(V, wall, left)],
        parameters={Parameter("k", 0.1, 1): k, Parameter("wall", low, high): wall},
        outputs={"mean": v * dx},
    ).train(tol=1e-4, time_scales=(0.05, 10))
    rates = (np.pi * (np.arange(20) + 0.5)) ** 2
    expected = 2 * (1 - (2 / rates * np.exp(-0.4 * rates)).sum())
    found = model.simulate({"k": 0.4, "wall": 2}, [0, 1]).outputs["mean"][1]
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_moving_source_whose_strength_reaches_zero():
    problem, _, v, x, k, s = square()
    problem["L"] = k**2 * ufl.exp(-100 * (x[0] - s) ** 2) * v * dx
    problem["parameters"] = {Parameter("current", -3, 3): k, Parameter("s", 0, 1): s}
    require_tol(problem, {"parts": 2}, {"current": 0.05, "s": 0.3}, {"current": -3, "s": 0.9})


def test_a_stress_trains_where_all_loads_can_vanish():
    V, u, v, x = arguments(unit_mesh("triangle", 6), ("Lagrange", 2, (2,)))
    E, heat, shift = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    strain = ufl.sym(grad(u)) - 1e-5 * heat * (1 + x[0]) * ufl.Identity(2)
    stress = conditional(x[1] > 0.5, E, 7e10) * (strain + 0.4 * ufl.tr(strain) * ufl.Identity(2))
    end = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
    bcs = [dirichlet(V, [0, 0], left), fem.dirichletbc(shift, 2 * end + 1, V.sub(1))]
    ranges = Parameter("E", 5e10, 2e11), Parameter("heat", 0, 100), Parameter("shift", 0, 1e-3)
    a, L = ufl.system(inner(stress, grad(v)) * dx)
    problem = {"a": a, "L": L, "bcs": bcs}
    problem["parameters"] = dict(zip(ranges, (E, heat, shift), strict=True))
    model = decompose(**problem, fields={"stress": stress}).train(tol=1e-5)
    values = {"E": 1e11, "heat": 0.0, "shift": 1e-6}
    assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-5
    assert model.solve(values).error_estimate() < 1e-5


@pytest.mark.parametrize(
    ("across", "cut"), [(60, {}), slow_case(20, {"parts": 2})], ids=["one mesh", "overlap"]
)
def test_a_flux_meets_tol_between_the_corners(across, cut):
    """A wall with a thermal bridge: the flux is worst where the temperature is not."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.2, 0.3]], [across, 150])
    _, u, v, x = arguments(msh, ("Lagrange", 1))
    wool, stud, wind, outside = (fem.Constant(msh, 1.0) for _ in range(4))
    between_boards = conditional(abs(x[1] - 0.15) < 0.002, stud, wool)
    k = conditional(abs(x[0] - 0.1) < 0.08, between_boards, 0.25)
    warm, cold = conditional(x[0] < 1e-9, 8, 0), wind * conditional(x[0] > 0.2 - 1e-9, 1, 0)
    exact = decompose(
        k * inner(grad(u), grad(v)) * dx + (warm + cold) * u * v * ds,
        (20 * warm + outside * cold) * v * ds,
        parameters={
            Parameter("wool", 0.02, 0.06): wool,
            Parameter("stud", 0.04, 50, scale="log"): stud,
            Parameter("wind", 5, 40): wind,
            Parameter("outside", -20, 10): outside,
        },
        fields={"flux": -k * grad(u)},
        **cut,
    )
    assert exact.train(tol=3e-4).validate(exact, samples=60).max_error < 3e-4
