"""The ``ddpgd`` command, for those who were only handed a model's file.

Each subcommand is a function of the parsed options, and its docstring is its text in ``--help``.
Under ``mpirun`` all ranks run it.
"""

import argparse
import signal
import sys
import threading
from collections.abc import Callable, Sequence

from .. import __version__
from ..base.errors import ConvergenceError
from ..base.petsc import MPI
from ..io.summary import describe_range
from ..model import Model, load
from .arguments import load_model, named_values, plot_arguments
from .output import WORLD, print_message, print_result
from .simulate import simulate
from .solve import solve
from .sweep import DESIGNS, sweep

# The errors that a user can mend. They get a message, and any other gets its traceback.
_USER_ERRORS = (ValueError, TypeError, ConvergenceError, OSError, ImportError)

# The exit status that shells give a program which Ctrl-C has ended.
_INTERRUPTED = 128 + signal.SIGINT

# What the names of this package's PETSc options start with.
_PETSC_PREFIX = "-ddpgd_"


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. Bad input gives a message and the status 1."""
    _end_quietly_on_closed_pipe()
    if words is None:
        words = sys.argv[1:]
    options = _parse(words)
    try:
        options.run(options)
    except _USER_ERRORS as error:
        print_message("error", error)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def info(options: argparse.Namespace) -> None:
    """Show the parameters, outputs and parts."""
    stored = load(options.model)
    if isinstance(stored, Model):
        print_result(stored.summary())
        return

    lines = [repr(stored)]
    for parameter in stored.parameters:
        lines.append(f"  {describe_range(parameter)}")
    print_result("\n".join(lines))


def explore(options: argparse.Namespace) -> None:
    """Open a window in which sliders move the field."""
    from .explore import open_window  # it needs matplotlib, which is optional

    if WORLD.rank == 0:
        model = load_model(options.model, MPI.COMM_SELF)
        start = named_values(options.values)
        open_window(model, start, **plot_arguments(options))


def _end_quietly_on_closed_pipe() -> None:
    """Take SIGPIPE back from PETSc, which would report ``| head`` as a crash."""
    may_set_handlers = threading.current_thread() is threading.main_thread()
    if hasattr(signal, "SIGPIPE") and may_set_handlers:
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)


def _parse(words: Sequence[str]) -> argparse.Namespace:
    """The options of a command line. A malformed one ends the program with its usage."""
    parser = _parser()
    options, left_over = parser.parse_known_args(_without_petsc_options(words))

    # argparse takes positional words from one stretch only, but values may follow a flag too.
    if left_over:
        takes_values = hasattr(options, "values")
        has_unknown_flag = any(word.startswith("-") for word in left_over)
        if has_unknown_flag or not takes_values:
            parser.error(f"unrecognized arguments: {' '.join(left_over)}")
        options.values = options.values + left_over
    return options


def _without_petsc_options(words: Sequence[str]) -> list[str]:
    """The words without PETSc's options and their values, which the solvers read from sys.argv."""
    remaining = []
    follows_petsc_option = False
    for word in words:
        is_petsc_option = word.startswith(_PETSC_PREFIX)
        is_petsc_value = follows_petsc_option and not word.startswith("-")
        if not is_petsc_option and not is_petsc_value:
            remaining.append(word)
        follows_petsc_option = is_petsc_option
    return remaining


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ddpgd", description="Use a model saved by dolfinx_ddpgd.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="command")

    def add_command(run: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        command = subparsers.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        command.add_argument("model", help="the saved model, such as model.h5")
        command.set_defaults(run=run)
        return command

    add_command(info)
    _add_solve_options(add_command(solve))
    _add_sweep_options(add_command(sweep))
    _add_simulate_options(add_command(simulate))
    _add_explore_options(add_command(explore))
    return parser


def _add_solve_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("values", nargs="*", metavar="name=value", help="one for each parameter")
    add("-o", "--output", help="write the field: .xdmf, .vtu, .png, .pdf or .svg")
    _add_plot_options(command)


def _add_sweep_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "values",
        nargs="*",
        metavar="table | name=value",
        help="a table with a column for each parameter, but for those that are held at a value",
    )
    add("-o", "--output", help="the table of results (default: standard output)")
    _add_decimal_option(command)
    for design, meaning in DESIGNS.items():
        add(f"--{design}", type=int, metavar="N", help=f"in place of a table: {meaning}")
    add("--seed", type=int, default=0, help="of --lhs and --sobol")


def _add_simulate_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "values",
        nargs="*",
        metavar="table | name=value",
        help="the inputs over time, and the values of the other parameters",
    )
    add("-o", "--output", help="a table (default: standard output), a picture, .xdmf or .pvd")
    add("--initial", default="0", help="the state at the first time: a number, or steady")
    add("--every", type=int, default=1, metavar="N", help="write only every Nth time")
    _add_decimal_option(command)


def _add_explore_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("values", nargs="*", metavar="name=value", help="starting values")
    _add_plot_options(command)


def _add_decimal_option(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--decimal",
        choices=[".", ","],
        help="the decimal mark, if the table leaves it open",
    )


def _add_plot_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--field", help="the field to draw (default: the unknown)")
    add("--component", help="of that field: von_mises, an index, or indices such as 0,1")
    add("--deformed", type=float, metavar="SCALE", help="draw the deformed shape")
