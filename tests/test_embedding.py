"""A model inside other programs: threads, worker processes, data frames and interrupts."""

import collections
import copy
import functools
import gc
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
import ufl
from cases import arguments, left, right, unit_mesh
from common import boundary, dirichlet
from dolfinx import fem, mesh
from processes import on_ranks, python
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd.separated.parameters import Box

KINDS = pytest.mark.parametrize("kind", ["untrained", "overlapping", "ports"])


def bar(parts, cells=10):
    """The solution is q x / k."""
    V, u, v, _ = arguments(unit_mesh("triangle", cells))
    k, q = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    return ddpgd.decompose(
        k * inner(grad(u), grad(v)) * dx,
        q * v * boundary(V.mesh, right),
        bcs=[dirichlet(V, 0, left)],
        parameters={ddpgd.Parameter("k", 1, 50): k, ddpgd.Parameter("q", 1, 50): q},
        outputs={"tip": (1.0, 0.5)},
        parts=parts,
    )


@functools.cache
def model_of(kind):
    return bar(4, 30) if kind == "untrained" else bar(None if kind == "ports" else 4).train()


@KINDS
def test_threads_get_their_own_results(kind):
    model = copy.deepcopy(model_of(kind))  # so that they also race to set it up

    def ratios(k):
        solution = model.solve([k, 1.0])
        found = solution.outputs["tip"], 2 * solution.at([[0.5, 0.5]])[0]
        return [*np.multiply(found, k), -solution.gradient("tip")["k"] * k**2]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(ratios, np.linspace(1, 50, 120))), 1, rtol=1e-5)


@KINDS
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies(kind, clone):
    model = model_of(kind)
    solution = model.solve([2, 1])
    assert clone(model).solve([4, 1]).outputs["tip"] == pytest.approx(0.25)
    assert clone(solution).at([[1, 0]]) == pytest.approx(0.5)
    assert [repr(clone(part)) for part in model.parts] == list(map(repr, model.parts))


def test_a_pickle_works_in_another_process(tmp_path):
    (tmp_path / "solve.pickle").write_bytes(pickle.dumps(model_of("ports").solve))
    code = "import pickle; print(pickle.load(open('solve.pickle', 'rb'))([4, 1]).outputs['tip'])"
    assert float(python("-c", code)) == pytest.approx(0.25)


@KINDS
def test_a_model_outlives_ctrl_c(kind):
    model, samples = model_of(kind), np.ones((10**6, 2))
    samples[:, 0] = np.linspace(1, 50, len(samples))
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(0.01, 0.03, 25):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for values in samples:
                    model.solve(values).gradient("tip")
            assert model.solve([2, 1]).outputs["tip"] == pytest.approx(0.5)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def test_values_with_names_are_read_by_name():
    model, frame = model_of("ports"), pd.DataFrame({"q": [2.0, 9.0], "k": [8.0, 3.0]})
    records, Row = frame.to_records(index=False), collections.namedtuple("Row", "q k")
    for row in (frame.iloc[0], next(frame.itertuples()), records[0], Row(2, 8)):
        assert model.solve(row).outputs["tip"] == pytest.approx(0.25)
    for rows in (frame, records, frame.to_dict("records"), list(frame.itertuples()), list(records)):
        assert model.sweep(rows)["tip"] == pytest.approx([0.25, 3])
    with pytest.raises(ValueError, match='unknown parameter "Q"; missing parameter "q"'):
        model.solve(collections.namedtuple("Row", "Q k")(2, 8))
    with pytest.raises(ValueError, match="unknown parameter"):
        model.solve(collections.namedtuple("Row", "Q K")(2, 8))
    with pytest.warns(UserWarning, match="read in the model's order"):
        model.solve(collections.namedtuple("Row", "flux conductivity")(2, 8))
    for rows in (frame.to_records(), frame.astype(object)):
        assert model.sweep(rows)["tip"] == pytest.approx([0.25, 3])


def test_rows_that_have_lost_their_names_are_refused():
    box = Box([ddpgd.Parameter(name, 1, 10) for name in ("chip.k", "lambda")])
    frame = pd.DataFrame({"lambda": [2.0], "chip.k": [8.0]})
    assert box.read(frame, many=True).tolist() == [[8, 2]]
    with pytest.raises(ValueError, match="have lost their names"):
        box.read(next(frame.itertuples()))


@on_ranks(2)
def test_a_form_that_only_one_rank_cannot_assemble():
    """One rank alone owns a tagged facet between the ranks, and has no cell on its far side."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6, ghost_mode=mesh.GhostMode.none)
    V, u, v, _ = arguments(msh)
    msh.topology.create_connectivity(1, 2)
    between = np.asarray(msh.topology.interprocess_facets())
    middles = mesh.compute_midpoints(msh, 1, between)
    one = between[np.isclose(middles, msh.comm.bcast(middles[0])).all(axis=1)]
    line = ufl.Measure("dS", msh, subdomain_data=mesh.meshtags(msh, 1, one, 1))(1)
    with pytest.raises((RuntimeError, ValueError), match="ghost"):
        ddpgd.decompose(
            inner(grad(u), grad(v)) * dx, ufl.avg(v) * line, bcs=[dirichlet(V, 0, left)]
        )


def free_communicators():
    for _ in range(3):
        gc.collect()
    held = []
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


@on_ranks(2)
def test_models_that_are_dropped_give_their_communicators_back():
    counts = []
    for _ in range(3):
        bar(100, 40).solve([2, 1])
        bar(None).train().solve([2, 1])
        counts.append(free_communicators())
    assert counts[-1] >= counts[0]


@on_ranks(1)
def test_more_factorisations_than_mumps_has_communicators():
    from dolfinx_ddpgd.problem.factorisation import Factorisation

    system = bar(None, 4).parts[0].system
    rhs, held = np.ones(system.shape[0]), [Factorisation(system, many=True) for _ in range(700)]
    for factorisation in held:
        factorisation.update(np.ones(1))
        np.testing.assert_allclose(factorisation.matrix @ factorisation.solve(rhs), rhs)
