"""Checks that run before long work starts: regular operators, and enough memory."""

import os
from pathlib import Path

import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import TooLargeError
from ..separated.parameters import Box
from .equations import Equations
from .factorisation import Factorisation, singular
from .system import SeparatedSystem


def check_diagonal(system: SeparatedSystem) -> None:
    """Refuse a stiffness that vanishes or changes sign in the box. Factorises nothing."""
    box, theta = system.dofs.box, system.operator.coefficients
    if not system.shape[0]:
        return
    if not len(theta):
        raise singular(system, None, "is zero")
    relative = system.relative_diagonals

    def weakest(points: Array) -> int:
        # Advection can turn some of the diagonal negative, and the matrix is none the worse.
        ratios = theta(points) @ relative
        least = ratios.min(axis=1, initial=1.0)
        if least.min() < 1e-14 and not system.symmetric:
            least = ratios.max(axis=1)
        if least.min() < 1e-14:
            raise singular(system, points[least.argmin()], "vanishes or changes sign (is singular)")
        return int(least.argmin())

    rng = np.random.default_rng(0)
    weakest(np.vstack([box.corners(rng, 32, theta.used), box.sample(rng, 32)]))
    for k in theta.used:
        low, high = box.low[k], box.high[k]
        for _ in range(8):  # close in on a zero that is touched but not crossed
            points = np.repeat(box.centre, 33, axis=0)
            points[:, k] = np.linspace(low, high, 33)
            at = weakest(points)
            if at in (0, 32):
                break
            low, high = points[at - 1, k], points[at + 1, k]
    if (
        not (theta(box.centre)[0] @ system.interior.diagonals).all()
        and not system.rows_in_use.all()
    ):
        raise singular(system, None, "is singular, as when no integral of a covers some cells")


def check_mass(equations: Equations, who: str) -> None:
    """Refuse a mass matrix that is not positive on the unknowns, somewhere in the box."""
    if equations.mass is None:
        return
    box, rng = Box(equations.parameters), np.random.default_rng(0)
    theta, free = equations.mass.coefficients, ~equations.constrained
    points = np.vstack([box.centre, box.corners(rng, 32, theta.used), box.sample(rng, 16)])
    for point, coefficients in zip(points, theta(points), strict=True):
        diagonal = (coefficients @ equations.mass_matrix.diagonals)[free]
        if not (diagonal > 1e-18 * largest(diagonal)).all():
            where = f" at {box.describe(point, theta.used)}" if len(theta.used) else ""
            raise ValueError(
                f"{who}: mass is not positive{where}; every cell needs a positive capacity, as in "
                "rho_c * u * v * dx"
            )


def check_corners(factorisation: Factorisation) -> None:
    """Refuse an operator that is singular at a corner of the box, or between two corners."""
    box, theta = factorisation.system.dofs.box, factorisation.system.operator.coefficients
    for point in box.corners(np.random.default_rng(0), 8, theta.used):
        factorisation.update(theta(point[None])[0], point)


def available_memory() -> int:
    """The bytes that this process may use: the machine's, a container's or a ulimit's."""
    if not hasattr(os, "sysconf"):  # Windows, which has no module resource either
        return 2**62
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than there are."""
    available = available_memory()
    if needed > available:
        raise TooLargeError(
            f"training {what} needs about {needed / 1e9:,.1f} GB of memory, but there are "
            f"{available / 1e9:,.1f} GB; {remedy}"
        )
