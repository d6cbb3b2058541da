"""A reduced basis of one mesh, and substructuring, against DOLFINx's own solve."""

import cases
import demo_thermal_block
import numpy as np
import pytest
import ufl
from cases import (
    CASES,
    ELEMENTS,
    arguments,
    check,
    chosen,
    graded,
    left,
    solved_by_dolfinx,
    unit_mesh,
    with_ports,
)
from common import cell_tags, dirichlet, error, monolithic
from dolfinx import fem
from processes import call, slow_case
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


@pytest.mark.parametrize("cut", [chosen, with_ports])
@pytest.mark.parametrize("case", CASES)
def test_case(case, cut):
    check(cut(case()))


@pytest.mark.parametrize(("cell", "degree", "n"), ELEMENTS[1::2])
def test_element(cell, degree, n):
    check(with_ports(graded(cell, degree, n)))


def check_cases(names):
    for name in names:
        check(with_ports(getattr(cases, name)()))


@pytest.mark.ranks
@pytest.mark.parametrize(("some", "ranks"), [(CASES[:7], 2), slow_case(CASES[6:-1], 3)])
def test_cases_in_parallel(some, ranks):
    call(check_cases, [case.__name__ for case in some], ranks=ranks)


@pytest.mark.parametrize("seed", range(6))
def test_scattered_regions(seed):
    """Regions in crumbs, of which some have no interior, with and without symmetry."""
    rng, problem = np.random.default_rng(seed), (graded, cases.interior_facets)[seed % 2]()
    msh = problem["a"].arguments()[0].ufl_function_space().mesh
    stripes = rng.integers(2, 30)
    rule = [lambda x: rng.integers(0, 4, x.shape[1]), lambda x: np.floor(stripes * x[0])][seed > 1]
    check(problem | {"parts": cell_tags(msh, rule), "overlap": 0})


def test_the_library_chooses_the_regions():
    assert "as one region" in str(ddpgd.decompose(**chosen(graded())))
    many = ddpgd.decompose(**chosen(demo_thermal_block.problem(32)))
    assert "as 16 regions" in str(many)
    overlapping = ddpgd.decompose(**chosen(demo_thermal_block.problem(32)), overlap=1)
    assert sum(part.name.startswith("region") for part in overlapping.parts) == 16


def test_the_size_does_not_grow_with_the_mesh():
    coarse, fine = (
        ddpgd.decompose(**with_ports(demo_thermal_block.problem(n, 3))).train(tol=1e-4).parts[0]
        for n in (48, 144)
    )
    assert fine.report.method == "ports" and fine.report.modes < 1.3 * coarse.report.modes


def test_every_corner_of_nine_materials():
    problem = chosen(demo_thermal_block.problem(24, 3))
    exact = ddpgd.decompose(**problem)
    model, box = exact.train(tol=1e-4), np.array([(p.low, p.high) for p in exact.parameters])
    nodes = np.random.default_rng(0).random((200, 2))
    for corner in np.ndindex(*[2] * 9):
        values = box[np.arange(9), corner]
        right = exact.solve(values).at(nodes)
        assert np.abs(model.solve(values).at(nodes) - right).max() < 1e-4 * np.abs(right).max()


def helmholtz(low, high, wind=0.0):
    """The unit square, held on its left, resonates at 2.47, 12.3, 22.2, ..."""
    V, u, v, x = arguments(unit_mesh("triangle", 12))
    k2 = fem.Constant(V.mesh, 1.0)
    return {
        "a": (inner(grad(u), grad(v)) + wind * u.dx(1) * v - k2 * u * v) * dx,
        "L": (1 + x[1]) * v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {ddpgd.Parameter("k2", low, high): k2},
        "outputs": {},
    }


@pytest.mark.parametrize("cut", [{}, {"parts": 4, "overlap": 0}])
@pytest.mark.parametrize("wind", [0.0, 0.3])
def test_between_resonances_and_across_one(wind, cut):
    problem = helmholtz(3, 12, wind) | cut
    model = ddpgd.decompose(**problem).train()
    for k2 in np.linspace(3, 12, 19):
        assert error(model.solve([k2]), solved_by_dolfinx(problem, {"k2": k2})) < 1e-6
    with pytest.raises(ValueError, match="singular"):
        ddpgd.decompose(**helmholtz(0, 4, wind) | cut).train()


def test_no_parameters_and_no_load():
    V, u, v, _ = arguments(unit_mesh("triangle", 8))
    a, k = inner(grad(u), grad(v)) * dx, fem.Constant(V.mesh, 1.0)
    bcs = [dirichlet(V, 0, left)]
    assert (
        error(ddpgd.decompose(a, v * dx, bcs=bcs).train().solve(), monolithic(a, v * dx, bcs))
        < 1e-9
    )
    parameters, outputs = {ddpgd.Parameter("k", 1, 2): k}, {"mean": v * dx}
    idle = ddpgd.decompose(k * a, None, bcs=bcs, parameters=parameters, outputs=outputs).train()
    solution = idle.solve([1.5])
    assert solution.outputs == {"mean": 0} and solution.gradient("mean") == {"k": 0}
    assert solution.at([[0.5, 0.5]]) == 0 and solution.error_estimate() == 0


def test_loads_of_very_different_size():
    V, u, v, x = arguments(unit_mesh("triangle", 16))
    k, large, small = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    names = ("k", 1, 30), ("large", 0, 1e8), ("small", -1, 1)
    problem = {
        "a": (1 + k * x[0] * x[1]) * inner(grad(u), grad(v)) * dx,
        "L": (large + small * ufl.sin(9 * x[1])) * v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": dict(
            zip((ddpgd.Parameter(*n) for n in names), (k, large, small), strict=True)
        ),
    }
    model, values = ddpgd.decompose(**problem).train(), {"k": 17.0, "large": 0.0, "small": 0.3}
    assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-6


def test_a_tolerance_below_round_off_is_refused():
    with pytest.raises(ddpgd.ConvergenceError, match=r"round-off.*raise tol"):
        ddpgd.decompose(**chosen(cases.high_contrast())).train(tol=1e-15)


def test_training_warns_if_it_reduced_nothing():
    problem = demo_thermal_block.problem(24) | {"parts": 2}
    with pytest.warns(UserWarning, match=r"reduced nothing.*leave parts out"):
        ddpgd.decompose(**problem).train()
    with pytest.warns(UserWarning, match="reduced next to nothing"):
        ddpgd.decompose(**chosen(demo_thermal_block.problem(8))).train()
