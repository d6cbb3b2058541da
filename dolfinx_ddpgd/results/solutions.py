"""What every method's solution offers: the values of dofs, linear outputs, gradients, an error."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..base.arrays import Array, Sparse

_Prepared = TypeVar("_Prepared")


class DofSelection:
    """Some dofs of one mesh, which are read from solution after solution.

    Attributes:
        mesh: The number of the mesh in its domain.
        dofs: The dofs, in the order in which they are wanted.
        copies: The number of copies of the mesh from which they are read at a time.
        often: Whether they will be read often enough to repay a long preparation.
    """

    def __init__(self, mesh: int, dofs: Array, copies: int, often: bool = False) -> None:
        self.mesh = mesh
        self.dofs = dofs
        self.copies = copies
        self.often = often
        self._prepared: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def prepared(self, modes: object, prepare: Callable[[], _Prepared]) -> _Prepared:
        """What ``prepare`` gave when these dofs were first read from a solution of ``modes``."""
        if modes not in self._prepared:
            self._prepared[modes] = prepare()
        preparation: _Prepared = self._prepared[modes]
        return preparation


class Functionals(NamedTuple):
    """Linear functionals of a solution, as the entries of a sparse matrix.

    Functional ``row[i]`` adds ``weight[i]`` times the dof ``dof[i]`` of ``placement[i]``.
    """

    row: Array
    placement: Array
    dof: Array
    weight: Array

    @classmethod
    def joined(cls, pieces: Sequence["Functionals"]) -> "Functionals":
        """The entries of all pieces, of which there may be none."""
        no_indices = np.zeros(0, np.int64)
        empty = cls(no_indices, no_indices, no_indices, np.zeros(0))
        return cls(*map(np.concatenate, zip(empty, *pieces, strict=True)))

    def scaled(self, factors: Array | float) -> "Functionals":
        """The functionals with each entry's weight multiplied by a factor."""
        return self._replace(weight=factors * self.weight)


class Span(Protocol):
    """Fixed vectors of which solutions are combinations: a reduced basis, or a run's in time.

    The vectors hold the dofs of all placements of a domain, end to end. A solution's coordinates
    are its weights of them.
    """

    def field(self, coordinates: Array) -> Array:
        """The values of all dofs of one combination."""

    def block(self, dofs: Array) -> tuple[Array, Array]:
        """The numbers of the vectors that reach some dofs, and their values there, as rows."""

    def project(self, functionals: Sparse) -> Array:
        """Functionals of the dofs as functionals of the coordinates, a row for each."""


class Expansion(NamedTuple):
    """A solution as a combination of the vectors of a span."""

    span: Span
    coordinates: Array


class NodalSolution(ABC):
    """The unknown on every placement of a domain. It is whole on every rank.

    Attributes:
        values: The model's parameter values.
    """

    values: Array

    @abstractmethod
    def read(self, selection: DofSelection, placements: Array, out: Array) -> None:
        """Write the selected dofs of some placements of their mesh, a row for each placement."""

    def expansion(self) -> Expansion | None:
        """The solution as a combination of fixed vectors, if it is one."""
        return None


class SpanSolution(NodalSolution):
    """A combination of the vectors of a span, which is formed when a dof is first read.

    Args:
        values: The model's parameter values.
        expansion: The span and the coordinates.
        starts: Where each placement's dofs start in the span's vectors.
    """

    def __init__(self, values: Array, expansion: Expansion, starts: Array) -> None:
        self.values = values
        self._expansion = expansion
        self._starts = starts

    def read(self, selection: DofSelection, placements: Array, out: Array) -> None:
        out[:] = self._field[self._starts[placements, None] + selection.dofs]

    def expansion(self) -> Expansion:
        return self._expansion

    @cached_property
    def _field(self) -> Array:
        span, coordinates = self._expansion
        return span.field(coordinates)


class SteadySolution(ABC):
    """One steady solve. Its methods are collective on the ranks that solved it.

    Attributes:
        nodal: The unknown.
        linear_outputs: An entry for each output of the model. Extremes, and points in a moving
            mesh, are left 0.
        iterations: The number of GMRES steps.
    """

    nodal: NodalSolution
    linear_outputs: Array
    iterations: int

    @abstractmethod
    def output_gradient(self, output: int) -> Array:
        """The derivatives of a linear output by the parameters, from one adjoint solve."""

    @abstractmethod
    def functional_gradient(self, functional: Functionals) -> Array:
        """The derivatives of a fixed weighted sum of dofs, from one adjoint solve."""

    @abstractmethod
    def error_estimate(self, names: Sequence[str]) -> float:
        """The relative max-norm error against full order, in the worst of these fields."""


class SteadyBatch(ABC):
    """The steady solves of many samples, made at once on one rank."""

    @abstractmethod
    def linear_outputs(self) -> Array:
        """The linear outputs, a row for each sample. The other outputs are left 0."""

    @abstractmethod
    def output_gradients(self, output: int) -> Array:
        """The derivatives of a linear output by the parameters, a row for each sample."""

    @abstractmethod
    def nodal(self, sample: int) -> NodalSolution:
        """The unknown of one sample."""
