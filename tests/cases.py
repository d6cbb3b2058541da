"""Problems for decompose, each a function that gives its arguments, and their check."""

from mpi4py import MPI

import demo_heat_sink
import demo_thermal_block
import numpy as np
import pytest
import ufl
from common import boundary, cell_tags, dirichlet, error, facets, monolithic
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from dolfinx_ddpgd import Parameter, decompose

WORLD = MPI.COMM_WORLD


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def unit_mesh(cell, n, comm=WORLD):
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        return mesh.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, kind)
    return mesh.create_unit_cube(comm, n, n, n, kind)


def arguments(msh, element=("Lagrange", 1)):
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def graded(cell="triangle", degree=1, n=12, comm=WORLD):
    V, u, v, x = arguments(unit_mesh(cell, n, comm), ("Lagrange", degree))
    k = fem.Constant(V.mesh, 1.0)
    return {
        "a": (1 + k * x[0]) * inner(grad(u), grad(v)) * dx,
        "L": v * dx,
        "bcs": [dirichlet(V, 0.5, left)],
        "parameters": {Parameter("k", 1, 50): k},
        "outputs": {"mean": v * dx, "probe": [0.37] * V.mesh.geometry.dim},
        "parts": 3,
    }


def moving_source():
    V, u, v, x = arguments(unit_mesh("triangle", 12))
    s, t = fem.Constant(V.mesh, 0.5), fem.Constant(V.mesh, 0.5)
    return {
        "a": inner(grad(u), grad(v)) * dx,
        "L": ufl.exp(-10 * ((x[0] - s) ** 2 + (x[1] - t) ** 2)) * v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {Parameter("s", 0.2, 0.8): s, Parameter("t", 0.4, 0.6): t},
        "outputs": {"probe": (0.7, 0.3)},
        "parts": 4,
    }


def exponential():
    V, u, v, x = arguments(unit_mesh("triangle", 12))
    mu = fem.Constant(V.mesh, 0.0)
    return {
        "a": ufl.exp(mu * x[0]) * inner(grad(u), grad(v)) * dx,
        "L": v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {Parameter("mu", -3, 3): mu},
        "outputs": {"weighted": ufl.sin(mu * x[1] + 1) * v * dx},
        "parts": 5,
    }


def stabilised():
    """SUPG with the optimal tau, which depends on each cell's Peclet number."""
    V, u, v, x = arguments(unit_mesh("triangle", 16))
    eps, h = fem.Constant(V.mesh, 0.01), ufl.CellDiameter(V.mesh)
    wind = ufl.as_vector([1 + x[1], 0.5])
    speed = ufl.sqrt(inner(wind, wind))
    peclet = speed * h / (2 * eps)
    test = v + h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet) * inner(wind, grad(v))
    return {
        "a": (eps * inner(grad(u), grad(v)) + inner(wind, grad(u)) * test) * dx(degree=2),
        "L": test * dx(degree=2),
        "bcs": [dirichlet(V, 0, lambda x: left(x) | right(x) | np.isclose(x[1], 0))],
        "parameters": {Parameter("eps", 1e-3, 1e-1, scale="log"): eps},
        "outputs": {"probe": (0.8, 0.6)},
        "parts": 4,
    }


def boundary_values():
    """A Dirichlet constant, a Dirichlet function, and a Robin condition."""
    V, u, v, _ = arguments(unit_mesh("triangle", 12))
    h, hot, wave = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0), fem.Function(V)
    top = boundary(V.mesh, lambda x: np.isclose(x[1], 1))
    dofs = fem.locate_dofs_topological(V, 1, facets(V.mesh, right))
    return {
        "a": inner(grad(u), grad(v)) * dx + h * u * v * top,
        "L": h**2 * v * top,
        "bcs": [dirichlet(V, hot, left), fem.dirichletbc(wave, dofs)],
        "parameters": {
            Parameter("h", 0.1, 3): h,
            Parameter("hot", -1, 2): hot,
            Parameter("w", 1, 6): lambda w: wave.interpolate(lambda x: np.sin(w * x[1])),
        },
        "outputs": {"top": v * top},
        "parts": 4,
    }


def material_function():
    """A callable fills the conductivity. Nothing but a Robin condition holds the plate."""
    V, u, v, _ = arguments(unit_mesh("quadrilateral", 12))
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))

    def fill(width):
        k.interpolate(lambda x: 1 + 5 / (1 + ((x[0] - 0.3) / width) ** 2))

    return {
        "a": k * inner(grad(u), grad(v)) * dx + u * v * boundary(V.mesh, left),
        "L": v * dx,
        "parameters": {Parameter("width", 0.1, 0.5): fill},
        "outputs": {"mean": v * dx},
        "parts": 9,
    }


def moving_mesh(n=12):
    V, u, v, _ = arguments(unit_mesh("triangle", n))
    points = V.mesh.geometry.x
    rest = points.copy()

    def bulge(height):
        points[:, 1] = rest[:, 1] * (1 + height * np.sin(np.pi * rest[:, 0]))

    return {
        "a": inner(grad(u), grad(v)) * dx,
        "L": v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {Parameter("height", -0.3, 0.5): bulge},
        "outputs": {"integral": v * dx, "probe": (0.52, 0.61)},
        "parts": 4,
    }


def stress(u, E, nu):
    strain = ufl.sym(grad(u))
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(len(u)))


