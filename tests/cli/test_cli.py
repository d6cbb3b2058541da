"""The ddpgd command."""

import shutil
import signal
import time
from pathlib import Path

import meshio
import numpy as np
import pytest
from demo_thermal import reference
from models import benchmark
from processes import finish, python, start
from sample_tables import PLAIN, SAMPLES

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.cli.commands import main
from dolfinx_ddpgd.cli.explore import Explorer


def test_info(saved_chain, capsys):
    assert main(["info", "model.h5"]) == 0
    out = capsys.readouterr().out
    assert "k1 in [1, 10]" in out and "r2.middle" in out and "block PGD" in out


def test_solve(saved_chain, capsys):
    assert main(["solve", "model.h5", "k2=3", "k0=1.5", "-o", "field.xdmf", "k1=2"]) == 0
    solution = saved_chain.solve(SAMPLES[0])
    assert f"r1.middle = {solution.outputs['r1.middle']:.10g}" in capsys.readouterr().out
    written = meshio.read("field.xdmf")
    np.testing.assert_allclose(
        written.point_data["u"].ravel(), solution.at(written.points), atol=1e-6
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("info missing.h5", "missing.h5"),
        ("solve model.h5 k0=1", 'missing parameter "k1", "k2"'),
        ("solve model.h5 k0=1,5", "is not name=number"),
        ("solve model.h5 k0=1 k1=1 k2=1 -o model.xdmf", "would overwrite the saved model"),
        ("solve model.h5 k0=1 k1=1 k2=1 -o u.txt", "must end in .xdmf or .vtu"),
        ("explore model.h5", "needs a screen"),
        ("sweep model.h5", "one table of samples, or one of"),
        ("sweep model.h5 --grid 3 --lhs 3", "one table of samples, or one of"),
        ("sweep model.h5 --grid 1", "--grid must be at least 2"),
        ("sweep model.h5 --grid 100000", "draw fewer"),
        ("sweep model.h5 --lhs 5 k3=1", 'unknown parameter "k3"'),
        ("sweep model.h5 --lhs 5 k0=11", "outside its range"),
        ("sweep model.h5 --lhs 5 k0=1 k1=1 k2=1", "nothing to sweep"),
    ],
)
def test_bad_commands(saved_chain, capsys, words, message):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["sweep model.h5 samples.csv", "solve model.h5 k0=1 k1=1 k2=1"])
@pytest.mark.parametrize("name", ["other.h5", "other.png", "other.vtu", "other.csv"])
def test_no_output_takes_the_place_of_a_model(saved_chain, command, name):
    Path("samples.csv").write_text(PLAIN)
    shutil.copy("model.h5", name)
    assert main([*command.split(), "-o", name]) == 1
    assert ddpgd.load(name).output_names == saved_chain.output_names


@pytest.mark.parametrize("name", ["missing/u.png", "missing/u.vtu", "folder.png", "u.txt"])
def test_an_output_that_cannot_be_written_is_found_before_the_work(saved_chain, capsys, name):
    Path("folder.png").mkdir()
    assert main(["solve", "model.h5", "k0=1", "k1=1", "k2=1", "-o", name]) == 1
    out, err = capsys.readouterr()
    assert name in err and not out


@pytest.mark.parametrize("earlier", [False, True])
def test_an_interrupted_sweep_keeps_its_rows(saved_chain, earlier):
    if earlier:
        Path("results.csv").write_text("earlier")
    process = start("-m", "dolfinx_ddpgd", "sweep", "model.h5", "--grid", 200, "-o", "results.csv")
    partial = Path("results.csv.partial")
    while process.poll() is None and not (partial.exists() and partial.stat().st_size > 2000):
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    done = finish(process)
    assert done.returncode == 130 and "stopped early" in done.stderr
    rows = np.loadtxt(partial if earlier else "results.csv", delimiter=",", skiprows=1)[:50]
    np.testing.assert_allclose(rows[:, 4], saved_chain.sweep(rows[:, :3])["r1.middle"], rtol=1e-6)
    assert not earlier or Path("results.csv").read_text() == "earlier"


def test_held_values_and_drawn_samples(saved_chain):
    def swept(words):
        assert main(["sweep", "model.h5", *words.split(), "-o", "results.csv"]) == 0
        rows = np.loadtxt("results.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(
            rows[:, 4], saved_chain.sweep(rows[:, :3])["r1.middle"], rtol=1e-6
        )
        return rows[:, :3]

    Path("samples.csv").write_text("k2,k0\n3,1.5\n6,4\n")
    assert swept("k1=2 samples.csv").tolist() == [[1.5, 2, 3], [4, 2, 6]]
    grid = [[a, 2, b] for a in (1, 5.5, 10) for b in (1, 5.5, 10)]
    assert swept("--grid 3 k1=2").tolist() == grid
    for design in ("--lhs 16", "--sobol 16"):  # each has one sample in each sixteenth of a range
        strata = np.sort(np.floor((swept(design) - 1) / 9 * 16), axis=0)
        assert (strata == np.arange(16)[:, None]).all()
        assert (swept(design) == swept(design)).all()
        assert (swept(design) != swept(design + " --seed 1")).any()


@pytest.mark.ranks
def test_under_mpirun(saved_chain):
    Path("samples.csv").write_text(PLAIN)
    out = python("-m", "dolfinx_ddpgd", "sweep", "model.h5", "samples.csv", ranks=2)
    found = np.loadtxt(out.splitlines(), delimiter=",", skiprows=1)
    np.testing.assert_allclose(found[:, 4], saved_chain.sweep(SAMPLES)["r1.middle"])
    done = finish(start("-m", "dolfinx_ddpgd", "solve", "model.h5", "k0=0", ranks=2))
    assert done.returncode != 0 and done.stderr.count("ddpgd: error") == 1


def test_sliders_move_the_field():
    explorer = Explorer(benchmark("thermal"), {"k1": 2.0})
    explorer.sliders["k7"].set_val(-1)  # its logarithm
    values = explorer.values
    assert (values["k1"], values["k7"]) == (2, pytest.approx(0.1))
    assert explorer.field.get_array().max() == pytest.approx(reference(values).x.array.max())


def test_sliders_move_the_shape():
    explorer = Explorer(benchmark("graetz"), {})
    explorer.sliders["mu2"].set_val(4.0)
    assert explorer.figure.axes[0].get_xlim()[1] == pytest.approx(5)
