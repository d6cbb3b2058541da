"""The offline phase: from full-order parts to a model that meets a tolerance.

Overlapping parts are trained one by one, on their data problem and their unit traces, and then
tried together. A problem with ports is trained as a whole.
"""

import math
import os
from dataclasses import replace
from typing import Any

from ..base.errors import ConvergenceError
from ..base.parallel import broadcast, collective_errors
from ..base.petsc import MPI, free_dead_objects
from ..base.progress import progress_bar
from ..io import storage
from ..io.checkpoint import Checkpoint
from ..pgd.full_order import FullOrder
from ..problem.report import Report
from ..reduced.basis import ReducedBasis
from ..reduced_basis.frequencies import frequencies
from ..reduced_basis.training import TrainingProblem, train_basis
from ..schwarz.structure.part import Part, centred
from ..schwarz.structure.regions import is_spread, regions_of_dofs
from ..schwarz.structure.structure import Structure
from ..schwarz.truncation.calibration import truncation_of
from ..space.rigid import rigid_motions
from .gain import Stopwatch, warn_of_no_gain
from .online import Online
from .parts import Settings, require_reachable, require_trainable, surely_trained, train_each
from .verification import worst_error, worst_field_error

Folder = str | os.PathLike[str] | None

_ROUNDS = 4  # of training all parts, each to a tighter tolerance
_TIGHTEST = 1e-12
_FOR_FIELDS = 30  # times tighter at first, if there are fields: derivatives are less accurate


def train_model(untrained: Online, settings: Settings, checkpoint: Folder) -> Online:
    """The trained model, timed against a monolithic solve. Collective."""
    structure, stopwatch = untrained.structure, Stopwatch()
    regions = structure.regions
    settings.require_mass(structure.has_mass)
    if regions is not None and regions.demanded and settings.method is not None:
        raise ValueError(
            f"{type(settings.method).__name__} trains overlapping parts, but overlap=0 asks for "
            "regions that meet at ports; leave method out, or decompose with overlap=1"
        )
    if regions is not None and settings.method is None and structure.parts[0].report is None:
        trained = _with_ports(untrained, settings, checkpoint, stopwatch)
    elif untrained.has_ports:
        trained = _as_it_is(untrained, settings)
    else:
        structure = untrained.complete().structure
        trained = _with_overlaps(untrained.complete(), settings, checkpoint)
        trained.structure = stopwatch.timed(trained, structure)
    warn_of_no_gain(trained.structure)
    return trained


