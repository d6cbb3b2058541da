"""Solving a complex system ``(A + i w M) u = b`` with a real PETSc."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.rows import RowDistribution

# The factor by which the residual is reduced. The unknown is an error, which needs few digits.
HARMONIC_RTOL = 1e-4
# A symmetric problem needs about a dozen steps. Advection takes more.
_MOST_STEPS = 80

# Takes vectors as rows, and returns the image of each.
RowMap = Callable[[Array], Array]


def conjugate_residual(
    apply: RowMap, precondition: RowMap, rhs: Array, rows: RowDistribution, weights: Array
) -> Array:
    """Solve for each row of ``rhs`` by the generalised conjugate residual method. Collective.

    The method (Eisenstat, Elman and Schultz, 1983) minimises the residual as GMRES does, and
    allows a preconditioner that is itself an iteration. With ``A + w M`` as the preconditioner
    and a symmetric A, each step gains a factor of ``1 + sqrt(2)``.

    Args:
        apply: Multiplies by the matrix.
        precondition: Multiplies by an approximate inverse.
        rhs: Shape ``(n, own dofs)``.
        rows: The row distribution of the vectors.
        weights: The weight of each own dof in the norm of a residual.

    Returns:
        The solutions after the last step, even if they have not reached ``HARMONIC_RTOL``.
    """

    def products(left: Array, right: Array) -> Array:
        """The inner product of each left row with its right one, as a column."""
        return rows.products(left * weights, right)[:, None]

    def squared_norms(vectors: Array) -> Array:
        return products(vectors, vectors).real

    solution = np.zeros_like(rhs)
    residual = rhs
    small_enough = HARMONIC_RTOL**2 * squared_norms(rhs)
    # The search directions so far, and their images under the matrix, which are orthonormal.
    directions: list[Array] = []
    images: list[Array] = []
    for _ in range(_MOST_STEPS):
        if not (squared_norms(residual) > small_enough).any():
            break
        direction = precondition(residual)
        image = apply(direction)
        for earlier_direction, earlier_image in zip(directions, images, strict=True):
            overlap = products(earlier_image, image)
            direction = direction - overlap * earlier_direction
            image = image - overlap * earlier_image

        length = np.sqrt(np.maximum(squared_norms(image), 1e-300))  # a row may be zero
        direction = direction / length
        image = image / length
        directions.append(direction)
        images.append(image)

        step = products(image, residual)
        solution = solution + step * direction
        residual = residual - step * image
    return solution
