"""Vectors that are divided among the ranks, with copies of the neighbours' entries."""

import numpy as np

from ...base.arrays import Array
from ...base.parallel import Comm
from ...base.petsc import PETSc


class Ghosted:
    """This rank's entries ``start:stop`` of a global vector, followed by those that it reads.

    Args:
        comm: The ranks. Construction and both exchanges are collective.
        start: The first entry that this rank owns.
        stop: One past the last.
        wanted: Global numbers of all the entries that it reads, in any order.
    """

    def __init__(self, comm: Comm, start: int, stop: int, wanted: Array) -> None:
        self._start, self._stop = start, stop
        self._ghosts = np.unique(wanted[(wanted < start) | (wanted >= stop)])
        self.array = np.zeros(stop - start + len(self._ghosts))
        self.owned = self.array[: stop - start]
        self._vec = None
        if comm.size > 1:
            self._vec = PETSc.Vec().createGhostWithArray(
                self._ghosts.astype(PETSc.IntType), self.array, (stop - start, None), comm=comm
            )

    def local(self, numbers: Array) -> Array:
        """Where these global entries stand in ``array``."""
        owned = (numbers >= self._start) & (numbers < self._stop)
        ghost = len(self.owned) + self._ghosts.searchsorted(numbers)
        return np.where(owned, numbers - self._start, ghost)

    def spread(self) -> Array:
        """Copy the owners' values to the ghosts, and return ``array``."""
        if self._vec is not None:
            self._vec.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self.array

    def extend(self, owned: Array) -> Array:
        """These owned values followed by the ghosts'. Without ghosts, nothing is copied."""
        if self._vec is None:
            return owned
        self.owned[:] = owned
        return self.spread()

    def collect(self, contributions: Array) -> Array:
        """Add what the ranks contribute to each entry, and return the owned sums."""
        if self._vec is None:
            return contributions
        self.array[:] = contributions
        self._vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self.owned.copy()
