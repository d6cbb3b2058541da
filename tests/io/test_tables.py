"""Tables of samples as people's tools write them, through ``ddpgd sweep``."""

import csv
import datetime
import os
import random
import threading
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from models import rod_arguments
from sample_tables import PLAIN, SAMPLES

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.cli.commands import main
from dolfinx_ddpgd.io.tables.samples import Table
from dolfinx_ddpgd.io.tables.sheets import MOST_BYTES

SWEEP = ["sweep", "model.h5", "samples.csv", "-o", "results.csv"]
PARAMETERS = [ddpgd.Parameter(f"k{i}", 1, 10) for i in range(3)]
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
    "a last remark left out": b"k0,k1,k2,\n1.5,2,3\n4,5.25,6,\n",
    "savetxt": b"# k0 k1 k2\n1.500000e+00 2.000000e+00 3.000000e+00\n4.0e+00 5.25e+00 6.0e+00\n",
    "savetxt with commas": ("# " + PLAIN).encode(),
    "a title that names them": ("# values of k0 , k1 and k2\n" + PLAIN).encode(),
    "comments between rows": b"k0,k1,k2\n1.5,2,3\n# 9,9,9\n% no good\n4,5.25,6\n",
    "fortran": b"   K0   K1   K2\n 0.15D+01 0.2D+01 .3D1\n 0.4d+01  0.525+001 6.\n",
    "no header": b"1.5 2 3\n4 5.25 6\n",
    "no header, with semicolons": b"# made today\n1,5;2;3\n4;5,25;6\n",
    "numbered columns in a comment": b"# 1:k2 2:k0 3:k1\n3 1.5 2\n6 4 5.25\n",
    "units in the header": b"k0 [W/m K],k1 (W/mK),k2 / 1\n1.5,2,3\n4,5.25,6\n",
    "units between blanks": b"k0 [W/m K]  k1 (W/mK) k2[-]\n1.5 2 3\n4 5.25 6\n",
    "units in a row": b"k0,k1,k2\nW/mK,1/s,-\n1.5,2,3\n4,5.25,6\n",
}


def read(path, delimiter=","):
    return list(csv.reader(Path(path).read_text("utf-8-sig").splitlines(), delimiter=delimiter))


def values_in(path, parameters=PARAMETERS):
    with ExitStack() as cleanup:
        pieces = Table(path, parameters, (), None, cleanup).pieces()
        return np.vstack([piece.values for piece in pieces]).tolist()


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_spreadsheets_save_them(saved_chain, name):
    Path("samples.csv").write_bytes(TABLES[name])
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 0
    header, *rows = read("results.csv", Path("results.csv").read_text()[2])
    assert header == ["k0", "k1", "k2", *saved_chain.output_names]
    found = [[float(cell.replace(",", ".")) for cell in row] for row in rows]
    assert found == np.column_stack([SAMPLES, *saved_chain.sweep(SAMPLES).values()]).tolist()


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
        ("k0,k1,k2\nnan,nan,nan\n1,2,3", 'row 2, column A ("k0"): "nan" is not a number'),
        ("k0,k1,k2\n1,2,3\n#N/A,2,3", '"#N/A" is not a number'),
        ("k0,k1,k2,weight\n1,2,3,4\n2,3,4", "row 3 has 3 cells, but the header names 4"),
        ("k0 k1 k2\n1 2 3\n\n1 2", "row 4 has 2 cells, but the header names 3"),
        ("k0\tk1\tk2\tnote\n1\t2\t3\t4\t", "row 2 has 5 cells, but the header names 4"),
        ("1 2\n3 4", "row 1 has 2 numbers for the 3 parameters"),
        ("1 2 3\n4 5 6 7", "row 2 has 4 cells, but the first row has 3"),
        ("PK\x03\x04 and no more", "no sound .xlsx workbook"),
    ],
)
def test_bad_tables(saved_chain, capsys, table, message):
    Path("samples.csv").write_text(table)
    Path("results.csv").write_text("earlier")
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 1
    assert message in capsys.readouterr().err
    assert Path("results.csv").read_text() == "earlier"


