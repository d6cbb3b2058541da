"""What training has gained over a monolithic solve, and the warnings if that is nothing."""

import time
import warnings
from dataclasses import replace

import numpy as np

from ..base.errors import ConvergenceError
from ..linalg.costs import monolithic_seconds
from ..pgd.full_order import FullOrder
from ..schwarz.structure.structure import Structure, Timing
from .online import Online

_SOLVES = 3  # the fastest counts; the first also sets the solver up


class Stopwatch:
    """Times training from its own creation."""

    def __init__(self) -> None:
        self._started = time.perf_counter()

    def timed(self, trained: Online, untrained: Structure, monolithic: float = 0.0) -> Structure:
        """The trained structure with its timing. Collective.

        Without the measured seconds of a ``monolithic`` solve, they are estimated.
        """
        training, seconds = time.perf_counter() - self._started, []
        box = untrained.box
        try:
            for point in box.sample(np.random.default_rng(8), _SOLVES):
                started = time.perf_counter()
                trained.solve(point, {})
                seconds.append(time.perf_counter() - started)
        except (ValueError, ConvergenceError):  # the user's own solves will report it
            return replace(trained.structure, timing=None)
        timing = Timing(training, min(seconds), monolithic or _estimated(untrained), monolithic > 0)
        return replace(trained.structure, timing=trained.comm.bcast(timing))


def _estimated(structure: Structure) -> float:
    if structure.whole is not None:
        dofs = len(structure.whole.dof)
    else:
        dofs = sum(len(structure.parts[part].solver.dofs.free) for part in structure.layout.part)
    grid = structure.whole.grid if structure.whole else structure.parts[0].body.grid
    dim = grid.element.dim if len(grid.cell_nodes) else grid.dim
    systems = [p.solver.system for p in structure.parts if isinstance(p.solver, FullOrder)]
    rows = sum(system.shape[0] for system in systems)
    bilinear_cells = 3**dim * structure.components
    per_row = sum(len(system.indices) for system in systems) / rows if rows else bilinear_cells
    return monolithic_seconds(dofs, per_row, dim)


def warn_of_no_gain(structure: Structure) -> None:
    """Tell the user if nothing was reduced, or if a direct solve is likely to be faster."""
    parts, timing = structure.parts, structure.timing
    if structure.regions is not None:
        remedy = "raise tol or narrow the ranges; a problem this small may need no surrogate"
        if structure.regions.demanded:
            remedy = "leave parts out, so that the library chooses the regions; or " + remedy
    elif structure.whole is not None:
        remedy = "leave parts out, or pass overlap=0, to get regions that meet at reduced ports"
    else:
        remedy = "use parts with fewer interface nodes, or decompose the whole mesh without parts"
    report, unknowns = parts[0].report, len(parts[0].solver.dofs.free)
    if all(part.report is None for part in parts):
        fault = "reduced nothing: every part has too many parameters, and stays at full order"
    elif report is not None and report.method == "ports" and 2 * report.modes > unknowns:
        fault = f"reduced next to nothing: it needs {report.modes} modes for {unknowns} unknowns"
    elif timing is not None and timing.online > timing.monolithic:
        fault = (
            f"gave a model that is likely to be slower than a direct solve: "
            f"{1e3 * timing.online:.2g} ms against about {1e3 * timing.monolithic:.2g} ms"
        )
    else:
        return
    warnings.warn(f"train {fault}; {remedy}", stacklevel=4)
