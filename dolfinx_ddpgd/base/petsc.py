"""MPI and PETSc, imported in the order that they need, or their stand-ins; PETSc's options."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from . import without_petsc

PETSc: Any
try:
    # mpi4py must load the MPI library before PETSc does.
    from mpi4py import MPI

    from petsc4py import PETSc as _PETSc
except (ImportError, RuntimeError):
    HAS_PETSC = False
    PETSc = without_petsc.NoPetsc()
    if not TYPE_CHECKING:
        MPI = without_petsc.MPI
else:
    HAS_PETSC = True
    PETSc = _PETSc

__all__ = ["HAS_PETSC", "MPI", "Options", "PETSc", "options_for", "options_set", "reason_name"]

Options = Mapping[str, Any]


def require_real(dtype: DTypeLike, what: str) -> None:
    """Refuse any number type but real double precision."""
    if np.dtype(dtype) != np.float64:
        raise TypeError(
            f"{what} holds {np.dtype(dtype)} numbers, but dolfinx_ddpgd works in real double "
            "precision; use float64 and a real (not complex) build of PETSc and DOLFINx"
        )


if HAS_PETSC:
    require_real(PETSc.ScalarType, "this build of PETSc")

HAS_MUMPS: bool = HAS_PETSC and PETSc.Sys.hasExternalPackage("mumps")
HAS_METIS: bool = HAS_PETSC and PETSc.Sys.hasExternalPackage("metis")
_DATABASE: Any = PETSc.Options() if HAS_PETSC else None


def free_dead_objects(comm: MPI.Intracomm) -> None:
    """Free the parallel PETSc objects that Python has dropped. Collective.

    PETSc cannot do it at once, since the ranks drop an object at different times.
    """
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def options_for(prefix: str, given: Options | None) -> dict[str, Any]:
    """The options under ``prefix``, with the prefix taken off their names.

    ``given`` overrides the command line, which overrides PETSc's database.
    """
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"petsc_options must be a dictionary, not {given!r}")
    options: dict[str, Any] = {}

    if HAS_PETSC:
        for name, value in _DATABASE.getAll().items():
            if name.startswith(prefix):
                options[name.removeprefix(prefix)] = value

    # petsc4py reads sys.argv only for scripts that call petsc4py.init themselves.
    flag_prefix = "-" + prefix
    for position, word in enumerate(sys.argv):
        if word.startswith(flag_prefix):
            options[word.removeprefix(flag_prefix)] = _value_of_flag(position)

    if given:
        for name, value in given.items():
            options[name.lstrip("-")] = value

    if options and not HAS_PETSC:
        raise without_petsc.needs_petsc(f"petsc_options={options}")
    return options


def _value_of_flag(position: int) -> str | None:
    """The word after a flag on the command line, or None if the flag stands alone."""
    if position + 1 == len(sys.argv):
        return None
    following = sys.argv[position + 1]
    return None if following.startswith("-") else following


@contextmanager
def options_set(prefix: str, options: Options) -> Iterator[None]:
    """Put ``options`` into PETSc's database, and leave it as it was afterwards."""
    if not options:
        yield
        return
    before = _DATABASE.getAll()
    prefixed = {prefix + name: value for name, value in options.items()}
    try:
        for name, value in prefixed.items():
            _DATABASE[name] = value
        yield
    except PETSc.Error as error:
        raise ValueError(f"PETSc cannot use petsc_options={dict(options)}: {error}") from error
    finally:
        for name in prefixed:
            if name in before:
                # A flag without a value is read as "", but is set by None.
                _DATABASE[name] = before[name] or None
            else:
                del _DATABASE[name]


def reason_name(reason: int) -> str:
    """PETSc's name for a KSP's converged reason."""
    for name, code in vars(PETSc.KSP.ConvergedReason).items():
        if code == reason:
            return name
    return str(reason)
