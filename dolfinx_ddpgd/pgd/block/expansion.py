"""The separated solution of a block problem while it grows, with its Galerkin system."""

import numpy as np

from ...base.arrays import Array
from ...base.parallel import concatenated, summed
from ...linalg.basis import OrthonormalBasis
from ...linalg.scaling import energy_weights, row_scales
from .galerkin import Galerkin
from .problems import BlockProblem, BlockSketch

# A residual's norm is estimated from 2 x 16 random functionals, which is enough to rank points.
_ROW_COMBINATIONS = 2
_DOF_COMBINATIONS = 16
# Room for so many modes is made at first. A part with one parameter seldom needs more.
_FIRST_CAPACITY = 12


class GrowingExpansion:
    """``X(mu) = sum_m W_m phi_m(mu)``, to which spatial modes are added one at a time.

    Each rank holds its own rows of every mode. The small matrices are whole on every rank.

    Args:
        problem: What X solves.
        rng: Draws the functionals that measure residuals.

    Attributes:
        galerkin: The system that gives phi for all modes but the fixed one.
    """

    def __init__(self, problem: BlockProblem, rng: np.random.Generator) -> None:
        self._problem = problem
        self._comm = problem.comm
        row_count, free_count = problem.local_shape
        diagonal = problem.system.central_diagonal
        term_count = len(problem.theta)

        # The modes are orthonormal in the product of A's diagonal, so that no contrast of
        # materials reaches the Galerkin system. The basis holds each block as one flat vector.
        weights = np.tile(energy_weights(diagonal), row_count)
        self._basis = OrthonormalBasis(len(weights), weights, self._comm, _FIRST_CAPACITY)
        self.galerkin = Galerkin(np.zeros((term_count, 0, 0)), np.zeros((len(problem.beta), 0)))

        # Unlike a Gram matrix of the residual's terms, random functionals keep all sixteen digits.
        # Each dof is divided by its diagonal entry, so that soft materials count too.
        over_dofs = rng.standard_normal((free_count, _DOF_COMBINATIONS))
        over_dofs /= row_scales(diagonal)[:, None]
        over_rows = rng.standard_normal((_ROW_COMBINATIONS, problem.row_count))
        self._sketch = BlockSketch(over_rows[:, problem.local_rows], over_dofs)
        self._load_sketches = problem.sketch_loads(self._sketch)
        # The sketch of each A_q W_m.
        self._mode_sketches = np.zeros((term_count, 0, _ROW_COMBINATIONS * _DOF_COMBINATIONS))

    def __len__(self) -> int:
        return len(self._basis)

    @property
    def modes(self) -> Array:
        """This rank's rows of the spatial modes, shape ``(M, rows, free)``."""
        return self._basis.vectors.reshape(len(self), *self._problem.local_shape)

    @property
    def is_full(self) -> bool:
        """Whether one more mode moves all of them to a larger array."""
        return len(self) == self._basis.capacity

    def whole_modes(self) -> Array:
        """The spatial modes with the rows of all ranks. Collective."""
        if self._comm.size == 1:
            return self.modes
        _, free_count = self._problem.local_shape
        whole = np.empty((len(self), self._problem.row_count, free_count))
        for m, mode in enumerate(self.modes):
            whole[m] = concatenated(self._comm, mode)
        return whole

    def phi(self, points: Array, count: int | None = None) -> Array:
        """The parametric modes at each point, the 1 of a fixed mode included: shape ``(n, M)``.

        With ``count``, the expansion is cut after so many modes besides the fixed one.
        """
        problem = self._problem
        galerkin = self.galerkin if count is None else self.galerkin.leading(count)
        varying = galerkin.solve(problem.theta(points), problem.beta(points))
        fixed = np.ones((len(points), problem.fixed_mode_count))
        return np.hstack([fixed, varying])

    def subtract_from(self, exact: Array, point: Array) -> Array:
        """The error at ``point``, given this rank's rows of the solution, which it overwrites."""
        # Where the Galerkin system is singular, the varying modes are left out.
        phi = np.nan_to_num(self.phi(point[None])[0])
        error = exact.reshape(-1)
        error -= phi @ self._basis.vectors
        return error.reshape(exact.shape)

    def relative_residuals(self, points: Array) -> Array:
        """An estimate of the error at each point, up to a common factor. It takes no solve."""
        problem = self._problem
        of_loads = problem.beta(points) @ self._load_sketches
        by_term = self.phi(points) @ self._mode_sketches
        of_modes = np.einsum("nq,qns->ns", problem.theta(points), by_term)
        residuals = np.linalg.norm(of_loads - of_modes, axis=1)
        scales = problem.residual_scales(points, self._load_sketches)
        # A point at which the Galerkin system is singular is the worst of all.
        return np.nan_to_num(residuals / (scales + 1e-300), nan=np.inf)

    def orthonormalise(self, error: Array) -> bool:
        """Turn an error into a new mode, in place. False if it holds nothing new. Collective.

        The fixed mode is not subtracted, so that the new mode stays a difference of solutions.
        """
        fixed_count = self._problem.fixed_mode_count
        return self._basis.orthonormalise(error.reshape(-1), skip=fixed_count)

    def append(self, mode: Array) -> None:
        """Store a mode, and extend the Galerkin system and the residual's sketch. Collective."""
        self._basis.append(mode.reshape(1, mode.size))
        if len(self) > self._problem.fixed_mode_count:
            self._extend_galerkin_system(mode)
        self._extend_sketches(mode)

    def _extend_galerkin_system(self, mode: Array) -> None:
        """Border each projected term with a column and a row for the mode that was stored last."""
        fixed_count = self._problem.fixed_mode_count
        columns, rows = self._energy_products(mode)
        size = len(self.galerkin) + 1
        matrices = np.empty((len(columns), size, size))
        matrices[:, :-1, :-1] = self.galerkin.matrices
        matrices[:, :, -1] = columns[:, fixed_count:]
        matrices[:, -1, :] = rows[:, fixed_count:]
        new_loads = self._problem.galerkin_loads(mode, rows[:, :fixed_count])
        self.galerkin = Galerkin(matrices, np.column_stack([self.galerkin.loads, new_loads]))

    def _energy_products(self, mode: Array) -> tuple[Array, Array]:
        """``<W_m, A_q W>`` and ``<W, A_q W_m>`` of a mode W with every mode: shapes ``(Q, M)``."""
        system = self._problem.system
        all_modes = self._basis.vectors
        transposed = np.ascontiguousarray(mode.T)  # the layout that sparse products want
        columns = []
        rows = []
        for term in system.interior_terms:
            column = all_modes @ (term @ transposed).T.ravel()
            columns.append(column)
            if system.symmetric:
                rows.append(column)
            else:
                rows.append(all_modes @ (term.T @ transposed).T.ravel())
        summed_columns, summed_rows = summed(self._comm, [columns, rows])
        return summed_columns, summed_rows

    def _extend_sketches(self, mode: Array) -> None:
        """Append the sketch of ``A_q W`` for each term."""
        combined_rows = self._sketch.over_rows @ mode
        sketches = []
        for term in self._problem.system.interior_terms:
            images = (term @ combined_rows.T).T
            sketches.append((images @ self._sketch.over_dofs).ravel())
        new_sketches = summed(self._comm, sketches)[:, None]
        self._mode_sketches = np.concatenate([self._mode_sketches, new_sketches], axis=1)
