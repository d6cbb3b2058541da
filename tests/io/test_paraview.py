"""Files for ParaView, read back by VTK itself."""

from mpi4py import MPI

import cases
import numpy as np
import pytest
from cases import arguments, left, unit_mesh
from common import dirichlet
from dolfinx import fem, mesh
from models import benchmark
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd

vtk = pytest.importorskip("vtk")
from vtk.util.numpy_support import vtk_to_numpy  # noqa: E402

FORMATS = pytest.mark.parametrize("name", ["u.vtu", "run 12:30.xdmf"])


def read_back(solution, name):
    solution.write(name)
    if name.endswith("xdmf") and not hasattr(vtk, "vtkXdmfReader"):
        pytest.skip("Debian's VTK is built without the XDMF reader")
    reader = vtk.vtkXMLUnstructuredGridReader() if name.endswith("vtu") else vtk.vtkXdmfReader()
    reader.SetFileName(name)
    reader.Update()
    return reader.GetOutputDataObject(0)


def through(kind, grid):
    algorithm = kind()
    algorithm.SetInputData(grid)
    algorithm.Update()
    return algorithm.GetOutput()


def sizes(grid, measure):
    return vtk_to_numpy(through(vtk.vtkCellSizeFilter, grid).GetCellData().GetArray(measure))


@FORMATS
@pytest.mark.parametrize(("cell", "degree", "n"), cases.ELEMENTS[9:])
def test_solid_cells_are_positive_and_conform(cell, degree, n, name):
    solution = ddpgd.decompose(**cases.graded(cell, degree, n)).solve([3])
    grid = read_back(solution, name)
    volumes, skin = sizes(grid, "Volume"), through(vtk.vtkDataSetSurfaceFilter, grid)
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(1)
    assert sizes(skin, "Area").sum() == pytest.approx(6)
    points, field = vtk_to_numpy(grid.GetPoints().GetData()), grid.GetPointData().GetArray("u")
    np.testing.assert_allclose(vtk_to_numpy(field), solution.at(points.clip(0, 1)), rtol=1e-6)


@FORMATS
def test_an_overlap_is_written_once(name):
    """Nine unit cores, twelve links of length 0.5, and twelve outer wings."""
    grid = read_back(benchmark("thermal").solve(np.ones(9)), name)
    assert sizes(grid, "Area").sum() == pytest.approx(9 + 12 * 0.5 + 12 * 0.2625)


@FORMATS
def test_a_field_of_four_components(name):
    V, u, v, _ = arguments(unit_mesh("triangle", 4), ("Lagrange", 1, (4,)))
    bcs = [dirichlet(V, [1, 2, 3, 4], left)]
    data = read_back(
        ddpgd.decompose(inner(grad(u), grad(v)) * dx, bcs=bcs).solve(), name
    ).GetPointData()
    arrays = [vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())]
    np.testing.assert_allclose(np.column_stack(arrays), np.tile([1, 2, 3, 4], (25, 1)))


def test_a_periodic_mesh_is_not_stretched():
    from dolfinx import common, cpp

    n, comm = 6, MPI.COMM_SELF
    flat = mesh.create_unit_square(comm, n, n)
    if not hasattr(flat.geometry, "dofmaps") or callable(flat.geometry.dofmaps):
        pytest.skip("needs the topology of DOLFINx 0.11")
    cells, (i, j) = flat.geometry.dofmaps[0], np.rint(n * flat.geometry.x[:, :2].T).astype(np.int32)
    wrapped = cpp.graph.AdjacencyList_int32((i * n + j % n)[cells])
    maps = common.IndexMap(comm, n * (n + 1)), common.IndexMap(comm, len(cells))
    topology = cpp.mesh.Topology(mesh.CellType.triangle, *maps, wrapped, np.arange(len(cells)))
    domain = type(flat.ufl_domain())(flat.ufl_domain().ufl_coordinate_element())
    msh = mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, flat.geometry._cpp_object), domain)
    V, u, v, _ = arguments(msh)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, left), V)
    solution = ddpgd.decompose(inner(grad(u), grad(v)) * dx, v * dx, bcs=[bc]).solve()
    np.testing.assert_allclose(sizes(read_back(solution, "u.vtu"), "Area"), 0.5 / n**2)
