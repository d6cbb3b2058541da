"""Each demo runs as a user would run it, and what it prints is right."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import paper
import pytest
from cases import require_gmsh
from processes import ROOT, python

ERROR = r"error (\S+) against a monolithic solve"
# For each demo: a pattern in what it prints, and the range of the number in it.
DEMOS = {
    "poisson": {ERROR: (0, 1e-6), r"mu = 3: L2 error (\S+)": (9.06e-3, 9.08e-3)},
    "graetz": {ERROR: (0, 1e-6)},
    "thermal": {ERROR: (0, 1e-6), r"inlet temperature (\S+)": (3.58348, 3.58349)},
    "thermal_block": {ERROR: (0, 1e-5)},
    "le1": {ERROR: (0, 1e-6), r"= (\S+) MPa": (0.99 * 92.7, 1.01 * 92.7)},
    "package": {ERROR: (0, 1e-5)},
    "heat_sink": {ERROR: (0, 1e-5)},
    "elastic_lattice": {ERROR: (0, 1e-6), r"(\d+) iterations in": (1, 16)},
    "inverse": {r"within (\S+)% of the truth": (0, 0.5)},
    "monte_carlo": {r"median (\S+)": (4.1085, 4.1095)},
}
OFF = r"is off by (\S+)"
# What today's demos print besides. Those of the first release are held to the above alone.
TODAY = {
    "package": {OFF: (0, 1e-5), r"(\S+) W of 40 W": (39.9996, 40.0004)},
    "le1": {r"carries (\S+) MN/m": (32.4999, 32.5001)},
    "elastic_lattice": {OFF: (0, 1e-6)},
    "power_trace": {r"error (\S+) against full order": (0, 1e-3)},
    "cut_away": {r"(\S+) W cross": (39.9, 40.1)},
}


def check(name, out, released=False):
    patterns = DEMOS.get(name, {}) | ({} if released else TODAY.get(name, {}))
    for pattern, (low, high) in patterns.items():
        found = re.findall(pattern, out)
        assert found and all(low <= float(number) <= high for number in found), out
    assert Path(f"results/{name}.png").stat().st_size > 5000


def test_every_demo_is_listed():
    assert {p.stem[5:] for p in (ROOT / "demos").glob("demo_*.py")} == {*DEMOS, *TODAY, "first"}


@pytest.mark.parametrize("name", DEMOS | TODAY)
def test_demo(name, capsys, monkeypatch):
    if name == "le1":
        require_gmsh()
    if name == "cut_away":  # VTK ends the process if it finds no OpenGL
        demo = ROOT / "demos" / "demo_cut_away.py"
        if shutil.which("xvfb-run"):  # Debian's VTK draws only on an X server
            return check(name, python("-a", sys.executable, demo, python="xvfb-run"))
        return check(name, python(demo))
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"), run_name="__main__")
    check(name, capsys.readouterr().out)


@pytest.mark.parametrize("name", ["thermal", "heat_sink", "package"])
def test_demo_under_mpirun(name):
    check(name, python(ROOT / "demos" / f"demo_{name}.py", ranks=2))


@pytest.mark.parametrize("title", paper.PUBLISHED)
def test_the_papers_comparison_on_coarse_grids(title):
    Path("results").mkdir()
    case = getattr(paper, f"run_{title.lower()}")(quick=True)
    for label, (published, _) in paper.PUBLISHED[title].items():
        for surrogate, theirs in zip(case.surrogates[label], published, strict=True):
            ours = paper.counts(surrogate)
            assert ours[:3] == theirs[:3]
            if label == "Nodal" and title != "Graetz":
                assert ours[3:] == pytest.approx(theirs[3:], rel=0.3)
    if title == "Poisson":
        for mu, published in ((3, 9.07e-3), (30, 3.27e-3)):
            assert [e for _, e in case.online[mu].values()] == pytest.approx([published] * 5, 0.01)
    else:
        assert all(wrong < 2e-3 for _, wrong in case.online.values())
        assert case.online["Nodal"][1] < 6e-4
        assert case.online[paper.BLOCK][1] < 1e-6
    assert "| Monolithic |" in case.text and Path(f"results/paper-{title.lower()}.png").exists()
