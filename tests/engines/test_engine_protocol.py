"""Every engine answers the same calls, and agrees with DOLFINx's own solves."""

import dataclasses
import functools

import cases
import numpy as np
import pytest
from cases import chosen, solved_by_dolfinx
from common import error
from dolfinx import fem
from petsc4py import PETSc
from processes import on_ranks

import dolfinx_ddpgd as ddpgd

VALUES = {"h": 1.3, "hot": 0.7, "w": 2.5}
ENGINES = ["FullOrderEngine", "ReducedEngine", "SchwarzEngine"]


@functools.cache
def problem():
    """Parameters in the operator, the load and the boundary values; a mean and a peak."""
    given = chosen(cases.boundary_values())
    (v,) = given["L"].arguments()
    return given | {"outputs": {"mean": v * cases.dx, "least": ddpgd.Min()}}


@functools.cache
def model_of(engine):
    if engine == "SchwarzEngine":
        return ddpgd.decompose(**problem(), parts=2).train(tol=1e-8)
    untrained = ddpgd.decompose(**problem())
    return untrained.train(tol=1e-8) if engine == "ReducedEngine" else untrained


def outputs_by_dolfinx(values):
    uh = solved_by_dolfinx(problem(), values)
    comm = uh.function_space.mesh.comm
    mean = comm.allreduce(fem.assemble_scalar(fem.form(uh * cases.dx)))
    return {"mean": mean, "least": min(comm.allgather(uh.x.array.min()))}


def require_answers_of_dolfinx(model):
    solution = model.solve(VALUES)
    assert error(solution, solved_by_dolfinx(problem(), VALUES)) < 1e-8
    assert solution.error_estimate() < 1e-8
    assert solution.outputs == pytest.approx(outputs_by_dolfinx(VALUES), abs=1e-8)

    samples = VALUES | {"h": np.array([0.2, 1.3, 2.9])}
    swept = model.sweep(samples)
    for i, h in enumerate(samples["h"]):
        row = {name: column[i] for name, column in swept.items()}
        assert row == pytest.approx(outputs_by_dolfinx(VALUES | {"h": h}), abs=1e-8)

    step = 1e-5
    for name, value in VALUES.items():
        below = outputs_by_dolfinx(VALUES | {name: value - step})
        above = outputs_by_dolfinx(VALUES | {name: value + step})
        for output in model.output_names:
            slope = (above[output] - below[output]) / (2 * step)
            assert solution.gradient(output)[name] == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_model_and_its_file_answer_as_dolfinx_does(engine):
    model = model_of(engine)
    model.save("model.h5")
    for each in (model, ddpgd.load("model.h5")):
        assert type(each._engine).__name__ == engine
        require_answers_of_dolfinx(each)


@pytest.mark.parametrize("engine", ENGINES)
def test_options_that_petsc_cannot_use_are_refused(engine):
    with pytest.raises(ValueError, match="PETSc cannot use petsc_options"):
        model_of(engine).solve(VALUES, petsc_options={"ksp_type": "nonsense"})


@on_ranks(2)
def test_one_mesh_on_several_ranks():
    require_answers_of_dolfinx(model_of("FullOrderEngine"))
    require_answers_of_dolfinx(model_of("ReducedEngine"))


def test_a_reduced_basis_as_a_placed_part_has_the_same_gradient():
    model = model_of("ReducedEngine")
    (part,) = model.parts
    placed = ddpgd.Model([part.place(rotate=0.4)], outputs={"least": ddpgd.Min()})
    expected = model.solve(VALUES).gradient("least")
    assert placed.solve(VALUES).gradient("least") == pytest.approx(expected, abs=1e-12)


def test_a_reduced_model_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        model_of("ReducedEngine")._engine.model.basis = None


def test_options_in_the_database_send_a_reduced_basis_through_the_ksp(capfd):
    model = model_of("ReducedEngine")
    direct = model.solve(VALUES)
    assert capfd.readouterr().out == ""
    PETSc.Options()["ddpgd_ksp_converged_reason"] = None
    try:
        through_ksp = model.solve(VALUES)
    finally:
        del PETSc.Options()["ddpgd_ksp_converged_reason"]
    assert "converged" in capfd.readouterr().out
    assert direct.iterations == through_ksp.iterations == 1
    assert through_ksp.outputs == pytest.approx(direct.outputs, rel=1e-10)
