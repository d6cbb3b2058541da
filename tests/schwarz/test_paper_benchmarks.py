"""The paper's three benchmarks, against scikit-fem's nodal values and a monolithic solve."""

import demo_thermal as thermal
import numpy as np
import pytest
from cases import some_values
from common import error
from models import MODULES, benchmark, untrained
from processes import on_ranks

# Monolithic Q1 solutions from scikit-fem 12: values, the field's maximum, and (x, y, u).
INDEPENDENT = [
    (
        "poisson",
        {"mu": 3.0},
        1.2721675531216514,
        [
            (0.25, 0.25, 1.1312472238674265),
            (0.95, 0.5, 0.37433972730298415),
            (1.0, 0.75, 0.28096896375627617),
            (1.05, 0.3, 0.6112078247070095),
            (1.7, 0.6, 0.7475169592205851),
        ],
    ),
    (
        "poisson",
        {"mu": 30.0},
        4.054549540703606,
        [
            (0.25, 0.25, 2.2390725583746294),
            (0.95, 0.5, 3.7433370255842684),
            (1.0, 0.75, 2.8139555298380845),
            (1.05, 0.3, 3.4413749538525296),
            (1.7, 0.6, 2.4017067443106854),
        ],
    ),
    (
        "graetz",
        {"mu1": 12500.0, "mu2": 3.0},
        1.0,
        [
            (0.9875, 0.00615582970243, 0.07100507145834414),
            (1.025, 0.00615582970243, 0.5826837069335961),
            (1.55460526315789, 0.02447174185242, 0.4298683448140371),
            (2.525, 0.97552825814758, 0.5847254780966898),
            (4.0, 0.05449673790582, 0.3048276396630254),
            (4.0, 0.14644660940673, -0.005524459099167166),
        ],
    ),
    (
        "graetz",
        {"mu1": 10000.0, "mu2": 0.5},
        1.0,
        [
            (0.9875, 0.00615582970243, 0.08054313508168984),
            (1.025, 0.00615582970243, 0.6196720219746521),
            (1.12697368421053, 0.02447174185242, 0.1716124582136024),
            (1.275, 0.97552825814758, 0.3341483719505244),
            (1.5, 0.05449673790582, 0.027807583297230737),
            (1.5, 0.14644660940673, 0.0012369725018159306),
        ],
    ),
    (
        "thermal",
        thermal.PAPER,
        3.5897685797900927,
        [
            (0.3, 0.6, 2.324959665744771),
            (1.8, 0.6, 1.8655017008629917),
            (3.3, 0.6, 1.075053006703639),
            (0.3, 2.1, 2.731932671438016),
            (1.8, 2.1, 2.217708350239859),
            (3.3, 2.1, 1.8027161116804482),
            (0.3, 3.6, 3.2725546486073034),
            (1.8, 3.6, 2.7675443116764744),
            (3.3, 3.6, 2.075842976212414),
            (1.25, 2.0, 2.3955468635168944),
            (0.5, 4.2625, 3.584912688170751),
        ],
    ),
]


@pytest.mark.parametrize(("name", "values", "largest", "rows"), INDEPENDENT)
def test_independent_values(name, values, largest, rows):
    rows = np.array(rows)
    for model, tol in ((benchmark(name), 1e-6), (untrained(name), 1e-9)):
        assert np.abs(model.solve(values).at(rows[:, :2]) - rows[:, 2]).max() < tol * largest


def test_inlet_temperature():
    outputs = benchmark("thermal").solve(thermal.PAPER).outputs
    assert outputs == {"b7.inlet": pytest.approx(3.583483852192176, rel=1e-6)}


@pytest.mark.parametrize("name", MODULES)
def test_corners_and_between(name):
    model, rng = benchmark(name), np.random.default_rng(0)
    mixed = [{p.name: rng.choice([p.low, p.high]) for p in model.parameters} for _ in range(5)]
    for values in [*some_values(model.parameters, 3), *mixed]:
        assert error(model.solve(values), MODULES[name].reference(values)) < 1e-6, values


@on_ranks(slow=[2, 3])
def test_any_number_of_ranks():
    for name, values, largest, rows in INDEPENDENT:
        rows = np.array(rows)
        for model in (benchmark(name), untrained(name)):
            assert np.abs(model.solve(values).at(rows[:, :2]) - rows[:, 2]).max() < 1e-6 * largest
    model = thermal.papers_lattice({part.name: part for part in benchmark("thermal").parts}, 6)
    for values in some_values(model.parameters, 1):
        assert error(model.solve(values), thermal.reference(values)) < 1e-6
