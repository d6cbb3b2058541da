"""A solution as the fields see it: something that evaluates functionals of each placement."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Sparse
from ..pgd.protocol import LocalSolver, View
from ..reduced.basis import State
from ..schwarz.structure.structure import Structure
from .spans import PortSpan, Span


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

    def expansion(self) -> tuple[Span, Array] | None:
        """The vectors of which it is a combination, and its coordinates; if it is one."""
        return None


@dataclass(frozen=True, eq=False)
class ByTraces(Coupled):
    """That of overlapping parts: ``traces(members)`` gives those placements' interface values."""

    structure: Structure
    traces: Callable[[Array], Array]

    def evaluate(self, functionals: Functionals, members: Array, out: Array) -> None:
        """Functionals of the local solutions ``u = H Lambda + d``, boundary values included."""
        state = functionals.solver.state(self.structure.local_values(self.values, members))
        functionals.view.bind(state).evaluate(self.traces(members), out)


@dataclass(frozen=True, eq=False)
class ByModes(Coupled):
    """That of a model with ports: the state of its one part."""

    state: State
    span: PortSpan

    def evaluate(self, functionals: Functionals, members: Array, out: Array) -> None:
        functionals.view.bind(self.state).evaluate(None, out)

    def expansion(self) -> tuple[Span, Array]:
        return self.span, self.span.coordinates(self.values, self.state.unknowns[0])


@dataclass(frozen=True, eq=False)
class BySpan(Coupled):
    """A state in time."""

    structure: Structure
    span: Span
    coordinates: Array

    def evaluate(self, functionals: Functionals, members: Array, out: Array) -> None:
        dofs = self.structure.starts[members, None] + np.arange(functionals.rows.shape[1])
        out[:] = (functionals.rows @ self._by_placement[dofs].T).T

    def expansion(self) -> tuple[Span, Array]:
        return self.span, self.coordinates

    @cached_property
    def _by_placement(self) -> Array:
        field, whole, starts = (
            self.span.field(self.coordinates),
            self.structure.whole,
            self.structure.starts,
        )
        if whole is None:
            return field
        owned = np.zeros(starts[-1])  # a part of a cut mesh is read only where it owns the dofs
        owned[starts[whole.part] + whole.dof] = field
        return owned
