"""What a run asks of a model before it starts, and what it gets."""

from typing import Any, NamedTuple, Protocol

from ..base.arrays import Array
from ..results.solutions import NodalSolution
from .dynamics import Dynamics
from .inputs import Coefficient, Signal


class Request(NamedTuple):
    """A run.

    Attributes:
        values: The parameter values at its start.
        signal: Its loads' coefficients.
        initial: A uniform value, ``"steady"``, or a solution of the same model.
        time_scales: The shortest and the longest time at which it must be accurate.
        memory: What the run that gave ``initial`` has left for its successor.
        real: Whether the dynamics' state must be real.
    """

    values: Array
    signal: Signal
    initial: float | str | NodalSolution
    time_scales: tuple[float, float]
    memory: Any = None
    real: bool = False


class Start(NamedTuple):
    """Its dynamics, its first w, the coordinates of its first state, and what it leaves behind."""

    dynamics: Dynamics
    stored: Array
    first: Array
    memory: Any = None


class Source(Protocol):
    """A way to get a small system for a run.

    Attributes:
        coefficient: y, as a function of the parameters.
        constant: The parameters that change the operator or the mass.
    """

    coefficient: Coefficient
    constant: Array

    def start(self, request: Request) -> Start:
        """Prepare a run."""
