"""Outputs at points past which the mesh moves. Their cell is found anew after each solve."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..separated.parameters import Box
from .coupled import Coupled
from .fields import Entries, FieldMap
from .outputs import OutputNames

_STEP = 1e-6  # of a range, for the central difference of the mesh's motion


def fill_in(outputs: Array, names: OutputNames, field_map: FieldMap, coupled: Coupled) -> None:
    """Write those outputs into the vector of all."""
    points, components = map(np.array, zip(*names.moving.values(), strict=True))
    field = field_map.probe(points, coupled.values)(coupled).reshape(len(points), -1)
    outputs[list(names.moving)] = field[np.arange(len(points)), components]


def linearised(
    point: Array, component: int, field_map: FieldMap, coupled: Coupled
) -> tuple[Entries, Array]:
    """The derivative of the field's component at a fixed place by the dofs, and by the parameters.

    The second is what the mesh does as it slides under the point, at fixed nodal values.
    """
    entries = field_map.locate(point[None], coupled.values)

    def probed(values: Array) -> float:
        return float(field_map.probe(point[None], values)(coupled)[component])

    movers = field_map.movers(entries.placement)
    sliding = central_differences(probed, coupled.values, field_map.structure.box, movers)
    return entries._replace(weight=entries.weight * (entries.row == component)), sliding


def central_differences(
    function: Callable[[Array], float], values: Array, box: Box, varied: Array
) -> Array:
    """A function's derivatives by some parameters, from points inside the box; 0 for the others."""
    derivatives = np.zeros(len(values))
    for k in varied:
        ends, step = np.tile(values, (2, 1)), _STEP * (box.high[k] - box.low[k])
        ends[:, k] = np.clip(ends[:, k] + [-step, step], box.low[k], box.high[k])
        derivatives[k] = (function(ends[1]) - function(ends[0])) / (ends[1, k] - ends[0, k])
    return derivatives
