"""Derived fields at any points, and how far those of two solutions lie apart."""

import numpy as np

from ..base.arrays import Array, grouped, largest
from ..space.grid import format_point
from .coupled import Coupled
from .fields import FieldMap, Located
from .meshes import PlacedMesh
from .sites import CELLS, Interpolation, Sites

# A field that all but vanishes, as the stress of a free expansion does, is measured against this
# share of what it would be if the unknown changed by its own size across the mesh.
_FLOOR = 1e-4


class FieldProbe:
    """A derived field at fixed points of fixed cells."""

    def __init__(
        self, field_map: FieldMap, meshes: list[PlacedMesh], name: str, at: Located
    ) -> None:
        structure = field_map.structure
        self._name, self._shape = name, (len(at.cell), int(np.prod(structure.shapes[name])))
        self._pieces = []
        for index, points in grouped(structure.layout.part[at.placement]):
            mesh = meshes[index]
            if not mesh.has(name):
                raise ValueError(
                    f'point {format_point(at.points[points[0]])} lies in "{mesh.name}", which has '
                    f'no field "{name}"; give every part the same fields='
                )
            field = mesh.fields[name]
            known = Interpolation.of(field, at.cell[points], at.reference[points])
            points = points[known.point]
            copies = mesh.members.searchsorted(at.placement[points])
            # Copies that the parameters move have derivatives of their own.
            labels = copies if field.motion is not None else np.arange(len(copies)) // CELLS
            for _, some in grouped(labels):
                rows = points[some]
                sites = Sites(mesh.grid, field, at.cell[rows], known.reference[some, None])
                nodes = mesh.grid.cell_nodes[sites.cells]
                entries = mesh.entries(np.repeat(copies[some], nodes.shape[1]), nodes.ravel())
                probe = field_map.probe_of(entries, len(entries.row))
                self._pieces.append((mesh, rows, known.weight[some], copies[some], sites, probe))

    def __call__(self, coupled: Coupled) -> Array:
        """The flattened values, a row for each point."""
        found = np.zeros(self._shape)
        for mesh, rows, weights, copies, sites, probe in self._pieces:
            distinct, copy = np.unique(copies, return_inverse=True)
            values = mesh.values(coupled.values, distinct)
            nodal = probe(coupled).reshape(len(rows), -1, mesh.grid.components)
            derivatives = (sites.weights(values[0])[:, 0] @ nodal).swapaxes(1, 2)
            tables = sites.tables(values)[copy, sites.kinds[:, 0]]
            own = (tables[..., 1:] @ derivatives.reshape(len(rows), -1, 1))[..., 0] + tables[..., 0]
            np.add.at(found, rows, weights[:, None] * mesh.turned(self._name, own, copies))
        return found


def distance(
    name: str, meshes: list[PlacedMesh], coupled: Coupled, others: list[PlacedMesh], exact: Coupled
) -> tuple[float, float]:
    """The max norm of a derived field's difference in two solutions, and its size in the second."""
    difference = size = 0.0
    for mesh, other in zip(meshes, others, strict=True):
        if not mesh.has(name):
            continue
        for reading, reference in zip(mesh.everywhere(name), other.everywhere(name), strict=True):
            sites = reading.sites
            assert isinstance(sites, Sites)
            for copies in reading.batches():
                values, nodal = mesh.values(coupled.values, copies), reference.nodal(exact, copies)
                expected = sites(nodal, values)
                missed = sites(reading.nodal(coupled, copies), values) - expected
                difference = max(difference, largest(missed))
                size = max(size, largest(expected), _FLOOR * largest(nodal) * _gain(sites, values))
    return difference, size


def _gain(sites: Sites, values: Array) -> float:
    """The field's size for an unknown of size 1 that varies across the mesh."""
    grid, orders = sites.grid, range(sites.field.order + 1)
    sizes = np.concatenate([np.full(grid.dim**k, grid.extent ** (-k)) for k in orders])
    tables = np.abs(sites.tables(values)[..., 1:]) * np.tile(sizes, grid.components)
    by_kind = tables.max(axis=(0, 2, 3))
    # Not the largest, since a table is huge on an axis of symmetry.
    return float(np.median(by_kind[by_kind > 0])) if by_kind.any() else 0.0
