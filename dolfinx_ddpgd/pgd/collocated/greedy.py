"""The paper's separated solver: rank-one enrichment by alternating directions, and compression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, product
from ...base.errors import ConvergenceError
from ...problem.factorisation import Factorisation

_SWEEPS, _SETTLED = 25, 0.03  # of the alternating directions; later modes mend what is left
_MOST_MODES = 400


@dataclass(frozen=True)
class Tensor:
    """``sum_m space[m] (x) factors[0][m] (x) factors[1][m] ...``.

    Attributes:
        space: ``(M, n)``.
        factors: For each parametric dimension, the values on its grid, ``(M, points)``.
    """

    space: Array
    factors: Sequence[Array]

    def __len__(self) -> int:
        return len(self.space)

    def scaled(self, scales: Sequence[Array]) -> "Tensor":
        """With each dimension's factors multiplied by a function on its grid."""
        return Tensor(self.space, [f * s for f, s in zip(self.factors, scales, strict=True)])


def enrich(
    factorisation: Factorisation,
    operator: Sequence[Array],
    rhs: Tensor,
    starts: Sequence[Sequence[Array]],
    tol: float,
) -> Tensor:
    """Solve ``A(mu) u(mu) = rhs(mu)`` on the collocation grids, one rank-one mode at a time.

    Args:
        factorisation: Of the system whose terms ``A_q`` make the operator.
        operator: For each dimension, its factor of each of the operator's J products,
            ``(J, points)``. The system's weights take products to terms.
        rhs: The right-hand side.
        starts: First guesses of a mode's parametric factors. The one whose last mode was
            largest is tried next.
        tol: Enrichment stops once each start has given a mode below this relative amplitude.
    """
    problem = _Problem(factorisation, operator, rhs)
    last, reference = np.full(len(starts), np.inf), 0.0
    while len(problem.space) < _MOST_MODES and np.isfinite(reference):
        turn = int(last.argmax())
        last[turn] = problem.add_mode(starts[turn])
        reference = np.maximum(reference, last[turn])
        if not operator or last.max() <= tol * reference < np.inf:
            return Tensor(problem.space, problem.factors)
    raise ConvergenceError(
        f'training "{factorisation.system.dofs.name}" did not converge: after {len(problem.space)} '
        f"modes the amplitudes are above enrichment_tol={tol:g}; raise it, or use the default "
        "method"
    )


_Contraction = tuple[Array, Array, Array]  # with the new mode, the data, and the known modes


