"""Parts: the full-order ``Subdomain``, and the ``Surrogate`` that training makes of it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .base.arrays import Array, join
from .base.errors import is_users
from .base.parallel import TURN, Comm, collective_errors, parallel_work
from .base.petsc import MPI, Options
from .engines.part_training import require_trainable, train_part
from .engines.settings import Settings
from .io import storage
from .io.summary import describe_part
from .pgd.collocated.methods import Clustered, Nodal
from .pgd.full_order import FullOrder
from .problem.checks import check_diagonal
from .problem.equations import Equations
from .problem.outputs import Outputs
from .problem.report import Report
from .problem.system import SeparatedSystem
from .schwarz.structure.part import Body, Part
from .schwarz.structure.placement import Placement, place
from .separated.parameters import Parameter
from .space.grid import Grid

if TYPE_CHECKING:
    from petsc4py import PETSc
    from scipy.sparse import spmatrix

    from .fem import types
    from .fem.types import DirichletBC, EntityMaps, Form, Targets

__all__ = ["Subdomain", "Surrogate"]


class _Placeable:
    """What subdomains and surrogates share. It holds a part, or an error that has to wait."""

    _built: Part | Exception

    @classmethod
    def _of(cls, part: Part | Exception) -> Any:
        made = cls.__new__(cls)
        made._built = part
        return made

    @property
    def _part(self) -> Part:
        if isinstance(self._built, Exception):
            raise self._built
        return self._built

    @property
    def name(self) -> str:
        """The part's name in messages and summaries."""
        return self._part.solver.dofs.name

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The part's own parameters."""
        return self._part.solver.dofs.parameters

    def place(
        self,
        *,
        name: str | None = None,
        rotate: ArrayLike | None = None,
        about: ArrayLike | None = None,
        translate: ArrayLike | None = None,
        parameters: Mapping[str, str | float] | None = None,
        fixed: Mapping[str, ArrayLike | Callable[[Array], ArrayLike]] | None = None,
        free: Sequence[str] | None = None,
    ) -> Placement:
        """This part at a place in a model. Nothing is copied.

        Args:
            name: Its outputs are keyed ``"name.output"``.
            rotate: Radians anticlockwise in 2D, or an orthogonal matrix. Vector fields turn too.
            about: The centre of the rotation; by default the origin.
            translate: The shift, after the rotation.
            parameters: For a local name, the model-wide name or a number that freezes it.
            fixed: For an interface, the value that makes it a Dirichlet boundary: a number, a
                vector in the model's axes, or a function of the ``(3, n)`` model coordinates.
            free: Interfaces that are ordinary boundary here: the forms' own boundary terms apply
                on them, and without any there is no flux or traction.
        """
        try:
            return place(self._part, name, rotate, about, translate, parameters, fixed, free)
        except Exception as error:
            failed: Placement = self._of(_deferred(error))
            return failed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({describe_part(self._part)})"


