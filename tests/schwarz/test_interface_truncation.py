"""Placed parts whose interfaces keep only a few modes, against a monolithic solve."""

import demo_thermal as thermal
import numpy as np
import pytest
import ufl
from cases import some_values
from common import error, monolithic
from dolfinx import fem
from models import chain, rod, trained_blocks

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.schwarz.truncation.modes import balanced_modes

PLAIN = {"pc_type": "none", "ksp_rtol": 1e-10}


def test_balanced_truncation_keeps_constants_and_loses_the_next_strength(rng):
    decay, constant = 0.4 ** np.arange(20), np.ones((20, 1))
    observed, reaching = (
        decay[:, None] * rng.normal(size=(20, 20)),
        rng.normal(size=(20, 20)) * decay,
    )
    port = balanced_modes(observed, reaching, constant)
    for count in (1, 3, 6):
        kept = port.trial[:, :count] @ port.test[:count]
        np.testing.assert_allclose(kept @ constant, constant)
        lost = np.linalg.norm(observed @ (reaching - kept @ reaching), 2)
        assert lost == pytest.approx(port.strengths[count])


def unknowns(model):
    return model._engine.coupler.truncated.projection.size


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
    assert type(loaded._engine.model.parts[0].solver.interface).__name__ == "CompactBasis"
    inlet = []
    for step in (-1e-6, 1e-6):
        set_conductivities(np.add(values, [step, 0, 0, 0]))
        inlet.append(fem.assemble_scalar(fem.form(ufl.action(L, monolithic(a, L, bcs)))))
    slope = loaded.solve(values).gradient("b3.inlet")["k1"]
    assert slope == pytest.approx((inlet[1] - inlet[0]) / 2e-6, rel=1e-3)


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
    assert model._engine.coupler.truncated is None
