"""Speed and memory, beside what a user would pick instead. See docs/performance.md.

    make bench                        everything
    make bench ARGS="lattices block"  some sections

Every rank has one thread, every timed solve has new parameter values, and times are medians.
"""

import sys

import bench_block
import bench_capacity
import bench_lattice
import bench_ports
import bench_ports_pymor
import bench_pymor
import bench_queries
import bench_time
import bench_training
from measure import RESULTS, hardware, one_thread, timed

SECTIONS = {
    "ports": bench_ports.targets,
    "problems": bench_ports.survey,
    "growth": bench_ports.growth,
    "ports-pymor": bench_ports_pymor.run,
    "lattices": bench_lattice.lattices,
    "finer": bench_lattice.finer,
    "profile": bench_lattice.profile,
    "gradients": bench_lattice.gradients,
    "elastic": bench_lattice.elastic,
    "capacity": bench_capacity.run,
    "queries": bench_queries.run,
    "time": bench_time.packages,
    "time-lattices": bench_time.lattices,
    "training": bench_training.run,
    "block": bench_block.run,
    "pymor": bench_pymor.run,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    one_thread()
    RESULTS.mkdir(exist_ok=True)
    seconds, texts = timed(lambda: [SECTIONS[name]() for name in sys.argv[1:] or SECTIONS])
    closing = f"{hardware()} The whole run took {seconds:.0f} s."
    (RESULTS / "bench.md").write_text("\n".join([*texts, closing, ""]))
    print(closing, f"The tables are in {RESULTS}/bench.md.")
