"""The traps of PETSc: its options, its builds, and objects that are never freed."""

import gc
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from models import bar, chain, rod
from petsc4py import PETSc
from processes import call, finish, on_ranks, python, start

COMPLEX_BUILDS = sorted(Path("/usr/lib/petscdir").glob("petsc*/*-complex"))


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")
@on_ranks(slow=[2])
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


@pytest.mark.skipif(not COMPLEX_BUILDS, reason="needs Debian's python3-petsc4py-complex")
def test_a_complex_build_is_refused_at_once():
    env = {"PETSC_DIR": COMPLEX_BUILDS[0]}
    done = finish(start("-c", "import dolfinx_ddpgd", env=env, python="/usr/bin/python3"))
    assert "use float64 and a real (not complex) build" in done.stderr


def free_communicators():
    for _ in range(3):
        gc.collect()
    held = []
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


@on_ranks(2)
def test_models_that_are_dropped_give_their_communicators_back():
    counts = []
    for _ in range(3):
        bar(100, 40).solve([2, 1])
        bar(None).train().solve([2, 1])
        counts.append(free_communicators())
    assert counts[-1] >= counts[0]


def hold_many_factorisations():
    from dolfinx_ddpgd.problem.factorisation import Factorisation

    system = bar(None, 4).parts[0].system
    rhs, held = np.ones(system.shape[0]), [Factorisation(system, many=True) for _ in range(700)]
    for factorisation in held:
        factorisation.update(np.ones(1))
        np.testing.assert_allclose(factorisation.matrix @ factorisation.solve(rhs), rhs)


def test_more_factorisations_than_mumps_has_communicators():
    call(hold_many_factorisations, ranks=None)
