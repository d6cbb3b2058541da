"""``ddpgd solve``: one set of values, to printed outputs and a field or a picture."""

import argparse

from ..base.parallel import collective_errors
from ..model import Model
from ..solution import Solution
from ..space.grid import format_point
from .arguments import load_model, named_values, plot_arguments
from .output import (
    PICTURE_SUFFIXES,
    WORLD,
    OutputKind,
    print_result,
    require_output,
    save_picture,
    suffix_of,
)


def solve(options: argparse.Namespace) -> None:
    """Solve for one set of values, and print the outputs."""
    values = named_values(options.values)
    model = load_model(options.model)
    is_picture = suffix_of(options.output) in PICTURE_SUFFIXES
    kind = OutputKind.PICTURE if is_picture else OutputKind.FIELD
    require_output(options.output, kind, inputs=[options.model])

    solution = model.solve(values)
    _print_outputs(model, solution)

    if is_picture:
        with collective_errors(WORLD):
            if WORLD.rank == 0:
                figure = solution.plot(**plot_arguments(options))
                save_picture(figure, options.output)
    elif options.output is not None:
        solution.write(options.output)


def _print_outputs(model: Model, solution: Solution) -> None:
    """Print each output, an extreme with its place, and then the error estimate. Collective."""
    for name, value in solution.outputs.items():
        line = f"{name} = {value:.10g}"
        if model._is_extreme(name):
            line += f" at {format_point(solution.where(name))}"
        print_result(line)

    error = solution.error_estimate()
    print_result(f"{solution.iterations} iterations, estimated error {error:.1e}")
