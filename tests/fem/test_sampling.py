"""Dependences that a few samples would get wrong, against DOLFINx's own solve."""

import numpy as np
import pytest
import ufl
from basix.ufl import quadrature_element
from cases import arguments, check, left, solved_by_dolfinx, unit_mesh
from common import boundary, dirichlet, error, tensor_mesh
from dolfinx import fem
from ufl import dx, exp, grad, inner

from dolfinx_ddpgd import ConvergenceError, Parameter, decompose


def problem_on(msh, low, high, forms):
    """``forms(s, u, v, x)`` gives a and L, either of which may be None for the plain one."""
    V, u, v, x = arguments(msh)
    s = fem.Constant(msh, float(low))
    a, L = forms(s, u, v, x)
    return {
        "a": a or inner(grad(u), grad(v)) * dx,
        "L": L or v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {Parameter("s", low, high): s},
        "outputs": {},
        "parts": 2,
    }


def worst(problem, points):
    model = decompose(**problem).train(tol=1e-6)
    return max(error(model.solve([s]), solved_by_dolfinx(problem, {"s": s})) for s in points)


def peak(centre, width):
    """A callable sets a load that has a peak and no trend."""
    problem = problem_on(unit_mesh("interval", 8), 0, 100, lambda s, u, v, x: (None, s * v * dx))
    ((parameter, load),) = problem["parameters"].items()

    def target(value):
        load.value = 1 + 5 * np.exp(-(((value - centre) / width) ** 2))

    return problem | {"parameters": {parameter: target}}


@pytest.mark.parametrize("centre", [20, 37, 63, 85])
def test_a_narrow_peak_is_found(centre):
    assert worst(peak(centre, 1.5), [centre - 1, centre, 50]) < 1e-6


def test_a_peak_too_narrow_to_resolve_is_refused():
    with pytest.raises(ConvergenceError, match='does not separate in parameter "s"'):
        decompose(**peak(48.2, 0.2))


@pytest.mark.parametrize("where", ["a", "L"])
def test_the_small_end_of_many_decades(where):
    def forms(T, u, v, x):
        rate = exp(-12000 / (T + 20 * x[0]))
        return (
            (rate * inner(grad(u), grad(v)) * dx, None) if where == "a" else (None, rate * v * dx)
        )

    assert worst(problem_on(unit_mesh("interval", 20), 300, 1000, forms), [300, 317, 1000]) < 1e-6


def test_a_source_that_travels_far_from_most_parts():
    def forms(s, u, v, x):
        return (inner(grad(u), grad(v)) + u * v) * dx, exp(-30 * (x[0] - s) ** 2) * v * dx

    strip = tensor_mesh(np.linspace(0, 8, 97), np.linspace(0, 1, 3))
    problem = problem_on(strip, 0.2, 7.8, forms) | {"parts": 8}
    assert worst(problem, np.linspace(0.2, 7.8, 9)) < 1e-6


def filled(function, low, high):
    """A callable fills the load with ``function(value, x)``."""
    problem = problem_on(unit_mesh("triangle", 8), low, high, lambda s, u, v, x: (None, None))
    (v,), (parameter,) = problem["L"].arguments(), problem["parameters"]
    f = fem.Function(v.ufl_function_space())
    target = {parameter: lambda value: f.interpolate(lambda x: function(value, x))}
    return problem | {"L": f * v * dx, "parameters": target}


@pytest.mark.parametrize("power", [1, 4])
def test_a_load_that_passes_through_zero(power):
    problem = filled(lambda s, x: np.sin(s) ** power * (1 + x[0]), -4, 4)
    assert worst(problem, [-1, 0.5, 3]) < 1e-6


def test_a_load_that_dies_out_is_trained_with_a_warning():
    with pytest.warns(UserWarning, match="all but vanishes at s = 7"):
        assert worst(filled(lambda s, x: np.exp(-s * (1 + x[0])), 0, 80), [0, 0.5, 3]) < 1e-6


