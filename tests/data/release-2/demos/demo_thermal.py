"""The paper's thermal lattice: n x n blocks, each with its own conductivity, from one part.

    -div(k grad u) = 0,  unit flux at the inlet (top left),  u = 0 at the outlet (bottom right)

A block is a unit core of conductivity k with four wings of conductivity 1. Wings that face each
other overlap by two cells. One block is trained, and serves as corner, edge and centre: a wing
that meets no neighbour is left free. The inlet is a second part, since it carries the load.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, compare, dirichlet, facets, monolithic, save, say, tensor_mesh
from dolfinx import fem

import dolfinx_ddpgd as ddpgd

WING, PITCH = 0.2625, 1.5
PAPER = dict(
    zip([f"k{i}" for i in range(1, 10)], [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 0.1, 0.2], strict=True)
)
SIDES = {"left": (0, -WING), "right": (0, 1 + WING), "bottom": (1, -WING), "top": (1, 1 + WING)}
# The paper trains a block for each set of neighbours. See papers_lattice.
PORTS = {
    "corner": ["left", "bottom"],
    "edge": ["left", "bottom", "right"],
    "cross": ["left", "bottom", "right", "top"],
    "inlet": ["bottom", "right"],
}


def in_core(t):
    return t % PITCH < 1


def lattice_space(n, comm=MPI.COMM_SELF, finer=1):
    """The mesh and space of a whole lattice; that of one block for n = 1."""
    wing, core = np.linspace(-WING, 0, 21 * finer + 1), np.linspace(0, 1, 20 * finer + 1)
    block = np.concatenate([wing, core, 1 - wing])
    axis = np.unique(np.round(block + PITCH * np.arange(n)[:, None], 10))
    msh = tensor_mesh(axis, axis, keep=lambda x: in_core(x[0]) | in_core(x[1]), comm=comm)
    return fem.functionspace(msh, ("Lagrange", 1))


def block(name, points=None, sensors=None, finer=1, in_time=False):
    """One of the four reference blocks."""
    V = lattice_space(1, finer=finer)
    msh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    core = fem.Function(fem.functionspace(msh, ("DG", 0)))
    core.interpolate(lambda x: 1.0 * (in_core(x[0]) & in_core(x[1])))
    k = fem.Constant(msh, 1.0)
    a = (k * core + 1 - core) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    side = {s: lambda x, i=i, at=at: np.isclose(x[i], at) for s, (i, at) in SIDES.items()}
    # The unit flux is also the output: the inlet's mean temperature.
    L = v * boundary(msh, side["top"]) if name == "inlet" else None
    conductivity = ddpgd.Parameter(
        "k", 0.05, 10, scale="linear" if points else "log", points=points
    )
    parameters, load = {conductivity: k}, L
    if in_time and name == "inlet":  # the flux is then an input
        parameters[ddpgd.Parameter("flux", 0, 100)] = flux = fem.Constant(msh, 1.0)
        load = flux * L
    return ddpgd.Subdomain(
        a,
        load,
        mass=u * v * ufl.dx if in_time else None,
        interfaces={port: facets(msh, side[port]) for port in PORTS[name]},
        parameters=parameters,
        outputs=({"inlet": L} if name == "inlet" else {}) | (sensors or {}),
        name=name,
    )


def blocks(finer=1, in_time=False):
    return {name: block(name, finer=finer, in_time=in_time) for name in ("cross", "inlet")}


def lattice(parts, n=3, comm=MPI.COMM_WORLD):
    """The model of n x n blocks, numbered row by row from the bottom left."""
    placements, last = [], n - 1
    for j, i in np.ndindex(n, n):
        kind, number = "inlet" if (i, j) == (0, last) else "cross", n * j + i + 1
        outer = {"left": i == 0, "right": i == last, "bottom": j == 0, "top": j == last}
        fixed = {"bottom": 0.0} if (i, j) == (last, 0) else {}
        placements.append(
            parts[kind].place(
                name=f"b{number}",
                translate=(PITCH * i, PITCH * j),
                parameters={"k": f"k{number}"},
                fixed=fixed,
                free=[side for side in PORTS[kind] if outer[side] and side not in fixed],
            )
        )
    return ddpgd.Model(placements, comm=comm)


def papers_blocks(points=None):
    return {name: block(name, points) for name in PORTS}


def papers_lattice(parts, n=3, comm=MPI.COMM_WORLD):
    """The same lattice as the paper builds it: from four blocks, which are rotated into place."""
    placements, last = [], n - 1
    corners = {
        (0, 0): ("corner", 2),
        (last, 0): ("edge", 3),
        (0, last): ("inlet", 0),
        (last, last): ("corner", 0),
    }
    for j, i in np.ndindex(n, n):
        turns = 2 if j == 0 else 0 if j == last else 1 if i == 0 else 3 if i == last else None
        kind, turns = corners.get((i, j), ("cross", 0) if turns is None else ("edge", turns))
        number = n * j + i + 1
        placements.append(
            parts[kind].place(
                name=f"b{number}",
                rotate=turns * np.pi / 2,
                about=(0.5, 0.5),
                translate=(PITCH * i, PITCH * j),
                parameters={"k": f"k{number}"},
                fixed={"right": 0.0} if (i, j) == (last, 0) else None,
            )
        )
    return ddpgd.Model(placements, comm=comm)


def whole_problem(n, finer=1):
    """The same lattice on one mesh: a, L, the conditions, and a function that sets k."""
    V = lattice_space(n, finer=finer)
    msh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    x, y, _ = k.function_space.tabulate_dof_coordinates().T
    core = in_core(x) & in_core(y)
    number = (n * (y[core] // PITCH) + x[core] // PITCH).astype(int)
    far = PITCH * (n - 1)

    def set_conductivities(values):
        k.x.array[:] = 1
        k.x.array[core] = np.asarray(values)[number]

    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = v * boundary(msh, lambda x: np.isclose(x[1], far + 1 + WING) & (x[0] < 1.1))
    bc = dirichlet(V, 0, lambda x: np.isclose(x[1], -WING) & (x[0] > far - 0.1))
    return a, L, [bc], set_conductivities


def reference(values):
    """The monolithic solution."""
    a, L, bcs, set_conductivities = whole_problem(round(len(values) ** 0.5))
    set_conductivities([values[f"k{i + 1}"] for i in range(len(values))])
    return monolithic(a, L, bcs)


if __name__ == "__main__":
    untrained = lattice(blocks())
    start = time.perf_counter()
    model = untrained.train(tol=1e-6)
    trained = time.perf_counter()
    model.solve(np.ones(9))  # the first solve also sets up the coupling
    ready = time.perf_counter()
    solution = model.solve(PAPER)
    solved = time.perf_counter()
    say(model)
    say(f"trained in {trained - start:.2f} s, solved in {1e3 * (solved - ready):.1f} ms")
    say(f"inlet temperature {solution.outputs['b7.inlet']:.6f}")
    compare(solution, reference(PAPER))
    save(solution.plot(), "thermal")
