"""The demos and the manual's examples of every release run unchanged, for good."""

import ast
import pickle
import shlex
from pathlib import Path

import exchange
import printed
import pytest
from cases import require_gmsh
from processes import ROOT, python

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.cli.commands import main

DATA = ROOT / "tests" / "data"
DEMOS = sorted(DATA.glob("release-*/demos/demo_*.py"))
PAGES = sorted(DATA.glob("release-*/manual/*.txt"))


def label(path):
    return f"{path.parents[1].name}-{path.stem}"


def code_of(path):
    """A program without its comments and its opening docstring."""
    tree = ast.parse(path.read_text())
    statements = tree.body[1:] if ast.get_docstring(tree) else tree.body
    return [ast.dump(statement) for statement in statements]


def is_current(path):
    """Whether a demo, and each demo that it imports, is still in ``demos`` with the same code."""
    text = path.read_text()
    today = ROOT / "demos" / path.name
    imported = [p for p in path.parent.glob("*.py") if p != path and f" {p.stem} " in text]
    return today.exists() and code_of(today) == code_of(path) and all(map(is_current, imported))


# test_demos runs those that are current.
@pytest.mark.slow
@pytest.mark.parametrize("path", [p for p in DEMOS if not is_current(p)], ids=label)
def test_demo(path):
    name = path.stem.removeprefix("demo_")
    is_first_release = path.parents[1].name == "release-1"
    if name == "le1":
        require_gmsh()
    out = python(path)
    if name == "first":
        assert float(out.split()[-1]) < 1e-6
        assert Path("plate.png" if is_first_release else "slab.png").exists()
    else:
        printed.check(name, out, released=is_first_release)


@pytest.mark.slow
@pytest.mark.parametrize("path", PAGES, ids=label)
def test_manual(path):
    """The examples hold their own assertions."""
    exec(path.read_text(), {})
    commands = path.with_suffix(".commands")
    if commands.exists():
        Path("samples.csv").write_text("k,s\n3,0.3\n")
        for line in commands.read_text().splitlines():
            assert main(shlex.split(line, comments=True)[1:]) == 0


def test_a_released_pickle_opens():
    """It holds the models of two files, and a solution."""
    reduced, surrogate, solution = pickle.loads((DATA / "release-2" / "models.pickle").read_bytes())
    for name, unpickled in (("ports", reduced), ("part", surrogate)):
        loaded = ddpgd.load(DATA / "format-2" / f"{name}.h5")
        assert exchange.results(unpickled) == exchange.results(loaded)
    assert solution.outputs == reduced.solve(solution.values).outputs


def test_a_released_pickle_of_small_objects_opens_before_the_package_is_imported():
    path = DATA / "release-2" / "objects.pickle"
    out = python("-c", f"import pickle; print(*pickle.load(open({str(path)!r}, 'rb')))")
    assert "Parameter(name='k'" in out and "Report(method='block'" in out and "Placement(" in out
