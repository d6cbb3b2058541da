"""A 3D elastic lattice from two components, with a stiffness for each strut, and its peak stress.

Cubic joints stand on a grid, and one strut, rotated into the three directions, connects them.
The lattice is clamped below, and gravity and a side wind load it.

    python demo_elastic_lattice.py       3 x 3 x 3 joints, checked against a monolithic solve
    python demo_elastic_lattice.py 9     9 x 9 x 9: 1,944 parameters and over a million dofs
"""

import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from common import compare, dirichlet, facets, monolithic, save, say, tensor_mesh, through_a_file
from dolfinx import fem

import dolfinx_ddpgd as ddpgd

# In cells: a joint's cube, the stub on each of its faces, and a strut's own material.
CUBE, STUB, BAR, H = 3, 2, 9, 0.01
PITCH = CUBE + 2 * STUB + BAR
STEEL, DENSITY = 2e11, 7800.0
# The rotations that take the strut's axis, x, to each direction.
TURNS = [np.roll(np.eye(3), axis, axis=0) for axis in range(3)]


def space(axes, keep=None):
    msh = tensor_mesh(*(H * np.asarray(axis) for axis in axes), keep=keep)
    return fem.functionspace(msh, ("Lagrange", 1, (3,)))


def stress(u, E, nu=0.3):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))


