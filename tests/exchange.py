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

import numpy as np

import dolfinx_ddpgd as ddpgd

POINTS = [[0.31, 0.07], [0.77, 0.21]]


def wide_rod():
    """Its parameter acts far from its interfaces, so its modes have a low rank."""
    import ufl
    from models import rod_arguments

    given = rod_arguments(cells=(5, 16))
    (v, u), (k,) = given["a"].arguments(), given["parameters"].values()
    middle = abs(ufl.SpatialCoordinate(u.ufl_function_space().mesh)[0] - 0.5) < 0.1
    return given | {
        "a": ufl.conditional(middle, k, 1) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    }


def examples():
    """Between them they hold every record of the format."""
    from unittest.mock import patch

    import cases
    import ufl
    from dolfinx import fem
    from field_cases import two_materials
    from models import chain, rod
    from time_cases import plate

    from dolfinx_ddpgd.pgd.block import training

    V, u, v, x = cases.arguments(cases.unit_mesh("triangle", 4))
    k, h = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    floating = ddpgd.decompose(
        (1 + x[1] / (k + h)) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        (x[0] - 0.5) * v * ufl.dx,
        parameters={ddpgd.Parameter("k", 1, 3): k, ddpgd.Parameter("h", 1, 3): h},
        outputs={"top": ddpgd.Max()},
    )
    with patch.object(
        training, "_COMPACT_FROM_BYTES", 0
    ):  # the size from which modes are stored compactly
        compact = chain(ddpgd.Subdomain(**wide_rod())).train(tol=1e-3)
    in_time = {"tol": 1e-4, "time_scales": (0.1, 1)}

    one_mesh = ddpgd.decompose(**cases.in_series(6), overlap=0).train(tol=1e-4)
    far_away = {"translate": (5, 0), "parameters": {"k": "k_rod"}, "fixed": {"left": 0, "right": 1}}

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
        "ports": one_mesh,
        "untrained": ddpgd.decompose(**plate(n=4)),
        "placed-basis": ddpgd.Model([one_mesh.parts[0], part.place(**far_away)]),
        "compact": compact,
        "floating": floating.train(tol=1e-4),
        "stress": ddpgd.decompose(**two_materials(n=4)).train(tol=1e-4),
        "ports-in-time": ddpgd.decompose(**plate(n=4)).train(**in_time),
        "parts-in-time": ddpgd.decompose(**plate(n=6), parts=2).train(**in_time),
    }


def results(stored, name=""):
    """Outputs, probes and a gradient, at the first third of each range."""
    if isinstance(stored, ddpgd.Surrogate):
        stored = ddpgd.Model([stored.place(fixed={"left": 0.0, "right": 1.0})])
    solution = stored.solve([(2 * p.low + p.high) / 3 for p in stored.parameters])
    gradient = solution.gradient(stored.output_names[0])
    assert solution.error_estimate() < 5e-3  # one part has a grid of five points
    found = [*solution.outputs.values(), *solution.at(POINTS).ravel(), *gradient.values()]
    if name == "stress":  # of which some outputs and derivatives are zero
        return [found[0], gradient["E"], *solution.at(POINTS, field="stress").ravel()]
    if name.endswith("in-time"):
        found += stored.simulate(solution.values, [0, 0.1, 1])[1].outputs.values()
    return found


def save(folder):
    from mpi4py import MPI

    folder.mkdir(parents=True, exist_ok=True)
    expected = {}
    for name, stored in examples().items():
        stored.save(folder / f"{name}.h5")
        expected[name] = results(stored, name)
    if MPI.COMM_WORLD.rank == 0:
        (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def load(folder):
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        np.testing.assert_allclose(
            results(ddpgd.load(folder / f"{name}.h5"), name), expected, rtol=1e-5
        )
        print(f"{name}.h5 gives what it gave")


if __name__ == "__main__":
    {"save": save, "load": load}[sys.argv[1]](Path(sys.argv[2]))
