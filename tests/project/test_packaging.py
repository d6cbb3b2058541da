"""The installed package, outside the checkout."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from processes import ROOT, finish, python, start

PACKAGE = ROOT / "dolfinx_ddpgd"


PIP = ("-m", "pip", "--disable-pip-version-check")


OFFLINE = ("--no-index", "--no-deps", "--no-build-isolation")


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_first_example_runs_when_installed(route, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(PACKAGE, source / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        python(*PIP, "wheel", *OFFLINE, source)
        (target,) = Path().glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("needs git")
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
            subprocess.run([*git, *words], check=True)
        target = f"git+{source.as_uri()}"
    python(*PIP, "install", *OFFLINE, "--target", "site", target)
    others = [p for p in os.environ.get("PYTHONPATH", "").split(os.pathsep) if str(ROOT) not in p]
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *others])}
    example = (ROOT / "demos" / "demo_first.py").read_text() + "print(ddpgd.__file__)"
    result, where = python("-c", example, env=env).splitlines()
    assert Path(where).is_relative_to(tmp_path / "site")
    assert float(result.split()[-1]) < 1e-6 and Path("slab.png").exists()
    assert Path(where).with_name("py.typed").exists()
    assert "explore" in python("site/bin/ddpgd", "--help", env=env)


@pytest.mark.parametrize(
    ("before", "message"),
    [
        ("sys.modules['dolfinx'] = None", "this call needs DOLFINx"),
        ("import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.5.2'", "DOLFINx 0.5.2 is too old"),
    ],
)
def test_without_dolfinx_the_error_says_how_to_get_it(before, message):
    code = f"import sys; {before}; import dolfinx_ddpgd as d; d.decompose(None, None, parts=2)"
    last = finish(start("-c", code)).stderr.splitlines()[-1]
    assert last.startswith("ImportError") and message in last and "conda install" in last
