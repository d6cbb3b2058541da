"""The state-space matrices, simulated by SciPy, against DOLFINx's matrices."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.signal
from time_cases import (
    SCALES,
    SemiDiscrete,
    plate,
    trained_plate,
)

import dolfinx_ddpgd as ddpgd


@pytest.mark.parametrize(("wind", "cut"), [(0.0, {}), (6.0, {}), (0.0, {"parts": 2})])
def test_the_state_space_model(wind, cut):
    if wind or cut:
        model = ddpgd.decompose(**plate(wind=wind), **cut).train(tol=1e-6, time_scales=SCALES)
    else:
        model = trained_plate()
    values, times = {"k": 0.5, "capacity": 2.0, "wall": 0.4}, np.linspace(0, 2, 41)
    system, power = model.state_space(values), 5 + 5 * np.sin(4 * times)
    assert system.D.shape == (3, 2) and np.linalg.eigvals(system.A).real.max() < 0
    found = scipy.signal.lsim(system, np.column_stack([power, np.ones(41)]), times)[1]
    reference = SemiDiscrete(plate(wind=wind), values | {"power": 0})
    expected = reference.run(values | {"power": power}, times, 0.0) @ reference.M.sum(axis=0)
    assert found[1:, 0] == pytest.approx(expected[1:], abs=1e-6 * expected.max())
    simulated = model.simulate(values | {"power": power}, times).outputs["wall"]
    assert found[1:, 2] == pytest.approx(simulated[1:], rel=1e-4)
    with pytest.raises(ValueError, match='"wall" needs the derivative of an input'):
        model.state_space({"k": 0.5, "capacity": 2.0})
    with pytest.raises(ValueError, match='"k" changes the operator'):
        model.state_space({"capacity": 2.0})
