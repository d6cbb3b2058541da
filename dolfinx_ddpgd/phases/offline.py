"""The offline phase: from full-order parts to a model that meets a tolerance.

Overlapping parts are trained one by one, on their data problem and their unit traces, and then
tried together. A problem with ports is trained as a whole.
"""

import math
import os
from dataclasses import replace

from ..base.errors import ConvergenceError
from ..base.parallel import (
    broadcast,
    together,
)
from ..base.progress import progress_bar
from ..geometry.rigid import rigid_motions
from ..io.checkpoint import Checkpoint
from ..local.full_order import FullOrder
from ..pgd.ports.training import Problem, train_ports
from ..structure.part import Part, centred
from ..structure.regions import regions_of_dofs
from ..structure.structure import Structure
from .gain import Stopwatch, warn_of_no_gain
from .online import Online
from .parts import Settings, require_reachable, require_trainable, surely_trained, train_each
from .verification import worst_error

Folder = str | os.PathLike[str] | None

_ROUNDS = 4  # of training all parts, each to a tighter tolerance
_TIGHTEST = 1e-12


def train_model(untrained: Online, settings: Settings, checkpoint: Folder) -> Online:
    """The trained model, timed against a monolithic solve. Collective."""
    structure, stopwatch = untrained.structure, Stopwatch()
    regions = structure.regions
    if regions is not None and regions.demanded and settings.method is not None:
        raise ValueError(
            f"{type(settings.method).__name__} trains overlapping parts, but overlap=0 asks for "
            "regions that meet at ports; leave method out, or decompose with overlap=1"
        )
    if regions is not None and settings.method is None and structure.parts[0].report is None:
        trained = _with_ports(untrained, settings, checkpoint, stopwatch)
    elif untrained.has_ports:
        trained = _as_it_is(untrained, settings.tol)
    else:
        trained = _with_overlaps(untrained, settings, checkpoint)
        trained.structure = stopwatch.timed(trained, structure)
    warn_of_no_gain(trained.structure)
    return trained


def _with_overlaps(untrained: Online, settings: Settings, checkpoint: Folder) -> Online:
    """Train the parts, tightening their tolerance until the coupled field meets ``tol``."""
    structure, comm, tol = untrained.structure, untrained.comm, settings.tol
    parts = list(structure.parts)
    todo = [i for i, part in enumerate(parts) if isinstance(part.solver, FullOrder)]
    # A part of a cut mesh stays at full order if training it would not pay.
    optional = structure.whole is not None
    certain = [i for i in todo if settings.method or not optional or surely_trained(parts[i])]
    require_trainable([parts[i] for i in certain], settings, comm)
    local_tol = max(tol / 10, min(tol, _TIGHTEST))
    for _ in range(_ROUNDS):
        # The local problems: the data problem and the interface problems of each part.
        subdomains = [structure.parts[i] for i in todo]
        local = replace(settings, tol=local_tol)
        for i, part in zip(
            todo, train_each(subdomains, local, comm, optional, checkpoint), strict=True
        ):
            parts[i] = part
        todo = [i for i in todo if not parts[i].note]
        # The paper's methods stop at their own thresholds, and promise no coupled error.
        if settings.method is not None or any(part.collocated for part in parts):
            return untrained.with_structure(replace(structure, parts=tuple(parts)))
        # The Schwarz coupling can amplify local errors, so it is tried over the box.
        trained = untrained.with_structure(replace(structure, parts=tuple(parts), tol=tol))
        error, point = worst_error(trained, structure)
        if error <= tol:
            return trained
        if not todo or local_tol <= _TIGHTEST:
            break
        # Whole decades, so that a resumed run asks a checkpoint for the same tolerances.
        decades = math.ceil(math.log10(3 * error / tol))
        local_tol = max(local_tol / 10**decades, _TIGHTEST)
    raise ConvergenceError(
        f"training did not converge: the coupled error at {structure.box.describe(point)} is about "
        f"{error:.1e}, above tol={tol:g}; raise tol, narrow the ranges if the problem is nearly "
        "singular there, and train parts that were trained beforehand to a smaller tol"
    )


def _with_ports(
    untrained: Online, settings: Settings, checkpoint: Folder, stopwatch: Stopwatch
) -> Online:
    """Find the port and interior modes of a problem in one piece."""
    structure, comm = untrained.structure, untrained.comm
    (whole,) = structure.parts
    require_reachable([whole], settings, comm)
    with together(comm):
        wanted = settings.tol, sorted((settings.options or {}).items())
        kept = Checkpoint(checkpoint if comm.rank == 0 else None, structure, repr(wanted))
        finished = kept.result()
    if (finished := broadcast(comm, finished, 0)) is not None:
        return untrained.with_structure(finished)
    with progress_bar(settings.progress, comm, "training", "snapshots") as bar:
        result = train_ports(_problem(structure), settings.tol, comm, settings.options, kept, bar)
    part = Part(whole.body, result.modes, result.report)
    trained = untrained.with_structure(replace(structure, parts=(part,), tol=settings.tol))
    trained.structure = stopwatch.timed(trained, structure, result.monolithic_seconds)
    with together(comm):
        kept.finish(trained.structure)
    return trained


def _problem(structure: Structure) -> Problem:
    """What the training of ports sees of a structure: matrices and index sets, and no mesh."""
    (whole,) = structure.parts
    assert isinstance(whole.solver, FullOrder) and structure.regions is not None
    grid, dofs = whole.body.grid, whole.solver.dofs
    motions = rigid_motions(centred(grid, grid.nodes), grid.components).reshape(dofs.size, -1)
    touching = regions_of_dofs(grid, structure.regions, dofs.free)
    return Problem(whole.solver.system, touching, motions[dofs.free].T, grid.components)


def _as_it_is(trained: Online, tol: float) -> Online:
    """A model with ports keeps no full-order matrices, so it cannot be trained further."""
    if tol < trained.structure.tol:
        raise ConvergenceError(
            f"this model was trained to tol={trained.structure.tol:g}, and cannot reach "
            f"tol={tol:g}; train the model that decompose gave"
        )
    return trained.with_structure(trained.structure)
