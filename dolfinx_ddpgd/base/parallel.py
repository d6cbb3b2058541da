"""What keeps MPI ranks in step: shared errors, interrupts, threads and the division of work."""

import functools
import math
import os
import pickle
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from .arrays import Array, Sparse
from .petsc import HAS_PETSC, MPI
from .without_petsc import needs_petsc

Comm = MPI.Intracomm

# PETSc is not thread-safe, and solvers keep workspace. So threads take turns.
TURN = threading.RLock()

_DO_NOTHING = nullcontext()
# The communicators that `lasting` has made.
_DUPLICATES: list[Comm] = []
# The relative difference up to which two ranks' checksums count as equal.
_CHECKSUM_ROUND_OFF = 1e-10
# The environment variables by which a user chooses the number of BLAS threads.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def collective_errors(comm: Comm) -> AbstractContextManager[None]:
    """A block of rank-local work whose first error is raised on every rank. Collective."""
    if comm.size == 1:
        return _DO_NOTHING
    return _raise_on_every_rank(comm)


@contextmanager
def _raise_on_every_rank(comm: Comm) -> Iterator[None]:
    failure = None
    try:
        yield
    except Exception as error:
        failure = error

    no_rank = comm.size
    lowest = np.array(no_rank if failure is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
    first_failed = int(lowest)
    if first_failed == no_rank:
        return

    if failure is not None and comm.rank == first_failed:
        comm.bcast(_portable(failure), root=first_failed)
        raise failure  # not the copy, which has no traceback
    raise comm.bcast(None, root=first_failed)


def _portable(error: Exception) -> Exception:
    """The error itself if it survives the trip to another rank, else one with its words."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


class _Fingerprint(NamedTuple):
    """One rank's input: a token that must be equal, and checksums that must be close."""

    token: Any
    sums: Sequence[float]

    def differs_from(self, other: "_Fingerprint") -> bool:
        # A comparison of tuples takes an object as equal to itself, even NaN.
        if (self.token, len(self.sums)) != (other.token, len(other.sums)):
            return True
        if not self.sums:
            return False
        return not np.allclose(self.sums, other.sums, rtol=_CHECKSUM_ROUND_OFF, atol=0)


def require_same(comm: Comm, token: Any, what: str, sums: Sequence[float] = ()) -> None:
    """Refuse input that differs among the ranks. Collective.

    Args:
        comm: The ranks.
        token: A value that must be equal on all ranks.
        what: Names the input in the message.
        sums: Checksums, which may differ by round-off.
    """
    if comm.size == 1:
        return
    fingerprints = comm.allgather(_Fingerprint(token, sums))
    for rank, fingerprint in enumerate(fingerprints):
        if fingerprint.differs_from(fingerprints[0]):
            raise ValueError(
                f"rank {rank} has other {what} than rank 0; pass the same on every rank "
                "(seed random numbers), or use comm=MPI.COMM_SELF for independent work"
            )


def parallel_work(comm: Comm) -> AbstractContextManager[Any]:
    """A stretch of collective work, by one thread at a time.

    Each rank gets one BLAS thread, and Ctrl-C ends every rank.
    """
    _limit_threads()
    if comm.size == 1:
        return TURN
    if threading.current_thread() is not threading.main_thread():
        return TURN  # only the main thread may handle signals
    return _abort_on_interrupt(comm)


@contextmanager
def _abort_on_interrupt(comm: Comm) -> Iterator[None]:
    """Take the turn, and let Ctrl-C abort the job, unless the user handles it.

    A rank that waits inside MPI never runs Python's handler, so the others must end it.
    """
    exit_status = 128 + signal.SIGINT  # as a shell reports a death by this signal
    with TURN:
        if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: comm.Abort(exit_status))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@functools.cache
def _limit_threads() -> None:
    """Give each rank of a parallel job one BLAS thread, unless the user has chosen a number."""
    user_has_chosen = any(os.environ.get(name) for name in _THREAD_VARIABLES)
    if MPI.COMM_WORLD.size > 1 and not user_has_chosen:
        threadpoolctl.threadpool_limits(1)


def one_thread() -> AbstractContextManager[Any]:
    """A block with one BLAS thread.

    It is for many small factorisations, which threads slow down tenfold on a busy machine.
    """
    return _thread_pools().limit(limits=1)


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """The thread pools of the loaded libraries, which are slow to find."""
    return threadpoolctl.ThreadpoolController()


def lasting(comm: Comm) -> Comm:
    """A communicator of the same ranks that is never freed. Collective.

    PETSc frees its dead parallel objects only through their communicator. A mesh's communicator
    dies with the mesh, and would leave them, and the communicators that they hold, for good.
    """
    if not HAS_PETSC:
        if comm.size > 1:
            raise needs_petsc("a model on several ranks")
        return MPI.COMM_SELF
    for known in (MPI.COMM_SELF, MPI.COMM_WORLD, *_DUPLICATES):
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    duplicate = comm.Dup()
    _DUPLICATES.append(duplicate)
    return duplicate


def ranks_on_this_machine(comm: Comm) -> int:
    """How many ranks share this one's memory. Collective."""
    host = MPI.Get_processor_name()
    return comm.allgather(host).count(host)


def summed(comm: Comm, array: Any) -> Array:
    """The sum of an array over the ranks. Collective."""
    if comm.size == 1:
        return np.asarray(array)
    dtype = complex if np.iscomplexobj(array) else float
    total = np.array(array, dtype, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def summed_sparse(comm: Comm, matrix: Sparse) -> Sparse:
    """The sum of a sparse matrix over the ranks. Collective."""
    if comm.size == 1:
        return matrix
    entries = matrix.tocoo()
    rows = concatenated(comm, entries.row)
    columns = concatenated(comm, entries.col)
    values = concatenated(comm, entries.data)
    return Sparse((values, (rows, columns)), shape=matrix.shape)


def concatenated(comm: Comm, array: Array) -> Array:
    """The ranks' arrays, joined along their first axis. It may exceed 2 GB. Collective."""
    if comm.size == 1:
        return array
    lengths_and_types = comm.allgather((len(array), array.dtype))
    lengths = [length for length, _ in lengths_and_types]
    dtypes = [dtype for _, dtype in lengths_and_types]

    row_shape = array.shape[1:]
    whole = np.empty((sum(lengths), *row_shape), np.result_type(*dtypes))
    counts = [length * math.prod(row_shape) for length in lengths]
    comm.Allgatherv(np.ascontiguousarray(array, whole.dtype), (whole, counts))
    return whole


def broadcast(comm: Comm, value: Any, root: int = 0) -> Any:
    """One rank's value on every rank, without MPI's 2 GB limit on a message. Collective.

    An adaptive loop broadcasts what its decisions rest on, so that round-off cannot send the
    ranks different ways.
    """
    if comm.size == 1:
        return value
    from mpi4py.util import pkl5  # a serial installation may lack mpi4py

    return pkl5.Intracomm(comm).bcast(value, root=root)


def balance(costs: Sequence[float], workers: int) -> list[int]:
    """A worker for each job, by the rule "longest processing time first".

    The jobs are handed out from the dearest down, each to the worker who has least to do.
    """
    loads = np.zeros(workers)
    worker_of = [0] * len(costs)
    dearest_first = np.argsort(costs, kind="stable")[::-1]
    for job in dearest_first:
        worker = int(loads.argmin())
        worker_of[job] = worker
        loads[worker] += costs[job]
    return worker_of
