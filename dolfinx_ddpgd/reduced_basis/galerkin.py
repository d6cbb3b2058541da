"""Assembling the reduced system from the shares of the regions, as from finite elements."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, from_entries, join
from ..problem.system import SeparatedSystem
from ..reduced.system import ReducedSystem
from ..separated.separated import Separated


class GalerkinShare(NamedTuple):
    """A region's terms and loads, projected on its modes V.

    Attributes:
        unknowns: The unknown of the reduced system that belongs to each mode.
        term_numbers: The number q of each term that reaches the region.
        matrices: ``V^T A_q V`` for these terms, shape ``(terms, modes, modes)``.
        loads: ``V^T b_r``, shape ``(R, modes)``.
    """

    unknowns: Array
    term_numbers: list[int]
    matrices: Array
    loads: Array

    def rotated(self, rotation: Array) -> "GalerkinShare":
        """The share for other modes, each a row of ``rotation`` times the present ones."""
        matrices = rotation @ self.matrices @ rotation.T
        return self._replace(matrices=matrices, loads=self.loads @ rotation.T)


def galerkin_system(
    system: SeparatedSystem, shares: Iterable[GalerkinShare], size: int, definite: bool
) -> ReducedSystem:
    """Add up the shares of all regions.

    Args:
        system: The full-order problem, whose coefficients the result takes.
        shares: One for each region.
        size: The number of unknowns.
        definite: Whether the matrix is symmetric and positive definite.
    """
    loads = np.zeros((len(system.load), size))
    # For each entry: its term, its place in the matrix counted by columns, and its value.
    terms = []
    places = []
    values = []
    for share in shares:
        unknowns = share.unknowns
        loads[:, unknowns] += share.loads
        in_lower_triangle = unknowns[:, None] >= unknowns
        for number, matrix in zip(share.term_numbers, share.matrices, strict=True):
            is_stored = matrix != 0
            if definite:
                is_stored &= in_lower_triangle
            rows, columns = np.nonzero(is_stored)
            terms.append(np.full(len(rows), number))
            places.append(unknowns[columns] * size + unknowns[rows])
            values.append(matrix[rows, columns])

    # All terms are stored on one pattern. Entries that two regions give to a port add up.
    pattern, place_in_pattern = np.unique(join(places), return_inverse=True)
    entries = from_entries(terms, [place_in_pattern], values, (len(system.operator), len(pattern)))
    pattern_columns, pattern_rows = np.divmod(pattern, max(size, 1))
    return ReducedSystem(
        pattern_rows,
        pattern_columns,
        Separated(system.operator.coefficients, entries),
        Separated(system.load.coefficients, Sparse(loads)),
        definite,
    )
