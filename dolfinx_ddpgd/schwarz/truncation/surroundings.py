"""The placements of a structure, sorted into classes whose members look alike to the coupling."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, distinct_rows, grouped
from ..interface.pairing import Pairing, Role
from ..structure.structure import Structure

_NEGLIGIBLE = 1e-15  # relative singular value that is round-off


class Surroundings(NamedTuple):
    """The n placements of one part that have the same kinds of neighbour in the same places.

    Attributes:
        part: The part's number.
        members: The placements, sorted.
        roles: The role of a member in each of its pairs.
        fixed_modes: Interface values that span the members' prescribed ones, ``(c, f)``.
        fixed_amplitudes: Each member's prescribed values in terms of those modes, ``(n, f)``.
    """

    part: int
    members: Array
    roles: list[Role]
    fixed_modes: Array
    fixed_amplitudes: Array


def classify_placements(structure: Structure, pairing: Pairing) -> list[Surroundings]:
    """All placements by their part and their surroundings, in the order of the parts."""
    layout = structure.layout
    _, labels = distinct_rows(np.column_stack([layout.part, pairing.surroundings]))

    fixed_placements, _ = layout.fixed.T
    nonzero = np.flatnonzero(layout.fixed_values)
    nonzero_by_label = dict(grouped(labels[fixed_placements[nonzero]]))

    classes = []
    for label, members in grouped(labels):
        first = members[0]
        if label in nonzero_by_label:
            modes, amplitudes = _fixed_modes(structure, members, nonzero[nonzero_by_label[label]])
        else:
            modes = np.zeros((structure.widths[first], 0))
            amplitudes = np.zeros((len(members), 0))
        part = int(layout.part[first])
        classes.append(Surroundings(part, members, pairing.roles_of(first), modes, amplitudes))
    return classes


def compress_columns(columns: Array) -> Array:
    """Few orthogonal columns C with the same Gramian: ``C @ C.T == columns @ columns.T``.

    They are the left singular vectors, each times its singular value.
    """
    if not columns.size:
        return np.zeros((len(columns), 0))
    # A QR decomposition first makes the SVD of a very wide matrix cheap.
    triangle = np.linalg.qr(columns.T, "r")
    left, singular_values, _ = np.linalg.svd(triangle.T, full_matrices=False)
    significant = singular_values > _NEGLIGIBLE * singular_values[0]
    return (left * singular_values)[:, significant]


def _fixed_modes(structure: Structure, members: Array, entries: Array) -> tuple[Array, Array]:
    """Modes of max norm 1 for some placements' prescribed values, and each placement's amplitudes.

    Args:
        structure: The model.
        members: Sorted placements of one part.
        entries: The places of their values in ``layout.fixed``.
    """
    layout = structure.layout
    placement, position = layout.fixed[entries].T
    values = np.zeros((len(members), structure.widths[members[0]]))
    values[members.searchsorted(placement), position] = layout.fixed_values[entries]

    modes = compress_columns(values.T)
    modes /= np.abs(modes).max(axis=0)
    squared_norms = (modes**2).sum(axis=0)
    return modes, values @ modes / squared_norms  # the modes are orthogonal
