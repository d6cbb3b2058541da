"""Running code in other processes and under mpirun, always with a time-out."""

import functools
import inspect
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
TIMEOUT = int(os.environ.get("DDPGD_TEST_TIMEOUT", 600))  # seconds

# Whether the running test has the mark ``ranks``. conftest.py sets it.
may_start_ranks = False


def environment(**changes):
    """This process's, without what ties it to an MPI job of its own."""
    own = ("PMI", "HYDRA_", "OMPI_COMM", "OMPI_UNIVERSE", "OMPI_APP", "OMPI_MCA_ess", "PYTEST_")
    variables = {k: v for k, v in os.environ.items() if not k.startswith(own)}
    variables |= {
        "PYTHONPATH": os.pathsep.join(str(ROOT / f) for f in ("", "demos", "benchmarks", "tests"))
        + os.pathsep
        + variables.get("PYTHONPATH", ""),
        # There may be more ranks than cores. A rank that spins while it waits then costs the others
        # 12 ms a message. MPICH 4 has only the first of these switches.
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    return {k: str(v) for k, v in (variables | changes).items() if v is not None}


def start(*arguments, ranks=None, env=None, python=sys.executable, **streams):
    """Start Python, under mpirun if a count of ``ranks`` is given."""
    if ranks and not may_start_ranks:
        pytest.fail("a test that starts mpirun needs @pytest.mark.ranks")
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.Popen(
        [*launcher, str(python), *map(str, arguments)],
        env=environment(**env or {}),
        stdin=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
        **streams,
    )


def finish(process, timeout=TIMEOUT):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        pytest.fail(f"no end after {timeout} s:\n{process.communicate()}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def output_of(process):
    """Wait for a process, require success, and return what it printed."""
    done = finish(process)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def python(*arguments, **options):
    """Run Python, require success, and return what it printed."""
    return output_of(start(*arguments, **options))


def start_call(function, *arguments, ranks=None, runner=(), **options):
    """Start a process, or one on every rank, that calls a function of a test module."""
    module = function.__module__
    folder = Path(sys.modules[module].__file__).parent
    code = (
        "from mpi4py import MPI; import dolfinx, inspect, sys\n"
        "dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS['timeout'] = (300, '')\n"
        f"sys.path.insert(0, {str(folder)!r})\n"
        f"import {module}; inspect.unwrap({module}.{function.__name__})(*{arguments!r})\n"
        f"assert MPI.COMM_WORLD.allreduce(1) == {ranks or 1}"
    )
    return start(*runner, "-c", code, ranks=ranks, **options)


def call(function, *arguments, ranks, **options):
    """Call a test module's function on every rank. A failure on one rank ends all."""
    runner = ("-m", "mpi4py")
    return output_of(start_call(function, *arguments, ranks=ranks, runner=runner, **options))


def slow_case(*values):
    """A set of parameters for which a test is left to ``make test-slow``."""
    return pytest.param(*values, marks=pytest.mark.slow)


def on_ranks(*counts, slow=()):
    """Make a test of a function without arguments, which runs on each of these numbers of ranks.

    The numbers in ``slow`` are left to ``make test-slow``. One rank is the test's own process.
    """
    runs = []
    for count in (*counts, *slow):
        marks = [pytest.mark.ranks] if count > 1 else []
        if count in slow:
            marks.append(pytest.mark.slow)
        runs.append(pytest.param(count, marks=marks))

    def decorate(function):
        @pytest.mark.parametrize("ranks", runs)
        def test(ranks):
            if ranks == 1:
                function()
            else:
                call(function, ranks=ranks)

        functools.update_wrapper(test, function, updated=())
        test.__signature__ = inspect.signature(test, follow_wrapped=False)
        return test

    return decorate
