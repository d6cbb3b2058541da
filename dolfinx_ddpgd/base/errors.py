"""The package's own exceptions, its warnings, and a mark for the errors of a user's code."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

HOW_TO_INSTALL = (
    "Install DOLFINx 0.9 or later: `conda install -c conda-forge fenics-dolfinx petsc4py`, "
    "`apt install python3-dolfinx python3-dolfinx-real` (Debian 13), or, on Linux x86-64 with "
    'Python 3.12 or later, `pip install ".[binary]"` in a clone of dolfinx_ddpgd.'
)

_USERS_MARK = "_from_user"  # the attribute that an error of a user's function is given


class ConvergenceError(RuntimeError):
    """Separation, training or GMRES missed its tolerance."""


class TooLargeError(MemoryError, ValueError):
    """The work that was asked for does not fit in this machine's memory."""


def warn_user(message: str) -> None:
    """Warn at the line from which the package was called, however deep inside it this happens."""
    package = __name__.partition(".")[0]
    outermost_level = 1
    level = 1
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            outermost_level = level
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=outermost_level + 1)


def call_user(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, and mark an error as theirs: it may strike one rank alone."""
    try:
        return function(*arguments)
    except Exception as error:
        vars(error)[_USERS_MARK] = True
        raise


def is_users(error: Exception) -> bool:
    """Whether this error came out of a user's function, through ``call_user``."""
    return _USERS_MARK in vars(error)
