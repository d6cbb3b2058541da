"""MPI and PETSc, imported in the order that they need, or their stand-ins; PETSc's options."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from . import without_petsc

PETSc: Any
try:
    # mpi4py must load the MPI library before PETSc does.
    from mpi4py import MPI

    from petsc4py import PETSc as _PETSc
except (ImportError, RuntimeError):
    HAS_PETSC, PETSc = False, without_petsc.NoPetsc()
    if not TYPE_CHECKING:
        MPI = without_petsc.MPI
else:
    HAS_PETSC, PETSc = True, _PETSc

__all__ = ["HAS_PETSC", "MPI", "Options", "PETSc", "options_for", "options_set", "reason_name"]

Options = Mapping[str, Any]


def require_real(dtype: Any, what: str) -> None:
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
    """In parallel, PETSc frees them only when it is told to. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def options_for(prefix: str, given: Options | None) -> dict[str, Any]:
    """Options under ``prefix``: PETSc's database, then the command line, then ``given``."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"petsc_options must be a dictionary, not {given!r}")
    known = _DATABASE.getAll() if HAS_PETSC else {}
    found = {k[len(prefix) :]: v for k, v in known.items() if k.startswith(prefix)}
    # petsc4py reads sys.argv only for scripts that call petsc4py.init themselves.
    for word, following in zip(sys.argv, [*sys.argv[1:], "-"], strict=False):
        if word.startswith("-" + prefix):
            found[word[len(prefix) + 1 :]] = None if following.startswith("-") else following
    found |= {key.lstrip("-"): value for key, value in (given or {}).items()}
    if found and not HAS_PETSC:
        raise without_petsc.needs_petsc(f"petsc_options={found}")
    return found


@contextmanager
def options_set(prefix: str, options: Options) -> Iterator[None]:
    """Put ``options`` into PETSc's database, and leave it as it was afterwards."""
    if not options:
        yield
        return
    before = _DATABASE.getAll()
    try:
        for key, value in options.items():
            _DATABASE[prefix + key] = value
        yield
    except PETSc.Error as error:
        raise ValueError(f"PETSc cannot use petsc_options={dict(options)}: {error}") from error
    finally:
        for key in (prefix + key for key in options):
            if key in before:
                _DATABASE[key] = before[key] or None
            else:
                del _DATABASE[key]


def reason_name(reason: int) -> str:
    """PETSc's name for a KSP's converged reason."""
    names = [name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason]
    return names[0] if names else str(reason)
