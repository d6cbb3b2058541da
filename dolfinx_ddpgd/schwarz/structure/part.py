"""A part as the coupling sees it: a local solver, and where its degrees of freedom lie."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ...base.arrays import Array, Sparse, checksum, equal_supports, grouped
from ...base.parallel import summed_sparse
from ...pgd.full_order import FullOrder
from ...pgd.protocol import LocalSolver, View
from ...pgd.residuals import view_with_residuals
from ...problem.equations import Equations
from ...problem.outputs import Outputs
from ...problem.report import Report
from ...problem.system import SeparatedSystem
from ...separated.separated import Separated
from ...space.grid import Grid
from ...space.rigid import rigid_motions


@dataclass(frozen=True, eq=False)
class Body:
    """All of a part that training leaves as it is.

    Attributes:
        label: The name that the user gave, or ``""``.
        grid: Its mesh.
        interface_names: Of its interfaces.
        interfaces: For each, positions in the list of interface dofs.
        outputs: Its outputs.
        restraint: The forces that the free motions about the grid's middle cause, compressed to
            a few rows, for each term of the operator.
        stiffness: The size of each of those terms, against which a force is zero or not.
        equations: For a part that was defined on its own: its problem on all its dofs.
    """

    label: str
    grid: Grid
    interface_names: tuple[str, ...]
    interfaces: tuple[Array, ...]
    outputs: Outputs
    restraint: Separated
    stiffness: Array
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
        dofs = system.dofs
        motions = rigid_motions(centred(grid, grid.nodes), grid.components).reshape(dofs.size, -1)
        diagonals = system.interior.diagonals
        scale = np.abs(system.operator.coefficients(dofs.box.centre)[0] @ diagonals)
        scale = np.where(scale > 0, scale, scale.max(initial=1e-300))
        forces = _compressed_forces(system, motions, scale)
        restraint = Separated(system.operator.coefficients, Sparse(forces))
        stiffness = np.sqrt(diagonals.power(2) @ scale**-2.0)
        return cls(
            label,
            grid,
            tuple(interfaces),
            tuple(interfaces.values()),
            outputs,
            restraint,
            stiffness,
        )

    def null_space(self) -> Array:
        """The fields, as rows, that cause no force whatever the parameters are."""
        motions = rigid_motions(centred(self.grid, self.grid.nodes), self.grid.components)
        count = motions.shape[-1]
        forces = self.restraint.vectors.toarray() / np.maximum(self.stiffness, 1e-300)[:, None]
        _, sizes, axes = np.linalg.svd(
            np.vstack([forces.reshape(-1, count), np.zeros((count, count))])
        )
        return axes[sizes < 1e-14] @ motions.reshape(-1, count).T


def _compressed_forces(system: SeparatedSystem, motions: Array, scale: Array) -> Array:
    """Each term's forces on the motions, in few rows that give any sum of terms its true norm."""
    dofs, terms, count = system.dofs, len(system.operator), motions.shape[1]
    inside, outside = motions[dofs.free], motions[dofs.interface]
    by_term = [Sparse((len(scale), 0))]
    for a, b in zip(system.interior_terms, system.trace_terms, strict=True):
        own = Sparse((a @ inside - b @ outside) / scale[:, None])
        by_term.append(summed_sparse(system.comm, own))
    forces = scipy.sparse.hstack(by_term, "csr")
    # Rows that the same terms reach are compressed together: with many materials, those are few.
    reached = Sparse(system.interior.diagonals.T)
    triangles = [np.zeros((count, terms * count))]
    for _, rows in grouped(equal_supports(reached)):
        block = forces[rows]
        columns = np.flatnonzero(np.bincount(block.indices, minlength=1))
        triangles.append(np.zeros((min(len(rows), len(columns)), terms * count)))
        triangles[-1][:, columns] = np.linalg.qr(block[:, columns].toarray(), "r")
    packed = np.linalg.qr(np.vstack(triangles), "r")
    by_row = packed.reshape(len(packed), terms, count)
    return by_row.transpose(1, 0, 2).reshape(terms, len(packed) * count)


def centred(grid: Grid, points: Array) -> Array:
    """Coordinates about the grid's middle, in units of its size."""
    return (points - grid.vertices.mean(axis=0)) / grid.extent


@dataclass(frozen=True, eq=False)
class Part:
    """A full-order subdomain or a surrogate.

    Attributes:
        body: Its geometry and outputs.
        solver: Its local solver.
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

    @cached_property
    def interface_nodes(self) -> Array:
        """The node of each interface dof."""
        return self.solver.dofs.interface // self.body.grid.components

    @cached_property
    def interface_components(self) -> Array:
        """The component of each interface dof."""
        return self.solver.dofs.interface % self.body.grid.components

    @cached_property
    def interface_points(self) -> Array:
        """The coordinates of each interface dof."""
        return self.body.grid.nodes[self.interface_nodes]

    @property
    def has_data(self) -> bool:
        """Whether it has loads or boundary values."""
        equations = self.body.equations
        loaded = self.report is None or self.report.data_problems > 0
        return (
            loaded or len(self.solver.dofs.dirichlet) > 0 or bool(equations and len(equations.load))
        )

    @property
    def readable(self) -> int:
        """How many values a restriction can read: the dofs, then each interface dof's residual."""
        return self.solver.dofs.size + len(self.solver.dofs.interface)

    def coupling_view(self, rows: Sparse, count: int = 1) -> View:
        """The view of some functionals of those values, for ``count`` placements."""
        size = self.solver.dofs.size
        if rows.indices.max(initial=0) < size:
            return self.solver.view(rows[:, :size], count)
        assert self.body.equations is not None
        return view_with_residuals(self.solver, self.body.equations, rows, count)

    def without_outputs(self) -> "Part":
        """The same part with no outputs."""
        dofs = self.solver.dofs
        none = Outputs.none(len(dofs.parameters), dofs.size, self.body.grid.dim)
        return replace(self, body=replace(self.body, outputs=none))

    def checksums(self) -> list[float]:
        """Numbers that tell this part's problem from another's."""
        dofs = self.solver.dofs
        terms = [dofs.dirichlet, self.body.outputs.terms]
        if isinstance(self.solver, FullOrder):
            operator, interior = self.solver.system.operator, self.solver.system.interior
            if self.solver.system.distribution is not None:
                operator = replace(operator, vectors=interior.diagonals)
            terms += [operator, self.solver.system.load]
        arrays = [term(dofs.box.centre) for term in terms]
        return list(map(checksum, [*arrays, self.body.grid.vertices, dofs.box.low, dofs.box.high]))

    def interface_of(self, position: int) -> str:
        """The name of an interface that holds this interface dof."""
        interfaces = zip(self.body.interface_names, self.body.interfaces, strict=True)
        return next(name for name, positions in interfaces if position in positions)
