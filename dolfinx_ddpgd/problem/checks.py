"""Checks that run before long work starts: regular operators, and enough memory."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import TooLargeError
from ..separated.parameters import Box
from .equations import Equations
from .factorisation import Factorisation, singular
from .system import SeparatedSystem

# A diagonal entry that has fallen to this share of its value at the box's centre is round-off.
_VANISHED = 1e-14
# A parameter's range is scanned at so many points, and then the two steps around the weakest.
_SCAN_POINTS = 33
# Each scan is 16 times finer than the last, so these resolve 1e-10 of the range.
_SCANS = 8
# Capacities and cell sizes may differ widely, so only a smaller share of the largest counts as 0.
_NO_MASS = 1e-18
# Where cgroups of version 2 and of version 1 state a container's limit.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_UNLIMITED = 2**62


def check_diagonal(system: SeparatedSystem) -> None:
    """Refuse a stiffness that vanishes or changes sign in the box. Factorises nothing.

    Collective, if the system's rows are divided among ranks.
    """
    if not len(system.dofs.free):
        return
    if not len(system.operator):
        raise singular(system, None, "is zero")
    box = system.dofs.box
    varied = system.operator.coefficients.used
    rng = np.random.default_rng(0)
    points = np.vstack([box.corners(rng, 32, varied), box.sample(rng, 32)])
    _require_stiffness(system, points)
    for parameter in varied:
        _scan_for_zero(system, parameter)
    if not system.central_diagonal.all() and not system.rows_in_use.all():
        raise singular(system, None, "is singular, as when no integral of a covers some cells")


def _require_stiffness(system: SeparatedSystem, points: Array) -> Array:
    """Refuse a diagonal that has vanished at any of these points.

    Returns:
        For each point, the least ratio of a diagonal entry to its value at the box's centre,
        capped at 1. If an unsymmetric matrix fails by that measure, the largest ratio instead.
    """
    ratios = system.operator.coefficients(points) @ system.relative_diagonals
    stiffness = ratios.min(axis=1, initial=1.0)
    if stiffness.min() < _VANISHED and not system.symmetric:
        # Advection can turn some of the diagonal negative, and the matrix is none the worse.
        # So only a diagonal that vanishes as a whole is refused.
        stiffness = ratios.max(axis=1)
    if stiffness.min() < _VANISHED:
        weakest = points[stiffness.argmin()]
        raise singular(system, weakest, "vanishes or changes sign (is singular)")
    return stiffness


def _scan_for_zero(system: SeparatedSystem, parameter: int) -> None:
    """Close in on a zero that the diagonal touches but does not cross, along one parameter."""
    box = system.dofs.box
    low = box.low[parameter]
    high = box.high[parameter]
    points = np.repeat(box.centre, _SCAN_POINTS, axis=0)
    for _ in range(_SCANS):
        values = np.linspace(low, high, _SCAN_POINTS)
        points[:, parameter] = values
        weakest = _require_stiffness(system, points).argmin()
        if weakest in (0, _SCAN_POINTS - 1):
            return
        low = values[weakest - 1]
        high = values[weakest + 1]


def check_mass(equations: Equations, who: str) -> None:
    """Refuse a mass matrix that is not positive on the unknowns, somewhere in the box.

    Collective, if the rows are divided among ranks. The message opens with ``who``.
    """
    if equations.mass is None:
        return
    box = Box(equations.parameters)
    coefficients = equations.mass.coefficients
    varied = coefficients.used
    free = ~equations.constrained
    rng = np.random.default_rng(0)
    points = np.vstack([box.centre, box.corners(rng, 32, varied), box.sample(rng, 16)])
    for point, theta in zip(points, coefficients(points), strict=True):
        diagonal = (theta @ equations.mass_matrix.diagonals)[free]
        if not (diagonal > _NO_MASS * largest(diagonal)).all():
            where = f" at {box.describe(point, varied)}" if len(varied) else ""
            raise ValueError(
                f"{who}: mass is not positive{where}; every cell needs a positive capacity, as in "
                "rho_c * u * v * dx"
            )


def check_corners(factorisation: Factorisation) -> None:
    """Refuse an operator that is singular at a corner of the box.

    A watchful factorisation also refuses a symmetric one whose inertia differs between two corners.
    """
    system = factorisation.system
    coefficients = system.operator.coefficients
    corners = system.dofs.box.corners(np.random.default_rng(0), 8, coefficients.used)
    for corner in corners:
        theta = coefficients(corner[None])[0]
        factorisation.update(theta, corner)


def available_memory() -> int:
    """The bytes that this process may use: the machine's, a container's or a ulimit's."""
    if not hasattr(os, "sysconf"):  # Windows, which has no module resource either
        return _UNLIMITED
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    limits = [physical, address_space]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)  # a ulimit of -1 is none


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse to train ``what`` if that needs more bytes than there are."""
    available = available_memory()
    if needed > available:
        raise TooLargeError(
            f"training {what} needs about {needed / 1e9:,.1f} GB of memory, but there are "
            f"{available / 1e9:,.1f} GB; {remedy}"
        )
