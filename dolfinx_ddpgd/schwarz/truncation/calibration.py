"""How many port modes, and how tight a GMRES, a structure needs for its tolerance.

A long or a stiff structure amplifies what each port loses. So both are tried on the structure
itself, against a much finer truncation.
"""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import ConvergenceError
from ...base.parallel import broadcast, collective_errors, one_thread
from ...pgd.block.modes import BlockModes
from ..interface.distribution import Distribution
from ..structure.structure import Structure
from .elements import Maps, Projection
from .modes import reduce_ports
from .solver import TruncatedSolver
from .traces import WholeTraces

_SHARE = 0.25  # of tol, for the truncation and for GMRES each
_FINEST = 1e-13  # of truncations and of GMRES
_WORTHWHILE = 0.6  # share of the interface dofs above which reducing them does not pay
_WIDEST = 3000  # interface dofs of a part above which finding the modes would take minutes


def truncated_solver(distribution: Distribution) -> TruncatedSolver | None:
    """The solver with reduced ports; None if the structure keeps its unit traces. Collective."""
    structure = distribution.structure
    if not _is_reducible(structure) or structure.truncation[:1] == (0.0,):
        return None
    with one_thread():
        return _calibrated(distribution)


def truncation_of(solver: TruncatedSolver | None) -> tuple[float, float]:
    """What a structure keeps, so that the trials need not be repeated when it is loaded."""
    return (float(solver.projection.reduction.threshold), solver.rtol) if solver else (0.0, 0.0)


def _calibrated(distribution: Distribution) -> TruncatedSolver | None:
    structure, comm = distribution.structure, distribution.comm
    of_parts = min(part.report.tol for part in structure.parts if part.report)
    tol = structure.coupling_tol or structure.tol or of_parts
    with collective_errors(comm):
        found = reduce_ports(structure, distribution) if comm.rank == 0 else None
    reduction = broadcast(comm, found, 0)  # round-off must not give the ranks different modes
    maps, allowed = Maps(structure, reduction), _SHARE * tol
    coupled_dofs = structure.widths.sum() - len(structure.layout.fixed)
    tight = max(allowed / 1e4, _FINEST)

    def truncated(threshold: float) -> TruncatedSolver:
        return TruncatedSolver(
            Projection(distribution, reduction.truncated(threshold), maps), tight
        )

    if structure.truncation:
        threshold, rtol = structure.truncation
        return TruncatedSolver(truncated(threshold).projection, rtol)
    if not coupled_dofs:
        return truncated(1.0)
    threshold = min(10 * allowed, 1e-3)
    while threshold > 1000 * _FINEST:
        if truncated(threshold / 3).projection.size > _WORTHWHILE * coupled_dofs:
            return None
        reference = _Reference(truncated(threshold / 1000))
        for solver in map(truncated, threshold / 2.0 ** np.arange(7)):
            if reference.agrees(solver, tight, allowed):
                rtol = next(_tolerances(reference, solver, 2 * allowed), tight)
                return TruncatedSolver(solver.projection, rtol)
        threshold /= 128
    return None


def _is_reducible(structure: Structure) -> bool:
    """The parts of a cut mesh are placed once each, so their ports' modes would not pay."""
    placed = structure.whole is None or not len(structure.links.kind)
    separated = all(isinstance(part.solver, BlockModes) for part in structure.parts)
    return placed and separated and structure.widths.max() <= _WIDEST


def _tolerances(
    reference: "_Reference", solver: TruncatedSolver, allowed: float
) -> Iterator[float]:
    """Those of GMRES that meet ``allowed`` at the trial points, each with a margin."""
    rtol = min(allowed, 1e-5)
    while rtol > solver.rtol:
        # GMRES stops at a whole step, so a tolerance that passes may do so by luck.
        if reference.agrees(solver, 4 * rtol, allowed):
            yield rtol
        rtol /= 4


class _Reference:
    """The interface values that a fine solver gives at the trial points."""

    def __init__(self, solver: TruncatedSolver) -> None:
        found = [(p, _traces(solver, p, solver.rtol)) for p in solver.structure.trials]
        # Where it fails, the caller's own values may fare better, and will be reported if not.
        self._known = [(point, traces) for point, traces in found if traces is not None]

    def agrees(self, solver: TruncatedSolver, rtol: float, allowed: float) -> bool:
        """Whether another solver has at most this relative error."""
        for i, (point, exact) in enumerate(self._known):
            traces = _traces(solver, point, rtol)
            close = traces is not None and largest(traces - exact) <= allowed * largest(exact)
            if not solver.comm.bcast(close):
                self._known.insert(0, self._known.pop(i))  # the next solver may well fail there too
                return False
        return bool(self._known)


def _traces(solver: TruncatedSolver, point: Array, rtol: float) -> Array | None:
    try:
        solved = solver.solve(point[None], {"ksp_rtol": solver.rtol}, rtol)
    except (ValueError, ConvergenceError):
        return None
    return WholeTraces(solver.projection, point, solver.all_amplitudes(solved)).of_all_pairs