def test_an_earlier_result_does_not_pass_for_the_new_one(saved_chain):
    Path("samples.csv").write_text("k0,k1,k2,r0.middle\n1.5,2,3,99\n")
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 0
    header, row = read("results.csv")
    assert header[0] == "r0.middle (input)" and row[0] == "99"
    assert (
        float(row[header.index("r0.middle")]) == saved_chain.solve(SAMPLES[0]).outputs["r0.middle"]
    )


def test_names_stay_text():
    part = ddpgd.Subdomain(**rod_arguments())
    placed = part.place(name="=A1", parameters={"k": "1e3"}, fixed={"left": 0, "right": 0})
    ddpgd.Model([placed]).train().save("model.h5")
    Path("samples.csv").write_text("run,1e3\n@über,2\n", encoding="utf-8")
    assert main(["sweep", "model.h5", "samples.csv", "-o", "results.csv"]) == 0
    header, row = read("results.csv")
    assert (header, row[:2]) == (["run", "'1e3", "'=A1.middle"], ["'@über", "2.0"])


@pytest.mark.parametrize(
    ("table", "copied"),
    [
        ('"k0" "k1" "k2"\n"a b" 1.5 2 3\n"c" 4 5.25 6\n', [[""], ["a b"], ["c"]]),  # of R
        ('"","k0","k1","k2"\n"1",1.5,2,3\n"2",4,5.25,6\n', [[""], ["1"], ["2"]]),
        (
            "%eval_id interface k0 k1 k2\n1 NO_ID 1.5 2 3\n2 NO_ID 4 5.25 6\n",  # of Dakota
            [["eval_id", "interface"], ["1", "NO_ID"], ["2", "NO_ID"]],
        ),
        ("run,k0,k1,k2\n#1,1.5,2,3\n#2,4,5.25,6\n", [["run"], ["#1"], ["#2"]]),
        ("k0,k1,k2,note\n1.5,2,3,good\n4,5.25,6\n", [["note"], ["good"], [""]]),
    ],
)
def test_columns_beside_the_values(saved_chain, table, copied):
    Path("samples.csv").write_text(table)
    assert main(SWEEP) == 0
    assert [row[:-6] for row in read("results.csv")] == copied
    assert values_in("results.csv") == SAMPLES


def test_copied_cells_change_only_if_they_would_run(saved_chain):
    plain = ["007", "1-2", "3E5", "True", "2026-01-01", "+5%", "-", "-1.5", "Mar 3", "x "]
    formulas = ["=1+1", "-X", "+A1", "@SUM(A1)", "-1+2"]
    rows = "".join(f"{cell},1,2,3\n" for cell in plain + formulas)
    Path("samples.csv").write_text("label,k0,k1,k2\n" + rows)
    assert main(SWEEP) == 0
    assert [row[0] for row in read("results.csv")[1:]] == plain + ["'" + f for f in formulas]


@pytest.mark.parametrize(
    ("label", "code_page"), [("Łódź", "cp1250"), ("Ђорђе", "cp1251"), ("試験ポ", "shift_jis")]
)
def test_copied_cells_keep_their_code_page(saved_chain, capsysbinary, label, code_page):
    Path("samples.csv").write_bytes(f"{label};k0;k1;k2\n{label};1,5;2;3\n".encode(code_page))
    assert main(SWEEP) == 0 and main(SWEEP[:3]) == 0
    for written in (Path("results.csv").read_bytes(), capsysbinary.readouterr().out):
        assert [line.split(";")[0] for line in written.decode(code_page).splitlines()] == [
            label
        ] * 2


