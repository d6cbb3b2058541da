"""What holds a mesh against constants and rigid motions, and the check that something does."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, equal_supports, grouped
from ..base.parallel import summed_sparse
from ..linalg.scaling import row_scales
from ..separated.separated import Separated
from ..space.grid import Grid
from .system import Dofs, SeparatedSystem

ROUND_OFF = 1e-14  # share of a stiffness, or of an eigenvalue, below which a force is zero


@dataclass(frozen=True, eq=False)
class Restraint:
    """The forces that the motions of ``Grid.near_null_space`` cause, for any parameter values.

    It stands in for the operator's matrices, which a trained model does not keep.

    Attributes:
        forces: For each term of the operator a ``(rows, motions)`` matrix, flattened. The rows
            are compressed to a few that give any sum of terms its true norm.
        stiffness: The size of each term, against which a force is zero or not.
    """

    forces: Separated
    stiffness: Array

    @classmethod
    def of(cls, system: SeparatedSystem, grid: Grid) -> "Restraint":
        """The restraint of a system whose dofs lie on ``grid``. Collective on the system."""
        diagonals = system.interior.diagonals
        scale = row_scales(system.central_diagonal)
        forces = _compressed_forces(system, grid.near_null_space(), scale)
        stiffness = np.sqrt(diagonals.power(2) @ scale**-2.0)
        return cls(Separated(system.operator.coefficients, Sparse(forces)), stiffness)

    def held_motions(self, values: Array, motions: int) -> Array:
        """For each row of parameter values, the projector on the motions that cause a force."""
        theta = self.forces.coefficients(values)
        forces = (theta @ self.forces.vectors).reshape(len(values), -1, motions)
        return projector_on_held(forces, np.abs(theta) @ self.stiffness)

    def null_space(self, grid: Grid) -> Array:
        """The fields, as rows, that cause no force whatever the parameters are."""
        motions = grid.near_null_space()
        count = motions.shape[1]
        relative = self.forces.vectors.toarray() / np.maximum(self.stiffness, 1e-300)[:, None]
        # The rows of zeros give the SVD a singular value for every motion.
        forces = np.vstack([relative.reshape(-1, count), np.zeros((count, count))])
        _, sizes, axes = np.linalg.svd(forces)
        return axes[sizes < ROUND_OFF] @ motions.T


def projector_on_held(forces: Array, stiffness: Array) -> Array:
    """The projectors on the motions that cause ``(n, rows, motions)`` forces above round-off."""
    _, sizes, axes = np.linalg.svd(forces, full_matrices=False)
    axes *= (sizes > ROUND_OFF * stiffness[:, None])[:, :, None]
    return axes.transpose(0, 2, 1) @ axes


def gram_matrix_of_motions(grid: Grid, dofs: Dofs) -> Array:
    """The mean products of the motions, over the dofs that have no Dirichlet condition."""
    motions = grid.near_null_space()[np.concatenate([dofs.free, dofs.interface])]
    return motions.T @ motions / max(len(motions), 1)


def projector_on_idle(gram_matrices: Array) -> Array:
    """The projectors on the motions that move no unknown, from ``(n, m, m)`` Gram matrices.

    Such a motion needs no holding, as when a straight cable turns about its own axis.
    """
    squares, directions = np.linalg.eigh(gram_matrices)
    is_idle = squares <= ROUND_OFF * squares[:, -1:]
    idle = directions * is_idle[:, None]
    return idle @ idle.transpose(0, 2, 1)


def leaves_a_motion_free(projectors: Array) -> Array:
    """Whether each of some ``(n, m, m)`` sums of projectors is singular."""
    spectrum = np.linalg.eigvalsh(projectors)
    return spectrum[:, 0] <= ROUND_OFF * spectrum[:, -1]


def why_mesh_is_loose(restraint: Restraint, grid: Grid, dofs: Dofs) -> str:
    """In words, where in the box nothing holds one mesh; ``""`` if something always does."""
    box = dofs.box
    idle = projector_on_idle(gram_matrix_of_motions(grid, dofs)[None])
    points = np.vstack([box.centre, box.corners(np.random.default_rng(0), 8)])
    is_loose = leaves_a_motion_free(restraint.held_motions(points, idle.shape[1]) + idle)
    if not is_loose.any():
        return ""
    is_loose_at_centre = is_loose[0]
    where = "" if is_loose_at_centre else f" at {box.describe(points[is_loose.argmax()])}"
    return f'nothing holds "{dofs.name}"{where}'


def require_held(why_loose: str, has_mass: bool) -> None:
    """Refuse a steady problem that nothing holds. A problem in time need not be held."""
    if why_loose and not has_mass:
        raise ValueError(
            f"{why_loose}: the system is singular, since a constant or a rigid motion can be added "
            "to any solution; add a Dirichlet or Robin condition, or fix an interface with fixed=. "
            "Without any, decompose takes only a load that balances, on a mesh at rest"
        )


def require_steady_state(why_loose: str) -> None:
    """Refuse to solve for the steady state of a problem in time that nothing holds."""
    if why_loose:
        raise ValueError(
            f"there is no steady state: {why_loose}, as in an insulated body; use simulate, or "
            "add a Dirichlet or Robin condition that never vanishes"
        )


def _compressed_forces(system: SeparatedSystem, motions: Array, scale: Array) -> Array:
    """Each term's forces on the motions, with the rows compressed by a QR factorisation."""
    term_count = len(system.operator)
    motion_count = motions.shape[1]
    width = term_count * motion_count
    inside = motions[system.dofs.free]
    on_interface = motions[system.dofs.interface]

    by_term = [Sparse((len(scale), 0))]
    for interior, traces in zip(system.interior_terms, system.trace_terms, strict=True):
        own_rows = Sparse((interior @ inside - traces @ on_interface) / scale[:, None])
        by_term.append(summed_sparse(system.comm, own_rows))
    forces = scipy.sparse.hstack(by_term, "csr")

    # Rows that the same terms reach are compressed together: with many materials, those are few.
    terms_of_rows = Sparse(system.interior.diagonals.T)
    triangles = [np.zeros((motion_count, width))]
    for _, rows in grouped(equal_supports(terms_of_rows)):
        block = forces[rows]
        columns = np.flatnonzero(np.bincount(block.indices, minlength=1))
        triangle = np.zeros((min(len(rows), len(columns)), width))
        triangle[:, columns] = np.linalg.qr(block[:, columns].toarray(), "r")
        triangles.append(triangle)
    compressed = np.linalg.qr(np.vstack(triangles), "r")

    row_count = len(compressed)
    by_row = compressed.reshape(row_count, term_count, motion_count)
    return by_row.transpose(1, 0, 2).reshape(term_count, row_count * motion_count)
