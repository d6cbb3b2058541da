"""Lagrange elements, defined by their reference points alone."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array

# Coordinates of reference points that agree to so many decimals are the same.
_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Element:
    """P_k on the unit simplex or Q_k on the unit cube.

    The basis is held as combinations of monomials in ``2 x - 1``, which are better conditioned on
    [0, 1] than those in x.

    Attributes:
        simplex: Whether the cell is a simplex.
        degree: The polynomial degree k.
        points: Where each basis function is 1, ``(functions, tdim)``.
    """

    simplex: bool
    degree: int
    points: Array

    @classmethod
    def equispaced(cls, simplex: bool, degree: int, dim: int) -> "Element":
        """The element whose points form a regular lattice."""
        return cls(simplex, degree, _lattice(simplex, degree, dim) / degree)

    @property
    def dim(self) -> int:
        """The dimension of the reference cell."""
        return self.points.shape[1]

    # The basis.

    def values(self, reference: Array) -> Array:
        """The basis at ``(n, tdim)`` reference points, shape ``(n, functions)``."""
        return self._monomials(reference, self._exponents) @ self._basis_in_monomials

    def slopes(self, reference: Array) -> Array:
        """The first derivatives of the basis, shape ``(n, tdim, functions)``."""
        derivatives = [self._derivative(reference, [axis]) for axis in range(self.dim)]
        return np.stack(derivatives, axis=1)

    def curvatures(self, reference: Array) -> Array:
        """The second derivatives of the basis, shape ``(n, tdim, tdim, functions)``."""
        pairs_of_axes = itertools.product(range(self.dim), repeat=2)
        derivatives = [self._derivative(reference, axes) for axes in pairs_of_axes]
        shape = (len(reference), self.dim, self.dim, len(self.points))
        return np.stack(derivatives, axis=1).reshape(shape)

    def _derivative(self, reference: Array, axes: Sequence[int]) -> Array:
        """The basis, differentiated along each of these axes in turn, shape ``(n, functions)``."""
        exponents = self._exponents.copy()
        factors = np.ones(len(exponents))
        for axis in axes:
            # The derivative of (2 x - 1)^p is 2 p (2 x - 1)^(p - 1).
            factors *= 2 * exponents[:, axis]
            exponents[:, axis] = np.maximum(exponents[:, axis] - 1, 0)
        return (factors * self._monomials(reference, exponents)) @ self._basis_in_monomials

    def _monomials(self, reference: Array, exponents: Array) -> Array:
        """The monomials with these exponents at reference points, shape ``(n, monomials)``."""
        monomials = np.ones((len(reference), len(exponents)))
        for x, exponents_of_x in zip(reference.T, exponents.T, strict=True):
            powers = np.vander(2 * x - 1, self.degree + 1, increasing=True)
            monomials *= powers[:, exponents_of_x]
        return monomials

    @cached_property
    def _exponents(self) -> Array:
        """The exponents of the monomials that span the element, ``(functions, tdim)``."""
        return _lattice(self.simplex, self.degree, self.dim)

    @cached_property
    def _basis_in_monomials(self) -> Array:
        """The inverse of the Vandermonde matrix. Each column is a basis function."""
        return np.linalg.inv(self._monomials(self.points, self._exponents))

    # The reference cell.

    def outside(self, reference: Array) -> Array:
        """How far each point lies outside the reference cell; negative inside."""
        upper = reference.sum(axis=1) if self.simplex else reference.max(axis=1)
        return np.maximum(upper - 1, -reference.min(axis=1))

    @cached_property
    def facets(self) -> Array:
        """The element's points on each facet of the cell, ``(facets, points of a facet)``."""
        # Each of these functions of the points vanishes on one facet.
        levels = list(self.points.T)
        if self.simplex:
            levels.append(self.points.sum(axis=1) - 1)
        else:
            levels.extend(self.points.T - 1)
        return np.array([np.flatnonzero(np.abs(level) < 10.0**-_DECIMALS) for level in levels])

    @cached_property
    def pieces(self) -> Array:
        """The cell cut into linear cells of its own shape, ``(pieces, corners)``.

        The corners are points of the element. Those of a cube are listed with x running fastest.
        """
        if self.simplex and self.dim > 1:
            return self._simplex_pieces()
        return self._cube_pieces()

    def _cube_pieces(self) -> Array:
        """The cubes between neighbouring points, which need not be evenly spaced."""
        lattice = np.empty(self.points.shape, np.int64)
        for axis, coordinates in enumerate(self.points.T):
            _, ranks = np.unique(coordinates.round(_DECIMALS), return_inverse=True)
            lattice[:, axis] = ranks
        point_at = {tuple(site): point for point, site in enumerate(lattice.tolist())}

        unit_cube = _lattice(simplex=False, degree=1, dim=self.dim)[:, ::-1]
        pieces = []
        for origin in itertools.product(range(self.degree), repeat=self.dim):
            corners = (unit_cube + origin).tolist()
            pieces.append([point_at[tuple(corner)] for corner in corners])
        return np.array(pieces)

    def _simplex_pieces(self) -> Array:
        """Freudenthal's cut of a simplex. It is the regular one on every face, so cells conform."""
        from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

        # Warped points stand for the nearest sites of the regular lattice.
        lattice = _lattice(self.simplex, self.degree, self.dim)
        distances = np.linalg.norm(lattice[:, None] / self.degree - self.points, axis=2)
        _, point_of_site = linear_sum_assignment(distances)

        # In the coordinates z <= y + z <= x + y + z, a piece is a walk of one step along each axis.
        sites = np.cumsum(lattice[:, ::-1], axis=1).tolist()
        point_at = dict(zip(map(tuple, sites), point_of_site, strict=True))
        unit_steps = np.eye(self.dim, dtype=int)
        pieces = []
        for start in sites:
            for steps in itertools.permutations(unit_steps):
                walk = np.cumsum([start, *steps], axis=0).tolist()
                corners = [point_at.get(tuple(site)) for site in walk]
                if None not in corners:
                    pieces.append(corners)
        return np.array(pieces)


def _lattice(simplex: bool, degree: int, dim: int) -> Array:
    """The points with whole coordinates in the reference cell, enlarged ``degree`` times."""
    sites = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
    if simplex:
        return sites[sites.sum(axis=1) <= degree]
    return sites
