"""Problems in time, beside full-order stepping that factorises once and then substitutes."""

import demo_thermal as thermal
import numpy as np
import problems
import ufl
from demo_power_trace import COOLER, TIMES, power_trace
from dolfinx import fem
from dolfinx.fem import petsc
from measure import Monolithic, draw, duration, median_time, table, timed

import dolfinx_ddpgd as ddpgd

RNG = np.random.default_rng(0)
STEPPED = 30  # steps that are taken; the baseline's time is scaled from them


def stepping(a, mass, L, bcs, output, step, package="mumps"):
    """The seconds of backward Euler for all of TIMES, for a load that is a number times L."""
    baseline = Monolithic(step * a + mass, L, bcs)
    baseline.ksp.getPC().setFactorSolverType(package)
    if package == "petsc":
        baseline.ksp.getPC().setFactorOrdering("nd")
    baseline.solve()
    factorising = baseline.solve()
    M, load = petsc.assemble_matrix(fem.form(mass), bcs=bcs), baseline.assemble()
    M.assemble()
    weights, u, rhs = petsc.assemble_vector(fem.form(output)), baseline.u.x.petsc_vec, load.copy()
    baseline.ksp.solve(load, u)

    def advance(power):
        M.mult(u, rhs)
        rhs.axpy(step * power, load)
        baseline.ksp.solve(rhs, u)
        return weights.dot(u)

    return factorising + (len(TIMES) - 1) * median_time(advance, power_trace()[:STEPPED])


def package(tol):
    ddpgd.decompose(**problems.package(0.25, in_time=True))  # compiles the forms
    steady = timed(lambda: ddpgd.decompose(**problems.package()).train(tol=tol))[0]
    problem = problems.package(in_time=True)
    separating, exact = timed(ddpgd.decompose, **problem)
    training, model = timed(exact.train, tol=tol, time_scales=(1e-3, 10))
    coolers = [dict(zip(COOLER, row, strict=False)) for row in draw(model, RNG, 15).tolist()]
    runs = [cooler | {"watts": power_trace(i)} for i, cooler in enumerate(coolers)]
    seconds = median_time(lambda values: model.simulate(values, TIMES).outputs, runs)
    untrained, expected = timed(exact.simulate, runs[0], TIMES)
    found, V = model.simulate(runs[0], TIMES), problem["a"].arguments()[0].ufl_function_space()
    ours, theirs = (
        np.array([h[i].function(V).x.array for i in (1, 3, 10, 100, 1000, 5555, 9999)])
        for h in (found, expected)
    )
    problems.assign(problem, [*coolers[0].values(), 1.0])
    stepped = stepping(
        problem["a"], problem["mass"], problem["L"], [], problem["outputs"]["die"], 1e-3
    )
    offline = separating + training
    return {
        "Unknowns": model.parts[0].report.modes,
        "Offline": f"{duration(offline)}: {offline / steady:.1f} times the steady model's",
        "Stepping": duration(stepped),
        "Untrained `simulate`": f"{duration(untrained)} ({stepped / untrained:,.0f}x)",
        "`simulate` and its linear output": f"{duration(seconds)} ({stepped / seconds:,.0f}x)",
        "Error against untrained": f"{np.abs(ours - theirs).max() / theirs.max():.0e}",
    }


def packages():
    columns = {f"tol={tol:.0e}": package(tol) for tol in (1e-3, 1e-4)}
    names = next(iter(columns.values()))
    rows = [[name, *(column[name] for column in columns.values())] for name in names]
    return table("The package under a trace of 10,000 points", ["Quantity", *columns], rows)


def lattice(n):
    times = 100 * TIMES
    model = thermal.lattice(thermal.blocks(in_time=True), n).train(
        tol=1e-5, time_scales=(0.1, 1000)
    )
    names = [p.name for p in model.parameters]
    runs = [
        dict(zip(names, row, strict=True)) | {"flux": power_trace()} for row in draw(model, RNG, 3)
    ]
    seconds = median_time(lambda values: model.simulate(values, times).outputs, runs)
    a, L, bcs, set_conductivities = thermal.whole_problem(n)
    set_conductivities([runs[0][f"k{i + 1}"] for i in range(n * n)])
    v, u = a.arguments()
    mass = u * v * ufl.dx
    stepped = [stepping(a, mass, L, bcs, L, 0.1, package) for package in ("mumps", "petsc")]
    baselines = [f"{duration(each)} ({each / seconds:.0f}x)" for each in stepped]
    return [f"{n} x {n}", duration(seconds), duration(seconds / n**2), *baselines]


def lattices():
    header = ["Lattice", "`simulate` and its output", "For each placement"]
    header += ["Stepping with MUMPS", "With PETSc's Cholesky"]
    return table("Lattices under that trace, tol=1e-5", header, list(map(lattice, (6, 12, 24))))
