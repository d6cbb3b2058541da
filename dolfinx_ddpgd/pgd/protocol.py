"""How the coupling sees a part. The full-order system and every surrogate fulfil this.

All calls work on n placements of the part at once: parameter values have shape ``(n, P)``,
interface values ``(n, c)``, and the r requested functionals of the field ``(n, r)``.
"""

from typing import Any, Protocol

from ..base.arrays import Array, Sparse
from ..problem.system import Dofs


class Response(Protocol):
    """The map from interface values to functionals, at fixed parameter values."""

    def evaluate(self, traces: Array | None, out: Array) -> None:
        """Write the functionals, loads included. ``None`` stands for zero interface values."""

    def apply(self, change: Array, out: Array) -> None:
        """Write what a change of the interface values does to the functionals."""

    def apply_transpose(self, cotangent: Array) -> Array:
        """The transpose of ``apply``."""


class View(Protocol):
    """A part restricted to some linear functionals of its field."""

    def bind(self, state: Any) -> Response:
        """The response at the parameter values of ``state``."""

    def matrices(self, state: Any, members: slice, out: Array) -> None:
        """Write the ``(n, r, c)`` matrices of ``apply`` for some of the placements."""

    def sensitivity(self, state: Any, traces: Array, cotangent: Array) -> Array:
        """``cotangent . d evaluate(traces) / d mu``, shape ``(n, P)``."""


class ProjectableView(View, Protocol):
    """A view whose maps are a short sum of fixed matrices, as those of block PGD are."""

    def projected(self, left: Array, right: Array) -> "ProjectableView":
        """The view of the functionals ``left @ these``, for the interface values ``right @ x``."""


class LocalSolver(Protocol):
    """Solves a part's problem for any parameter values and interface values."""

    @property
    def dofs(self) -> Dofs:
        """The split of the degrees of freedom."""

    @property
    def linear(self) -> bool:
        """Whether the field is an affine function of the interface values."""

    @property
    def nbytes(self) -> int:
        """The memory of the modes."""

    def state(self, values: Array) -> Any:
        """All that depends on the parameter values alone, for any view to use."""

    def view(self, rows: Sparse, count: int = 1, often: bool = False) -> View:
        """Restrict to the functionals ``rows @ u``, tuned for ``count`` placements.

        ``often`` says that a view of the whole field will be used enough to repay some set-up.
        """

    def refined(self) -> "LocalSolver":
        """A much more accurate solver of the same part, against which errors are estimated."""

    def check(self, traces: Array) -> None:
        """Refuse final interface values for which the solver does not hold."""
