"""Training parts, and a whole model to a tolerance on the coupled field."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array, join, largest
from ..base.errors import ConvergenceError
from ..base.parallel import Comm, balance, broadcast, require_same, summed, together
from ..base.petsc import MPI, Options
from ..base.progress import progress_bar
from ..io import storage
from ..local.checks import require_memory
from ..local.full_order import DENSE, FullOrder
from ..local.system import SeparatedSystem
from ..parameters import fraction
from ..pgd.block import training as block
from ..pgd.block.greedy import REMEDY, NotWorthwhile
from ..pgd.collocated import methods
from ..pgd.collocated.methods import Clustered, Nodal
from ..structure.part import Part
from ..structure.structure import Structure
from .online import Online

_ROUNDS = 4
_HORIZON = 3000  # solves within which training a part with many parameters must pay off


@dataclass(frozen=True)
class Settings:
    """The arguments of ``train``, checked."""

    tol: float
    method: Nodal | Clustered | None
    progress: bool | None
    options: Options | None

    def __post_init__(self) -> None:
        fraction(self.tol, "tol")
        if not isinstance(self.method, Nodal | Clustered | None):
            raise TypeError(f"method must be None, Nodal() or Clustered(...), not {self.method!r}")


def _system(part: Part) -> SeparatedSystem:
    assert isinstance(part.solver, FullOrder)
    return part.solver.system


def require_trainable(parts: list[Part], settings: Settings, comm: Comm) -> None:
    """Refuse, before any long work, training that cannot succeed. Collective."""
    if comm.size > 1:
        sums = [number for part in parts for number in part.checksums()]
        require_same(comm, (settings.tol, settings.method), "subdomains or settings", sums)
    for dofs in (part.solver.dofs for part in parts):
        if settings.method is None and dofs.separation_error > settings.tol:
            raise ConvergenceError(
                f'"{dofs.name}" cannot reach tol={settings.tol:g}: its forms separate in parameter '
                f'"{dofs.roughest}" only to {dofs.separation_error:.1e}; make the dependence '
                "smoother, narrow the range, or raise tol"
            )
    expected = block.expected_bytes if settings.method is None else methods.expected_bytes
    sizes = [expected(_system(part)) for part in parts]
    if sizes:
        # Every rank keeps all modes, and training holds the largest part's about three times.
        host = MPI.Get_processor_name()
        neighbours = comm.allgather(host).count(host)
        with together(comm):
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
            ports = _ordered_ports(part)
            trained = methods.train_collocated(
                system,
                settings.method,
                ports,
                part.body.unheld_motions(),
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


def _ordered_ports(part: Part) -> list[Array]:
    """Each interface's dofs in the order of their coordinates; a shared dof is listed once."""
    points = np.rint(1e9 * part.interface_points / part.body.grid.extent)
    ports: list[Array] = []
    for port in part.body.ports:
        port = np.setdiff1d(port, join(ports))
        ports.append(port[np.lexsort(points[port].T)])
    return ports


def _affordable_modes(system: SeparatedSystem) -> int | None:
    """The most modes with which training pays off, by a rough model of times; None for any.

    The model is fixed, not measured, so that every rank and every run decides alike.
    """
    parameters, (size, width) = len(system.operator.coefficients.used), system.shape
    if parameters <= 2 or len(system.operator) == 1:
        return None
    if size <= DENSE or parameters > 6:
        return 0
    solve = 5e-9 * len(system.indices) * (size / 2000) ** 0.25
    modes = np.arange(1, 400)
    training = (
        modes * (width + 20) * solve + modes**2 * (len(system.operator) + 3) * size * width * 2e-10
    )
    saving = 40 * solve - modes * width**2 * 4e-10
    return int(((training < _HORIZON * saving) & (8.0 * modes * size * width < 1e9)).sum())


def train_model(
    online: Online, settings: Settings, checkpoint: str | os.PathLike[str] | None
) -> Online:
    """Train the untrained parts, tightening their tolerance until the coupled field meets tol."""
    structure, comm, tol = online.structure, online.comm, settings.tol
    optional = structure.whole is not None
    todo = [i for i, part in enumerate(structure.parts) if isinstance(part.solver, FullOrder)]
    certain = [
        structure.parts[i]
        for i in todo
        if settings.method or not optional or _affordable_modes(_system(structure.parts[i])) is None
    ]
    require_trainable(certain, settings, comm)
    local = max(tol / 10, min(tol, 1e-12))
    parts = list(structure.parts)
    for _ in range(_ROUNDS):
        untrained = [structure.parts[i] for i in todo]
        trained = _train_each(untrained, replace(settings, tol=local), comm, optional, checkpoint)
        for i, part in zip(todo, trained, strict=True):
            parts[i] = part
        todo = [i for i in todo if not parts[i].note]
        if settings.method is not None or any(
            p.report and p.report.method != "block" for p in parts
        ):
            return Online(replace(structure, parts=tuple(parts)), comm, online.origin)
        result = Online(replace(structure, parts=tuple(parts), tol=tol), comm, online.origin)
        error, point = _worst_error(result, structure)
        if error <= tol:
            return result
        if not todo or local <= 1e-12:
            break
        # Whole decades, so that a resumed run asks a checkpoint for the same tolerances.
        local = max(local / 10 ** math.ceil(math.log10(3 * error / tol)), 1e-12)
    raise ConvergenceError(
        f"training did not converge: the coupled error at {structure.box.describe(point)} is about "
        f"{error:.1e}, above tol={tol:g}; raise tol, narrow the ranges if the problem is nearly "
        "singular there, and train parts that were trained beforehand to a smaller tol"
    )


