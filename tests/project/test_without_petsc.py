"""After a plain ``pip install``, saved models give the same numbers with NumPy and SciPy alone."""

import shutil
import sys
import venv
from pathlib import Path

import demo_thermal
import numpy as np
import pytest
from processes import ROOT, finish, python, start

import dolfinx_ddpgd as ddpgd

pytestmark = [pytest.mark.downloads, pytest.mark.slow]
DATA = ROOT / "tests" / "data"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Runs the Python of a new environment, which sees neither this one nor the checkout."""
    folder = tmp_path_factory.mktemp("plain")
    shutil.copytree(ROOT / "dolfinx_ddpgd", folder / "source" / "dolfinx_ddpgd")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    venv.create(folder / "env", symlinks=True)
    options = {"python": folder / "env/bin/python", "env": {"PYTHONPATH": None}}
    pins = ["-c", ROOT / "constraints.txt"] if sys.version_info >= (3, 12) else []
    pip = ["-m", "pip", "--python", options["python"], "install", "-q", "--no-compile", *pins]
    python(*pip, f"{folder / 'source'}[plot]", env=options["env"])
    return options


def test_it_has_no_mpi_petsc_or_dolfinx(plain):
    code = "import importlib.util as u; print(*map(u.find_spec, ['mpi4py', 'petsc4py', 'dolfinx']))"
    assert python("-c", code, **plain).split() == ["None"] * 3


def test_files_of_every_format_give_what_they_gave(plain):
    for folder in DATA.glob("format-*"):
        out = python(ROOT / "tests" / "exchange.py", "load", folder, **plain)
        assert out.count("gives what it gave") == len(list(folder.glob("*.h5")))


def test_a_lattice_with_two_levels(plain):
    model = demo_thermal.lattice(demo_thermal.blocks(), 12).train(tol=1e-6)
    model.save("model.h5")
    samples = np.random.default_rng(0).uniform(0.1, 9, (3, 144))
    np.save("samples.npy", samples)
    code = (
        "import numpy as np, dolfinx_ddpgd as d\n"
        "m, x = d.load('model.h5'), np.load('samples.npy')\n"
        "(name,) = m.output_names\n"
        "print(*m.sweep(x)[name], m.solve(x[0]).gradient(name)['k133'])"
    )
    (name,) = model.output_names
    expected = [*model.sweep(samples)[name], model.solve(samples[0]).gradient(name)["k133"]]
    found = np.array(python("-c", code, **plain).split(), float)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_command_line(plain):
    path = DATA / "format-2" / "ports-in-time.h5"
    Path("inputs.csv").write_text("time,power\n0,5\n0.5,5\n1,0\n")
    held = ["k=1", "capacity=2", "wall=0.5"]
    for words in (
        ["info", path],
        ["solve", path, *held, "power=3", "-o", "field.xdmf"],
        ["solve", path, *held, "power=3", "-o", "field.png"],
        ["sweep", path, *held, "--grid", 3, "-o", "sweep.csv"],
        ["simulate", path, "inputs.csv", *held, "-o", "history.csv"],
    ):
        python("-m", "dolfinx_ddpgd", *words, **plain)
    assert Path("field.xdmf").exists() and Path("field.png").stat().st_size > 5000
    model, values = ddpgd.load(path), {"k": 1, "capacity": 2, "wall": 0.5}
    expected = {
        "sweep.csv": model.sweep(values | {"power": [0, 5, 10]}),
        "history.csv": model.simulate(values | {"power": [5, 5, 0]}, [0, 0.5, 1]).outputs,
    }
    for name, outputs in expected.items():
        table = np.genfromtxt(name, delimiter=",", names=True)
        np.testing.assert_allclose(table["stored"], outputs["stored"], rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "needs"),
    [
        ("m.solve([2, 3, 4], petsc_options={'pc_type': 'none'})", "needs PETSc"),
        ("d.decompose(None)", "needs DOLFINx"),
    ],
)
def test_what_is_missing_is_named(plain, call, needs):
    code = f"import dolfinx_ddpgd as d; m = d.load('{DATA}/format-1/chain.h5'); {call}"
    last = finish(start("-c", code, **plain)).stderr.splitlines()[-1]
    assert needs in last and "conda install" in last
