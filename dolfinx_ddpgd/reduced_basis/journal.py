"""Keeping what each round of the enrichment adds, so that an interrupted training can resume."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from ..base.arrays import Array
from ..base.parallel import broadcast, collective_errors
from ..base.rows import RowDistribution


@dataclass(frozen=True, eq=False)
class Round:
    """What one round added to a space.

    Attributes:
        fields: The vectors that the space was made to hold, shape ``(vectors, free dofs)``.
        negligible: The size below which their entries were neglected.
    """

    fields: Array
    negligible: float


class Journal(Protocol):
    """Keeps rounds, so that an interrupted run loses none."""

    @property
    def active(self) -> bool:
        """Whether the journal keeps anything. Only rank 0's does."""

    def rounds(self) -> Iterable[Round]:
        """The rounds of earlier runs, in their order."""

    def keep(self, latest: Round) -> None:
        """Append a round."""


class DistributedJournal:
    """Rank 0's journal, for rounds of which each rank has its own rows. Calls are collective.

    The journal itself holds whole vectors, so a run may resume on another number of ranks.
    """

    def __init__(self, journal: Journal, rows: RowDistribution) -> None:
        self._journal = journal
        self._rows = rows
        self._is_active = broadcast(rows.comm, journal.active)

    def rounds(self) -> Iterator[Round]:
        """This rank's rows of the rounds of earlier runs."""
        comm = self._rows.comm
        stored_rounds = iter(self._journal.rounds())
        while True:
            with collective_errors(comm):
                stored = next(stored_rounds, None)
            stored = broadcast(comm, stored)
            if stored is None:
                return
            yield Round(stored.fields[:, self._rows.own], stored.negligible)

    def keep(self, latest: Round) -> None:
        """Gather a round from the ranks, and append it."""
        if not self._is_active:
            return
        whole = Round(self._rows.gathered(latest.fields), latest.negligible)
        with collective_errors(self._rows.comm):
            self._journal.keep(whole)
