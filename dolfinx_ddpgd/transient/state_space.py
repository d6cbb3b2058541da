"""A model's dynamics as the matrices A, B, C and D, whose last input is a constant 1.

The dynamics have the state p, with ``dp/dt = y @ forcing - rates p``, where y(mu) are the loads'
coefficients. A solution's coordinates are ``p @ of_state + y @ of_signal``, and the outputs are
affine in those. So A and C are products of known matrices. B and D need y and the outputs as
affine functions of the inputs: they are read off at corners, and checked at random points.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import listed
from ..base.arrays import Array, largest
from ..base.named import by_name
from ..separated.parameters import Box
from .dynamics import Dynamics
from .loads import LoadSignal
from .simulation import Simulation
from .starts import Request

_WITNESSES = 16  # random inputs at which affine functions are told from others
_ROUND_OFF = 1e-9  # share of a function's size by which it may leave an affine map


class StateSpaceMatrices(NamedTuple):
    """``dp/dt = a p + b v`` and ``outputs = c p + d v``, where v is the inputs and then a 1."""

    a: Array
    b: Array
    c: Array
    d: Array


def state_space(simulation: Simulation, fixed_values: Any) -> StateSpaceMatrices:
    """The dynamics whose inputs are the parameters that ``fixed_values`` leaves out."""
    if not simulation.time_scales:
        raise ValueError("state_space needs a model that was trained with time_scales=")
    inputs = _Inputs(simulation.domain.box, fixed_values, simulation.constant)
    law = simulation.source.load_law
    y = law.at(inputs.points)
    inputs_to_y = inputs.affine_map(y, law.scales(y), "the loads")

    shortest, longest = simulation.time_scales
    # A run without steps. Its values tell a Krylov method which loads it has to prepare for.
    no_steps = LoadSignal.constant(y[0], step_lengths=np.zeros(0))._replace(values=y)
    request = Request(
        values=inputs.points[0],
        signal=no_steps,
        initial=0.0,
        time_scales=(shortest, longest),
        real=True,
    )
    dynamics = simulation.started(request).dynamics

    rates = dynamics.evolution.rates
    a = -np.diag(rates) if dynamics.evolution.is_modal else -rates
    b = (inputs_to_y @ dynamics.forcing).T
    c, d = _output_matrices(simulation, dynamics, a, inputs, y)
    return StateSpaceMatrices(a, b, c, d)


class _Inputs:
    """The parameters that are inputs, and points of the box at which functions of them are read.

    Attributes:
        points: First all inputs at their low ends, then each at its high end, then the witnesses.
    """

    def __init__(self, box: Box, fixed_values: Any, constant: Array) -> None:
        named = by_name(fixed_values, box.names) if len(fixed_values) else {}
        fixed_names = box.names if named is None else list(named.keys())
        inputs = [k for k, name in enumerate(box.names) if name not in fixed_names]
        not_allowed = [box.names[k] for k in inputs if k in constant]
        if not_allowed:
            raise ValueError(
                f"state_space: parameter {listed(not_allowed)} changes the operator or the mass, "
                "so it is no input; give it a value"
            )
        if named is not None:
            low_ends = {box.names[k]: box.low[k] for k in inputs}
            fixed_values = low_ends | {name: named[name] for name in fixed_names}

        self._names = [box.names[k] for k in inputs]
        self._widths = (box.high - box.low)[inputs]
        witnesses = np.random.default_rng(0).random((_WITNESSES, len(inputs)))
        fractions = np.vstack([np.zeros(len(inputs)), np.eye(len(inputs)), witnesses])
        self.points = np.tile(box.read(fixed_values), (len(fractions), 1))
        self.points[:, inputs] += fractions * self._widths
        self._inputs_at_points = self.points[:, inputs]

    def affine_map(self, samples: Array, scales: Array, what: str) -> Array:
        """The matrix of the affine map from the inputs and a 1 to these samples at the points."""
        at_low_ends = samples[0]
        at_high_ends = samples[1 : 1 + len(self._widths)]
        slopes = (at_high_ends - at_low_ends) / self._widths[:, None]
        at_zero = at_low_ends - self._inputs_at_points[0] @ slopes
        self.require_round_off(self._inputs_at_points @ slopes + at_zero - samples, scales, what)
        return np.vstack([slopes, at_zero])

    def require_round_off(self, deviations: Array, scales: Array, what: str) -> None:
        """Refuse functions that deviate from an affine map by more than round-off."""
        if (np.abs(deviations) > _ROUND_OFF * scales).any():
            raise ValueError(
                f"state_space: {what} are not affine in the inputs {listed(self._names)}; give "
                "those a value, or use simulate"
            )


def _output_matrices(
    simulation: Simulation, dynamics: Dynamics, a: Array, inputs: _Inputs, y: Array
) -> tuple[Array, Array]:
    """C and D. ``y`` holds the loads' coefficients at the inputs' points."""
    names = simulation.outputs.names
    linear = [k for k in range(len(names)) if k not in names.extremes]
    of_state, of_signal = dynamics.to_coordinates
    shortest, longest = dynamics.time_scales

    by_state = []  # C at each point
    at_zero_state = []  # the outputs at each point, for p = 0 and inputs that stand still
    by_input_rate = []  # what they gain if the inputs move to that point in the shortest time
    for point, coefficients in zip(inputs.points, y, strict=True):
        outputs = simulation.linear_outputs.matrices(
            dynamics.span, dynamics.coordinate_count, point
        )
        # An output that reads dp/dt = y @ forcing + a p gains a part in p, and a part in y.
        by_state_rate = of_state @ outputs.of_rate[:, linear]
        by_state.append((of_state @ outputs.of_state[:, linear] + a.T @ by_state_rate).T)

        by_signal = of_signal @ outputs.of_state[:, linear] + dynamics.forcing @ by_state_rate
        at_zero_state.append(coefficients @ by_signal + outputs.offset[linear])

        signal_rate = (coefficients - y[0]) / shortest
        by_input_rate.append(signal_rate @ of_signal @ outputs.of_rate[:, linear])

    c = by_state[0]
    sizes = np.abs(at_zero_state).max(axis=0)
    # No output may multiply the state by an input. That is tried on a state as large as a run's.
    state_size = largest(y @ dynamics.forcing) * longest or 1.0
    state = state_size * np.random.default_rng(0).random(len(a))
    deviations = (np.array(by_state) - c) @ state
    inputs.require_round_off(deviations, sizes + np.abs(c) @ state, "the outputs")

    reads_input_rate = np.abs(by_input_rate).max(axis=0) > _ROUND_OFF * sizes
    if reads_input_rate.any():
        name = names.names[linear[reads_input_rate.argmax()]]
        raise ValueError(
            f'state_space: output "{name}" needs the derivative of an input, since that moves a '
            "boundary value; give that input a value, or use simulate"
        )
    return c, inputs.affine_map(np.array(at_zero_state), sizes, "the outputs").T
