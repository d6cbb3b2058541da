"""The coupled model, and the two other ways to get one: ``decompose`` and ``load``."""

import os
import warnings
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .base.arrays import Array, checksum, largest
from .base.parallel import TURN, Comm, concatenated, parallel_work, require_same, together
from .base.petsc import MPI, Options
from .base.progress import progress_bar
from .io import storage
from .io.summary import describe_model
from .parameters import Parameter, Values, listed, whole_number
from .pgd.collocated.methods import Clustered, Nodal
from .phases.offline import train_model
from .phases.online import Online
from .phases.parts import Settings
from .phases.sweep import sweep
from .results.fields import Origin
from .results.patches import node_positions
from .solution import Solution
from .structure.cutting import cut
from .structure.floating import held_by_its_mean
from .structure.neighbours import find_links
from .structure.overlaps import require_distinct_spots, warn_of_disagreement
from .structure.part import Part
from .structure.placement import Placement, freed_dofs, lay_out, place
from .structure.regions import in_one_piece, material_regions
from .structure.soundness import require_sound
from .structure.structure import Regions, Structure
from .subdomain import Subdomain, Surrogate

if TYPE_CHECKING:
    from .fem.types import DirichletBC, EntityMaps, Form, MeshTags, Outputs, Targets

__all__ = ["Model", "Validation", "decompose", "load"]


@dataclass(frozen=True, eq=False)
class Validation:
    """What ``Model.validate`` measured.

    Attributes:
        max_error: The worst relative max-norm error of the field.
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
    """

    def __init__(
        self, parts: Iterable[Subdomain | Surrogate | Placement], *, comm: Comm = MPI.COMM_WORLD
    ) -> None:
        with parallel_work(comm):
            with together(comm):
                placements = _placements(parts)
                parameters, distinct, layout = lay_out(placements)
                require_distinct_spots(distinct, layout)
                links = find_links(distinct, layout, freed_dofs(placements))
                structure = Structure(parameters, distinct, layout, links, None, 0.0)
                require_sound(structure)
                warn_of_disagreement(structure)
            if comm.size > 1:
                exact = structure.widths, layout.slots, links.source, layout.fixed
                close = layout.frozen, layout.fixed_values, layout.shift, layout.rotation
                sums = [*map(checksum, close), *(s for p in distinct for s in p.checksums())]
                token = [zlib.crc32(np.ascontiguousarray(a)) for a in exact]
                require_same(comm, token, "parts", sums)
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
    ) -> "Model":
        """A new model in which each distinct subdomain has been trained once. Collective.

        It warns if nothing was reduced, or if a direct solve is likely to be faster.

        Args:
            tol: The relative max-norm error of the coupled field against full order, anywhere
                in the parameter box.
            method: ``None`` for block PGD, or for reduced ports if the model was cut for them.
                ``Nodal`` and ``Clustered`` ignore ``tol``.
            progress: Whether to show a bar; by default on a terminal.
            petsc_options: For the full-order solves' KSP, under the prefix ``ddpgd_local_``.
            checkpoint: A folder in which finished parts and snapshots are kept, and from which
                they are taken if their problem and these settings are unchanged.
        """
        comm = self._online.comm
        with parallel_work(comm):
            with together(comm):
                settings = Settings(tol, method, progress, petsc_options)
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
            return Solution(self._online, self._read(values, False), petsc_options)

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
            online = self._online.alone if comm.size > 1 else self._online
            results = [np.zeros((0, len(names)))]
            with (
                together(comm),
                progress_bar(progress, comm, "sweep", "samples", len(samples)) as bar,
            ):
                for rows in sweep(online, mine, gradient_of):
                    results.append(rows)
                    bar.update(min(comm.size * len(rows), len(samples) - bar.n))
            return dict(zip(names, concatenated(comm, np.vstack(results)).T.copy(), strict=True))

    def validate(self, reference: "Model", *, samples: int = 10, seed: int = 0) -> Validation:
        """Measure the error against the untrained model. Collective.

        The error concerns the surrogate, not the mesh.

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
        errors = np.zeros(len(points))
        for i, point in enumerate(points):
            solution = self.solve(point)
            nodes = node_positions(self._online.field_map, point)
            exact = reference.solve(solution.values).at(nodes)
            errors[i] = largest(solution.at(nodes) - exact) / (largest(exact) or 1.0)
        return Validation(float(errors.max()), errors, points)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, atomically. Collective."""
        with TURN, together(self._online.comm):
            if self._online.comm.rank == 0:
                storage.write(path, self._online.structure)

    def summary(self) -> str:
        """Every parameter, output and part, with its modes or why it is at full order."""
        return describe_model(self._online.structure, self._online.output_names, complete=True)

    def __repr__(self) -> str:
        return describe_model(self._online.structure, self._online.output_names, complete=False)

    def _read(self, values: Any, many: bool) -> Array:
        comm = self._online.comm
        with together(comm):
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


