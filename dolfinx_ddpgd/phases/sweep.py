"""Solving for many samples on one rank, in batches where the model allows it."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..reduced.basis import State
from ..results.coupled import ByModes
from .online import Online

_PORTS_WORK = 3e8  # flops of a batch of a model with ports: a moment, so that progress shows
_MOST_SAMPLES = 2000
_FILLED = 0.25  # share of a batch below which samples are solved faster one by one


def sweep(online: Online, samples: Array, gradient_of: int | None) -> Iterator[Array]:
    """Rows of outputs, or of one output's derivatives, a few samples at a time."""
    online.require_steady_state()
    size = _batch_size(online, len(samples))
    if gradient_of is not None and not online.output_names.is_linear(gradient_of):
        size = 1
    for start in range(0, len(samples), size):
        some = samples[start : start + size]
        if size > 1 and (online.has_ports or len(some) >= _FILLED * size):
            try:
                yield (_with_ports if online.has_ports else _as_copies)(online, some, gradient_of)
                continue
            except (ValueError, ConvergenceError):
                pass  # each sample on its own may succeed, and else says which one fails
        for values in some:
            yield _one(online, values, gradient_of)[None]


def _batch_size(online: Online, count: int) -> int:
    if count < 2:
        return 1
    if online.has_ports:
        return int(np.clip(_PORTS_WORK / (online.ports.modes.system.flops + 1), 1, _MOST_SAMPLES))
    return 1 if online.reduced is None else online.reduced.for_batches.copies


def _one(online: Online, values: Array, gradient_of: int | None) -> Array:
    result = online.solve(values, None)
    if gradient_of is not None:
        return online.gradient(result, gradient_of)
    return online.outputs(result.coupled, result.outputs)[0]


def _with_ports(online: Online, samples: Array, gradient_of: int | None) -> Array:
    """The preconditioner of such a model is its inverse, so a batch needs no GMRES."""
    state = online.ports.modes.state(samples)
    if gradient_of is not None:
        return online.ports.gradients_of(state, gradient_of)
    outputs = online.ports.outputs_of(state)
    if not online.output_names.all_linear:
        for values, unknowns, row in zip(samples, state.unknowns, outputs, strict=True):
            online.outputs(ByModes(values, State(values[None], unknowns[None]), online.span), row)
    return outputs


def _as_copies(online: Online, samples: Array, gradient_of: int | None) -> Array:
    """One GMRES for as many copies of the structure as there are samples."""
    assert online.reduced is not None
    solver = online.reduced.for_batches
    solved = solver.solve(np.resize(samples, (solver.copies, samples.shape[1])))
    if gradient_of is not None:
        return online.output_map(solver).gradient(solved, gradient_of)[: len(samples)]
    outputs = online.output_map(solver).evaluate(solved)[: len(samples)]
    if not online.output_names.all_linear:
        by_sample = solved.traces.reshape(solver.copies, solver.projection.size)
        for values, amplitudes, row in zip(samples, by_sample, outputs, strict=False):
            online.outputs(online.of_amplitudes(values, amplitudes), row)
    return outputs
