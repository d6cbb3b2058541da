"""Regions that meet at reduced ports, against DOLFINx's own solve."""

from pathlib import Path

import cases
import demo_thermal_block
import numpy as np
import pytest
import ufl
from cases import CASES, ELEMENTS, arguments, check, graded, left, solved_by_dolfinx, unit_mesh
from common import cell_tags, dirichlet, error, monolithic
from dolfinx import fem
from processes import call, finish, on_ranks, start
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


def chosen(problem):
    """The problem, with the regions left to the library."""
    return {key: value for key, value in problem.items() if key not in ("parts", "overlap")}


def with_ports(problem):
    return problem | {"overlap": 0}


@pytest.mark.parametrize("cut", [chosen, with_ports])
@pytest.mark.parametrize("case", CASES)
def test_case(case, cut):
    check(cut(case()), slack=1)


@pytest.mark.parametrize(("cell", "degree", "n"), ELEMENTS[1::2])
def test_element(cell, degree, n):
    check(with_ports(graded(cell, degree, n)), slack=1)


def check_cases(names):
    for name in names:
        check(with_ports(getattr(cases, name)()), slack=1)


@pytest.mark.parametrize(("some", "ranks"), [(CASES[:6], 2), (CASES[6:-1], 3)])
def test_cases_in_parallel(some, ranks):
    call(check_cases, [case.__name__ for case in some], ranks=ranks)


@pytest.mark.parametrize("seed", range(6))
def test_scattered_regions(seed):
    """Regions in crumbs, of which some have no interior, with and without symmetry."""
    rng, problem = np.random.default_rng(seed), (graded, cases.interior_facets)[seed % 2]()
    msh = problem["a"].arguments()[0].ufl_function_space().mesh
    stripes = rng.integers(2, 30)
    rule = [lambda x: rng.integers(0, 4, x.shape[1]), lambda x: np.floor(stripes * x[0])][seed > 1]
    check(problem | {"parts": cell_tags(msh, rule), "overlap": 0}, slack=1)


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


@pytest.mark.parametrize("cut", [chosen, with_ports])
@pytest.mark.parametrize(
    "case", [cases.boundary_values, cases.moving_mesh, cases.stabilised, cases.in_series]
)
def test_gradients(case, cut):
    exact = ddpgd.decompose(**cut(case()))
    model = exact.train(tol=1e-8)
    values = {p.name: 0.6 * p.low + 0.4 * p.high for p in model.parameters}
    for output in model.output_names:
        for name, slope in model.solve(values).gradient(output).items():
            step = 1e-5 * abs(values[name])
            ends = [exact.solve(values | {name: values[name] + s}) for s in (-step, step)]
            expected = (ends[1].outputs[output] - ends[0].outputs[output]) / (2 * step)
            assert slope == pytest.approx(expected, rel=1e-4)


@on_ranks(1, 2)
def test_queries():
    problem = chosen(demo_thermal_block.problem(24, 3))
    exact = ddpgd.decompose(**problem)
    model = exact.train(tol=1e-3)
    samples = list(cases.some_values(model.parameters, 6))[2:]
    swept = model.sweep({name: [s[name] for s in samples] for name in samples[0]})
    for i, values in enumerate(samples):
        solution = model.solve(values)
        wrong = error(solution, solved_by_dolfinx(problem, values))
        assert solution.error_estimate() == pytest.approx(wrong, rel=0.3)
        assert {name: column[i] for name, column in swept.items()} == pytest.approx(
            solution.outputs, rel=1e-12
        )
        (output, *_) = model.output_names
        right = exact.solve(values).gradient(output)
        assert solution.gradient(output) == pytest.approx(right, abs=1e-3 * abs(swept[output][i]))
    assert 1e-6 < model.validate(exact).max_error < 1e-3
    model.save("model.h5")
    loaded = ddpgd.load("model.h5")
    assert loaded.solve(values).outputs == solution.outputs and str(loaded) == str(model)


