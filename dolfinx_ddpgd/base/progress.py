"""Progress bars: on one rank, and by default only where a person is watching."""

import os
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .petsc import MPI

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun", "srun")


def progress_bar(
    wanted: bool | None, comm: MPI.Intracomm, label: str, unit: str, total: int | None = None
) -> Any:
    """A tqdm bar. ``wanted=None`` shows it on a terminal, once the work has taken a second."""
    if wanted is None:
        show = MPI.COMM_WORLD.rank == 0 and _on_terminal()
    else:
        show = wanted and comm.rank == 0
    delay = 0 if wanted else 1
    return tqdm(
        desc=label, unit=f" {unit}", total=total, disable=not show, delay=delay, leave=False
    )


def _on_terminal() -> bool:
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    # mpirun gives its ranks pipes, so ask where mpirun's own error stream goes (Linux only).
    process = os.getppid()
    try:
        while MPI.COMM_WORLD.size > 1 and process > 1:
            folder = Path("/proc", str(process))
            if (folder / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(folder / "fd" / "2").startswith(("/dev/pts", "/dev/tty"))
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        pass
    return False
