"""What the benchmarks share: the monolithic baseline, timing, and tables."""

import os
import platform
import resource
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import threadpoolctl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

RESULTS = Path("results")


def one_thread():
    threadpoolctl.threadpool_limits(1)


def timed(function, *arguments, **keywords):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - start, result


def median_time(function, inputs):
    """The median seconds of a call, over these inputs."""
    return np.median([timed(function, given)[0] for given in inputs])


class Monolithic:
    """MUMPS through PETSc, analysis kept. Only the factorisation and the solve are timed."""

    def __init__(self, a, L, bcs, symmetric=True):
        self.a, self.L, self.bcs = fem.form(a), fem.form(L), bcs
        self.u = fem.Function(L.arguments()[0].ufl_function_space())
        self.A = petsc.assemble_matrix(self.a, bcs=bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, symmetric)
        self.ksp = PETSc.KSP().create(self.A.comm)
        self.ksp.setOperators(self.A)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky" if symmetric else "lu")
        self.ksp.getPC().setFactorSolverType("mumps")
        self.analysed = False

    def solve(self):
        """Assemble as the coefficients now stand, and return the seconds; the field is in ``u``."""
        if not self.analysed:
            self.analysed = True
            self.solve()
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
        self.A.assemble()
        b = petsc.assemble_vector(self.L)
        petsc.apply_lifting(b, [self.a], [self.bcs])
        for bc in self.bcs:
            bc.set(b.array_w)
        seconds, _ = timed(self.ksp.solve, b, self.u.x.petsc_vec)
        assert self.ksp.getConvergedReason() > 0
        return seconds


def draw(model, rng, count=None):
    """New parameter values, uniform in each parameter's own scale."""
    low, high, log = np.array([(p.low, p.high, p.scale == "log") for p in model.parameters]).T
    t = rng.random((count or 1, len(low)))
    values = np.where(log, low * (high / low) ** t, low + (high - low) * t)
    return values if count else values[0]


def peak_gigabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def on_ranks(ranks, script, *arguments):
    """Run a script in fresh processes, and return the numbers on its last line."""
    command = ["mpirun", "-n", str(ranks), sys.executable, script, *map(str, arguments)]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "HYDRA_"))}
    output = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=clean
    ).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def rank_counts(script, *arguments):
    """A script's numbers on one rank, on two that share the work, and on two that each do it all.

    The last shows what the machine allows: its cores may share a cache, or have other users.
    """
    runs = (1, "together"), (2, "together"), (2, "apart")
    return [on_ranks(ranks, script, *arguments, mode) for ranks, mode in runs]


def communicator():
    """The other end of ``rank_counts``."""
    return MPI.COMM_SELF if sys.argv[-1] == "apart" else MPI.COMM_WORLD


def speed_up(one, two, apart):
    return f"{one / two:.2f}x; two separate jobs: {2 * one / apart:.2f}x"


def report(*numbers):
    """The other end of ``on_ranks``."""
    if MPI.COMM_WORLD.rank == 0:
        print(*numbers)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def table(title, header, rows):
    """Print a Markdown table, and return it."""
    lines = [header, ["---"] * len(header), *rows]
    text = f"### {title}\n\n" + "".join("| " + " | ".join(map(str, row)) + " |\n" for row in lines)
    print(text, flush=True)
    return text


def hardware():
    """The processor and the libraries, in a sentence."""
    import dolfinx

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())
    kernels = {lib.get("architecture") for lib in threadpoolctl.threadpool_info()} - {None}
    return (
        f"{name}, {os.cpu_count()} cores, one thread a rank; DOLFINx {dolfinx.__version__}, PETSc "
        f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, BLAS kernels {', '.join(sorted(kernels))}."
    )
