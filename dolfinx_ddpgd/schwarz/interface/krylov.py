"""Matrix-free GMRES: a PETSc KSP on a shell matrix, with a shell preconditioner.

The paper solves its interface system by GMRES (Saad and Schultz, 1986), which needs only the
product with Sigma. A shell matrix is PETSc's name for a matrix that is nothing but its product.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ...base.arrays import Array
from ...base.errors import ConvergenceError
from ...base.parallel import Comm
from ...base.petsc import HAS_PETSC, Options, PETSc, options_for, options_set, reason_name
from ...base.without_petsc import Action, ScipyGmres

PREFIX = "ddpgd_"  # of the KSP's options in PETSc's database

_MOST_STEPS = 2000  # after which GMRES gives up, unless ksp_max_it says otherwise
_EXTRA_STEPS = 50  # beyond the size of the system, for round-off
_LONGEST_BASIS = 5000  # Krylov vectors that memory is spent on, however large ksp_max_it is
_TIGHT_RTOL = 1e-9  # below which one pass of classical Gram-Schmidt loses too much orthogonality
_NEVER_DIVERGED = 1e300  # as PETSc's divtol, switches its test for divergence off
_MOST_KSPS = 4  # that are kept for later solves, since each holds its Krylov vectors


def is_preconditioned(options: Options) -> bool:
    """Whether these options leave the library's own preconditioner on."""
    return bool(options.get("pc_type", "python") == "python")


