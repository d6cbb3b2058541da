"""A problem on one mesh that is not cut into parts."""

from dataclasses import dataclass, replace

from ..space.grid import Grid
from .checks import check_diagonal
from .equations import Equations
from .floating import Gauge
from .outputs import Outputs
from .regions import Regions
from .restraint import Restraint, require_held, why_mesh_is_loose
from .system import SeparatedSystem


@dataclass(frozen=True, eq=False)
class OneMesh:
    """All of a model of one mesh that training leaves as it is.

    Attributes:
        grid: The mesh.
        outputs: The outputs and fields.
        regions: The regions that get a reduced basis each.
        gauge: If the problem floats: how its pinned solution becomes that of zero mean.
        restraint: What holds the mesh against rigid motions.
        no_steady_state: For a problem in time that has no steady state, the reason in words.
    """

    grid: Grid
    outputs: Outputs
    regions: Regions
    gauge: Gauge | None
    restraint: Restraint
    no_steady_state: str


@dataclass(frozen=True, eq=False)
class FullOrderModel:
    """An untrained model of one mesh.

    Attributes:
        mesh: The mesh, with what is asked of a solution.
        system: The steady problem on the dofs that have no Dirichlet condition.
        equations: For a problem in time: all its rows, with the mass.
    """

    mesh: OneMesh
    system: SeparatedSystem
    equations: Equations | None

    @classmethod
    def of(
        cls,
        equations: Equations,
        grid: Grid,
        outputs: Outputs,
        regions: Regions,
        gauge: Gauge | None,
    ) -> "FullOrderModel":
        """The model of a problem, checked to be regular. Collective on the equations."""
        system = equations.whole()
        check_diagonal(system)
        has_mass = equations.mass is not None
        restraint = Restraint.of(system, grid)
        why_loose = why_mesh_is_loose(restraint, grid, system.dofs)
        require_held(why_loose, has_mass)
        mesh = OneMesh(grid, outputs, regions, gauge, restraint, why_loose)
        return cls(mesh, system, equations if has_mass else None)

    @property
    def is_distributed(self) -> bool:
        """Whether each rank has only its own rows of the matrices."""
        return self.system.distribution is not None

    def gathered(self) -> "FullOrderModel":
        """A distributed model with all rows on every rank. Collective."""
        system = self.system.gathered()
        equations = None if self.equations is None else self.equations.gathered()
        return replace(self, system=system, equations=equations)
