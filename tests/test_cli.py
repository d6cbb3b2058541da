"""The ddpgd command."""

import csv
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from demo_thermal import reference
from models import benchmark, rod_arguments
from processes import finish, python, start
from test_storage import FORMAT_1

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.cli.commands import main
from dolfinx_ddpgd.cli.explore import Explorer

SAMPLES = [[1.5, 2, 3], [4, 5.25, 6]]
PLAIN = "k0,k1,k2\n1.5,2,3\n4,5.25,6\n"
GERMAN = "k0;k1;k2\r\n1,5;2;3\r\n4;5,25;6\r\n"
TABLES = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "semicolons and decimal commas": GERMAN.encode(),
    "quoted decimal commas": b'k0,k1,k2\n"1,5",2,3\n4,"5,25",6',
    "title and empty rows": ("Läufe, März;;\n;;\n" + GERMAN + ";;\n\n").encode("cp1252"),
    "separator hint": ("sep=;\n" + GERMAN).encode(),
    "order and case": b" K2 , k0,K1\r3,1.5,2\r\r6,4,5.25\r",
    "empty columns": b",k0,k1,k2,\n,1.5,2,3,\n,4,5.25E+00,6,\n",
}


@pytest.fixture
def model():
    return ddpgd.load(shutil.copy(FORMAT_1 / "chain.h5", "model.h5"))


def read(path, delimiter=","):
    return list(csv.reader(Path(path).read_text("utf-8-sig").splitlines(), delimiter=delimiter))


def test_info(model, capsys):
    assert main(["info", "model.h5"]) == 0
    out = capsys.readouterr().out
    assert "k1 in [1, 10]" in out and "r2.middle" in out and "block PGD" in out


def test_solve(model, capsys):
    assert main(["solve", "model.h5", "k2=3", "k0=1.5", "-o", "field.xdmf", "k1=2"]) == 0
    solution = model.solve(SAMPLES[0])
    assert f"r1.middle = {solution.outputs['r1.middle']:.10g}" in capsys.readouterr().out
    written = meshio.read("field.xdmf")
    np.testing.assert_allclose(
        written.point_data["u"].ravel(), solution.at(written.points), atol=1e-6
    )


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_spreadsheets_save_them(model, name):
    Path("samples.csv").write_bytes(TABLES[name])
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 0
    header, *rows = read("results.csv", Path("results.csv").read_text()[2])
    assert header == ["k0", "k1", "k2", *model.output_names]
    found = [[float(cell.replace(",", ".")) for cell in row] for row in rows]
    assert found == np.column_stack([SAMPLES, *model.sweep(SAMPLES).values()]).tolist()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("Title\n\nk0,k1,k2\n1,2,3\n1,x,3", 'row 5, column B ("k1"): "x" is not a number'),
        ("k0,k1,k2\n1,2,", 'row 2, column C ("k2") is empty'),
        ("k2,k1,k0\n1,2,30", 'row 2, column C ("k0"): 30 is outside the range [1, 10]'),
        ("k0,k1,k2\n1,nan,3", 'row 2, column B ("k1"): "nan" is not a number'),
        ("k0;k1;k2\n1.234;2;3", '"1.234" could be 1.234 or 1234; pass --decimal'),
        ("k0;k1;k2\n1,5;2.5;3", '"2.5" is not a number with the decimal mark ","'),
        ("k0,k1,k2\n1,5,2,3", "row 2 has 4 cells, but the header names 3"),
        ("k0,k1,k2,,\n1,5,2,3", "row 2 has 4 cells, but the header names 3"),
        ("k0\tk1\tk2\n1.234\t2\t3", '"1.234" could be 1.234 or 1234'),
        ('k0,k1,k2,note\n1,2,3,"a\n4,5,6,b', "row 2 opens a quote that never closes"),
        ("k0,k1\n1,2", 'the header in row 1 has no column "k2"'),
        ("k0,k1,k2,K1\n1,2,3,4", 'has 2 columns "k1"'),
        ("k0,k1,k2\n", "no rows of values"),
    ],
)
def test_bad_tables(model, capsys, table, message):
    Path("samples.csv").write_text(table)
    Path("results.csv").write_text("earlier")
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 1
    assert message in capsys.readouterr().err
    assert Path("results.csv").read_text() == "earlier"


def test_an_earlier_result_does_not_pass_for_the_new_one(model):
    Path("samples.csv").write_text("k0,k1,k2,r0.middle\n1.5,2,3,99\n")
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 0
    header, row = read("results.csv")
    assert header[0] == "r0.middle (input)" and row[0] == "99"
    assert float(row[header.index("r0.middle")]) == model.solve(SAMPLES[0]).outputs["r0.middle"]


def test_names_stay_text():
    part = ddpgd.Subdomain(**rod_arguments())
    placed = part.place(name="=A1", parameters={"k": "1e3"}, fixed={"left": 0, "right": 0})
    ddpgd.Model([placed]).train().save("model.h5")
    Path("samples.csv").write_text("run,1e3\n@über,2\n", encoding="utf-8")
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 0
    header, row = read("results.csv")
    assert (header, row[:2]) == (["run", "'1e3", "'=A1.middle"], ["'@über", "2.0"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("info missing.h5", "missing.h5"),
        ("solve model.h5 k0=1", 'missing parameter "k1", "k2"'),
        ("solve model.h5 k0=1,5", "is not name=number"),
        ("solve model.h5 k0=1 k1=1 k2=1 -o model.xdmf", "would overwrite the saved model"),
        ("solve model.h5 k0=1 k1=1 k2=1 -o u.txt", "must end in .xdmf or .vtu"),
        ("explore model.h5", "needs a screen"),
    ],
)
def test_bad_commands(model, capsys, words, message):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


def test_under_mpirun(model):
    Path("samples.csv").write_text(PLAIN)
    out = python("-m", "dolfinx_ddpgd", "sweep", "model.h5", "samples.csv", ranks=2)
    found = np.loadtxt(out.splitlines(), delimiter=",", skiprows=1)
    np.testing.assert_allclose(found[:, 4], model.sweep(SAMPLES)["r1.middle"])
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
