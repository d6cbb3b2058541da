"""Stand-ins for where MPI or PETSc is missing: a communicator of one rank, and SciPy's GMRES."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse.linalg

from .arrays import Array
from .errors import HOW_TO_INSTALL, ConvergenceError

# Writes the product of a matrix with its first argument into the second.
Action = Callable[[Array, Array], None]

# GMRES gives up after so many steps. The interface system's KSP has the same limit.
_MOST_STEPS = 2000
# GMRES is restarted only when its basis would have more entries than this, which take 400 MB.
_MOST_BASIS_ENTRIES = 50_000_000
# However large the system, a cycle has as many steps as in PETSc's default.
_SHORTEST_CYCLE = 30
# A small system is solved in one cycle but for round-off, so more than a few would be in vain.
_MOST_CYCLES = 10


def needs_petsc(what: str) -> ImportError:
    """The error for something that cannot be done without PETSc."""
    return ImportError(f"{what} needs PETSc and MPI, which come with DOLFINx. {HOW_TO_INSTALL}")


class OneRank:
    """The few calls of a communicator that are made even if it has one rank."""

    size = 1
    rank = 0

    def bcast(self, value: Any, root: int = 0) -> Any:
        return value

    def allreduce(self, value: Any, op: Any = None) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def __repr__(self) -> str:
        return "MPI.COMM_WORLD"


_ONLY_RANK = OneRank()
# Stands for the module ``mpi4py.MPI``.
MPI = SimpleNamespace(
    Intracomm=OneRank,
    COMM_WORLD=_ONLY_RANK,
    COMM_SELF=_ONLY_RANK,
    LAND=None,
    Get_processor_name=lambda: "",
)


class NoPetsc:
    """Stands for the module ``PETSc``. Any use of it says how to install PETSc."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Python's own tools probe for such names
            raise AttributeError(name)
        raise needs_petsc("this call")


class ScipyGmres:
    """SciPy's GMRES for the interface system, preconditioned from the left as PETSc's is.

    It fulfils the protocol ``Krylov`` of ``schwarz/interface/krylov.py``.

    Args:
        size: The number of unknowns.
        rtol: The default tolerance for the preconditioned residual.
        options: Only ``ksp_rtol`` is read, which replaces that default.
    """

    preconditioned = True

    def __init__(self, size: int, rtol: float, options: Mapping[str, Any]) -> None:
        self.rtol = float(options.get("ksp_rtol", rtol))
        self._size = size
        self._residual = 0.0
        self._amplification = 0.0

    def solve(
        self, matrix: Action, preconditioner: Action | None, rhs: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        """The solution and the number of steps, or an error that says why there is none."""
        assert preconditioner is not None
        image = np.empty(self._size)

        def precondition(vector: Array) -> Array:
            result = np.empty(self._size)
            preconditioner(vector, result)
            return result

        def preconditioned_product(vector: Array) -> Array:
            matrix(vector, image)
            return precondition(image)

        preconditioned_rhs = precondition(rhs)
        solution, residuals = self._iterate(
            preconditioned_product, preconditioned_rhs, rtol or self.rtol
        )
        last_residual = residuals[-1] if residuals else 0.0
        length = _norm(solution)
        self._residual = last_residual * _norm(preconditioned_rhs) / (length or 1.0)
        self._amplification = length / (_norm(rhs) or 1.0)
        return solution, len(residuals)

    def residual(self) -> float:
        """The last preconditioned residual's norm over the solution's."""
        return self._residual

    def amplification(self) -> float:
        """The last solution's norm over its right-hand side's."""
        return self._amplification

    def _iterate(
        self, product: Callable[[Array], Array], rhs: Array, rtol: float
    ) -> tuple[Array, list[float]]:
        """The solution by plain GMRES, and the residual after each step relative to the first."""
        size = self._size
        affordable = max(_MOST_BASIS_ENTRIES // size, _SHORTEST_CYCLE)
        cycle_length = min(size, _MOST_STEPS, affordable)
        residuals: list[float] = []
        solution, failed = scipy.sparse.linalg.gmres(
            scipy.sparse.linalg.LinearOperator((size, size), product, dtype=float),
            rhs,
            rtol=rtol,
            restart=cycle_length,
            maxiter=min(_MOST_STEPS // cycle_length, _MOST_CYCLES),
            callback=residuals.append,
            callback_type="pr_norm",
        )
        # SciPy also asks the recomputed residual to meet rtol, which round-off may not allow.
        converged = not failed or min(residuals, default=1.0) <= rtol
        if not (converged and np.isfinite(solution).all()):
            raise ConvergenceError(
                f"GMRES did not converge on the interface system in {len(residuals)} iterations; "
                "check that the problem is well posed at these values, or widen the overlap"
            )
        return solution, residuals


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))
