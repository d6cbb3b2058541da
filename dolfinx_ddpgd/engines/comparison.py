"""Measuring one model's error against another, steady and in time."""

from typing import Any

import numpy as np

from ..base.arrays import Array, largest
from ..results.differences import Difference, field_difference
from ..results.domain import Domain
from ..results.patches import node_positions
from ..results.probes import probe_at_points
from ..results.solutions import NodalSolution
from ..transient.simulation import Simulation
from .engine import Engine

_TIMES = 10  # at which runs are compared, evenly by decades


def errors_against(model: Engine[Any], reference: Engine[Any], points: Array) -> Array:
    """At each point of the model's box, the relative error of its worst field. Collective.

    A model that was trained with time scales is compared in time as well.
    """
    names = model.domain.box.names
    reference_box = reference.domain.box
    order = [names.index(name) for name in reference_box.names]
    in_time = bool(model.time_scales) and reference.has_mass
    steady = not (in_time and model.no_steady_state)

    errors = np.zeros(len(points))
    for i, values in enumerate(points):
        reference_values = reference_box.read(values[order])
        if steady:
            actual = model.solve(values, None).nodal
            expected = reference.solve(reference_values, None).nodal
            errors[i] = _worst_error(model.domain, [actual], reference.domain, [expected])
        if in_time:
            error = _error_in_time(
                model.simulation,
                values,
                reference.simulation,
                reference_values,
                from_uniform=i % 2 == 1,
            )
            errors[i] = max(errors[i], error)
    return errors


def _error_in_time(
    model: Simulation,
    values: Array,
    reference: Simulation,
    reference_values: Array,
    from_uniform: bool,
) -> float:
    """The worst error over the trained time scales, after the loads are switched on.

    The run starts from 0, or from a uniform state as large as the run from 0 gets.
    """
    shortest, longest = model.time_scales
    # Each time is at least twice the last, so that no step is shorter than was trained for.
    count = min(_TIMES, 1 + int(np.log2(longest / shortest)))
    times = np.append(0.0, np.geomspace(longest, shortest, count)[::-1])

    initial = 0.0
    actual = _states(model, times, values, initial)
    final_size = largest(model.domain.dof_values(actual[-1]))
    if from_uniform or not final_size:
        initial = final_size or 1.0
        actual = _states(model, times, values, initial)
    expected = _states(reference, times, reference_values, initial)
    return _worst_error(model.domain, actual, reference.domain, expected)


def _states(
    simulation: Simulation, times: Array, values: Array, initial: float
) -> list[NodalSolution]:
    """The states of a run with constant parameter values."""
    run = simulation.run(times, np.tile(values, (len(times), 1)), initial)
    return [simulation.state(run, index) for index in range(len(times))]


def _worst_error(
    domain: Domain,
    actual: list[NodalSolution],
    reference_domain: Domain,
    expected: list[NodalSolution],
) -> float:
    """The worst error of any field in some states, each against the field's largest size so far."""
    nodes = node_positions(domain, actual[0].values)
    probe = probe_at_points(domain, nodes, actual[0].values)
    reference_probe = probe_at_points(reference_domain, nodes, expected[0].values)
    # A derived field jumps between cells, so it can be compared only on the same cells.
    field_names = domain.field_names if _have_same_cells(domain, reference_domain) else []

    differences = []
    for state, reference in zip(actual, expected, strict=True):
        at_nodes = reference_probe(reference)
        of_state = [Difference(largest(probe(state) - at_nodes), largest(at_nodes))]
        for name in field_names:
            of_state.append(field_difference(name, domain, state, reference_domain, reference))
        differences.append(of_state)

    errors, sizes = np.moveaxis(np.array(differences), 2, 0)  # each is (states, fields)
    sizes_so_far = np.maximum.accumulate(sizes, axis=0)
    return largest(errors / np.where(sizes_so_far > 0, sizes_so_far, 1.0))


def _have_same_cells(domain: Domain, other: Domain) -> bool:
    cells = [mesh.grid.cell_nodes.shape for mesh in domain.meshes]
    other_cells = [mesh.grid.cell_nodes.shape for mesh in other.meshes]
    return cells == other_cells and domain.shapes == other.shapes