def _train_each(
    parts: list[Part], settings: Settings, comm: Comm, optional: bool, checkpoint: Any
) -> list[Part]:
    """Parts that outweigh a rank's share are trained by all ranks, the others by one each."""
    costs = [block.expected_bytes(_system(part)) for part in parts]
    shared = [settings.method is not None or cost * comm.size > 1.25 * sum(costs) for cost in costs]
    owners = balance(
        [0 if both else cost for cost, both in zip(costs, shared, strict=True)], comm.size
    )
    quiet = replace(settings, progress=False) if len(parts) > 8 else settings
    done: dict[int, Part] = {}
    with progress_bar(settings.progress, comm, "training", "parts", len(parts)) as bar:
        for i in np.flatnonzero(shared).tolist():
            done[i] = _resumed(parts[i], quiet, comm, optional, checkpoint)
            bar.update()
        mine = [i for i in range(len(parts)) if owners[i] == comm.rank and not shared[i]]
        alone = quiet if comm.rank == 0 else replace(settings, progress=False)
        with together(comm):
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
    found = None
    with together(comm):
        if comm.rank == 0:
            wanted = (
                settings.method or settings.tol,
                optional,
                sorted((settings.options or {}).items()),
            )
            path = Path(checkpoint, storage.fingerprint(part, repr(wanted)) + ".h5")
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                found = storage.read(path)
            except (FileNotFoundError, ValueError):
                found = None  # not there, or damaged: either way it is trained
    found = broadcast(comm, found, 0)
    if isinstance(found, Part):
        return found
    trained = train_part(part, settings, comm, optional)
    with together(comm):
        if comm.rank == 0:
            storage.write(path, trained)
    return trained


def _worst_error(online: Online, untrained: Structure) -> tuple[float, Array]:
    """The largest estimated error at corners and samples of the box, and where it is."""
    points = online.structure.trials
    errors, sizes, responses = [], [], []
    for point in points:
        solved, coupled, _ = online.solve(point, {})
        errors.append(online.error(solved, coupled, often=False))
        sizes.append(largest(coupled.traces))
        responses.append(_response(online, point))
    if min(responses) < 0 < max(responses):
        _require_no_pole(online, points[np.argmin(responses)], points[np.argmax(responses)])
    for i in np.flatnonzero(np.array(errors) > online.structure.tol):
        if sizes[i] <= 1e-3 * max(sizes):
            errors[i] *= _load_left(untrained, points[i], online.structure.tol / 10)
    return max(errors), points[np.argmax(errors)]


def _load_left(structure: Structure, point: Array, tol: float) -> float:
    """1, or less where the loads cancel so nearly that the field is mostly round-off."""
    left = floor = 0.0
    for part, members in zip(structure.parts, structure.members, strict=True):
        if isinstance(part.solver, FullOrder) and len(load := part.solver.system.load):
            values = np.unique(structure.local_values(point, members), axis=0)
            left = max(left, largest(load(values)))
            floor = max(floor, largest(load.coefficients.least(values, tol) @ abs(load.vectors)))
    return min(left / floor, 1.0) if floor else 1.0


def _response(online: Online, point: Array) -> float:
    """``1^T Sigma^-1 1``, which changes sign where the coupled system passes a resonance."""
    engine = online.engine
    return float(summed(online.comm, engine.solve_for_ones(point).sum()))


def _require_no_pole(online: Online, negative: Array, positive: Array) -> None:
    """Close in on a change of sign: at a zero the response shrinks, at a pole it grows."""
    start = max(abs(_response(online, point)) for point in (negative, positive))
    for _ in range(30):
        middle = (negative + positive) / 2
        response = _response(online, middle)
        if abs(response) > 1e4 * start:
            raise ValueError(
                f"the coupled system turns singular near {online.structure.box.describe(middle)}, "
                "inside the parameter box; narrow the ranges to one side of that"
            )
        if abs(response) < 1e-3 * start and np.allclose(negative, positive, rtol=1e-4):
            return
        negative, positive = (middle, positive) if response < 0 else (negative, middle)