class _Problem:
    """A separated problem, and the modes found so far with their images under each ``A_q``."""

    def __init__(
        self, factorisation: Factorisation, operator: Sequence[Array], rhs: Tensor
    ) -> None:
        self.factorisation, self.operator, self.rhs = factorisation, operator, rhs
        self.terms = factorisation.system.interior_terms
        self.weights = factorisation.system.operator.coefficients.weights
        size = rhs.space.shape[1]
        self.space, self.images = np.zeros((0, size)), np.zeros((0, len(self.terms), size))
        self.factors = [np.zeros((0, table.shape[1])) for table in operator]

    def add_mode(self, start: Sequence[Array]) -> float:
        """Find a mode by alternating directions, and return its amplitude."""
        weights, rhs = self.weights, self.rhs
        phis = [phi / np.linalg.norm(phi) for phi in start]
        parts = [self._contract(k, phi) for k, phi in enumerate(phis)]
        for _ in range(_SWEEPS):
            own, data, known = self._product(parts)
            self.factorisation.update(own @ weights, check=False)
            load = data @ rhs.space - (known @ weights).ravel() @ self.images.reshape(
                -1, self.space.shape[1]
            )
            mode = self.factorisation.solve(load)
            amplitude = float(np.linalg.norm(mode))
            if amplitude == 0:
                return 0.0
            mode /= amplitude
            image = np.array([term @ mode for term in self.terms])
            in_space = weights @ (image @ mode), rhs.space @ mode, (self.images @ mode) @ weights.T
            change = 0.0
            for k, table in enumerate(self.operator):
                own, data, known = self._product([in_space, *parts[:k], *parts[k + 1 :]])
                phi = data @ rhs.factors[k] - np.einsum(
                    "jp,jp->p", known.T @ self.factors[k], table
                )
                phi /= own @ table
                amplitude = float(np.linalg.norm(phi))
                if amplitude == 0:
                    return 0.0
                phi /= amplitude
                change = max(change, 2 - 2 * abs(phi @ phis[k]))
                phis[k], parts[k] = phi, self._contract(k, phi)
            if change < _SETTLED**2:
                break
        self.space = np.vstack([self.space, amplitude * mode])
        self.images = np.concatenate([self.images, amplitude * image[None]])
        self.factors = [np.vstack([old, phi]) for old, phi in zip(self.factors, phis, strict=True)]
        return amplitude

    def _contract(self, k: int, phi: Array) -> _Contraction:
        weighted = self.operator[k] * phi
        return weighted @ phi, self.rhs.factors[k] @ phi, self.factors[k] @ weighted.T

    def _product(self, parts: list[_Contraction]) -> _Contraction:
        count = len(self.weights)
        ones = np.ones(count), np.ones(len(self.rhs)), np.ones((len(self.space), count))
        own, data, known = (product(column) for column in zip(ones, *parts, strict=True))
        return own, data, known


def compress(tensor: Tensor, tol: float) -> Tensor:
    """Approximate a tensor with fewer modes, by greedy least-squares projection.

    Like enrichment, it stops with the first mode below ``tol`` times the first's amplitude.
    With one parameter this is the truncated SVD. The work is done in orthonormal bases of the
    modes, so the grids' sizes do not matter.
    """
    if len(tensor) < 2:
        return tensor
    bases, cores = zip(*map(_orthonormal, (tensor.space, *tensor.factors)), strict=True)
    rest = list(cores)  # the residual: the tensor's modes, then the new ones with a minus sign
    amplitudes: list[float] = []
    while len(amplitudes) < len(tensor):
        amplitude, mode = _dominant(rest)
        amplitudes.append(amplitude)
        mode[0] = -amplitude * mode[0]
        rest = [np.vstack([core, new]) for core, new in zip(rest, mode, strict=True)]
        if amplitude <= tol * amplitudes[0]:
            found = [-rest[0][len(tensor) :], *(core[len(tensor) :] for core in rest[1:])]
            space, *factors = (new @ basis for new, basis in zip(found, bases, strict=True))
            return Tensor(space, factors)
    return tensor


def _dominant(cores: list[Array]) -> tuple[float, list[Array]]:
    """The best rank-one approximation, by alternating least squares that start from each mode."""
    if len(cores) == 2:
        left, sizes, right = np.linalg.svd(cores[0].T @ cores[1])
        return float(sizes[0]), [left[:, 0], right[0]]
    modes = [(core / np.linalg.norm(core, axis=1, keepdims=True)).T for core in cores]
    overlaps = [core @ mode for core, mode in zip(cores, modes, strict=True)]
    amplitudes = np.zeros(len(cores[0]))
    for _ in range(60):
        before = amplitudes
        for k, core in enumerate(cores):
            mode = core.T @ product(overlaps[:k] + overlaps[k + 1 :])
            amplitudes = np.linalg.norm(mode, axis=0)
            modes[k] = mode / np.maximum(amplitudes, 1e-300)
            overlaps[k] = core @ modes[k]
        if abs(amplitudes.max() - before.max()) <= 1e-5 * amplitudes.max():
            break
    return float(amplitudes.max()), [mode[:, amplitudes.argmax()] for mode in modes]


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """``rows = core @ basis`` with orthonormal rows in ``basis``."""
    basis, core = np.linalg.qr(rows.T)
    return basis.T, core.T
