"""The ghost exchange, against whole vectors that every rank knows."""

from mpi4py import MPI

import numpy as np
from processes import on_ranks

from dolfinx_ddpgd.base.ghosts import GhostExchange
from dolfinx_ddpgd.base.rows import RowDistribution

SIZE = 40


def whole_arrays(rng):
    """A vector, real and complex blocks, and a block of no vectors. Sums of them are exact."""
    for shape in [(SIZE,), (SIZE, 3), (SIZE, 0)]:
        real = rng.integers(-99, 99, shape).astype(float)
        yield real
        yield real + 1j * rng.integers(-99, 99, shape)


def check(comm, exchange, held, read):
    ghosts = np.setdiff1d(read, held)
    assert exchange.held_count == len(held)
    assert exchange.size == len(held) + len(ghosts)
    np.testing.assert_array_equal(exchange.positions(held), np.arange(len(held)))

    for whole in whole_arrays(np.random.default_rng(0)):
        extended = exchange.extend(np.asfortranarray(whole[held]))
        np.testing.assert_array_equal(extended[: len(held)], whole[held])
        np.testing.assert_array_equal(extended[exchange.positions(read)], whole[read])

        stale = extended.copy()
        stale[len(held) :] = np.nan
        exchange.update(stale)
        np.testing.assert_array_equal(stale, extended)

    for shares in whole_arrays(np.random.default_rng(1 + comm.rank)):
        contribution = np.zeros_like(shares)
        contribution[read] = shares[read]
        extended = np.zeros((exchange.size, *shares.shape[1:]), shares.dtype, order="F")
        extended[exchange.positions(read)] = shares[read]
        total = comm.allreduce(contribution)
        np.testing.assert_array_equal(exchange.collect(extended), total[held])


@on_ranks(1, 2, 3)
def test_exchanges_agree_with_whole_vectors():
    comm = MPI.COMM_WORLD
    rng = np.random.default_rng(comm.rank)

    # Of three ranks, the middle one owns nothing. In the second round, rank 0 reads nothing.
    starts = {1: [0, SIZE], 2: [0, 15, SIZE], 3: [0, 15, 15, SIZE]}[comm.size]
    owned = slice(starts[comm.rank], starts[comm.rank + 1])
    for count in (30, 30 * comm.rank):
        read = rng.integers(SIZE, size=count)
        check(comm, GhostExchange.of_range(comm, owned, read), np.arange(SIZE)[owned], read)

    # Scattered owners, who hold only their even entries, in any order.
    owner = np.random.default_rng(7).integers(comm.size, size=SIZE)
    mine = np.flatnonzero(owner == comm.rank)
    held = rng.permutation(mine[mine % 2 == 0])
    read = 2 * rng.integers(SIZE // 2, size=30)
    check(comm, GhostExchange.of_entries(RowDistribution(comm, owner), held, read), held, read)


@on_ranks(2)
def test_exchanges_leave_the_users_messages_and_communicators_alone():
    comm = MPI.COMM_WORLD
    other = 1 - comm.rank
    owned = slice(comm.rank, comm.rank + 1)
    letter = np.zeros(1)
    pending = comm.Irecv(letter, MPI.ANY_SOURCE, MPI.ANY_TAG)
    exchange = GhostExchange.of_range(comm, owned, np.array([other]))
    assert exchange.extend(np.array([comm.rank + 1.0])).tolist() == [comm.rank + 1, other + 1]
    comm.Send(np.array([9.0]), other)
    pending.Wait()
    assert letter[0] == 9

    # MPI has few communicators: all exchanges share one, which ends with the user's.
    users = comm.Dup()
    first = GhostExchange.of_range(users, owned, np.array([other]))
    second = GhostExchange.of_range(users, owned, np.array([other]))
    assert first._comm is second._comm
    users.Free()
    assert first._comm == MPI.COMM_NULL


def test_one_rank_copies_nothing():
    exchange = GhostExchange.of_range(MPI.COMM_SELF, slice(0, 5), np.arange(5))
    vector = np.arange(5.0)
    assert exchange.extend(vector) is vector
    assert exchange.update(vector) is vector
    assert exchange.collect(vector) is vector
