"""What ranks add in capacity: the memory of each while a large problem is separated and trained."""

import json
import sys

from mpi4py import MPI

import demo_package
from measure import duration, in_a_process, one_thread, peak_gigabytes, table, timed

import dolfinx_ddpgd as ddpgd

CELLS = (112, 112, 40)


def train(cells):
    problem, peaks = demo_package.problem(tuple(cells)), [peak_gigabytes()]
    problem["outputs"] = {"die": problem["outputs"]["die"]}
    separating, exact = timed(ddpgd.decompose, **problem)
    peaks.append(peak_gigabytes())
    training, model = timed(exact.train, tol=1e-5)
    peaks.append(peak_gigabytes())
    peaks = [MPI.COMM_WORLD.allreduce(peak, MPI.MAX) for peak in peaks]
    die = model.solve({"layer": 3.0, "mould": 0.8, "h": 5000.0, "watts": 40.0}).outputs["die"]
    return [*(f"{peak:.2f} GB" for peak in peaks), duration(separating + training), f"{die:.4f} K"]


def run():
    rows = [[ranks, *in_a_process(__file__, CELLS, ranks=ranks)] for ranks in (1, 4)]
    header = ["Ranks", "After the mesh", "After `decompose`", "After `train`", "Offline", "The die"]
    return table("The largest peak memory of a rank: the package with 523,529 dofs", header, rows)


if __name__ == "__main__":
    one_thread()
    row = train(*json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(row))
