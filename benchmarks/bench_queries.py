"""What a saved model costs to ask: its extremes, and its speed where PETSc is missing."""

import json
import subprocess
import sys
import time

import demo_elastic_lattice
import demo_package
import demo_thermal as thermal
import numpy as np
from measure import RESULTS, draw, duration, median_time, table

import dolfinx_ddpgd as ddpgd

RNG = np.random.default_rng(0)
HIDDEN = "import sys; sys.modules.update(mpi4py=None, petsc4py=None, dolfinx=None)\n"
SOLVES = """
import json, sys, threadpoolctl, time, numpy as np, dolfinx_ddpgd as ddpgd
threadpoolctl.threadpool_limits(1)
model, times = ddpgd.load(sys.argv[1]), []
for values in json.load(sys.stdin):
    start = time.perf_counter()
    model.solve(values)
    times.append(time.perf_counter() - start)
print(np.median(times))
"""
COMMAND = "import sys; from dolfinx_ddpgd.cli.commands import main; sys.exit(main(sys.argv[1:]))"


def python(code, *arguments, given=""):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, input=given).stdout


def extremes(label, model, name, whole_field):
    """Each time is that after the solve."""
    whole, where = [], []
    for values in draw(model, RNG, 12):
        first, second, start = model.solve(values), model.solve(values), time.perf_counter()
        first.where(name)
        where.append(time.perf_counter() - start)
        start = time.perf_counter()
        whole_field(second)
        whole.append(time.perf_counter() - start)
    return [label, duration(np.median(where)), duration(np.median(whole))]


def with_and_without(label, model):
    path, samples = RESULTS / "query.h5", draw(model, RNG, 100).tolist()
    model.save(path)
    words = [f"{p.name}={value}" for p, value in zip(model.parameters, samples[0], strict=True)]
    solves = [float(python(h + SOLVES, path, given=json.dumps(samples))) for h in ("", HIDDEN)]
    starts = [
        median_time(lambda code: python(code, "solve", path, *words), [h + COMMAND] * 3)
        for h in ("", HIDDEN)
    ]
    path.unlink()
    return [label, *map(duration, solves + starts)]


def run():
    problem = demo_package.problem((48, 48, 20))
    package = ddpgd.decompose(**problem).train(tol=1e-5)
    V = problem["a"].arguments()[0].ufl_function_space()
    elastic = demo_elastic_lattice.lattice(3, with_stress=True).train(tol=1e-6)
    rows = [
        extremes("Package, hottest in the die", package, "hottest", lambda s: s.function(V)),
        extremes("Elastic 3 x 3 x 3, von Mises", elastic, "peak", lambda s: s.to_pyvista()),
    ]
    text = table("An extreme, after the solve", ["Model", "`where`", "The whole field"], rows)
    models = {f"{n} x {n}": thermal.lattice(thermal.blocks(), n).train(tol=1e-6) for n in (3, 32)}
    rows = [with_and_without(*each) for each in ({"Package": package} | models).items()]
    header = ["Model", "A solve, PETSc", "SciPy", "`ddpgd solve`, PETSc", "SciPy"]
    return text + "\n" + table("With PETSc and without", header, rows)
