"""Saved files: every format, other numbers of ranks, and damage."""

import dataclasses
import hashlib
import json
import random
import resource
import shutil
from contextlib import suppress
from pathlib import Path

import demo_graetz
import demo_thermal
import demo_thermal_block
import exchange
import h5py
import numpy as np
import pytest
from common import error
from models import benchmark
from processes import ROOT, finish, python, slow_case, start

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.io.format import RECORDS, VERSION

FORMAT_1 = ROOT / "tests" / "data" / "format-1"


WITHOUT_DOLFINX = "import sys; sys.modules.update(dolfinx=None, ufl=None, basix=None, ffcx=None)\n"


@pytest.fixture
def saved():
    return Path(shutil.copy(FORMAT_1 / "chain.h5", "model.h5"))


def test_files_of_every_format_open():
    kinds = set()
    for version in range(1, VERSION + 1):
        folder = FORMAT_1.with_name(f"format-{version}")
        exchange.load(folder)
        for path in folder.glob("*.h5"):
            with h5py.File(path) as file:
                assert file.attrs["version"] == version
                kinds |= {record["type"] for record in json.loads(file["manifest"][:].tobytes())}
    assert kinds == set(RECORDS) - {"Round"}  # which only an unfinished checkpoint holds


def test_the_rarer_models_of_the_second_release_open():
    """One mesh that is untrained, one that the paper's PGD trained, and a placed reduced basis."""
    exchange.load(FORMAT_1.parent / "release-2" / "models")


def test_the_format_names_every_attribute():
    for kind, attributes in RECORDS.values():
        names = [field.name for field in dataclasses.fields(kind) if field.name != "distribution"]
        assert list(attributes.values()) == names


@pytest.mark.ranks
@pytest.mark.parametrize(("saving", "loading"), [(2, 1), slow_case(1, 3)])
def test_other_numbers_of_ranks(saving, loading):
    python(ROOT / "tests" / "exchange.py", "save", "files", ranks=saving)
    out = python(ROOT / "tests" / "exchange.py", "load", "files", ranks=loading)
    assert out.count("gives what it gave") == len(list(Path("files").glob("*.h5"))) * loading > 0


def test_a_file_needs_no_dolfinx():
    model, values = benchmark("graetz"), {"mu1": 1.3e4, "mu2": 3.5}
    model.save("model.h5")
    code = (
        f"import dolfinx_ddpgd as d; s = d.load('model.h5').solve({values})\n"
        "s.write('u.xdmf'); s.plot().savefig('u.png'); print(s.at([[4.4, 0.05]])[0])"
    )
    out = python("-c", WITHOUT_DOLFINX + code)
    assert float(out) == pytest.approx(model.solve(values).at([[4.4, 0.05]])[0], rel=1e-12)
    assert Path("u.xdmf").exists() and Path("u.png").exists()
    assert error(ddpgd.load("model.h5").solve(values), demo_graetz.reference(values)) < 1e-6


def test_a_decomposed_model_with_full_order_parts():
    problem = demo_thermal_block.problem(24, 3)
    model, values = ddpgd.decompose(**problem).train(tol=1e-5), np.geomspace(0.1, 10, 9)
    model.save("model.h5")
    loaded = ddpgd.load("model.h5")
    assert loaded.summary() == model.summary() and "full order (with 4" in loaded.summary()
    V = problem["a"].arguments()[0].ufl_function_space()
    assert error(loaded.solve(values), model.solve(values).function(V)) < 1e-12


def test_loaded_parts_in_a_new_layout():
    benchmark("thermal").save("model.h5")
    parts = {part.name: part for part in ddpgd.load("model.h5").parts}
    parts["cross"].save("cross.h5")
    model = demo_thermal.papers_lattice(parts | {"cross": ddpgd.load("cross.h5")}, 4)
    values = {f"k{i + 1}": k for i, k in enumerate(np.geomspace(0.05, 10, 16))}
    assert error(model.solve(values), demo_thermal.reference(values)) < 1e-6