def _with_overlaps(untrained: Online, settings: Settings, checkpoint: Folder) -> Online:
    """Train the parts, tightening their tolerance until the coupled field meets ``tol``."""
    structure, comm, tol = replace(untrained.structure, truncation=()), untrained.comm, settings.tol
    parts = [settings.stamped(part) for part in structure.parts]
    todo = [i for i, part in enumerate(parts) if isinstance(part.solver, FullOrder)]
    # A part of a cut mesh stays at full order if training it would not pay.
    optional = structure.whole is not None
    certain = [i for i in todo if settings.method or not optional or surely_trained(parts[i])]
    require_trainable([parts[i] for i in certain], settings, comm)
    coupling_tol = tol / _FOR_FIELDS if structure.field_names else tol
    local_tol = max(coupling_tol / 10, min(tol, _TIGHTEST))
    for _ in range(_ROUNDS):
        # The local problems: the data problem and the interface problems of each part.
        subdomains = [structure.parts[i] for i in todo]
        local = replace(settings, tol=local_tol)
        for i, part in zip(
            todo, train_each(subdomains, local, comm, optional, checkpoint), strict=True
        ):
            parts[i] = settings.stamped(part)
        todo = [i for i in todo if not parts[i].note]
        # The paper's methods stop at their own thresholds, and promise no coupled error.
        if settings.method is not None or any(part.collocated for part in parts):
            return untrained.with_structure(replace(structure, parts=tuple(parts)))
        # The Schwarz coupling can amplify local errors, so it is tried over the box.
        tols: dict[str, Any] = {"tol": tol, "coupling_tol": coupling_tol}
        trained = untrained.with_structure(replace(structure, parts=tuple(parts), **tols))
        if structure.no_steady_state:
            return trained
        error, point = worst_error(trained, structure)
        if error <= tol:
            trained.structure = replace(
                trained.structure, truncation=truncation_of(trained.reduced)
            )
            return trained
        if local_tol <= _TIGHTEST or (not todo and not trained.reduced):
            break
        # Whole decades, so that a resumed run asks a checkpoint for the same tolerances.
        decades = math.ceil(math.log10(3 * error / tol))
        local_tol = max(local_tol / 10**decades, _TIGHTEST)
        coupling_tol = min(10 * local_tol, tol)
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
    if structure.no_steady_state and not settings.time_scales:
        raise ValueError(
            f"there is no steady state, since {structure.no_steady_state}; pass time_scales="
        )
    wanted: list[Any] = [
        settings.tol,
        settings.time_scales,
        sorted((settings.options or {}).items()),
    ]
    if checkpoint is not None and is_spread(structure):
        wanted += comm.allgather(storage.fingerprint(structure, ""))
    with collective_errors(comm):
        kept = Checkpoint(checkpoint if comm.rank == 0 else None, structure, repr(wanted))
        finished = kept.result()
    if (finished := broadcast(comm, finished, 0)) is not None:
        return untrained.with_structure(finished)

    free_dead_objects(comm)
    with progress_bar(settings.progress, comm, "training", "snapshots") as bar:
        result = train_basis(
            _problem(structure, settings), settings.tol, comm, settings.options, kept, bar
        )
    free_dead_objects(comm)
    trained = untrained.with_structure(
        _with_modes(structure, settings, result.modes, result.report)
    )
    trained.structure = stopwatch.timed(trained, structure, result.monolithic_seconds)
    with collective_errors(comm):
        kept.finish(trained.structure)
    return trained


def _with_modes(
    structure: Structure, settings: Settings, modes: ReducedBasis, report: Report | None
) -> Structure:
    """A problem in one piece, with modes in the place of its matrices."""
    assert structure.whole is not None
    part, whole = (
        settings.stamped(Part(structure.parts[0].body, modes, report)),
        replace(structure.whole, equations=None),
    )
    return replace(structure, parts=(part,), whole=whole, tol=settings.tol)


def _problem(structure: Structure, settings: Settings) -> TrainingProblem:
    """What the training of ports sees of a structure: matrices and index sets, and no mesh."""
    (part,), whole = structure.parts, structure.whole
    assert isinstance(part.solver, FullOrder) and whole is not None and whole.regions is not None
    grid, dofs, shifted = part.body.grid, part.solver.dofs, None
    motions = rigid_motions(centred(grid, grid.nodes), grid.components).reshape(dofs.size, -1)
    if settings.time_scales and whole.equations is not None:
        shift = frequencies(whole.equations, settings.time_scales, settings.tol)
        shifted = whole.equations.shifted(shift).whole()

    system = part.solver.system

    def field_error(modes: ReducedBasis, enough: float) -> float:
        if structure.no_steady_state:
            return 0.0
        online = Online(_with_modes(structure, settings, modes, None), MPI.COMM_SELF, None)
        return worst_field_error(online, system, enough)

    return TrainingProblem(
        system,
        regions_of_dofs(grid, whole.regions, dofs.free),
        motions[dofs.free].T,
        grid.dof_layout,
        shifted,
        settings.time_scales[0] if settings.time_scales else 0.0,
        not structure.no_steady_state,
        field_error if structure.field_names else None,
    )


def _as_it_is(trained: Online, settings: Settings) -> Online:
    """A model with ports keeps no full-order matrices, so it cannot be trained further."""
    structure, wanted = trained.structure, settings.time_scales
    if settings.tol < structure.tol:
        raise ConvergenceError(
            f"this model was trained to tol={structure.tol:g}, and cannot reach "
            f"tol={settings.tol:g}; train the model that decompose gave"
        )
    if wanted and (wanted[0] < structure.time_scales[0] or wanted[1] > structure.time_scales[1]):
        raise ConvergenceError(
            f"this model was trained for time_scales={structure.time_scales}, and cannot reach "
            "others; train the model that decompose gave"
        )
    return trained.with_structure(structure)
