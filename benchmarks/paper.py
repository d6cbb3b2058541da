"""Reruns every results table of the paper, and draws its three error maps. See docs/paper.md.

    make paper                 the paper's parameter grids
    make paper ARGS=--quick    coarse grids

Each cell is ours, with the paper's value in square brackets.
"""

import sys
from dataclasses import dataclass

import demo_graetz as graetz
import demo_poisson as poisson
import demo_thermal as thermal
import matplotlib.pyplot as plt
import numpy as np
from common import error
from measure import RESULTS, Monolithic, duration, hardware, one_thread, table, timed

import dolfinx_ddpgd as ddpgd

PLAIN = {"pc_type": "none", "ksp_rtol": 1e-6}
BLOCK, MONOLITHIC = "Block PGD", "Monolithic"
OFFLINE = [
    "Method",
    "Part",
    "Data problems",
    "Interface problems",
    "Dimensions",
    "Modes after (before)",
    "Offline time",
]
ONLINE = ["Iterations", "Error", "Online time"]
# For each method: (data problems, interface problems, dimensions, modes after, before) of each
# part, and the offline seconds of all parts.
PUBLISHED = {
    "Poisson": {
        "Nodal": ([(1, 19, 3, 68, 106), (1, 19, 3, 56, 62)], 5.66),
        "Clusters of 1": ([(1, 19, 4, 68, 106), (1, 19, 4, 56, 62)], 9.80),
        "Clusters of 3": ([(1, 7, 6, 59, 114), (1, 7, 6, 40, 62)], 112.14),
        "Clusters of 5": ([(1, 4, 8, 56, 137), (1, 4, 8, 34, 73)], 482.68),
    },
    "Graetz": {
        "Nodal": ([(1, 19, 3, 51, 75), (1, 19, 4, 157, 412)], 61.97),
        "Clusters of 3 and 2": ([(1, 7, 6, 38, 55), (1, 10, 6, 165, 596)], 6797.61),
    },
    "Thermal": {
        "Nodal": ([(0, 42, 3, 190, 302), (0, 63, 3, 272, 456),
                   (0, 84, 3, 336, 604), (1, 42, 3, 195, 311)], 36.18),
        "Clusters of 3": ([(0, 14, 6, 236, 370), (0, 21, 6, 386, 672),
                           (0, 28, 6, 509, 930), (1, 14, 6, 244, 419)], 872.38),
    },
}  # fmt: skip


@dataclass
class Case:
    """One benchmark's results: the surrogates by method, and (iterations, error) by row."""

    surrogates: dict
    online: dict
    text: str


def beside(ours, theirs):
    return f"{ours}" if theirs is None else f"{ours} [{theirs}]"


def counts(surrogate):
    r = surrogate.report
    dimensions = 2 + r.parametric_dimensions
    return r.data_problems, r.interface_problems, dimensions, r.modes, r.modes_before_compression


def offline(title, subdomains, methods):
    """Train with each method, which is one for all parts or a list, and tabulate."""
    surrogates, rows = {}, []
    for label, method in (methods | {BLOCK: None}).items():
        each = method if isinstance(method, list) else [method] * len(subdomains)
        trained = [part.train(method=m, tol=1e-6) for part, m in zip(subdomains, each, strict=True)]
        surrogates[label] = trained
        published, seconds = PUBLISHED[title].get(label, ([None] * len(trained), None))
        total = beside(duration(sum(s.report.seconds for s in trained)), seconds and f"{seconds} s")
        for i, (surrogate, theirs) in enumerate(zip(trained, published, strict=True)):
            ours = counts(surrogate)
            cells = [beside(ours[j], theirs and theirs[j]) for j in range(3)]
            modes = beside("{} ({})".format(*ours[3:]), theirs and "{} ({})".format(*theirs[3:]))
            rows.append([label * (i == 0), surrogate.name, *cells, modes, total * (i == 0)])
    rows.append([MONOLITHIC, "", "", "", "", "", "none"])
    return surrogates, table(f"{title}, offline", OFFLINE, rows)


def online(model, values, options):
    """The median time of a solve, and the solution. Other values come before each timed solve."""
    other = [(p.low + p.high) / 2 for p in model.parameters]
    times = []
    for _ in range(5):
        model.solve(other, petsc_options=options)
        seconds, solution = timed(model.solve, values, petsc_options=options)
        times.append(seconds)
    return np.median(times), solution


def online_rows(models, values, measure, published, baseline, baseline_error):
    """A row for each model and for the monolithic solve; the solutions; (iterations, error)."""
    rows, solutions, figures = [], {}, {}
    for label, model in models.items():
        seconds, solutions[label] = online(model, values, None if label == BLOCK else PLAIN)
        figures[label] = solutions[label].iterations, measure(solutions[label])
        ours = figures[label][0], f"{figures[label][1]:.2e}", duration(seconds)
        rows.append([label, *map(beside, ours, published.get(label, [None] * 3))])
    rows.append(
        [MONOLITHIC, "", baseline_error, duration(np.median([baseline.solve() for _ in range(5)]))]
    )
    return rows, solutions, figures


