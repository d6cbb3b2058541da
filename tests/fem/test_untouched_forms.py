"""Taking a parameter out of a form must not change what the form means."""

import random
import warnings

import numpy as np
import pytest
import ufl
from cases import arguments, left, unit_mesh
from common import boundary, cell_tags, dirichlet, error, monolithic
from dolfinx import fem, mesh
from form_cases import plate, require_dolfinx_values
from ufl import conditional, dx, grad, inner

from dolfinx_ddpgd import Parameter, decompose


@pytest.mark.parametrize(
    "material",
    [
        lambda k, x: k * conditional(x[0] < 0.5, 5, 3) / 2,
        lambda k, x: k / conditional(x[0] < 0.5, 2, 3),
        lambda k, x: (k * conditional(x[0] < 0.5, 2, 3)) ** -2,
        lambda k, x: k * ufl.sign(x[0] + 1) / 4,
        lambda k, x: (k * conditional(x[1] < 0.5, 70_000, 90_000)) ** 2,
    ],
)
def test_whole_numbers_stay_real(material):
    u, v, x, k, bcs = plate()
    a, parameters = material(k, x) * inner(grad(u), grad(v)) * dx, {Parameter("k", 1, 5): k}
    require_dolfinx_values({"a": a, "L": v * dx, "bcs": bcs, "parameters": parameters})


@pytest.mark.parametrize("parts", [None, 2])
@pytest.mark.parametrize(("corner", "size", "power"), [((6.2, 0), 0.1, 4), ((4e5, 6e6), 200, 1)])
def test_a_profile_far_from_the_origin(corner, size, power, parts):
    """Multiplied out, its terms would cancel in all their digits."""
    u, v, x, s, bcs = plate(corner, size)
    problem = {
        "a": inner(grad(u), grad(v)) * dx,
        "L": (1 - ((x[0] - s) / size) ** 2) ** power * v * dx,
        "bcs": bcs,
        "parameters": {Parameter("s", corner[0] + 0.2 * size, corner[0] + 0.8 * size): s},
    }
    require_dolfinx_values(problem, parts=parts)
    require_dolfinx_values(problem, tol=1e-2, parts=parts)


@pytest.mark.parametrize(
    "film",
    [
        lambda re, pr, x: conditional(re > 2300, 0.01 * (re - 1000) ** 0.87 * pr**0.4, 3.66),
        lambda re, pr, x: conditional(re < 2300, 1 + x[1], pr * ufl.ln(re - 2000)),
        lambda re, pr, x: conditional(pr > 2, ufl.sqrt(re * (pr - 1.5)), re / 1000),
    ],
)
def test_a_branch_counts_only_inside_its_guard(film):
    u, v, x, re, _ = plate()
    pr = fem.Constant(v.ufl_function_space().mesh, 1.0)
    a = inner(grad(u), grad(v)) * dx + film(re, pr, x) * u * v * ufl.ds
    parameters = {Parameter("Re", 100, 1e4): re, Parameter("Pr", 1, 5): pr}
    require_dolfinx_values({"a": a, "L": v * dx, "parameters": parameters})


@pytest.mark.parametrize(("penalty", "parts"), [(1e10, 2), (1e14, None)])
def test_a_penalty_does_not_hide_a_moving_source(penalty, parts):
    u, v, x, s, _ = plate()
    wall = boundary(v.ufl_function_space().mesh, left)
    problem = {
        "a": inner(grad(u), grad(v)) * dx + penalty * u * v * wall,
        "L": 100 * ufl.exp(-30 * (x[0] - s) ** 2) * v * dx + penalty * 20 * v * wall,
        "parameters": {Parameter("s", 0.2, 0.8): s},
    }
    require_dolfinx_values(problem, tol=1e-6, parts=parts)


def random_coefficient(rng, p, q, x, depth):
    """A positive expression in two parameters between 1 and 2, and in x between 0 and 1."""
    if not depth:
        whole = conditional(x < 0.5, rng.randint(1, 9), rng.randint(1, 9))
        return rng.choice([p, q, p, q, whole, whole, 1 + x, ufl.as_ufl(rng.randint(2, 7))])
    a, b = (random_coefficient(rng, p, q, x, rng.randrange(depth)) for _ in range(2))
    offset, scale = rng.choice([1e2, 1e4]), 10.0 ** rng.choice([-20, -9, 9, 20])
    return rng.choice(
        [
            lambda: a + b,
            lambda: a * b,
            lambda: p * a / b,
            lambda: q * a / rng.randint(2, 5),
            lambda: (p * a) ** rng.choice([-2, 2, 3, 0.5]),
            lambda: a + ((offset + x) - (offset + p)) ** rng.choice([2, 4]),
            lambda: conditional(p > 1.5, a * ufl.sqrt(p - 1.25), b),
            lambda: conditional(x < 0.25, a, b),
            lambda: (scale * q * a) / (scale * b),
            lambda: abs(-q * a),
        ]
    )()


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions(seed):
    rng = random.Random(seed)
    V, u, v, x = arguments(unit_mesh("interval", 8))
    p, q = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    stiffness, reaction, load = (random_coefficient(rng, p, q, x[0], 3) for _ in range(3))
    unit, rule = 10.0 ** rng.choice([-15, 0, 12]), dx(degree=3)
    problem = {
        "a": unit * (p * stiffness * u.dx(0) * v.dx(0) + reaction * u * v) * rule,
        "L": q * load * v * rule,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {Parameter("p", 1, 2): p, Parameter("q", 1, 2): q},
    }
    require_dolfinx_values(problem, 1e-7)


