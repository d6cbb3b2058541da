"""The result of a simulation in time."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .base.arguments import labelled
from .base.arrays import Array
from .base.parallel import TURN, collective_errors
from .phases.simulation import Run, Simulation
from .solution import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["History"]


class History:
    """What ``Model.simulate`` returns. ``history[i]`` is the ``State`` at ``times[i]``.

    A slice, such as ``history[::100]``, is a shorter history. It is the same on every rank.
    """

    def __init__(self, simulation: Simulation, run: Run, rows: Array) -> None:
        self._simulation, self._run, self._rows = simulation, run, rows

    @property
    def times(self) -> Array:
        """Those that were asked for."""
        return self._run.times[self._rows]

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """Each output over the times."""
        with TURN:
            found = self._simulation.outputs(self._run, self._rows)
        return dict(zip(self._simulation.online.output_names.names, found, strict=True))

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> State: ...

    @overload
    def __getitem__(self, index: slice) -> "History": ...

    def __getitem__(self, index: int | slice) -> "State | History":
        if not isinstance(index, slice):
            return Moment(self._simulation, self._run, int(self._rows[range(len(self))[index]]))
        rows = self._rows[index]
        if not len(rows) or rows[0] > rows[-1]:
            raise ValueError(f"{index} leaves no time, or goes backwards; there are {len(self)}")
        return History(self._simulation, self._run, rows)

    def __iter__(self) -> Iterator[State]:
        return (self[i] for i in range(len(self)))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write all fields as a series for ParaView: ``.xdmf``, or ``.pvd``. Collective.

        Of a time that stands twice, the state after the jump is written.
        """
        from .io.paraview import write_series

        online, times = self._simulation.online, self.times
        last = np.flatnonzero(np.diff(times, append=np.inf) > 0).tolist()
        frames = ((times[i], self[i]._patches(online.structure.field_names)) for i in last)
        with TURN, collective_errors(online.comm):
            if online.comm.rank == 0:
                write_series(path, frames, online.structure.shapes)

    def plot(self, *, outputs: Sequence[str] | None = None) -> "Figure":
        """Draw the outputs over time, below the inputs that change, and return the figure.

        Args:
            outputs: The names of those to draw; by default all.
        """
        from .io.plotting import curves

        online, values = self._simulation.online, self._run.values[self._rows]
        names = online.output_names.names if outputs is None else outputs
        names = [names] if isinstance(names, str) else names
        if not [online.output_names.number(name) for name in names]:
            raise ValueError("there are no outputs to draw; draw a state with history[-1].plot()")
        inputs = {
            labelled(p.name, p.unit): column
            for p, column in zip(online.structure.parameters, values.T, strict=True)
            if np.ptp(column) > 0
        }
        return curves(self.times, inputs, {name: self.outputs[name] for name in names})

    def __repr__(self) -> str:
        return f"History({len(self)} times from {self.times[0]:g} to {self.times[-1]:g})"


class Moment(State):
    """One state of a run, from which another can go on."""

    def __init__(self, simulation: Simulation, run: Run, index: int) -> None:
        with TURN:
            super().__init__(simulation.online, simulation.coupled(run, index))
        self._simulation, self._run, self._index = simulation, run, index

    def _outputs(self) -> Array:
        return self._simulation.outputs(self._run, np.array([self._index]))[:, 0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Moment, (self._simulation, self._run, self._index)

    def __repr__(self) -> str:
        return f"State(at time {self._run.times[self._index]:g})"
