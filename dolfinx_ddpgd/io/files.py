"""Writing a file so that neither a failure nor a slip of its name destroys another."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

# The attribute "format" of the HDF5 files that hold a saved model.
FORMAT = "dolfinx_ddpgd"

# Of a file's name, this much goes into that of its temporary. File systems allow 255 bytes.
_LONGEST_STEM = 100


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file that takes the place of ``path`` only once it is whole."""
    final = _destination(path)
    temporary = _temporary_beside(final)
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


def require_writable(path: str | os.PathLike[str], action: str = "this") -> None:
    """Refuse, before the work, a name that cannot take a result or that holds a saved model.

    Args:
        path: The file to be written.
        action: What would overwrite a saved model, for the message.
    """
    if os.path.isfile(path) and format_of(path) == FORMAT:
        raise ValueError(f'{action} would overwrite the saved model "{path}"; choose another name')

    trial = _temporary_beside(_destination(path))
    try:
        trial.touch()
    except OSError as error:
        # The message names the user's file, and not the temporary one.
        raise type(error)(f'cannot write "{path}": {error.strerror}') from None
    trial.unlink()


def format_of(path: str | os.PathLike[str]) -> str | None:
    """``FORMAT`` for a saved model, ``""`` for other HDF5 data, and None for any other file."""
    try:
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            # In another program's file this attribute may be anything, even an array.
            is_saved_model = np.array_equal(file.attrs.get("format"), FORMAT.encode())
    except (OSError, KeyError, RuntimeError):
        return None
    return FORMAT if is_saved_model else ""


def _destination(path: str | os.PathLike[str]) -> Path:
    """The file that writing to ``path`` replaces. A symbolic link is followed, and so stays."""
    final = Path(os.path.realpath(path))
    if not final.parent.is_dir():
        raise FileNotFoundError(f'cannot write "{path}": its folder does not exist')
    if final.exists() and not final.is_file():
        raise ValueError(f'cannot write "{path}": it is a folder or a device, not a file')
    return final


def _temporary_beside(final: Path) -> Path:
    """A hidden, random name in the same folder, since only there a rename is sure to be atomic."""
    stem = final.name[:_LONGEST_STEM]
    return final.with_name(f".{stem}.{secrets.token_hex(4)}.tmp")
