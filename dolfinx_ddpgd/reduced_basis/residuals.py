"""The full-order operator and load, applied to many fields, each with its own coefficients."""

import numpy as np

from ..base.arrays import Array, by_real_map
from ..problem.system import SeparatedSystem
from .regions import own_terms


class FullOrderTerms:
    """This rank's rows of the terms ``A_q`` and ``b_r``. No matrix is assembled for a point.

    Fields are rows on the rank's own dofs. They and the coefficients may be complex. Making one is
    collective.
    """

    def __init__(self, system: SeparatedSystem) -> None:
        self._operator_terms, self._ghosts = own_terms(system)
        self._load_terms = system.load.columns(system.rows.own)

    def loads(self, beta: Array) -> Array:
        """``sum_r beta_r b_r`` for each row of coefficients."""
        return by_real_map(lambda real_beta: real_beta @ self._load_terms, beta)

    def apply(self, theta: Array, fields: Array) -> Array:
        """``sum_q theta_q A_q u`` for each row of coefficients and its field u. Collective."""
        columns = self._ghosts.extend(np.ascontiguousarray(fields.T))
        # A complex column is viewed as two real ones, or SciPy would make each term complex.
        real_columns = columns.view(float)
        dof_count = fields.shape[1]
        forces = np.zeros((dof_count, len(fields)), columns.dtype)
        for term, coefficients in zip(self._operator_terms, theta.T, strict=True):
            rows = np.flatnonzero(np.diff(term.indptr))
            if len(rows) > dof_count / 2:
                forces += (term @ real_columns).view(forces.dtype) * coefficients
            else:
                # A material's term reaches few rows. On all rows, the work would grow with the
                # number of materials.
                forces[rows] += (term[rows] @ real_columns).view(forces.dtype) * coefficients
        return np.ascontiguousarray(forces.T)
