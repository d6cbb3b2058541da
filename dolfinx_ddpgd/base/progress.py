"""Progress bars: on one rank, and by default only where a person is watching."""

import os
import sys
from pathlib import Path

from tqdm import tqdm

from .petsc import MPI

# The programs that start MPI jobs.
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun", "srun")
# How the device names of terminals start.
_TERMINALS = ("/dev/pts", "/dev/tty")


def progress_bar(
    wanted: bool | None, comm: MPI.Intracomm, label: str, unit: str, total: int | None = None
) -> tqdm:
    """A tqdm bar. ``wanted=None`` shows it on a terminal, once the work has taken a second."""
    if wanted is None:
        show = MPI.COMM_WORLD.rank == 0 and _on_terminal()
    else:
        show = wanted and comm.rank == 0
    return tqdm(
        desc=label,
        unit=f" {unit}",
        total=total,
        disable=not show,
        delay=0 if wanted else 1,
        leave=False,
    )


def _on_terminal() -> bool:
    """Whether the error stream ends on a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    if MPI.COMM_WORLD.size == 1:
        return False
    # mpirun gives its ranks pipes, so ask where mpirun's own error stream goes.
    try:
        return _launcher_is_on_terminal()
    except OSError:  # only Linux has /proc
        return False


def _launcher_is_on_terminal() -> bool:
    """Whether the MPI launcher among this process's ancestors writes its errors to a terminal."""
    process = os.getppid()
    while process > 1:
        folder = Path("/proc", str(process))
        program = (folder / "comm").read_text()
        if program.startswith(_LAUNCHERS):
            error_stream = os.readlink(folder / "fd" / "2")
            return error_stream.startswith(_TERMINALS)
        process = _parent_process(folder)
    return False


def _parent_process(folder: Path) -> int:
    """The id of the parent of the process that has this folder under /proc."""
    # The file reads "id (program) state parent ...", and a program's name may hold anything.
    _, _, after_program = (folder / "stat").read_text().rpartition(")")
    _state, parent, *_ = after_program.split()
    return int(parent)
