"""The result of a solve."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .base.arrays import Array
from .base.parallel import TURN, parallel_work, together
from .base.petsc import Options
from .geometry.rigid import read_points
from .phases.online import Online
from .results.patches import patches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .fem.types import Function, FunctionSpace

__all__ = ["Solution"]


class Solution:
    """What ``Model.solve`` returns. It holds the interface values; fields are built on request.

    Every result is the same on every rank.
    """

    def __init__(self, online: Online, values: Array, options: Options | None) -> None:
        self._result = result = online.solve(values, options)
        self._online, self._options = online, options and dict(options)
        self._solved, self._coupled = result.solved, result.coupled

    @property
    def iterations(self) -> int:
        """The number of GMRES steps."""
        return self._solved.iterations

    @property
    def values(self) -> dict[str, float]:
        """The parameter values, by name."""
        return dict(
            zip(self._online.structure.box.names, self._coupled.values.tolist(), strict=True)
        )

    @cached_property
    def outputs(self) -> dict[str, float]:
        """The outputs, by name."""
        with TURN:
            outputs = self._online.outputs(self._coupled, self._result.outputs)
        return dict(zip(self._online.output_names.names, outputs.tolist(), strict=True))

    def at(self, points: ArrayLike) -> Array:
        """The field at ``(n, gdim)`` physical points: shape ``(n,)`` or ``(n, components)``.

        Raises:
            ValueError: If a point lies in no part.
        """
        structure = self._online.structure
        points = read_points(points, structure.dim, "the points")
        with TURN:
            field = self._online.field_map.probe(points, self._coupled.values)(self._coupled)
        return field if structure.components == 1 else field.reshape(-1, structure.components)

    def function(self, V: "FunctionSpace", *, move_mesh: bool | None = None) -> "Function":
        """The field as a ``fem.Function`` in a Lagrange space. Collective on its mesh.

        Args:
            V: A space on any mesh that the parts cover. If that is the mesh that was decomposed,
                or a copy of it, each node gets its own value whatever shape the parameters give.
            move_mesh: Whether to give that mesh the solution's shape, which derivatives and
                integrals need. By default it stays, and one warning says if it has another shape.
        """
        with TURN:
            return self._online.transfer.function(V, self._coupled, move_mesh)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the field for ParaView, as ``.xdmf`` (with its ``.h5``) or ``.vtu``. Collective."""
        from .io.paraview import write

        with TURN, together(self._online.comm):
            if self._online.comm.rank == 0:
                write(path, patches(self._online.field_map, self._coupled))

    def plot(self, *, ax: "Axes | None" = None, component: int | None = None) -> "Figure":
        """Draw the field with matplotlib, and return the figure.

        Args:
            ax: The axes to draw in; by default those of a new figure.
            component: Of a vector field; by default its magnitude is drawn.
        """
        from .io.plotting import plot

        with TURN:
            return plot(patches(self._online.field_map, self._coupled), ax, component)

    def error_estimate(self) -> float:
        """The relative max-norm error against full order, estimated. Collective.

        The parts are coupled once more with the spare modes that training keeps, so the estimate
        takes in what the coupling amplifies. It concerns the surrogate, not the mesh.
        """
        with parallel_work(self._online.comm):
            return self._online.error(self._result)

    def gradient(self, output: str) -> dict[str, float]:
        """An output's derivative by each parameter, from one adjoint solve. Collective."""
        online = self._online
        number = online.output_names.number(output)
        with parallel_work(online.comm):
            gradient = online.gradient(self._result, number)
        return dict(zip(online.structure.box.names, gradient.tolist(), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds its model, and is solved anew."""
        return _solved_again, (self._online, self._coupled.values, self._options)

    def __repr__(self) -> str:
        where = self._online.structure.box.describe(self._coupled.values)
        return f"Solution(at {where}; {self.iterations} iterations)"


def _solved_again(online: Online, values: Array, options: Options | None) -> Solution:
    with parallel_work(online.comm):
        return Solution(online, values, options)
