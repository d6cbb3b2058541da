"""Lagrange elements, defined by their reference points alone."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array


@dataclass(frozen=True, eq=False)
class Element:
    """P_k on the unit simplex or Q_k on the unit cube.

    Attributes:
        simplex: Which of the two.
        degree: k.
        points: Where each basis function is 1, ``(functions, tdim)``.
    """

    simplex: bool
    degree: int
    points: Array

    @property
    def dim(self) -> int:
        """The dimension of the reference cell."""
        return self.points.shape[1]

    def values(self, reference: Array) -> Array:
        """The basis at ``(n, tdim)`` reference points, shape ``(n, functions)``."""
        return self._monomials(reference, self._powers) @ self._inverse

    @classmethod
    def equispaced(cls, simplex: bool, degree: int, dim: int) -> "Element":
        """That whose points form a regular lattice."""
        return cls(simplex, degree, _exponents(simplex, degree, dim) / degree)

    def slopes(self, reference: Array) -> Array:
        """Its derivatives, shape ``(n, tdim, functions)``."""
        return np.stack([self._derivative(reference, [d]) for d in range(self.dim)], axis=1)

    def curvatures(self, reference: Array) -> Array:
        """Its second derivatives, shape ``(n, tdim, tdim, functions)``."""
        pairs = itertools.product(range(self.dim), repeat=2)
        flat = np.stack([self._derivative(reference, list(axes)) for axes in pairs], axis=1)
        return flat.reshape(len(reference), self.dim, self.dim, len(self.points))

    def _derivative(self, reference: Array, axes: list[int]) -> Array:
        powers, factors = self._powers.copy(), np.ones(len(self._powers))
        for axis in axes:
            factors *= 2 * powers[:, axis]  # the monomials are in 2 x - 1
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        return factors * self._monomials(reference, powers) @ self._inverse

    def outside(self, reference: Array) -> Array:
        """How far each point lies outside the reference cell; negative inside."""
        upper = reference.sum(axis=1) if self.simplex else reference.max(axis=1)
        return np.maximum(upper - 1, -reference.min(axis=1))

    @cached_property
    def pieces(self) -> Array:
        """The cell cut into linear cells of its own shape; cubes list their corners x first."""
        if not self.simplex or self.dim == 1:
            steps = np.column_stack(
                [np.unique(axis.round(9), return_inverse=True)[1] for axis in self.points.T]
            )
            number = {tuple(step): i for i, step in enumerate(steps.tolist())}
            corners = np.array(list(itertools.product((0, 1), repeat=self.dim)))[:, ::-1]
            origins = itertools.product(range(self.degree), repeat=self.dim)
            return np.array([[number[tuple(c)] for c in (corners + o).tolist()] for o in origins])
        return self._freudenthal()

    def _freudenthal(self) -> Array:
        """Freudenthal's cut of a simplex. It is the regular one on every face, so cells conform."""
        from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

        # Warped points stand for the nearest points of the regular lattice.
        gaps = np.linalg.norm(self._powers[:, None] / self.degree - self.points, axis=2)
        # In the coordinates z <= y + z <= x + y + z, a piece is a walk of one step along each axis.
        corners = np.cumsum(self._powers[:, ::-1], axis=1).tolist()
        number = dict(zip(map(tuple, corners), linear_sum_assignment(gaps)[1], strict=True))
        pieces = []
        for start, steps in itertools.product(
            corners, itertools.permutations(np.eye(self.dim, dtype=int))
        ):
            walk = [tuple(corner) for corner in np.cumsum([start, *steps], axis=0).tolist()]
            if all(corner in number for corner in walk):
                pieces.append([number[corner] for corner in walk])
        return np.array(pieces)

    @cached_property
    def _powers(self) -> Array:
        return _exponents(self.simplex, self.degree, self.dim)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._monomials(self.points, self._powers))

    def _monomials(self, reference: Array, powers: Array) -> Array:
        monomials = np.ones((len(reference), len(powers)))
        for axis, power in zip(reference.T, powers.T, strict=True):
            monomials *= np.vander(2 * axis - 1, self.degree + 1, increasing=True)[:, power]
        return monomials


def _exponents(simplex: bool, degree: int, dim: int) -> Array:
    powers = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
    return powers[powers.sum(axis=1) <= degree] if simplex else powers
