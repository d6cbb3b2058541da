"""A solution as the fields see it: something that evaluates functionals of each placement."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from ..base.arrays import Array, Sparse
from ..local.protocol import LocalSolver, View
from ..pgd.ports.modes import State
from ..structure.structure import Structure


@dataclass(frozen=True, eq=False)
class Functionals:
    """``rows @ u`` for a part's field u. The other attributes are those of ``LocalSolver.view``."""

    solver: LocalSolver
    rows: Sparse
    count: int = 1
    often: bool = False

    @cached_property
    def view(self) -> View:
        """The part, restricted to them."""
        return self.solver.view(self.rows, self.count, self.often)


@dataclass(frozen=True, eq=False)
class Coupled:
    """A solution at some parameter values. It is whole on every rank."""

    values: Array

    def evaluate(self, functionals: Functionals, members: Array, out: Array) -> None:
        """Write the functionals of some placements of their part, a row for each."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ByTraces(Coupled):
    """That of overlapping parts: ``traces(members)`` gives those placements' interface values."""

    structure: Structure
    traces: Callable[[Array], Array]

    def evaluate(self, functionals: Functionals, members: Array, out: Array) -> None:
        state = functionals.solver.state(self.structure.local_values(self.values, members))
        functionals.view.bind(state).evaluate(self.traces(members), out)


@dataclass(frozen=True, eq=False)
class ByModes(Coupled):
    """That of a model with ports: the state of its one part."""

    state: State

    def evaluate(self, functionals: Functionals, members: Array, out: Array) -> None:
        functionals.view.bind(self.state).evaluate(None, out)
