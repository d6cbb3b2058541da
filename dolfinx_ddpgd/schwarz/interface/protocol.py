"""How outputs and gradients see a solver of placed parts, with unit traces or reduced ports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ...base.arrays import Array, Sparse
from ...base.parallel import Comm
from ...pgd.protocol import View
from ..structure.structure import Structure


@dataclass(frozen=True, eq=False)
class InterfaceSolution:
    """This rank's share of the unknowns, with the values and the states for which it holds."""

    values: Array
    traces: Array
    iterations: int
    states: list[Any]


class Placements(Protocol):
    """Placements of one part that a rank handles together."""

    @property
    def part(self) -> int:
        """The part's number."""

    @property
    def members(self) -> Array:
        """The placements. In a batch each stands once for each sample, in a row."""


class Coupling(Protocol):
    """A solver of the interface system.

    Attributes:
        structure: The model.
        comm: Its ranks.
        copies: The samples that are solved at once.
        slots: For each group, the places of its parameters among all samples' values, each
            sample's followed by the frozen ones.
    """

    structure: Structure
    comm: Comm
    copies: int
    slots: list[Array]

    @property
    def groups(self) -> Sequence[Placements]:
        """This rank's placements."""

    def view(self, g: int, rows: Sparse) -> View:
        """Functionals of a group's fields."""

    def local(self, g: int, solved: InterfaceSolution) -> tuple[Any, Array]:
        """The state and the inputs that a group's views take."""

    def adjoint(
        self, solved: InterfaceSolution, seeds: list[tuple[int, Array]]
    ) -> list[tuple[View, Array]]:
        """For each group, what it gives its neighbours, and the adjoint solution there.

        ``seeds`` are an output's derivatives by the inputs of some groups. Collective.
        """