@pytest.mark.parametrize("where", ["a", "L", "output"])
@pytest.mark.parametrize("kind", ["dx", "ds"])
def test_two_sets_of_tags_in_one_form_are_refused(kind, where):
    u, v, _, _, bcs = plate()
    msh = v.ufl_function_space().mesh
    if kind == "dx":
        one, other = (
            dx(1, subdomain_data=cell_tags(msh, lambda x, i=i: x[i] < 0.5)) for i in (0, 1)
        )
    else:
        one, other = boundary(msh, left), boundary(msh, lambda x: x[1] < 1e-9)
    forms = {"a": inner(grad(u), grad(v)) * dx, "L": v * dx, "output": v * dx}
    integrand = u * v if where == "a" else v
    forms[where] = integrand * one + integrand * other(degree=3)
    with pytest.raises(ValueError, match=r"different subdomain_data.*merge the tags"):
        decompose(forms["a"], forms["L"], bcs=bcs, outputs={"y": forms["output"]})


def test_the_order_of_callables_is_kept_and_warned_of():
    u, v, x, k, bcs = plate()
    c = fem.Constant(v.ufl_function_space().mesh, 1.0)
    a = ((1 + k * x[0]) * inner(grad(u), grad(v)) + c * u * v) * dx
    parameters = {
        Parameter("c", 1, 2): lambda value: setattr(c, "value", value),
        Parameter("k", 1, 2): lambda value: setattr(k, "value", value * c.value),
    }
    with pytest.warns(UserWarning, match='order of the callables of "c", "k" matters'):
        require_dolfinx_values({"a": a, "L": v * dx, "bcs": bcs, "parameters": parameters})


def test_a_callable_with_a_memory_is_refused():
    u, v, _, k, bcs = plate()
    seen = []
    parameters = {Parameter("k", 1, 2): lambda x: seen.append(x) or setattr(k, "value", sum(seen))}
    with pytest.raises(ValueError, match="depends on their earlier calls"):
        decompose(k * inner(grad(u), grad(v)) * dx, v * dx, bcs=bcs, parameters=parameters)


@pytest.mark.parametrize("degree", [1, 2])
def test_other_spaces_on_a_mesh_that_moves(degree):
    """The solution is the physical x, on a square that is stretched to twice its length."""
    V, u, v, _ = arguments(unit_mesh("triangle", 6), ("Lagrange", 2))
    msh, points = V.mesh, V.mesh.geometry.x
    model = decompose(
        inner(grad(u), grad(v)) * dx,
        ufl.FacetNormal(msh)[0] * v * ufl.ds,
        bcs=[dirichlet(V, 0, left)],
        parameters={
            Parameter("l", 1, 2): lambda length: np.multiply(points[:, 0], length, points[:, 0])
        },
    )
    W, solution = fem.functionspace(msh, ("Lagrange", degree)), model.solve([2.0])
    with pytest.warns(UserWarning, match="derivatives and integrals need the moved mesh"):
        nodal = solution.function(W).x.array
    np.testing.assert_allclose(nodal, 2 * W.tabulate_dof_coordinates()[:, 0], atol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for length in (2.0, 1.5):
            moved = model.solve([length]).function(W, move_mesh=True)
            assert fem.assemble_scalar(fem.form(moved.dx(0) * dx)) == pytest.approx(length)


def test_a_residual_and_a_component_of_a_constant():
    u, v, _, k, bcs = plate()
    wind = fem.Constant(v.ufl_function_space().mesh, (1.0, 0.5))
    a, L = (k * inner(grad(u), grad(v)) + inner(wind, grad(u)) * v) * dx, wind[0] * v * dx
    parameters = {Parameter("k", 1, 2): k, Parameter("wx", 0.5, 3): wind[0]}
    solution = decompose(a - L, bcs=bcs, parameters=parameters).train().solve([1.5, 2.0])
    assert wind.value.tolist() == [1, 0.5]
    k.value, wind.value[0] = 1.5, 2.0
    assert error(solution, monolithic(a, L, bcs)) < 1e-6


def test_a_load_on_a_submesh():
    u, v, _, k, bcs = plate()
    msh = v.ufl_function_space().mesh
    tags = cell_tags(msh, lambda x: x[0] > 0.5)
    sub, cells = mesh.create_submesh(msh, 2, tags.find(1))[:2]
    maps = [cells]
    if isinstance(cells, np.ndarray):  # DOLFINx 0.9
        maps = {sub: np.full(len(tags.values), -1, np.int32)}
        maps[sub][cells] = np.arange(len(cells))
    source = fem.Function(fem.functionspace(sub, ("Lagrange", 1)))
    parameters = {Parameter("k", 1, 5): k, Parameter("q", 1, 3): source.x.array.fill}
    a, L = k * inner(grad(u), grad(v)) * dx, source * v * dx(1, domain=msh, subdomain_data=tags)
    model = decompose(a, L, bcs=bcs, parameters=parameters, entity_maps=maps)
    assert model.solve([2, 3]).at([[1, 0.5]]) == pytest.approx(3 / 2 * 3 / 8, rel=1e-3)
    with pytest.raises(ValueError, match="pass entity_maps="):
        decompose(a, L, bcs=bcs, parameters=parameters)
