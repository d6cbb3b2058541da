"""The coupled model, and ``load``."""

import os
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .base.arguments import listed, whole_number
from .base.arrays import Array, checksum
from .base.parallel import TURN, Comm, collective_errors, concatenated, parallel_work, require_same
from .base.petsc import MPI, Options
from .base.progress import progress_bar
from .history import History, Moment
from .io import storage
from .io.summary import describe_model
from .outputs import Max, Min
from .pgd.collocated.methods import Clustered, Nodal
from .phases.comparison import error_in_time, steady_error
from .phases.offline import train_model
from .phases.online import Online
from .phases.parts import Settings
from .phases.simulation import Simulation
from .phases.state_space import state_space
from .phases.sweep import sweep
from .problem.outputs import Extreme
from .results.outputs import OutputNames
from .schwarz.structure.neighbours import find_links
from .schwarz.structure.overlaps import require_distinct_spots, warn_of_disagreement
from .schwarz.structure.part import Part
from .schwarz.structure.placement import Placement, freed_dofs, lay_out, place
from .schwarz.structure.regions import is_spread
from .schwarz.structure.soundness import checked
from .schwarz.structure.structure import Structure
from .separated.parameters import Parameter, Values
from .solution import Solution, State
from .subdomain import Subdomain, Surrogate

if TYPE_CHECKING:
    from scipy.signal import StateSpace


__all__ = ["Model", "Validation", "load"]


@dataclass(frozen=True, eq=False)
class Validation:
    """What ``Model.validate`` measured.

    Attributes:
        max_error: The worst relative max-norm error of the unknown or of a field.
        errors: That error for each sample.
        samples: The ``(n, P)`` parameter values.
    """

    max_error: float
    errors: Array = field(repr=False)
    samples: Array = field(repr=False)


