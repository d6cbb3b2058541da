"""Each demo runs as a user would run it, and what it prints is right."""

import runpy
import shutil
import sys
from pathlib import Path

import paper
import pytest
from cases import require_gmsh
from printed import DEMOS, TODAY, check
from processes import ROOT, python, slow_case

LARGE = {"elastic_lattice", "package", "power_trace", "cut_away"}


def test_every_demo_is_listed():
    assert {p.stem[5:] for p in (ROOT / "demos").glob("demo_*.py")} == {*DEMOS, *TODAY, "first"}


@pytest.mark.parametrize(
    "name", [slow_case(name) if name in LARGE else name for name in DEMOS | TODAY]
)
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


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("name", ["thermal", "heat_sink", "package"])
def test_demo_under_mpirun(name):
    check(name, python(ROOT / "demos" / f"demo_{name}.py", ranks=2))


@pytest.mark.slow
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
