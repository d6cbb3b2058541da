"""The online phase on lattices of growing size."""

import functools
import sys

from mpi4py import MPI

import demo_elastic_lattice
import demo_thermal as thermal
import matplotlib.pyplot as plt
import numpy as np
from common import error
from measure import (
    RESULTS,
    Monolithic,
    communicator,
    draw,
    duration,
    median_time,
    one_thread,
    peak_gigabytes,
    rank_counts,
    report,
    speed_up,
    table,
    timed,
)

import dolfinx_ddpgd as ddpgd

RNG = np.random.default_rng(0)
LARGEST = 100


@functools.cache
def lattice(n):
    return thermal.lattice(thermal.blocks(), n).train(tol=1e-6)


def solve_time(model, count, then=lambda solution: solution.outputs):
    return median_time(lambda values: then(model.solve(values)), draw(model, RNG, count))


def against_monolithic(n, rounds, count):
    """Times of the baseline, of outputs and of the field, in turns; iterations and the error."""
    model = lattice(n)
    a, L, bcs, set_conductivities = thermal.whole_problem(n)
    baseline = Monolithic(a, L, bcs)
    V = baseline.u.function_space
    times, iterations, errors = [], [], []
    for values in draw(model, RNG, rounds):
        set_conductivities(values)
        monolithic, solution = baseline.solve(), model.solve(values)
        iterations.append(solution.iterations)
        errors.append(error(solution, baseline.u))
        field = solve_time(model, count, lambda solution: solution.function(V))
        times.append((monolithic, solve_time(model, count), field))
    return len(baseline.u.x.array), *np.median(times, axis=0), max(iterations), max(errors)


def largest(path):
    """In processes of its own, so that their memory can be read."""
    seconds, model = timed(ddpgd.load, path, comm=communicator())
    seconds += timed(model.solve, draw(model, RNG))[0]
    MPI.COMM_WORLD.barrier()
    solve = MPI.COMM_WORLD.allreduce(solve_time(model, 11), MPI.MAX)
    iterations = max(model.solve(values).iterations for values in draw(model, RNG, 3))
    report(solve, iterations, MPI.COMM_WORLD.allreduce(peak_gigabytes(), MPI.MAX), seconds)


def error_of_largest():
    """Against full order at every block's centre. Eight conductivities keep the factors few."""
    values = RNG.choice(np.geomspace(0.05, 10, 8), LARGEST**2)
    points = thermal.PITCH * np.array(list(np.ndindex(LARGEST, LARGEST))) + 0.5
    exact = thermal.lattice(thermal.blocks(), LARGEST)
    expected = exact.solve(values, petsc_options={"ksp_rtol": 1e-10}).at(points)
    return np.abs(lattice(LARGEST).solve(values).at(points) - expected).max() / expected.max()


def lattices():
    measured = {
        n: against_monolithic(n, *r) for n, r in {3: (9, 40), 12: (5, 15), 32: (3, 7)}.items()
    }
    rows = [
        [
            f"{n} x {n}",
            f"{dofs:,}",
            duration(monolithic),
            f"{duration(solve)} ({monolithic / solve:.0f}x)",
            f"{duration(field)} ({monolithic / field:.1f}x)",
            iterations,
            f"{wrong:.0e}",
        ]
        for n, (dofs, monolithic, solve, field, iterations, wrong) in measured.items()
    ]
    header = ["Lattice", "Dofs", "Monolithic", "Solve and outputs", "With the whole field"]
    text = table("Thermal lattices", [*header, "Iterations", "Error"], rows)

    parts = {part.name: part for part in lattice(3).parts}
    built = {n: timed(thermal.lattice, parts, n)[0] for n in (32, LARGEST)}
    path = RESULTS / "largest.h5"
    lattice(LARGEST).save(path)
    runs = np.median([rank_counts(__file__, path) for _ in range(5)], axis=0)
    (one, iterations, gigabytes, first), (two, *_), (apart, *_) = runs
    per_block = one / LARGEST**2 / (measured[32][2] / 32**2)
    text += "\n" + table(
        f"The {LARGEST} x {LARGEST} lattice",
        ["Quantity", "Measured"],
        [
            ["Solve and outputs", f"{duration(one)}; per block {per_block:.2f}x that of 32 x 32"],
            ["On 2 ranks", f"{duration(two)} ({speed_up(one, two, apart)})"],
            ["Iterations", f"{iterations:.0f}"],
            ["Error against full order", f"{error_of_largest():.0e}"],
            ["Peak memory on 1 rank", f"{gigabytes:.2f} GB"],
            ["Building the model", f"{duration(built[LARGEST])}; 32 x 32: {duration(built[32])}"],
            ["Its file", f"{path.stat().st_size / 1e6:.0f} MB"],
            ["Loading it, and the first solve", duration(first)],
        ],
    )
    path.unlink()
    draw_times(measured, one)
    return text


