"""The protocol that every kind of model fulfils, so that no caller asks which it has."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from ..base.arrays import Array
from ..base.parallel import Comm, lasting
from ..base.petsc import MPI, Options
from ..problem.report import Timing
from ..results.domain import Domain, Origin
from ..results.outputs import ModelOutputs
from ..results.solutions import SteadyBatch, SteadySolution
from ..schwarz.structure.part import Part
from ..transient.simulation import Simulation
from .settings import Settings

if TYPE_CHECKING:
    from ..fem.functions import Transfer

FrozenModel = TypeVar("FrozenModel")


class PartInUse(NamedTuple):
    """One of a model's distinct parts, and the number of its placements."""

    part: Part
    placements: int


class Engine(ABC, Generic[FrozenModel]):
    """A model on its ranks: it trains, solves, sweeps and simulates. Making one is collective.

    The adjoint and the error estimate belong to the ``SteadySolution`` that ``solve`` returns.

    Attributes:
        model: The frozen value of arrays that a file holds. All else is made at its first use.
        comm: The ranks.
        origin: For a model that ``decompose`` made in this process, the user's own space.
    """

    def __init__(
        self, model: FrozenModel, comm: Comm = MPI.COMM_SELF, origin: Origin | None = None
    ) -> None:
        self.model = model
        self.comm = lasting(comm)
        self.origin = origin

    # What each kind of model does in its own way.

    @abstractmethod
    def train(self, settings: Settings) -> "Engine[Any]":
        """The engine of the trained model. Collective."""

    @abstractmethod
    def solve(self, values: Array, options: Options | None) -> SteadySolution:
        """The steady solution at one point of the box. Collective."""

    def batch_size(self, remaining: int) -> int:
        """How many of a sweep's remaining samples to pass to ``solve_batch``; 1 for none."""
        return 1

    def solve_batch(self, samples: Array) -> SteadyBatch:
        """The steady solutions at as many points as ``batch_size`` allowed, on one rank."""
        raise NotImplementedError

    @abstractmethod
    def _make_simulation(self) -> Simulation:
        """What the runs of a model with a mass share."""

    @abstractmethod
    def _make_domain(self) -> Domain:
        """The meshes on which the solutions live."""

    def gathered(self) -> "Engine[FrozenModel]":
        """The engine of the model with all rows of its matrices on every rank. Collective."""
        return self

    # What each kind of model says of itself.

    method_in_time = "by rational Krylov from the full-order equations"

    @property
    @abstractmethod
    def has_mass(self) -> bool:
        """Whether the model can be simulated in time."""

    @property
    @abstractmethod
    def no_steady_state(self) -> str:
        """For a problem in time that has no steady state, the reason in words; else ``""``."""

    @property
    def time_scales(self) -> tuple[float, ...]:
        """The shortest and the longest time that the model was trained for, if any."""
        return ()

    @property
    def timing(self) -> Timing | None:
        """What training measured of the model's speed."""
        return None

    @abstractmethod
    def parts(self) -> list[PartInUse]:
        """The distinct parts. A model of one mesh is one part, without interfaces."""

    def parts_to_place(self) -> list[Part]:
        """The parts for other models. Outputs of a decomposed problem stay with its mesh."""
        parts = [in_use.part for in_use in self.parts()]
        if self.domain.is_decomposed:
            return [part.without_outputs() for part in parts]
        return parts

    @abstractmethod
    def headline(self) -> list[str]:
        """The first lines of the summary, which name the method."""

    def lack_of_gain(self) -> str:
        """If training has gained nothing, the words of a warning with a remedy; else ``""``."""
        return ""

    # What all kinds share.

    @cached_property
    def domain(self) -> Domain:
        """The meshes on which the solutions live, and the box of the parameters."""
        return self._make_domain()

    @cached_property
    def outputs(self) -> ModelOutputs:
        """The names of the outputs, and the searches for those that are not linear."""
        return ModelOutputs(self.domain)

    @cached_property
    def simulation(self) -> Simulation:
        """What the runs in time share. A steady model is refused."""
        if not self.has_mass:
            raise ValueError(
                "this model is steady: it has no mass, or was trained without time_scales; pass "
                "mass= to decompose or to every Subdomain, and time_scales= to train"
            )
        return self._make_simulation()

    @cached_property
    def transfer(self) -> "Transfer":
        """Puts solutions into DOLFINx's function spaces."""
        from ..fem.functions import Transfer

        return Transfer(self.domain, self.origin)

    def on_one_rank(self) -> "Engine[FrozenModel]":
        """The whole model on this rank, for samples that the ranks share out. Collective."""
        return self if self.comm.size == 1 else self.gathered()._on_this_rank

    @cached_property
    def _on_this_rank(self) -> "Engine[FrozenModel]":
        return type(self)(self.model, MPI.COMM_SELF, self.origin)

    def __deepcopy__(self, _: Any) -> "Engine[FrozenModel]":
        return type(self)(self.model, self.comm, self.origin)  # the model is frozen
