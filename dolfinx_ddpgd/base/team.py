"""One rank decides, and all ranks share the jobs that it hands out.

An adaptive loop that every rank ran for itself could take different turns on different ranks,
through round-off alone, and then hang. Here only rank 0 runs it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from mpi4py.util import pkl5

from .parallel import Comm, broadcast, portable, together

Result = TypeVar("Result")


class Team:
    """The ranks, as rank 0 sees them. Each does a job by calling its own ``work(job)``."""

    def __init__(self, comm: Comm, work: Callable[[Any], Any]) -> None:
        self.size, self._work = comm.size, work
        self._comm = pkl5.Intracomm(comm)  # without MPI's 2 GB limit on a message

    def map(self, jobs: Sequence[Any]) -> list[Any]:
        """The result of each job. The first error on any rank is raised here."""
        helpers = range(1, min(self.size, len(jobs)))
        for rank in helpers:
            self._comm.send(list(jobs[rank :: self.size]), rank)
        shares = [self._attempt(jobs[:: self.size])]
        shares += [self._comm.recv(source=rank) for rank in helpers]
        results: list[Any] = [None] * len(jobs)
        for rank, share in enumerate(shares):
            if isinstance(share, Exception):
                raise share
            results[rank :: self.size] = share
        return results

    def serve(self) -> None:
        """Do jobs until rank 0 has no more."""
        while (jobs := self._comm.recv(source=0)) is not None:
            done = self._attempt(jobs)
            self._comm.send(portable(done) if isinstance(done, Exception) else done, 0)

    def dismiss(self) -> None:
        """End ``serve`` on the other ranks."""
        for rank in range(1, self.size):
            self._comm.send(None, rank)

    def _attempt(self, jobs: Sequence[Any]) -> list[Any] | Exception:
        try:
            return [self._work(job) for job in jobs]
        except Exception as error:
            return error


def lead(comm: Comm, plan: Callable[[Team], Result], work: Callable[[Any], Any]) -> Result:
    """Run ``plan`` on rank 0, and give every rank its result or its error. Collective."""
    own = comm.Dup()  # so that no message of the user's is taken for a job
    team, result = Team(own, work), None
    try:
        with together(comm):
            if comm.rank > 0:
                team.serve()
            else:
                try:
                    result = plan(team)
                finally:
                    team.dismiss()
    finally:
        own.Free()
    return broadcast(comm, result, 0)
