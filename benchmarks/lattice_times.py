"""The online times of one lattice, in a process of its own so that its memory can be read."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import demo_elastic_lattice
import demo_thermal
import numpy as np
from measure import RESULTS, draw, median_time, one_thread, peak_gigabytes, timed

import dolfinx_ddpgd as ddpgd

RNG = np.random.default_rng(0)


def train(kind, n, finer, path):
    """Train a lattice, and save it."""
    if kind == "elastic":
        untrained = demo_elastic_lattice.lattice(n)
    else:
        untrained = demo_thermal.lattice(demo_thermal.blocks(finer), n)
    seconds, model = timed(untrained.train, tol=1e-6)
    model.save(path)
    return {"offline": seconds, "file": Path(path).stat().st_size}


def solve(path, count):
    """Load a saved lattice, and time its solves."""
    loading, model = timed(ddpgd.load, path)
    first, solution = timed(model.solve, draw(model, RNG))
    seconds = median_time(lambda values: model.solve(values).outputs, draw(model, RNG, count))
    return {
        "first": loading + first,
        "solve": MPI.COMM_WORLD.allreduce(seconds, MPI.MAX),
        "iterations": solution.iterations,
        "peak": peak_gigabytes(),
    }


if __name__ == "__main__":
    one_thread()
    RESULTS.mkdir(exist_ok=True)
    step, *arguments = json.loads(sys.argv[1])
    found = {"train": train, "solve": solve}[step](*arguments)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
