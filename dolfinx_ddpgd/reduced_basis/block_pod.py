"""The proper orthogonal decomposition (POD) of a rich space's solutions, block by block."""

import itertools

import numpy as np

from ..base.arrays import Array, join, real_rows
from ..base.parallel import broadcast
from ..base.rows import peaks
from ..separated.trials import fresh_points
from .galerkin import galerkin_system
from .region_basis import RegionBasis
from .space import ReducedSpace
from .training_set import TrainingSet

# At least so many solutions enter the POD.
_FEWEST_SOLUTIONS = 160
# The solutions for each mode of the largest block.
_SOLUTIONS_PER_MODE = 3
# A complex solution counts twice, and costs many times as much.
_COMPLEX_SOLUTIONS_PER_MODE = 0.3


class BlockPod:
    """New modes for each block of a space, in the order of their importance to its solutions.

    A block's modes are orthonormal, so the SVD of their weights in many solutions is the POD of
    those solutions on the block, and no field is needed. The POD modes are numbered as the space's
    unknowns are, block after block. Making one is collective.

    Args:
        space: The rich space.
        training_set: The problems whose solutions are decomposed.
        rng: Draws their points.

    Attributes:
        amplitudes: The most that each POD mode adds to any entry of a solution of size 1.
        reduced: The Galerkin system of all POD modes.
    """

    def __init__(
        self, space: ReducedSpace, training_set: TrainingSet, rng: np.random.Generator
    ) -> None:
        comm = space.system.comm
        block_starts = space.block_starts
        self._block_spans = [slice(*ends) for ends in itertools.pairwise(block_starts)]
        solutions = _normalised_solutions(space, training_set, rng)

        # For each block, its POD modes as rows of weights of the space's modes.
        self._rotations: list[Array] = []
        amplitudes = []
        for block, span in enumerate(self._block_spans):
            weights = solutions[:, span]
            rotation = broadcast(comm, _principal_directions(weights))
            self._rotations.append(rotation)
            largest_weights = peaks(rotation @ weights.T)
            amplitudes.append(largest_weights * space.block_peaks(block, rotation))
        self.amplitudes: Array = broadcast(comm, join(amplitudes, float))

        shares = []
        for basis in space.region_bases:
            share = basis.galerkin_share(block_starts)
            shares.append(share.rotated(self.region_rotation(basis)))
        self.reduced = galerkin_system(space.system, shares, space.size, space.definite)

    def leading(self, count: int) -> Array:
        """Whether each POD mode is among the ``count`` with the largest amplitudes."""
        largest_first = np.argsort(-self.amplitudes, kind="stable")
        is_leading = np.zeros(len(self.amplitudes), bool)
        is_leading[largest_first[:count]] = True
        return is_leading

    def region_rotation(self, basis: RegionBasis) -> Array:
        """The POD modes of a region's blocks, as rows of weights of the region's modes."""
        count = len(basis.blocks)
        rotation = np.zeros((count, count))
        for block in np.unique(basis.blocks):
            modes_of_block = np.flatnonzero(basis.blocks == block)
            rotation[np.ix_(modes_of_block, modes_of_block)] = self._rotations[block]
        return rotation

    def as_unknowns_of_space(self, pod_weights: Array) -> Array:
        """The weights of the space's modes that give the same fields as rows of POD weights."""
        unknowns = np.empty_like(pod_weights)
        for span, rotation in zip(self._block_spans, self._rotations, strict=True):
            unknowns[:, span] = pod_weights[:, span] @ rotation
        return unknowns


def _normalised_solutions(
    space: ReducedSpace, training_set: TrainingSet, rng: np.random.Generator
) -> Array:
    """The space's unknowns at many points, as real rows, for solutions of about the same size."""
    per_mode = _COMPLEX_SOLUTIONS_PER_MODE if training_set.is_complex else _SOLUTIONS_PER_MODE
    count = max(_FEWEST_SOLUTIONS, int(per_mode * space.counts.max()))
    # Random points alone lack the rare directions, and a model would need all modes to have those.
    points = np.vstack([fresh_points(training_set.box, rng, count), *space.hard_points])
    unknowns = training_set.solve_reduced(space.reduced, points).unknowns

    # The modes are nearly orthonormal, so the unknowns have the norm of their field.
    dof_count = max(space.system.shape[0], 1)
    root_mean_squares = np.linalg.norm(unknowns, axis=1) / np.sqrt(dof_count)
    sizes = training_set.sizes(points, root_mean_squares)
    return real_rows(unknowns / sizes[:, None])


def _principal_directions(weights: Array) -> Array:
    """The right singular vectors as the rows of a square matrix, the most important first."""
    # With fewer solutions than modes, only the full SVD gives a direction for each mode.
    solution_count, mode_count = weights.shape
    _, _, directions = np.linalg.svd(weights, full_matrices=solution_count < mode_count)
    return directions
