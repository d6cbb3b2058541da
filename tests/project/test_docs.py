"""The manual's code runs, and what it names exists."""

import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import pytest
from processes import ROOT, python

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.cli.commands import main
from dolfinx_ddpgd.io.format import RECORDS

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_first_example_is_the_first_demo():
    (code,) = blocks(README)
    assert code == (ROOT / "demos" / "demo_first.py").read_text()
    assert len(code.splitlines()) <= 35


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if blocks(p)], ids=lambda page: page.stem)
def test_code(page):
    """The pages' code holds its own assertions."""
    code = blocks(page)
    assert all("assert " in block for block in code)
    if "first example](../README.md)" in page.read_text():
        code = blocks(README) + code
    exec("\n".join(code), {})
    Path("samples.csv").write_text("k,s\n3,0.3\n")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("ddpgd") and "explore" not in line:
            assert main(shlex.split(line, comments=True)[1:]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r'(?:\]\(|src=")(?!https:)([^)"#]+)', page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w./-]+\.md)#([\w-]+)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert page == README or f"docs/{page.name}" in README.read_text()


def test_the_interface_page_is_complete():
    text = (DOCS / "interface.md").read_text()
    for name in ddpgd.__all__:
        assert f"`{name}" in text
    for kind in (ddpgd.Subdomain, ddpgd.Surrogate, ddpgd.Model, ddpgd.Solution, ddpgd.History):
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_"):
                assert re.search(rf"\.{name}\b", text), name
                if inspect.isfunction(member):
                    for argument in list(inspect.signature(member).parameters)[1:]:
                        assert re.search(rf"\.{name}\([^`]*\b{argument}\b", text), argument


def test_the_functions_and_records_that_are_named_exist():
    folders = "|".join(path.parent.name for path in ROOT.glob("dolfinx_ddpgd/*/__init__.py"))
    names = re.findall(
        rf"`((?:{folders})\.[\w.]+)`",
        (DOCS / "method.md").read_text(),
    )
    assert names and all(callable(pkgutil.resolve_name(f"dolfinx_ddpgd.{name}")) for name in names)
    assert all(f"`{record}`" in (DOCS / "file-format.md").read_text() for record in RECORDS)


def test_the_reference_builds_without_a_warning():
    pytest.importorskip("pdoc")
    python(ROOT / "scripts" / "reference.py")
    page = Path("results/reference/dolfinx_ddpgd.html").read_text()
    assert all(f'id="{name}"' in page for name in ddpgd.__all__)
