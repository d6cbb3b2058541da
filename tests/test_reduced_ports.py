"""Placed parts on reduced ports: free interfaces, rough data, compact modes, and batches."""

import functools

from mpi4py import MPI

import demo_thermal as thermal
import numpy as np
import pytest
import ufl
from cases import arguments, some_values
from common import boundary, dirichlet, error, facets, monolithic
from dolfinx import fem, mesh
from models import chain, rod
from processes import ROOT, on_ranks
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd

PLAIN = {"pc_type": "none", "ksp_rtol": 1e-10}


@functools.cache
def trained_blocks():
    return {name: part.train(tol=1e-7) for name, part in thermal.blocks().items()}


def unknowns(model):
    return model._online.reduced.projection.size


@pytest.mark.parametrize("n", [2, 5])
def test_one_block_serves_as_corner_edge_and_centre(n):
    model = thermal.lattice(trained_blocks(), n)
    for values in some_values(model.parameters, 1):
        reference, solution = thermal.reference(values), model.solve(values)
        assert error(solution, reference) < 2e-7
        assert 0.3 < solution.error_estimate() / error(solution, reference) < 3
        assert error(model.solve(values, petsc_options=PLAIN), reference) < 2e-7


def test_the_unknowns_follow_tol_and_not_the_mesh():
    def lattice(tol, finer):
        return thermal.lattice(thermal.blocks(finer), 2).train(tol=tol)

    loose, tight, fine = lattice(1e-3, 1), lattice(1e-6, 1), lattice(1e-6, 2)
    assert unknowns(loose) < unknowns(tight) < 0.3 * 14 * 21
    assert unknowns(fine) <= 1.2 * unknowns(tight)

    # The finer block's modes are stored compactly, and come back whole.
    fine.save("fine.h5")
    values = [0.05, 10, 3, 0.2]
    a, L, bcs, set_conductivities = thermal.whole_problem(2, finer=2)
    set_conductivities(values)
    loaded = ddpgd.load("fine.h5")
    assert error(loaded.solve(values), monolithic(a, L, bcs)) < 1e-6
    assert type(loaded._online.structure.parts[0].solver.interface).__name__ == "CompactBasis"
    inlet = []
    for step in (-1e-6, 1e-6):
        set_conductivities(np.add(values, [step, 0, 0, 0]))
        inlet.append(fem.assemble_scalar(fem.form(ufl.action(L, monolithic(a, L, bcs)))))
    slope = loaded.solve(values).gradient("b3.inlet")["k1"]
    assert slope == pytest.approx((inlet[1] - inlet[0]) / 2e-6, rel=1e-3)


def strip(length, cells):
    """A strip that is cooled all round, and heated through its ends as well as inside."""
    msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [length, 0.3]], [cells, 16])
    V, u, v, _ = arguments(msh)
    h = fem.Constant(msh, 1.0)
    forms = inner(grad(u), grad(v)) * dx + h * u * v * ufl.ds, v * dx + h**2 * v * ufl.ds
    return V, forms, h


def check_free_ends(train):
    V, forms, h = strip(1, 10)
    ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    part = ddpgd.Subdomain(
        *forms,
        interfaces={name: facets(V.mesh, on) for name, on in ends.items()},
        parameters={ddpgd.Parameter("h", 0.5, 5): h},
        outputs={"tip": (1.0, 0.3)},
    )
    part = train(part)
    free = [["left"], [], ["right"]]
    model = ddpgd.Model(
        part.place(name=f"s{i}", translate=(0.8 * i, 0), free=free[i]) for i in range(3)
    )
    _, forms, h = strip(2.6, 26)
    tips = []
    for h.value in (2.999, 3.001, 3.0):
        reference = monolithic(*forms, [])
        corner = reference.function_space.tabulate_dof_coordinates().sum(axis=1).argmax()
        tips.append(reference.x.array[corner])
    solution = model.solve([3.0])
    assert error(solution, reference) < 1e-6
    assert solution.gradient("s2.tip")["h"] == pytest.approx((tips[1] - tips[0]) / 0.002, rel=1e-4)


@pytest.mark.parametrize("method", ["untrained", None, ddpgd.Nodal(1e-9, 0)])
def test_boundary_terms_apply_on_a_free_interface(method):
    check_free_ends(lambda p: p if method == "untrained" else p.train(tol=1e-8, method=method))


@on_ranks(2)
def test_free_interfaces_and_batches_in_parallel():
    check_free_ends(lambda part: part.train(tol=1e-8))
    check_sweeps(thermal.lattice(trained_blocks(), 3), "b7.inlet")


def test_mistakes_with_free():
    with pytest.raises(ValueError, match='unknown interface "top"'):
        rod().place(free=["top"])
    with pytest.raises(ValueError, match="both fixed and free"):
        rod().place(free=["left"], fixed={"left": 0})
    with pytest.raises(ValueError, match="nothing holds"):
        ddpgd.Model([rod().place(free=["left", "right"])])
    with pytest.raises(ValueError, match="train it again"):
        ddpgd.load(ROOT / "tests/data/format-1/part.h5").place(free=["left"])


