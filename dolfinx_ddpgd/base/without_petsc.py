"""All that differs where MPI or PETSc is missing: one rank, and SciPy's GMRES."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse.linalg

from .arrays import Array
from .errors import HOW_TO_INSTALL, ConvergenceError

Action = Callable[[Array, Array], None]  # writes a matrix's product with the first into the second
_MOST_STEPS = 2000
_BASIS = 50_000_000  # entries of GMRES's basis beyond which it is restarted


def needs_petsc(what: str) -> ImportError:
    """The error for what cannot be done without it."""
    return ImportError(f"{what} needs PETSc and MPI, which come with DOLFINx. {HOW_TO_INSTALL}")


class OneRank:
    """The few calls of a communicator that are made even if it has one rank."""

    size, rank = 1, 0

    def bcast(self, value: Any, root: int = 0) -> Any:
        return value

    def allreduce(self, value: Any, op: Any = None) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def __repr__(self) -> str:
        return "MPI.COMM_WORLD"


_THIS = OneRank()
MPI = SimpleNamespace(
    Intracomm=OneRank, COMM_WORLD=_THIS, COMM_SELF=_THIS, LAND=None, Get_processor_name=str
)


class NoPetsc:
    """Stands for the module ``PETSc``."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise needs_petsc("this call")


class ScipyGmres:
    """See ``interface.krylov.Krylov``. It too preconditions from the left."""

    preconditioned = True

    def __init__(self, size: int, rtol: float, options: Mapping[str, Any]) -> None:
        self._size, self.rtol = size, float(options.get("ksp_rtol", rtol))
        self._residual = self._amplification = 0.0

    def solve(
        self, matrix: Action, preconditioner: Action | None, rhs: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        assert preconditioner is not None
        rtol, size, work = rtol or self.rtol, self._size, np.empty(self._size)

        def preconditioned(vector: Array) -> Array:
            out = np.empty(size)
            preconditioner(vector, out)
            return out

        def product(vector: Array) -> Array:
            matrix(vector, work)
            return preconditioned(work)

        residuals: list[float] = []  # relative to the first
        given, restart = preconditioned(rhs), min(size, _MOST_STEPS, max(_BASIS // size, 30))
        solution, failed = scipy.sparse.linalg.gmres(
            scipy.sparse.linalg.LinearOperator((size, size), product, dtype=float),
            given,
            rtol=rtol,
            restart=restart,
            maxiter=min(_MOST_STEPS // restart, 10),
            callback=residuals.append,
            callback_type="pr_norm",
        )
        # SciPy also asks that of the true residual, which round-off may not allow.
        if not np.isfinite(solution).all() or (failed and not min(residuals, default=1.0) <= rtol):
            raise ConvergenceError(
                f"GMRES did not converge on the interface system in {len(residuals)} iterations; "
                "check that the problem is well posed at these values, or widen the overlap"
            )
        length = float(np.linalg.norm(solution))
        self._residual = (residuals or [0.0])[-1] * float(np.linalg.norm(given)) / (length or 1.0)
        self._amplification = length / (float(np.linalg.norm(rhs)) or 1.0)
        return solution, len(residuals)

    def residual(self) -> float:
        return self._residual

    def amplification(self) -> float:
        return self._amplification
