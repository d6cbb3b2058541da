"""The result of a simulation in time."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .base.arguments import labelled
from .base.arrays import Array
from .base.parallel import TURN, collective_errors
from .engines.engine import Engine
from .solution import State
from .transient.simulation import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["History"]


class History:
    """What ``Model.simulate`` returns. ``history[i]`` is the ``State`` at ``times[i]``.

    A slice, such as ``history[::100]``, is a shorter history. It is the same on every rank.
    """

    def __init__(self, engine: Engine[Any], run: Run, indices: Array) -> None:
        self._engine = engine
        self._run = run
        self._indices = indices  # of the run's times that this history shows

    @property
    def times(self) -> Array:
        """The times that were asked for."""
        return self._run.times[self._indices]

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """Each output over the times."""
        with TURN:
            rows = self._engine.simulation.outputs_at(self._run, self._indices)
        return dict(zip(self._engine.outputs.names.names, rows, strict=True))

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> State: ...

    @overload
    def __getitem__(self, index: slice) -> "History": ...

    def __getitem__(self, index: int | slice) -> "State | History":
        if not isinstance(index, slice):
            position = range(len(self))[index]  # which checks the index as a list would
            return Moment(self._engine, self._run, int(self._indices[position]))
        indices = self._indices[index]
        if not len(indices) or indices[0] > indices[-1]:
            raise ValueError(f"{index} leaves no time, or goes backwards; there are {len(self)}")
        return History(self._engine, self._run, indices)

    def __iter__(self) -> Iterator[State]:
        return (self[i] for i in range(len(self)))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write all fields as a series for ParaView: ``.xdmf``, or ``.pvd``. Collective.

        Of a time that stands twice, the state after the jump is written.
        """
        from .io.paraview import write_series

        comm = self._engine.comm
        domain = self._engine.domain
        times = self.times
        last_of_each_time = np.flatnonzero(np.diff(times, append=np.inf) > 0).tolist()
        frames = ((times[i], self[i]._patches(domain.field_names)) for i in last_of_each_time)
        with TURN, collective_errors(comm):
            if comm.rank == 0:
                write_series(path, frames, domain.shapes)

    def plot(self, *, outputs: Sequence[str] | None = None) -> "Figure":
        """Draw the outputs over time, below the inputs that change, and return the figure.

        Args:
            outputs: The names of those to draw; by default all.
        """
        from .io.plotting import curves

        known = self._engine.outputs.names
        if outputs is None:
            outputs = known.names
        names = [outputs] if isinstance(outputs, str) else list(outputs)
        if not names:
            raise ValueError("there are no outputs to draw; draw a state with history[-1].plot()")
        for name in names:
            known.number(name)  # which refuses an unknown one

        inputs = {}
        columns = self._run.values[self._indices].T
        for parameter, column in zip(self._engine.domain.box.parameters, columns, strict=True):
            if np.ptp(column) > 0:
                inputs[labelled(parameter.name, parameter.unit)] = column
        return curves(self.times, inputs, {name: self.outputs[name] for name in names})

    def __repr__(self) -> str:
        return f"History({len(self)} times from {self.times[0]:g} to {self.times[-1]:g})"


class Moment(State):
    """One state of a run, from which another can go on."""

    def __init__(self, engine: Engine[Any], run: Run, index: int) -> None:
        with TURN:
            super().__init__(engine, engine.simulation.state(run, index))
        self._run = run
        self._index = index

    def _outputs(self) -> Array:
        return self._engine.simulation.outputs_at(self._run, np.array([self._index])).ravel()

    def __reduce__(self) -> tuple[Any, ...]:
        return Moment, (self._engine, self._run, self._index)

    def __repr__(self) -> str:
        return f"State(at time {self._run.times[self._index]:g})"
