"""Outputs at points past which the mesh moves. Their cell is found anew after each solve."""

import numpy as np

from ..base.arrays import Array
from ..interface.protocol import InterfaceSolution
from .coupled import Coupled
from .fields import FieldMap
from .outputs import OutputMap, OutputNames

_STEP = 1e-6  # of a range, for the central difference of the mesh's motion


def fill_in(outputs: Array, names: OutputNames, field_map: FieldMap, coupled: Coupled) -> None:
    """Write those outputs into the vector of all."""
    points, components = map(np.array, zip(*names.moving.values(), strict=True))
    field = field_map.probe(points, coupled.values)(coupled).reshape(len(points), -1)
    outputs[list(names.moving)] = field[np.arange(len(points)), components]


def gradient(
    point: Array,
    component: int,
    output_map: OutputMap,
    field_map: FieldMap,
    solved: InterfaceSolution,
    coupled: Coupled,
) -> Array:
    """The derivatives of the field's component at a fixed place. Collective."""
    entries = field_map.locate(point[None], coupled.values)
    wanted = entries._replace(weight=entries.weight * (entries.row == component))
    derivatives = output_map.gradient_of(solved, wanted)[0]

    # The mesh also slides under the point, at fixed nodal values.
    box = field_map.structure.box
    for k in field_map.movers(entries.placement):
        ends = np.tile(coupled.values, (2, 1))
        step = _STEP * (box.high[k] - box.low[k])
        ends[:, k] = np.clip(ends[:, k] + [-step, step], box.low[k], box.high[k])
        before, after = (field_map.probe(point[None], end)(coupled)[component] for end in ends)
        derivatives[k] += (after - before) / (ends[1, k] - ends[0, k])
    return derivatives
