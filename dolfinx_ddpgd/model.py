"""``Model`` and ``load``."""

import os
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .base.arguments import listed, whole_number
from .base.arrays import Array
from .base.errors import warn_user
from .base.parallel import TURN, Comm, collective_errors, concatenated, parallel_work, require_same
from .base.petsc import MPI, Options
from .base.progress import progress_bar
from .engines.choice import engine_for
from .engines.comparison import errors_against
from .engines.engine import Engine
from .engines.settings import Settings
from .engines.summary import describe_model
from .engines.sweep import sweep
from .history import History, Moment
from .io import storage
from .outputs import Max, Min
from .pgd.collocated.methods import Clustered, Nodal
from .results.domain import Domain
from .schwarz.structure.building import require_same_structure, structure_of
from .schwarz.structure.part import Part
from .schwarz.structure.placement import Placement, place
from .separated.parameters import Parameter, Values
from .solution import Solution, State
from .subdomain import Subdomain, Surrogate
from .transient.state_space import state_space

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
    """Parts, coupled where they overlap; or one mesh, from ``decompose``. Collective.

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
                structure = structure_of(_placements(parts), outputs)
            require_same_structure(comm, structure)
        self._engine = engine_for(structure, comm)

    @classmethod
    def _of(cls, engine: Engine[Any]) -> "Model":
        model = cls.__new__(cls)
        model._engine = engine
        return model

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The model's parameters, in the order in which arrays of values list them."""
        return self._domain.box.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        """The keys of ``Solution.outputs``."""
        return tuple(self._engine.outputs.names.names)

    @property
    def parts(self) -> tuple[Subdomain | Surrogate, ...]:
        """The distinct parts, which can be placed in other models.

        The parts of a decomposed model come without outputs, of which each holds only a share.
        A model of one mesh cannot be taken apart: its one part is the whole.
        """
        parts = self._engine.parts_to_place()
        return tuple(_public_part(part, self._engine.comm) for part in parts)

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
        """A new, trained model. Collective.

        One mesh gets a reduced basis. Of overlapping parts, each distinct one is trained once by
        PGD. It warns if nothing was reduced, or if a direct solve is likely to be faster.

        Args:
            tol: The largest error against full order, anywhere in the parameter box. It is checked
                at many points, and not proved. The unknown and each field count against their own
                largest absolute value, so pose a small rise on a large offset as the rise.
            method: ``None`` for a reduced basis of one mesh, and for block PGD of overlapping
                parts. ``Nodal`` and ``Clustered`` ignore ``tol``, and take one mesh for one part.
            progress: Whether to show a bar; by default on a terminal.
            petsc_options: For the full-order solves' KSP, under the prefix ``ddpgd_local_``.
            checkpoint: A folder in which finished parts and snapshots are kept, and from which
                they are taken if their problem and these settings are unchanged.
            time_scales: For a problem with a mass: ``tol`` then holds in ``simulate`` from the
                shortest time after the start or a jump, up to the longest.
        """
        comm = self._engine.comm
        with parallel_work(comm):
            with collective_errors(comm):
                settings = Settings(tol, method, progress, petsc_options, time_scales, checkpoint)
            trained = self._engine.train(settings)
        lack_of_gain = trained.lack_of_gain()
        if lack_of_gain:
            warn_user(f"train {lack_of_gain}")
        return self._of(trained)

    def solve(self, values: Values = (), *, petsc_options: Options | None = None) -> Solution:
        """The steady solution at these parameter values. Collective.

        Args:
            values: By name, as a mapping or a named row; or an array in the order of
                ``parameters``.
            petsc_options: For the KSP, under the prefix ``ddpgd_``.
                ``{"pc_type": "none", "ksp_rtol": 1e-6}`` is the paper's plain GMRES.
        """
        with parallel_work(self._engine.comm):
            engine = self._engine.gathered()
            point = self._read(values, many=False)
            return Solution(engine, engine.solve(point, petsc_options), petsc_options)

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
        number = self._engine.outputs.names.number(output)
        return self._swept(samples, number, self._domain.box.names, progress)

    def _swept(
        self, given: Values, gradient_of: int | None, names: Sequence[str], progress: bool | None
    ) -> dict[str, Array]:
        """The outputs, or the derivatives of one, as a column for each of the ``names``."""
        comm = self._engine.comm
        with parallel_work(comm):
            samples = self._read(given, many=True)
            require_same(comm, gradient_of, "outputs")
            own_samples = np.array_split(samples, comm.size)[comm.rank]
            engine = self._engine.on_one_rank()
            batches = [np.zeros((0, len(names)))]
            with (
                collective_errors(comm),
                progress_bar(progress, comm, "sweep", "samples", len(samples)) as bar,
            ):
                for rows in sweep(engine, own_samples, gradient_of):
                    batches.append(rows)
                    bar.update(min(comm.size * len(rows), len(samples) - bar.n))
            columns = concatenated(comm, np.vstack(batches)).T.copy()
            return dict(zip(names, columns, strict=True))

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
        comm = self._engine.comm
        with parallel_work(comm):
            engine = self._engine.gathered()
            simulation = engine.simulation
            with collective_errors(comm):
                number_or_word = 0.0 if isinstance(initial, State) else initial
                times, inputs, uniform = simulation.read(values, times, number_or_word)
                if isinstance(initial, State):
                    _require_own_state(initial, engine)
            require_same(comm, (zlib.crc32(times), zlib.crc32(inputs), uniform), "times or values")

            start = initial._nodal if isinstance(initial, State) else uniform
            memory = initial._run.start.memory if isinstance(initial, Moment) else None
            with collective_errors(comm):
                run = simulation.run(times, inputs, start, memory)
            return History(engine, run, np.arange(len(times)))

    def state_space(self, values: Values = ()) -> "StateSpace":
        """The reduced dynamics, for SciPy and control tools. The zero state is the zero field.

        Its inputs are the parameters that ``values`` leaves out, in the order of ``parameters``,
        and last a constant 1, which carries the fixed loads. Its outputs are the linear ones, in
        the order of ``output_names``.
        """
        from scipy.signal import StateSpace  # slow to import

        with parallel_work(self._engine.comm):
            matrices = state_space(self._engine.gathered().simulation, values)
        return StateSpace(*matrices)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model._of, (self._engine,)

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
        box = self._domain.box
        reference_names = reference._domain.box.names
        if sorted(box.names) != sorted(reference_names):
            raise ValueError(
                f"the reference has parameters {listed(reference_names)}, but this model has "
                f"{listed(box.names)}; pass the model that this one was trained from"
            )
        if any(in_use.part.report for in_use in reference._engine.parts()):
            warn_user(
                "validate: the reference has trained parts, whose own error is not measured; "
                "pass the model of untrained subdomains"
            )
        points = box.sample(np.random.default_rng(seed), whole_number(samples, "samples", 1))
        with parallel_work(self._engine.comm):
            errors = errors_against(self._engine.gathered(), reference._engine.gathered(), points)
        return Validation(float(errors.max()), errors, points)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, atomically. Collective."""
        comm = self._engine.comm
        with TURN:
            model = self._engine.gathered().model
            with collective_errors(comm):
                if comm.rank == 0:
                    storage.write(path, model)

    def summary(self) -> str:
        """Every parameter, output and part, with its modes or why it is at full order."""
        return describe_model(self._engine, complete=True)

    def __repr__(self) -> str:
        return describe_model(self._engine, complete=False)

    @property
    def _domain(self) -> Domain:
        return self._engine.domain

    def _is_extreme(self, output: str) -> bool:
        names = self._engine.outputs.names
        return names.number(output) in names.extremes

    def _read(self, values: Any, many: bool) -> Array:
        """A caller's values as one point or as many, which all ranks must share. Collective."""
        comm = self._engine.comm
        with collective_errors(comm):
            points = self._engine.domain.box.read(values, many)
        if comm.size > 1:
            require_same(comm, zlib.crc32(np.ascontiguousarray(points)), "parameter values")
        return points


def _require_own_state(state: State, engine: Engine[Any]) -> None:
    if state._engine.model is not engine.model:
        raise ValueError(
            "initial is a state of another model, or of a copy; pass one of this model's own, and "
            "pickle a state together with its model"
        )


def _public_part(part: Part, comm: Comm) -> Subdomain | Surrogate:
    public: Subdomain | Surrogate = Surrogate(part, comm) if part.report else Subdomain._of(part)
    return public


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
        return _public_part(stored, comm)
    return Model._of(engine_for(stored, comm))
