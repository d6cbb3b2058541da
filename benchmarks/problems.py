"""Fourteen problems of the kinds that users bring, after the RBniCS, DOLFINx and COMET tutorials.

Each function gives the arguments of ``decompose``. By default the mesh has at least 20,000 dofs;
``finer`` multiplies the cells along each edge.
"""

from mpi4py import MPI

import demo_package
import numpy as np
import ufl
from common import boundary, cell_tags, dirichlet, mesh_from
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner, sym

from dolfinx_ddpgd import Parameter

WORLD = MPI.COMM_WORLD


def box(sizes, cells, finer, cell, **options):
    counts, kind = [round(finer * n) for n in cells], getattr(mesh.CellType, cell)
    create = mesh.create_box if len(sizes) == 3 else mesh.create_rectangle
    return create(WORLD, [np.zeros(len(sizes)), np.array(sizes, float)], counts, kind, **options)


def triangulated(draw, size):
    """The mesh of the plane shapes that ``draw(occ)`` makes, conforming where they touch."""
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    draw(gmsh.model.occ)
    gmsh.model.occ.removeAllDuplicates()
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    tags, points, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(2)[1], return_inverse=True)
    gmsh.finalize()
    order = np.argsort(tags)
    points = points.reshape(-1, 3)[order[tags[order].searchsorted(used)], :2]
    return mesh_from("triangle", cells.reshape(-1, 3), points, WORLD)


def lagrange(msh, degree=1, vector=False):
    V = fem.functionspace(msh, ("Lagrange", degree, (msh.geometry.dim,) * vector))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def by_material(msh, label):
    return ufl.Measure("dx", msh, subdomain_data=cell_tags(msh, label))


def walls(msh, label):
    """The measure of the boundary, tagged by a function of the facets' midpoints."""
    dim = msh.topology.dim - 1
    msh.topology.create_connectivity(dim, dim + 1)
    outer = mesh.exterior_facet_indices(msh.topology)
    labels = label(mesh.compute_midpoints(msh, dim, outer).T).astype(np.int32)
    return ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, dim, outer, labels))


def constants(msh, **ranges):
    """The ``parameters`` argument, and its constants in order. A range may end in ``"log"``."""
    parameters = {
        Parameter(name, low, high, scale=(*scale, "linear")[0]): fem.Constant(msh, float(high))
        for name, (low, high, *scale) in ranges.items()
    }
    return parameters, list(parameters.values())


def everywhere(x):
    return np.full(x.shape[1], True)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value, atol=1e-10)


def hooke(strain, young, poisson):
    volumetric = poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(strain.ufl_shape[0])
    return young / (1 + poisson) * (strain + volumetric)


def package(finer=1.0, layers=20, in_time=False):
    """Heat in a chip package: substrate, die, mould, interface layer and spreader."""
    problem = demo_package.problem((round(48 * finer), round(48 * finer), layers), in_time=in_time)
    *others, (_, watts) = problem["parameters"].items()
    parameters = dict(others) | {Parameter("watts", 1, 100): watts}
    return problem | {"parameters": parameters, "outputs": {"die": problem["outputs"]["die"]}}


def sandwich(finer=1.0):
    """A cantilever with steel faces and a softer core."""
    msh = box([0.6, 0.15, 0.15], [60, 15, 15], finer, "hexahedron")
    V, u, v = lagrange(msh, vector=True)
    region, end = by_material(msh, lambda x: abs(x[2] - 0.075) < 0.045), boundary(msh, at(0, 0.6))
    parameters, (core, nu, side) = constants(
        msh, E=(1e9, 1e11, "log"), nu=(0.2, 0.4), side=(-1e6, 1e6)
    )
    energies = [inner(hooke(sym(grad(u)), young, nu), grad(v)) for young in (2.1e11, core)]
    return {
        "a": energies[0] * region(0) + energies[1] * region(1),
        "L": dot(ufl.as_vector([0, side, -1e6]), v) * end,
        "bcs": [dirichlet(V, [0, 0, 0], at(0, 0))],
        "parameters": parameters,
        "outputs": {"tip": v[2] * end},
    }


