import os
import shutil
from pathlib import Path

# Two test processes share two cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import numpy as np
import pytest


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
    import dolfinx

    dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (300, "")
