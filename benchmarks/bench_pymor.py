"""Beside a global reduced basis from pyMOR.

pyMOR gets its cheapest accurate route: snapshots from the baseline's MUMPS, of which only the
factorisation and the solve are counted, a POD in the energy product by the method of snapshots,
and a Galerkin projection with no error estimator to assemble. Neither side counts assembly.
"""

import demo_thermal as thermal
import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.fem import petsc
from measure import Monolithic, draw, duration, median_time, table, timed


def full_model(n, a, L, bcs, set_conductivities):
    """pyMOR's model of the lattice, and the energy product at k = 1."""
    from pymor.basic import (
        LincombOperator,
        NumpyMatrixOperator,
        ProjectionParameterFunctional,
        StationaryModel,
    )

    form = fem.form(a)

    def matrix(values):
        set_conductivities(values)
        assembled = petsc.assemble_matrix(form, bcs=bcs)
        assembled.assemble()
        return scipy.sparse.csr_matrix(assembled.getValuesCSR()[::-1])

    wings = matrix(np.zeros(n * n))
    terms = [wings, *(matrix(unit) - wings for unit in np.eye(n * n))]
    for term in terms:
        term.eliminate_zeros()
    factors = [1.0, *(ProjectionParameterFunctional("k", n * n, i) for i in range(n * n))]
    load = fem.assemble_vector(fem.form(L)).array.copy()
    model = StationaryModel(
        LincombOperator([NumpyMatrixOperator(term) for term in terms], factors),
        NumpyMatrixOperator(load[:, None]),
        output_functional=NumpyMatrixOperator(load[None]),
    )
    return model, NumpyMatrixOperator(matrix(np.ones(n * n)))


def compare(n, counts):
    from pymor.basic import StationaryRBReductor, pod, set_log_levels

    set_log_levels({"pymor": "ERROR"})
    rng = np.random.default_rng(0)
    problem = a, L, bcs, set_conductivities = thermal.whole_problem(n)
    full, product = full_model(n, *problem)
    baseline, exact = Monolithic(a, L, bcs), thermal.lattice(thermal.blocks(), n)
    V = baseline.u.function_space

    def snapshot(values):
        set_conductivities(values)
        return baseline.solve(), baseline.u.x.array.copy()

    tests = [(values, snapshot(values)[1]) for values in draw(exact, rng, 10)]

    def row(label, offline, outputs, field):
        wrong = max(np.abs(field(values) - u).max() / u.max() for values, u in tests)
        online = [duration(median_time(f, draw(exact, rng, 60))) for f in (outputs, field)]
        return [f"{n} x {n}", label, duration(offline), *online, f"{wrong:.0e}"]

    def reduce(fields):
        snapshots = full.solution_space.from_numpy(np.array(fields).T)
        basis = pod(snapshots, product=product, rtol=1e-8, orth_tol=np.inf)[0]
        reductor = StationaryRBReductor(full, basis, check_orthonormality=False)
        return reductor, reductor.reduce()

    seconds, fields = zip(*map(snapshot, draw(exact, rng, max(counts))), strict=True)
    rows = []
    for count in counts:
        reducing, (reductor, reduced) = timed(reduce, fields[:count])
        rows.append(
            row(
                f"pyMOR, {count} snapshots",
                sum(seconds[:count]) + reducing,
                lambda k, rom=reduced: rom.output({"k": k}),
                lambda k, rom=reduced, r=reductor: r.reconstruct(rom.solve({"k": k})).to_numpy()[
                    :, 0
                ],
            )
        )
    for tol in (1e-4, 1e-6):
        offline, model = timed(thermal.lattice(thermal.blocks(), n).train, tol=tol)
        rows.append(
            row(
                f"Ours, tol={tol:.0e}",
                offline,
                lambda k, model=model: model.solve(k).outputs,
                lambda k, model=model: model.solve(k).function(V).x.array,
            )
        )
    return rows


def run():
    header = ["Lattice", "Method", "Offline", "Outputs", "With the whole field", "Error"]
    return table("Beside pyMOR", header, compare(3, (80, 160, 320)) + compare(6, (160, 480)))
