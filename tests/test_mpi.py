"""The traps of MPI and PETSc."""

import os
import pty
import signal
import termios
import time
from pathlib import Path

from mpi4py import MPI

import demo_poisson
import numpy as np
import pytest
import threadpoolctl
from cases import check, graded
from models import chain, rod, rod_arguments
from petsc4py import PETSc
from processes import call, finish, on_ranks, python, start

import dolfinx_ddpgd as ddpgd

WORLD = MPI.COMM_WORLD
COMPLEX_BUILDS = sorted(Path("/usr/lib/petscdir").glob("petsc*/*-complex"))


def test_a_cold_cache_with_a_slow_compiler(tmp_path):
    """DOLFINx lets a rank wait ten seconds for another's form; this compiler takes longer."""
    slow = tmp_path / "slow-cc"
    slow.write_text('#!/bin/sh\nmkdir "$0.used" 2>/dev/null && sleep 12\nexec cc "$@"\n')
    slow.chmod(0o755)
    code = "import models; print(models.chain(models.rod()).solve([1, 2, 3]).outputs['r1.middle'])"
    out = python("-c", code, ranks=2, env={"XDG_CACHE_HOME": tmp_path / "cache", "CC": slow})
    assert Path(f"{slow}.used").exists()
    assert out.count(f"{chain(rod()).solve([1, 2, 3]).outputs['r1.middle']:.12f}"[:8]) == 2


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


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")
@on_ranks(2)
def test_nothing_leaks():
    """More coupled solves than MPI has communicators, and a sweep of 10,000."""
    part = rod().train()
    model, samples = chain(part), np.random.default_rng(0).uniform(1, 10, (10_000, 3))

    def work(count):
        model.sweep(samples[:count])
        for values in samples[: count // 4]:
            model.solve(values)

    work(400)
    before = resident_bytes()
    work(10_000)
    assert resident_bytes() - before < 3e6


@on_ranks(2)
def test_options_have_fixed_prefixes_and_none_is_left_behind():
    before = PETSc.Options().getAll()
    model = chain(rod().train(petsc_options={"pc_type": "lu"}))
    plain = model.solve([1, 2, 3], petsc_options={"pc_type": "none", "ksp_rtol": 1e-10})
    assert PETSc.Options().getAll() == before
    assert model.solve([1, 2, 3]).iterations < plain.iterations
    PETSc.Options().insertString("-ddpgd_pc_type none -ddpgd_ksp_rtol 1e-10")
    assert model.solve([1, 2, 3]).iterations == plain.iterations


def test_options_from_the_command_line():
    code = "import models as m; print(m.untrained('poisson').solve([3]).iterations)"
    assert python("-c", code, "-ddpgd_pc_type", "none", "-ddpgd_ksp_rtol", "1e-6") == "9\n"


def require_one_thread():
    rod().train()
    assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}


def test_no_oversubscription():
    call(require_one_thread, ranks=2, env={"OMP_NUM_THREADS": None, "OPENBLAS_NUM_THREADS": None})


@pytest.mark.skipif(not COMPLEX_BUILDS, reason="needs Debian's python3-petsc4py-complex")
def test_a_complex_build_is_refused_at_once():
    env = {"PETSC_DIR": COMPLEX_BUILDS[0]}
    done = finish(start("-c", "import dolfinx_ddpgd", env=env, python="/usr/bin/python3"))
    assert "use float64 and a real (not complex) build" in done.stderr


def train_for_ever():
    parts = demo_poisson.subdomains()
    Path(f"{os.getpid()}.pid").touch()
    while True:
        ddpgd.Model(parts).train(method=ddpgd.Nodal())


@pytest.mark.parametrize("whom", ["mpirun", "one rank"])
def test_ctrl_c_ends_every_rank(whom):
    process = start("-c", "import test_mpi; test_mpi.train_for_ever()", ranks=2)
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


def sweep_for_a_while():
    model = chain(rod())
    for count in 2 ** np.arange(8, 20):
        begun = time.monotonic()
        model.sweep(np.ones((count, 3)))
        if WORLD.bcast(time.monotonic() - begun > 1.5):
            break


@pytest.mark.parametrize("ranks", [None, 2])
def test_progress_shows_on_a_terminal(ranks):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    code = "import test_mpi; test_mpi.sweep_for_a_while()"
    assert finish(start("-c", code, ranks=ranks, stderr=theirs)).returncode == 0
    os.set_blocking(ours, False)
    assert b"sweep:" in os.read(ours, 4000)
    os.close(ours), os.close(theirs)


def test_progress_is_on_one_rank_and_only_if_wanted():
    code = "import models; part = models.rod(); part.train(); part.train(progress=True)"
    done = finish(start("-c", code, ranks=2))
    assert done.stderr.count("training rod: 0 modes") == 1
