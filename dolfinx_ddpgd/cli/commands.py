"""The ``ddpgd`` command, for those who were only handed a model's file."""

import argparse
import signal
import sys
import threading
from collections.abc import Sequence

from .. import __version__
from ..base.errors import ConvergenceError
from ..base.parallel import collective_errors
from ..base.petsc import MPI
from ..io.summary import describe_range
from ..model import Model, load
from ..space.grid import format_point
from . import arguments
from .arguments import (
    PICTURES,
    WORLD,
    coupled_model,
    named_values,
    require_output,
    say,
    suffix,
    tell,
)
from .simulate import simulate
from .sweep import DESIGNS, sweep


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ddpgd", description="Use a model saved by dolfinx_ddpgd.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    parsers = {}
    for run in (info, solve, sweep, simulate, explore):
        name = run.__name__
        parsers[name] = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        parsers[name].add_argument("model", help="the saved model, such as model.h5")
        parsers[name].set_defaults(run=run)

    add = parsers["solve"].add_argument
    add("values", nargs="*", metavar="name=value", help="one for each parameter")
    add("-o", "--output", help="write the field: .xdmf, .vtu, .png, .pdf or .svg")

    add = parsers["sweep"].add_argument
    add(
        "values",
        nargs="*",
        metavar="table | name=value",
        help="a table with a column for each parameter, but for those that are held at a value",
    )
    add("-o", "--output", help="the table of results (default: standard output)")
    add("--decimal", choices=[".", ","], help="the decimal mark, if the table leaves it open")
    for design, meaning in DESIGNS.items():
        add(f"--{design}", type=int, metavar="N", help=f"in place of a table: {meaning}")
    add("--seed", type=int, default=0, help="of --lhs and --sobol")

    add = parsers["simulate"].add_argument
    add(
        "values",
        nargs="*",
        metavar="table | name=value",
        help="the inputs over time, and the values of the other parameters",
    )
    add("-o", "--output", help="a table (default: standard output), a picture, .xdmf or .pvd")
    add("--initial", default="0", help="the state at the first time: a number, or steady")
    add("--every", type=int, default=1, metavar="N", help="write only every Nth time")
    add("--decimal", choices=[".", ","], help="the decimal mark, if the table leaves it open")

    parsers["explore"].add_argument(
        "values", nargs="*", metavar="name=value", help="starting values"
    )
    for name in ("solve", "explore"):
        add = parsers[name].add_argument
        add("--field", help="the field to draw (default: the unknown)")
        add("--component", help="of that field: von_mises, an index, or indices such as 0,1")
        add("--deformed", type=float, metavar="SCALE", help="draw the deformed shape")
    return parser


def main(words: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives a message and the exit status 1."""
    if hasattr(signal, "SIGPIPE") and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report `| head` as a crash
    options = _options(list(sys.argv[1:] if words is None else words))
    try:
        options.run(options)
    except (ValueError, TypeError, ConvergenceError, OSError, ImportError) as error:
        tell("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _options(words: list[str]) -> argparse.Namespace:
    # PETSc's options are read from sys.argv where they are used.
    while flags := [i for i, word in enumerate(words) if word.startswith("-ddpgd_")]:
        valued = flags[0] + 1 < len(words) and not words[flags[0] + 1].startswith("-")
        del words[flags[0] : flags[0] + 1 + valued]
    parser = _parser()
    options, rest = parser.parse_known_args(words)  # values may stand after a flag, too
    if rest and (not hasattr(options, "values") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.values = getattr(options, "values", []) + rest
    return options


def info(options: argparse.Namespace) -> None:
    """Show the parameters, outputs and parts."""
    stored = load(options.model)
    if isinstance(stored, Model):
        say(stored.summary())
    else:
        say("\n  ".join([repr(stored), *map(describe_range, stored.parameters)]))


def solve(options: argparse.Namespace) -> None:
    """Solve for one set of values, and print the outputs."""
    values, model = named_values(options.values), coupled_model(options.model)
    kind = "picture" if suffix(options.output) in PICTURES else "field"
    require_output(options.output, kind, options.model)
    solution = model.solve(values)
    for name, value in solution.outputs.items():
        is_extreme = model._is_extreme(name)
        say(
            f"{name} = {value:.10g}"
            + (f" at {format_point(solution.where(name))}" if is_extreme else "")
        )
    say(f"{solution.iterations} iterations, estimated error {solution.error_estimate():.1e}")
    if kind == "picture":
        with collective_errors(WORLD):
            if WORLD.rank == 0:
                arguments.save_picture(solution.plot(**arguments.drawing(options)), options.output)
    elif options.output is not None:
        solution.write(options.output)


def explore(options: argparse.Namespace) -> None:
    """Open a window in which sliders move the field."""
    from .explore import open_window

    if WORLD.rank == 0:
        open_window(
            coupled_model(options.model, MPI.COMM_SELF),
            named_values(options.values),
            **arguments.drawing(options),
        )
