"""Structures of placed parts, beside a monolithic solve."""

import cProfile
import functools
import pstats
from types import SimpleNamespace

import demo_elastic_lattice
import demo_thermal as thermal
import lattice_times
import matplotlib.pyplot as plt
import numpy as np
import problems
from common import error
from measure import (
    RESULTS,
    Monolithic,
    draw,
    duration,
    in_a_process,
    median_time,
    table,
    timed,
)

import dolfinx_ddpgd as ddpgd

RNG = np.random.default_rng(0)
LARGEST = 100
PATH = RESULTS / "lattice.h5"


@functools.cache
def lattice(n):
    return thermal.lattice(thermal.blocks(), n).train(tol=1e-6)


def solve_time(model, count, then=lambda solution: solution.outputs):
    return median_time(lambda values: then(model.solve(values)), draw(model, RNG, count))


def train_and_save(kind, n, finer=1):
    """Train a lattice, and save it at ``PATH``. Gives the seconds, and the size of the file."""
    figures = in_a_process(lattice_times.__file__, "train", kind, n, finer, str(PATH))
    return SimpleNamespace(**figures)


def time_saved(count, ranks=1):
    """The times and the memory of fresh processes that load the saved lattice, and solve."""
    figures = in_a_process(lattice_times.__file__, "solve", str(PATH), count, ranks=ranks)
    return SimpleNamespace(**figures)