class Krylov(Protocol):
    """GMRES for one set of options, made once and used for every solve. Every call is collective.

    Attributes:
        preconditioned: Whether the options leave the library's own preconditioner on.
        rtol: The relative tolerance in force.
    """

    preconditioned: bool
    rtol: float

    def solve(
        self, matrix: Action, preconditioner: Action | None, rhs: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        """The solution and the number of steps; or a ``ConvergenceError`` that says why not.

        Args:
            matrix: ``matrix(x, out)`` writes the product with the system's matrix.
            preconditioner: Writes the product with an approximate inverse. It may be None unless
                ``preconditioned``.
            rhs: This rank's share of the right-hand side.
            rtol: A tolerance for this solve alone.
        """

    def residual(self) -> float:
        """The norm of the last preconditioned residual, over that of the solution."""

    def amplification(self) -> float:
        """The norm of the last solution, over that of its right-hand side."""


def new_krylov(comm: Comm, size: int, rtol: float, options: Options) -> Krylov:
    """GMRES for vectors of which this rank has ``size`` entries. Collective.

    It is PETSc's wherever that is installed, and else SciPy's.
    """
    if HAS_PETSC:
        return _PetscGmres(comm, size, rtol, options)
    return ScipyGmres(size, rtol, options)


class KrylovCache:
    """The GMRES solvers of the last few sets of ``petsc_options``.

    Args:
        create: Makes the solver for a set of options that is not among them.
    """

    def __init__(self, create: Callable[[Options], Krylov]) -> None:
        self._create = create
        self._by_options: dict[str, Krylov] = {}

    def __getitem__(self, options: Options | None) -> Krylov:
        """The solver for exactly these options; None stands for those of the command line."""
        if options is None:
            options = options_for(PREFIX, None)
        key = repr(sorted(options.items())) if options else ""
        if key not in self._by_options:
            if len(self._by_options) >= _MOST_KSPS:
                oldest = next(iter(self._by_options))
                del self._by_options[oldest]
            self._by_options[key] = self._create(options)
        return self._by_options[key]


def _between_solves(x: Array, out: Array) -> None:
    """The action of a shell while no system is being solved."""
    raise RuntimeError("the interface system can be applied only during a solve")


class _ShellMatrix:
    """The context of a PETSc matrix of type ``python``, whose product is ``action``."""

    def __init__(self) -> None:
        self.action: Action = _between_solves

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self.action(x.array_r, y.array_w)


class _ShellPreconditioner:
    """The context of a PETSc preconditioner of type ``python``, which applies ``action``."""

    def __init__(self) -> None:
        self.action: Action = _between_solves

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self.action(x.array_r, y.array_w)


class _PetscGmres:
    """A ``Krylov`` that is a KSP around a shell matrix and a shell preconditioner."""

    def __init__(self, comm: Comm, size: int, rtol: float, options: Options) -> None:
        self.rtol = rtol
        self.preconditioned = is_preconditioned(options)
        self._comm = comm
        self._size = size
        self._options = options
        self._interrupted = False
        self._create()

    def solve(
        self, matrix: Action, preconditioner: Action | None, rhs: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        """The solution and the number of steps; or a ``ConvergenceError`` that says why not."""
        if self._interrupted:
            self._create()  # PETSc has left the vectors of the interrupted solve locked
        self._interrupted = True

        self._matrix.action = matrix
        if preconditioner is not None:
            self._preconditioner.action = preconditioner
        self._rhs.array_w[:] = rhs
        self._ksp.rtol = rtol or self.rtol
        try:
            self._ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            # An exception in a shell, such as that of Ctrl-C, comes back wrapped.
            raise (error.__cause__ or error) from None
        finally:
            # Python's collector cannot see PETSc's references, so leave it none to the model.
            self._matrix.action = _between_solves
            self._preconditioner.action = _between_solves
        self._interrupted = False

        self._require_convergence()
        return np.array(self._solution.array_r), self._ksp.its

    def residual(self) -> float:
        """The norm of the last preconditioned residual, over that of the solution."""
        return float(self._ksp.norm / (self._solution.norm() or 1.0))

    def amplification(self) -> float:
        """The norm of the last solution, over that of its right-hand side."""
        return float(self._solution.norm() / (self._rhs.norm() or 1.0))

    def _create(self) -> None:
        """Make the shell matrix, its vectors and the KSP."""
        self._matrix = _ShellMatrix()
        self._preconditioner = _ShellPreconditioner()
        sizes = (self._size, None)  # PETSc sums the ranks' sizes
        shell = PETSc.Mat().createPython((sizes, sizes), self._matrix, comm=self._comm)
        shell.setUp()
        self._solution, self._rhs = shell.createVecs()

        # In exact arithmetic, GMRES ends after as many steps as there are unknowns.
        unknowns, _ = shell.size
        enough_steps = unknowns + _EXTRA_STEPS
        most_steps = min(enough_steps, _MOST_STEPS)

        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(shell)
        ksp.setType("gmres")
        ksp.setTolerances(rtol=self.rtol, atol=0.0, divtol=_NEVER_DIVERGED, max_it=most_steps)
        if self.preconditioned:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._preconditioner)
        defaults = self._default_options(most_steps, enough_steps)
        with options_set(PREFIX, defaults | dict(self._options)):
            ksp.setFromOptions()
            ksp.setUp()

        self._ksp = ksp
        self.rtol = ksp.rtol

    def _default_options(self, most_steps: int, enough_steps: int) -> dict[str, Any]:
        """The options of GMRES that apply unless the caller's own say otherwise."""
        # GMRES is never restarted: that turns the 92 plain steps of a 3 x 3 lattice into 729.
        allowed_steps = int(self._options.get("ksp_max_it", most_steps))
        basis_length = min(allowed_steps, enough_steps, _LONGEST_BASIS)
        defaults: dict[str, Any] = {"ksp_gmres_restart": max(1, basis_length)}

        # Tight tolerances and long, unpreconditioned runs need the basis orthogonalised twice.
        rtol = float(self._options.get("ksp_rtol", self.rtol))
        if rtol < _TIGHT_RTOL or not self.preconditioned:
            defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
        return defaults

    def _require_convergence(self) -> None:
        """Raise a ``ConvergenceError`` unless the last solve met its tolerance."""
        ksp = self._ksp
        reason = ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            reason = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT  # it stopped without a test
        if reason >= 0:
            return
        if self._options:
            remedy = "raise ksp_max_it or ksp_rtol, or leave out petsc_options"
        else:
            remedy = "check that the problem is well posed at these values, or widen the overlap"
        raise ConvergenceError(
            f"GMRES did not converge on the interface system: {reason_name(reason)} after "
            f"{ksp.its} iterations, with residual {ksp.norm:.2e} and ksp_rtol={ksp.rtol:g}; "
            f"{remedy}"
        )
