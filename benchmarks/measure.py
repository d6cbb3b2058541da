"""What the benchmarks share: the monolithic baseline, timing, and tables."""

import json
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
    """MUMPS through PETSc, analysis kept. Only the factorisation and the solve are timed.

    With ``multigrid``, a relative tolerance, it is CG with GAMG, whose interpolation is kept.
    """

    def __init__(self, a, L, bcs, symmetric=True, multigrid=None):
        self.a, self.L, self.bcs = fem.form(a), fem.form(L), bcs
        self.u = fem.Function(L.arguments()[0].ufl_function_space())
        self.A = petsc.assemble_matrix(self.a, bcs=bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, symmetric)
        self.ksp = _mumps(self.A, symmetric) if multigrid is None else self._gamg(multigrid)
        self.analysed = False

    def _gamg(self, rtol):
        V, ksp = self.u.function_space, PETSc.KSP().create(self.A.comm)
        if V.dofmap.index_map_bs == 3:
            points = self.A.createVecLeft()
            points.array[:] = V.tabulate_dof_coordinates().ravel()
            self.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
        ksp.setOperators(self.A)
        ksp.setType("cg")
        ksp.getPC().setType("gamg")
        ksp.setTolerances(rtol=rtol, max_it=500)
        return ksp

    def assemble(self):
        """Assemble ``A`` as the coefficients now stand, and return the right-hand side."""
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
        self.A.assemble()
        b = petsc.assemble_vector(self.L)
        petsc.apply_lifting(b, [self.a], [self.bcs])
        for bc in self.bcs:
            bc.set(b.array_w)
        return b

    def solve(self, or_give_up=False):
        """Assemble, solve, and return the solve's seconds; the field is in ``u``.

        With ``or_give_up``, a solve that does not converge takes infinitely long.
        """
        if not self.analysed:
            self.analysed = True
            if np.isinf(self.solve(or_give_up)):
                return np.inf
        seconds, _ = timed(self.ksp.solve, self.assemble(), self.u.x.petsc_vec)
        converged = self.ksp.getConvergedReason() > 0
        assert converged or or_give_up
        return seconds if converged else np.inf

    @staticmethod
    def factorised(matrix):
        """The inverse of a symmetric SciPy matrix, as a function of columns."""
        csr = matrix.indptr, matrix.indices, matrix.data
        ksp = _mumps(PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF), True)

        def inverse(columns):
            if not columns.size:
                return columns
            given = PETSc.Mat().createDense(columns.shape, array=columns, comm=MPI.COMM_SELF)
            found = given.duplicate()
            ksp.matSolve(given, found)
            return found.getDenseArray().copy()

        return inverse


def _mumps(matrix, symmetric):
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if symmetric else "lu")
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


def draw(model, rng, count=None):
    """New parameter values, uniform in each parameter's own scale."""
    low, high, log = np.array([(p.low, p.high, p.scale == "log") for p in model.parameters]).T
    t = rng.random((count or 1, len(low)))
    values = low + (high - low) * t
    values[:, log > 0] = low[log > 0] * (high[log > 0] / low[log > 0]) ** t[:, log > 0]
    return values if count else values[0]


def peak_gigabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _last_line(ranks, script, arguments):
    command = ["mpirun", "-n", str(ranks), sys.executable, script, *map(str, arguments)]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "HYDRA_"))}
    if ranks > os.cpu_count():  # a rank that waits must then leave its core to the others
        clean |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
        clean["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=clean)
    return done.stdout.splitlines()[-1]


def on_ranks(ranks, script, *arguments):
    """Run a script in fresh processes, and return the numbers on its last line."""
    return [float(word) for word in _last_line(ranks, script, arguments).split()]


def in_a_process(script, *arguments, ranks=1):
    """Run a script in fresh processes. Its one argument and its last line are JSON."""
    return json.loads(_last_line(ranks, script, [json.dumps(arguments)]))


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
