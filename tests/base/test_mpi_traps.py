"""The traps of MPI: ranks that fail, differ, idle, or are interrupted."""

import os
import signal
import time
from pathlib import Path

from mpi4py import MPI

import demo_poisson
import pytest
import threadpoolctl
from cases import check, graded
from models import chain, rod, rod_arguments
from processes import call, finish, on_ranks, start_call

import dolfinx_ddpgd as ddpgd

WORLD = MPI.COMM_WORLD


@on_ranks(2)
def test_a_callable_that_fails_on_one_rank():
    def target(value):
        if WORLD.rank == 1:
            raise KeyError("only here")
        constant.value = value

    problem = graded()
    ((parameter, constant),) = problem["parameters"].items()
    with pytest.raises(KeyError, match="only here"):
        ddpgd.decompose(**problem | {"parameters": {parameter: target}})
    assert constant.value == 1

    given = rod_arguments()
    ((parameter, constant),) = given["parameters"].items()
    part = ddpgd.Subdomain(**given | {"parameters": {parameter: target}})
    placed = rod().place(fixed={"left": lambda x: target(1.0) or x[1], "right": 0})
    for collective in (part.train, lambda: chain(part), lambda: ddpgd.Model([placed])):
        with pytest.raises(KeyError, match="only here"):
            collective()


@on_ranks(2)
def test_input_that_differs_among_the_ranks():
    model = chain(rod())
    with pytest.raises(ValueError, match="outside its range"):
        model.solve([1, 1, 1 + 20 * WORLD.rank])
    with pytest.raises(ValueError, match="rank 1 has other parameter values"):
        model.solve([1, 1, 1 + WORLD.rank])
    with pytest.raises(ValueError, match="rank 1 has other parts"):
        chain(rod(), 2 + WORLD.rank)
    with pytest.raises(ValueError, match="rank 1 has other parts"):
        ddpgd.Model([rod().place(fixed={"left": 0, "right": 1 + WORLD.rank})])
    given = rod_arguments()
    given["L"].constants()[0].value *= 1 + WORLD.rank
    with pytest.raises(ValueError, match="rank 1 has other subdomains"):
        ddpgd.Subdomain(**given).train()
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        model.save("nowhere/model.h5")


@on_ranks(3)
def test_ranks_without_cells_rows_or_problems():
    check(graded("interval", 2, 2) | {"parts": 2})
    check(graded("interval", 1, 5) | {"parts": 1})
    part = rod(cells=(10, 1))
    for method in (None, ddpgd.Nodal(), ddpgd.Clustered(2, (-2, 2))):
        shared, alone = (
            chain(part.train(method=method, comm=comm), 2, comm=comm)
            for comm in (WORLD, MPI.COMM_SELF)
        )
        found, expected = shared.solve([2, 7]), alone.solve([2, 7])
        assert found.outputs == pytest.approx(expected.outputs, rel=1e-6)
        assert found.gradient("r0.middle") == pytest.approx(expected.gradient("r0.middle"), 1e-4)
        assert found.error_estimate() < 2e-4
        assert shared.sweep([[2, 7]])["r1.middle"] == pytest.approx([expected.outputs["r1.middle"]])
        assert len({str(o) for o in WORLD.allgather(found.outputs)}) == 1


def require_one_thread():
    rod().train()
    assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}


@pytest.mark.ranks
def test_no_oversubscription():
    call(require_one_thread, ranks=2, env={"OMP_NUM_THREADS": None, "OPENBLAS_NUM_THREADS": None})


def train_for_ever():
    parts = demo_poisson.subdomains()
    Path(f"{os.getpid()}.pid").touch()
    while True:
        ddpgd.Model(parts).train(method=ddpgd.Nodal())


@pytest.mark.ranks
@pytest.mark.parametrize("whom", ["mpirun", "one rank"])
def test_ctrl_c_ends_every_rank(whom):
    process = start_call(train_for_ever, ranks=2)
    deadline = time.monotonic() + 200
    while len(pids := [int(f.stem) for f in Path().glob("*.pid")]) < 2:
        assert time.monotonic() < deadline and process.poll() is None
        time.sleep(0.1)
    time.sleep(1)
    os.kill(process.pid if whom == "mpirun" else pids[0], signal.SIGINT)
    assert finish(process, 60).returncode != 0
    time.sleep(0.5)
    states = [Path(f"/proc/{pid}/stat") for pid in pids]
    assert all(not state.exists() or ") Z" in state.read_text() for state in states)
