"""``ddpgd simulate``, and the series and pictures that it writes."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from time_cases import (
    POWER,
    TIMES,
    trained_plate,
)

from dolfinx_ddpgd.cli.commands import main


def test_series_pictures_and_the_command(capsys):
    model = trained_plate()
    model.save("model.h5")
    history = model.simulate(
        {"k": 0.5, "capacity": 2.0, "power": POWER, "wall": 0.3}, TIMES, initial=0.3
    )
    assert [ax.get_ylabel() for ax in history.plot(outputs=["top"]).axes] == ["power [W]", "top"]
    rows = "".join(f"{t};{p};x\n".replace(".", ",") for t, p in zip(TIMES, POWER, strict=True))
    Path("inputs.csv").write_text("Time (s);power;note\n" + rows)
    command = [
        "simulate",
        "model.h5",
        "inputs.csv",
        "k=0.5",
        "capacity=2",
        "wall=0.3",
        "--initial",
        "0.3",
    ]
    for name in ("out.csv", "out.png", "out.xdmf", "out.pvd"):
        assert main([*command, "-o", name]) == 0
    header, *rows = (line.split(";") for line in Path("out.csv").read_text().splitlines())
    assert header[:3] == ["note", "time", "k"] and len(rows) == len(TIMES)
    assert [float(row[-1].replace(",", ".")) for row in rows] == pytest.approx(
        history.outputs["top"]
    )
    with meshio.xdmf.TimeSeriesReader("out.xdmf") as series:
        points, _ = series.read_points_cells()
        time, data, _ = series.read_data(series.num_steps - 1)
    assert (series.num_steps, time) == (len(set(TIMES)), 10)
    np.testing.assert_allclose(data["u"].ravel(), history[-1].at(points))
    import pyvista

    reader = pyvista.get_reader("out.pvd")
    reader.set_active_time_value(3.0)
    assert reader.read()[0]["u"].max() == pytest.approx(history.outputs["top"][-2])
    Path("inputs.csv").write_text("power\n1\n")
    assert main(command) == 1 and "one column of times" in capsys.readouterr().err