def blocks(finer=1.0, side=4):
    """The thermal block, whose conductivities callables write into a function."""
    msh = box([1, 1], [64 * side] * 2, finer, "quadrilateral")
    V, u, v = lagrange(msh)
    tags = cell_tags(msh, lambda x: np.floor(side * x[:2]).T @ [1, side])
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))

    def filler(cells):
        def fill(value):
            k.x.array[cells] = value

        return fill

    return {
        "a": k * dot(grad(u), grad(v)) * dx,
        "L": v * dx,
        "bcs": [dirichlet(V, 0, everywhere)],
        "parameters": {Parameter(f"k{i}", 0.1, 1): filler(tags.find(i)) for i in range(side**2)},
        "outputs": {"mean": v * dx},
    }


def fin(finer=1.0):
    """A post with four pairs of fins, heated at its root."""

    def draw(occ):
        occ.addRectangle(-0.5, 0, 0, 1, 4)
        for level, left in np.ndindex(4, 2):
            occ.addRectangle(0.5 - 3.5 * left, level + 0.75, 0, 2.5, 0.25)

    msh = triangulated(draw, 0.015 / finer)
    (_, u, v), wall = lagrange(msh), walls(msh, at(1, 0))
    region = by_material(msh, lambda x: np.where(abs(x[0]) < 0.5, 4, np.floor(x[1])))
    parameters, (*k, biot) = constants(msh, **{f"k{i}": (0.1, 10) for i in range(5)}, Bi=(0.01, 1))
    a = sum(k[i] * dot(grad(u), grad(v)) * region(i) for i in range(5)) + biot * u * v * wall(0)
    return {"a": a, "L": v * wall(1), "parameters": parameters, "outputs": {"root": v * wall(1)}}


def advection(finer=1.0):
    """Streamline upwinding on quadratic elements, with a diffusivity over six decades."""
    V, u, v = lagrange(box([1, 1], [71, 71], finer, "triangle"), 2)
    parameters, (decades,) = constants(V.mesh, decades=(0, 6))
    diffusivity, wind = 10.0**-decades, ufl.as_vector([1.0, 1.0])
    upwind = ufl.CellDiameter(V.mesh) / 2 * dot(wind, grad(v))
    a = diffusivity * (dot(grad(u), grad(v)) - div(grad(u)) * upwind)
    return {
        "a": (a + dot(wind, grad(u)) * (v + upwind)) * dx,
        "L": (v + upwind) * dx,
        "bcs": [dirichlet(V, 0, everywhere)],
        "parameters": parameters,
    }


def beam(finer=1.0):
    """A clamped beam. A callable sets its weight, which is one entry of a vector constant."""
    V, u, v = lagrange(box([1, 0.2, 0.2], [40, 12, 12], finer, "hexahedron"), vector=True)
    parameters, (lame, shear) = constants(V.mesh, lame=(0.5, 5), shear=(0.5, 2))
    force = fem.Constant(V.mesh, np.zeros(3))

    def set_weight(weight):
        force.value[2] = -weight

    return {
        "a": (lame * div(u) * div(v) + 2 * shear * inner(sym(grad(u)), grad(v))) * dx,
        "L": dot(force, v) * dx,
        "bcs": [dirichlet(V, [0, 0, 0], at(0, 0))],
        "parameters": parameters | {Parameter("weight", 0.005, 0.05): set_weight},
    }


def biharmonic(finer=1.0):
    """A clamped plate, by an interior penalty on cubic elements."""
    msh = box([1, 1], [47, 47], finer, "triangle", ghost_mode=mesh.GhostMode.shared_facet)
    (V, u, v), n, h = lagrange(msh, 3), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    parameters, (penalty, pressure) = constants(msh, penalty=(2, 8), pressure=(0.5, 2))
    moments = [div(grad(w)) for w in (u, v)]

    def nitsche(weight, moments, slopes):
        symmetric = moments[0] * slopes[1] + slopes[0] * moments[1]
        return weight * penalty * slopes[0] * slopes[1] - symmetric

    inside = nitsche(
        9 / ufl.avg(h), [*map(ufl.avg, moments)], [ufl.jump(grad(w), n) for w in (u, v)]
    )
    outside = nitsche(72 / h, moments, [dot(grad(w), n) for w in (u, v)])
    x = 2 * np.pi * ufl.SpatialCoordinate(msh)
    deflection = (ufl.sin(x[0]) * ufl.sin(x[1])) ** 2
    return {
        "a": moments[0] * moments[1] * dx + inside * ufl.dS + outside * ufl.ds,
        "L": pressure * div(grad(div(grad(deflection)))) * v * dx,
        "bcs": [dirichlet(V, 0, everywhere)],
        "parameters": parameters,
    }


