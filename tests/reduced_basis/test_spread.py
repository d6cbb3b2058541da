"""A large problem of one mesh, of whose matrices each rank holds only its own rows.

The size from which that is done is lowered in most tests, so that small problems take that path.
"""

import pickle
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import cases
import demo_package
import pytest
from common import error
from field_cases import check_strip
from petsc4py import PETSc
from processes import on_ranks
from time_cases import SCALES, check_plate, plate

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.fem import export
from dolfinx_ddpgd.reduced_basis import snapshots


def require_spread(exact):
    with pytest.raises(ValueError, match="spread over the ranks"):
        _ = exact.parts


def spread(problem, **cut):
    with patch.object(export, "DISTRIBUTED_FROM", 0):
        exact = ddpgd.decompose(**problem, **cut)
    require_spread(exact)
    return exact


def require_dolfinx_values(model, problem, tol):
    for values in cases.some_values(model.parameters, 1):
        if values.get("watts", 1):
            assert error(model.solve(values), cases.solved_by_dolfinx(problem, values)) < tol


@on_ranks(2)
def test_a_problem_that_is_large_enough():
    problem = cases.chosen(cases.graded(n=320))
    exact = ddpgd.decompose(**problem)
    require_spread(exact)
    solution = exact.train(tol=1e-3).solve({"k": 50})
    assert error(solution, cases.solved_by_dolfinx(problem, {"k": 50})) < 1e-3


@on_ranks(2, slow=[3])
def test_training_gives_a_whole_model_on_every_rank():
    problem = demo_package.problem((8, 8, 10))
    for cut in ({}, {"parts": 3, "overlap": 0}):
        exact = spread(problem, **cut)
        model = exact.train(tol=1e-6)
        require_dolfinx_values(model, problem, 1e-6)
    require_dolfinx_values(exact, problem, 1e-9)
    solution = model.solve([3, 1, 5000, 40])
    if MPI.COMM_WORLD.rank == 1:  # none of these is collective
        copy = pickle.loads(pickle.dumps(model))
        assert copy.solve([3, 1, 5000, 40]).outputs == pytest.approx(solution.outputs)
        assert solution.outputs["cooling"] == pytest.approx(40, rel=1e-5) and len(model.parts) == 1
        assert solution.at([solution.where("hottest")]) == pytest.approx(
            solution.outputs["hottest"]
        )


@on_ranks(2)
def test_multigrid_and_a_checkpoint():
    problem = demo_package.problem((8, 8, 10))
    PETSc.Log.begin()
    with patch.multiple(snapshots, _LARGE_FACTOR=0, _LOOK_FIRST=0):
        first = spread(problem).train(tol=1e-5, checkpoint="kept")
        second = spread(problem).train(tol=1e-5, checkpoint="kept")
    assert PETSc.Log.Event("MatPtAPNumeric").getPerfInfo()["count"] > 0  # made coarse matrices
    require_dolfinx_values(second, problem, 1e-5)
    assert first.parts[0].report == second.parts[0].report and any(Path("kept").iterdir())


@on_ranks(2)
def test_fields_reactions_and_a_mass():
    exact = spread(plate(wind=6.0, n=8))
    with patch.object(export, "DISTRIBUTED_FROM", 0):
        check_strip({})
    check_plate(spread(plate()).train(tol=1e-5, time_scales=SCALES), 1e-5)
    exact.save("exact.h5")
    assert ddpgd.load("exact.h5").train(tol=1e-6).validate(exact, samples=2).max_error < 1e-6
