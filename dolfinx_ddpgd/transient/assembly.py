"""A model's equations in time at full order, as one sparse system.

Placed parts keep their own dofs, laid end to end. An interface dof is no unknown: it is what its
neighbour gives, as in the Schwarz system.
"""

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ..base.arrays import Array, Sparse, distinct_rows, from_entries, grouped, join, offsets
from ..base.errors import ConvergenceError
from ..problem.equations import Equations
from ..schwarz.structure.neighbours import between, meeting_pairs, placing_noise
from ..schwarz.structure.structure import Structure
from ..separated.coefficients import Coefficients
from ..separated.separated import Separated
from ..space.rigid import field_rotation

_LONGEST_CHAIN = 2000  # of interface dofs that read each other, in an overlap of one cell


class Assembled:
    """The system, for ``u = lift @ x + boundary``. Coefficients take the frozen values too.

    Attributes:
        rows: The dof of each unknown.
        lift: Takes the unknowns to all dofs.
        weights: Of the rows in a projection. In an overlap those of all parts add up to 1.
        load: On those rows.
        boundary: The boundary values, on all dofs.
        uniform: The field that is 1 in each of the model's components.
        constant: The parameters that change the operator or the mass.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, whole = structure, structure.whole
        found = [whole.equations] if whole else [part.body.equations for part in structure.parts]
        self._equations = [equations for equations in found if equations is not None]
        self._members = [np.zeros(1, np.int64)] if whole else structure.members
        self._part = np.zeros(1, np.int64) if whole else structure.layout.part
        self._starts = np.array([0, len(whole.dof)]) if whole else structure.starts
        size = self._starts[-1]

        held = np.concatenate([self._equations[part].constrained for part in self._part])
        fixed, given = np.zeros(size), Sparse((size, size))
        self.uniform, self.weights = np.ones(size), np.ones(size)
        if whole is None:
            layout = structure.layout
            at = _interface_dofs(structure, *layout.fixed.T)
            held[at], fixed[at] = True, layout.fixed_values
            given, coupled = _given_by_neighbours(structure)
            held[coupled], self.weights = True, _partition_of_unity(structure, coupled)
            ones = field_rotation(layout.rotation, structure.components).sum(axis=1)
            self.uniform = np.repeat(
                ones, np.diff(self._starts) // structure.components, axis=0
            ).ravel()
        self.rows, closure = np.flatnonzero(~held), _closure(given)
        self.lift, self.weights = Sparse(closure[:, self.rows]), self.weights[self.rows]
        self.load = self._stacked("load").entries(self.rows)
        arity = self.load.coefficients.arity
        values = Separated.sum(
            arity, size, [self._stacked("dirichlet"), Separated.term(arity, fixed)]
        )
        self.boundary = Separated(values.coefficients, Sparse(values.vectors @ closure.T))

        used = join(
            self._slots(members)[:, terms.coefficients.used]
            for equations, members in zip(self._equations, self._members, strict=True)
            for terms in (equations.operator, _mass(equations))
        )
        self.constant = np.unique(used[used < len(structure.parameters)])

    def with_frozen(self, values: Array) -> Array:
        """Rows of the model's values, as the coefficients take them."""
        frozen = self._structure.layout.frozen
        return np.hstack([values, np.tile(frozen, (len(values), 1))]) if len(frozen) else values

    def matrices(self, values: Array) -> tuple[Sparse, Sparse]:
        """The unknowns' rows of the mass and of the operator, with a column for every dof."""
        every, masses, operators = self.with_frozen(values[None])[0], [], []
        for p, part in enumerate(self._part):
            equations, local = self._equations[part], every[self._slots(np.array([p]))]
            masses.append(equations.mass_matrix.at(_mass(equations).coefficients(local)[0]))
            operators.append(equations.matrix.at(equations.operator.coefficients(local)[0]))
        return _block_diagonal(masses)[self.rows], _block_diagonal(operators)[self.rows]

    def _slots(self, members: Array) -> Array:
        structure = self._structure
        return (
            np.arange(len(structure.parameters))[None]
            if structure.whole
            else structure.slots(members)
        )

    def _stacked(self, name: str) -> Separated:
        """A vector of all placements. Those that read the same parameters share their terms."""
        size, found = self._starts[-1], []
        arity = len(self._structure.parameters) + len(self._structure.layout.frozen)
        for equations, members in zip(self._equations, self._members, strict=True):
            own: Separated = getattr(equations, name)
            used, entries = own.coefficients.used, own.vectors.tocoo()
            slots = self._slots(members)[:, used]
            labels = distinct_rows(slots)[1] if len(used) else np.zeros(len(members), np.int64)
            for _, some in grouped(labels) if len(own) else ():
                places = dict(zip(used.tolist(), slots[some[0]].tolist(), strict=True))
                products = [
                    tuple(f.renumbered(places) for f in p) for p in own.coefficients.factors
                ]
                vectors = from_entries(
                    [np.tile(entries.row, len(some))],
                    [self._starts[members[some], None] + entries.col],
                    [np.tile(entries.data, len(some))],
                    (len(own), size),
                )
                found.append(
                    Separated(Coefficients.of(arity, products, own.coefficients.weights), vectors)
                )
        return Separated.sum(arity, size, found)


