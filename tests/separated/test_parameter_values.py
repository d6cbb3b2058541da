"""Reading the values of parameters: by name, and at the bounds of their ranges."""

import pandas as pd
import pytest
from form_cases import plate
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Parameter, decompose
from dolfinx_ddpgd.separated.parameters import Box


def test_rows_that_have_lost_their_names_are_refused():
    box = Box([ddpgd.Parameter(name, 1, 10) for name in ("chip.k", "lambda")])
    frame = pd.DataFrame({"lambda": [2.0], "chip.k": [8.0]})
    assert box.read(frame, many=True).tolist() == [[8, 2]]
    with pytest.raises(ValueError, match="have lost their names"):
        box.read(next(frame.itertuples()))


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-1, 0), (0.1, 0.3), (1e-9, 1e3), (-3e8, -1e8)])
def test_round_off_is_forgiven_at_every_bound(low, high):
    u, v, _, k, bcs = plate()
    model = decompose(
        inner(grad(u), grad(v)) * dx, k * v * dx, bcs=bcs, parameters={Parameter("k", low, high): k}
    )
    for bound, outwards in ((low, -1), (high, 1)):
        size = abs(bound) or high - low
        assert model.solve([bound + outwards * 4e-16 * size]).values["k"] == bound
        with pytest.raises(ValueError, match="outside its range"):
            model.solve([bound + outwards * 1e-6 * size])
