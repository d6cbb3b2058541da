"""What training has gained over a monolithic solve."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.errors import ConvergenceError
from ..base.parallel import broadcast
from ..linalg.costs import monolithic_seconds
from ..problem.report import Timing
from ..schwarz.structure.structure import Structure
from .engine import Engine

_SOLVES = 3  # the fastest counts; the first also sets the solver up


def record_timing(
    trained: Engine[Any], started: float, monolithic: float, is_measured: bool
) -> None:
    """Time the solves of a model whose training has just ended, and note that in the model.

    The engine's solvers do not read the timing, so they stay valid. Collective.

    Args:
        trained: The model.
        started: ``time.perf_counter()`` when its training began.
        monolithic: The seconds of a solve at full order.
        is_measured: Whether those were measured, and not estimated.
    """
    training = time.perf_counter() - started
    trained.model = replace(trained.model, timing=None)
    seconds = []
    for point in trained.domain.box.sample(np.random.default_rng(8), _SOLVES):
        solve_started = time.perf_counter()
        try:
            trained.solve(point, {})
        except (ValueError, ConvergenceError):  # the user's own solves will report it
            return
        seconds.append(time.perf_counter() - solve_started)
    timing = Timing(training, min(seconds), monolithic, is_measured)
    trained.model = replace(trained.model, timing=broadcast(trained.comm, timing))


def estimated_monolithic_seconds(structure: Structure) -> float:
    """The seconds of a direct solve of the one mesh that some untrained parts make up."""
    if structure.cut_mesh is not None:
        grid = structure.cut_mesh.grid
        dof_count = len(structure.cut_mesh.dof)
    else:
        grid = structure.parts[0].body.grid
        free_counts = np.array([len(part.solver.dofs.free) for part in structure.parts])
        dof_count = int(free_counts[structure.layout.part].sum())
    dim = grid.element.dim if len(grid.cell_nodes) else grid.dim

    systems = [part.system for part in structure.parts if part.system is not None]
    rows = sum(len(system.dofs.free) for system in systems)
    if rows:
        entries_per_row = sum(len(system.indices) for system in systems) / rows
    else:  # all parts are trained; as on multilinear cells
        entries_per_row = grid.dof_layout.dof_count(nodes=3**dim)
    return monolithic_seconds(dof_count, entries_per_row, dim)


def slower_than_direct(timing: Timing | None) -> str:
    """If a model's solve takes longer than a monolithic one, that in words; else ``""``."""
    if timing is None or timing.online <= timing.monolithic:
        return ""
    return (
        "gave a model that is likely to be slower than a direct solve: "
        f"{1e3 * timing.online:.2g} ms against about {1e3 * timing.monolithic:.2g} ms"
    )
