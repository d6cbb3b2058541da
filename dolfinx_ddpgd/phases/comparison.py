"""Measuring a model's error against another, steady and in time."""

import numpy as np

from ..base.arrays import Array, largest
from ..results.coupled import Coupled
from ..results.derived import distance
from ..results.patches import node_positions
from .online import Online
from .simulation import Simulation

_TIMES = 10  # at which runs are compared, evenly by decades


def steady_error(model: Online, reference: Online, values: Array, theirs: Array) -> float:
    """The relative max-norm error of the unknown or of a field, whichever is worst. Collective."""
    found, exact = model.solve(values, None).coupled, reference.solve(theirs, None).coupled
    return _worst(model, [found], reference, [exact])


def error_in_time(
    model: Simulation, reference: Simulation, values: Array, theirs: Array, from_uniform: bool
) -> float:
    """The same over the trained time scales, after the loads are switched on.

    The run starts from 0, or from a uniform state as large as that run gets.
    """
    shortest, longest = model.online.structure.time_scales
    # Each time is at least twice the last, so that no step is shorter than was trained for.
    count = min(_TIMES, 1 + int(np.log2(longest / shortest)))
    times = np.append(0.0, np.geomspace(longest, shortest, count)[::-1])

    def states(simulation: Simulation, point: Array, initial: float) -> list[Coupled]:
        run = simulation.run(times, np.tile(point, (len(times), 1)), initial, None)
        return [simulation.coupled(run, i) for i in range(len(times))]

    found, initial = states(model, values, 0.0), 0.0
    size = largest(model.nodal(found[-1]))
    if from_uniform or not size:
        initial = size or 1.0
        found = states(model, values, initial)
    return _worst(model.online, found, reference.online, states(reference, theirs, initial))


def _worst(model: Online, found: list[Coupled], reference: Online, exact: list[Coupled]) -> float:
    """Each error counts against the largest value so far."""
    nodes = node_positions(model.meshes, found[0].values)
    ours, theirs = (
        online.field_map.probe(nodes, some[0].values)
        for online, some in ((model, found), (reference, exact))
    )
    cells = [
        [mesh.grid.cell_nodes.shape for mesh in online.meshes] for online in (model, reference)
    ]
    alike = cells[0] == cells[1] and model.structure.shapes == reference.structure.shapes
    gaps = []
    for one, other in zip(found, exact, strict=True):
        expected = theirs(other)
        gaps.append([(largest(ours(one) - expected), largest(expected))])
        for name in model.structure.field_names if alike else ():
            gaps[-1].append(distance(name, model.meshes, one, reference.meshes, other))
    errors, sizes = np.moveaxis(np.array(gaps), 2, 0)
    sizes = np.maximum.accumulate(sizes, axis=0)
    return largest(errors / np.where(sizes > 0, sizes, 1.0))
