"""The offline phase: block PGD beside the paper's method, and beside monolithic solves."""

from mpi4py import MPI

import demo_thermal as thermal
import numpy as np
from measure import (
    Monolithic,
    communicator,
    duration,
    one_thread,
    rank_counts,
    report,
    speed_up,
    table,
    timed,
)

import dolfinx_ddpgd as ddpgd

PAPER_GRID = 9951


def nodal(comm=MPI.COMM_SELF):
    part = thermal.block("cross", PAPER_GRID)
    MPI.COMM_WORLD.barrier()
    return timed(part.train, method=ddpgd.Nodal(), comm=comm)[0]


def run():
    a, L, bcs, set_conductivities = thermal.whole_problem(3)
    set_conductivities(list(thermal.PAPER.values()))
    baseline = Monolithic(a, L, bcs)
    # Each timing has fresh subdomains, which have cached nothing.
    rounds = [
        (
            timed(thermal.block("cross").train, tol=1e-6)[0],
            nodal(),
            sum(timed(part.train, tol=1e-6)[0] for part in thermal.papers_blocks().values()),
            timed(thermal.papers_lattice(thermal.papers_blocks()).train, tol=1e-6)[0],
            np.median([baseline.solve() for _ in range(9)]),
            *np.ravel(rank_counts(__file__)),
        )
        for _ in range(5)
    ]
    block, paper, four, model, monolithic, one, two, apart = np.median(rounds, axis=0)
    return table(
        "Training",
        ["What", "Time", "Ratio"],
        [
            ["Block with four interfaces, `Nodal`", duration(paper), ""],
            ["The same, block PGD", duration(block), f"{paper / block:.0f}x faster"],
            [
                "`Nodal` under `mpirun`, 1 and 2 ranks",
                f"{duration(one)}, {duration(two)}",
                speed_up(one, two, apart),
            ],
            ["All four blocks", duration(four), f"{four / monolithic:.0f} monolithic 3 x 3 solves"],
            ["The same by `Model.train`", duration(model), f"{model / monolithic:.0f} of those"],
        ],
    )


if __name__ == "__main__":
    one_thread()
    report(MPI.COMM_WORLD.allreduce(nodal(communicator()), MPI.MAX))
