"""The protocol that every direct and multigrid solver fulfils."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array


class Effort(NamedTuple):
    """What a symbolic analysis expects of a factorisation.

    Attributes:
        flops: The arithmetic operations.
        entries: The number of entries in the factors.
        nbytes: The working memory of all ranks together.
    """

    flops: float
    entries: float
    nbytes: float


class LinearSolver(ABC):
    """Solves with real square matrices of one pattern, one matrix after the other.

    The pattern and the order of its entries are fixed when the solver is made, so that a symbolic
    analysis is made only once. If the rows are divided among ranks, vectors hold this rank's
    entries, and every call is collective.
    """

    @abstractmethod
    def update(self, entries: Array) -> bool:
        """Take the matrix with these entries. False if it cannot be factorised."""

    @abstractmethod
    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The solution for one right-hand side, with the matrix or with its transpose."""

    def solve_many(self, rhs: Array, transpose: bool = False) -> Array:
        """The solutions for the rows of ``rhs``, as rows."""
        solutions = np.empty(rhs.shape)
        for row, solution in zip(rhs, solutions, strict=True):
            solution[:] = self.solve(row, transpose)
        return solutions

    def inertia(self) -> int | None:
        """The number of the matrix's negative eigenvalues; None if the solver cannot tell.

        By Sylvester's law of inertia, it is the number of negative pivots in ``L D L^T``.
        """
        return None

    def effort(self) -> Effort | None:
        """The effort of the last factorisation; None if the solver does not count it."""
        return None

    @property
    def is_direct(self) -> bool:
        """Whether the solver factorises, and so is exact up to round-off."""
        return True
