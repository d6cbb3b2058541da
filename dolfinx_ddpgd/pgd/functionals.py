"""Linear functionals of a part's field, and their values on spatial modes."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse
from ..problem.system import Dofs


class SplitFunctionals(NamedTuple):
    """Functionals of a field, split by the kind of dof that they read.

    Their values are ``free @ u + interface @ traces + gamma(mu) @ dirichlet``, where gamma are the
    coefficients of the separated Dirichlet values.

    Attributes:
        free: The columns of the free dofs, shape ``(r, free)``.
        interface: The columns of the interface dofs, shape ``(r, c)``. They play the part of the
            paper's extension operator E.
        dirichlet: The functionals of each term of the Dirichlet values, shape ``(terms, r)``.
    """

    free: Sparse
    interface: Sparse
    dirichlet: Array


def split_functionals(rows: Sparse, dofs: Dofs) -> SplitFunctionals:
    """Split the functionals ``rows @ u``, which have a column for every dof."""
    return SplitFunctionals(
        free=rows[:, dofs.free],
        interface=rows[:, dofs.interface],
        dirichlet=(dofs.dirichlet.vectors @ rows.T).toarray(),
    )


def restricted(modes: Array, rows: Sparse) -> Array:
    """``modes @ rows.T`` along the last axis, touching only the entries that ``rows`` reads."""
    leading_shape = modes.shape[:-1]
    read = np.unique(rows.indices)
    entries = modes[..., read].reshape(math.prod(leading_shape), len(read))
    functionals = (rows[:, read] @ entries.T).T
    return functionals.reshape(*leading_shape, rows.shape[0])
