"""How far a derived field of one solution lies from that of a better one."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..separated.search import ErrorsAt, WorstPointSearch
from .domain import Domain
from .sites import Sites
from .solutions import NodalSolution

# A field that all but vanishes, as the stress of a free expansion does, is measured against this
# share of what it would be if the unknown changed by its own size across the mesh.
_FLOOR = 1e-4
_FRESH_POINTS = 36  # at which fields are tried, beyond those for the unknown
_CLIMBS = 2  # rounds of points near the worst ones
_NEIGHBOURS = 12  # in each of those rounds


class Difference(NamedTuple):
    """The max norm of an error, and that of the quantity against which it counts."""

    error: float
    size: float

    @property
    def relative(self) -> float:
        """The error over the size; 0 for a quantity that is zero everywhere."""
        return self.error / self.size if self.size else 0.0


def field_difference(
    name: str,
    domain: Domain,
    solution: NodalSolution,
    reference_domain: Domain,
    reference: NodalSolution,
) -> Difference:
    """Compare a derived field at the nodes of all cells. Both domains have the same cells."""
    error = 0.0
    size = 0.0
    for mesh, reference_mesh in zip(domain.meshes, reference_domain.meshes, strict=True):
        if not mesh.has(name):
            continue
        readings = zip(mesh.everywhere(name), reference_mesh.everywhere(name), strict=True)
        for reading, reference_reading in readings:
            sites = reading.sites
            assert isinstance(sites, Sites)
            for copies in reading.batches():
                own_values = mesh.own_values(solution.values, copies)
                reference_nodal = reference_reading.nodal(reference, copies)
                expected = sites(reference_nodal, own_values)
                actual = sites(reading.nodal(solution, copies), own_values)
                floor = _FLOOR * largest(reference_nodal) * _typical_size(sites, own_values)
                error = max(error, largest(actual - expected))
                size = max(size, largest(expected), floor)
    return Difference(error, size)


def search_field_errors(search: WorstPointSearch, errors_at: ErrorsAt, enough: float) -> None:
    """Go on with a search for the worst error of a derived field, until one is above ``enough``.

    Modes are chosen for the unknown. A field is worst at other points, which a dozen trials can
    miss.
    """
    search.explore(errors_at, _FRESH_POINTS, enough)
    search.climb(errors_at, _CLIMBS, _NEIGHBOURS, enough)


def _typical_size(sites: Sites, values: Array) -> float:
    """The field's size for an unknown of size 1 that varies across the mesh."""
    grid = sites.grid
    # There are dim**k derivatives of order k, and each has about the size 1 / extent**k.
    orders = range(sites.field.order + 1)
    derivative_sizes = np.concatenate([np.full(grid.dim**k, grid.extent ** (-k)) for k in orders])
    linear_part = sites.tables(values)[..., 1:]
    for_each_component = np.resize(derivative_sizes, linear_part.shape[-1])
    by_kind = (np.abs(linear_part) * for_each_component).max(axis=(0, 2, 3))
    if not by_kind.any():
        return 0.0
    # Not the largest, since a table is huge on an axis of symmetry.
    return float(np.median(by_kind[by_kind > 0]))
