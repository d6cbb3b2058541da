"""PETSc's side of the online phase: the shell matrix, the shell preconditioner and the KSP."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ...base.arrays import Array
from ...base.errors import ConvergenceError
from ...base.parallel import Comm
from ...base.petsc import HAS_PETSC, Options, PETSc, options_for, options_set, reason_name
from ...base.without_petsc import Action, ScipyGmres

PREFIX = "ddpgd_"

# GMRES is never restarted: that turns the 92 plain steps of a 3 x 3 lattice into 729.
_MOST_STEPS, _LONGEST_BASIS = 2000, 5000
_EXTRA_STEPS = 50  # beyond the size of the system, for round-off
_MOST_KSPS = 4


def is_preconditioned(options: Options) -> bool:
    """Whether these options leave our own preconditioner on."""
    return bool(options.get("pc_type", "python") == "python")


class _Shell:
    """The context of a PETSc Python matrix or preconditioner."""

    action: Action

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self.action(x.array_r, y.array_w)

    apply = mult


class Krylov(Protocol):
    """GMRES for one set of options, made once and used for every solve. Collective.

    Attributes:
        preconditioned: Whether the options leave our preconditioner on.
        rtol: The tolerance in force.
    """

    preconditioned: bool
    rtol: float

    def solve(
        self, matrix: Action, preconditioner: Action | None, rhs: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        """The solution and the number of steps, or an error that says why there is none."""

    def residual(self) -> float:
        """The last preconditioned residual's norm over the solution's."""

    def amplification(self) -> float:
        """The last solution's norm over its right-hand side's."""


def new_krylov(comm: Comm, size: int, rtol: float, options: Options) -> Krylov:
    """For vectors of which this rank has ``size`` entries: PETSc's, wherever that is installed."""
    return _Ksp(comm, size, rtol, options) if HAS_PETSC else ScipyGmres(size, rtol, options)


class _Ksp:
    """A KSP around a shell matrix and a shell preconditioner. See ``Krylov``."""

    def __init__(self, comm: Comm, size: int, rtol: float, options: Options) -> None:
        self._comm, self._size, self.rtol, self._options = comm, size, rtol, options
        self.preconditioned = is_preconditioned(options)
        self._create()

    def _create(self) -> None:
        options, sizes = self._options, (self._size, None)
        self._matrix, self._preconditioner = _Shell(), _Shell()
        mat = PETSc.Mat().createPython((sizes, sizes), self._matrix, comm=self._comm)
        mat.setUp()
        self._x, self._b = mat.createVecs()
        enough = mat.size[0] + _EXTRA_STEPS
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(mat)
        ksp.setType("gmres")
        ksp.setTolerances(rtol=self.rtol, atol=0.0, divtol=1e300, max_it=min(enough, _MOST_STEPS))
        if self.preconditioned:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._preconditioner)
        steps = int(options.get("ksp_max_it", ksp.max_it))
        defaults: dict[str, Any] = {"ksp_gmres_restart": max(1, min(steps, enough, _LONGEST_BASIS))}
        # Long runs and tight tolerances need the basis orthogonalised twice.
        if float(options.get("ksp_rtol", self.rtol)) < 1e-9 or not self.preconditioned:
            defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
        with options_set(PREFIX, defaults | dict(options)):
            ksp.setFromOptions()
            ksp.setUp()
        self.rtol, self._sound = ksp.rtol, True

    def solve(
        self, matrix: Action, preconditioner: Action | None, rhs: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        if not self._sound:  # a solve that was interrupted has left its vectors locked
            self._create()
        self._sound, ksp = False, self._ksp
        self._matrix.action = matrix
        if preconditioner is not None:
            self._preconditioner.action = preconditioner
        self._b.array_w[:] = rhs
        ksp.rtol = rtol or self.rtol
        try:
            ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            # An exception in the shell, such as that of Ctrl-C, comes back wrapped.
            raise (error.__cause__ or error) from None
        finally:
            # PETSc's references are invisible to Python's collector; leave it none to the model.
            vars(self._matrix).clear()
            vars(self._preconditioner).clear()
        self._sound = True
        reason = ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            reason = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT  # it stopped without a test
        if reason < 0:
            remedy = "check that the problem is well posed at these values, or widen the overlap"
            if self._options:
                remedy = "raise ksp_max_it or ksp_rtol, or leave out petsc_options"
            raise ConvergenceError(
                f"GMRES did not converge on the interface system: {reason_name(reason)} after "
                f"{ksp.its} iterations, with residual {ksp.norm:.2e} and ksp_rtol={ksp.rtol:g}; "
                + remedy
            )
        return np.array(self._x.array_r), ksp.its

    def residual(self) -> float:
        return float(self._ksp.norm / (self._x.norm() or 1.0))

    def amplification(self) -> float:
        return float(self._x.norm() / (self._b.norm() or 1.0))


class Krylovs:
    """The KSPs for the last few sets of ``petsc_options``, each made by ``create(options)``."""

    def __init__(self, create: Callable[[Options], Krylov]) -> None:
        self._create = create
        self._known: dict[str, Krylov] = {}

    def __getitem__(self, options: Options | None) -> Krylov:
        """``options`` are all that apply; None stands for those of the command line."""
        options = options_for(PREFIX, None) if options is None else options
        key = repr(sorted(options.items())) if options else ""
        if key not in self._known:
            if len(self._known) >= _MOST_KSPS:
                del self._known[next(iter(self._known))]
            self._known[key] = self._create(options)
        return self._known[key]
