"""The result of a solve, and one state of a simulation."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .base.arrays import Array
from .base.parallel import TURN, collective_errors, parallel_work
from .base.petsc import Options
from .phases.online import Online, Result
from .problem.outputs import UNKNOWN, measure, shape_of
from .results.coupled import Coupled
from .results.derived import FieldProbe
from .results.extremes import Peak
from .results.patches import Patch, patches
from .space.rigid import read_points

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .fem.types import Function, FunctionSpace

__all__ = ["Solution", "State"]


class State:
    """The unknown and the fields at one moment. They are built on request.

    Every result is the same on every rank. Only ``function`` and ``write`` are collective.
    """

    def __init__(self, online: Online, coupled: Coupled) -> None:
        self._online, self._coupled = online, coupled
        self._peaks: dict[int, Peak] = {}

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
            return dict(zip(self._online.output_names.names, self._outputs().tolist(), strict=True))

    def _outputs(self) -> Array:
        raise NotImplementedError

    def at(self, points: ArrayLike, *, field: str | None = None) -> Array:
        """The unknown, or a field, at ``(n, gdim)`` physical points.

        The shape is ``(n,)``, ``(n, components)`` or, for a tensor, ``(n, d, d)``. On the border
        of two cells a field has the value of either.

        Raises:
            ValueError: If a point lies in no part.
        """
        online, (name, shape) = self._online, self._field(field)
        points, values = (
            read_points(points, online.structure.dim, "the points"),
            self._coupled.values,
        )
        with TURN:
            if name == UNKNOWN:
                return online.field_map.probe(points, values)(self._coupled).reshape(-1, *shape)
            probe = FieldProbe(
                online.field_map, online.meshes, name, online.field_map.locate_cells(points, values)
            )
            return probe(self._coupled).reshape(-1, *shape)

    def where(self, output: str) -> Array:
        """The physical point at which an output ``Max`` or ``Min`` is taken."""
        online = self._online
        number = online.output_names.number(output)
        if number not in online.output_names.extremes:
            raise ValueError(f'output "{output}" is no Max or Min, so it is taken at no point')
        with TURN:
            if number not in self._peaks:
                self._peaks |= online.extremes.peaks(self._coupled, number)
            return online.extremes.where(self._peaks[number], self._coupled.values)

    def function(
        self, V: "FunctionSpace", *, field: str | None = None, move_mesh: bool | None = None
    ) -> "Function":
        """The unknown or a field, as a Lagrange ``fem.Function``. Collective on its mesh.

        Args:
            V: A space on any mesh that the parts cover. If that is the mesh that was decomposed,
                or a copy of it, each node gets its own value whatever shape the parameters give.
            field: A key of ``fields=``. A discontinuous space keeps its jumps; in a continuous one
                a node gets the mean of its cells' values.
            move_mesh: Whether to give that mesh the solution's shape, which derivatives and
                integrals need. By default it stays, and one warning says if it has another shape.
        """
        with TURN:
            return self._online.transfer.function(
                V, self._coupled, self._field(field)[0], move_mesh
            )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write all fields for ParaView: ``.xdmf`` (with its ``.h5``) or ``.vtu``. Collective."""
        from .io.paraview import write

        structure = self._online.structure
        with TURN, collective_errors(self._online.comm):
            if self._online.comm.rank == 0:
                write(path, self._patches(structure.field_names), structure.shapes)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        """A grid of linear cells with the unknown, ``"u"``, and all fields at its points."""
        from .io.unstructured import to_pyvista

        structure = self._online.structure
        with TURN:
            return to_pyvista(self._patches(structure.field_names), structure.shapes)

    def plot(
        self,
        *,
        ax: "Axes | None" = None,
        component: int | tuple[int, ...] | str | None = None,
        field: str | None = None,
        deformed: float | None = None,
    ) -> "Figure":
        """Draw the unknown, or a field, with matplotlib, and return the figure.

        Args:
            ax: The axes to draw in; by default those of a new figure.
            component: An index, a tuple of indices, or ``"von_mises"``; by default the magnitude.
            field: A key of ``fields=``.
            deformed: Moves each point by so many times the unknown, which is a displacement.
        """
        from .io.plotting import Picture, caption

        name, shape = self._field(field)
        picture = Picture(name, measure(name, shape, component), deformed)
        with TURN:
            figure = picture.draw(self._patches([name] * (name != UNKNOWN)), ax)
        caption(picture.axes, self._online.structure.parameters, self._coupled.values)
        return figure

    def _field(self, field: str | None) -> tuple[str, tuple[int, ...]]:
        name = UNKNOWN if field is None else field
        return name, shape_of(name, self._online.structure.shapes)

    def _patches(self, names: list[str]) -> list[Patch]:
        return patches(self._online.field_map, self._online.meshes, self._coupled, names)


class Solution(State):
    """What ``Model.solve`` returns: the steady state."""

    def __init__(self, online: Online, result: Result, options: Options | None) -> None:
        super().__init__(online, result.coupled)
        self._result, self._options = result, options and dict(options)

    @property
    def iterations(self) -> int:
        """The number of GMRES steps."""
        return self._result.solved.iterations

    def _outputs(self) -> Array:
        outputs, self._peaks = self._online.outputs(self._coupled, self._result.outputs)
        return outputs

    def error_estimate(self, *, field: str | None = None) -> float:
        """The relative max-norm error against full order, estimated. Collective.

        The parts are coupled once more with the spare modes that training keeps, so the estimate
        takes in what the coupling amplifies. It concerns the surrogate, not the mesh.

        Args:
            field: A key of ``fields=``, or ``"u"`` for the unknown; by default the worst of all.
        """
        names = list(self._online.structure.shapes) if field is None else [self._field(field)[0]]
        with parallel_work(self._online.comm):
            return self._online.error(self._result, names)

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
        return Solution(online, online.solve(values, options), options)
