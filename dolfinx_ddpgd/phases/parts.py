"""Training overlapping parts, each on its own, and sharing them out among the ranks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arguments import fraction, real_array
from ..base.arrays import Array, join
from ..base.errors import ConvergenceError
from ..base.parallel import (
    Comm,
    balance,
    broadcast,
    collective_errors,
    ranks_on_this_machine,
    require_same,
)
from ..base.petsc import MPI, Options
from ..base.progress import progress_bar
from ..io.checkpoint import Checkpoint
from ..linalg.costs import SUBSTITUTION_PER_ENTRY
from ..pgd.block import training as block
from ..pgd.block.greedy import REMEDY, NotWorthwhile
from ..pgd.collocated import methods
from ..pgd.collocated.methods import Clustered, Nodal
from ..pgd.full_order import DENSE, FullOrder
from ..problem.checks import require_memory
from ..problem.system import SeparatedSystem
from ..schwarz.structure.part import Part

_FEW_PARAMETERS, _TOO_MANY_PARAMETERS = 2, 6  # with which training always pays, and never
_MOST_MODES, _MOST_BYTES = 400, 1e9  # that a part with more than a few may have
# A model of costs, fitted to the borders and corners of thermal blocks. In substitutions:
_FACTORISATION, _ONLINE_SOLVE = 20, 40  # the second is a full-order part's share of one solve
_PER_PROJECTED_ENTRY, _PER_MODE_ENTRY = 2e-10, 4e-10  # and these in seconds
_HORIZON = 3000  # solves within which training a part with many parameters must pay off


@dataclass(frozen=True)
class Settings:
    """The arguments of ``train``, checked."""

    tol: float
    method: Nodal | Clustered | None
    progress: bool | None
    options: Options | None
    time_scales: Any = None

    def __post_init__(self) -> None:
        fraction(self.tol, "tol")
        if not isinstance(self.method, Nodal | Clustered | None):
            raise TypeError(f"method must be None, Nodal() or Clustered(...), not {self.method!r}")
        if self.time_scales is None:
            return
        scales = real_array(self.time_scales, "time_scales")
        if scales.shape != (2,) or not 0 < scales[0] < scales[1] < np.inf:
            raise ValueError(
                "time_scales must be (shortest, longest), positive and rising, not "
                f"{self.time_scales!r}"
            )
        object.__setattr__(self, "time_scales", tuple(scales.tolist()))

    def require_mass(self, has_mass: bool) -> None:
        """Refuse time scales for a steady problem."""
        if self.time_scales and not has_mass:
            raise ValueError(
                "time_scales needs a problem in time; pass mass= to decompose or to every Subdomain"
            )

    def stamped(self, part: Part) -> Part:
        """A part that says for which time scales it was trained."""
        return replace(part, time_scales=self.time_scales) if self.time_scales else part


def _system(part: Part) -> SeparatedSystem:
    assert isinstance(part.solver, FullOrder)
    return part.solver.system


def require_reachable(parts: list[Part], settings: Settings, comm: Comm) -> None:
    """Refuse ranks that disagree, and a ``tol`` below the error of separation. Collective."""
    if comm.size > 1:
        sums = [number for part in parts for number in part.checksums()]
        require_same(
            comm,
            (settings.tol, settings.method, settings.time_scales),
            "subdomains or settings",
            sums,
        )
    for dofs in (part.solver.dofs for part in parts):
        if settings.method is None and dofs.separation_error > settings.tol:
            raise ConvergenceError(
                f'"{dofs.name}" cannot reach tol={settings.tol:g}: its forms separate in parameter '
                f'"{dofs.roughest}" only to {dofs.separation_error:.1e}; make the dependence '
                "smoother, narrow the range, or raise tol"
            )


def require_trainable(parts: list[Part], settings: Settings, comm: Comm) -> None:
    """Refuse, before any long work, training that cannot succeed. Collective."""
    require_reachable(parts, settings, comm)
    expected = block.expected_bytes if settings.method is None else methods.expected_bytes
    sizes = [expected(_system(part)) for part in parts]
    if sizes:
        # Every rank keeps all modes, and training holds the largest part's about three times.
        neighbours = ranks_on_this_machine(comm)
        with collective_errors(comm):
            name = parts[int(np.argmax(sizes))].solver.dofs.name
            what = f'"{name}"' + f" and {len(parts) - 1} other parts" * (len(parts) > 1)
            remedy = REMEDY + ", or run fewer ranks on a machine" * (neighbours > 1)
            require_memory(neighbours * (sum(sizes) + 2 * max(sizes)), what, remedy)


def train_part(part: Part, settings: Settings, comm: Comm, optional: bool = False) -> Part:
    """A part's surrogate. Collective.

    With ``optional``, a part that is not worth training comes back as it is, with a note.
    """
    system, label = _system(part), f"training {part.solver.dofs.name}"
    if settings.method is not None:
        with progress_bar(settings.progress, comm, label, "problems") as bar:
            interfaces = _ordered_interfaces(part)
            trained = methods.train_collocated(
                system,
                settings.method,
                interfaces,
                part.body.null_space(),
                comm,
                settings.options,
                bar,
            )
        return Part(part.body, *trained)
    most = _affordable_modes(system) if optional else None
    try:
        if most == 0:
            raise NotWorthwhile
        with progress_bar(settings.progress, comm, label, "modes") as bar:
            return Part(
                part.body,
                *block.train_block(system, settings.tol, comm, settings.options, bar, most),
            )
    except NotWorthwhile:
        count = len(system.operator.coefficients.used)
        return replace(
            part, note=f"with {count} parameters, training would cost more than it saves"
        )


def _ordered_interfaces(part: Part) -> list[Array]:
    """Each interface's dofs in the order of their coordinates; a shared dof is listed once."""
    points = np.rint(1e9 * part.interface_points / part.body.grid.extent)
    interfaces: list[Array] = []
    for positions in part.body.interfaces:
        positions = np.setdiff1d(positions, join(interfaces))
        interfaces.append(positions[np.lexsort(points[positions].T)])
    return interfaces


