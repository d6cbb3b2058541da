"""Outputs at points past which the mesh moves. Their cell is found anew after each solve."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..separated.parameters import Box
from .domain import Domain
from .locating import functionals_at_points
from .names import MovingPoint
from .probes import Probe
from .solutions import Functionals, NodalSolution

_STEP = 1e-6  # share of a range, for the central difference of the mesh's motion


class Linearisation(NamedTuple):
    """The partial derivatives of an output that is no fixed functional.

    Attributes:
        by_dof: The derivative by the dofs, as one weighted sum of them.
        by_parameter: The derivative by the model's parameters, at fixed dofs.
    """

    by_dof: Functionals
    by_parameter: Array


def moving_functionals(
    domain: Domain, outputs: Collection[MovingPoint], values: Array
) -> Functionals:
    """A functional for each output, in the shape that these parameter values give the meshes."""
    points = np.array([output.point for output in outputs])
    components = np.array([output.component for output in outputs])
    all_components = functionals_at_points(domain, points, values)
    point = domain.dof_layout.node_of(all_components.row)
    wanted = domain.dof_layout.component_of(all_components.row) == components[point]
    return Functionals(
        row=point[wanted],
        placement=all_components.placement[wanted],
        dof=all_components.dof[wanted],
        weight=all_components.weight[wanted],
    )


def at_moving_points(
    domain: Domain, outputs: Collection[MovingPoint], values: Array, solution: NodalSolution
) -> Array:
    """The value of each output, if the solution's dofs lie on the shape at ``values``."""
    return Probe(domain, moving_functionals(domain, outputs, values), len(outputs))(solution)


def linearised(domain: Domain, output: MovingPoint, solution: NodalSolution) -> Linearisation:
    """Linearise one output. At fixed dofs it changes as the mesh slides under its point."""

    def in_shape(values: Array) -> float:
        return float(at_moving_points(domain, [output], values, solution)[0])

    functional = moving_functionals(domain, [output], solution.values)
    varied = domain.shape_parameters(functional.placement)
    sliding = central_differences(in_shape, solution.values, domain.box, varied)
    return Linearisation(functional, sliding)


def central_differences(
    function: Callable[[Array], float], values: Array, box: Box, varied: Array
) -> Array:
    """A function's derivatives by some parameters, from points inside the box; 0 for the others."""
    derivatives = np.zeros(len(values))
    for k in varied:
        step = _STEP * (box.high[k] - box.low[k])
        below = values.copy()
        above = values.copy()
        below[k] = max(values[k] - step, box.low[k])
        above[k] = min(values[k] + step, box.high[k])
        derivatives[k] = (function(above) - function(below)) / (above[k] - below[k])
    return derivatives
