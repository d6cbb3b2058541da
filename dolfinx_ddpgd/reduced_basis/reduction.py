"""From the untrained model of one mesh to its ``ReducedModel``."""

from functools import partial
from typing import Any, NamedTuple

from ..base.parallel import Comm
from ..base.petsc import Options
from ..problem.one_mesh import FullOrderModel
from ..reduced.model import ReducedModel
from .field_check import worst_field_error
from .frequencies import frequencies
from .journal import Journal
from .training import TrainingProblem, train_basis


class Reduction(NamedTuple):
    """A trained model, and the seconds that one monolithic solve took while it was trained."""

    model: ReducedModel
    monolithic_seconds: float


def reduce_model(
    untrained: FullOrderModel,
    tol: float,
    time_scales: tuple[float, float] | None,
    comm: Comm,
    options: Options | None,
    journal: Journal,
    bar: Any,
) -> Reduction:
    """Train a reduced basis that meets ``tol``. Collective.

    Args:
        untrained: The problem.
        tol: The relative max-norm error of the unknown and of each field.
        time_scales: For a problem in time, the shortest and the longest time that matter.
        comm: The ranks that share the work.
        options: For the KSP of the full-order solves.
        journal: Keeps the snapshots, so that an interrupted run loses none.
        bar: Counts the snapshots.
    """
    problem = _training_problem(untrained, tol, time_scales)
    basis, report, monolithic_seconds = train_basis(problem, tol, comm, options, journal, bar)
    model = ReducedModel(untrained.mesh, basis, report, time_scales or ())
    return Reduction(model, monolithic_seconds)


def _training_problem(
    untrained: FullOrderModel, tol: float, time_scales: tuple[float, float] | None
) -> TrainingProblem:
    """What the training of the basis sees: matrices and index sets, and no mesh."""
    mesh = untrained.mesh
    free = untrained.system.dofs.free
    shifted = None
    if time_scales and untrained.equations is not None:
        shift = frequencies(untrained.equations, time_scales, tol)
        shifted = untrained.equations.shifted(shift).whole()
    field_error = partial(worst_field_error, untrained, tol) if mesh.outputs.fields else None
    return TrainingProblem(
        system=untrained.system,
        regions_of_dofs=mesh.regions.touching(mesh.grid, free),
        near_null_space=mesh.grid.near_null_space()[free].T,
        dof_layout=mesh.grid.dof_layout,
        shifted=shifted,
        shortest_time=time_scales[0] if time_scales else 0.0,
        has_steady_state=not mesh.no_steady_state,
        field_error=field_error,
    )
