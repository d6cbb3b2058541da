"""What ParaView and matplotlib are given."""

from pathlib import Path

import cases
import h5py
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from common import dirichlet, mesh_from
from field_cases import trained_strip
from models import benchmark, chain, rod
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.cli.explore import Explorer

# Simplices that tile each of VTK's cells, if its corners are in VTK's order.
TILES = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 6, a, b] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
}


def volume(written, dim):
    total = 0.0
    for block in written.cells:
        corners = written.points[block.data[:, TILES.get(block.type, [range(dim + 1)])], :dim]
        edges = corners[:, :, 1:] - corners[:, :, :1]
        total += np.abs(np.linalg.det(edges)).sum() / [1, 2, 6][dim - 1]
    return total


@pytest.mark.parametrize(("cell", "degree", "n"), cases.ELEMENTS)
def test_files_tile_the_domain_and_hold_the_field(cell, degree, n):
    problem = cases.graded(cell, degree, n)
    solution = ddpgd.decompose(**problem).solve([3])
    dim = len(problem["outputs"]["probe"])
    for name in ("u.xdmf", "u.vtu"):
        solution.write(name)
        written = meshio.read(name)
        assert volume(written, dim) == pytest.approx(1)
        np.testing.assert_allclose(written.point_data["u"].ravel(), solution.at(written.points))
    figure = solution.plot()
    figure.savefig("u.png")
    assert figure.axes[0].has_data()
    plt.close(figure)


def test_the_physical_shape_is_written_and_drawn():
    solution = benchmark("graetz").solve({"mu1": 1e4, "mu2": 3.5})
    solution.write("u.xdmf")
    assert meshio.read("u.xdmf").points[:, 0].max() == pytest.approx(4.5)
    assert solution.plot().axes[0].get_xlim() == pytest.approx((0, 4.5))


def test_vector_fields():
    solution = ddpgd.decompose(**cases.steel_in_millimetres()).solve([2e11, 0.3])
    solution.write("u.vtu")
    written = meshio.read("u.vtu")
    np.testing.assert_allclose(written.point_data["u"], solution.at(written.points))
    drawn = solution.plot(component=2).axes[0].collections[0]
    assert drawn.get_clim()[1] == pytest.approx(written.point_data["u"][:, 2].max())


def test_a_model_never_overwrites_a_field():
    model = chain(rod())
    model.solve([1, 2, 3]).write("rods.xdmf")
    with pytest.raises(ValueError, match="holds other HDF5 data"):
        model.save("rods.h5")
    assert meshio.read("rods.xdmf").point_data["u"].max() >= 1


def test_a_field_never_overwrites_a_model():
    model = chain(rod())
    model.save("rods.h5")
    before = Path("rods.h5").read_bytes()
    with pytest.raises(ValueError, match="would overwrite the saved model"):
        model.solve([1, 2, 3]).write("rods.xdmf")
    assert Path("rods.h5").read_bytes() == before


@pytest.mark.parametrize("far_end", [[0, -100], [0, 0, -100], [60, 80]])
def test_a_line_mesh_is_drawn_along_its_length(far_end):
    points = np.linspace(np.zeros(len(far_end)), far_end, 11)
    V, u, v, _ = cases.arguments(mesh_from("interval", np.c_[0:10, 1:11], points))
    bcs = [dirichlet(V, 0, lambda x: np.isclose(x, 0).all(axis=0))]
    figure = ddpgd.decompose(inner(grad(u), grad(v)) * dx, v * dx, bcs=bcs).solve().plot()
    assert np.isclose(figure.axes[0].dataLim.size, np.abs(far_end).max()).any()


def test_any_name_can_be_drawn():
    odd = r"$\oops{ 5$"
    placed = rod().place(name=odd, parameters={"k": odd}, fixed={"left": 0, "right": 0})
    explorer = Explorer(ddpgd.Model([placed]), {})
    explorer.figure.savefig("window.png")
    assert explorer.sliders[odd].label.get_text() == odd


def test_a_field_never_overwrites_other_data(saved_chain):
    solution = saved_chain.solve([1, 2, 3])
    with h5py.File("measured.h5", "w") as file:
        file["readings"] = [1.0, 2.0]
    with pytest.raises(ValueError, match=r'would overwrite "measured\.h5", which holds other data'):
        solution.write("measured.xdmf")
    with h5py.File("measured.h5") as file:
        assert list(file) == ["readings"]
    solution.write("field.xdmf")
    Path("field.xdmf").unlink()
    solution.write("field.xdmf")


@pytest.mark.parametrize("name", ["strip.vtu", "strip.xdmf"])
def test_files_keep_the_jump_between_materials(name):
    solution = trained_strip().solve({"E": 1e9, "nu": 0.3, "heat": 100.0, "wall": 0.0})
    solution.write(name)
    written = meshio.read(name)
    cells, tensors = written.cells[0].data, written.point_data["stress"].reshape(-1, 3, 3)
    expected = solution.at(written.points[cells].mean(axis=1), field="stress")
    for corner in cells.T:  # the stress is constant in each cell
        np.testing.assert_allclose(
            tensors[corner, :2, :2], expected, atol=1e-9 * np.abs(expected).max()
        )
    np.testing.assert_allclose(
        written.point_data["u"][:, :2], solution.at(written.points), atol=1e-15
    )


def test_a_deformed_picture():
    solution = trained_strip().solve({"E": 1e9, "nu": 0.3, "heat": 100.0, "wall": 0.0})
    figure = solution.plot(field="stress", component="von_mises", deformed=50)
    ax, bar = figure.axes
    assert ax.collections[0].get_clim()[1] == pytest.approx(solution.outputs["peak"])
    assert ax.get_ylim()[0] < 25 * solution.outputs["sag"] < 0
    assert bar.get_ylabel() == "von Mises stress" and "heat = 100 K" in ax.get_title()
