"""Saves small models of every kind with what they gave, or loads them and compares.

    python tests/exchange.py save FOLDER
    python tests/exchange.py load FOLDER

``make image-test`` does one on each stack. The folders ``tests/data/format-*`` were made by it,
and stay as they are for good.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))

from mpi4py import MPI

import numpy as np

import dolfinx_ddpgd as ddpgd

POINTS = [[0.31, 0.07], [0.77, 0.21]]


def examples():
    """Between them they hold every record of the format."""
    import cases
    from models import chain, rod

    part = rod(cells=(5, 1), points=10)
    methods = None, ddpgd.Nodal(), ddpgd.Clustered(2, (-2, 2), points=5)
    kinds = [part, *(part.train(method=method) for method in methods)]
    ends = [{"left": 0.0}, None, None, {"right": 1.0}]
    return {
        "chain": chain(kinds[1]),
        "mixture": ddpgd.Model(
            kind.place(translate=(0.8 * i, 0), fixed=ends[i]) for i, kind in enumerate(kinds)
        ),
        "shape": ddpgd.decompose(**cases.moving_mesh(4) | {"parts": 2}).train(tol=1e-4),
        "part": kinds[1],
        "ports": ddpgd.decompose(**cases.in_series(6), overlap=0).train(tol=1e-4),
    }


def results(stored):
    """Outputs, probes and a gradient, at the first third of each range."""
    if isinstance(stored, ddpgd.Surrogate):
        stored = ddpgd.Model([stored.place(fixed={"left": 0.0, "right": 1.0})])
    solution = stored.solve([(2 * p.low + p.high) / 3 for p in stored.parameters])
    gradient = solution.gradient(stored.output_names[0])
    assert solution.error_estimate() < 1e-2
    return [*solution.outputs.values(), *solution.at(POINTS).tolist(), *gradient.values()]


def save(folder):
    folder.mkdir(parents=True, exist_ok=True)
    expected = {}
    for name, stored in examples().items():
        stored.save(folder / f"{name}.h5")
        expected[name] = results(stored)
    if MPI.COMM_WORLD.rank == 0:
        (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def load(folder):
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        np.testing.assert_allclose(results(ddpgd.load(folder / f"{name}.h5")), expected, rtol=1e-5)
        print(f"{name}.h5 gives what it gave")


if __name__ == "__main__":
    {"save": save, "load": load}[sys.argv[1]](Path(sys.argv[2]))
