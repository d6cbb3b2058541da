"""The demos and the manual's examples of the first release run unchanged, for good."""

from pathlib import Path

import pytest
import test_demos
from cases import require_gmsh
from processes import ROOT, python

from dolfinx_ddpgd.cli.commands import main

RELEASED = ROOT / "tests" / "data" / "release-1"
DEMOS = sorted(RELEASED.glob("demos/demo_*.py"))


def is_current(path):
    """Whether a demo, and each demo that it imports, is still in ``demos``, letter for letter."""
    text, today = path.read_text(), ROOT / "demos" / path.name
    imported = [p for p in path.parent.glob("*.py") if p != path and f" {p.stem} " in text]
    return today.exists() and today.read_text() == text and all(map(is_current, imported))


# test_demos runs those that are current.
@pytest.mark.parametrize("path", [p for p in DEMOS if not is_current(p)], ids=lambda p: p.stem)
def test_demo(path):
    name = path.stem.removeprefix("demo_")
    if name == "le1":
        require_gmsh()
    out = python(path)
    if name == "first":
        assert float(out.split()[-1]) < 1e-6 and Path("plate.png").exists()
    else:
        test_demos.check(name, out, released=True)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("manual/*.txt")), ids=lambda p: p.stem)
def test_manual(path):
    """The examples hold their own assertions."""
    exec(path.read_text(), {})
    if path.stem == "trained-model":
        Path("samples.csv").write_text("k,s\n3,0.3\n")
        for line in ("info", "solve k=3 s=0.3 -o field.xdmf", "sweep samples.csv -o results.csv"):
            command, *rest = line.split()
            assert main([command, "plate.h5", *rest]) == 0
