"""Writing a file so that neither a failure nor a slip of its name destroys another."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

FORMAT = "dolfinx_ddpgd"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file that takes the place of ``path`` only once it is whole."""
    final, temporary = _with_temporary(path)
    try:
        yield temporary
        put_in_place(temporary, final)
    finally:
        temporary.unlink(missing_ok=True)


def put_in_place(temporary: Path, final: Path) -> None:
    """Rename a finished file, once it is on disk. It takes over the permissions of the old one."""
    with temporary.open("r+b") as file:
        os.fsync(file.fileno())
    if final.exists():
        temporary.chmod(final.stat().st_mode)
    temporary.replace(final)


def require_writable(path: str | os.PathLike[str], action: str = "") -> None:
    """Refuse, before the work, a name that cannot take a result or that holds a saved model."""
    if os.path.isfile(path) and format_of(path) == FORMAT:
        raise ValueError(
            f'{action or "this"} would overwrite the saved model "{path}"; choose another name'
        )
    temporary = _with_temporary(path)[1]
    try:
        temporary.touch()
    except OSError as error:
        raise type(error)(f'cannot write "{path}": {error.strerror}') from None
    temporary.unlink()


def format_of(path: str | os.PathLike[str]) -> str | None:
    """Our format's name, ``""`` for other HDF5 data, or None for what cannot be opened."""
    try:
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            return FORMAT * np.array_equal(file.attrs.get("format"), FORMAT.encode())
    except (OSError, KeyError, RuntimeError):
        return None


def _with_temporary(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    final = Path(os.path.realpath(path))
    if not final.parent.is_dir():
        raise FileNotFoundError(f'cannot write "{path}": its folder does not exist')
    if final.exists() and not final.is_file():
        raise ValueError(f'cannot write "{path}": it is a folder or a device, not a file')
    return final, final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.tmp")
