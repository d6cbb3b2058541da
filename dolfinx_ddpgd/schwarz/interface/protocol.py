"""How outputs and gradients see a solver of the interface system, truncated or not."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...base.arrays import Array, Sparse
from ...base.parallel import Comm
from ...pgd.protocol import LocalState, View
from ..structure.structure import Structure


@dataclass(frozen=True, eq=False)
class InterfaceSolution:
    """A solution of the interface system, as one rank holds it.

    Attributes:
        values: The parameter values. With interface truncation there is a row for each sample.
        traces: This rank's share of the interface values Lambda. With interface truncation these
            are the amplitudes of the interface modes, followed by the ghosts'.
        iterations: The steps that GMRES took.
        states: The parts' parametric modes at ``values``.
    """

    values: Array
    traces: Array
    iterations: int
    states: list[LocalState]


class InputSeed(NamedTuple):
    """An output's derivatives by the inputs of one group's members, a row for each member."""

    group_number: int
    by_inputs: Array


class CouplingAdjoint(NamedTuple):
    """One group's share of an adjoint solution psi.

    Attributes:
        view: The view of what the group gives to its neighbours.
        weights: The weight that psi puts on each functional of that view, a row for each member.
    """

    view: View
    weights: Array


class PlacementGroup(Protocol):
    """A group of placements of one part, which a rank handles together."""

    @property
    def part(self) -> int:
        """The part's number."""

    @property
    def members(self) -> Array:
        """The placements. In a batch, each is repeated once for each sample."""


class InterfaceSolver(Protocol):
    """A solver of the interface system.

    The *inputs* of a placement are what its field is an affine function of: its interface values,
    or their amplitudes with interface truncation.

    Attributes:
        structure: The model.
        comm: The model's ranks.
        batch_size: The number of samples that are solved at once.
        slots: For each group, where its members' parameters stand in one long vector: the first
            sample's values, the frozen values, the second sample's values, and so on.
    """

    structure: Structure
    comm: Comm
    batch_size: int
    slots: list[Array]

    @property
    def groups(self) -> Sequence[PlacementGroup]:
        """This rank's placements."""

    def view(self, group_number: int, rows: Sparse) -> View:
        """The functionals ``rows @ u`` of the fields of a group, as functions of its inputs."""

    def local(self, group_number: int, solved: InterfaceSolution) -> tuple[LocalState, Array]:
        """The state and the inputs of a group in a solution, which its views take."""

    def adjoint(self, solved: InterfaceSolution, seeds: list[InputSeed]) -> list[CouplingAdjoint]:
        """Solve the adjoint system ``Sigma^T psi = dJ / dLambda`` of an output J. Collective.

        Args:
            solved: The solution at which J is differentiated.
            seeds: J's derivatives by the inputs of the groups on which it depends.

        Returns:
            Each group's share of psi.
        """
