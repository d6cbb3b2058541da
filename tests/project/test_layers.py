"""The rules of the package's layout."""

import ast
import graphlib
import importlib.util

from processes import ROOT

PACKAGE = ROOT / "dolfinx_ddpgd"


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
    "base", "outputs", "linalg", "separated", "space", "problem", "results", "transient", "pgd",
    "schwarz", "reduced", "reduced_basis", "fem", "io", "engines", "solution", "history",
    "subdomain", "model", "decomposition", "__init__", "cli", "__main__",
]  # fmt: skip


def test_imports_go_one_way():
    for module, names in imports().items():
        layer = module.split(".")[1]
        used = {name.split(".")[1] for name in names if name.startswith("dolfinx_ddpgd.")}
        assert used - {"__version__"} <= set(LAYERS[: LAYERS.index(layer) + 1]), module


def test_the_architecture_lists_the_layers_in_order():
    rows = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[1].splitlines()
    names = [row.split("`")[1].removesuffix(".py").strip("/") for row in rows if row[:3] == "| `"]
    assert names == [layer for layer in LAYERS if not layer.startswith("__")]