def error_maps(name, solutions, reference, exact, columns, size, log=False):
    """|u - exact| / max |exact| at the nodes of the reference's mesh, for each method."""
    V = reference.function_space
    x, y, _ = V.tabulate_dof_coordinates().T
    triangles = V.dofmap.list[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3)
    figure, axes = plt.subplots(
        len(solutions) // columns, columns, figsize=size, layout="constrained"
    )
    for ax, (label, solution) in zip(axes.flat, solutions.items(), strict=True):
        scaled = np.abs(solution.function(V).x.array - exact) / np.abs(exact).max()
        shown = np.log10(np.maximum(scaled, 1e-10)) if log else scaled
        limits = {"vmin": -8, "vmax": -2} if log else {}
        image = ax.tripcolor(x, y, triangles, shown, shading="gouraud", **limits)
        bar = figure.colorbar(image, ax=ax, shrink=0.8, label="log10 error" if log else "error")
        bar.formatter.set_powerlimits((-2, 2))
        ax.set(title=label, aspect="equal")
        ax.margins(0)
    figure.savefig(RESULTS / f"paper-{name}.png", dpi=90)


def run_poisson(quick):
    methods = {"Nodal": ddpgd.Nodal()} | {
        f"Clusters of {n}": ddpgd.Clustered(n, (-10, 10)) for n in (1, 3, 5)
    }
    surrogates, text = offline("Poisson", poisson.subdomains(491 if quick else 49001), methods)
    models = {label: ddpgd.Model(parts) for label, parts in surrogates.items()}
    published = {  # iterations, error, times
        3.0: ((9, 13, 16, 18), ["9e-3"] * 4, ("110 ms", "940 ms", "1.24 s", "1.49 s")),
        30.0: ((9, 11, 15, 14), ["3e-3"] * 4, ("110 ms", "790 ms", "1.17 s", "1.24 s")),
    }
    figures = {}
    for mu, theirs in published.items():
        _, a, L, bc, _ = poisson.problem(0, 2, mu)
        baseline = Monolithic(a, L, [bc])
        baseline.solve()
        V = baseline.u.function_space
        rows, solutions, figures[mu] = online_rows(
            models,
            {"mu": mu},
            lambda solution, V=V, mu=mu: poisson.l2_error(solution.function(V), mu),
            {label: rest for label, *rest in zip(methods, *theirs, strict=True)},
            baseline,
            f"{poisson.l2_error(baseline.u, mu):.2e}",
        )
        title = f"Poisson, online, mu = {mu:g} (L2 error against the exact solution)"
        text += "\n" + table(title, ["Method", *ONLINE], rows)
        if mu == 3:
            exact = poisson.exact(V.tabulate_dof_coordinates().T, mu)
            error_maps("poisson", {m: solutions[m] for m in methods}, baseline.u, exact, 2, (10, 5))
    return Case(surrogates, figures, text)


def run_graetz(quick):
    # The discrete solution undershoots a little.
    clusters = [ddpgd.Clustered(size, (-1.5, 1.5)) for size in (3, 2)]
    methods = {"Nodal": ddpgd.Nodal(), "Clusters of 3 and 2": clusters}
    surrogates, text = offline(
        "Graetz", graetz.subdomains((51, 176) if quick else (100001, 3501)), methods
    )
    values = {"mu1": 1.25e4, "mu2": 3.0}
    baseline = Monolithic(*graetz.whole_problem(values), symmetric=False)
    baseline.solve()
    rows, solutions, figures = online_rows(
        {label: ddpgd.Model(parts) for label, parts in surrogates.items()},
        values,
        lambda solution: error(solution, baseline.u),
        {"Nodal": (6, None, "30 ms"), "Clusters of 3 and 2": (8, None, "145 ms")},
        baseline,
        "",
    )
    text += "\n" + table(
        "Graetz, online (max error against the monolithic solve)", ["Method", *ONLINE], rows
    )
    error_maps(
        "graetz", {m: solutions[m] for m in methods}, baseline.u, baseline.u.x.array, 1, (9, 5)
    )
    return Case(surrogates, figures, text)


def run_thermal(quick):
    methods = {"Nodal": ddpgd.Nodal(), "Clusters of 3": ddpgd.Clustered(3, (-5, 5))}
    blocks = thermal.papers_blocks(996 if quick else 9951)
    surrogates, text = offline("Thermal", list(blocks.values()), methods)
    models = {
        label: thermal.papers_lattice({s.name: s for s in parts})
        for label, parts in surrogates.items()
    }
    a, L, bcs, set_conductivities = thermal.whole_problem(3)
    set_conductivities(list(thermal.PAPER.values()))
    baseline = Monolithic(a, L, bcs)
    baseline.solve()
    rows, solutions, figures = online_rows(
        {m: models[m] for m in methods}
        | {"DD-FEM": thermal.papers_lattice(blocks), BLOCK: models[BLOCK]},
        thermal.PAPER,
        lambda solution: error(solution, baseline.u),
        {
            "Nodal": (93, "1.8e-3", "470 ms"),
            "Clusters of 3": (302, "2.5e-2", "157 s"),
            "DD-FEM": (95, None, "415 s"),
        },
        baseline,
        "",
    )
    text += "\n" + table(
        "Thermal, online (max error against the monolithic solve)", ["Method", *ONLINE], rows
    )
    shown = {m: solutions[m] for m in methods}
    error_maps("thermal", shown, baseline.u, baseline.u.x.array, 2, (10, 4.2), log=True)
    return Case(surrogates, figures, text)


if __name__ == "__main__":
    one_thread()
    RESULTS.mkdir(exist_ok=True)
    seconds, cases = timed(
        lambda: [run("--quick" in sys.argv) for run in (run_poisson, run_graetz, run_thermal)]
    )
    closing = f"{hardware()} The whole run took {seconds:.0f} s."
    (RESULTS / "paper.md").write_text("\n".join([*(case.text for case in cases), closing, ""]))
    print(closing, f"The tables and maps are in {RESULTS}/.")