class Subdomain(_Placeable):
    """A local full-order problem ``a(u, v) = L(v)`` whose interfaces its neighbours prescribe.

    Its mesh lives on ``MPI.COMM_SELF``, and every rank builds it. If one of your callables raises
    under ``mpirun``, the error waits for ``train`` or ``Model``, which raise it on every rank.

    Args:
        a: A bilinear UFL form on a scalar or vector Lagrange space.
        L: A linear form. Without it there is no load, or ``a`` is the residual ``a - L``.
        interfaces: ``{name: facet indices}``. Where one meets a Dirichlet boundary, that wins.
        bcs: Dirichlet conditions.
        parameters: ``{Parameter: target}``. A target is a scalar ``fem.Constant``, a component
            of one, or a callable that takes the value and changes what the forms read. All is
            put back afterwards.
        outputs: ``{name: linear form in v, a point, Max, Min or Reaction}``.
        geometry: For forms pulled back to a reference mesh, ``geometry(x, values)`` gives the
            physical coordinates of the ``(3, n)`` points ``x``, for values by name.
        name: For messages and output keys.
        entity_maps: As in ``fem.form``, for forms that read a submesh.
        fields: ``{name: UFL expression}``, affine in the trial function: a flux, a stress.
        mass: A bilinear form. The problem is then ``mass(du/dt, v) + a(u, v) = L(v)``.
    """

    def __init__(
        self,
        a: "Form",
        L: "Form | None" = None,
        *,
        interfaces: Mapping[str, ArrayLike],
        bcs: "Sequence[DirichletBC]" = (),
        parameters: "Targets | None" = None,
        outputs: "types.Outputs | None" = None,
        geometry: Callable[[Array, dict[str, float]], ArrayLike] | None = None,
        name: str | None = None,
        entity_maps: "EntityMaps | None" = None,
        fields: "types.Fields | None" = None,
        mass: "Form | None" = None,
    ) -> None:
        from .fem.definition import Forms
        from .fem.entities import interface_dofs
        from .fem.export import export
        from .fem.forms import space_of
        from .fem.space import Numbering

        who = _who(name)
        space = space_of(a, who)
        if space.mesh.comm.size > 1:
            raise ValueError(
                f"{who}: its mesh is spread over a communicator of {space.mesh.comm.size} ranks; "
                "create it on MPI.COMM_SELF, or cut a distributed mesh with decompose"
            )
        numbering = Numbering(space, who)
        on_interfaces = interface_dofs(interfaces, numbering, who)
        try:
            with parallel_work(MPI.COMM_SELF):
                forms = Forms(a, L, bcs, parameters, outputs, entity_maps, fields, mass, geometry)
                problem = export(forms, numbering, on_interfaces, who)
        except Exception as error:
            self._built = _deferred(error)
        else:
            self._built = _whole_part(
                name, problem.equations, problem.grid, problem.outputs, on_interfaces
            )

    @classmethod
    def from_matrices(
        cls,
        operator: Sequence[
            tuple["PETSc.Mat | spmatrix", Mapping[Parameter, Callable[[Array], Array]]]
        ],
        load: Sequence[
            tuple["PETSc.Vec | ArrayLike", Mapping[Parameter, Callable[[Array], Array]]]
        ] = (),
        *,
        points: ArrayLike,
        interfaces: Mapping[str, ArrayLike],
        dirichlet: Mapping[int, float] | None = None,
        name: str | None = None,
    ) -> "Subdomain":
        """A subdomain from another finite element code's matrices. It needs no DOLFINx.

        It has no cells, so neighbours and probes must meet its nodes.

        Args:
            operator: Terms ``(matrix, {Parameter: function})``: a sequential PETSc or a SciPy
                matrix without boundary conditions, times the product of vectorised functions.
            load: Terms ``(vector, {Parameter: function})`` of the right-hand side.
            points: The ``(n, gdim)`` nodes. A vector field's dofs are stored node by node.
            interfaces: ``{name: dof indices}``.
            dirichlet: ``{dof index: value}``.
            name: For messages.
        """
        from .io.matrices import read_matrices

        subdomain: Subdomain
        try:
            problem = read_matrices(operator, load, points, interfaces, dirichlet or {}, _who(name))
        except Exception as error:
            subdomain = cls._of(_deferred(error))
        else:
            subdomain = cls._of(_whole_part(name, *problem))
        return subdomain

    @property
    def system(self) -> SeparatedSystem:
        """The terms: ``.matrices``, ``.traces``, ``.loads``, ``.coefficients(values)``."""
        assert self._part.system is not None
        return self._part.system

    def train(
        self,
        *,
        tol: float = 1e-6,
        method: Nodal | Clustered | None = None,
        comm: Comm = MPI.COMM_WORLD,
        progress: bool | None = None,
        petsc_options: Options | None = None,
        time_scales: tuple[float, float] | None = None,
    ) -> "Surrogate":
        """Train a surrogate. Collective: the ranks share the interface problems.

        Args:
            tol: The largest error against full order, anywhere in the parameter box, as a share
                of the largest absolute value. It holds for this part on its own. A coupling can
                amplify it, which ``Model.train`` takes into account.
            method: ``None`` for block PGD. ``Nodal`` and ``Clustered`` ignore ``tol``.
            comm: The ranks.
            progress: Whether to show a bar; by default on a terminal.
            petsc_options: For the local solves' KSP, under the prefix ``ddpgd_local_``.
            time_scales: The shortest and the longest time at which ``simulate`` is to meet ``tol``.
        """
        with parallel_work(comm):
            with collective_errors(comm):
                part = self._part
                settings = Settings(tol, method, progress, petsc_options, time_scales)
                equations = part.body.equations
                settings.require_mass(bool(equations and equations.mass))
            require_trainable([part], settings, comm)
            trained = train_part(part, settings, comm)
            return Surrogate(settings.stamped(trained), comm)


class Surrogate(_Placeable):
    """A trained part. Made by ``Subdomain.train`` and by ``load``."""

    def __init__(self, part: Part, comm: Comm) -> None:
        self._built = part
        self._comm = comm

    @property
    def report(self) -> Report:
        """The method, the problems solved, the modes before and after compression, the time."""
        assert self._part.report is not None
        return self._part.report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, atomically. Collective on the ranks that trained or loaded it."""
        with TURN, collective_errors(self._comm):
            if self._comm.rank == 0:
                storage.write(path, self._part)

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_one_rank, (self._part,)

    def __deepcopy__(self, _: Any) -> "Surrogate":
        return Surrogate(self._part, self._comm)  # which never changes


def _on_one_rank(part: Part) -> Surrogate:
    return Surrogate(part, MPI.COMM_SELF)


def _deferred(error: Exception) -> Exception:
    """Raise an error now, unless it may have struck this rank alone.

    Then it waits for ``train`` or ``Model``, which raise it on every rank.
    """
    if MPI.COMM_WORLD.size == 1 or not is_users(error):
        raise error
    return error


def _who(name: str | None) -> str:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"a subdomain's name must be a string, not {name!r}")
    return f'subdomain "{name}"' if name else "subdomain"


def _whole_part(
    name: str | None,
    equations: Equations,
    grid: Grid,
    outputs: Outputs,
    on_interfaces: dict[str, Array],
) -> Part:
    """The part that a problem is as a whole, given the dofs of each interface."""
    dofs = np.arange(len(equations.constrained))
    free = np.setdiff1d(dofs[~equations.constrained], join(on_interfaces.values()))
    every_parameter = np.arange(len(equations.parameters))
    system, _ = equations.cut(name or "subdomain", dofs, free, every_parameter)
    check_diagonal(system)
    positions = {}
    for interface, on_it in on_interfaces.items():
        positions[interface] = np.flatnonzero(np.isin(system.dofs.interface, on_it))
        if not len(positions[interface]):
            raise ValueError(
                f'{_who(name)}: interface "{interface}" is empty, since Dirichlet conditions hold '
                "all its dofs; leave its facets out of the conditions"
            )
    body = Body.of(name or "", system, grid, positions, outputs)
    return Part(replace(body, equations=equations), FullOrder(system))
