"""Solving for many samples on one rank, in batches where the engine offers them."""

from collections.abc import Iterator
from typing import Any

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..problem.restraint import require_steady_state
from .engine import Engine


def sweep(engine: Engine[Any], samples: Array, gradient_of: int | None) -> Iterator[Array]:
    """Rows of all outputs, or of the derivatives of one output, a few samples at a time."""
    require_steady_state(engine.no_steady_state)
    # An output that is not linear has another adjoint problem in each sample.
    can_batch = gradient_of is None or engine.outputs.names.is_linear(gradient_of)
    remaining = samples
    while len(remaining):
        size = engine.batch_size(len(remaining)) if can_batch else 1
        batch = remaining[:size]
        remaining = remaining[size:]
        if size > 1:
            try:
                yield _at_once(engine, batch, gradient_of)
                continue
            except (ValueError, ConvergenceError):
                pass  # each sample on its own may succeed, and else says which one fails
        for values in batch:
            yield _alone(engine, values, gradient_of)[None]


def _alone(engine: Engine[Any], values: Array, gradient_of: int | None) -> Array:
    solution = engine.solve(values, None)
    if gradient_of is not None:
        return engine.outputs.gradient(solution, gradient_of)
    outputs = solution.linear_outputs.copy()
    engine.outputs.fill_in(outputs, solution.nodal)
    return outputs


def _at_once(engine: Engine[Any], samples: Array, gradient_of: int | None) -> Array:
    solutions = engine.solve_batch(samples)
    if gradient_of is not None:
        return solutions.output_gradients(gradient_of)
    outputs = solutions.linear_outputs()
    if not engine.outputs.names.all_linear:
        for sample, row in enumerate(outputs):
            engine.outputs.fill_in(row, solutions.nodal(sample))
    return outputs
