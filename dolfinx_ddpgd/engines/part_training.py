"""Training overlapping parts, each on its own, and sharing them out among the ranks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, join
from ..base.parallel import Comm, balance, broadcast, collective_errors, ranks_on_this_machine
from ..base.petsc import MPI
from ..base.progress import progress_bar
from ..io.checkpoint import Checkpoint
from ..pgd.block import training as block
from ..pgd.block.greedy import REMEDY, NotWorthwhile
from ..pgd.collocated import methods
from ..pgd.protocol import LocalSolver
from ..problem.checks import require_memory
from ..problem.report import Report
from ..problem.system import SeparatedSystem
from ..schwarz.structure.part import Part
from .part_costs import affordable_modes
from .settings import Settings

_FAIR_SHARE = 1.25  # times the mean cost of a rank, up to which one rank trains a part alone
_MOST_BARS = 8  # of more parts, only their count gets a progress bar


def require_trainable(parts: list[Part], settings: Settings, comm: Comm) -> None:
    """Refuse, before any long work, training that cannot succeed. Collective."""
    settings.require_reachable(parts, comm)
    if not parts:
        return
    expected_bytes = block.expected_bytes if settings.method is None else methods.expected_bytes
    sizes = [expected_bytes(_system(part)) for part in parts]
    ranks_here = ranks_on_this_machine(comm)
    # Every rank keeps all modes, and training holds the largest part's about three times.
    needed = ranks_here * (sum(sizes) + 2 * max(sizes))

    what = f'"{parts[int(np.argmax(sizes))].solver.dofs.name}"'
    if len(parts) > 1:
        what += f" and {len(parts) - 1} other parts"
    remedy = REMEDY if ranks_here == 1 else f"{REMEDY}, or run fewer ranks on a machine"
    with collective_errors(comm):
        require_memory(needed, what, remedy)


def surely_trained(part: Part) -> bool:
    """Whether a part of a cut mesh is worth training however many modes it needs."""
    return affordable_modes(_system(part)) is None


def train_part(part: Part, settings: Settings, comm: Comm, is_optional: bool = False) -> Part:
    """A part's surrogate. Collective.

    If ``is_optional``, a part that is not worth training comes back as it is, with a note.
    """
    system = _system(part)
    label = f"training {system.dofs.name}"
    if settings.method is not None:
        interfaces = _ordered_interfaces(part)
        null_space = part.body.restraint.null_space(part.body.grid)
        with progress_bar(settings.progress, comm, label, "problems") as bar:
            collocated, report = methods.train_collocated(
                system, settings.method, interfaces, null_space, comm, settings.options, bar
            )
        return Part(part.body, collocated, report)

    most_modes = affordable_modes(system) if is_optional else None
    if most_modes == 0:
        return _left_at_full_order(part)
    try:
        with progress_bar(settings.progress, comm, label, "modes") as bar:
            modes, report = block.train_block(
                system, settings.tol, comm, settings.options, bar, most_modes
            )
    except NotWorthwhile:
        return _left_at_full_order(part)
    return Part(part.body, modes, report)


def train_each(parts: list[Part], settings: Settings, comm: Comm, is_optional: bool) -> list[Part]:
    """The surrogates of some parts, on every rank. Collective.

    All ranks together train a part that outweighs one rank's share. The others get one rank each.
    """
    costs = np.array([block.expected_bytes(_system(part)) for part in parts])
    is_shared = costs > _FAIR_SHARE * costs.sum() / comm.size
    if settings.method is not None:  # the paper's methods have many problems to share out
        is_shared[:] = True
    owners = balance(np.where(is_shared, 0, costs).tolist(), comm.size)
    shared = np.flatnonzero(is_shared).tolist()
    unshared = np.flatnonzero(~is_shared).tolist()

    silent = replace(settings, progress=False)
    of_shared = silent if len(parts) > _MOST_BARS else settings
    of_unshared = of_shared if comm.rank == 0 else silent
    trained: dict[int, Part] = {}
    with progress_bar(settings.progress, comm, "training", "parts", len(parts)) as bar:
        for i in shared:
            trained[i] = _resumed(parts[i], of_shared, comm, is_optional)
            bar.update()
        with collective_errors(comm):
            for i in unshared:
                if owners[i] == comm.rank:
                    trained[i] = _resumed(parts[i], of_unshared, MPI.COMM_SELF, is_optional)
                    bar.update(min(comm.size, len(parts) - bar.n))
    for i in unshared:
        trained[i] = _from_owner(parts[i], trained.get(i), owners[i], comm)
    return [trained[i] for i in range(len(parts))]


class _Outcome(NamedTuple):
    """What training adds to a part. One that stays at full order has only a note."""

    solver: LocalSolver | None
    report: Report | None
    note: str


def _from_owner(untrained: Part, trained: Part | None, owner: int, comm: Comm) -> Part:
    """Send what one rank has trained to all. They have the rest of the part already."""
    outcome = None
    if trained is not None:
        outcome = _Outcome(trained.solver if trained.report else None, trained.report, trained.note)
    solver, report, note = broadcast(comm, outcome, owner)
    return Part(untrained.body, solver or untrained.solver, report, note)


def _resumed(part: Part, settings: Settings, comm: Comm, is_optional: bool) -> Part:
    """Take a part from the checkpoint, or train it and leave it there. Collective."""
    if settings.checkpoint is None:
        return train_part(part, settings, comm, is_optional)
    identity = (settings.method or settings.tol, is_optional, settings.sorted_options)
    folder = settings.checkpoint if comm.rank == 0 else None
    with collective_errors(comm):
        checkpoint = Checkpoint(folder, part, repr(identity))
        finished = checkpoint.result()
    finished = broadcast(comm, finished)
    if isinstance(finished, Part):
        return finished
    trained = train_part(part, settings, comm, is_optional)
    with collective_errors(comm):
        checkpoint.finish(trained)
    return trained


def _system(part: Part) -> SeparatedSystem:
    assert part.system is not None
    return part.system


def _left_at_full_order(part: Part) -> Part:
    count = len(_system(part).operator.coefficients.used)
    return replace(part, note=f"with {count} parameters, training would cost more than it saves")


def _ordered_interfaces(part: Part) -> list[Array]:
    """Each interface's dofs in the order of their coordinates; a shared dof is listed once."""
    # Rounded, so that round-off in one coordinate does not decide the order.
    points = np.rint(1e9 * part.interface_points / part.body.grid.extent)
    interfaces: list[Array] = []
    for all_positions in part.body.interfaces:
        positions = np.setdiff1d(all_positions, join(interfaces))
        interfaces.append(positions[np.lexsort(points[positions].T)])
    return interfaces
