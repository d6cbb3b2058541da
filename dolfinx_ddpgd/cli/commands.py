"""The ``ddpgd`` command, for those who were only handed a model's file."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..base.errors import ConvergenceError
from ..base.parallel import together
from ..base.petsc import MPI
from ..io.summary import describe_range
from ..io.tables import read_samples, save_results, write_results
from ..model import Model, load

_PICTURES = (".png", ".pdf", ".svg")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ddpgd", description="Use a model saved by dolfinx_ddpgd.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    parsers = {}
    for run in (_info, _solve, _sweep, _explore):
        name = run.__name__[1:]
        parsers[name] = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        parsers[name].add_argument("model", help="the saved model, such as model.h5")
        parsers[name].set_defaults(run=run)
    solve, sweep = parsers["solve"], parsers["sweep"]
    solve.add_argument("values", nargs="*", metavar="name=value", help="one for each parameter")
    solve.add_argument("-o", "--output", help="write the field: .xdmf, .vtu, .png, .pdf or .svg")
    sweep.add_argument("samples", help="a CSV table with a column for each parameter")
    sweep.add_argument("-o", "--output", help="the table of results (default: standard output)")
    sweep.add_argument(
        "--decimal", choices=".,", help="the decimal mark, if the table leaves it open"
    )
    parsers["explore"].add_argument(
        "values", nargs="*", metavar="name=value", help="starting values"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives a message and the exit status 1."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report `| head` as a crash
    words = list(sys.argv[1:] if arguments is None else arguments)
    # PETSc's options are read from sys.argv where they are used.
    while flags := [i for i, word in enumerate(words) if word.startswith("-ddpgd_")]:
        valued = flags[0] + 1 < len(words) and not words[flags[0] + 1].startswith("-")
        del words[flags[0] : flags[0] + 1 + valued]
    parser = _parser()
    options, rest = parser.parse_known_args(words)
    if rest and (not hasattr(options, "values") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.values = getattr(options, "values", []) + rest
    try:
        options.run(options)
    except (ValueError, TypeError, ConvergenceError, OSError, ImportError) as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"ddpgd: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text)


def _model(path: str, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Model:
    model = load(path, comm=comm)
    if not isinstance(model, Model):
        raise ValueError(
            f'"{path}" holds one part, not a coupled model; place it in a Model in Python, and '
            "save that"
        )
    return model


def _values(words: Sequence[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for word in words:
        name, _, text = word.rpartition("=")
        try:
            value = float(text)
        except ValueError:
            name = ""
        if not name:
            raise ValueError(f'"{word}" is not name=number; write, for example, k1=0.3')
        if name in values:
            raise ValueError(f'parameter "{name}" is given twice')
        values[name] = value
    return values


def _require_writable(output: str | None, *inputs: str) -> None:
    """Find out before the work, not after it."""
    if output is None:
        return
    if not Path(output).absolute().parent.is_dir():
        raise FileNotFoundError(f'cannot write "{output}": its folder does not exist')
    for given in inputs:
        if Path(output).exists() and os.path.samefile(output, given):
            raise ValueError(f'-o would overwrite the input "{given}"; choose another name')


def _info(options: argparse.Namespace) -> None:
    """Show the parameters, outputs and parts."""
    stored = load(options.model)
    if isinstance(stored, Model):
        _say(stored.summary())
    else:
        _say("\n  ".join([repr(stored), *map(describe_range, stored.parameters)]))


def _solve(options: argparse.Namespace) -> None:
    """Solve for one set of values, and print the outputs."""
    values, model = _values(options.values), _model(options.model)
    _require_writable(options.output, options.model)
    solution = model.solve(values)
    for name, value in solution.outputs.items():
        _say(f"{name} = {value:.10g}")
    _say(f"{solution.iterations} iterations, estimated error {solution.error_estimate():.1e}")
    if options.output is not None and Path(options.output).suffix.lower() in _PICTURES:
        with together(MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0:
                solution.plot().savefig(options.output, dpi=150)
    elif options.output is not None:
        solution.write(options.output)


def _sweep(options: argparse.Namespace) -> None:
    """Solve for every row of a table, and add the outputs to it."""
    model = _model(options.model)
    box = model._online.structure.box
    with together(MPI.COMM_WORLD):
        samples = read_samples(options.samples, box, options.decimal)
        _require_writable(options.output, options.model, options.samples)
        if Path(options.output or "").suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise ValueError(f'cannot write the workbook "{options.output}"; name a .csv file')
    text = write_results(box.names, samples, model.sweep(samples.values))
    with together(MPI.COMM_WORLD):
        if options.output is None:
            _say(text.removesuffix("\n"))
        elif MPI.COMM_WORLD.rank == 0:
            save_results(options.output, text)


def _explore(options: argparse.Namespace) -> None:
    """Open a window in which sliders move a 2D field."""
    from .explore import explore

    if MPI.COMM_WORLD.rank == 0:
        explore(_model(options.model, MPI.COMM_SELF), _values(options.values))
