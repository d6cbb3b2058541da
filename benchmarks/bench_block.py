"""One mesh with many materials, cut by decompose."""

import sys

import numpy as np
from common import error
from demo_thermal_block import problem
from measure import (
    Monolithic,
    draw,
    duration,
    median_time,
    on_ranks,
    one_thread,
    peak_gigabytes,
    report,
    table,
    timed,
)

import dolfinx_ddpgd as ddpgd


def measure(regions):
    """In a process of its own, so that its memory can be read."""
    block, rng = problem(64 * regions, regions), np.random.default_rng(0)
    ddpgd.decompose(**problem(4 * regions, regions))  # compiles the forms
    cutting, exact = timed(ddpgd.decompose, **block)
    training, model = timed(exact.train, tol=1e-5)
    gigabytes = peak_gigabytes()
    baseline, times, errors, iterations = (
        Monolithic(block["a"], block["L"], block["bcs"]),
        [],
        [],
        [],
    )
    for values in draw(model, rng, 7):
        for k, value in zip(block["parameters"].values(), values, strict=True):
            k.value = value
        monolithic, solution = baseline.solve(), model.solve(values)
        errors.append(error(solution, baseline.u))
        iterations.append(solution.iterations)
        online = median_time(lambda row: model.solve(row).outputs, draw(model, rng, 15))
        times.append((monolithic, online))
    report(cutting, training, gigabytes, *np.median(times, axis=0), max(iterations), max(errors))


def run():
    rows = []
    for regions in (2, 4, 6):
        cutting, training, gigabytes, monolithic, online, iterations, wrong = on_ranks(
            1, __file__, regions
        )
        rows.append(
            [
                f"{regions} x {regions}",
                f"{duration(cutting)} + {duration(training)}",
                f"{gigabytes:.2f} GB",
                duration(monolithic),
                f"{duration(online)} ({monolithic / online:.1f}x)",
                f"{iterations:.0f}",
                f"{wrong:.0e}",
                f"{(cutting + training) / (monolithic - online):.0f} solves",
            ]
        )
    header = ["Materials", "Cutting + training", "Peak memory", "Monolithic", "Solve and outputs"]
    title = "The thermal block, 64 x 64 cells a material, tol=1e-5"
    return table(title, [*header, "Iterations", "Error", "Pays off after"], rows)


if __name__ == "__main__":
    one_thread()
    measure(int(sys.argv[1]))
