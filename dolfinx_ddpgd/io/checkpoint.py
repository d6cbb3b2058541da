"""The folder in which training keeps what it has computed, under names that tell problems apart.

A finished part or model is ``FINGERPRINT.h5``. Until then, the n-th round of snapshots of a reduced
basis is ``FINGERPRINT.n.round``.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..reduced_basis.journal import Round
from . import storage

_RESULT_SUFFIX = ".h5"


class Checkpoint:
    """The files of one problem with one set of settings. Only one rank uses it.

    Args:
        folder: Where the files lie. Without a folder, nothing is kept.
        problem: The untrained part or model.
        settings: A text that changes with anything else on which the result depends.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None, problem: object, settings: str
    ) -> None:
        self._stem: Path | None = None
        self._round_count = 0
        if folder is not None:
            self._stem = Path(folder, storage.fingerprint(problem, settings))
            self._stem.parent.mkdir(parents=True, exist_ok=True)

    @property
    def active(self) -> bool:
        """Whether there is a folder."""
        return self._stem is not None

    def result(self) -> Any:
        """The trained part or model of an earlier run, or None."""
        return self._read(_RESULT_SUFFIX, storage.ROOTS)

    def finish(self, result: object) -> None:
        """Keep the trained part or model, in place of the rounds that led to it."""
        if self._stem is None:
            return
        storage.write(f"{self._stem}{_RESULT_SUFFIX}", result)
        for path in self._stem.parent.glob(f"{self._stem.name}.*.round"):
            path.unlink()

    def rounds(self) -> Iterator[Round]:
        """The snapshots of earlier runs, up to the first file that is missing or damaged."""
        while True:
            earlier = self._read(self._suffix_of_next_round(), (Round,))
            if earlier is None:
                return
            self._round_count += 1
            yield earlier

    def keep(self, latest: Round) -> None:
        """Add a round of snapshots, after those that have been read or kept."""
        if self._stem is None:
            return
        storage.write(f"{self._stem}{self._suffix_of_next_round()}", latest)
        self._round_count += 1

    def _suffix_of_next_round(self) -> str:
        return f".{self._round_count}.round"

    def _read(self, suffix: str, kinds: tuple[type, ...]) -> Any:
        """The object in a file; None if that is missing or damaged, and must be computed again."""
        if self._stem is None:
            return None
        try:
            return storage.read(f"{self._stem}{suffix}", kinds)
        except (FileNotFoundError, ValueError):
            return None
