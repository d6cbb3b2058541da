"""What a run asks of a model before it starts, and what it gets."""

from typing import NamedTuple, Protocol

from ..base.arrays import Array
from ..results.solutions import NodalSolution
from .dynamics import Dynamics
from .loads import LoadLaw, LoadSignal


class KrylovMemory(NamedTuple):
    """The dynamics that a run has built, kept for a run that goes on from one of its states.

    A controller makes many short runs, each from the end of the last. They share one Krylov
    space for as long as it holds.

    Attributes:
        dynamics: The small system on that space.
        operator_key: The bytes of the values of the parameters that the matrices depend on.
        load_directions: Rows that span the loads' coefficients y for which it holds.
        time_left: The time for which it still holds, after the run.
    """

    dynamics: Dynamics
    operator_key: bytes
    load_directions: Array
    time_left: float


class Request(NamedTuple):
    """The description of a run, from which a ``Source`` makes its small system.

    Attributes:
        values: The parameter values at the start.
        signal: The loads' coefficients y(t).
        initial: A uniform value, ``"steady"``, or a solution of the same model.
        time_scales: The shortest and the longest time at which the run must be accurate.
        memory: The Krylov space of the run that gave ``initial``, if there is one.
        real: Whether the dynamics' state p must be real.
    """

    values: Array
    signal: LoadSignal
    initial: float | str | NodalSolution
    time_scales: tuple[float, float]
    memory: KrylovMemory | None = None
    real: bool = False


class Start(NamedTuple):
    """The small system of a run, and its initial condition.

    Attributes:
        dynamics: The small system.
        initial_heat: The stored heat w from which it is integrated.
        initial_coordinates: The initial state as it was given, in the dynamics' span. The state
            just after the start differs from it, unless it fits the boundary values and the modes.
        memory: What a run that goes on from this one can use again.
    """

    dynamics: Dynamics
    initial_heat: Array
    initial_coordinates: Array
    memory: KrylovMemory | None = None


class Source(Protocol):
    """A way to get a small system for a run.

    Attributes:
        load_law: The loads' coefficients y, as a function of the parameters.
        operator_parameters: The parameters that change the operator or the mass.
    """

    load_law: LoadLaw
    operator_parameters: Array

    def start(self, request: Request) -> Start:
        """Prepare a run."""
