"""Which values reach each side of a pair, and which of them the rest of the structure sees.

These are the reachability and observability Gramians of balanced truncation, for the iteration
``Lambda = T Lambda + D^-1 R d``. They are estimated from samples of T on the neighbouring pairs
alone, and kept as factors.
"""

import numpy as np

from ...base.arrays import Array
from ..interface.pairing import SIDES, Pairing, Role
from ..interface.pairs import sample_pairs, sample_view
from ..structure.part import Part
from ..structure.structure import Structure
from .surroundings import Surroundings, compress_columns

_MOST_SAMPLES = 32  # about so many points of a part's box, however many parametric modes it has
_CROSSINGS = 2  # of parts, by which interface values are smoothed before they count as reaching


class InterfaceGramians:
    """Factors of the two Gramians on the unknowns of each role: one side of one kind of pair.

    Args:
        structure: The model.
        pairing: The model's pairs.
        classes: All placements, by their surroundings.

    Attributes:
        pairs: Each kind of pair, with its samples of T.
    """

    def __init__(self, structure: Structure, pairing: Pairing, classes: list[Surroundings]) -> None:
        def points_for(part: Part, read_count: int) -> Array:
            return _sample_points(part)

        self.pairs = list(sample_pairs(structure, pairing, points_for))
        self._outputs = [_relative_outputs(part) for part in structure.parts]
        self._roles = [Role(kind, side) for kind in range(len(self.pairs)) for side in SIDES]
        self._classes_with: dict[Role, list[Surroundings]] = {role: [] for role in self._roles}
        for surroundings in classes:
            for role in surroundings.roles:
                self._classes_with[role].append(surroundings)

    def reachable(self) -> dict[Role, Array]:
        """For each role, columns that span the values that reach it, each as large as it occurs."""
        # At first any values may stand on an interface, with a root mean square of 1.
        reachable = {}
        for role in self._roles:
            size = len(self._positions(role))
            reachable[role] = np.sqrt(size) * np.eye(size)

        from_data = [self._from_data(kind) for kind in range(len(self.pairs))]
        for _ in range(_CROSSINGS):
            crossed = {}
            for kind, pair in enumerate(self.pairs):
                on_pair = np.hstack([self.range_of_t(kind, reachable), from_data[kind]])
                for side in SIDES:
                    on_side = on_pair[pair.block.unknowns_of(side)]
                    crossed[Role(kind, side)] = compress_columns(on_side)
            reachable = crossed
        return reachable

    def observable(self, role: Role) -> Array:
        """Functionals of a role's values, as rows: what other pairs and the outputs see of them."""
        positions = self._positions(role)
        rows = []
        for kind, side in self._roles_beside(role):
            samples = self.pairs[kind].shares[side].matrices
            rows.append(_rows_for_mean_square(samples[:, :, positions]))
        part = self.pairs[role.kind].parts[role.side]
        rows.append(self._outputs[part][:, positions])
        as_columns = np.vstack(rows).T
        return compress_columns(as_columns).T

    def range_of_t(self, kind: int, values: dict[Role, Array]) -> Array:
        """Columns that span what T gives a kind of pair, if each role has the columns ``values``.

        Their singular values are root mean squares over the samples.
        """
        columns: list[Array] = []
        for side, share in enumerate(self.pairs[kind].shares):
            samples = share.matrices / np.sqrt(len(share.matrices))
            for source in self._roles_beside(Role(kind, side)):
                positions = self._positions(source)
                columns.extend(samples[:, :, positions] @ values[source])
        return compress_columns(np.hstack(columns))

    def _from_data(self, kind: int) -> Array:
        """Columns that span what the loads and the prescribed values give a kind of pair."""
        columns = []
        for side, share in enumerate(self.pairs[kind].shares):
            root_of_count = np.sqrt(len(share.loads))
            # Any load may be the largest in the structure, so each is scaled to a max norm of 1.
            peaks = np.abs(share.loads).max(axis=1, keepdims=True)
            unit_loads = share.loads / np.where(peaks > 0, peaks, 1.0)
            columns.append(unit_loads.T / root_of_count)
            for surroundings in self._classes_with[Role(kind, side)]:
                columns.extend(share.matrices @ surroundings.fixed_modes / root_of_count)
        return compress_columns(np.hstack(columns))

    def _roles_beside(self, role: Role) -> list[Role]:
        """All roles, this one included, of any placement that has this role."""
        roles: set[Role] = set()
        for surroundings in self._classes_with[role]:
            roles.update(surroundings.roles)
        return sorted(roles)

    def _positions(self, role: Role) -> Array:
        """Where a role's unknowns stand among its part's interface dofs."""
        return self.pairs[role.kind].block.positions[role.side]


def _rows_for_mean_square(samples: Array) -> Array:
    """The rows of all sampled matrices, scaled so that a product's norm is a root mean square."""
    count, height, width = samples.shape
    row_count = count * height
    return samples.reshape(row_count, width) / np.sqrt(max(row_count, 1))


def _relative_outputs(part: Part) -> Array:
    """Samples of a part's outputs as functionals of its c interface values, one in each row.

    Each output is relative to the most that interface values of max norm 1 can make of it.
    """
    functionals = part.body.outputs.terms.vectors
    points = _sample_points(part)
    view = part.solver.view(functionals)
    output_count = functionals.shape[0]
    matrices = sample_view(view, part.solver, output_count, points).matrices
    sizes_by_sample = np.abs(matrices).sum(axis=2)
    sizes = sizes_by_sample.max(axis=0)
    relative = matrices / np.where(sizes > 0, sizes, 1.0)[:, None]
    return np.concatenate(relative) / np.sqrt(len(points))


def _sample_points(part: Part) -> Array:
    """The centre of a part's box, then corners and other points: about as many as it has modes."""
    box = part.solver.dofs.box
    if not box.names or part.report is None:
        return box.centre
    half = min(part.report.modes, _MOST_SAMPLES) // 2
    rng = np.random.default_rng(0)
    corners = box.corners(rng, max(half, 2))
    others = box.trials(rng, half + 2)
    return np.vstack([box.centre, corners, others])