def channel(finer=1.0):
    """Heat carried through a channel whose second half stretches."""
    V, u, v = lagrange(box([2, 1], [200, 100], finer, "triangle"))
    x, points = ufl.SpatialCoordinate(V.mesh), V.mesh.geometry.x
    parameters, (diffusivity, first, second) = constants(
        V.mesh, D=(0.01, 10), T1=(0.5, 1.5), T2=(0.5, 1.5)
    )

    def wall(start, end):
        return lambda x: (at(1, 0)(x) | at(1, 1)(x)) & (x[0] > start - 1e-9) & (x[0] < end + 1e-9)

    def stretch(length):
        points[:, 0] = np.interp(points[:, 0], [0, 1, 2], [0, 1, 1 + length])

    held = [(0, at(0, 0)), (0, wall(0, 0.2)), (first, wall(0.2, 1)), (second, wall(1, 2))]
    return {
        "a": (diffusivity * dot(grad(u), grad(v)) + x[1] * (1 - x[1]) * u.dx(0) * v) * dx,
        "L": fem.Constant(V.mesh, 0.0) * v * dx,
        "bcs": [dirichlet(V, value, marker) for value, marker in held],
        "parameters": parameters | {Parameter("length", 0.1, 10): stretch},
    }


def elastic_blocks(finer=1.0):
    """Nine blocks with eight stiffnesses, pulled by three tractions."""
    V, u, v = lagrange(box([1, 1], [102, 102], finer, "triangle"), vector=True)
    region = by_material(V.mesh, lambda x: np.floor(3 * x[:2]).T @ [1, 3])
    wall = walls(V.mesh, lambda x: np.where(at(0, 1)(x), np.floor(3 * x[1]), 3))
    stiffnesses, young = constants(V.mesh, **{f"E{i}": (1, 100) for i in range(8)})
    tractions, pull = constants(V.mesh, **{f"t{i}": (-1, 1) for i in range(3)})
    energy = inner(hooke(sym(grad(u)), 1.0, 0.3), grad(v))
    return {
        "a": sum(E * energy * region(i) for i, E in enumerate([*young, 1])),
        "L": sum(t * v[0] * wall(i) for i, t in enumerate(pull)),
        "bcs": [dirichlet(V, [0, 0], at(0, 0))],
        "parameters": stiffnesses | tractions,
    }


def fibre_cell(finer=1.0):
    """A composite's cell under a mean strain. Callables fill the materials and that tensor."""
    corners = np.array([[0, 0], [1, 0], [1.5, 0.75**0.5], [0.5, 0.75**0.5]])

    def draw(occ):
        points = [occ.addPoint(*corner, 0) for corner in corners]
        edges = [occ.addLine(p, q) for p, q in zip(points, np.roll(points, -1), strict=True)]
        cell = [(2, occ.addPlaneSurface([occ.addCurveLoop(edges)]))]
        discs = [(2, occ.addDisk(*corner, 0, 0.2, 0.2)) for corner in corners]
        occ.intersect(cell, discs, removeObject=False)

    V, u, v = lagrange(triangulated(draw, 0.02 / finer), 2, vector=True)
    tags = cell_tags(V.mesh, lambda x: np.hypot(*(x[:2, None] - corners.T[..., None])).min(0) < 0.2)
    young, poisson = (fem.Function(fem.functionspace(V.mesh, ("DG", 0))) for _ in range(2))
    young.x.array[:], poisson.x.array[:] = 1e5, 0.3
    mean = fem.Constant(V.mesh, np.zeros((2, 2)))

    def setter(array, places):
        return lambda value: array.put(places, value)

    targets = {
        ("Em", 25e3, 100e3): setter(young.x.array, tags.find(0)),
        ("Ef", 100e3, 400e3): setter(young.x.array, tags.find(1)),
        ("num", 0.1, 0.4): setter(poisson.x.array, tags.find(0)),
        ("exx", -1, 1): setter(mean.value, [0]),
        ("eyy", -1, 1): setter(mean.value, [3]),
        ("exy", -1, 1): setter(mean.value, [1, 2]),
    }
    return {
        "a": inner(hooke(sym(grad(u)), young, poisson), grad(v)) * dx,
        "L": -inner(hooke(mean, young, poisson), grad(v)) * dx,
        "bcs": [dirichlet(V, [0, 0], everywhere)],
        "parameters": {Parameter(*named): target for named, target in targets.items()},
    }