def test_the_user_is_told_what_was_assumed(saved_chain, capsys):
    for table, note in ("1.5 2 3", 'taken as "k0", "k1", "k2"'), ("k0 [mm],k1,k2\n1,2,3", "in mm"):
        Path("samples.csv").write_text(table)
        assert main(SWEEP) == 0 and note in capsys.readouterr().err


def test_joined_files_with_two_orders_of_columns_are_refused():
    Path("samples.csv").write_text("# k0 k1 k2\n1.5 2 3\n# k2 k0 k1\n6 4 5.25\n")
    with pytest.raises(ValueError, match="row 3 names the columns in another order"):
        values_in("samples.csv")


def test_a_held_parameter_may_have_no_column_in_any_letter_case(saved_chain, capsys):
    Path("samples.csv").write_text("k0,k1,K2\n1.5,2,3\n")
    assert main([*SWEEP[:3], "k2=4", *SWEEP[3:]])
    assert '"K2" is held' in capsys.readouterr().err


def test_a_workbook(saved_chain):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    day = datetime.date(2026, 1, 2)
    for row in (["Runs"], [], ["k2", "k0", "k1", "day"], [3, 1.5, 2, day], [6, 4, "5.25"]):
        sheet.append(row)
    book.save("samples.xlsx")
    assert main(["sweep", "model.h5", "samples.xlsx", "-o", "results.csv"]) == 0
    assert values_in("results.csv") == SAMPLES
    assert [row[0] for row in read("results.csv")] == ["day", "2026-01-02", ""]


def test_a_pipe():
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=[PLAIN], daemon=True).start()
    assert values_in("pipe") == SAMPLES


def test_a_table_is_streamed_below_a_stated_limit():
    peaks = []
    for rows in (10_000, 40_000):
        Path("samples.csv").write_text("k0,k1,k2\n" + "1.25,2.5,3.75\n" * rows)
        tracemalloc.start()
        with ExitStack() as cleanup:
            assert Table("samples.csv", PARAMETERS, (), None, cleanup).count == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    os.truncate("samples.csv", MOST_BYTES + 1)  # a sparse file
    with pytest.raises(ValueError, match="more than 2 GB"):
        values_in("samples.csv")


def test_any_dialect_gives_the_numbers_that_were_written():
    rng = random.Random(0)
    for _ in range(200):
        delimiter = rng.choice([",", ";", "\t", "|", " ", "   ", ", "])
        decimal = "." if "," in delimiter else rng.choice(".,")
        order, form = rng.sample(range(4), 4), rng.choice(["{:.4f}", "{:.6e}", "{:.4E}", "{:+.5f}"])
        values = [
            [round(rng.uniform(1, 10), 4) for _ in range(4)] for _ in range(rng.randint(1, 5))
        ]
        header = rng.choice(["", "# ", "%"]) + delimiter.join(f"k{j}" for j in order)
        rows = [
            delimiter.join(form.format(r[j]).replace(".", decimal) for j in order) for r in values
        ]
        lines = ["A title"] * rng.randint(0, 1) + [header, *rows] + [""] * rng.randint(0, 2)
        text = rng.choice(["\n", "\r\n", "\r"]).join(lines)
        Path("samples.csv").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        assert values_in("samples.csv") == [row[:3] for row in values], text


def test_a_mangled_table_is_read_or_refused_by_name():
    rng, refused = random.Random(0), 0
    pieces = [b",", b";", b'"', b"\n", b" ", b"#", b"\0", b"\xff", b"[", b"1e999", b"k0", b""]
    for _ in range(1000):
        table = bytearray(rng.choice(list(TABLES.values())))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(table))
            table[at : at + rng.randint(0, 3)] = rng.choice(pieces)
        Path("samples.csv").write_bytes(table)
        try:
            values = np.array(values_in("samples.csv"))
        except ValueError as error:
            refused += 1
            assert str(error).startswith('"samples.csv": '), table
        else:
            assert values.shape[1] == 3 and ((values >= 1) & (values <= 10)).all()
    assert 300 < refused < 1000
