"""A model's equations in time at full order, as one sparse system.

Each placement keeps its own dofs, and those of all are laid end to end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, distinct_rows, from_entries, grouped, join, offsets
from ..problem.equations import Equations
from ..results.domain import Domain
from ..results.meshes import PlacedMesh
from ..separated.coefficients import Coefficients
from ..separated.separated import Separated


class Ties(NamedTuple):
    """How the placements of a model are tied to each other, over the dofs of all.

    Attributes:
        is_tied: Whether a dof's value is prescribed, or given by a neighbour.
        fixed_values: The prescribed values, and 0 at other dofs.
        closure: Takes the values of the dofs that no neighbour gives to those of all dofs.
        weights: The weight of each row in a projection. In an overlap they add up to 1.
    """

    is_tied: Array
    fixed_values: Array
    closure: Sparse
    weights: Array

    @classmethod
    def none(cls, size: int) -> "Ties":
        """The ties of one mesh with so many dofs, which has no neighbour."""
        identity = Sparse(scipy.sparse.identity(size))
        return cls(np.zeros(size, bool), np.zeros(size), identity, np.ones(size))


class Assembled:
    """The system for the unknowns x of ``u = lift @ x + boundary``.

    Its coefficients take the model's values followed by the frozen ones.

    Args:
        domain: The meshes and their placements.
        equations: The problem of each mesh, with its mass.
        ties: How the placements are tied together, if there are several.

    Attributes:
        rows: The dof of each unknown.
        lift: Takes the unknowns to all dofs.
        weights: The weight of each unknown's row in a projection.
        load: The right-hand side of those rows.
        boundary: The boundary values, on all dofs.
        uniform: The field that is 1 in each of the model's components.
        operator_parameters: The parameters that change the operator or the mass.
    """

    def __init__(
        self, domain: Domain, equations: Sequence[Equations], ties: Ties | None = None
    ) -> None:
        self.domain = domain
        self._equations = equations
        size = domain.starts[-1]
        ties = ties or Ties.none(size)

        is_constrained = np.concatenate([equations[m].constrained for m in domain.frames.part])
        self.rows = np.flatnonzero(~(is_constrained | ties.is_tied))
        self.lift = Sparse(ties.closure[:, self.rows])
        self.weights = ties.weights[self.rows]
        self.load = self._stacked([of_mesh.load for of_mesh in equations]).entries(self.rows)

        dirichlet = self._stacked([of_mesh.dirichlet for of_mesh in equations])
        fixed = Separated.term(self._slot_count, ties.fixed_values)
        prescribed = Separated.sum(self._slot_count, size, [dirichlet, fixed])
        passed_on = Sparse(prescribed.vectors @ ties.closure.T)
        self.boundary = Separated(prescribed.coefficients, passed_on)

        self.uniform = self._uniform_state()
        self.operator_parameters = self._find_operator_parameters()

    def matrices(self, values: Array) -> tuple[Sparse, Sparse]:
        """The unknowns' rows of the mass and of the operator, with a column for every dof."""
        frames = self.domain.frames
        by_slot = frames.with_frozen(values)
        masses = []
        operators = []
        for placement, mesh in enumerate(frames.part):
            equations = self._equations[mesh]
            own_values = by_slot[frames.slots[[placement], : len(equations.parameters)]]
            (of_mass,) = _mass(equations).coefficients(own_values)
            (of_operator,) = equations.operator.coefficients(own_values)
            masses.append(equations.mass_matrix.at(of_mass))
            operators.append(equations.matrix.at(of_operator))
        return _block_diagonal(masses)[self.rows], _block_diagonal(operators)[self.rows]

    @property
    def _slot_count(self) -> int:
        return len(self.domain.box.names) + len(self.domain.frames.frozen)

    def _uniform_state(self) -> Array:
        domain = self.domain
        states = []
        for mesh, rotation in zip(domain.frames.part, domain.frames.rotation, strict=True):
            node_count = len(domain.meshes[mesh].grid.nodes)
            states.append(domain.dof_layout.uniform_state(node_count, rotation))
        return np.concatenate(states)

    def _find_operator_parameters(self) -> Array:
        slots = []
        for mesh, equations in zip(self.domain.meshes, self._equations, strict=True):
            for matrix in (equations.operator, _mass(equations)):
                slots.append(mesh.slots[:, matrix.coefficients.used])
        used = np.unique(join(slots))
        return used[used < len(self.domain.box.names)]  # the others are frozen

    def _stacked(self, vectors: Sequence[Separated]) -> Separated:
        """One vector over all placements, from one for each mesh."""
        shares = []
        for mesh, vector in zip(self.domain.meshes, vectors, strict=True):
            if not len(vector):
                continue
            # Copies that read the same parameters of the model share their terms.
            slots = mesh.slots[:, vector.coefficients.used]
            if slots.size:
                _, kind = distinct_rows(slots)
            else:
                kind = np.zeros(len(slots), np.int64)
            for _, copies in grouped(kind):
                shares.append(self._on_copies(vector, mesh, copies))
        return Separated.sum(self._slot_count, self.domain.starts[-1], shares)

    def _on_copies(self, vector: Separated, mesh: PlacedMesh, copies: Array) -> Separated:
        """A mesh's vector, repeated on some copies that read the same parameters."""
        own = vector.coefficients
        slots = mesh.slots[copies[0], own.used]
        slot_of = dict(zip(own.used.tolist(), slots.tolist(), strict=True))
        products = [
            tuple(factor.renumbered(slot_of) for factor in product) for product in own.factors
        ]
        starts = self.domain.starts
        entries = vector.vectors.tocoo()
        repeated = from_entries(
            [np.tile(entries.row, len(copies))],
            [starts[mesh.placements[copies], None] + entries.col],
            [np.tile(entries.data, len(copies))],
            (len(vector), starts[-1]),
        )
        return Separated(Coefficients.of(self._slot_count, products, own.weights), repeated)


def _block_diagonal(blocks: list[Sparse]) -> Sparse:
    """The matrix with these square blocks. SciPy's own is slower, since it sorts all entries."""
    starts = offsets([block.shape[0] for block in blocks])
    entries = np.concatenate([block.data for block in blocks])
    columns = [block.indices + int(start) for block, start in zip(blocks, starts, strict=False)]
    row_starts = offsets(join(np.diff(block.indptr) for block in blocks))
    return Sparse((entries, np.concatenate(columns), row_starts), shape=(starts[-1], starts[-1]))


def _mass(equations: Equations) -> Separated:
    assert equations.mass is not None
    return equations.mass
