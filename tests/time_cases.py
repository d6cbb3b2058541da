"""A plate in time, and the exact solution of DOLFINx's own matrices for it."""

import functools
import itertools

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from cases import arguments, left, right, some_values, unit_mesh
from common import boundary, dirichlet
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Max, Parameter, Reaction

SCALES = (0.01, 10)
TIMES = np.array([0, 0.01, 0.03, 0.2, 0.2, 0.21, 0.5, 2, 2, 2.01, 3, 10])
POWER = np.array([5, 5, 9, 9, 0, 0, 0, 4, 10, 10, 1, 1.0])
WALL = np.array([1, 1, 1, 0.5, 0.5, 0.5, 0, 0, 1, 1, 1, 0.2])


def plate(comm=MPI.COMM_WORLD, wind=0.0, law=lambda power: power, n=16):
    """Two materials, a heater, a wall at a given temperature, and a cooled side."""
    V, u, v, x = arguments(unit_mesh("triangle", n, comm))
    k, capacity, power, wall = (fem.Constant(V.mesh, 1.0) for _ in range(4))
    cooled, held = boundary(V.mesh, right), dirichlet(V, wall, left)
    conductivity = ufl.conditional(x[0] > 0.5, k, 0.3)
    a = conductivity * inner(grad(u), grad(v)) * dx + 2 * u * v * cooled
    stored = ufl.conditional(x[1] > 0.5, capacity, 1.0) * v * dx
    return {
        "a": a + wind * u.dx(0) * v * dx if wind else a,
        "L": ufl.conditional(x[1] < 0.25, law(power), 0.0) * v * dx,
        "mass": ufl.conditional(x[1] > 0.5, capacity, 1.0) * u * v * dx,
        "bcs": [held],
        "parameters": {
            Parameter("k", 0.1, 2, scale="log"): k,
            Parameter("capacity", 0.5, 3): capacity,
            Parameter("power", 0, 10, unit="W"): power,
            Parameter("wall", 0, 1): wall,
        },
        "outputs": {"stored": stored, "lost": 2 * v * cooled, "wall": Reaction(held), "top": Max()},
    }


class SemiDiscrete:
    """DOLFINx's matrices of the untouched forms on one rank, and their exact solution in time."""

    def __init__(self, problem, values):
        self.problem, self.V = problem, problem["a"].arguments()[0].ufl_function_space()
        self.set(values)
        self.M, self.A = (
            fem.assemble_matrix(fem.form(problem[k])).to_dense() for k in ("mass", "a")
        )
        self.load, self.free = fem.form(problem["L"]), np.ones(len(self.M), bool)
        for bc in problem.get("bcs", []):
            self.free[getattr(bc, "_cpp_object", bc).dof_indices()[0]] = False
        self.points = self.V.tabulate_dof_coordinates()[:, : self.V.mesh.geometry.dim]

    def set(self, values):
        for parameter, constant in self.problem["parameters"].items():
            constant.value = values[parameter.name]

    def data(self, values):
        """The load on the free rows, the stored share of the boundary values, and those."""
        self.set(values)
        g = np.zeros(len(self.M))
        for bc in self.problem.get("bcs", []):
            bc.set(g)
        return (
            (fem.assemble_vector(self.load).array - self.A @ g)[self.free],
            self.M[self.free] @ g,
            g,
        )

    def run(self, values, times, start, pieces=1):
        """The states at the times. Loads are taken as linear on so many pieces of each step."""
        M, A = (m[np.ix_(self.free, self.free)] for m in (self.M, self.A))
        rates, size = A @ np.linalg.inv(M), len(M)

        def at(i, t):
            return self.data(
                {
                    k: x if np.ndim(x) == 0 else (1 - t) * x[i] + t * x[i + 1]
                    for k, x in values.items()
                }
            )

        states = [start + np.zeros(len(self.M))]
        w = self.M[self.free] @ states[0]
        for i, step in enumerate(np.diff(times) / pieces):
            data = [at(i, t) for t in np.linspace(0, 1, pieces + 1)]
            pushes = [step * (f + rates @ h) for f, h, _ in data]
            for before, after in itertools.pairwise(pushes):
                extended = np.eye(size + 2, k=1)  # two more states make the ramp
                extended[:size] = np.column_stack([-step * rates, after - before, before])
                w = scipy.linalg.expm(extended)[:size] @ np.append(w, [0, 1])
            _, h, u = data[-1]
            u[self.free] = np.linalg.solve(M, w - h)
            states.append(u)
        return np.array(states)


def relative_to_reached(times, errors, expected):
    """The largest of the errors at some times, each against the largest value reached by then.

    Just after a jump nothing is promised, so those times are left out.
    """
    reached = np.maximum.accumulate(np.abs(expected).max(axis=1))
    reached[reached == 0] = 1.0  # nothing has happened yet, so the error counts as it is
    regular = np.append(True, np.diff(times) > 0)
    return (np.abs(errors) / reached)[regular].max()


def worst(history, reference, expected):
    """The error of a run against the expected states, as ``tol`` counts it."""
    states = np.array([state.at(reference.points).ravel() for state in history])
    errors = np.abs(states - expected).max(axis=1)
    return relative_to_reached(history.times, errors, expected)


@functools.cache
def trained_plate(tol=1e-6):
    return ddpgd.decompose(**plate()).train(tol=tol, time_scales=SCALES)


def check_plate(model, allowed, wind=0.0):
    for values, initial in zip(some_values(model.parameters, 1), (0.0, 0.7, 0.0), strict=True):
        reference = SemiDiscrete(plate(MPI.COMM_SELF, wind), values)
        values |= {"power": POWER, "wall": WALL}
        expected = reference.run(values, TIMES, initial)
        history = model.simulate(values, TIMES, initial=initial)
        assert worst(history, reference, expected) < allowed
        top_errors = history.outputs["top"] - expected.max(axis=1)
        assert relative_to_reached(TIMES, top_errors, expected) < allowed
        # The stored heat over the whole capacity is a mean of the temperature.
        capacities = reference.M.sum(axis=0)
        mean_errors = (history.outputs["stored"] - expected @ capacities) / capacities.sum()
        assert relative_to_reached(TIMES, mean_errors, expected) < allowed
