"""The trained solution of a block problem: in full, or compactly where its modes have low rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Sparse
from ...problem.factorisation import Factorisation
from ...problem.system import SeparatedSystem
from ..functionals import restricted
from .galerkin import Galerkin

# Unit traces that are solved for at a time, so that their dense right-hand sides stay small.
_TRACES_AT_A_TIME = 64


@dataclass(frozen=True, eq=False)
class BlockBasis:
    """``X(mu) = sum_m modes[m] phi_m(mu)``.

    Attributes:
        modes: The spatial modes, shape ``(M, rows, free)``. The interface problem has a row for
            each unit trace, and the data problem has one.
        galerkin: Gives phi. If it has one unknown fewer than there are modes, the first mode is
            the fixed W_0, whose phi is 1.
        working: How many of those unknowns a solve uses. The spare ones serve the error estimate.
        amplitudes: The largest ``|phi_m|`` that training met, shape ``(M,)``.
    """

    modes: Array
    galerkin: Galerkin
    working: int
    amplitudes: Array

    @cached_property
    def working_galerkin(self) -> Galerkin:
        """The Galerkin system of the working modes."""
        return self.galerkin.leading(self.working)

    @property
    def working_modes(self) -> Array:
        """The spatial modes that a solve uses, the fixed one included."""
        fixed_count = len(self.modes) - len(self.galerkin)
        return self.modes[: fixed_count + self.working]

    @property
    def nbytes(self) -> int:
        """The size of the modes in a file."""
        return self.modes.nbytes

    def restricted(self, functionals: Sparse) -> Array:
        """The values of r functionals on the working modes, shape ``(M, rows, r)``."""
        return restricted(self.working_modes, functionals)


@dataclass(frozen=True, eq=False)
class CentreResponse:
    """The fixed mode W_0, which is ``A^-1 B`` at the centre of the box.

    It has full rank, so a file holds the sparse matrices from which one factorisation gives it.
    """

    system: SeparatedSystem

    @classmethod
    def with_known_mode(cls, system: SeparatedSystem, mode: Array) -> "CentreResponse":
        """The response of a system whose W_0 has been computed already."""
        response = cls(system)
        vars(response)["mode"] = mode  # where the cached property looks first
        return response

    @cached_property
    def mode(self) -> Array:
        """The solution for each unit trace, shape ``(c, free)``."""
        system = self.system
        theta = system.operator.coefficients(system.dofs.box.centre)[0]
        factorisation = Factorisation(system, many=True)
        factorisation.update(theta, check=False)
        right_hand_sides = Sparse(system.boundary.at(theta).T)
        mode = np.empty(right_hand_sides.shape)
        for start in range(0, len(mode), _TRACES_AT_A_TIME):
            rows = slice(start, start + _TRACES_AT_A_TIME)
            mode[rows] = factorisation.solve_many(right_hand_sides[rows].toarray())
        return mode


@dataclass(frozen=True, eq=False)
class CompactBasis:
    """The solution of an interface problem whose modes after W_0 are ``weights[m] @ vectors``.

    Only smooth interface values reach parameters that lie deep in a part, so few vectors do.

    Attributes:
        centre: The fixed mode W_0.
        weights: Shape ``(M - 1, c, K)``.
        vectors: The K spatial vectors that all later modes share, shape ``(K, free)``.
        galerkin: Gives phi of the later modes.
        working: How many of the later modes a solve uses. The spare ones serve the error estimate.
        amplitudes: The largest ``|phi_m|`` that training met, shape ``(M,)``.
    """

    centre: CentreResponse
    weights: Array
    vectors: Array
    galerkin: Galerkin
    working: int
    amplitudes: Array

    @cached_property
    def working_galerkin(self) -> Galerkin:
        """The Galerkin system of the working modes."""
        return self.galerkin.leading(self.working)

    @property
    def working_weights(self) -> Array:
        """The weights of the later modes that a solve uses."""
        return self.weights[: self.working]

    @property
    def nbytes(self) -> int:
        """The size of the modes in a file."""
        return self.weights.nbytes + self.vectors.nbytes

    def restricted(self, functionals: Sparse) -> Array:
        """The values of r functionals on the working modes, shape ``(M, c, r)``."""
        of_later_modes = self.working_weights @ restricted(self.vectors, functionals)
        of_fixed_mode = restricted(self.centre.mode, functionals)
        return np.concatenate([of_fixed_mode[None], of_later_modes])
