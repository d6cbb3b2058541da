"""The exchange of ghosts: a rank's copies of vector entries that other ranks own."""

import functools
import weakref
from typing import Any

import numpy as np

from .arrays import Array, grouped
from .parallel import Comm
from .petsc import MPI
from .rows import RowDistribution


class _Messages:
    """Buffers and persistent MPI requests that move arrays of one type to and from the neighbours.

    Args:
        comm: The ranks.
        readers: The ranks that read this rank's entries, each with its rows of ``shared``.
        owners: The ranks that own this rank's ghosts, each with its rows of ``ghosts``.
        shared: The buffer for this rank's entries, once for each of their readers.
        ghosts: The buffer for this rank's ghosts.

    Attributes:
        forward: The requests that fill ``ghosts`` from the owners' ``shared``.
        reverse: The requests that fill ``shared`` from the readers' ``ghosts``.
    """

    def __init__(
        self,
        comm: Comm,
        readers: dict[int, slice],
        owners: dict[int, slice],
        shared: Array,
        ghosts: Array,
    ) -> None:
        self.shared = shared
        self.ghosts = ghosts
        self.forward = [comm.Recv_init(ghosts[rows], rank) for rank, rows in owners.items()]
        self.forward += [comm.Send_init(shared[rows], rank) for rank, rows in readers.items()]
        self.reverse = [comm.Recv_init(shared[rows], rank) for rank, rows in readers.items()]
        self.reverse += [comm.Send_init(ghosts[rows], rank) for rank, rows in owners.items()]
        weakref.finalize(self, _free, self.forward + self.reverse)


def _free(requests: "list[MPI.Prequest]") -> None:
    """Free persistent requests, which mpi4py leaves to its caller. Not collective."""
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


def _run(requests: "list[MPI.Prequest]") -> None:
    """Start the requests, and wait for them. Two loops are faster than Startall and Waitall."""
    for request in requests:
        request.Start()
    for request in requests:
        request.Wait()


def _rows_by_rank(ranks: Array) -> dict[int, slice]:
    """The run of rows that each rank has in a sorted array of ranks."""
    return {rank: slice(rows[0], rows[-1] + 1) for rank, rows in grouped(ranks)}


