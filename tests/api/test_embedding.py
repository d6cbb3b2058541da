"""A model inside other programs: threads, worker processes, data frames and interrupts."""

import collections
import copy
import functools
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from models import bar, chain, rod
from processes import python

KINDS = pytest.mark.parametrize("kind", ["untrained", "overlapping", "ports"])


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


def test_an_earlier_solution_outlives_later_solves():
    for model in (chain(rod(cells=(20, 12))), chain(rod().train())):
        first = model.solve([1, 2, 3])
        before = first.at([[1, 0.1]])[0], *first.gradient("r0.middle").values()
        model.solve([9, 8, 7]).gradient("r1.middle")
        after = first.at([[1, 0.1]])[0], *first.gradient("r0.middle").values()
        assert after == pytest.approx(before)