def decompose(
    a: "Form",
    L: "Form | None" = None,
    *,
    parts: "int | MeshTags | None" = None,
    bcs: "Sequence[DirichletBC]" = (),
    parameters: "Targets | None" = None,
    outputs: "Outputs | None" = None,
    overlap: int | None = None,
    entity_maps: "EntityMaps | None" = None,
) -> Model:
    """Cut one problem ``a(u, v) = L(v)`` into an untrained model. Collective on its mesh.

    Without ``parts``, or with ``overlap=0``, training gives regions that meet at reduced ports:
    the fast way for one mesh. Otherwise the parts overlap, as in the paper, and can be saved
    and placed one by one.

    Args:
        a: A bilinear UFL form on a scalar or vector Lagrange space.
        L: A linear form. Without it there is no load, or ``a`` is the residual ``a - L``.
        parts: A count, or cell ``MeshTags``. By default the library chooses: one region for a
            few parameters, and one for each material if those are many.
        bcs: Dirichlet conditions.
        parameters: ``{Parameter: target}``. A target is a scalar ``fem.Constant``, a component
            of one, or a callable that takes the value and changes what the forms read. All is
            put back afterwards.
        outputs: ``{name: linear form in v, or a point}``.
        overlap: The least number of cell layers by which a part reaches into its neighbours.
            By default 1 with ``parts``, and 0 without.
        entity_maps: As in ``fem.form``, for forms that read a submesh.
    """
    from .fem.entities import cell_regions
    from .fem.export import Problem, export
    from .fem.forms import space_of
    from .fem.space import Numbering

    space = space_of(a, "decompose")
    comm = space.mesh.comm
    if overlap is None:
        layers = 0 if parts is None else 1
    else:
        layers = whole_number(overlap, "decompose: overlap", 0)
    with parallel_work(comm):
        numbering = Numbering(space, "decompose")
        labels, tagged = (None, True) if parts is None else cell_regions(parts, numbering)
        no_interface = np.zeros(0, np.int64)
        problem = Problem(a, L, bcs, parameters, outputs, entity_maps)
        exported = export(problem, numbering, no_interface, "decompose")
        grid = exported.grid
        equations, functionals, gauge = held_by_its_mean(
            exported.equations, grid, exported.outputs, exported.volumes
        )
        with together(comm):
            labels = material_regions(equations, grid) if labels is None else labels
            if layers:
                structure = cut(equations, grid, functionals, labels, tagged, layers)
            else:
                regions = Regions(labels, demanded=overlap is not None)
                structure = in_one_piece(equations, grid, functionals, regions)
            assert structure.whole is not None
            structure = replace(structure, whole=replace(structure.whole, gauge=gauge))
            require_sound(structure)
        return Model._of(Online(structure, comm, Origin(space, numbering.nodes, numbering.points)))


def load(
    path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD
) -> Model | Surrogate | Subdomain:
    """Read a saved ``Surrogate`` or ``Model``, on any number of ranks. Collective.

    Raises:
        ValueError: If the file is cut, damaged, foreign, or of a newer format.
    """
    with TURN, together(comm):
        stored = storage.read(path)
    if isinstance(stored, Part):
        return Surrogate(stored, comm) if stored.report else Subdomain._of(stored)
    return Model._of(Online(stored, comm, None))