def hole(finer=1.0):
    """A cooled plate, heated in a rectangular hole whose sides move."""
    breaks = np.array([-2.0, -1.0, 1.0, 2.0])

    def draw(occ):
        for i, j in set(np.ndindex(3, 3)) - {(1, 1)}:
            occ.addRectangle(breaks[i], breaks[j], 0, *np.diff(breaks)[[i, j]])

    V, u, v = lagrange(triangulated(draw, 0.026 / finer))
    wall, points = walls(V.mesh, lambda x: np.abs(x).max(axis=0) > 1.5), V.mesh.geometry.x
    parameters, (biot,) = constants(V.mesh, Bi=(0.01, 1))

    def mover(axis):
        def move(half):
            points[:, axis] = np.interp(points[:, axis], breaks, [-2, -half, half, 2])

        return move

    sides = {Parameter(name, 0.5, 1.5): mover(axis) for axis, name in enumerate("wh")}
    a = dot(grad(u), grad(v)) * dx + biot * u * v * wall(1)
    return {"a": a, "L": v * wall(0), "parameters": sides | parameters}


def membrane(finer=1.0):
    """A narrow pressure that travels over a disc."""
    V, u, v = lagrange(triangulated(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 0.0135 / finer))
    parameters, (sharpness, radius) = constants(V.mesh, sharpness=(4, 20), radius=(0, 0.8))
    x = ufl.SpatialCoordinate(V.mesh)
    return {
        "a": dot(grad(u), grad(v)) * dx,
        "L": 4 * ufl.exp(-(sharpness**2) * (x[0] ** 2 + (x[1] - radius) ** 2)) * v * dx,
        "bcs": [dirichlet(V, 0, everywhere)],
        "parameters": parameters,
    }


def orthotropic(finer=1.0):
    """A quarter of a plate with a hole. The stiffness is written as the compliance's inverse."""

    def draw(occ):
        occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.1, 0.1))])

    V, u, v = lagrange(triangulated(draw, 0.02 / finer), 2, vector=True)
    parameters, (along, across, nu, shear) = constants(
        V.mesh, Ex=(5, 20), Ey=(10, 40), nu=(0.2, 0.33), G=(2, 10)
    )
    compliance = [[1 / along, -nu / along, 0], [-nu / along, 1 / across, 0], [0, 0, 1 / shear]]
    strains = [ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)]) for w in (u, v)]
    pulled = walls(V.mesh, lambda x: x.max(axis=0) > 1 - 1e-9)(1)
    return {
        "a": dot(ufl.inv(ufl.as_matrix(compliance)) * strains[0], strains[1]) * dx,
        "L": 10 * dot(ufl.FacetNormal(V.mesh), v) * pulled,
        "bcs": [dirichlet(V.sub(i), 0, at(i, 0)) for i in range(2)],
        "parameters": parameters,
    }


def spinning_block(finer=1.0):
    """An elastic block under a centrifugal load."""
    V, u, v = lagrange(box([2, 1, 1], [18, 18, 18], finer, "tetrahedron"), vector=True)
    parameters, (young, nu, speed) = constants(
        V.mesh, E=(5e8, 2e9), nu=(0.2, 0.4), omega=(100, 400)
    )
    x = ufl.SpatialCoordinate(V.mesh)
    return {
        "a": inner(hooke(sym(grad(u)), young, nu), grad(v)) * dx,
        "L": 10 * speed**2 * (x[0] * v[0] + x[1] * v[1]) * dx,
        "bcs": [dirichlet(V, [0, 0, 0], marker) for marker in (at(0, 0), at(1, 1))],
        "parameters": parameters,
    }


ALL = [
    advection, beam, biharmonic, blocks, channel, elastic_blocks, fibre_cell, fin, hole, membrane,
    orthotropic, package, sandwich, spinning_block,
]  # fmt: skip


def assign(problem, values):
    """Give the forms these parameter values, as a user would. The mesh must be as it was made."""
    for target, value in zip(problem["parameters"].values(), values, strict=True):
        if isinstance(target, fem.Constant):
            target.value = value
        else:
            target(value)
