"""The result of a solve, and one state of a simulation."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .base.arrays import Array
from .base.parallel import TURN, collective_errors, parallel_work
from .base.petsc import Options
from .engines.engine import Engine
from .problem.outputs import UNKNOWN, measure, shape_of
from .results.locating import cells_at_points
from .results.patches import Patch, patches
from .results.peaks import Peak
from .results.probes import FieldProbe, Probe, probe_at_points
from .results.solutions import NodalSolution, SteadySolution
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

    def __init__(self, engine: Engine[Any], nodal: NodalSolution) -> None:
        self._engine = engine
        self._nodal = nodal
        self._peaks: dict[int, Peak] = {}

    @property
    def values(self) -> dict[str, float]:
        """The parameter values, by name."""
        names = self._engine.domain.box.names
        return dict(zip(names, self._nodal.values.tolist(), strict=True))

    @cached_property
    def outputs(self) -> dict[str, float]:
        """The outputs, by name."""
        with TURN:
            names = self._engine.outputs.names.names
            return dict(zip(names, self._outputs().tolist(), strict=True))

    def _outputs(self) -> Array:
        raise NotImplementedError

    def at(self, points: ArrayLike, *, field: str | None = None) -> Array:
        """The unknown, or a field, at ``(n, gdim)`` physical points.

        The shape is ``(n,)``, ``(n, components)`` or, for a tensor, ``(n, d, d)``. On the border
        of two cells a field has the value of either.

        Raises:
            ValueError: If a point lies in no part.
        """
        domain = self._engine.domain
        name, shape = self._field(field)
        points = read_points(points, domain.dim, "the points")
        values = self._nodal.values
        probe: Probe | FieldProbe
        with TURN:
            if name == UNKNOWN:
                probe = probe_at_points(domain, points, values)
            else:
                probe = FieldProbe(domain, name, cells_at_points(domain, points, values))
            return probe(self._nodal).reshape(-1, *shape)

    def where(self, output: str) -> Array:
        """The physical point at which an output ``Max`` or ``Min`` is taken."""
        outputs = self._engine.outputs
        number = outputs.names.number(output)
        if number not in outputs.names.extremes:
            raise ValueError(f'output "{output}" is no Max or Min, so it is taken at no point')
        with TURN:
            if number not in self._peaks:
                self._peaks |= outputs.extremes.peaks(self._nodal, only=number)
            return self._peaks[number].position(self._nodal.values)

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
        name, _ = self._field(field)
        with TURN:
            return self._engine.transfer.function(V, self._nodal, name, move_mesh)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write all fields for ParaView: ``.xdmf`` (with its ``.h5``) or ``.vtu``. Collective."""
        from .io.paraview import write

        comm = self._engine.comm
        domain = self._engine.domain
        with TURN, collective_errors(comm):
            if comm.rank == 0:
                write(path, self._patches(domain.field_names), domain.shapes)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        """A grid of linear cells with the unknown, ``"u"``, and all fields at its points."""
        from .io.unstructured import to_pyvista

        domain = self._engine.domain
        with TURN:
            return to_pyvista(self._patches(domain.field_names), domain.shapes)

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
        derived = [] if name == UNKNOWN else [name]
        with TURN:
            figure = picture.draw(self._patches(derived), ax)
        caption(picture.axes, self._engine.domain.box.parameters, self._nodal.values)
        return figure

    def _field(self, field: str | None) -> tuple[str, tuple[int, ...]]:
        """The name and the shape of a field that a caller names; None stands for the unknown."""
        name = UNKNOWN if field is None else field
        return name, shape_of(name, self._engine.domain.shapes)

    def _patches(self, names: list[str]) -> list[Patch]:
        return patches(self._engine.domain, self._nodal, names)


class Solution(State):
    """What ``Model.solve`` returns: the steady state."""

    def __init__(
        self, engine: Engine[Any], solved: SteadySolution, options: Options | None
    ) -> None:
        super().__init__(engine, solved.nodal)
        self._solved = solved
        self._options = dict(options) if options else None

    @property
    def iterations(self) -> int:
        """The number of GMRES steps. The direct solve of a reduced basis counts as one."""
        return self._solved.iterations

    def _outputs(self) -> Array:
        outputs = self._solved.linear_outputs.copy()
        self._peaks = self._engine.outputs.fill_in(outputs, self._nodal)
        return outputs

    def error_estimate(self, *, field: str | None = None) -> float:
        """The relative max-norm error against full order, estimated. Collective.

        The model is solved once more with the spare modes that training keeps, so the estimate
        takes in what a coupling of parts amplifies. It concerns the surrogate, not the mesh. An
        untrained model has only the error of separating its forms.

        Args:
            field: A key of ``fields=``, or ``"u"`` for the unknown; by default the worst of all.
        """
        if field is None:
            names = list(self._engine.domain.shapes)
        else:
            name, _ = self._field(field)
            names = [name]
        with parallel_work(self._engine.comm):
            return self._solved.error_estimate(names)

    def gradient(self, output: str) -> dict[str, float]:
        """An output's derivative by each parameter, from one adjoint solve. Collective."""
        engine = self._engine
        number = engine.outputs.names.number(output)
        with parallel_work(engine.comm):
            derivatives = engine.outputs.gradient(self._solved, number)
        return dict(zip(engine.domain.box.names, derivatives.tolist(), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds its model, and is solved anew."""
        return _solved_again, (self._engine, self._nodal.values, self._options)

    def __repr__(self) -> str:
        where = self._engine.domain.box.describe(self._nodal.values)
        return f"Solution(at {where}; {self.iterations} iterations)"


def _solved_again(engine: Engine[Any], values: Array, options: Options | None) -> Solution:
    with parallel_work(engine.comm):
        return Solution(engine, engine.solve(values, options), options)