class Model:
    """Parts, coupled where they overlap. Collective.

    Untrained parts are solved at full order, so a model of subdomains is the paper's DD-FEM.

    Args:
        parts: Subdomains, surrogates and placements of either, the same on every rank.
        comm: The ranks among which training, solves and sweeps are divided.
        outputs: ``{name: Max or Min}``: extremes over all placements.
    """

    def __init__(
        self,
        parts: Iterable[Subdomain | Surrogate | Placement],
        *,
        comm: Comm = MPI.COMM_WORLD,
        outputs: Mapping[str, Max | Min] | None = None,
    ) -> None:
        with parallel_work(comm):
            with collective_errors(comm):
                placements = _placements(parts)
                parameters, distinct, layout = lay_out(placements)
                require_distinct_spots(distinct, layout)
                links = find_links(distinct, layout, freed_dofs(placements))
                structure = Structure(parameters, distinct, layout, links, None, 0.0)
                structure = checked(replace(structure, extremes=_extremes(outputs, structure)))
                warn_of_disagreement(structure)
            if comm.size > 1:
                exact = structure.widths, layout.slots, links.source, layout.fixed
                close = layout.frozen, layout.fixed_values, layout.shift, layout.rotation
                sums = [*map(checksum, close), *(s for p in distinct for s in p.checksums())]
                token = [zlib.crc32(np.ascontiguousarray(a)) for a in exact]
                extremes = [(e.name, e.sign, e.field, e.component) for e in structure.extremes]
                require_same(comm, (token, extremes), "parts", sums)
        self._online = Online(structure, comm, None)

    @classmethod
    def _of(cls, online: Online) -> "Model":
        model = cls.__new__(cls)
        model._online = online
        return model

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The model's parameters, in the order in which arrays of values list them."""
        return self._online.structure.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        """The keys of ``Solution.outputs``."""
        return tuple(self._online.output_names.names)

    @property
    def parts(self) -> tuple[Subdomain | Surrogate, ...]:
        """The distinct parts, which can be placed in other models.

        Those of a decomposed model come without outputs, of which each holds only a share.
        A model with ports cannot be taken apart: its one part is the whole.
        """
        structure = self._online.structure
        if is_spread(structure):
            raise ValueError(
                "this untrained model is spread over the ranks, and has no parts; train it"
            )
        parts = [p.without_outputs() if structure.whole else p for p in structure.parts]
        return tuple(
            Surrogate(part, self._online.comm) if part.report else Subdomain._of(part)
            for part in parts
        )

    def train(
        self,
        *,
        tol: float = 1e-6,
        method: Nodal | Clustered | None = None,
        progress: bool | None = None,
        petsc_options: Options | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        time_scales: tuple[float, float] | None = None,
    ) -> "Model":
        """A new model in which each distinct subdomain has been trained once. Collective.

        It warns if nothing was reduced, or if a direct solve is likely to be faster.

        Args:
            tol: The relative max-norm error of the unknown and of each field against full order,
                anywhere in the parameter box.
            method: ``None`` for block PGD, or for reduced ports if the model was cut for them.
                ``Nodal`` and ``Clustered`` ignore ``tol``.
            progress: Whether to show a bar; by default on a terminal.
            petsc_options: For the full-order solves' KSP, under the prefix ``ddpgd_local_``.
            checkpoint: A folder in which finished parts and snapshots are kept, and from which
                they are taken if their problem and these settings are unchanged.
            time_scales: For a problem with a mass: ``tol`` then holds in ``simulate`` from the
                shortest time after the start or a jump, up to the longest.
        """
        comm = self._online.comm
        with parallel_work(comm):
            with collective_errors(comm):
                settings = Settings(tol, method, progress, petsc_options, time_scales)
            return self._of(train_model(self._online, settings, checkpoint))

    def solve(self, values: Values = (), *, petsc_options: Options | None = None) -> Solution:
        """Couple the parts at these parameter values. Collective.

        Args:
            values: By name, as a mapping or a named row; or an array in the order of
                ``parameters``.
            petsc_options: For the KSP, under the prefix ``ddpgd_``.
                ``{"pc_type": "none", "ksp_rtol": 1e-6}`` is the paper's plain GMRES.
        """
        with parallel_work(self._online.comm):
            online, point = self._online.complete(), self._read(values, False)
            return Solution(online, online.solve(point, petsc_options), petsc_options)

    def sweep(self, samples: Values, *, progress: bool | None = None) -> dict[str, Array]:
        """Each output at many parameter values. Collective: the ranks share the samples.

        Args:
            samples: An ``(n, P)`` array, a mapping of name to array, a data frame or a
                structured array, or a list of named rows.
            progress: Whether to show a bar; by default on a terminal.
        """
        if not self.output_names:
            raise ValueError("the model has no outputs to sweep; pass outputs= where it is defined")
        return self._swept(samples, None, self.output_names, progress)

    def sweep_gradient(
        self, samples: Values, output: str, *, progress: bool | None = None
    ) -> dict[str, Array]:
        """``Solution.gradient`` for each of the samples that ``sweep`` takes. Collective."""
        number = self._online.output_names.number(output)
        return self._swept(samples, number, self._online.structure.box.names, progress)

    def _swept(
        self, given: Values, gradient_of: int | None, names: Sequence[str], progress: bool | None
    ) -> dict[str, Array]:
        comm = self._online.comm
        with parallel_work(comm):
            samples = self._read(given, True)
            require_same(comm, gradient_of, "outputs")
            mine = np.array_split(samples, comm.size)[comm.rank]
            online = self._online.complete().alone if comm.size > 1 else self._online
            results = [np.zeros((0, len(names)))]
            with (
                collective_errors(comm),
                progress_bar(progress, comm, "sweep", "samples", len(samples)) as bar,
            ):
                for rows in sweep(online, mine, gradient_of):
                    results.append(rows)
                    bar.update(min(comm.size * len(rows), len(samples) - bar.n))
            return dict(zip(names, concatenated(comm, np.vstack(results)).T.copy(), strict=True))

    def simulate(
        self, values: Values, times: ArrayLike, *, initial: float | str | State = 0.0
    ) -> History:
        """Follow a problem with a mass in time, exactly, however the times are spaced. Collective.

        Args:
            values: By name. A parameter that enters only loads and boundary values may be an array
                over ``times``, and is linear between them.
            times: Rising. A time that stands twice is a jump.
            initial: The state at ``times[0]``: a uniform number, ``"steady"``, or a state of this
                model, such as ``history[-1]``.
        """
        comm = self._online.comm
        with parallel_work(comm):
            simulation, given = self._simulation, isinstance(initial, State)
            with collective_errors(comm):
                times, inputs, uniform = simulation.read(values, times, 0.0 if given else initial)
                if (
                    isinstance(initial, State)
                    and initial._online.structure is not simulation.online.structure
                ):
                    raise ValueError(
                        "initial is a state of another model, or of a copy; pass one of this "
                        "model's own, and pickle a state together with its model"
                    )
            require_same(comm, (zlib.crc32(times), zlib.crc32(inputs), uniform), "times or values")
            start = initial._coupled if isinstance(initial, State) else uniform
            memory = initial._run.start.memory if isinstance(initial, Moment) else None
            with collective_errors(comm):
                return History(
                    simulation, simulation.run(times, inputs, start, memory), np.arange(len(times))
                )

    def state_space(self, values: Values = ()) -> "StateSpace":
        """The reduced dynamics, for SciPy and control tools. The zero state is the zero field.

        Its inputs are the parameters that ``values`` leaves out, in the order of ``parameters``,
        and last a constant 1, which carries the fixed loads. Its outputs are the linear ones, in
        the order of ``output_names``.
        """
        from scipy.signal import StateSpace  # slow to import

        with parallel_work(self._online.comm):
            return StateSpace(*state_space(self._simulation, values))

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(self._online.complete())

    def __reduce__(self) -> tuple[Any, ...]:
        return Model._of, (self._online,)

    def validate(self, reference: "Model", *, samples: int = 10, seed: int = 0) -> Validation:
        """Measure the error against the untrained model. Collective.

        The error concerns the surrogate, not the mesh. A model that was trained with
        ``time_scales`` is also compared in time, after its loads are switched on.

        Args:
            reference: The untrained model.
            samples: How many random points of the parameter box to try.
            seed: Of those points.
        """
        if not isinstance(reference, Model):
            raise TypeError(
                f"reference must be the untrained Model, not {type(reference).__name__}"
            )
        box, theirs = self._online.structure.box, reference._online.structure.box
        if sorted(box.names) != sorted(theirs.names):
            raise ValueError(
                f"the reference has parameters {listed(theirs.names)}, but this model has "
                f"{listed(box.names)}; pass the model that this one was trained from"
            )
        if any(part.report for part in reference._online.structure.parts):
            warnings.warn(
                "validate: the reference has trained parts, whose own error is not measured; "
                "pass the model of untrained subdomains",
                stacklevel=2,
            )
        points = box.sample(np.random.default_rng(seed), whole_number(samples, "samples", 1))
        structure, order = self._online.structure, [box.names.index(name) for name in theirs.names]
        in_time = bool(structure.time_scales) and reference._online.structure.has_mass
        errors = np.zeros(len(points))
        with parallel_work(self._online.comm):
            for i, point in enumerate(points):
                values = point, theirs.read(point[order])
                if not (in_time and structure.no_steady_state):
                    errors[i] = steady_error(
                        self._online.complete(), reference._online.complete(), *values
                    )
                if in_time:
                    both = self._simulation, reference._simulation
                    errors[i] = max(
                        errors[i], error_in_time(*both, *values, from_uniform=i % 2 == 1)
                    )
        return Validation(float(errors.max()), errors, points)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, atomically. Collective."""
        with TURN:
            structure = self._online.complete().structure
            with collective_errors(self._online.comm):
                if self._online.comm.rank == 0:
                    storage.write(path, structure)

    def summary(self) -> str:
        """Every parameter, output and part, with its modes or why it is at full order."""
        return describe_model(self._online.structure, self._online.output_names, complete=True)

    def __repr__(self) -> str:
        return describe_model(self._online.structure, self._online.output_names, complete=False)

    @property
    def _domain(self) -> Structure:
        return self._online.structure

    def _is_extreme(self, output: str) -> bool:
        return self._online.output_names.number(output) in self._online.output_names.extremes

    def _read(self, values: Any, many: bool) -> Array:
        comm = self._online.comm
        with collective_errors(comm):
            array = self._online.structure.box.read(values, many)
        if comm.size > 1:
            require_same(comm, zlib.crc32(np.ascontiguousarray(array)), "parameter values")
        return array


def _placements(parts: Any) -> list[Placement]:
    items = list(parts) if isinstance(parts, Iterable) else [parts]
    if not items:
        raise ValueError("a Model needs at least one part")
    for item in items:
        if not isinstance(item, Subdomain | Surrogate | Placement):
            raise TypeError(
                f"a Model couples subdomains, surrogates and placements, not {type(item).__name__}"
            )
    return [item if isinstance(item, Placement) else place(item._part) for item in items]


def _extremes(outputs: Any, structure: Structure) -> tuple[Extreme, ...]:
    outputs, shapes = {} if outputs is None else outputs, structure.shapes
    if not isinstance(outputs, Mapping) or not all(
        isinstance(name, str) and isinstance(given, Max | Min) for name, given in outputs.items()
    ):
        raise TypeError(
            "a Model's outputs must be a dictionary {name: Max or Min}; give forms, points and "
            "reactions to its subdomains"
        )
    taken = OutputNames(structure).names if outputs else []
    for name, given in outputs.items():
        if given.cells is not None:
            raise ValueError(f'output "{name}" is over all placements; pass cells= in a Subdomain')
        if name in taken:
            raise ValueError(f'a placement has an output "{name}" too; rename one')
    return tuple(Extreme.of(name, given, shapes, None) for name, given in outputs.items())


def load(
    path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD
) -> Model | Surrogate | Subdomain:
    """Read a saved ``Surrogate`` or ``Model``, on any number of ranks. Collective.

    Raises:
        ValueError: If the file is cut, damaged, foreign, or of a newer format.
    """
    with TURN, collective_errors(comm):
        stored = storage.read(path)
    if isinstance(stored, Part):
        return Surrogate(stored, comm) if stored.report else Subdomain._of(stored)
    return Model._of(Online(stored, comm, None))