def _block_diagonal(blocks: list[Sparse]) -> Sparse:
    """Of square blocks. SciPy's own is slower, since it sorts all entries again."""
    starts = offsets([block.shape[0] for block in blocks])
    entries = np.concatenate([block.data for block in blocks])
    columns = [block.indices + int(start) for block, start in zip(blocks, starts, strict=False)]
    row_starts = offsets(join(np.diff(block.indptr) for block in blocks))
    return Sparse((entries, np.concatenate(columns), row_starts), shape=(starts[-1],) * 2)


def _mass(equations: Equations) -> Separated:
    assert equations.mass is not None
    return equations.mass


def _interface_dofs(structure: Structure, placements: Array, positions: Array) -> Array:
    """The numbers among all dofs of some placements' interface dofs."""
    dofs = structure.starts[placements]
    for part, rows in grouped(structure.layout.part[placements]):
        dofs[rows] += structure.parts[part].solver.dofs.interface[positions[rows]]
    return dofs


def _given_by_neighbours(structure: Structure) -> tuple[Sparse, Array]:
    """The restriction R on all dofs, and its rows. A free interface keeps its own equations."""
    links, starts, rows, columns, weights, coupled = (
        structure.links,
        structure.starts,
        [],
        [],
        [],
        [],
    )
    for kind, members in grouped(links.kind):
        targets, sources, restriction = (
            links.target[members],
            links.source[members],
            links.restrictions[kind],
        )
        if targets[0] != sources[0]:
            dofs = structure.part_at(targets[0]).solver.dofs.interface[restriction.positions]
            entries = restriction.weights.tocoo()
            coupled.append(starts[targets, None] + dofs)
            rows.append(starts[targets, None] + dofs[entries.row])
            columns.append(starts[sources, None] + entries.col)
            weights.append(np.tile(entries.data, len(members)))
    return from_entries(rows, columns, weights, (starts[-1],) * 2), join(coupled)


def _closure(given: Sparse) -> Sparse:
    """``(I - R)^-1``: an interface dof may read another, which reads a third."""
    total = power = Sparse(scipy.sparse.identity(given.shape[0]))
    for _ in range(_LONGEST_CHAIN):
        power = Sparse(given @ power)
        power.data[np.abs(power.data) < 1e-16] = 0
        power.eliminate_zeros()
        if not power.nnz:
            return total
        total = total + power
    raise ConvergenceError("the parts' interfaces lie too close to each other; widen the overlaps")


def _partition_of_unity(structure: Structure, coupled: Array) -> Array:
    """At each dof, its part's distance from the neighbours' interfaces, over the sum of all parts'.

    With these weights the rows of matching meshes add up to those of the one mesh that they are.
    """
    layout, starts, components = structure.layout, structure.starts, structure.components
    is_coupled = np.zeros(starts[-1], bool)
    is_coupled[coupled] = True
    known: dict[tuple[int, bytes], int] = {}
    variant = np.empty(len(layout.part), np.int64)
    depths: list[Array] = []
    for p, part in enumerate(layout.part):
        nodes = np.unique(np.flatnonzero(is_coupled[starts[p] : starts[p + 1]]) // components)
        variant[p] = known.setdefault((part, nodes.tobytes()), len(known))
        if variant[p] == len(depths):
            grid = structure.parts[part].body.grid
            distances = cKDTree(grid.nodes[nodes]).query(
                grid.nodes, distance_upper_bound=grid.extent
            )[0]
            depths.append(np.minimum(distances, grid.extent))
    own = np.concatenate([depths[v] for v in variant])
    total, meetings = own.copy(), meeting_pairs(structure.parts, layout, variant)
    for _, pairs in grouped(meetings.kind):
        targets, p, q = meetings.target[pairs], meetings.target[pairs[0]], meetings.source[pairs[0]]
        grid, other = structure.part_at(p).body.grid, structure.part_at(q).body.grid
        points = between(layout, p, q, grid.nodes)
        near = np.flatnonzero(
            ((points >= other.bounds[0]) & (points <= other.bounds[1])).all(axis=1)
        )
        theirs = other.locate(points[near], placing_noise(layout, other))[0] @ depths[variant[q]]
        total[starts[targets, None] // components + near] += np.maximum(theirs, 0)
    return np.repeat(own / np.maximum(total, 1e-300), components)
