"""Training one mesh: the checks, the checkpoint and the stopwatch around ``reduced_basis``."""

import time
from typing import Any

from ..base.parallel import Comm, broadcast, collective_errors
from ..base.petsc import free_dead_objects
from ..base.progress import progress_bar
from ..io import storage
from ..io.checkpoint import Checkpoint
from ..problem.one_mesh import FullOrderModel
from ..reduced_basis.reduction import reduce_model
from ..results.domain import Origin
from ..schwarz.structure.uncut import uncut_part
from .reduced import ReducedEngine
from .settings import Settings
from .timing import record_timing


def train_reduced_model(
    untrained: FullOrderModel, comm: Comm, origin: Origin | None, settings: Settings
) -> ReducedEngine:
    """Train a reduced basis, or take it from the checkpoint. Collective."""
    started = time.perf_counter()
    settings.require_reachable([uncut_part(untrained)], comm)
    if untrained.mesh.no_steady_state and not settings.time_scales:
        raise ValueError(
            f"there is no steady state, since {untrained.mesh.no_steady_state}; pass time_scales="
        )

    checkpoint = _checkpoint_of(untrained, comm, settings)
    with collective_errors(comm):
        finished = checkpoint.result()
    finished = broadcast(comm, finished)
    if finished is not None:
        return ReducedEngine(finished, comm, origin)

    free_dead_objects(comm)
    with progress_bar(settings.progress, comm, "training", "snapshots") as bar:
        model, monolithic_seconds = reduce_model(
            untrained, settings.tol, settings.time_scales, comm, settings.options, checkpoint, bar
        )
    free_dead_objects(comm)

    engine = ReducedEngine(model, comm, origin)
    record_timing(engine, started, monolithic_seconds, is_measured=True)
    with collective_errors(comm):
        checkpoint.finish(engine.model)
    return engine


def _checkpoint_of(untrained: FullOrderModel, comm: Comm, settings: Settings) -> Checkpoint:
    """The files of this problem with these settings. Only rank 0 keeps any. Collective."""
    identity: list[Any] = [settings.tol, settings.time_scales, settings.sorted_options]
    if settings.checkpoint is not None and untrained.is_distributed:
        # Rank 0's own rows do not tell this problem from another.
        identity += comm.allgather(storage.fingerprint(untrained, ""))
    folder = settings.checkpoint if comm.rank == 0 else None
    with collective_errors(comm):
        return Checkpoint(folder, untrained, repr(identity))