@pytest.mark.parametrize("by_callable", [False, True])
def test_a_large_load_that_is_switched_off(by_callable):
    V, u, v, x = arguments(unit_mesh("triangle", 12))
    k, q = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0)
    target = (lambda value: setattr(q, "value", value)) if by_callable else q
    problem = {
        "a": (1 + k * x[0] * x[1]) * inner(grad(u), grad(v)) * dx,
        "L": (q * (1 + x[0]) + ufl.sin(9 * x[1])) * v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {Parameter("q", 0, 1e6): target, Parameter("k", 0, 50): k},
    }
    model = decompose(**problem, parts=3).train(tol=1e-6)
    for values in ({"q": 0.0, "k": value} for value in (0.4, 3.0, 15.0, 33.0)):
        assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-6


def test_a_rough_output_is_named():
    problem = problem_on(unit_mesh("interval", 20), 0.2, 0.8, lambda s, u, v, x: (None, None))
    (s,), (v,) = problem["parameters"].values(), problem["L"].arguments()
    x = ufl.SpatialCoordinate(problem["L"].ufl_domain())
    with pytest.warns(UserWarning, match='output "sensor" carries a relative error'):
        exact = decompose(**problem | {"outputs": {"sensor": abs(x[0] - s) * v * dx}})
    with pytest.raises(ConvergenceError, match='"s"'):
        exact.train(tol=1e-6)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_quadrature_is_that_of_the_whole_form(cell):
    """UFL raises the degree for ``s**0.8``, for other integrals, and for cells not affine."""

    def forms(s, u, v, x):
        disc = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.09, 1.0, 0.0)
        a = disc * inner(grad(u), grad(v)) * dx + s**0.8 * inner(grad(u), grad(v)) * dx
        return a, s**-1 * disc * v * dx + disc * v * dx(degree=2)

    msh = unit_mesh(cell, 7)
    msh.geometry.x[:, 1] *= 1 + 0.2 * msh.geometry.x[:, 0]
    check(problem_on(msh, 1, 50, forms))


@pytest.mark.parametrize("low_first", [False, True])
def test_a_one_point_rule_beside_another(low_first):
    """FFCx mixes the two up in one form, so the reference assembles them apart."""
    V, u, v, x = arguments(unit_mesh("triangle", 7))
    s, weight = fem.Constant(V.mesh, 3.0), 2 + ufl.sin(9 * x[0])
    m, n = (s, 1) if low_first else (1, s)
    a, L = (
        [m * weight * integrand * dx(degree=1), n * weight * integrand * dx(degree=3)]
        for integrand in (inner(grad(u), grad(v)) + u * v, v * x[1])
    )
    matrix = sum(fem.assemble_matrix(fem.form(term)).to_dense() for term in a)
    load = sum(fem.assemble_vector(fem.form(term)).array.copy() for term in L)
    model = decompose(a[0] + a[1], L[0] + L[1], parameters={Parameter("s", 1, 5): s}, parts=2)
    found = model.solve([3]).function(V).x.array
    np.testing.assert_allclose(found, np.linalg.solve(matrix, load), rtol=1e-9)


def test_a_quadrature_element_keeps_its_rule_to_itself():
    def forms(s, u, v, x):
        msh = v.ufl_function_space().mesh
        k = fem.Function(fem.functionspace(msh, quadrature_element("triangle", degree=1)))
        k.x.array[:] = 2
        return s * k * inner(grad(u), grad(v)) * dx(degree=2) + 50 * u * v * dx, None

    check(problem_on(unit_mesh("triangle", 6), 1, 2, forms))


def test_a_kink_near_the_end_of_a_range():
    def forms(s, u, v, x):
        return None, (1 + x[0] * ufl.max_value(s - 49, 0)) * v * dx

    assert worst(problem_on(unit_mesh("interval", 8), 1, 50, forms), [1, 49, 49.001, 50]) < 1e-6


def test_a_condition_by_penalty():
    def forms(s, u, v, x):
        top = boundary(v.ufl_function_space().mesh, lambda x: np.isclose(x[1], 1))
        a = (1 + s * x[0]) * inner(grad(u), grad(v)) * dx + 1e12 * u * v * top
        return a, v * dx + 1e12 * x[0] * v * top

    check(problem_on(unit_mesh("triangle", 10), 1, 20, forms))
