"""A model's dynamics as the matrices A, B, C and D, whose last input is a constant 1."""

from typing import Any

import numpy as np

from ..base.arguments import listed
from ..base.arrays import Array, largest
from ..base.named import by_name
from ..separated.parameters import Box
from ..transient.dynamics import Dynamics, Trajectory
from ..transient.inputs import Signal
from ..transient.starts import Request
from .simulation import Simulation

_WITNESSES = 16  # random inputs at which affine functions are told from others
_ROUND_OFF = 1e-9


class _Inputs:
    """Points of the box: all inputs at their low ends, each at its high end, then witnesses."""

    def __init__(self, box: Box, given: Any, constant: Array) -> None:
        named = by_name(given, box.names) if len(given) else {}
        known = box.names if named is None else list(named.keys())
        inputs = [k for k, name in enumerate(box.names) if name not in known]
        if missing := [box.names[k] for k in inputs if k in constant]:
            raise ValueError(
                f"state_space: parameter {listed(missing)} changes the operator or the mass, so it "
                "is no input; give it a value"
            )
        if named is not None:
            given = {box.names[k]: box.low[k] for k in inputs} | {
                name: named[name] for name in known
            }
        self._names, self._spans = [box.names[k] for k in inputs], (box.high - box.low)[inputs]
        witnesses = np.random.default_rng(0).random((_WITNESSES, len(inputs)))
        fractions = np.vstack([np.zeros(len(inputs)), np.eye(len(inputs)), witnesses])
        self.points = np.tile(box.read(given), (len(fractions), 1))
        self.points[:, inputs] += fractions * self._spans
        self._with_one = np.column_stack([self.points[:, inputs], np.ones(len(fractions))])

    def matrix(self, found: Array, scales: Array, what: str) -> Array:
        """That which takes the inputs and a 1 to what was found at the points."""
        slopes = (found[1 : 1 + len(self._spans)] - found[0]) / self._spans[:, None]
        matrix = np.vstack([slopes, found[0] - self._with_one[0, :-1] @ slopes])
        self.require_small(self._with_one @ matrix - found, scales, what)
        return matrix

    def require_small(self, missed: Array, scales: Array, what: str) -> None:
        if (np.abs(missed) > _ROUND_OFF * scales).any():
            raise ValueError(
                f"state_space: {what} are not affine in the inputs {listed(self._names)}; give "
                "those a value, or use simulate"
            )


def state_space(simulation: Simulation, given: Any) -> tuple[Array, Array, Array, Array]:
    """See ``Model.state_space``."""
    structure, coefficient = simulation.online.structure, simulation.source.coefficient
    if not structure.time_scales:
        raise ValueError("state_space needs a model that was trained with time_scales=")
    shortest, longest = structure.time_scales
    inputs = _Inputs(structure.box, given, simulation.constant)
    y = coefficient.at(inputs.points)
    of_inputs = inputs.matrix(y, coefficient.scales(y), "the loads")
    no_steps = Signal(np.zeros(0), np.zeros((0, 1, y.shape[1])), np.zeros(1, np.int64), y)
    request = Request(inputs.points[0], no_steps, 0.0, (shortest, longest), real=True)
    dynamics = simulation.started(request).dynamics
    rates = dynamics.evolution.rates
    a, b = -(np.diag(rates) if rates.ndim == 1 else rates), (of_inputs @ dynamics.forcing).T
    return a, b, *_output_matrices(simulation, dynamics, inputs, y)


def _output_matrices(
    simulation: Simulation, dynamics: Dynamics, inputs: _Inputs, y: Array
) -> tuple[Array, Array]:
    """C and D, from the outputs of unit states and of the inputs' points."""
    names, size, (shortest, longest) = (
        simulation.online.output_names,
        len(dynamics.mass),
        dynamics.time_scales,
    )
    linear = [k for k in range(len(names.names)) if k not in names.extremes]

    def outputs(states: Array, at: Array, slopes: Array | float = 0.0) -> Array:
        trajectory = Trajectory(dynamics, states, y[at], lambda: slopes + np.zeros(y[at].shape))
        return simulation.linear_outputs(trajectory, inputs.points[at], None)[linear].T

    # States are large enough that no constant part of an output costs them digits.
    large, every = largest(y @ dynamics.forcing) * longest or 1.0, np.arange(len(y))
    at_rest, *units = outputs(large * np.eye(size + 1)[:, 1:], np.zeros(size + 1, np.int64))
    c = (np.reshape(units, (size, len(linear))) - at_rest).T / large
    nothing, state = np.zeros((len(y), size)), large * np.random.default_rng(0).random(size)
    direct = outputs(nothing, every)
    sizes = np.abs(direct).max(axis=0)
    both = outputs(nothing + state, every)
    inputs.require_small(both - c @ state - direct, sizes + np.abs(c) @ state, "the outputs")
    by_slopes = np.abs(outputs(nothing, every, (y - y[0]) / shortest) - direct).max(axis=0)
    for k in np.flatnonzero(by_slopes > _ROUND_OFF * sizes)[:1]:
        raise ValueError(
            f'state_space: output "{names.names[linear[k]]}" needs the derivative of an input, '
            "since that moves a boundary value; give that input a value, or use simulate"
        )
    return c, inputs.matrix(direct, sizes, "the outputs").T
