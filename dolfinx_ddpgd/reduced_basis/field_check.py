"""Trying a reduced basis on the fields that derive from the unknown, such as stresses."""

import numpy as np

from ..base.arrays import Array
from ..base.petsc import MPI
from ..problem.one_mesh import FullOrderModel
from ..problem.vanishing import LoadSizes
from ..reduced.basis import ReducedBasis
from ..reduced.steady import SteadySolver
from ..results.differences import search_field_errors
from ..results.domain import Domain
from ..results.outputs import ModelOutputs
from ..separated.check_points import check_points
from ..separated.search import WorstPointSearch


def worst_field_error(
    untrained: FullOrderModel, tol: float, basis: ReducedBasis, enough: float
) -> float:
    """The largest estimated error of a derived field in the box, or the first above ``enough``.

    Every rank does all of the work. Collective if the untrained model is distributed.
    """
    mesh = untrained.mesh
    system = untrained.system
    if mesh.no_steady_state:
        return 0.0
    domain = Domain.of_one_mesh(system.dofs.box, mesh)
    solver = SteadySolver(basis, ModelOutputs(domain), MPI.COMM_SELF)
    loads = LoadSizes(system, tol / 10)

    def errors_at(points: Array) -> Array:
        errors = [solver.solve(point).error_estimate(domain.field_names) for point in points]
        # Where the loads vanish, a field is round-off.
        return np.array(errors) / loads.allowance(points)

    search = WorstPointSearch(system.trial_box, np.random.default_rng(5))
    points = check_points(domain.box)
    search.record(points, errors_at(points))
    search_field_errors(search, errors_at, enough)
    return search.worst_error