class GhostExchange:
    """Copies values between the owners of a vector's entries and the ranks that read them.

    An *extended* array has the entries that this rank holds, followed by its ghosts, along its
    first axis. It is one vector, or a block with a vector in each column, real or complex. All
    ranks must pass the same number type and the same number of columns.

    An exchange sends messages to the neighbouring ranks alone. On one rank it calls no MPI and
    copies nothing. Make one with ``of_range`` or ``of_entries``.

    Attributes:
        held_count: The number of entries that this rank holds.
        size: The length of an extended array.
    """

    def __init__(self, comm: Comm, held: Array | range, ghosts: Array, owners: Array) -> None:
        """Tell each owner which of its entries this rank reads. Collective.

        Args:
            comm: The ranks.
            held: The global numbers of the entries that this rank holds, in their order.
            ghosts: The global numbers of its ghosts, sorted by owner and then by number.
            owners: The rank that owns each ghost.
        """
        self.held_count = len(held)
        self.size = len(held) + len(ghosts)
        self._held = held
        self._ghosts = ghosts
        self._alone = comm.size == 1
        if self._alone:
            return
        self._comm = _private_duplicate(comm)

        self._owners = _rows_by_rank(owners)
        wanted_from = [ghosts[:0]] * comm.size
        for owner, rows in self._owners.items():
            wanted_from[owner] = ghosts[rows]
        wanted_by = comm.alltoall(wanted_from)

        counts = [len(numbers) for numbers in wanted_by]
        self._readers = _rows_by_rank(np.repeat(np.arange(comm.size), counts))
        # The positions of the entries that other ranks read, reader after reader.
        self._shared = self.positions(np.concatenate(wanted_by))
        self._vector_messages = self._new_messages((), np.dtype(float))

    @classmethod
    def of_range(cls, comm: Comm, owned: slice, read: Array) -> "GhostExchange":
        """The exchange for a vector whose entries are numbered rank after rank. Collective.

        Args:
            comm: The ranks.
            owned: The global numbers of this rank's entries.
            read: The global numbers of the entries that it reads, in any order, with repeats.
        """
        ghosts = np.unique(read[(read < owned.start) | (read >= owned.stop)])
        stops = comm.allgather(owned.stop)
        owners = np.searchsorted(stops, ghosts, side="right")
        return cls(comm, range(owned.start, owned.stop), ghosts, owners)

    @classmethod
    def of_entries(cls, distribution: RowDistribution, held: Array, read: Array) -> "GhostExchange":
        """The exchange for some entries of a vector with any row distribution. Collective.

        Args:
            distribution: The owner of each entry of the whole vector.
            held: The global numbers of the entries that this rank holds, in their order.
            read: The global numbers of the entries that it reads, in any order, with repeats.
                Each must be held by its owner.
        """
        comm = distribution.comm
        if comm.size == 1:  # `read` may be as long as a matrix has entries
            return cls(comm, held, ghosts=held[:0], owners=held[:0])
        ghosts = np.unique(read[distribution.owner[read] != comm.rank])
        ghosts = ghosts[np.argsort(distribution.owner[ghosts], kind="stable")]
        return cls(comm, held, ghosts, distribution.owner[ghosts])

    def positions(self, numbers: Array) -> Array:
        """Where the entries with these global numbers stand in an extended array.

        The result is meaningless for an entry that is neither held nor a ghost.
        """
        held = self._held
        if isinstance(held, range):
            is_held = (numbers >= held.start) & (numbers < held.stop)
            as_ghost = self.held_count + self._ghosts.searchsorted(numbers)
            return np.where(is_held, numbers - held.start, as_ghost)
        entries = np.concatenate([held, self._ghosts])
        position_of = np.zeros(entries.max(initial=0) + 1, np.int64)
        position_of[entries] = np.arange(self.size)
        return position_of.take(numbers, mode="clip")

    def update(self, extended: Array) -> Array:
        """Overwrite the ghosts of an extended array with the owners' values. Collective.

        Returns:
            ``extended`` itself.
        """
        if self._alone:
            return extended
        messages = self._messages_for(extended)
        messages.shared[:] = extended[self._shared]
        _run(messages.forward)
        extended[self.held_count :] = messages.ghosts
        return extended

    def extend(self, held: Array) -> Array:
        """The held values followed by the ghosts' values. Collective.

        The result is a new array on several ranks, and ``held`` itself on one.
        """
        if self._alone:
            return held
        messages = self._messages_for(held)
        messages.shared[:] = held[self._shared]
        _run(messages.forward)
        return np.concatenate((held, messages.ghosts))

    def collect(self, extended: Array) -> Array:
        """The transpose of ``extend``: add the value at each ghost to its owner's. Collective.

        The sums are formed in place, in the order of the ranks. The result is a view of the held
        entries of ``extended``.
        """
        if self._alone:
            return extended
        messages = self._messages_for(extended)
        messages.ghosts[:] = extended[self.held_count :]
        _run(messages.reverse)
        np.add.at(extended, self._shared, messages.shared)
        return extended[: self.held_count]

    def _messages_for(self, array: Array) -> _Messages:
        """Messages that fit an array. A real vector's are kept: GMRES needs them in every step."""
        if array.ndim == 1 and array.dtype == float:
            return self._vector_messages
        return self._new_messages(array.shape[1:], array.dtype)

    def _new_messages(self, row_shape: tuple[int, ...], dtype: np.dtype) -> _Messages:
        shared = np.empty((len(self._shared), *row_shape), dtype)
        ghosts = np.empty((len(self._ghosts), *row_shape), dtype)
        return _Messages(self._comm, self._readers, self._owners, shared, ghosts)


def _private_duplicate(comm: Comm) -> Comm:
    """A duplicate on which no message can be mistaken for one of the user's. Collective.

    MPI has few communicators to give. So one duplicate is stored on ``comm`` as an attribute,
    serves all its exchanges, and is freed with it.
    """
    duplicate: Any = comm.Get_attr(_duplicate_key())
    if duplicate is None:
        duplicate = comm.Dup()
        comm.Set_attr(_duplicate_key(), duplicate)
    return duplicate


@functools.cache
def _duplicate_key() -> int:
    """The key of the attribute under which a communicator stores its private duplicate."""
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, duplicate: duplicate.Free())
