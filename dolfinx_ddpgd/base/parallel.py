"""What keeps MPI ranks in step: shared errors, interrupts, threads and the division of work."""

import functools
import math
import os
import pickle
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import threadpoolctl

from .arrays import Array, Sparse
from .petsc import HAS_PETSC, MPI
from .without_petsc import needs_petsc

Comm = MPI.Intracomm
_NOTHING = nullcontext()
# PETSc is not thread-safe, and solvers keep workspace. So threads take turns.
TURN = threading.RLock()
_DUPLICATES: list[Comm] = []


def collective_errors(comm: Comm) -> AbstractContextManager[None]:
    """A block of rank-local work whose first error is raised on every rank. Collective."""
    return _NOTHING if comm.size == 1 else _together(comm)


@contextmanager
def _together(comm: Comm) -> Iterator[None]:
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = np.array(comm.size if failure is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(None if failure is None else portable(failure), root=int(first))
        raise failure if comm.rank == first and failure is not None else shared


def portable(error: Exception) -> Exception:
    """The error itself if it survives the trip to another rank, else one with its words."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def require_same(comm: Comm, token: Any, what: str, sums: Sequence[float] = ()) -> None:
    """Refuse input that differs among the ranks, in ``sums`` by more than round-off. Collective."""
    if comm.size > 1:
        every = comm.allgather(((token, len(sums)), sums))
        for rank, (other, theirs) in enumerate(every):
            if other != every[0][0] or (sums and not np.allclose(theirs, every[0][1], 1e-10, 0)):
                raise ValueError(
                    f"rank {rank} has other {what} than rank 0; pass the same on every rank "
                    "(seed random numbers), or use comm=MPI.COMM_SELF for independent work"
                )


def parallel_work(comm: Comm) -> AbstractContextManager[Any]:
    """A stretch of collective work, by one thread at a time.

    Each rank gets one BLAS thread, and Ctrl-C ends every rank.
    """
    _limit_threads()
    if comm.size == 1 or threading.current_thread() is not threading.main_thread():
        return TURN
    return _abort_on_interrupt(comm)


@contextmanager
def _abort_on_interrupt(comm: Comm) -> Iterator[None]:
    # A rank that waits inside MPI never runs Python's handler, so the others must end it.
    with TURN:
        if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: comm.Abort(128 + signal.SIGINT))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def lasting(comm: Comm) -> Comm:
    """A communicator of the same ranks that is never freed. Collective.

    PETSc frees its dead parallel objects only through their communicator. That of a mesh dies
    with the mesh, and would leave them, and the communicators that they hold, for good.
    """
    if not HAS_PETSC:
        if comm.size > 1:
            raise needs_petsc("a model on several ranks")
        return MPI.COMM_SELF
    for known in (MPI.COMM_SELF, MPI.COMM_WORLD, *_DUPLICATES):
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _DUPLICATES.append(comm.Dup())
    return _DUPLICATES[-1]


def one_thread() -> AbstractContextManager[Any]:
    """For many small factorisations, which threads slow down tenfold on a busy machine."""
    return _thread_pools().limit(limits=1)


_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


@functools.cache
def _limit_threads() -> None:
    chosen = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    if MPI.COMM_WORLD.size > 1 and not any(os.environ.get(name) for name in chosen):
        threadpoolctl.threadpool_limits(1)


def ranks_on_this_machine(comm: Comm) -> int:
    """How many ranks share this one's memory. Collective."""
    host = MPI.Get_processor_name()
    return comm.allgather(host).count(host)


def summed(comm: Comm, array: Any) -> Array:
    """The sum of an array over the ranks. Collective."""
    if comm.size == 1:
        return np.asarray(array)
    total = np.array(array, complex if np.iscomplexobj(array) else float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def summed_sparse(comm: Comm, matrix: Sparse) -> Sparse:
    """The same for a sparse matrix."""
    if comm.size == 1:
        return matrix
    found = matrix.tocoo()
    rows, columns, values = (concatenated(comm, a) for a in (found.row, found.col, found.data))
    return Sparse((values, (rows, columns)), shape=matrix.shape)


def concatenated(comm: Comm, array: Array) -> Array:
    """The ranks' arrays, joined along their first axis. It may exceed 2 GB. Collective."""
    if comm.size == 1:
        return array
    lengths, types = zip(*comm.allgather((len(array), array.dtype)), strict=True)
    whole = np.empty((sum(lengths), *array.shape[1:]), np.result_type(*types))
    counts = [length * math.prod(array.shape[1:]) for length in lengths]
    comm.Allgatherv(np.ascontiguousarray(array, whole.dtype), (whole, counts))
    return whole


def broadcast(comm: Comm, value: Any, root: int = 0) -> Any:
    """One rank's value on every rank, without MPI's 2 GB limit on a message. Collective.

    An adaptive loop broadcasts what its decisions rest on, so that round-off cannot send the
    ranks different ways.
    """
    if comm.size == 1:
        return value
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm).bcast(value, root=root)


def balance(costs: Sequence[float], workers: int) -> list[int]:
    """A worker for each job: the dearest job first, to whoever has least."""
    load = np.zeros(workers)
    chosen = [0] * len(costs)
    for job in np.argsort(costs, kind="stable")[::-1]:
        chosen[job] = int(load.argmin())
        load[chosen[job]] += costs[job]
    return chosen