@pytest.mark.parametrize("killed", [False, True])
def test_a_write_that_fails_leaves_the_old_file(saved, killed):
    """A limit on the size of files fails a write halfway, or kills the writer."""
    before = saved.read_bytes()
    code = (
        "import dolfinx_ddpgd as d, resource, signal; model = d.load('model.h5')\n"
        f"signal.signal(signal.SIGXFSZ, signal.{'SIG_DFL' if killed else 'SIG_IGN'})\n"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        f"resource.setrlimit({resource.RLIMIT_FSIZE}, ({len(before) // 2},) * 2)\n"
        "model.save('model.h5')"
    )
    done = finish(start("-c", code))
    assert done.returncode < 0 if killed else "File too large" in done.stderr
    assert saved.read_bytes() == before
    assert killed or list(Path().iterdir()) == [saved]


def test_damage_is_refused_or_harmless(saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(0)
    expected = exchange.results(ddpgd.load(saved))
    for cut in (0, 7, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:cut])
        with pytest.raises(ValueError, match=r'"model.h5" is (damaged or cut|not a dolfinx_ddpgd)'):
            ddpgd.load(saved)
    refused = 0
    for at in [*rng.integers(2100, size=100), *rng.integers(len(whole), size=50)]:
        saved.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            loaded = ddpgd.load(saved)
        except ValueError as reason:
            refused += str(reason).startswith('"model.h5" is')
        else:  # HDF5 leaves some bytes unused
            assert exchange.results(loaded) == expected
    assert refused > 60


def foreign(file):
    del file.attrs["format"]


def newer(file):
    file.attrs["version"] = VERSION + 1


def huge_pool(file):
    del file["floats"]
    file.create_dataset("floats", (10**13,), "<f8", chunks=(1024,))


def outside_link(file):
    del file["floats"]
    file["floats"] = h5py.ExternalLink("other.h5", "floats")


def with_manifest(old, new):
    def change(file):
        text = file["manifest"][:].tobytes().replace(old, new, 1)
        del file["manifest"]
        file["manifest"] = np.frombuffer(text, "u1")
        pools = text + file["floats"][:].tobytes() + file["integers"][:].tobytes()
        file.attrs["sha256"] = np.bytes_(hashlib.sha256(pools).hexdigest())

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (foreign, "an HDF5 file of another program"),
        (newer, f"format version {VERSION + 1}, newer .* upgrade"),
        (huge_pool, "more than the file holds"),
        (outside_link, 'no dataset "floats" of its own'),
        (with_manifest(b'"shape": [', b'"shape": [1000000000000, '), "more than the file holds"),
        (with_manifest(b'"type": "Grid"', b'"type": "eval"'), "damaged"),
    ],
)
def test_refused_by_name(saved, change, message):
    with h5py.File(saved, "r+") as file:
        change(file)
    with pytest.raises(ValueError, match=f'"model.h5" .*{message}'):
        ddpgd.load(saved)


def mangled(manifest, rng):
    """The manifest with one of its values replaced by an absurd one, or left out."""
    holder = rng.choice(manifest)["fields"]
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.8):
            break
        holder = holder[key]
    others = [None, "x", [], {}, -1, 0, 1, 10**12, 1.5, True, {"record": rng.randrange(99)}]
    if type(holder[key]) is int:
        others += [holder[key] + 1, holder[key] - 1, 2 * holder[key]] * 3
    holder[key] = rng.choice(others)
    if rng.random() < 0.1:
        del holder[key]
    return json.dumps(manifest).encode()


@pytest.mark.parametrize(
    "path",
    sorted(FORMAT_1.parent.glob("format-*/*.h5")),
    ids=lambda p: p.parent.name + "-" + p.stem,
)
def test_an_absurd_manifest_is_refused_by_name(path):
    """Or, if the change makes sense, the model works or refuses its input in the usual way."""
    rng, refused = random.Random(0), 0
    with h5py.File(path) as file:
        text = file["manifest"][:].tobytes()
    for trial in range(60):
        absurd = mangled(json.loads(text), rng) if trial else b"[" * 100_000
        with h5py.File(shutil.copy(path, "model.h5"), "r+") as file:
            with_manifest(text, absurd)(file)
        try:
            stored = ddpgd.load("model.h5")
        except ValueError as reason:
            refused += 1
            assert str(reason).startswith('"model.h5" ')
            continue
        with suppress(ValueError, ddpgd.ConvergenceError), np.errstate(all="ignore"):
            repr(stored)
            if isinstance(stored, ddpgd.Model):
                stored.solve([p.low for p in stored.parameters]).at(exchange.POINTS)
    assert refused > 40
