"""The spatial modes of block PGD: in full, or compactly where they have a low rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Sparse
from ...linalg.pod import new_directions
from ...problem.factorisation import Factorisation
from ...problem.system import SeparatedSystem
from .galerkin import Galerkin

_SKETCH = 8  # random interface values by which each mode is tried in one round
_COLUMNS = 64  # right-hand sides at a time


@dataclass(frozen=True, eq=False)
class BlockBasis:
    """``X(mu) = sum_m modes[m] phi_m(mu)``.

    Attributes:
        modes: Shape ``(M, columns, free)``.
        galerkin: Gives phi. If it has one unknown fewer than there are modes, ``phi_0 = 1``.
        working: The unknowns that a solve uses. The others serve the error estimate.
        amplitudes: The largest ``|phi_m|`` that training met.
    """

    modes: Array
    galerkin: Galerkin
    working: int
    amplitudes: Array

    @cached_property
    def system(self) -> Galerkin:
        """The projected system of the working modes."""
        return self.galerkin.leading(self.working)

    @property
    def used(self) -> Array:
        """The working modes."""
        return self.modes[: self.working + len(self.modes) - len(self.galerkin)]

    @property
    def nbytes(self) -> int:
        """The size of the modes in a file."""
        return self.modes.nbytes

    def on_rows(self, rows: Sparse) -> Array:
        """Functionals of the working modes, shape ``(M, columns, rows)``."""
        return restricted(self.used, rows)


@dataclass(frozen=True, eq=False)
class CentreResponse:
    """The first mode, ``A^-1 B`` at the centre of the box.

    It has full rank, so a file holds the sparse matrices from which one factorisation gives it.
    """

    system: SeparatedSystem

    @cached_property
    def mode(self) -> Array:
        """Shape ``(columns, free)``."""
        system = self.system
        theta = system.operator.coefficients(system.dofs.box.centre)[0]
        factorisation = Factorisation(system, many=True)
        factorisation.update(theta, check=False)
        traces, mode = Sparse(system.boundary.at(theta).T), np.empty(system.shape[::-1])
        for start in range(0, len(mode), _COLUMNS):
            some = slice(start, start + _COLUMNS)
            mode[some] = factorisation.solve_many(traces[some].toarray())
        return mode


@dataclass(frozen=True, eq=False)
class CompactBasis:
    """The same as a ``BlockBasis``, whose later modes are ``weights[m] @ vectors``.

    Only smooth interface values reach parameters that lie deep in a part, so few vectors do.

    Attributes:
        centre: The first mode.
        weights: ``(M - 1, columns, K)``.
        vectors: ``(K, free)``.
        galerkin: See ``BlockBasis``.
        working: Likewise.
        amplitudes: Likewise.
    """

    centre: CentreResponse
    weights: Array
    vectors: Array
    galerkin: Galerkin
    working: int
    amplitudes: Array

    @cached_property
    def system(self) -> Galerkin:
        """The projected system of the working modes."""
        return self.galerkin.leading(self.working)

    @property
    def nbytes(self) -> int:
        """The size of the modes in a file."""
        return self.weights.nbytes + self.vectors.nbytes

    def on_rows(self, rows: Sparse) -> Array:
        """Functionals of the working modes, shape ``(M, columns, rows)``."""
        later = self.weights[: self.working] @ restricted(self.vectors, rows)
        return np.concatenate([restricted(self.centre.mode, rows)[None], later])


def restricted(modes: Array, rows: Sparse) -> Array:
    """``modes @ rows.T`` along the last axis, touching only the entries that ``rows`` reads."""
    read = np.unique(rows.indices)
    flat = modes[..., read].reshape(int(np.prod(modes.shape[:-1])), len(read))
    return (rows[:, read] @ flat.T).T.reshape(*modes.shape[:-1], rows.shape[0])


def common_range(basis: BlockBasis, negligible: float) -> Array | None:
    """Orthonormal vectors that hold all modes but the first; None if they would be many.

    A randomised range finder. A projection on them keeps a mode's null space, so constants and
    rigid motions are still reproduced exactly.
    """
    later, (_, columns, size) = basis.modes[1:], basis.modes.shape
    rng, vectors = np.random.default_rng(0), np.zeros((0, size))
    # The worst interface values of at most 1 give about sqrt(columns) times what random ones do.
    scales = basis.amplitudes[1:, None, None] * np.sqrt(columns)
    while 3 * len(vectors) <= len(later) * columns:
        sketches = (scales * rng.standard_normal((len(later), _SKETCH, columns))) @ later
        sketches = sketches.reshape(-1, size)
        round_off = 1e-14 * np.abs(sketches).max(initial=0.0)
        rest = sketches - (sketches @ vectors.T) @ vectors
        new = new_directions(vectors, rest, max(negligible, round_off))
        if not len(new):
            return vectors
        vectors = np.vstack([vectors, new])
    return None
