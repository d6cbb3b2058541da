"""A cut-away of the chip package of demo_package.py, drawn off screen by pyvista.

``to_pyvista`` hands over the temperature and the heat flux. The rest is pyvista's own.
"""

from pathlib import Path

from mpi4py import MPI

import demo_package
import pyvista
import ufl
from common import say
from dolfinx import fem

import dolfinx_ddpgd as ddpgd

if __name__ == "__main__":
    package = demo_package.problem((16, 16, 20))
    u = package["a"].arguments()[1]
    layer, mould, _, _ = package["parameters"].values()
    label = fem.Function(fem.functionspace(u.ufl_function_space().mesh, ("DG", 0)))
    label.interpolate(demo_package.material)
    k = sum(
        ufl.conditional(ufl.eq(label, i), k, 0)
        for i, k in demo_package.conductivities(layer, mould).items()
    )
    model = ddpgd.decompose(**package, fields={"flux": -k * ufl.grad(u)}).train(tol=1e-3)
    grid = model.solve({"layer": 3.0, "mould": 0.8, "h": 5000.0, "watts": 40.0}).to_pyvista()

    # All heat crosses the spreader on its way to the top.
    crossing = grid.slice("z", origin=(0, 0, 0.0031)).integrate_data()["flux"][0, 2]
    say(f"{crossing:.3f} W cross the spreader")
    if MPI.COMM_WORLD.rank == 0:
        plotter = pyvista.Plotter(shape=(1, 2), off_screen=True, window_size=(1200, 480))
        opened = grid.clip_box((0.01, 0.03, 0.01, 0.03, -1, 1))
        for column, (name, title) in enumerate(
            {"u": "K above the coolant", "flux": "W/m2"}.items()
        ):
            plotter.subplot(0, column)
            bar = {"title": title, "n_labels": 3, "position_x": 0.2, "fmt": "%.3g"}
            plotter.add_mesh(opened.copy(), scalars=name, scalar_bar_args=bar)
            plotter.view_vector((1, 0.8, 0.55))
            plotter.camera.zoom(1.15)
        Path("results").mkdir(exist_ok=True)
        plotter.screenshot("results/cut_away.png")
        say("saved results/cut_away.png")
