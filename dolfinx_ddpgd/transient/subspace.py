"""The few combinations of a large reduced system's unknowns that one run excites.

The modes of training serve all parameter values and all inputs. A run has one operator and few
inputs, so a rational Krylov space of some dozens of vectors holds it. That costs a few Cholesky
factorisations, where the eigenvectors of all unknowns cost as much as fifty.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ..base.arrays import Array

_BAND = 300  # the ratio of the times that one shift serves
_SHIFT = 6.0  # times the rate of a band's middle, which was fastest for heat in 2D and 3D
_TIMES = 9  # at which a band is checked
_ROUND = 4  # substitutions between two checks
_LARGEST_SHARE = 0.4  # of the unknowns, beyond which a subspace saves nothing


class Band(NamedTuple):
    """A shift, and some rising times from the range that it serves."""

    shift: float
    times: Array


def bands(time_scales: tuple[float, float]) -> Iterator[Band]:
    """Those that cover the time scales, the slowest first."""
    shortest, longest = time_scales
    count = max(math.ceil(math.log(longest / shortest, _BAND)), 1)
    for late, early in itertools.pairwise(np.geomspace(longest, shortest, count + 1)):
        yield Band(_SHIFT / math.sqrt(early * late), np.geomspace(early, late, _TIMES))


def excited_subspace(
    mass: Array,
    stiffness: Array,
    loads: Array,
    stored: Array,
    time_scales: tuple[float, float],
    tol: float,
) -> Array | None:
    """Orthonormal rows that hold the responses of a symmetric system; None if few will not do.

    Args:
        mass: M.
        stiffness: A.
        loads: Right-hand sides that are switched on, as rows.
        stored: Values of ``M z`` that decay, as rows.
        time_scales: Over which the responses must be right.
        tol: Their relative error in the 2-norm.
    """
    space, block = _Space(mass, stiffness, loads, stored), np.vstack([loads, stored])
    try:
        for band in bands(time_scales):
            shifted = (stiffness + band.shift * mass).T
            factor, failed = lapack.dpotrf(shifted, lower=1, clean=0, overwrite_a=1)
            if failed:
                return None
            before = space.responses(band)
            while len(block):
                if len(space) + _ROUND * len(block) > _LARGEST_SHARE * len(mass):
                    return None
                for _ in range(_ROUND):
                    block = space.add([_substituted(factor, row) for row in block])
                after = space.responses(band)
                if _change(before, after) <= tol:
                    break
                before = after
    except np.linalg.LinAlgError:
        return None
    return space.basis


def _substituted(factor: Array, rhs: Array) -> Array:
    return blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=1), lower=1, trans=1)


def _change(before: Array, after: Array) -> float:
    """The largest change of a response after time 0, relative to what it has reached by then."""
    change = after.copy()
    change[:, :, : before.shape[2]] -= before
    reached = np.maximum.accumulate(np.linalg.norm(after, axis=2), axis=1)
    return float((np.linalg.norm(change, axis=2) / np.maximum(reached, 1e-300))[:, 1:].max())


class _Space:
    """An orthonormal basis while it grows, with M and A applied to it."""

    def __init__(self, mass: Array, stiffness: Array, loads: Array, stored: Array) -> None:
        self._mass, self._stiffness, self._loads, self._stored = mass, stiffness, loads, stored
        room = int(_LARGEST_SHARE * len(mass)), len(mass)
        self._vectors, self._by_mass, self._by_stiffness = (np.empty(room) for _ in range(3))
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def basis(self) -> Array:
        return self._vectors[: self._size]

    def add(self, vectors: list[Array]) -> Array:
        """Take what is new in each vector, and return M times that."""
        old = self._size
        for vector in vectors:
            basis, length = self.basis, math.sqrt(vector @ vector)
            vector -= (basis @ vector) @ basis
            vector -= (basis @ vector) @ basis  # the first pass leaves its round-off
            if (left := math.sqrt(vector @ vector)) > 1e-13 * length:
                self._vectors[self._size] = new = vector / left
                self._by_mass[self._size] = blas.dsymv(1.0, self._mass.T, new)
                self._by_stiffness[self._size] = blas.dsymv(1.0, self._stiffness.T, new)
                self._size += 1
        return self._by_mass[old : self._size]

    def responses(self, band: Band) -> Array:
        """At time 0 and the band's times, in this basis: ``(cases, times, vectors)``."""
        basis, times = self.basis, np.append(0.0, band.times)
        if not len(basis):
            return np.zeros((len(self._loads) + len(self._stored), len(times), 0))
        mass = self._by_mass[: self._size] @ basis.T
        shifted = self._by_stiffness[: self._size] @ basis.T + band.shift * mass
        # Each mode then has the mass `capacity`, and the stiffness 1 - shift * capacity.
        capacity, modes = scipy.linalg.eigh(mass, shifted, check_finite=False)
        capacity = np.maximum(capacity, 1e-16 * capacity[-1])
        rates = np.maximum(1 / capacity - band.shift, 1e-16 * band.shift)
        exponents = -times[:, None] * rates
        rising = (self._loads @ basis.T @ modes)[:, None] * (-np.expm1(exponents) / rates)
        decaying = (self._stored @ basis.T @ modes)[:, None] * np.exp(exponents)
        return (np.concatenate([rising, decaying]) / capacity) @ modes.T
