"""The paper's separated solver: rank-one enrichment by alternating directions, and compression."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .._arrays import Array
from .._errors import ConvergenceError
from .factorisation import Factorisation

_SWEEPS, _SETTLED = 25, 0.1  # of the alternating directions; later modes mend what is left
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


def enrich(
    factorisation: Factorisation, operator: Sequence[Array], rhs: Tensor, tol: float
) -> Tensor:
    """Solve ``A(mu) u(mu) = rhs(mu)`` on the collocation grids, one rank-one mode at a time.

    Enrichment stops with the first mode whose amplitude is below ``tol`` times the first's.

    Args:
        factorisation: Of the system whose terms ``A_q`` make the operator.
        operator: For each dimension, its factor of each of the operator's J products,
            ``(J, points)``. The system's weights take products to terms.
        rhs: The right-hand side.
        tol: The enrichment threshold.
    """
    system = factorisation.system
    terms, weights = system.interior_terms, system.operator.coefficients.weights
    size = rhs.space.shape[1]
    space, images = np.zeros((0, size)), np.zeros((0, len(terms), size))
    factors = [np.zeros((0, table.shape[1])) for table in operator]
    # A ramp, since a constant is orthogonal to data that is odd in a parameter.
    start = [_unit(np.linspace(0.5, 1.5, table.shape[1])) for table in operator]

    def contract(k: int, phi: Array) -> tuple[Array, Array, Array]:
        """``phi`` against dimension k of the new mode, of the data and of the known modes."""
        weighted = operator[k] * phi
        return weighted @ phi, rhs.factors[k] @ phi, factors[k] @ weighted.T

    def product(parts: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
        ones = np.ones(len(weights)), np.ones(len(rhs)), np.ones((len(space), len(weights)))
        own, data, known = (prod([one, *rest]) for one, *rest in zip(ones, *parts, strict=True))
        return own, data, known

    while len(space) < _MOST_MODES:
        phis = list(start)
        parts = [contract(k, phi) for k, phi in enumerate(phis)]
        for _ in range(_SWEEPS):
            own, data, known = product(parts)
            factorisation.update(own @ weights, check=False)
            mode = factorisation.solve(data @ rhs.space - np.tensordot(known @ weights, images))
            amplitude = float(np.linalg.norm(mode))
            if amplitude == 0:
                return Tensor(space, factors)
            mode /= amplitude
            image = np.array([term @ mode for term in terms])
            in_space = weights @ (image @ mode), rhs.space @ mode, (images @ mode) @ weights.T
            change = 0.0
            for k, table in enumerate(operator):
                own, data, known = product([in_space, *parts[:k], *parts[k + 1 :]])
                phi = data @ rhs.factors[k] - np.einsum("jp,jp->p", known.T @ factors[k], table)
                phi /= own @ table
                amplitude = float(np.linalg.norm(phi))
                if amplitude == 0:
                    return Tensor(space, factors)
                phi /= amplitude
                change = max(change, 2 - 2 * abs(phi @ phis[k]))
                phis[k], parts[k] = phi, contract(k, phi)
            if change < _SETTLED**2:
                break
        if not np.isfinite(amplitude):
            break
        space = np.vstack([space, amplitude * mode])
        images = np.concatenate([images, amplitude * image[None]])
        factors = [np.vstack([old, phi]) for old, phi in zip(factors, phis, strict=True)]
        if not operator or amplitude < tol * np.linalg.norm(space[0]):
            return Tensor(space, factors)
    raise ConvergenceError(
        f'training "{system.dofs.name}" did not converge: after {len(space)} modes the amplitudes '
        f"are still above enrichment_tol={tol:g}; raise it, or use the default method"
    )


def compress(tensor: Tensor, tol: float, weights: Sequence[Array]) -> Tensor:
    """Approximate a tensor with fewer modes, by greedy least-squares projection.

    Like enrichment, it stops with the first mode below ``tol`` times the first's amplitude.
    With one parameter this is the
    truncated SVD. The work is done in orthonormal bases of the modes, so the grids' sizes do
    not matter. ``weights`` are those of each grid's points in the least squares.
    """
    if len(tensor) < 2:
        return tensor
    roots = [np.sqrt(w) for w in weights]
    weighted = (f * root for f, root in zip(tensor.factors, roots, strict=True))
    bases, cores = zip(*map(_orthonormal, (tensor.space, *weighted)), strict=True)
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
            return Tensor(space, [f / root for f, root in zip(factors, roots, strict=True)])
    return tensor


def _dominant(cores: list[Array]) -> tuple[float, list[Array]]:
    """The best rank-one approximation, by alternating least squares from several starts."""
    if len(cores) == 2:
        left, sizes, right = np.linalg.svd(cores[0].T @ cores[1])
        return float(sizes[0]), [left[:, 0], right[0]]
    rng = np.random.default_rng(0)
    modes = [rng.standard_normal((core.shape[1], 6)) for core in cores]
    overlaps = [core @ mode for core, mode in zip(cores, modes, strict=True)]
    amplitudes = np.zeros(6)
    for _ in range(60):
        before = amplitudes
        for k, core in enumerate(cores):
            mode = core.T @ prod(overlaps[:k] + overlaps[k + 1 :])
            amplitudes = np.linalg.norm(mode, axis=0)
            modes[k] = mode / np.maximum(amplitudes, 1e-300)
            overlaps[k] = core @ modes[k]
        if abs(amplitudes.max() - before.max()) <= 1e-7 * amplitudes.max():
            break
    return float(amplitudes.max()), [mode[:, amplitudes.argmax()] for mode in modes]


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """``rows = core @ basis`` with orthonormal rows in ``basis``."""
    basis, core = np.linalg.qr(rows.T)
    return basis.T, core.T


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)
