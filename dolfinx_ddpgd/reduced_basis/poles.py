"""Finding the points of the box at which a reduced matrix is singular.

The Galerkin projection of a matrix that is not definite can be singular where the matrix itself
is not. Random points seldom come near such a pole, but the determinant changes its sign there.
"""

from ..base.arrays import Array
from ..reduced.system import ReducedSystem
from .training_set import TrainingSet

# Enough to come near a pole, but not so near that a full-order solve could be singular too.
_BISECTIONS = 20


def find_pole(reduced: ReducedSystem, training_set: TrainingSet, points: Array) -> Array | None:
    """A point near a pole, by bisection between two of ``points`` whose signs differ. Collective.

    Returns:
        A point of shape ``(P,)``, or None if the determinant has one sign at all of ``points``.
    """
    signs = training_set.solve_reduced(reduced, points).signs
    if (signs > 0).all() or (signs < 0).all():
        return None

    negative_end = points[signs.argmin()]
    positive_end = points[signs.argmax()]
    for _ in range(_BISECTIONS):
        middle = (negative_end + positive_end) / 2
        (sign,) = training_set.solve_reduced(reduced, middle[None]).signs
        if sign > 0:
            positive_end = middle
        else:
            negative_end = middle
    return negative_end