def stiffness(V, E):
    return ufl.inner(stress(ufl.TrialFunction(V), E), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def stresses(V, E, wanted):
    return {"stress": stress(ufl.TrialFunction(V), E)} if wanted else None


def in_cube(t):
    return t / H % PITCH < CUBE


def on_a_bar(x):
    return sum(1 * in_cube(t) for t in x) >= 2


def weight(V):
    """The joints' cubes carry the load: their weight, and half as much sideways."""
    cubes = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    cubes.interpolate(lambda x: 1.0 * in_cube(x).all(axis=0))
    force = DENSITY * 9.81 * ufl.as_vector([0.5, 0.0, -1.0])
    return cubes * ufl.dot(force, ufl.TestFunction(V)) * ufl.dx


def strut(with_stress):
    """A bar along x. Its ends, of steel, overlap the joints' stubs."""
    V = space([np.arange(CUBE, PITCH + 1), np.arange(CUBE + 1), np.arange(CUBE + 1)])
    own = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    own.interpolate(lambda x: 1.0 * (np.abs(x[0] / H - (CUBE + PITCH) / 2) < BAR / 2))
    E = fem.Constant(V.mesh, STEEL)
    young = E * own + STEEL * (1 - own)
    ends = facets(V.mesh, lambda x: np.isclose(x[0], H * CUBE) | np.isclose(x[0], H * PITCH))
    return ddpgd.Subdomain(
        stiffness(V, young),
        fields=stresses(V, young, with_stress),
        interfaces={"ends": ends},
        parameters={ddpgd.Parameter("E", 2e10, 2e11, scale="log"): E},
        name="strut",
    )


def joint(with_stress):
    """A cube with six stubs, each of which can meet a strut."""
    V = space([np.arange(-STUB, CUBE + STUB + 1)] * 3, keep=on_a_bar)
    ends = [H * -STUB, H * (CUBE + STUB)]
    interfaces = {
        f"{'xyz'[axis]}{side}": facets(
            V.mesh, lambda x, i=axis, at=ends[side]: np.isclose(x[i], at)
        )
        for axis, side in np.ndindex(3, 2)
    }
    centre = {"u": np.full(3, H * (CUBE // 2))}
    return ddpgd.Subdomain(
        stiffness(V, STEEL),
        weight(V),
        interfaces=interfaces,
        outputs=centre,
        fields=stresses(V, STEEL, with_stress),
        name="joint",
    )


def lattice(n, comm=MPI.COMM_WORLD, with_stress=False):
    """The untrained model of n x n x n joints."""
    bar, cube, placements = strut(with_stress), joint(with_stress), []
    for index in np.ndindex(n, n, n):
        label, origin = "-".join(map(str, index)), H * PITCH * np.array(index)
        outer = [f"{'xyz'[i]}{side}" for i, side in np.ndindex(3, 2) if index[i] == side * (n - 1)]
        clamped = {"z0": 0.0} if "z0" in outer else {}
        free = [stub for stub in outer if stub not in clamped]
        placements.append(
            cube.place(name=f"joint{label}", translate=origin, fixed=clamped, free=free)
        )
        placements += [
            bar.place(
                rotate=TURNS[axis], translate=origin, parameters={"E": f"E{label}{'xyz'[axis]}"}
            )
            for axis in range(3)
            if index[axis] < n - 1
        ]
    peak = {"peak": ddpgd.Max("stress", component="von_mises")} if with_stress else None
    return ddpgd.Model(placements, comm=comm, outputs=peak)


def whole_problem(n):
    """The same lattice on one mesh: a, L, the conditions, E, and a function that sets E."""
    V = space([np.arange(-STUB, PITCH * (n - 1) + CUBE + STUB + 1)] * 3, keep=on_a_bar)
    E = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    index, within = np.divmod(E.function_space.tabulate_dof_coordinates() / H, PITCH)

    def set_moduli(values):
        E.x.array[:] = STEEL
        for cell, axis in np.argwhere(np.abs(within - (CUBE + PITCH) / 2) < BAR / 2):
            E.x.array[cell] = values["E" + "-".join(str(int(i)) for i in index[cell]) + "xyz"[axis]]

    clamp = dirichlet(V, [0, 0, 0], lambda x: np.isclose(x[2], -H * STUB))
    return stiffness(V, E), weight(V), [clamp], E, set_moduli


def reference(n, values):
    """The monolithic solution, and its largest von Mises stress at any cell's corners."""
    a, L, bcs, E, set_moduli = whole_problem(n)
    set_moduli(values)
    u = monolithic(a, L, bcs)
    deviator, msh = ufl.dev(stress(u, E)), u.function_space.mesh
    corners = np.array(list(np.ndindex(2, 2, 2)), float)
    von_mises = fem.Expression(
        ufl.sqrt(1.5 * ufl.inner(deviator, deviator)), corners, jit_options={"timeout": 120}
    )
    return u, von_mises.eval(msh, np.arange(len(E.x.array), dtype=np.int32)).max()


def unknowns(n):
    """The dofs of the same lattice on one mesh."""
    across, along = n * (CUBE + 1), PITCH * (n - 1) + CUBE + 2 * STUB + 1
    return 3 * (3 * across**2 * along - 2 * across**3)


def random_values(model, seed=0):
    rng = np.random.default_rng(seed)
    return {p.name: p.low * (p.high / p.low) ** rng.random() for p in model.parameters}


if __name__ == "__main__":
    n = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    model = through_a_file(lattice(n, with_stress=True).train(tol=1e-6), "elastic_lattice")
    values = random_values(model)
    model.solve(random_values(model, 1))  # the first solve also sets up the coupling
    start = time.perf_counter()
    solution = model.solve(values)
    seconds = time.perf_counter() - start
    say(f"{unknowns(n):,} dofs, {len(values):,} struts")
    say(f"{solution.iterations} iterations in {seconds:.2f} s")
    top = f"joint{n - 1}-{n - 1}-{n - 1}"
    say(f"the top corner moves {solution.outputs[top + '.u[0]']:.3e} m sideways")
    peak, spot = solution.outputs["peak"], solution.where("peak").round(3)
    say(f"the von Mises stress is largest at {spot}: {peak / 1e3:.3f} kPa")
    say(f"estimated error {solution.error_estimate():.1e}")
    if n <= 3:
        u, expected = reference(n, values)
        compare(solution, u)
        say(f"the peak stress is off by {abs(peak / expected - 1):.1e}")
        scale = 0.03 / solution.outputs[top + ".u[0]"]
        save(
            solution.plot(field="stress", component="von_mises", deformed=scale), "elastic_lattice"
        )