def test_rough_fixed_values():
    def rough(x):
        return np.sign(np.sin(47 * x[0] + 61 * x[1] + 0.3))

    cross, pitch = trained_blocks()["cross"], thermal.PITCH
    model = ddpgd.Model(
        cross.place(
            translate=(pitch * i, pitch * j),
            parameters={"k": f"k{2 * j + i}"},
            fixed=dict.fromkeys([("left", "right")[i], ("bottom", "top")[j]], rough),
        )
        for j, i in np.ndindex(2, 2)
    )
    a, L, _, set_conductivities = thermal.whole_problem(2)
    V = L.arguments()[0].ufl_function_space()
    given = fem.Function(V)
    given.interpolate(rough)
    outer = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 1.25).max(axis=0) > 1.512)
    set_conductivities(values := [0.05, 10, 10, 0.3])
    assert error(model.solve(values), monolithic(a, L, [fem.dirichletbc(given, outer)])) < 2e-7
    assert unknowns(model) < 0.5 * 8 * 21


def test_a_long_row_amplifies_what_ports_lose():
    cross, count = trained_blocks()["cross"], 60
    ends = {0: {"left": 0.0}, count - 1: {"right": 1.0}}

    def row(part):
        return ddpgd.Model(
            part.place(
                translate=(thermal.PITCH * i, 0),
                parameters={"k": f"k{i % 7}"},
                fixed=ends.get(i),
                free=["top", "bottom"],
            )
            for i in range(count)
        )

    assert row(cross).validate(row(thermal.block("cross")), samples=2).max_error < 2e-7


def test_the_papers_methods_are_never_reduced():
    model = chain(rod().train(method=ddpgd.Nodal()))
    assert model._online.reduced is None


def check_sweeps(model, output, count=70):
    low, high = np.array([(p.low, p.high) for p in model.parameters]).T
    samples = np.random.default_rng(0).uniform(low, high, (count, len(low)))
    samples[0], samples[1] = low, high
    outputs, slopes = model.sweep(samples), model.sweep_gradient(samples, output)
    assert list(slopes) == [p.name for p in model.parameters]
    for i in (0, 1, count // 2, count - 1):
        solution = model.solve(samples[i])
        assert {k: v[i] for k, v in outputs.items()} == pytest.approx(solution.outputs, rel=1e-6)
        expected = np.array(list(solution.gradient(output).values()))
        found = [column[i] for column in slopes.values()]
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def heated_plate(**cut):
    V, u, v, x = arguments(mesh.create_unit_square(MPI.COMM_WORLD, 12, 12))
    k, wind, edge = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    a = (1 + k * x[0]) * inner(grad(u), grad(v)) * dx + wind * u.dx(1) * v * dx
    ranges = {"k": (k, 1, 9), "wind": (wind, -3, 3), "edge": (edge, 0, 1)}
    return ddpgd.decompose(
        a,
        v * dx,
        bcs=[dirichlet(V, edge, lambda x: x[0] < 1e-9)],
        parameters={ddpgd.Parameter(name, *ends): c for name, (c, *ends) in ranges.items()},
        outputs={"loss": k * v * boundary(V.mesh, lambda x: x[0] > 0.999), "middle": (0.5, 0.5)},
        **cut,
    )


@pytest.mark.parametrize("cut", [{}, {"parts": 4, "overlap": 0}, {"parts": 1}, {"parts": 2}])
def test_sweeps_of_one_mesh_give_what_solves_give(cut):
    check_sweeps(heated_plate(**cut).train(tol=1e-7), "loss")


def test_sweeps_of_placed_parts_give_what_solves_give():
    check_sweeps(thermal.lattice(trained_blocks(), 3), "b7.inlet", 130)
    check_sweeps(chain(rod()), "r1.middle", 4)


def test_sweep_gradient_names_a_wrong_output():
    model = chain(rod())
    with pytest.raises(ValueError, match='unknown output "heat"'):
        model.sweep_gradient([[1, 2, 3]], "heat")
    assert model.sweep_gradient(np.zeros((0, 3)), "r0.middle")["k0"].shape == (0,)


def test_a_free_side_inside_a_neighbour_is_warned_of():
    """At the inward corner of an L, each arm's outer side runs on into the other arm."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1.25, 1.25]], [5, 5])
    _, u, v, _ = arguments(msh)
    ends = {"left": (0, 0), "right": (0, 1.25), "bottom": (1, 0), "top": (1, 1.25)}
    sides = {n: facets(msh, lambda x, e=end: np.isclose(x[e[0]], e[1])) for n, end in ends.items()}
    block = ddpgd.Subdomain(inner(grad(u), grad(v)) * dx, v * dx, interfaces=sides)
    placements = [
        block.place(fixed={"left": 0}, free=["bottom"]),
        block.place(translate=(1, 0), free=["bottom", "right", "top"]),
        block.place(translate=(0, 1), fixed={"left": 0}, free=["top", "right"]),
    ]
    with pytest.warns(UserWarning, match="but is free, so it acts as a wall"):
        ddpgd.Model(placements)
