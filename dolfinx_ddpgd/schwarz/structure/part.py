"""A part as the coupling sees it: a local solver, and where its degrees of freedom lie."""

from dataclasses import dataclass, replace
from functools import cached_property

from ...base.arrays import Array, Sparse, checksum
from ...pgd.full_order import FullOrder
from ...pgd.protocol import LocalSolver, View
from ...pgd.residuals import view_with_residuals
from ...problem.equations import Equations
from ...problem.outputs import Outputs
from ...problem.report import Report
from ...problem.restraint import Restraint
from ...problem.system import SeparatedSystem
from ...space.grid import Grid


@dataclass(frozen=True, eq=False)
class Body:
    """All of a part that training leaves as it is.

    Attributes:
        label: The name that the user gave, or ``""``.
        grid: The part's mesh.
        interface_names: The names of its interfaces.
        interfaces: For each interface, its positions in the list of interface dofs.
        outputs: The part's outputs and fields.
        restraint: What holds the part against rigid motions.
        equations: For a part that was defined on its own: its problem on all its dofs.
    """

    label: str
    grid: Grid
    interface_names: tuple[str, ...]
    interfaces: tuple[Array, ...]
    outputs: Outputs
    restraint: Restraint
    equations: Equations | None = None

    @classmethod
    def of(
        cls,
        label: str,
        system: SeparatedSystem,
        grid: Grid,
        interfaces: dict[str, Array],
        outputs: Outputs,
    ) -> "Body":
        """Describe a system whose dofs lie on ``grid``."""
        return cls(
            label=label,
            grid=grid,
            interface_names=tuple(interfaces),
            interfaces=tuple(interfaces.values()),
            outputs=outputs,
            restraint=Restraint.of(system, grid),
        )


@dataclass(frozen=True, eq=False)
class Part:
    """A full-order subdomain or a surrogate.

    Attributes:
        body: The part's geometry and outputs.
        solver: Solves its local problem.
        report: How it was trained, if it was.
        note: Why it was left at full order, if it was.
        time_scales: The shortest and the longest time that it was trained for, if any.
    """

    body: Body
    solver: LocalSolver
    report: Report | None = None
    note: str = ""
    time_scales: tuple[float, ...] = ()

    @property
    def collocated(self) -> bool:
        """Whether one of the paper's methods trained it."""
        return self.report is not None and self.report.method in ("nodal", "clustered")

    @property
    def system(self) -> SeparatedSystem | None:
        """The part's separated terms, if it is at full order."""
        return self.solver.system if isinstance(self.solver, FullOrder) else None

    @cached_property
    def interface_nodes(self) -> Array:
        """The node of each interface dof."""
        return self.body.grid.dof_layout.node_of(self.solver.dofs.interface)

    @cached_property
    def interface_components(self) -> Array:
        """The component of each interface dof."""
        return self.body.grid.dof_layout.component_of(self.solver.dofs.interface)

    @cached_property
    def interface_points(self) -> Array:
        """The coordinates of each interface dof."""
        return self.body.grid.nodes[self.interface_nodes]

    @property
    def has_data(self) -> bool:
        """Whether the part has loads or boundary values. An untrained one is taken to."""
        if self.report is None or self.report.data_problems or len(self.solver.dofs.dirichlet):
            return True
        # A load on the interface alone is no data problem, but acts where that is left free.
        equations = self.body.equations
        return equations is not None and len(equations.load) > 0

    @property
    def readable(self) -> int:
        """How many values a restriction can read: the dofs, then each interface dof's residual."""
        return self.solver.dofs.size + len(self.solver.dofs.interface)

    def coupling_view(self, rows: Sparse, count: int = 1) -> View:
        """The view of some functionals of the ``readable`` values, for ``count`` placements."""
        size = self.solver.dofs.size
        reads_no_residual = rows.indices.max(initial=0) < size
        if reads_no_residual:
            return self.solver.view(rows[:, :size], count)
        assert self.body.equations is not None
        return view_with_residuals(self.solver, self.body.equations, rows, count)

    def without_outputs(self) -> "Part":
        """A copy of the part that has no outputs."""
        dofs = self.solver.dofs
        no_outputs = Outputs.none(len(dofs.parameters), dofs.size, self.body.grid.dim)
        return replace(self, body=replace(self.body, outputs=no_outputs))

    def checksums(self) -> list[float]:
        """Numbers that tell this part's problem from another's. Collective if it is distributed."""
        dofs = self.solver.dofs
        vectors = [dofs.dirichlet, self.body.outputs.terms]
        if self.system is not None:
            operator = self.system.operator
            if self.system.distribution is not None:  # only the diagonal is on every rank
                operator = replace(operator, vectors=self.system.interior.diagonals)
            vectors += [operator, self.system.load]
        arrays = [vector(dofs.box.centre) for vector in vectors]
        arrays += [self.body.grid.vertices, dofs.box.low, dofs.box.high]
        return [checksum(array) for array in arrays]

    def interface_of(self, position: int) -> str:
        """The name of an interface that holds this interface dof."""
        interfaces = zip(self.body.interface_names, self.body.interfaces, strict=True)
        return next(name for name, positions in interfaces if position in positions)
