"""What the coupling asks of a part. The full-order system and every surrogate fulfil this.

The online phase (Section 3.2 of the paper) does each piece of work as seldom as it can:

1. Once for a model, ``solver.view(rows)`` restricts the spatial modes to some functionals of the
   field, such as its values on the neighbours' interfaces.
2. Once for a solve, ``solver.state(values)`` evaluates the parametric modes, and
   ``view.bind(state)`` combines the two into a response.
3. In each iteration of GMRES, ``response.apply`` applies the local PGD operator.

All calls work on n placements of the part at once. Parameter values have shape ``(n, P)``,
interface values ``(n, c)``, and the r functionals of the field ``(n, r)``.
"""

from typing import Any, Protocol, TypeVar

from ..base.arrays import Array, Sparse
from ..problem.system import Dofs


class LocalState(Protocol):
    """All that a solver derives from parameter values alone. Only its own views read the rest."""

    @property
    def values(self) -> Array:
        """The parameter values, shape ``(n, P)``."""


# Each kind of solver has its own kind of state, which it makes and its views take.
_State = TypeVar("_State", bound=LocalState)
_TakenState = TypeVar("_TakenState", bound=LocalState, contravariant=True)


class Response(Protocol):
    """The map from interface values to functionals, at fixed parameter values."""

    def evaluate(self, traces: Array | None, out: Array) -> None:
        """Write the functionals, loads included. ``None`` stands for zero interface values."""

    def apply(self, change: Array, out: Array) -> None:
        """Write what a change of the interface values does to the functionals."""

    def apply_transpose(self, cotangent: Array) -> Array:
        """The transpose of ``apply``, from shape ``(n, r)`` to ``(n, c)``."""


class View(Protocol[_TakenState]):
    """A part restricted to some linear functionals of its field."""

    def bind(self, state: _TakenState) -> Response:
        """The response at the parameter values of ``state``."""

    def matrices(self, state: _TakenState, members: slice, out: Array) -> None:
        """Write the ``(n, r, c)`` matrices of ``apply`` for the placements ``members``."""

    def sensitivity(self, state: _TakenState, traces: Array, cotangent: Array) -> Array:
        """``cotangent . d evaluate(traces) / d mu``, shape ``(n, P)``."""


class ProjectableView(View[_TakenState], Protocol[_TakenState]):
    """A view whose maps are a short sum of fixed matrices, as those of block PGD are."""

    def projected(self, left: Array, right: Array) -> "ProjectableView[_TakenState]":
        """The view that takes x to ``left @`` the functionals of the traces ``right @ x``."""


class LocalSolver(Protocol[_State]):
    """Solves a part's problem for any parameter values and interface values."""

    @property
    def dofs(self) -> Dofs:
        """The split of the degrees of freedom into free, interface and constrained ones."""

    @property
    def linear(self) -> bool:
        """Whether the field is an affine function of the interface values."""

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""

    def state(self, values: Array) -> _State:
        """All that depends on the parameter values alone, for any view to use."""

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> View[_State]:
        """Restrict to the functionals ``rows @ u``, tuned for ``count`` placements.

        ``often`` says that a view of the whole field will be used enough to repay some set-up.
        """

    def refined(self) -> "LocalSolver[Any]":
        """A much more accurate solver of the same part, against which errors are estimated."""

    def check(self, traces: Array) -> None:
        """Refuse final interface values for which the solver does not hold."""
