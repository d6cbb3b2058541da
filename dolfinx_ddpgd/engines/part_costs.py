"""Whether training a part of a cut mesh pays, by a rough model of times.

The model was fitted to the borders and corners of thermal blocks. It is fixed, not measured, so
that every rank and every run decides alike.
"""

import numpy as np

from ..linalg.costs import SUBSTITUTION_PER_ENTRY
from ..pgd.full_order import MOST_DENSE_UNKNOWNS
from ..problem.system import SeparatedSystem

_FEW_PARAMETERS = 2  # up to which training always pays
_TOO_MANY_PARAMETERS = 6  # beyond which it never does
_MOST_MODES = 400  # of a part with more than a few parameters
_MOST_BYTES = 1e9  # of that part's modes
_HORIZON = 3000  # solves within which its training must pay off

_FACTORISATION = 20  # in substitutions
_ONLINE_SOLVE = 40  # in substitutions: a full-order part's share of one coupled solve
_PER_PROJECTED_ENTRY = 2e-10  # seconds, offline
_PER_MODE_ENTRY = 4e-10  # seconds, online


def affordable_modes(system: SeparatedSystem) -> int | None:
    """The most modes with which block PGD pays off for a part; None for any number."""
    parameter_count = len(system.operator.coefficients.used)
    free, interface = system.shape
    if parameter_count <= _FEW_PARAMETERS or len(system.operator) == 1:
        return None
    if free <= MOST_DENSE_UNKNOWNS or parameter_count > _TOO_MANY_PARAMETERS:
        return 0

    fill = (free / 2000) ** 0.25  # of the factors, relative to a part of 2,000 dofs
    substitution = SUBSTITUTION_PER_ENTRY * len(system.indices) * fill
    modes = np.arange(1, _MOST_MODES)
    # A snapshot is a factorisation, and a substitution for each unit trace.
    snapshots = modes * (interface + _FACTORISATION) * substitution
    # Each pair of modes is multiplied once for each term, and about three times to orthogonalise.
    products = modes**2 * (len(system.operator) + 3)
    projections = products * free * interface * _PER_PROJECTED_ENTRY
    saved_online = _ONLINE_SOLVE * substitution - modes * interface**2 * _PER_MODE_ENTRY

    pays = snapshots + projections < _HORIZON * saved_online
    fits = 8.0 * modes * free * interface < _MOST_BYTES
    return int((pays & fits).sum())