def test_petsc_options_reach_the_ksp_and_the_full_order_solver():
    problem = with_ports(graded())
    exact, reference = ddpgd.decompose(**problem), solved_by_dolfinx(problem, {"k": 9.0})
    model = exact.train(petsc_options={"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-9})
    assert model.solve([9.0]).iterations == 1
    plain = model.solve([9.0], petsc_options={"pc_type": "none", "ksp_rtol": 1e-12})
    assert plain.iterations > 5 and error(plain, reference) < 1e-6
    with pytest.raises(ddpgd.ConvergenceError, match=r"k = 9.*DIVERGED"):
        model.solve([9.0], petsc_options={"pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(ddpgd.ConvergenceError, match="ksp_max_it"):
        exact.train(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})


def test_the_whole_is_one_part():
    problem = with_ports(graded())
    model = ddpgd.decompose(**problem).train()
    (part,) = model.parts
    part.save("part.h5")
    moved = ddpgd.Model([ddpgd.load("part.h5").place(translate=(5, 0))])
    assert moved.solve([3]).at([[5.3, 0.4]]) == pytest.approx(model.solve([3]).at([[0.3, 0.4]]))
    assert error(model.train(tol=1e-4).solve([3]), solved_by_dolfinx(problem, {"k": 3})) < 1e-6
    with pytest.raises(ddpgd.ConvergenceError, match="train the model that decompose gave"):
        model.train(tol=1e-9)


def test_the_papers_methods_train_one_subdomain():
    problem = chosen(graded())
    model = ddpgd.decompose(**problem).train(method=ddpgd.Nodal(1e-6, 1e-6))
    assert model.parts[0].report.method == "nodal"
    assert error(model.solve([3]), solved_by_dolfinx(problem, {"k": 3})) < 1e-4
    with pytest.raises(ValueError, match="leave method out, or decompose with overlap=1"):
        ddpgd.decompose(**problem, overlap=0).train(method=ddpgd.Nodal())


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


def test_snapshots_outlive_a_killed_run():
    code = (
        "import os, pathlib, threading, time, demo_thermal_block, dolfinx_ddpgd as ddpgd\n"
        "def kill():\n"
        "    while not list(pathlib.Path().glob('kept/*.2.round')): time.sleep(0.001)\n"
        "    os.kill(os.getpid(), 9)\n"
        "threading.Thread(target=kill).start()\n"
        "ddpgd.decompose(**demo_thermal_block.problem(48, 3), overlap=0).train(checkpoint='kept')"
    )
    assert finish(start("-c", code)).returncode == -9
    problem = with_ports(demo_thermal_block.problem(48, 3))
    exact = ddpgd.decompose(**problem)
    counted = [snapshots_taken(exact, checkpoint=folder) for folder in ("fresh", "kept", "kept")]
    assert counted[0] - 16 >= counted[1] > counted[2] == 0
    assert [path.suffix for path in Path("kept").glob("[!.]*")] == [".h5"]
    model = exact.train(checkpoint="kept")
    values = list(cases.some_values(model.parameters))[-1]
    assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-6


def snapshots_taken(exact, **settings):
    """Counted by PETSc's own log of numerical factorisations."""
    from petsc4py import PETSc

    PETSc.Log.begin()
    event = PETSc.Log.Event("MatCholFctrNum")
    before = event.getPerfInfo()["count"]
    exact.train(**settings)
    return event.getPerfInfo()["count"] - before


def test_the_summary_is_honest():
    text = str(ddpgd.decompose(**with_ports(demo_thermal_block.problem(48, 3))).train(tol=1e-4))
    assert "9 regions that meet at ports; substructuring with reduced ports" in text
    assert "MB of modes" in text and "Expected gain" in text and "Training took" in text


def test_training_warns_if_it_reduced_nothing():
    problem = demo_thermal_block.problem(24) | {"parts": 2}
    with pytest.warns(UserWarning, match=r"reduced nothing.*leave parts out"):
        ddpgd.decompose(**problem).train()
    with pytest.warns(UserWarning, match="reduced next to nothing"):
        ddpgd.decompose(**chosen(demo_thermal_block.problem(8))).train()


def block_in_3d(n, materials):
    V, u, v, x = arguments(unit_mesh("hexahedron", n))
    tags = cell_tags(V.mesh, lambda x: np.floor(2 * x).T @ [1, 2, 4] % materials)
    region = ufl.Measure("dx", V.mesh, subdomain_data=tags)
    k = [fem.Constant(V.mesh, 1.0) for _ in range(materials)]
    return {
        "a": sum(k[i] * inner(grad(u), grad(v)) * region(i) for i in range(materials)),
        "L": x[1] * v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {ddpgd.Parameter(f"k{i}", 1, 10): k[i] for i in range(materials)},
        "outputs": {"mean": v * dx},
    }


@pytest.mark.parametrize(("materials", "cut"), [(3, {}), (3, {"parts": 4, "overlap": 0}), (8, {})])
def test_3d_takes_few_factorisations(materials, cut):
    """A few parameters share the factorisation at the centre; many take multigrid."""
    problem = block_in_3d(26, materials) | cut
    assert snapshots_taken(ddpgd.decompose(**problem), tol=1e-4, checkpoint="kept") <= 5
    model = ddpgd.decompose(**problem).train(tol=1e-4, checkpoint="kept")
    values = {p.name: (p.low, p.high)[i % 2] for i, p in enumerate(model.parameters)}
    assert error(model.solve(values), solved_by_dolfinx(problem, values)) < 1e-4
