import os
import shutil
import signal
from pathlib import Path

# Two test processes share two cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import numpy as np
import processes
import pytest


def pytest_configure():
    # A shell starts a job in the background with SIGINT ignored, and children inherit that, so the
    # tests of Ctrl-C would wait for ever. A handler is not inherited: children get the default.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, lambda number, frame: None)


def pytest_runtest_setup(item):
    processes.may_start_ranks = item.get_closest_marker("ranks") is not None


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=range(3))
def rng(request):
    """A seeded generator. A test that takes it runs with three seeds."""
    return np.random.default_rng(request.param)


@pytest.fixture
def saved_chain():
    """A trained chain of three rods, which is also in the file ``model.h5``."""
    import dolfinx_ddpgd as ddpgd

    return ddpgd.load(shutil.copy(Path(__file__).parent / "data/format-1/chain.h5", "model.h5"))


@pytest.fixture(scope="session", autouse=True)
def _patient_compiler():
    """The test processes share one cache of compiled forms, and wait for each other's."""
    from mpi4py import MPI  # noqa: F401 (it loads the library that DOLFINx needs)

    import dolfinx

    dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (300, "")