def surely_trained(part: Part) -> bool:
    """Whether a part of a cut mesh is worth training however many modes it needs."""
    return _affordable_modes(_system(part)) is None


def _affordable_modes(system: SeparatedSystem) -> int | None:
    """The most modes with which training pays off, by a rough model of times; None for any.

    The model is fixed, not measured, so that every rank and every run decides alike.
    """
    parameters, (size, width) = len(system.operator.coefficients.used), system.shape
    if parameters <= _FEW_PARAMETERS or len(system.operator) == 1:
        return None
    if size <= DENSE or parameters > _TOO_MANY_PARAMETERS:
        return 0
    fill = (size / 2000) ** 0.25  # of the factors, relative to a part of 2,000 dofs
    substitution = SUBSTITUTION_PER_ENTRY * len(system.indices) * fill
    modes = np.arange(1, _MOST_MODES)
    snapshots = modes * (width + _FACTORISATION) * substitution
    projections = modes**2 * (len(system.operator) + 3) * size * width * _PER_PROJECTED_ENTRY
    saved_online = _ONLINE_SOLVE * substitution - modes * width**2 * _PER_MODE_ENTRY
    pays = snapshots + projections < _HORIZON * saved_online
    fits = 8.0 * modes * size * width < _MOST_BYTES
    return int((pays & fits).sum())


def train_each(
    parts: list[Part], settings: Settings, comm: Comm, optional: bool, checkpoint: Any
) -> list[Part]:
    """Parts that outweigh a rank's share are trained by all ranks, the others by one each."""
    costs = [block.expected_bytes(_system(part)) for part in parts]
    fair_share = 1.25 * sum(costs) / comm.size  # with a quarter to spare
    shared = [settings.method is not None or cost > fair_share for cost in costs]
    owners = balance(
        [0 if both else cost for cost, both in zip(costs, shared, strict=True)], comm.size
    )
    # Of many parts, only the count gets a bar.
    quiet = replace(settings, progress=False) if len(parts) > 8 else settings
    done: dict[int, Part] = {}
    with progress_bar(settings.progress, comm, "training", "parts", len(parts)) as bar:
        for i in np.flatnonzero(shared).tolist():
            done[i] = _resumed(parts[i], quiet, comm, optional, checkpoint)
            bar.update()
        mine = [i for i in range(len(parts)) if owners[i] == comm.rank and not shared[i]]
        alone = quiet if comm.rank == 0 else replace(settings, progress=False)
        with collective_errors(comm):
            for i in mine:
                done[i] = _resumed(parts[i], alone, MPI.COMM_SELF, optional, checkpoint)
                bar.update(min(comm.size, len(parts) - bar.n))
    for i in np.flatnonzero(np.logical_not(shared)).tolist():
        own = done.get(i)
        sent = None if own is None else (own.solver if own.report else None, own.report, own.note)
        solver, report, note = broadcast(comm, sent, owners[i])
        done[i] = Part(parts[i].body, solver or parts[i].solver, report, note)
    return [done[i] for i in range(len(parts))]


def _resumed(part: Part, settings: Settings, comm: Comm, optional: bool, checkpoint: Any) -> Part:
    """Take a part from the checkpoint, or train it and leave it there. Collective."""
    if checkpoint is None:
        return train_part(part, settings, comm, optional)
    wanted = settings.method or settings.tol, optional, sorted((settings.options or {}).items())
    with collective_errors(comm):
        kept = Checkpoint(checkpoint if comm.rank == 0 else None, part, repr(wanted))
        found = kept.result()
    found = broadcast(comm, found, 0)
    if isinstance(found, Part):
        return found
    trained = train_part(part, settings, comm, optional)
    with collective_errors(comm):
        kept.finish(trained)
    return trained
