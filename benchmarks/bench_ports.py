"""One mesh, trained as a reduced basis or by substructuring. Each row is a process of its own."""

import json
import os
import sys
import tempfile
from types import SimpleNamespace

import numpy as np
import problems
from common import error
from measure import (
    Monolithic,
    draw,
    duration,
    in_a_process,
    median_time,
    one_thread,
    peak_gigabytes,
    table,
    timed,
)

import dolfinx_ddpgd as ddpgd

REGIONS = {4: {"parts": 4, "overlap": 0}, 8: {"parts": 8, "overlap": 0}}


def measure(name, size, cut, tol, direct=True):
    """The figures of one problem. Without ``direct``, CG with GAMG is the only baseline."""
    make, rng = getattr(problems, name), np.random.default_rng(0)
    ddpgd.decompose(**make(**size | {"finer": 0.25}))  # compiles the forms
    problem = make(**size)
    offline, model = timed(lambda: ddpgd.decompose(**problem, **cut).train(tol=tol))
    figures = {"offline": offline, "peak": peak_gigabytes(), "modes": model.parts[0].report.modes}
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.h5")
        figures["file"] = os.path.getsize(f"{folder}/model.h5") / 1e6
    forms = problem["a"], problem["L"], problem.get("bcs", [])
    symmetric = name not in ("advection", "channel")
    baseline = Monolithic(*forms, symmetric, multigrid=None if direct else 1e-10)
    V, names = baseline.u.function_space, [p.name for p in model.parameters]
    in_3d = V.mesh.topology.dim == 3
    multigrid = Monolithic(*forms, multigrid=tol) if in_3d else None
    ends = np.array([(p.low, p.high) for p in model.parameters])
    corners = [ends[np.arange(len(ends)), (np.arange(len(ends)) + turn) % 2] for turn in (0, 1)]
    unmoved, rounds = V.mesh.geometry.x.copy(), []
    for values in [*corners, *draw(model, rng, 1 if in_3d else 3)]:
        problems.assign(problem, values)
        seconds = baseline.solve(), multigrid.solve() if multigrid else np.inf
        V.mesh.geometry.x[:] = unmoved
        wrong = error(model.solve(values), baseline.u)
        samples = [dict(zip(names, row, strict=True)) for row in draw(model, rng, 30).tolist()]
        outputs = median_time(lambda given: model.solve(given).outputs, samples)
        field = median_time(lambda given: model.solve(given).function(V), samples)
        rounds.append((*seconds, outputs, field, wrong))
    times = np.median(rounds, axis=0)[:4]
    figures |= dict(zip(("mumps", "gamg", "outputs", "field"), times, strict=True))
    return figures | {"error": max(r[-1] for r in rounds), "dofs": len(baseline.u.x.array)}


def measured(name, size=None, cut=None, tol=1e-6, direct=True):
    return SimpleNamespace(**in_a_process(__file__, name, size or {}, cut or {}, tol, direct))


def targets():
    runs = [
        ("Package", "package", {}, [None, 8]),
        ("Sandwich", "sandwich", {}, [None, 8]),
        ("16 materials", "blocks", {}, [None]),
        ("64 materials", "blocks", {"side": 8}, [None]),
        ("Fin", "fin", {}, [None, 4]),
    ]
    rows = []
    for label, name, size, cuts in runs:
        for parts in cuts:
            m = measured(name, size, REGIONS.get(parts), 1e-5)
            rows.append(
                [
                    label + f", `parts={parts}`" * bool(parts),
                    f"{m.dofs:,}",
                    m.modes,
                    duration(m.mumps),
                    duration(m.gamg) if m.gamg < m.mumps else "",
                    f"{m.offline / m.mumps:.0f}",
                    f"{m.file:.0f} MB",
                    f"{m.mumps / m.outputs:,.0f}x",
                    f"{m.mumps / m.field:,.0f}x",
                    f"{m.error:.0e}",
                ]
            )
    header = ["Problem", "Dofs", "Unknowns", "MUMPS", "CG + GAMG", "Offline, in solves", "File"]
    return table(
        "One mesh: a reduced basis, or substructuring, tol=1e-5",
        [*header, "Outputs", "With the field", "Error"],
        rows,
    )


def survey():
    rows, gains = [], []
    for problem in problems.ALL:
        both = [measured(problem.__name__, cut=cut) for cut in (None, REGIONS[4])]
        gains.append([m.mumps / seconds for m in both for seconds in (m.outputs, m.field)])
        rows.append(
            [
                problem.__name__.replace("_", " ").capitalize(),
                f"{both[0].dofs:,}",
                duration(both[0].mumps),
                duration(both[0].gamg) if both[0].gamg < both[0].mumps else "",
                " / ".join(f"{m.offline:.0f}" for m in both) + " s",
                *(f"{gains[-1][i]:,.0f}x / {gains[-1][i + 2]:,.0f}x" for i in (0, 1)),
                f"{max(m.error for m in both):.0e}",
            ]
        )
    means = np.exp(np.log(gains).mean(axis=0))
    ratios = [f"{means[i]:,.0f}x / {means[i + 2]:,.0f}x" for i in (0, 1)]
    rows.append(["Geometric mean", "", "", "", "", *ratios, ""])
    header = ["Problem", "Dofs", "MUMPS", "CG + GAMG", "Offline", "Outputs", "With the field"]
    return table("Fourteen problems: no parts / parts=4, overlap=0", [*header, "Error"], rows)


def growth():
    rows = []
    for finer, layers in ((1.0, 20), (7 / 3, 40)):
        m = measured("package", {"finer": finer, "layers": layers}, tol=1e-5, direct=False)
        times = map(duration, (m.offline, m.gamg, m.outputs, m.field))
        rows.append(
            [f"{m.dofs:,}", f"{m.peak:.1f} GB", f"{m.file:.0f} MB", *times, f"{m.error:.0e}"]
        )
    header = ["Dofs", "Peak memory", "File", "Offline", "CG + GAMG", "Outputs", "With the field"]
    return table("The package at ten times the dofs, tol=1e-5", [*header, "Error"], rows)


if __name__ == "__main__":
    one_thread()
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
