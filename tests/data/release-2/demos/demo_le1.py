"""NAFEMS LE1: an elliptic membrane in plane stress, on a curved gmsh mesh.

A quarter of the ring between the ellipses with semi-axes (2, 1) m and (3.25, 2.75) m is pulled
outwards on its outer edge. For E = 210 GPa, nu = 0.3 and 10 MPa, the published stress sigma_yy at
(2, 0) is 92.7 MPa. Poisson's ratio and the load are parameters, and all is in SI units.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from common import boundary, compare, dirichlet, mesh_from, monolithic, save, say, through_a_file
from dolfinx import fem

import dolfinx_ddpgd as ddpgd


def membrane(size, comm):
    """Quadratic triangles, fine at the point of interest."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    centre, d, c, b, a = (
        geo.addPoint(x, y, 0, size * h)
        for x, y, h in [(0, 0, 1), (2, 0, 0.05), (3.25, 0, 1), (0, 2.75, 1), (0, 1, 1)]
    )
    edges = [geo.addLine(d, c), geo.addEllipseArc(c, centre, c, b), geo.addLine(b, a)]
    geo.addPlaneSurface([geo.addCurveLoop([*edges, geo.addEllipseArc(a, centre, d, d)])])
    geo.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    tags, points, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(9)[1], return_inverse=True)
    gmsh.finalize()
    points = points.reshape(-1, 3)[np.argsort(tags)[np.sort(tags).searchsorted(used)], :2]
    # DOLFINx lists a triangle's edge nodes opposite its vertices.
    return mesh_from(
        "triangle", cells.reshape(-1, 6)[:, [0, 1, 2, 4, 5, 3]], points, comm, degree=2
    )


def problem(size=0.2, comm=MPI.COMM_WORLD):
    """The arguments of decompose."""
    msh = membrane(size, comm)
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E, nu, load = 210e9, fem.Constant(msh, 0.3), fem.Constant(msh, 10e6)

    def stress(w):
        strain = ufl.sym(ufl.grad(w))
        return E / (1 + nu) * strain + E * nu / (1 - nu**2) * ufl.tr(strain) * ufl.Identity(2)

    outer = boundary(msh, lambda x: np.isclose((x[0] / 3.25) ** 2 + (x[1] / 2.75) ** 2, 1))
    bcs = [dirichlet(V.sub(i), 0, lambda x, i=i: np.isclose(x[i], 0)) for i in (0, 1)]
    return {
        "a": ufl.inner(stress(u), ufl.grad(v)) * ufl.dx,
        "L": load * ufl.dot(ufl.FacetNormal(msh), v) * outer,
        "bcs": bcs,
        "parameters": {
            ddpgd.Parameter("nu", 0.1, 0.45): nu,
            ddpgd.Parameter("load", 1e6, 2e7, unit="Pa"): load,
        },
        "fields": {"stress": stress(u)},
        "outputs": {
            "sigma_yy": ddpgd.Max("stress", component=(1, 1)),
            "held": ddpgd.Reaction(bcs[1]),
        },
    }


if __name__ == "__main__":
    le1 = problem()
    model = through_a_file(ddpgd.decompose(**le1).train(tol=1e-6), "le1")
    say(model)
    solution = model.solve({"nu": 0.3, "load": 10e6})
    sigma_yy = solution.at([[2, 0]], field="stress")[0, 1, 1]
    say(f"sigma_yy(2, 0) = {sigma_yy / 1e6:.2f} MPa; NAFEMS gives 92.7")
    say(f"it is largest at {solution.where('sigma_yy')}")
    say(f"the edge y = 0 carries {-solution.outputs['held'] / 1e6:.4f} MN/m of 32.5")
    full = monolithic(le1["a"], le1["L"], le1["bcs"])
    compare(solution, full)
    save(solution.plot(field="stress", component=(1, 1)), "le1")
