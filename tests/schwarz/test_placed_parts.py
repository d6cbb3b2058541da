"""Models of placed parts: rotations, meshes that do not match, scales, mixtures."""

import demo_elastic_lattice as lattice
import numpy as np
import pytest
import ufl
from cases import arguments, left, right, stress
from common import dirichlet, error, monolithic
from dolfinx import fem
from models import chain, elastic_lattice, ends, rectangle, rod, rod_arguments
from processes import on_ranks
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Model, Subdomain

POINTS = np.array([[0.1, 0.1], [0.93, 0.2], [1.7, 0.3], [2.55, 0.01]])


@pytest.mark.parametrize("degree", [1, 2])
def test_meshes_that_do_not_match_converge_at_the_elements_order(degree):
    points = np.random.default_rng(0).random((3000, 2))
    errors = []
    for n in (1, 2, 4):
        parts = []
        for msh, cut in (
            (rectangle(0, 0.63, (5 * n, 7 * n)), "right"),
            (rectangle(0.41, 1, (6 * n, 9 * n), "quadrilateral"), "left"),
        ):
            V, u, v, x = arguments(msh, ("Lagrange", degree))
            f = 5 * ufl.pi**2 * ufl.sin(2 * ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])
            parts.append(
                ddpgd.Subdomain(
                    inner(grad(u), grad(v)) * dx,
                    f * v * dx,
                    interfaces={"cut": ends(msh)[cut]},
                    bcs=[dirichlet(V, 0, lambda x: left(x) | right(x))],
                )
            )
        exact = np.sin(2 * np.pi * points[:, 0]) * np.cos(np.pi * points[:, 1])
        errors.append(np.linalg.norm(ddpgd.Model(parts).solve().at(points) - exact))
    assert np.log2(errors[1] / errors[2]) == pytest.approx(degree + 1, abs=0.15)


def elastic(msh):
    V, u, v, _ = arguments(msh, ("Lagrange", 1, (2,)))
    nu = fem.Constant(msh, 0.3)
    return V, inner(stress(u, 1.0, nu), grad(v)) * dx, -1e-3 * v[1] * dx, nu


@pytest.mark.parametrize("angle", [0.0, 0.7, np.pi / 2])
def test_vector_fields_turn_with_their_placement(angle):
    """A cantilever of two beams, of which one is mirrored; then the whole is turned."""
    V, a, L, nu = elastic(rectangle(0, 1, (10, 3), "quadrilateral", 0.3))
    beam = ddpgd.Subdomain(
        a,
        L,
        interfaces=ends(V.mesh),
        parameters={ddpgd.Parameter("nu", 0.1, 0.4): nu},
        outputs={"u": (0.0, 0.3)},
    ).train(tol=1e-9)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    first = beam.place(name="a", rotate=angle, fixed={"left": 0.0})
    second = beam.place(
        name="b",
        rotate=turn @ np.diag([-1, 1]),
        translate=turn @ [1.8, 0],
        fixed={"left": turn @ [0.01, 0.02]},
    )
    solution = ddpgd.Model([first, second]).solve({"nu": 0.3})

    V, a, L, _ = elastic(rectangle(0, 1.8, (18, 3), "quadrilateral", 0.3))
    bcs = [dirichlet(V, [0, 0], left), dirichlet(V, [0.01, 0.02], lambda x: x[0] > 1.79)]
    expected = monolithic(a, L, bcs).x.array.reshape(-1, 2) @ turn.T
    nodes = V.tabulate_dof_coordinates()[:, :2] @ turn.T
    np.testing.assert_allclose(solution.at(nodes), expected, atol=1e-8)
    tip = [solution.outputs["b.u[0]"], solution.outputs["b.u[1]"]]
    np.testing.assert_allclose(tip, turn @ [0.01, 0.02])


def check_elastic_lattice():
    model = elastic_lattice(1e-6)
    values = lattice.random_values(model)
    solution, reference = model.solve(values), lattice.reference(2, values)[0]
    assert solution.iterations <= 12
    assert error(solution, reference) < 1e-6
    assert len(reference.x.array) == lattice.unknowns(2)


def test_elastic_lattice():
    check_elastic_lattice()


test_elastic_lattice_in_parallel = on_ranks(slow=[2])(check_elastic_lattice)


@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_micrometres_to_kilometres(size):
    expected = chain(rod()).solve([2, 5, 9]).at(POINTS)
    solution = chain(rod(size=size).train(tol=1e-9), size=size).solve([2, 5, 9])
    np.testing.assert_allclose(solution.at(size * POINTS), expected, rtol=1e-7)
    assert solution.at([[2.6 * size * (1 + 1e-14), 0]]) == pytest.approx(1)
    with pytest.raises(ValueError, match=rf"point \({2.6001 * size:.8g}, 0\) lies in no part"):
        solution.at([[2.6001 * size, 0]])


def test_unsorted_and_repeated_facets():
    given = rod_arguments()
    given["interfaces"] = {name: [*f[::-1], *f] for name, f in given["interfaces"].items()}
    found, expected = (chain(p).solve([2, 5, 9]) for p in (ddpgd.Subdomain(**given), rod()))
    np.testing.assert_allclose(found.at(POINTS), expected.at(POINTS), rtol=1e-12)


def test_any_mixture_with_frozen_and_shared_parameters():
    part = rod()
    kinds = [part, part.train(tol=1e-8), part.train(method=ddpgd.Nodal(1e-7, 0))]
    model = ddpgd.Model(
        kind.place(translate=(0.8 * i, 0), parameters={"k": k}, fixed=fixed)
        for i, (kind, k, fixed) in enumerate(
            zip(kinds, ["c", 5.0, "c"], [{"left": 0}, None, {"right": np.ones(1)}], strict=True)
        )
    )
    assert model.parameters == (ddpgd.Parameter("c", 1, 10),)
    assert model.output_names == ("rod0.middle", "rod1.middle", "rod2.middle")
    expected = chain(part).solve([2, 5, 2]).at(POINTS)
    np.testing.assert_allclose(model.solve({"c": 2}).at(POINTS), expected, rtol=1e-5)


def test_a_fixed_value_may_vary_along_the_interface():
    placed = rod().place(translate=(0, 1), fixed={"left": lambda x: x[1] ** 2, "right": 0})
    assert ddpgd.Model([placed]).solve([1]).at([[0, 1.1], [0, 1.3]]) == pytest.approx([1.21, 1.69])


def test_parts_on_one_spot_are_refused():
    part, ends = rod(), {"left": 0, "right": 0}
    with pytest.raises(ValueError, match='"a" and "b" are the same part on the same spot'):
        Model(
            [part.place(name="a", fixed=ends), part.place(name="b", rotate=2 * np.pi, fixed=ends)]
        )


@pytest.mark.parametrize(("form", "what"), [("a", "material"), ("L", "load")])
def test_parts_that_disagree_in_their_overlap_are_warned_of(form, what):
    given = rod_arguments()
    u, v = given["a"].arguments()[::-1]
    given |= {"a": inner(grad(u), grad(v)) * dx, "parameters": None}
    first = Subdomain(**given).place(name="a", fixed={"left": 0})
    other = Subdomain(**given | {form: 1.1 * given[form]})
    with pytest.warns(UserWarning, match=f"disagree about the {what} in their overlap"):
        Model([first, other.place(name="b", translate=(0.8, 0), fixed={"right": 0})])
