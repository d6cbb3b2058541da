"""The paper's separated solver: greedy enrichment with the alternating direction algorithm.

The paper names the algorithm in Section 3.1.1, and takes it from the Encapsulated PGD Algebraic
Toolbox (Diez et al., 2020). The operator is a sum of J products over the parametric dimensions k,

    A(mu) = sum_j A_j prod_k a_jk(mu_k).

Given the known modes u, the next mode ``w prod_k phi_k(mu_k)`` is to solve ``A x = rhs - A u``.
All of its factors but one are held, and the equation is tested with the held ones. What is left
is a linear problem for the one factor: a sparse solve for w, or a division at each grid point for
a phi_k. A sweep updates each factor in turn, and sweeps repeat until the factors settle.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, product
from ...base.errors import ConvergenceError
from ...problem.factorisation import Factorisation
from .compression import compress
from .tensor import Tensor

# A mode need not converge, since later modes mend what it leaves. So the sweeps are few.
_MOST_SWEEPS = 25
# The sweeps end once no parametric factor, of norm 1, has moved farther than this.
_SETTLED = 0.03
# A problem that needs more modes than this is taken not to converge.
_MOST_MODES = 400


class GreedySolution(NamedTuple):
    """The modes of one local problem, and how many the enrichment had found."""

    modes: Tensor
    count_before_compression: int


def solve_greedily(
    factorisation: Factorisation,
    operator: Sequence[Array],
    rhs: Tensor,
    starts: Sequence[Sequence[Array]],
    enrichment_tol: float,
    compression_tol: float,
) -> GreedySolution:
    """Enrich a separated solution, and then compress it unless ``compression_tol`` is 0."""
    modes = enrich(factorisation, operator, rhs, starts, enrichment_tol)
    count = len(modes)
    if compression_tol:
        modes = compress(modes, compression_tol)
    return GreedySolution(modes, count)


def enrich(
    factorisation: Factorisation,
    operator: Sequence[Array],
    rhs: Tensor,
    starts: Sequence[Sequence[Array]],
    tol: float,
) -> Tensor:
    """Solve ``A(mu) u(mu) = rhs(mu)`` on the collocation grids, one mode of rank one at a time.

    Args:
        factorisation: Solves with any combination of the system's terms ``A_q``.
        operator: For each dimension k, the ``a_jk`` on its grid, shape ``(J, points)``.
        rhs: The right-hand side.
        starts: First guesses of a mode's parametric factors. The guess whose last mode was
            largest is tried next.
        tol: Enrichment stops once the last mode of each guess is below this share of the largest
            amplitude.
    """
    solver = _AlternatingDirections(factorisation, operator, rhs)
    last_amplitudes = np.full(len(starts), np.inf)
    largest_amplitude = 0.0
    while len(solver.modes) < _MOST_MODES:
        turn = int(last_amplitudes.argmax())
        last_amplitudes[turn] = solver.add_mode(starts[turn])
        if not operator:  # without parameters, the one solve in space is exact
            return solver.modes
        largest_amplitude = np.maximum(largest_amplitude, last_amplitudes[turn])
        if not np.isfinite(largest_amplitude):
            break
        if last_amplitudes.max() <= tol * largest_amplitude:
            return solver.modes
    raise ConvergenceError(
        f'training "{factorisation.system.dofs.name}" did not converge: after {len(solver.modes)} '
        f"modes the amplitudes are above enrichment_tol={tol:g}; raise it, or use the default "
        "method"
    )


class _Integrals(NamedTuple):
    """The terms of the equation, tested with the new mode's factor in some of the dimensions.

    Every term is a product over the dimensions, so the integrals of several dimensions multiply.

    Attributes:
        new_mode: The operator's J products applied to the new mode, shape ``(J,)``.
        rhs: The R modes of the right-hand side, shape ``(R,)``.
        known_modes: The operator's products applied to the M known modes, shape ``(M, J)``.
    """

    new_mode: Array
    rhs: Array
    known_modes: Array


class _AlternatingDirections:
    """A separated problem, and the modes of its solution that are known so far.

    Attributes:
        modes: The known modes. A mode's amplitude is in its spatial factor.
    """

    def __init__(
        self, factorisation: Factorisation, operator: Sequence[Array], rhs: Tensor
    ) -> None:
        system = factorisation.system
        self._factorisation = factorisation
        self._operator = operator
        self._rhs = rhs
        self._terms = system.interior_terms
        # Shape (J, Q): the matrix of product j is ``A_j = sum_q weights[j, q] A_q``.
        self._weights = system.operator.coefficients.weights

        self._free_count = rhs.space.shape[1]
        no_factors = [np.zeros((0, table.shape[1])) for table in operator]
        self.modes = Tensor(np.zeros((0, self._free_count)), no_factors)
        # Shape (M, Q, free): each A_q times each known spatial mode.
        self._images = np.zeros((0, len(self._terms), self._free_count))

    def add_mode(self, start: Sequence[Array]) -> float:
        """Find the next mode from a guess of its parametric factors, and return its amplitude."""
        factors = [guess / np.linalg.norm(guess) for guess in start]
        integrals = [self._integrate_over_grid(k, factor) for k, factor in enumerate(factors)]
        for _ in range(_MOST_SWEEPS):
            spatial_mode = self._solve_in_space(self._multiply(integrals))
            amplitude = float(np.linalg.norm(spatial_mode))
            if amplitude == 0:
                return 0.0
            spatial_mode /= amplitude
            image = np.array([term @ spatial_mode for term in self._terms])
            over_space = self._integrate_over_space(spatial_mode, image)

            largest_squared_move = 0.0
            for k in range(len(factors)):
                held = self._multiply([over_space, *integrals[:k], *integrals[k + 1 :]])
                factor = self._solve_on_grid(k, held)
                amplitude = float(np.linalg.norm(factor))
                if amplitude == 0:
                    return 0.0
                factor /= amplitude
                # |a - b|^2 = 2 - 2 a.b for unit vectors, and a factor's sign does not count.
                squared_move = 2 - 2 * abs(float(factor @ factors[k]))
                largest_squared_move = max(largest_squared_move, squared_move)
                factors[k] = factor
                integrals[k] = self._integrate_over_grid(k, factor)
            if largest_squared_move < _SETTLED**2:
                break
        self._append(amplitude * spatial_mode, amplitude * image, factors)
        return amplitude

    def _solve_in_space(self, held: _Integrals) -> Array:
        """The spatial mode for held parametric factors: one factorisation and one solve."""
        theta = held.new_mode @ self._weights
        self._factorisation.update(theta, check=False)
        load = held.rhs @ self._rhs.space
        image_weights = (held.known_modes @ self._weights).ravel()
        of_known_modes = image_weights @ self._images.reshape(-1, self._free_count)
        return self._factorisation.solve(load - of_known_modes)

    def _solve_on_grid(self, k: int, held: _Integrals) -> Array:
        """The factor of dimension k, all others held. Collocation makes this problem diagonal."""
        table = self._operator[k]
        load = held.rhs @ self._rhs.factors[k]
        known_by_product = held.known_modes.T @ self.modes.factors[k]
        of_known_modes = np.einsum("jp,jp->p", known_by_product, table)
        diagonal = held.new_mode @ table
        return (load - of_known_modes) / diagonal

    def _integrate_over_space(self, spatial_mode: Array, image: Array) -> _Integrals:
        """Test with a spatial mode, whose products with the ``A_q`` are the rows of ``image``."""
        return _Integrals(
            new_mode=self._weights @ (image @ spatial_mode),
            rhs=self._rhs.space @ spatial_mode,
            known_modes=(self._images @ spatial_mode) @ self._weights.T,
        )

    def _integrate_over_grid(self, k: int, factor: Array) -> _Integrals:
        """Test with a factor of dimension k."""
        weighted = self._operator[k] * factor
        return _Integrals(
            new_mode=weighted @ factor,
            rhs=self._rhs.factors[k] @ factor,
            known_modes=self.modes.factors[k] @ weighted.T,
        )

    def _multiply(self, integrals: list[_Integrals]) -> _Integrals:
        """The integrals over several dimensions at once, from those over each."""
        if not integrals:
            product_count = len(self._weights)
            return _Integrals(
                new_mode=np.ones(product_count),
                rhs=np.ones(len(self._rhs)),
                known_modes=np.ones((len(self.modes), product_count)),
            )
        return _Integrals(
            new_mode=product(one.new_mode for one in integrals),
            rhs=product(one.rhs for one in integrals),
            known_modes=product(one.known_modes for one in integrals),
        )

    def _append(self, spatial_mode: Array, image: Array, factors: list[Array]) -> None:
        space = np.vstack([self.modes.space, spatial_mode])
        tables = [
            np.vstack([table, factor])
            for table, factor in zip(self.modes.factors, factors, strict=True)
        ]
        self.modes = Tensor(space, tables)
        self._images = np.concatenate([self._images, image[None]])