def draw_times(measured, largest_solve):
    blocks, (_, monolithic, solve, field, *_) = (
        [n * n for n in measured],
        zip(*measured.values(), strict=True),
    )
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    ax.loglog(blocks, monolithic, "s-", color="grey", label="monolithic MUMPS")
    ax.loglog(blocks, field, "^-", label="surrogate, whole field")
    ax.loglog([*blocks, LARGEST**2], [*solve, largest_solve], "o-", label="surrogate, outputs")
    ax.set(xlabel="blocks in the thermal lattice", ylabel="seconds a solve")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(RESULTS / "lattices.png", dpi=100)


def clocked(owner, name):
    """A list to which each call of this object's method will add its seconds."""
    method, times = getattr(owner, name), []

    def call(*arguments):
        seconds, result = timed(method, *arguments)
        times.append(seconds)
        return result

    setattr(owner, name, call)
    return times


def profile():
    """The steps of a solve, timed inside it. This alone reaches behind the public interface."""
    square, long = RNG.random((1000, 1000)), np.ones(30_000_000)
    flops = 2e9 / median_time(lambda _: square @ square, range(5))
    bandwidth = long.nbytes / median_time(lambda _: long @ long, range(5))
    columns = []
    for n, count in ((3, 2000), (32, 50), (LARGEST, 10)):
        # A model of its own, since the clocks stay on it.
        model = thermal.lattice({part.name: part for part in lattice(n).parts}, n)
        model.solve(draw(model, RNG))
        solver = model._online.schwarz
        operator, two_level = solver.operator, solver.preconditioner
        states, apply = clocked(operator, "at"), clocked(operator, "restricted_changes")
        bind, factorise = clocked(two_level, "set_up"), clocked(two_level._solver, "factorise")
        precondition = clocked(two_level, "apply")
        pairs, coarse = clocked(two_level._smoother, "apply"), clocked(two_level._solver, "solve")
        whole = sum(timed(model.solve, values)[0] for values in draw(model, RNG, count))
        transfers = sum(precondition) - sum(pairs + coarse)
        steps = {
            "Parametric modes": sum(states),
            "Forming the coarse matrix": sum(bind) - sum(factorise),
            "Factorising it": sum(factorise),
            "Applying the surrogates": sum(apply),
            "Inverting the pairs' blocks": sum(pairs),
            "To and from the coarse space": transfers,
            "Coarse solves": sum(coarse),
        }
        steps["GMRES itself, outputs, Python"] = whole - sum(steps.values())
        column = {name: f"{100 * t / whole:.0f}%" for name, t in steps.items()}
        if n > 3:
            work = sum(
                2 * len(r.weights) * (r.outer.size + r.inner.size)
                for r in operator.at(draw(model, RNG)).responses
                if hasattr(r, "outer")
            )
            read = (
                sum(e.matrices.nbytes for e in two_level._elements)
                + 1.5 * two_level._modes.data.nbytes
            )
            column["Applying the surrogates"] += f" ({work / np.mean(apply) / 1e9:.0f} GFlop/s)"
            speed = len(precondition) * read / transfers
            column["To and from the coarse space"] += f" ({speed / 1e9:.0f} GB/s)"
        columns.append(column | {"All": duration(whole / count)})
    return table(
        f"Where a solve's time goes (the machine: {flops / 1e9:.0f} GFlop/s in a matrix product, "
        f"{bandwidth / 1e9:.0f} GB/s from memory)",
        ["Step", "3 x 3", "32 x 32", f"{LARGEST} x {LARGEST}"],
        [[name, *(column[name] for column in columns)] for name in columns[0]],
    )


def gradients():
    rows = []
    for n, count in ((3, 300), (32, 15)):
        model, times = lattice(n), []
        (output,) = model.output_names
        for _ in range(5):
            both = solve_time(model, count, lambda solution, o=output: solution.gradient(o))
            sweep = timed(model.sweep, draw(model, RNG, count))[0] / count
            loop = (
                timed(lambda m=model, c=count: [m.solve(v).outputs for v in draw(m, RNG, c)])[0]
                / count
            )
            times.append((solve_time(model, count), both, sweep / loop))
        solve, both, sweep = np.median(times, axis=0)
        rows.append([f"{n * n:,}", duration(solve), f"{both / solve - 1:.2f}", f"{sweep:.2f}"])
    header = ["Parameters", "A solve", "A gradient, in solves", "A sweep's sample, in solves"]
    return table("Gradients and sweeps", header, rows)


def elastic():
    n, demo = 9, demo_elastic_lattice
    offline, model = timed(demo.lattice(n).train, tol=1e-6)
    solution = model.solve(draw(model, RNG))
    row = [f"{demo.unknowns(n):,}", f"{len(model.parameters):,}", duration(offline)]
    row += [duration(solve_time(model, 3)), solution.iterations, f"{solution.error_estimate():.0e}"]
    header = ["Dofs", "Parameters", "Offline", "Online", "Iterations", "Estimated error"]
    return table(f"The 3D elastic lattice of {n} x {n} x {n} joints", header, [row])


if __name__ == "__main__":
    one_thread()
    largest(sys.argv[1])