def against_monolithic(problem, set_values, rounds, count):
    """The saved lattice beside MUMPS and beside CG with GAMG, in turns."""
    model, direct, multigrid = (
        ddpgd.load(PATH),
        Monolithic(*problem),
        Monolithic(*problem, True, 1e-6),
    )
    V, times, errors = direct.u.function_space, [], []
    for values in draw(model, RNG, rounds):
        set_values(dict(zip([p.name for p in model.parameters], values, strict=True)))
        mumps, gamg = direct.solve(), multigrid.solve(or_give_up=True)
        errors.append(error(model.solve(values), direct.u))
        field = solve_time(model, max(count // 4, 1), lambda solution: solution.function(V))
        times.append((mumps, gamg, solve_time(model, count), field))
    mumps, gamg, solve, field = np.median(times, axis=0)
    return SimpleNamespace(
        dofs=len(direct.u.x.array),
        mumps=mumps,
        gamg=gamg,
        solve=solve,
        field=field,
        error=max(errors),
    )


def compared(label, training, here):
    """A row of the table. The gains are over the faster baseline."""
    best = min(here.mumps, here.gamg)
    return [
        label,
        f"{here.dofs:,}",
        duration(here.mumps),
        duration(here.gamg) if np.isfinite(here.gamg) else "fails",
        f"{duration(here.solve)} ({best / here.solve:,.0f}x), {training.file / 1e6:,.0f} MB",
        f"{best / here.field:.1f}x",
        duration(training.offline),
        f"{here.error:.0e}",
    ]


HEADER = [
    "Lattice", "Dofs", "MUMPS", "CG + GAMG", "Outputs, file", "With the field", "Offline", "Error",
]  # fmt: skip


def thermal_row(n, rounds, count, finer=1):
    training = train_and_save("thermal", n, finer)
    *problem, set_conductivities = thermal.whole_problem(n, finer)
    here = against_monolithic(
        problem, lambda k: set_conductivities([k[f"k{i + 1}"] for i in range(n * n)]), rounds, count
    )
    label = f"{n} x {n}" + (f", {finer} times finer" if finer > 1 else "")
    return here, compared(label, training, here)


def error_of_largest(model):
    """Against full order at every block's centre. Eight conductivities keep the factors few."""
    values = RNG.choice(np.geomspace(0.05, 10, 8), LARGEST**2)
    points = thermal.PITCH * np.array(list(np.ndindex(LARGEST, LARGEST))) + 0.5
    exact = thermal.papers_lattice(thermal.papers_blocks(), LARGEST)
    named = {f"k{i + 1}": k for i, k in enumerate(values)}
    expected = exact.solve(named, petsc_options={"ksp_rtol": 1e-10}).at(points)
    return np.abs(model.solve(named).at(points) - expected).max() / expected.max()


def lattices():
    measured = {n: thermal_row(n, *r) for n, r in {3: (9, 60), 12: (5, 30), 32: (3, 12)}.items()}
    text = table("Thermal lattices, tol=1e-6", HEADER, [row for _, row in measured.values()])

    train_and_save("thermal", LARGEST)
    one_rank = time_saved(11)
    two_ranks = time_saved(11, ranks=2)
    rows = [
        ["Solve and outputs", duration(one_rank.solve)],
        ["On 2 ranks", duration(two_ranks.solve)],
        ["Iterations", one_rank.iterations],
        ["Peak memory", f"{one_rank.peak:.2f} GB"],
        ["Loading, and the first solve", duration(one_rank.first)],
        ["Error against full order", f"{error_of_largest(ddpgd.load(PATH)):.0e}"],
    ]
    PATH.unlink()
    draw_times({n: here for n, (here, _) in measured.items()}, one_rank.solve)
    title = f"The {LARGEST} x {LARGEST} lattice"
    return text + "\n" + table(title, ["Quantity", "Value"], rows)


def finer():
    coarse = lattice(12)
    _, row = thermal_row(12, 1, 40, finer=4)
    fine = ddpgd.load(PATH)
    PATH.unlink()
    ratio = np.median([solve_time(fine, 30) / solve_time(coarse, 30) for _ in range(7)])
    return table(f"Finer blocks: {ratio:.2f} times the coarse blocks' time", HEADER, [row])


def elastic(n=9):
    training = train_and_save("elastic", n)
    a, L, bcs, _, set_moduli = demo_elastic_lattice.whole_problem(n)
    here = against_monolithic((a, L, bcs), set_moduli, 1, 5)
    PATH.unlink()
    return table("The 3D elastic lattice", HEADER, [compared(f"{n} x {n} x {n}", training, here)])


def draw_times(measured, largest_solve):
    blocks = [n * n for n in measured]
    mumps, field, solve = (
        [getattr(m, k) for m in measured.values()] for k in ("mumps", "field", "solve")
    )
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    ax.loglog(blocks, mumps, "s-", color="grey", label="monolithic MUMPS")
    ax.loglog(blocks, field, "^-", label="surrogate, whole field")
    ax.loglog([*blocks, LARGEST**2], [*solve, largest_solve], "o-", label="surrogate, outputs")
    ax.set(xlabel="blocks in the thermal lattice", ylabel="seconds a solve")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(RESULTS / "lattices.png", dpi=100)


# The steps of a solve, as the file and the name of a function that no other step calls.
STEPS = {
    "Parametric modes": ("operator.py", "states"),
    "Forming the small matrices": ("element_sum.py", "form"),
    "Factorising the coarse matrix": ("", "update"),
    "GMRES, with the coarse solves": ("krylov.py", "solve"),
}


def profile():
    """Shares of a solve under Python's profiler. This alone looks behind the public interface."""
    columns = []
    for n, count in ((3, 1000), (32, 50), (LARGEST, 10)):
        model, profiler = lattice(n), cProfile.Profile()
        solve_time(model, 1)
        profiler.runcall(solve_time, model, count)
        stats = pstats.Stats(profiler)
        shares = [
            max(
                times[3]
                for (path, _, name), times in stats.stats.items()
                if path.endswith(file) and name == function
            )
            / stats.total_tt
            for file, function in STEPS.values()
        ]
        columns.append([f"{share:.0%}" for share in [*shares, 1 - sum(shares)]])
    return table(
        "Where a solve's time goes",
        ["Step", "3 x 3", "32 x 32", f"{LARGEST} x {LARGEST}"],
        list(zip([*STEPS, "Loads, outputs, checks"], *columns, strict=True)),
    )


def gradients():
    one_part = ddpgd.decompose(**problems.package(0.5)).train(tol=1e-6)
    models = {"3 x 3": (lattice(3), 400), "32 x 32": (lattice(32), 15), "Package": (one_part, 2000)}
    rows = []
    for label, (model, count) in models.items():
        (output,), times = model.output_names, []
        for _ in range(5):
            both = solve_time(model, count, lambda solution, o=output: solution.gradient(o))
            sweep = timed(model.sweep, draw(model, RNG, count))[0] / count
            slopes = timed(model.sweep_gradient, draw(model, RNG, count), output)[0] / count
            times.append((solve_time(model, count), both, sweep, slopes))
        solve, both, sweep, slopes = np.median(times, axis=0)
        in_solves = (f"{seconds / solve:.2f}" for seconds in (both - solve, sweep, slopes))
        rows.append([label, f"{len(model.parameters):,}", duration(solve), *in_solves])
    header = ["Model", "Parameters", "A solve", "`gradient`", "A sample of `sweep`"]
    return table("Gradients and sweeps, in solves", [*header, "Of `sweep_gradient`"], rows)
