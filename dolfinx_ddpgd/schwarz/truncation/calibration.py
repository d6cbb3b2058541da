"""How many interface modes, and how tight a GMRES, a structure needs for its tolerance.

A long or a stiff structure amplifies what each interface loses. So both are tried on the structure
itself, against a much finer truncation.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...base.arrays import Array, largest
from ...base.errors import ConvergenceError
from ...base.parallel import broadcast, collective_errors, one_thread
from ...pgd.block.modes import BlockModes
from ..interface.distribution import Distribution
from ..structure.structure import Structure
from .elements import InterfaceProjection, rows_of_t_by_part
from .modes import find_interface_modes
from .solver import TruncatedSolver
from .traces import WholeTraces

_SHARE_OF_TOL = 0.25  # for the truncation and for GMRES each
_FINEST = 1e-13  # of truncations and of GMRES: round-off is near
_WORTHWHILE = 0.6  # share of the interface dofs above which truncating them does not pay
_WIDEST = 3000  # interface dofs of a part above which finding the modes would take minutes

_COARSEST_THRESHOLD = 1e-3  # that is tried, however loose tol is
_REFERENCE_FINER = 1000  # the factor between a round's first threshold and that of its reference
_HALVINGS = 7  # thresholds in a round, so that the reference is still 15 times finer than the last
_TRIAL_GMRES_FINER = 1e4  # than the allowed error, so that a trial measures the truncation alone
_LOOSEST_RTOL = 1e-5  # that is tried for GMRES, however loose tol is
_RTOL_MARGIN = 4  # the factor between a tolerance that passed and the one that is used

_UNTRUNCATED = (0.0, 0.0)  # as ``Structure.truncation``: the threshold, and GMRES's tolerance

_ProjectionAt = Callable[[float], InterfaceProjection]


def truncated_solver(distribution: Distribution) -> TruncatedSolver | None:
    """The solver with interface truncation; None if that does not apply or pay. Collective."""
    structure = distribution.structure
    if not _can_be_truncated(structure) or structure.truncation == _UNTRUNCATED:
        return None
    with one_thread():
        projection_at = _projections(distribution)
        if structure.truncation:
            threshold, rtol = structure.truncation
            return TruncatedSolver(projection_at(threshold), rtol)
        return _calibrated_solver(structure, projection_at)


def truncation_of(solver: TruncatedSolver | None) -> tuple[float, float]:
    """A solver's threshold and tolerance, which a structure keeps so that loading tries nothing."""
    if solver is None:
        return _UNTRUNCATED
    return float(solver.projection.truncation.threshold), solver.rtol


def _can_be_truncated(structure: Structure) -> bool:
    """Whether the parts' responses can be projected, and finding the modes is likely to pay."""
    # The parts of a cut mesh are placed once each, so no two of its pairs would share their modes.
    is_cut_mesh = structure.cut_mesh is not None and len(structure.links.kind) > 0
    all_block_pgd = all(isinstance(part.solver, BlockModes) for part in structure.parts)
    return all_block_pgd and not is_cut_mesh and structure.widths.max() <= _WIDEST


def _projections(distribution: Distribution) -> _ProjectionAt:
    """Find all interface modes, and give the function that cuts them at a strength. Collective."""
    structure = distribution.structure
    comm = distribution.comm
    # One rank finds them, since round-off must not give the ranks different modes.
    on_first_rank = None
    with collective_errors(comm):
        if comm.rank == 0:
            on_first_rank = find_interface_modes(structure, distribution.pairing)
    all_modes = broadcast(comm, on_first_rank, 0)
    parts = rows_of_t_by_part(structure, all_modes)

    def projection_at(threshold: float) -> InterfaceProjection:
        return InterfaceProjection(distribution, all_modes.truncated(threshold), parts)

    return projection_at


def _calibrated_solver(
    structure: Structure, projection_at: _ProjectionAt
) -> TruncatedSolver | None:
    """The coarsest truncation that meets the structure's tolerance, if one pays. Collective.

    The threshold is halved until a trial passes, in rounds that each have their own reference.
    """
    tol_of_parts = min(part.report.tol for part in structure.parts if part.report)
    tol = structure.coupling_tol or structure.tol or tol_of_parts
    allowed = _SHARE_OF_TOL * tol
    tight_rtol = max(allowed / _TRIAL_GMRES_FINER, _FINEST)

    coupled_dofs = structure.widths.sum() - len(structure.layout.fixed)
    if not coupled_dofs:
        return TruncatedSolver(projection_at(1.0), tight_rtol)  # there is no mode to keep or drop

    # A strength tends to overstate what its mode changes, so the trials start above the error.
    threshold = min(10 * allowed, _COARSEST_THRESHOLD)
    while threshold > _REFERENCE_FINER * _FINEST:
        # A round is not started if even a threshold early in it keeps too many modes.
        if projection_at(threshold / 3).size > _WORTHWHILE * coupled_dofs:
            return None
        reference = _ReferenceTraces(
            TruncatedSolver(projection_at(threshold / _REFERENCE_FINER), tight_rtol)
        )
        for _ in range(_HALVINGS):
            solver = TruncatedSolver(projection_at(threshold), tight_rtol)
            if reference.agrees(solver, tight_rtol, allowed):
                # The next trials see the errors of the truncation and of GMRES together.
                rtol = _loosest_rtol(reference, solver, 2 * allowed)
                return TruncatedSolver(solver.projection, rtol)
            threshold /= 2
    return None


def _loosest_rtol(reference: "_ReferenceTraces", solver: TruncatedSolver, allowed: float) -> float:
    """A loose tolerance of GMRES with which a solver meets ``allowed``; else its own tight one."""
    rtol = min(allowed, _LOOSEST_RTOL)
    while rtol > solver.rtol:
        # GMRES stops at a whole step, so a tolerance that passes may do so by luck.
        if reference.agrees(solver, _RTOL_MARGIN * rtol, allowed):
            return rtol
        rtol /= _RTOL_MARGIN
    return solver.rtol


class _TrialTraces(NamedTuple):
    """The interface values of all pairs at one row of parameter values."""

    point: Array
    traces: Array


class _ReferenceTraces:
    """The interface values that a fine solver gives at the structure's trial points. Collective."""

    def __init__(self, solver: TruncatedSolver) -> None:
        self._trials: list[_TrialTraces] = []
        for point in solver.structure.trials:
            traces = _traces_at(solver, point, solver.rtol)
            # Where it fails, the caller's own values may fare better, and will be reported if not.
            if traces is not None:
                self._trials.append(_TrialTraces(point, traces))

    def agrees(self, solver: TruncatedSolver, rtol: float, allowed: float) -> bool:
        """Whether a solver, with this tolerance of GMRES, has at most this relative error."""
        for index, (point, exact) in enumerate(self._trials):
            traces = _traces_at(solver, point, rtol)
            is_close = traces is not None and largest(traces - exact) <= allowed * largest(exact)
            if not solver.comm.bcast(is_close):
                # The next solver may well fail at the same point, so that is tried first.
                self._trials.insert(0, self._trials.pop(index))
                return False
        return bool(self._trials)


def _traces_at(solver: TruncatedSolver, point: Array, rtol: float) -> Array | None:
    """The interface values of all pairs at one point; None if the solve fails. Collective."""
    try:
        # Options of its own keep those of the command line out of the trials.
        solved = solver.solve(point[None], {"ksp_rtol": solver.rtol}, rtol)
    except (ValueError, ConvergenceError):
        return None
    return WholeTraces(solver.projection, point, solver.all_amplitudes(solved)).on_all_pairs()
