"""Fixed vectors of which solutions are combinations: a model's modes, or a run's in time.

Their dofs are those of a decomposed model's mesh, or else those of all placements end to end.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from ..base.arrays import Array, Sparse, grouped, join
from ..reduced.basis import ReducedBasis


class Span(Protocol):
    """The vectors. A solution's coordinates are its weights of them."""

    def field(self, coordinates: Array) -> Array:
        """The values of all dofs."""

    def block(self, dofs: Array) -> tuple[Array, Array]:
        """The numbers of the vectors that reach some dofs, and their values there, as rows."""


def projected(span: Span, functionals: Sparse, count: int) -> Array:
    """Functionals of the dofs, as functionals of so many coordinates."""
    dense, read = np.zeros((functionals.shape[0], count)), np.unique(functionals.indices)
    by_dof = functionals.tocsc()
    for some in np.array_split(read, 1 + len(read) // 20_000):
        numbers, vectors = span.block(some)
        dense[:, numbers] += by_dof[:, some] @ vectors.T
    return dense


class PortSpan:
    """The working modes of a model with ports, its boundary values' terms, and a uniform 1."""

    def __init__(self, modes: ReducedBasis) -> None:
        self.modes, self._size = modes, modes.system.size
        self._boundary = modes.dofs.dirichlet

    def coordinates(self, values: Array, unknowns: Array) -> Array:
        """Those of a steady solution."""
        return np.concatenate([unknowns, self._boundary.coefficients(values[None])[0], [0.0]])

    def field(self, coordinates: Array) -> Array:
        field = coordinates[self._size : -1] @ self._boundary.vectors + coordinates[-1]
        for region in self.modes.basis:
            field[self.modes.dofs.free[region.dofs]] += coordinates[region.unknowns] @ region.modes
        return field

    def block(self, dofs: Array) -> tuple[Array, Array]:
        region_of, place = (table[dofs] for table in self._homes)
        regions = [(self.modes.basis[r], at) for r, at in grouped(region_of) if r >= 0]
        unknowns = np.unique(join(region.unknowns for region, _ in regions))
        modes = np.zeros((len(unknowns), len(dofs)))
        for region, at in regions:
            modes[np.ix_(unknowns.searchsorted(region.unknowns), at)] = region.modes[:, place[at]]
        vectors = np.vstack([modes, self._boundary.by_entry[:, dofs].toarray(), np.ones(len(dofs))])
        return np.append(unknowns, self._size + np.arange(len(self._boundary) + 1)), vectors

    @cached_property
    def _homes(self) -> Array:
        """For each dof, the region that owns it or -1, and its place there."""
        homes = np.full((2, self.modes.dofs.size), -1)
        for r, region in enumerate(self.modes.regions):
            dofs = self.modes.dofs.free[region.dofs]
            homes[0, dofs], homes[1, dofs] = r, np.arange(len(dofs))
        return homes
