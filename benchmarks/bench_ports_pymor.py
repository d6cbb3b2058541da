"""Our models of one mesh beside a global reduced basis from pyMOR, at equal error.

pyMOR takes snapshots from MUMPS until its error at the test points is as small as ours, or until
it has taken ``LONGEST`` times our offline time. It is tried with a POD of random snapshots, half
of them at corners, and with its weak greedy; the table shows the one that does better.
"""

import json
import sys
import time

import numpy as np
import problems
import scipy.sparse
from dolfinx import fem
from measure import Monolithic, draw, duration, in_a_process, median_time, one_thread, table, timed

import dolfinx_ddpgd as ddpgd

LONGEST = 3
TRAINING_POINTS = 200  # among which the greedy chooses


class Rival:
    """pyMOR's model of a problem that is affine in its parameters. Assembly is not counted."""

    def __init__(self, problem, model):
        from pymor import basic

        basic.set_log_levels({"pymor": "ERROR"})
        self.problem, self.count = problem, len(model.parameters)
        bcs = problem.get("bcs", [])
        self.baseline = Monolithic(problem["a"], problem["L"], bcs)
        matrices, loads = zip(*map(self.assembled, np.eye(self.count + 1)[:, 1:]), strict=True)
        factors = [
            basic.ProjectionParameterFunctional("mu", self.count, k) for k in range(self.count)
        ]

        def affine(terms):
            terms = [terms[0], *(term - terms[0] for term in terms[1:])]
            kept = [k for k, term in enumerate(terms) if abs(term).max() > 0]
            operators = [basic.NumpyMatrixOperator(terms[k]) for k in kept]
            return basic.LincombOperator(operators, [[1.0, *factors][k] for k in kept])

        (output,) = problem["outputs"].values()
        weights = fem.assemble_vector(fem.form(output)).array.copy()
        self.full = basic.StationaryModel(
            affine(matrices), affine(loads), basic.NumpyMatrixOperator(weights[None])
        )
        middle = [np.sqrt(p.low * p.high) for p in model.parameters]
        self.energy = basic.NumpyMatrixOperator(self.assembled(middle)[0])

    def assembled(self, values):
        problems.assign(self.problem, values)
        load = self.baseline.assemble().array.copy()[:, None]
        return scipy.sparse.csr_matrix(self.baseline.A.getValuesCSR()[::-1]), load

    def snapshot(self, values):
        problems.assign(self.problem, values)
        return self.baseline.solve(), self.baseline.u.x.array.copy()

    def vectors(self, fields):
        return self.full.solution_space.from_numpy(np.array(fields).T)

    def by_pod(self, points):
        """Ever larger reductors, each with the seconds that it would take on its own."""
        from pymor.basic import StationaryRBReductor, pod

        solving, fields = 0.0, []
        while True:
            for values in points(max(8, len(fields) // 3)):
                seconds, field = self.snapshot(values)
                solving, fields = solving + seconds, [*fields, field / np.abs(field).max()]
            started = time.perf_counter()
            basis = pod(self.vectors(fields), product=self.energy, rtol=1e-8, orth_tol=np.inf)[0]
            reductor = StationaryRBReductor(self.full, basis, check_orthonormality=False)
            reduced = reductor.reduce()
            yield solving + time.perf_counter() - started, reductor, reduced

    def by_greedy(self, points):
        """The same by the largest residual. Its Riesz map is one MUMPS factorisation."""
        from pymor.basic import CoerciveRBReductor, NumpyMatrixOperator

        riesz = Monolithic.factorised(self.energy.matrix)

        class Product(NumpyMatrixOperator):
            def apply_inverse(self, V, mu=None, initial_guess=None, **_):
                return self.source.from_numpy(riesz(V.to_numpy()))

        reductor = CoerciveRBReductor(self.full, product=Product(self.energy.matrix))
        candidates, (total, reduced) = points(TRAINING_POINTS), timed(reductor.reduce)

        def relative_residual(values):
            found = reduced.compute(solution=True, solution_error_estimate=True, mu={"mu": values})
            return found["solution_error_estimate"][0] / (found["solution"].norm()[0] or 1.0)

        while True:
            choosing, worst = timed(max, candidates, key=relative_residual)
            solving, field = self.snapshot(worst)
            extending, _ = timed(reductor.extend_basis, self.vectors([field]))
            reducing, reduced = timed(reductor.reduce)
            total += choosing + solving + extending + reducing
            yield total, reductor, reduced


def compare(name, size):
    from pymor.core.exceptions import ExtensionError

    make, rng = getattr(problems, name), np.random.default_rng(0)
    ddpgd.decompose(**make(**size | {"finer": 0.25}))  # compiles the forms
    problem = make(**size)
    offline, model = timed(lambda: ddpgd.decompose(**problem).train(tol=1e-5))
    rival, ends = Rival(problem, model), np.array([(p.low, p.high) for p in model.parameters]).T
    V = rival.baseline.u.function_space

    def points(count):
        corners = np.where(rng.random((count, rival.count)) < 0.5, *ends)
        return np.where(np.arange(count)[:, None] % 2, corners, draw(model, rng, count))

    tests = [(values, rival.snapshot(values)[1]) for values in points(8)]

    def worst(field):
        return max(np.abs(field(values) - u).max() / np.abs(u).max() for values, u in tests)

    def figures(label, seconds, outputs, field):
        online = [median_time(call, draw(model, rng, 40)) for call in (outputs, field)]
        return [label, seconds, *online, worst(field)]

    ours = figures(
        f"Ours, {model.parts[0].report.modes} unknowns",
        offline,
        lambda values: model.solve(values).outputs,
        lambda values: model.solve(values).function(V).x.array,
    )

    def tried(label, steps):
        def field(values):
            return reductor.reconstruct(reduced.solve({"mu": values})).to_numpy()[:, 0]

        try:
            for seconds, reductor, reduced in steps:  # noqa: B007 - field reads the last ones
                if seconds > LONGEST * offline or worst(field) <= ours[-1]:
                    break
        except ExtensionError:
            pass  # the greedy finds nothing new
        label = f"pyMOR's {label}, {reduced.order} unknowns"
        return figures(label, seconds, lambda values: reduced.output({"mu": values}), field)

    both = tried("POD", rival.by_pod(points)), tried("greedy", rival.by_greedy(points))
    return [ours, min(both, key=lambda row: (max(row[-1], ours[-1]), row[1]))]


def run():
    runs = [("Fin", "fin", {}), ("Package", "package", {})]
    runs += [(f"{side**2} materials", "blocks", {"side": side}) for side in (4, 8)]
    rows = [
        [label, method, *map(duration, times), f"{wrong:.0e}"]
        for label, name, size in runs
        for method, *times, wrong in in_a_process(__file__, name, size)
    ]
    header = ["Problem", "Method", "Offline", "Outputs", "With the field", "Error"]
    return table("One mesh, beside pyMOR", header, rows)


if __name__ == "__main__":
    one_thread()
    print(json.dumps(compare(*json.loads(sys.argv[1]))))
