"""The installed package, outside the checkout, and the rules of its layout."""

import ast
import graphlib
import importlib.util
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from processes import ROOT, finish, python, start

PACKAGE = ROOT / "dolfinx_ddpgd"
PIP = ("-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-index", "--no-deps", "--no-build-isolation")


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


def is_for_annotations(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def imports():
    """For each module of the package, all that it imports."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        names = found.setdefault(".".join(parts), set())
        tree = ast.parse(path.read_text())
        tree.body = [node for node in tree.body if not is_for_annotations(node)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                module = importlib.util.resolve_name(relative, ".".join(parts[:-1]))
                names |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
    return found


def test_only_fem_imports_dolfinx():
    users = [
        m
        for m, names in imports().items()
        if {"dolfinx", "basix", "ufl"} & {n.split(".")[0] for n in names}
    ]
    assert users and all(module.startswith("dolfinx_ddpgd.fem.") for module in users)


def test_no_import_cycle():
    assert "dolfinx_ddpgd.model" in graphlib.TopologicalSorter(imports()).static_order()


# Each may import those before it. docs/architecture.md gives the same order.
LAYERS = [
    "base", "outputs", "separated", "linalg", "space", "problem", "pgd", "reduced",
    "reduced_basis", "schwarz", "results", "transient", "fem", "io", "phases", "solution",
    "history", "subdomain", "model", "decomposition", "__init__", "cli", "__main__",
]  # fmt: skip


def test_imports_go_one_way():
    for module, names in imports().items():
        layer = module.split(".")[1]
        used = {name.split(".")[1] for name in names if name.startswith("dolfinx_ddpgd.")}
        assert used - {"__version__"} <= set(LAYERS[: LAYERS.index(layer) + 1]), module


def test_the_architecture_lists_the_layers_in_order():
    rows = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[0].splitlines()
    names = [row.split("`")[1].removesuffix(".py").strip("/") for row in rows if row[:3] == "| `"]
    assert names == [layer for layer in LAYERS if not layer.startswith("__")]