def steel_in_millimetres():
    """SI units on a tiny part, held by conditions on single components."""
    msh = mesh.create_box(WORLD, [[0, 0, 0], [4e-3, 1e-3, 1e-3]], [12, 3, 3])
    V, u, v, _ = arguments(msh, ("Lagrange", 1, (3,)))
    E, nu = fem.Constant(msh, 2e11), fem.Constant(msh, 0.3)
    end = boundary(msh, lambda x: x[0] > 3.999e-3)
    return {
        "a": inner(stress(u, E, nu), grad(v)) * dx,
        "L": 1e6 * (v[0] + v[2]) * end,
        "bcs": [dirichlet(V.sub(i), 0, lambda x, i=i: x[i] < 1e-9) for i in range(3)],
        "parameters": {Parameter("E", 7e10, 2.1e11): E, Parameter("nu", 0.2, 0.4): nu},
        "outputs": {"tip": (4e-3, 1e-3, 1e-3)},
        "parts": 3,
    }


def high_contrast():
    """A floating inclusion up to 1e4 times stiffer, or softer, than what surrounds it."""
    V, u, v, _ = arguments(unit_mesh("triangle", 20))
    tags = cell_tags(V.mesh, lambda x: (abs(x[0] - 0.5) < 0.25) & (abs(x[1] - 0.5) < 0.25))
    k, region = fem.Constant(V.mesh, 1.0), ufl.Measure("dx", V.mesh, subdomain_data=tags)
    return {
        "a": inner(grad(u), grad(v)) * region(0) + k * inner(grad(u), grad(v)) * region(1),
        "L": v * dx,
        "bcs": [dirichlet(V, 0, left)],
        "parameters": {Parameter("k", 1e-4, 1e4, scale="log"): k},
        "outputs": {"mean": v * dx},
        "parts": 6,
    }


def interior_facets():
    """A penalty on the gradient's jumps couples nodes that share no cell."""
    V, u, v, _ = arguments(unit_mesh("triangle", 10))
    gamma, n = fem.Constant(V.mesh, 1.0), ufl.FacetNormal(V.mesh)
    jumps = ufl.jump(grad(u), n) * ufl.jump(grad(v), n) * ufl.dS
    return {
        "a": (0.05 * inner(grad(u), grad(v)) + u.dx(0) * v) * dx + gamma * jumps,
        "L": v * dx,
        "bcs": [dirichlet(V, 0, lambda x: left(x) | right(x))],
        "parameters": {Parameter("gamma", 1e-5, 1e-3): gamma},
        # In the boundary layer: the mean of the field hardly feels gamma.
        "outputs": {"layer": (0.9, 0.5)},
        "parts": 4,
    }


def in_series(n=12):
    """A film coefficient of two resistances in series, which is no product of factors."""
    V, u, v, x = arguments(unit_mesh("triangle", n))
    k, paint, air = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    names = ("k", 1, 9), ("paint", 0.01, 1), ("air", 0.1, 10)
    film = u * v / (paint + 1 / air) * boundary(V.mesh, left)
    return {
        "a": (1 + k * x[1]) * inner(grad(u), grad(v)) * dx + film,
        "L": ufl.sqrt(k + air) * v * dx,
        "parameters": {Parameter(*n): c for n, c in zip(names, (k, paint, air), strict=True)},
        "outputs": {"mean": v * dx},
        "parts": 2,
    }


def thermal_block():
    return demo_thermal_block.problem(32)


def heat_sink():
    return demo_heat_sink.problem() | {"parts": 4}


def require_gmsh():
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as reason:
        pytest.skip(f"gmsh cannot be imported: {reason}")


def le1():
    require_gmsh()
    import demo_le1

    return demo_le1.problem() | {"parts": 4, "overlap": 2}


CASES = [
    graded,
    moving_source,
    exponential,
    stabilised,
    boundary_values,
    material_function,
    moving_mesh,
    steel_in_millimetres,
    high_contrast,
    interior_facets,
    in_series,
    thermal_block,
    heat_sink,
    le1,
]


ELEMENTS = [
    (cell, degree, max(size // degree, 2))
    for cell, size in [
        ("interval", 30),
        ("triangle", 12),
        ("quadrilateral", 12),
        ("tetrahedron", 6),
        ("hexahedron", 6),
    ]
    for degree in (1, 2, 3)
]


def some_values(parameters, count=2, seed=0):
    """The two extreme corners of the box, then random points."""
    rng = np.random.default_rng(seed)
    for t in [
        np.zeros(len(parameters)),
        np.ones(len(parameters)),
        *rng.random((count, len(parameters))),
    ]:
        yield {
            p.name: p.low * (p.high / p.low) ** s
            if p.scale == "log"
            else p.low + s * (p.high - p.low)
            for p, s in zip(parameters, t, strict=True)
        }


def solved_by_dolfinx(problem, values):
    for parameter, target in problem["parameters"].items():
        if isinstance(target, fem.Constant):
            target.value = values[parameter.name]
        else:
            target(values[parameter.name])
    return monolithic(problem["a"], problem["L"], problem.get("bcs", []))


def check(problem, tol=1e-6):
    """The untrained and the trained model, and their outputs, against LinearProblem."""
    exact = decompose(**problem)
    model = exact.train(tol=tol)
    for values in some_values(model.parameters):
        reference = solved_by_dolfinx(problem, values)
        solution = model.solve(values)
        assert error(exact.solve(values), reference) < 1e-8, values
        assert error(solution, reference) < tol, values
        for name, form in problem["outputs"].items():
            if isinstance(form, ufl.Form):
                part = fem.assemble_scalar(fem.form(ufl.action(form, reference)))
                expected = reference.function_space.mesh.comm.allreduce(part)
                assert solution.outputs[name] == pytest.approx(expected, rel=100 * tol), name
    return exact, model


def chosen(problem):
    """The problem, with the regions left to the library."""
    return {key: value for key, value in problem.items() if key not in ("parts", "overlap")}


def with_ports(problem):
    return problem | {"overlap": 0}
