"""The folder in which training keeps what it has computed, under names that tell problems apart."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..reduced_basis.training import Round
from . import storage


class Checkpoint:
    """The files of one problem with one set of settings. Without a folder it keeps nothing.

    Only one rank uses it.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, problem: Any, settings: str) -> None:
        self._stem, self._rounds = None, 0
        if folder is not None:
            self._stem = Path(folder, storage.fingerprint(problem, settings))
            self._stem.parent.mkdir(parents=True, exist_ok=True)

    @property
    def active(self) -> bool:
        """Whether there is a folder."""
        return self._stem is not None

    def result(self) -> Any:
        """The trained part or model, or None."""
        return self._read(".h5")

    def finish(self, result: Any) -> None:
        """Keep the trained part or model, in place of the rounds that led to it."""
        if self._stem is not None:
            storage.write(f"{self._stem}.h5", result)
            for path in self._stem.parent.glob(f"{self._stem.name}.*.round"):
                path.unlink()

    def rounds(self) -> Iterator[Round]:
        """The snapshots of earlier runs, up to the first file that is missing or damaged."""
        while (found := self._read(f".{self._rounds}.round", (Round,))) is not None:
            self._rounds += 1
            yield found

    def keep(self, latest: Round) -> None:
        """Add a round of snapshots."""
        if self._stem is not None:
            storage.write(f"{self._stem}.{self._rounds}.round", latest)
            self._rounds += 1

    def _read(self, suffix: str, *kinds: tuple[type, ...]) -> Any:
        try:
            return None if self._stem is None else storage.read(f"{self._stem}{suffix}", *kinds)
        except (FileNotFoundError, ValueError):
            return None  # not there, or damaged: either way it is computed again
